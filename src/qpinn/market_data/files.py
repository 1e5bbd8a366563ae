"""Reads a market file or a DataFrame, as its publisher wrote it, into classified series."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

import numpy as np
import pandas as pd

from qpinn.errors import InputError, choose, located
from qpinn.market_data.columns import Column, sample_of
from qpinn.market_data.damage import repaired
from qpinn.market_data.evidence import Evidence
from qpinn.market_data.kinds import VALUES, classify
from qpinn.market_data.layouts import find_columns
from qpinn.market_data.publishers import canonical, is_price_index, months_late, publisher_of, with_total_returns
from qpinn.market_data.series import MarketData, Series
from qpinn.market_data.sheets import choose_sheets
from qpinn.market_data.titled import Found
from qpinn.market_data.zeros import classify_without_padding, with_endings
from qpinn.tables.cells import Cells
from qpinn.tables.dated import DatedTable, find_tables
from qpinn.tables.formats import read_sheets
from qpinn.tables.numbers import decimal_mark
from qpinn.tables.sheet import Sheet

_ENDINGS = r"(?i)(\.(csv|txt|tsv))?(\.tar)?\.(gz|bz2|xz|zst|zip|tar|tgz|csv|txt|tsv|dat|prn|xls.?|ods|parquet)$"


@dataclass(frozen=True, kw_only=True)
class Reading:
    """The user's options for reading a file. An option that is None is detected from the file.

    `values` says what the numbers of a series are, by its name. The entry under '' applies to all other series.
    """

    date_order: str | None
    decimal: str | None
    values: Mapping[str, str]
    sheets: Sequence[str]
    exclude: Sequence[str]

    def __post_init__(self) -> None:
        for word in self.values.values():
            choose("values", word, VALUES)

    def told(self, name: str) -> tuple[str, bool] | None:
        word = self.values.get(name, self.values.get(""))
        return None if word is None else (word, name in self.values)


def read_market(path: Path, reading: Reading) -> MarketData:
    try:
        return _read_sheets(read_sheets(path), path, reading)
    except MemoryError:
        raise InputError(
            f"{path}: it is too large for the memory that is free. Split it, or leave columns out."
        ) from None


def _read_sheets(sheets: list[Sheet], path: Path, reading: Reading) -> MarketData:
    def read(sheet: Sheet) -> tuple[MarketData, bool] | None:
        name = PurePosixPath(sheet.name).name if len(sheets) > 1 else path.name
        stem = re.sub(_ENDINGS, "", name)
        if not (tables := find_tables(sheet, reading.date_order)):
            return None
        data, is_one_bar = _read_tables(
            tables, str(path), stem if len(sheets) > 1 or stem != name else path.stem, reading
        )
        return replace(data, sheets=(sheet.name,) * bool(sheet.name)), is_one_bar

    with located(path):
        return choose_sheets(sheets, reading.sheets, read)


def from_frame(frame: pd.DataFrame, reading: Reading) -> MarketData:
    """Read a DataFrame with an index or a column of dates, in any layout that a file may have."""
    if not isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        flat = frame.reset_index(drop=frame.index.names == [None], allow_duplicates=True)
        dated = [name for name, cells in flat.items() if cells.dtype.kind == "M"]
        frame = flat.set_index(dated[0]) if dated else frame
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if not isinstance(index, pd.DatetimeIndex) or index.hasnans or frame.empty:
        raise InputError("The DataFrame needs an index of dates, and values. Set one with set_index and to_datetime.")
    index, levels = index.tz_localize(None), range(frame.columns.nlevels)
    table = DatedTable(
        dates=index.to_numpy().astype("datetime64[D]"),
        stamps=Cells.of(index.astype(str)),
        labels=["" for _ in levels],
        headers=[list(map(str, frame.columns.get_level_values(level))) for level in levels],
        columns=[
            cells.to_numpy(float, na_value=np.nan) if cells.dtype.kind in "fiu" else Cells.of(map(str, cells))
            for _, cells in frame.items()
        ],
        lines=np.arange(1, len(frame) + 1),
    )
    with located("The DataFrame"):
        return _read_tables([table], "a DataFrame", None, reading)[0]


def _read_tables(tables: list[DatedTable], source: str, stem: str | None, reading: Reading) -> tuple[MarketData, bool]:
    """Return the series of one sheet, and whether the sheet holds the bars of a single security."""
    first, several = tables[0], len(tables) > 1
    found = [find_columns(table, stem, reading.decimal, is_one_of_several=several) for table in tables]
    columns = _with_distinct_names([column for each in found for column in each.columns])
    dropped = [f"{', '.join(titles)}: {why}" for each in found for why, titles in each.unused.items()]
    dropped = list(dict.fromkeys([*dropped, *(note for table in tables for note in table.dropped)]))
    publisher = publisher_of([column.title for column in columns], first.preamble, "".join(first.labels[-1:]))
    if (
        publisher is None
        and "excess returns" in first.preamble
        and not any("excess" in c.title.lower() for c in columns)
    ):
        columns = [replace(column, remarks=f"{column.remarks} excess") for column in columns]
    excluded = [column.name for column in columns if column.name in reading.exclude]
    mark, evidence = reading.decimal or _decimal_mark(columns, first), []
    for column in columns:
        try:
            values = column.values(mark, dropped)
        except InputError:
            if column.name not in excluded:
                raise
            values = pd.Series(dtype=float)
        if values.count():
            evidence.append(Evidence(column, values))
        else:
            dropped.append(f"{column.name}: {'excluded' if column.name in excluded else 'no values'}")
    if not evidence:
        raise InputError("it has dates, but no column of numbers. Check the separator and the download.")
    series = _series(evidence, reading, publisher, dropped)
    if _is_adjusted(found, first):
        series = [each if is_price_index(each.name) else replace(each, has_dividends=True) for each in series]
    notes = list(dict.fromkeys(note for each in [*tables, *found] for note in each.notes))  # type: ignore[attr-defined]
    if publisher == "shiller":
        notes.append("Shiller's prices are monthly averages, which understates the volatility by about a fifth.")
    names = (*(column.name for column in columns), *(t for each in found for ts in each.unused.values() for t in ts))
    return MarketData(source, series, (), notes, dropped, names), found[0].is_one_bar and not several


def _series(evidence: list[Evidence], reading: Reading, publisher: str | None, dropped: list[str]) -> list[Series]:
    """Classify and repair the columns. An excluded column is kept as a level, so that nothing in it is refused and a
    predictor can still use it."""
    included = [each for each in evidence if each.name not in reading.exclude]
    kept = classify_without_padding(included, lambda columns: classify(columns, reading.told, publisher))
    by_name = {each.name: each for each in kept}
    series = [
        by_name.get(each.name) or Series(each.name, "level", each.values, column=each.column.title) for each in evidence
    ]
    series = [
        replace(each, role="other", reason="as --exclude says") if each.name in reading.exclude else each
        for each in with_total_returns(series, publisher)
    ]
    series = [
        replace(each, months_late=months_late(each, publisher)) if reading.values.get(each.name) != "levels" else each
        for each in series
    ]
    series = with_endings([repaired(each, dropped) for each in series if each.values.count()], evidence, dropped)
    if missing := {each.name: count for each in series if (count := int(each.values.isna().sum()))}:
        counts = [f"{count} in {name}" for name, count in missing.items()]
        dropped.append(f"missing values: {', '.join(counts[:12])}{', and more' * (len(counts) > 12)}")
    return series


def _with_distinct_names(columns: list[Column]) -> list[Column]:
    named: dict[str, Column] = {}
    for number, column in enumerate(columns, 1):
        name = f"{column.name} ({number})" if column.name in named else column.name
        named[name] = replace(column, name=name)
    return list(named.values())


def _decimal_mark(columns: list[Column], table: DatedTable) -> str:
    """Detect the decimal mark from the series' own cells or, if they are ambiguous, from the whole table."""
    count = 20_000 // max(1, len(columns)) + 1
    try:
        return decimal_mark((cell for column in columns for cell in sample_of(column.cells, count)), table.separator)
    except InputError:
        return decimal_mark((cell for cells in table.columns for cell in sample_of(cells, count)), table.separator)


def _is_adjusted(found: list[Found], table: DatedTable) -> bool:
    """Whether the file is from yfinance and has no Adj Close, in which case its Close is already adjusted."""
    words = {canonical(cell) for cell in [*table.labels, *(cell for row in table.headers for cell in row)]}
    is_yfinance = "STOCK_SPLITS" in words or {"PRICE", "TICKER"} <= set(map(canonical, table.labels))
    return is_yfinance and all(column.field != "adjusted" for each in found for column in each.columns)
