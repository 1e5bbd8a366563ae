"""Market files as their publishers write them, read into series that know what they are."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from qpinn.errors import InputError, choose, located
from qpinn.market_data.kinds import classify, publisher_of
from qpinn.market_data.layouts import Column, find_columns
from qpinn.market_data.series import MarketData
from qpinn.tables.dated import read_dated
from qpinn.tables.numbers import decimal_mark, to_numbers

_FRENCH_MISSING = (-99.99, -999)


@dataclass(frozen=True, kw_only=True)
class Reading:
    """Settles what a file leaves open. What is None is detected."""

    date_order: str | None = None
    decimal: str | None = None
    values: str | None = None

    def __post_init__(self) -> None:
        for option, known in (
            ("date_order", ("dmy", "mdy")),
            ("decimal", (".", ",")),
            ("values", ("prices", "returns", "percent", "levels")),
        ):
            if getattr(self, option) is not None:
                choose(option, getattr(self, option), known)


def read_market(path: Path, reading: Reading) -> MarketData:
    table = read_dated(path, reading.date_order)
    with located(path):
        columns, unused = find_columns(table, path.stem)
        dropped = [f"columns {', '.join(unused[:20])}"] * bool(unused) + table.dropped
        step = max(1, sum(len(column.cells) for column in columns) // 20_000)
        mark = reading.decimal or decimal_mark(
            (cell for column in columns for cell in column.cells[::step]), table.separator
        )
        raw = {column.name: _series(column, mark, dropped) for column in columns}
        in_percent = {column.name for column in columns if any("%" in cell for cell in column.cells[-20:])}
        priced = {column.name for column in columns if column.is_price}
        return classify(raw, reading.values, publisher_of(table, list(raw)), priced, in_percent, dropped)


def from_frame(frame: pd.DataFrame, reading: Reading) -> MarketData:
    """A DataFrame with one column for each series, indexed by date."""
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if (
        not isinstance(index, pd.DatetimeIndex)
        or index.hasnans
        or (index := index.tz_localize(None).normalize()).has_duplicates
    ):
        raise InputError("The DataFrame needs an index of distinct dates. Set one with set_index and to_datetime.")
    numbers = (
        frame.set_axis(index).sort_index().select_dtypes("number").astype(float).replace([np.inf, -np.inf], np.nan)
    )
    return classify({str(name): values for name, values in numbers.items()}, reading.values, None, set(), set(), [])


def _series(column: Column, mark: str, dropped: list[str]) -> "pd.Series[float]":
    numbers = to_numbers(column.cells, mark, column.lines, column.name)
    values = pd.Series(np.where(np.isin(numbers, _FRENCH_MISSING), np.nan, numbers), pd.DatetimeIndex(column.dates))
    if values.index.has_duplicates:
        if (clash := values.groupby(level=0).nunique() > 1).any():
            line = column.lines[np.flatnonzero(values.index == clash.idxmax())[1]]
            raise InputError(
                f"line {line}: its date comes twice with different values of {column.name}. Keep one row for each day."
            )
        if (note := "rows that repeat an earlier one") not in dropped:
            dropped.append(note)
        values = values.groupby(level=0).first()
    return values.sort_index()
