"""Reading a table of dates and prices, or the French library's factors file."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from qpinn.errors import InputError, quoted
from qpinn.files import read_text

_MISSING = {"", "null", "nan", "na", "n/a", ".", "-99.99", "-999"}
_BAR_FIELDS = {"open", "high", "low", "close", "adj close", "volume"}


@dataclass(frozen=True)
class History:
    """Log returns per period, by date: one column for each asset, and the risk-free ones if the file has them."""

    returns: pd.DataFrame
    risk_free: "pd.Series[float] | None"
    usual_assets: list[str]


def read_history(path: Path) -> History:
    rows = [[cell.strip() for cell in row] for row in csv.reader(read_text(path).splitlines())]
    dated = [bool(row) and re.fullmatch(r"\d{6}|\d{8}|\d{4}-\d\d-\d\d.*", row[0]) is not None for row in rows]
    if True not in dated[1:]:
        raise InputError(f"{path}: no rows start with a date. Give a header, then rows such as 2024-01-31,101.5.")
    first = dated.index(True, 1)
    last = next((line for line in range(first, len(rows)) if not dated[line]), len(rows))
    names = rows[first - 1][1:]
    values = [_numbers(rows[line][1:], len(names), f"{path}, line {line + 1}") for line in range(first, last)]
    stamps = [row[0][:10] + "01" * (len(row[0]) == 6) for row in rows[first:last]]
    table = pd.DataFrame(values, pd.to_datetime(stamps, format="ISO8601", errors="coerce"), names).sort_index()
    if table.index.hasnans or table.index.has_duplicates or table.columns.has_duplicates:
        raise InputError(f"{path}: a date is impossible, or a date or a column is repeated. Correct it.")
    if {"Mkt-RF", "RF"} <= set(names):
        simple = table.drop(columns="RF").add(table["RF"], axis=0).rename(columns={"Mkt-RF": "market"})
        return History((simple / 100).apply(np.log1p), (table["RF"] / 100).apply(np.log1p), ["market"])
    if {name.lower() for name in names} <= _BAR_FIELDS:
        closes = [name for name in names if "close" in name.lower()]
        table = table[sorted(closes)[:1]].set_axis([path.stem] * bool(closes), axis=1)
    if table.columns.empty or (table <= 0).any(axis=None):
        raise InputError(f"{path}: it needs columns of prices, all positive. Remove the other columns.")
    return History(table.dropna().apply(np.log).diff().iloc[1:], None, list(table.columns))


def _numbers(cells: list[str], count: int, place: str) -> list[float]:
    if len(cells) != count:
        raise InputError(f"{place}: it has {len(cells)} values for {count} columns. Correct the line.")
    try:
        return [np.nan if cell.lower() in _MISSING else float(cell) for cell in cells]
    except ValueError:
        raise InputError(f"{place}: {quoted(cells)} holds something that is not a number. Correct it.") from None
