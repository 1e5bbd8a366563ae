"""Shows results as labelled tables, for pandas and for notebooks."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from html import escape
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 60


class Tabular(ABC):
    @abstractmethod
    def to_frame(self) -> "pd.DataFrame":
        """Return the main figures as a labelled table."""

    def _remarks(self) -> list[str]:
        """Return the messages and warnings that a notebook shows above the tables."""
        return []

    def _tables(self) -> list["pd.DataFrame"]:
        return [self.to_frame()]

    def _repr_html_(self) -> str:
        tables = (
            each.to_html(max_rows=_ROWS_SHOWN, na_rep="", float_format="{:.6g}".format) for each in self._tables()
        )
        # The classes stop notebooks from rendering text between dollar signs as mathematics.
        parts = "".join([*(f"<p>{escape(text)}</p>" for text in self._remarks()), *tables])
        return f'<div class="tex2jax_ignore mathjax_ignore">{parts}</div>'


def frame(columns: Mapping[Any, Any], index: str) -> "pd.DataFrame":
    """Build a DataFrame from columns that each map row labels to values. `index` is the name of those labels.

    pandas is imported here, not at the top, as it is slow to import.
    """
    import pandas as pd

    return pd.DataFrame(columns).rename_axis(index)
