"""Finding the block of dated rows in a file, and the header above it."""

import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from qpinn.arrays import Array
from qpinn.errors import InputError, located, quoted
from qpinn.tables.dates import Stamp, folded, read_stamp, to_dates
from qpinn.tables.numbers import is_number
from qpinn.tables.rows import Sheet, read_sheets

_DATE_COLUMNS_TRIED = 6
_DATE_WORDS = ("date", "datum", "data", "fecha", "time", "day", "month", "year", "yyyy", "period", "jahr", "caldt")


@dataclass(frozen=True)
class DatedTable:
    """`headers` are the rows above the data, nearest last, with a cell for each of `columns`."""

    dates: Array
    form: str
    date_title: str
    headers: list[list[str]]
    columns: list[tuple[str, ...]]
    lines: list[int]
    preamble: str
    separator: str | None
    dropped: list[str]


def read_dated(path: Path, order: str | None) -> DatedTable:
    for sheet in sorted(read_sheets(path), key=lambda sheet: -len(sheet.rows)):
        if (found := _date_column(sheet)) is not None:
            with located(path):
                return _first_block(sheet, *found, order)
    raise InputError(
        f"{path}: no column of dates beside numbers was found. Give a header, then rows such as 2024-01-31,101.5."
    )


def _date_column(sheet: Sheet) -> tuple[int, bool] | None:
    """The column, and whether its title speaks of dates."""
    sample, candidates = sheet.rows[:: max(1, len(sheet.rows) // 100)], []
    width = max(map(len, sample), default=0)
    for place in dict.fromkeys([*range(min(width, _DATE_COLUMNS_TRIED)), width - 1]) if width > 1 else ():
        titles = [folded(row[place]) for row in sheet.rows[:30] if place < len(row)]
        titled = any(word in title for title in titles if len(title) < 20 for word in _DATE_WORDS)
        stamps = [stamp for row in sample if place < len(row) and (stamp := read_stamp(row[place], serial=titled))]
        # A price can look like a year or a month, but then its column has no such title and is not the first.
        if len(stamps) >= max(2, len(sample) / 4) and (
            titled or place == 0 or (stamps[0].form != "year" and len(stamps) > 0.75 * len(sample))
        ):
            candidates.append((len(set(stamps)) > 1, titled, stamps[0].form != "year", -place))
    return (-max(candidates)[3], max(candidates)[1]) if candidates else None


def _is_like_data(row: list[str], model: list[str], place: int, *, is_first: bool) -> bool:
    """A header may hold whole numbers, such as tickers, but not fractions; a footer may hold a total."""
    if len(row) != len(model):
        return False
    fractions = [cell for cell in row[:place] + row[place + 1 :] if is_number(cell) and set(cell) & set(".,")]
    return bool(re.fullmatch(r"[0-9][-0-9/. ]{5,}", row[place])) or (is_first and len(fractions) >= len(row) / 2)


def _first_block(sheet: Sheet, place: int, titled: bool, order: str | None) -> DatedTable:
    rows, lines = sheet.rows, sheet.lines
    known = {cell: read_stamp(cell, serial=titled) for cell in {row[place] for row in rows if place < len(row)}}
    stamps = [known[row[place]] if place < len(row) and len(row) > 1 else None for row in rows]
    start = next((k for k, stamp in enumerate(stamps[:-1]) if stamp and stamps[k + 1]), None)
    if start is None:
        raise InputError("no two rows in a row start with a date. Remove the rows between them.")
    kept: list[int] = []
    block: list[Stamp] = []
    stray, stop = None, len(rows)
    for k in range(start, len(rows)):
        if (stamp := stamps[k]) is None:
            stray = stray or (k if any(map(is_number, rows[k])) else None)
            continue
        if (
            kept
            and k > kept[-1] + 1
            and stray is None
            and (stamp.form != block[0].form or (stamp in block and any(len(r) > 1 for r in rows[kept[-1] + 1 : k])))
        ):
            stop = k
            break
        if stray is not None:
            raise InputError(
                f"line {lines[stray]}: {quoted(rows[stray][min(place, len(rows[stray]) - 1)])} is not a date. "
                "Correct it, or remove the line."
            )
        kept.append(k)
        block.append(stamp)
    for k in (start - 1, kept[-1] + 1):
        # A mistyped first or last date must not pass for a header or a footer.
        if 0 < k < stop and _is_like_data(rows[k], rows[start], place, is_first=k < start):
            raise InputError(
                f"line {lines[k]}: {quoted(rows[k][place])} is not a date. Correct it, or remove the line."
            )
    columns = list(zip_longest(*(rows[k] for k in kept), fillvalue=""))
    cells = columns.pop(place)
    above = [
        [cell.strip() for cell in row] + [""] * (len(columns) + 1 - len(row)) for row in rows[max(0, start - 8) : start]
    ]
    dropped = (
        [f"lines {lines[kept[-1] + 1]} to {lines[-1]}: {'further blocks' if stop < len(rows) else 'a footer'}"]
        if kept[-1] + 1 < len(rows)
        else []
    )
    return DatedTable(
        dates=to_dates(block, cells, [lines[k] for k in kept], order),
        form=block[0].form,
        date_title=folded(above[-1][place]) if above else "",
        headers=[(row[:place] + row[place + 1 :])[: len(columns)] for row in above],
        columns=columns,
        lines=[lines[k] for k in kept],
        preamble=folded(" ".join(cell for row in rows[:start][:40] for cell in row[:20])),
        separator=sheet.separator,
        dropped=dropped,
    )
