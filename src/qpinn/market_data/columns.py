"""Converts a column of a table to dated numbers."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.tables.numbers import PERCENT_SIGNS, SHOWN_AS_PERCENT, Numbers, is_missing, is_number, to_numbers
from qpinn.values.numbers import CURRENCY_SIGNS

_FRENCH_MISSING = (-99.99, -999)
_CRSP_MISSING = (-44, -55, -66, -77, -88, -99)
_CRSP_LETTERS = re.compile(r"\.?[A-Z]")


@dataclass(frozen=True)
class Column:
    """The cells of one series, with their dates and what the table's layout says of them.

    `name` is the name of the series, and `title` that of the column. `remarks` are the other words above the column.
    `field` is 'adjusted', 'close' or 'return' if the layout says so, and 'extra' for an unknown column beside a bar.

    `moments` are the timestamps as written, which distinguish the rows of one day. Series that are cut from the same
    column of a long table have the same `origin`.
    """

    name: str
    title: str
    dates: Array
    cells: Any
    lines: Array
    moments: Array
    field: str | None = None
    remarks: str = ""
    origin: object = None
    is_crsp: bool = False
    lacks_delisting: bool = False

    def is_marked(self, signs: str) -> bool:
        filled = [cell for cell in sample_of(self.cells) if not is_missing(cell)]
        return sum(not set(cell).isdisjoint(signs) for cell in filled) > len(filled) / 2

    @property
    def in_percent(self) -> bool:
        return self.is_marked(PERCENT_SIGNS + SHOWN_AS_PERCENT)

    @property
    def in_currency(self) -> bool:
        return self.is_marked(CURRENCY_SIGNS)

    def values(self, mark: str, dropped: list[str]) -> "pd.Series[float]":
        """Return one value for each date, by ascending date. A note on any rows that are skipped is added to
        `dropped`."""
        values = pd.Series(self.numbers(mark), pd.DatetimeIndex(self.dates))
        if not values.index.has_duplicates:
            return values.sort_index()
        days = values.groupby(level=0)
        if not (clash := days.max() > days.min()).any():
            note, values = "rows that repeat an earlier one", days.first()
        elif (
            self.field != "return"
            and (values > 0).sum() == values.count()
            and self._is_intraday(values.index, days.ngroups)
        ):
            note = "all but the last price of each day"
            values = days.last() if values.index.is_monotonic_increasing else days.first()
        else:
            line = self.lines[np.flatnonzero(values.index == clash.idxmax())[1]]
            raise InputError(
                f"line {line}: its date comes twice with different values of {self.name}. Keep one row for each day."
            )
        dropped += [note] * (note not in dropped)
        return values

    def numbers(self, mark: str) -> Array:
        cells, letters = self.cells, _CRSP_LETTERS if self.is_crsp else None
        numbers = (
            cells if is_numeric(cells) else self._in_one_unit(to_numbers(cells, mark, self.lines, self.name, letters))
        )
        codes = _FRENCH_MISSING + _CRSP_MISSING * (self.is_crsp and self.field == "return")
        numbers = np.where(np.isin(numbers, codes) | np.isinf(numbers), np.nan, numbers)
        # CRSP writes a price as negative when it is the midpoint of bid and ask.
        return np.abs(numbers) if self.is_crsp and self.field == "close" else numbers

    def _in_one_unit(self, numbers: Numbers) -> Array:
        """Return the values in one unit: percent if most cells show a percentage.

        Beside cells that a workbook formats as percentages, plain numbers are fractions. Otherwise, a column with
        percent signs on some cells only is refused.
        """
        values, has_sign, is_formatted = numbers
        if is_formatted.any():
            fractions = np.where(has_sign, values / 100, values)
            return (100 * fractions).round(13) if self.in_percent else fractions
        if not has_sign.any():
            return values
        # Among percentages, a plain number of size 1 or more is too large for a fraction, so it only lacks its % sign.
        is_plain = ~has_sign & (np.abs(values) > 0) & (np.abs(values) < (1 if self.in_percent else np.inf))
        if is_plain.any():
            odd = int((is_plain if self.in_percent else has_sign).argmax())
            raise InputError(
                f"line {self.lines[odd]}: {quoted(self.cells[odd])} under {quoted(self.name)} has "
                f"{'no' if self.in_percent else 'a'} percent sign, unlike most of its column. Write them all one way."
            )
        return values

    def _is_intraday(self, days: "pd.Index[Any]", distinct: int) -> bool:
        in_order = days.is_monotonic_increasing or days.is_monotonic_decreasing
        timed = all(b":" in moment or len(re.findall(rb"\d", moment)) > 8 for moment in self.moments[:50].tolist())
        if not (in_order and timed and 2 * distinct <= len(days)):
            return False
        ordered = np.sort(self.moments, kind="stable")
        return bool((ordered[1:] != ordered[:-1]).all())


def is_numeric(cells: Any) -> bool:
    """Whether the cells came as numbers, from a DataFrame."""
    return isinstance(cells, np.ndarray) and cells.dtype == float


def sample_of(cells: Any, count: int = 50) -> list[str]:
    """Return about `count` evenly spaced cells as text; none if the column came as numbers."""
    return [] if is_numeric(cells) else list(cells[:: max(1, len(cells) // count)])


def is_text(cells: Any) -> bool:
    filled = [cell for cell in sample_of(cells) if not is_missing(cell)]
    return sum(map(is_number, filled)) < len(filled) / 2
