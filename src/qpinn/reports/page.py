"""The contents of a page, as sections of text, tables, sliders and charts, and the formatting of numbers in them."""

import base64
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qpinn.reports.charts import Charts
    from qpinn.reports.what_if import WhatIf

MONEY_DIGITS = 3


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: bool = True
    """Whether every column but the first holds numbers, and so is aligned to the right."""


@dataclass(frozen=True)
class Picture:
    png: bytes
    caption: str

    def to_data(self) -> dict[str, str]:
        return {"png": base64.b64encode(self.png).decode(), "caption": self.caption}


@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    highlights: dict[str, str] = field(default_factory=dict)
    tables: Sequence[Table] = ()
    what_if: "WhatIf | None" = None
    charts: Sequence["Charts"] = ()
    plots: Sequence[Picture] = ()

    def to_data(self) -> dict[str, Any]:
        return vars(self) | {
            "tables": [vars(each) for each in self.tables],
            "what_if": self.what_if and self.what_if.to_data(),
            "charts": [each.to_data() for each in self.charts],
            "plots": [each.to_data() for each in self.plots],
        }


@dataclass(frozen=True)
class Verdict:
    good: bool | None
    """True for a success, False for a failure, and None for a caution."""
    headline: str
    detail: str


@dataclass(frozen=True)
class Page:
    """The contents of a report. Its `appendix` is collapsed until the reader opens it."""

    title: str
    verdicts: Sequence[Verdict]
    sections: Sequence[Section]
    appendix: Sequence[Section] = ()

    @cached_property
    def data(self) -> dict[str, Any]:
        """The page as JSON-compatible data, for the templates."""
        parts = {name: [each.to_data() for each in getattr(self, name)] for name in ("sections", "appendix")}
        return {"title": self.title, "verdicts": list(map(asdict, self.verdicts)), **parts}

    def html(self) -> bytes:
        from qpinn.reports.rendering import report_file

        return report_file(self.data)


def cautions(warnings: Iterable[str]) -> list[Verdict]:
    """A cautionary verdict for each distinct warning."""
    return [Verdict(None, "Warning.", text) for text in dict.fromkeys(warnings)]


def percent(fraction: float) -> str:
    # Adding zero turns a rounded -0.0 into 0.0.
    return f"{round(100 * fraction, 2) + 0.0:.2f}%"


def by_size(weights: dict[str, float]) -> list[str]:
    return sorted(weights, key=lambda name: -round(abs(weights[name]), 9))


def money(amount: float, scale: float) -> str:
    """Format an amount, rounded at the third significant digit of `scale`, since a plan is no more accurate."""
    decimals = MONEY_DIGITS - 1 - int(f"{scale or 1e3:e}".partition("e")[2])
    return f"{round(amount, decimals) + 0.0:,.{max(decimals, 0)}f}"


def money_gained(new: float, old: float, scale: float) -> str:
    """Format `new - old` with its sign. Both are rounded first, so that the result agrees with the figures shown."""
    gain = float(money(new, scale).replace(",", "")) - float(money(old, scale).replace(",", ""))
    return "+" * (gain > 0) + money(gain, scale)


def chance(probability: float) -> str:
    return "under 1%" if probability < 0.01 else f"{probability:.0%}"
