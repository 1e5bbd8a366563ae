"""Decides which of the rows above a table name its securities, its fields and its units."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from qpinn.market_data.titles import field_of, is_unit, key
from qpinn.tables.dated import DatedTable
from qpinn.tables.numbers import is_missing
from qpinn.values.dates import read_stamp

_OF_NAMES = re.compile(r"(tickers?|symbols?|security|instrument|name|ric|code)?")
_OF_FACTS = re.compile(
    r"units?|unitmultiplier|multiplier|currency|frequency|period(icity)?|source|lastupdate|(start|end)(date)?|"
    r"einheit|wahrung|单位|単位|频率"
)


class Header(NamedTuple):
    """For each column: its title, its security if a row of names gives one (`owners`), and the other words above it."""

    titles: list[str]
    owners: list[str]
    remarks: list[str]


def read_header(table: DatedTable, used: Sequence[int], *, named_over_dates: bool) -> Header:
    """Interpret the rows above the data. `used` are the indices of the columns that are not blank. With
    `named_over_dates`, a security's name may stand above the date column."""
    blank = [""] * len(table.columns)
    rows = list(zip(table.labels, table.headers, strict=True))
    full = [k for k, (_, row) in enumerate(rows) if sum(bool(row[p]) for p in used) >= max(1, len(used) / 2)]
    if not full:
        return Header(blank, blank, blank)

    def variety(k: int) -> int:
        return len({rows[k][1][p] for p in used} - {""})

    def is_of_fields(k: int) -> bool:
        fields = [field for p in used if (field := field_of(rows[k][1][p]))]
        priced = any(field.kind in ("adjusted", "close", "return") for field in fields)
        return priced and len(fields) >= sum(bool(rows[k][1][p]) for p in used) / 2

    def describes(k: int) -> bool:
        label, cells = rows[k][0], [rows[k][1][p] for p in used if rows[k][1][p]]
        return bool(_OF_FACTS.fullmatch(key(label))) or all(is_unit(c) or is_missing(c) or _is_day(c) for c in cells)

    top = full[-1]
    if (of_fields := next(filter(is_of_fields, full[:-4:-1]), None)) is not None:
        for k in sorted(range(len(rows)), key=lambda k: (not key(rows[k][0]), abs(k - of_fields))):
            named = _OF_NAMES.fullmatch(key(rows[k][0])) or (k in full[-2:] and not field_of(rows[k][0]))
            several = variety(k) > 1 or k in full or named_over_dates
            if k != of_fields and variety(k) and named and several and not describes(k) and not is_of_fields(k):
                return Header(rows[of_fields][1], _spread(rows[k][1]), _joined(rows, full, k))
        above = [label for label, row in rows[:of_fields] if label and not any(row)]
        if named_over_dates and above:
            return Header(rows[of_fields][1], above[-1:] * len(blank), blank)
    # If the last row only gives units or the like, or is the same in all columns, take the titles from a row above.
    for k in reversed(full[:-1]):
        if not describes(k) and (variety(k) >= variety(top) if describes(top) else variety(k) > variety(top) == 1):
            top = k
    remarks = _joined(rows, [k for k in full if k > top], top)
    if (
        top
        and (headings := rows[top - 1][1])
        and (top - 1 not in full or not all(headings[p] for p in used) or variety(top - 1) < variety(top))
    ):
        remarks = [f"{heading} {remark}".strip() for heading, remark in zip(_spread(headings), remarks, strict=True)]
    return Header(rows[top][1], blank, remarks)


def _is_day(cell: str) -> bool:
    return (stamp := read_stamp(cell)) is not None and stamp.form in ("day", "either", "short")


def _spread(cells: list[str]) -> list[str]:
    """Fill each blank cell from the left, as a merged cell is saved in its first column only."""
    last = ""
    return [last := cell or last for cell in cells]


def _joined(rows: list[tuple[str, list[str]]], some: list[int], besides: int) -> list[str]:
    others = [rows[k][1] for k in some if k != besides]
    return [" ".join(row[place] for row in others).strip() for place in range(len(rows[0][1]))]
