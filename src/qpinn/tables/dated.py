"""Finds the blocks of dated rows in a sheet, and the headers above them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.tables.cells import Cells, Rows
from qpinn.tables.dates import DATE_WORDS, Stamps, to_dates
from qpinn.tables.numbers import is_missing, is_number
from qpinn.tables.reshaping import (
    HEADER_ROWS,
    side_by_side,
    transposed,
    with_joined_dates,
    with_months_in_rows,
    with_quarters,
)
from qpinn.tables.sheet import Sheet
from qpinn.tables.unix_times import ticks_a_second
from qpinn.values.dates import UNIX_TIME, Stamp, folded, read_stamp

_DATE_COLUMNS_TRIED = 6
_LATE_IN_UTC = re.compile(r"[ T][12][0-9]:[0-9:.]+(Z|\+00:?00)$")


@dataclass(frozen=True)
class DatedTable:
    """A block of rows that each have a date.

    `headers` are the rows above the data, nearest last, with a cell for each of `columns`. `labels` are those rows'
    cells in the date column, and `stamps` are the dates as written. A column is text, or an array of numbers.
    """

    dates: Array
    stamps: Cells
    labels: list[str]
    headers: list[list[str]]
    columns: list[Any]
    lines: Array
    preamble: str = ""
    separator: str | None = None
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()

    def without(self, rows: Array) -> "DatedTable":
        kept = np.delete(np.arange(len(self.dates)), rows)
        columns = [cells[kept] for cells in self.columns]
        return replace(self, dates=self.dates[kept], stamps=self.stamps[kept], columns=columns, lines=self.lines[kept])


class _DateColumn(NamedTuple):
    place: int
    serial: bool
    """Whether a plain number in the column may be a spreadsheet's serial date or a Unix time."""
    form: str


def find_tables(sheet: Sheet, order: str | None) -> list[DatedTable]:
    """Return one table for each column of dates that has values of its own; none if the sheet has no dates."""
    sheet = with_quarters(sheet) or sheet
    found = _date_column(sheet)
    if found is None or found.form == "year":
        reshaped = with_joined_dates(sheet) or with_months_in_rows(sheet) or (None if found else transposed(sheet))
        if reshaped:
            sheet, found = reshaped, _date_column(reshaped)
    if found is None:
        return []
    if len(starts := _date_columns(sheet, found)) == 1:
        return [_first_block(sheet, found, order)]
    parts = side_by_side(sheet, starts)
    places = [starts[0]] + [0] * (len(starts) - 1)
    return [_first_block(part, found._replace(place=k), order) for part, k in zip(parts, places, strict=True)]


def _date_column(sheet: Sheet) -> _DateColumn | None:
    sample, head, candidates = list(sheet.rows[:: max(1, len(sheet.rows) // 100)]), list(sheet.rows[:HEADER_ROWS]), []
    width = max(map(len, sample), default=0)
    for place in range(min(width, 100)) if width > 1 else ():
        titles = [folded(row[place]) for row in head if place < len(row)]
        titled = any(word in title for title in titles if len(title) < 20 for word in DATE_WORDS)
        if titled or place < _DATE_COLUMNS_TRIED or place == width - 1:
            candidates += _as_dates(sample, place, titled)
    if width > 100:
        candidates += _as_dates(sample, width - 1, False)
    most = max((distinct for distinct, *_ in candidates), default=0)
    # Prefer columns with many distinct dates. Other dates, such as those of a listing or a dividend, change far less
    # often than the dates of the observations.
    return max(((2 * count > most, *rest) for count, *rest in candidates), default=(None,))[-1]


def _as_dates(sample: list[list[str]], place: int, titled: bool) -> list[tuple[Any, ...]]:
    """Score a column as the date column. Return a list of one tuple, with its count of distinct dates, its tie-breakers
    and its `_DateColumn`; or an empty list if it does not hold dates."""
    cells = [row[place].strip() for row in sample if place < len(row)]
    serial = titled or (place == 0 and _are_unix_times(cells))
    stamps = Stamps.of(Cells.of(cells), serial=serial).tolist()
    dated = [(cell, stamp) for cell, stamp in zip(cells, stamps, strict=True) if stamp]
    if len(dated) < max(2, len(sample) / 4):
        return []
    cell, stamp = dated[len(dated) // 2]
    # Prices can look like years or months, but a column of prices has no date title and is not the first.
    if not (titled or place == 0 or (stamp.form != "year" and len(dated) > 0.75 * len(sample))):
        return []
    is_plain = not is_number(cell) or (stamp.form == "day" and read_stamp(cell) is not None)
    distinct = len({stamp for _, stamp in dated}) if is_plain or place == 0 else 2
    merits = (is_plain, stamp.form != "year", titled, -place)
    return [(distinct, *merits, _DateColumn(place, serial, stamp.form))]


def _are_unix_times(cells: Sequence[str]) -> bool:
    return bool(cells and (UNIX_TIME.fullmatch(cells[len(cells) // 2].strip()) or ticks_a_second(cells)))


def _date_columns(sheet: Sheet, found: _DateColumn) -> list[int]:
    """Return the indices of all date columns that have values of their own. There are several when each security is
    exported with its own calendar."""
    rows = sheet.rows

    def stamps(place: int, some: Rows) -> list[Stamp | None]:
        return Stamps.of(some.column(place), serial=found.serial).tolist()

    top = next((k for k, pair in enumerate(pairwise(stamps(found.place, rows[:HEADER_ROWS]))) if all(pair)), 0)
    header, below = rows[max(top - 1, 0)], rows[min(top + 1, len(rows) - 1)]
    titles = [re.sub(r"\.\d+$", "", folded(cell)) for cell in header] + [""] * len(below)
    alike = [bool(title) and title == titles[found.place] and top > 0 for title in titles]
    places = [
        k
        for k, cell in enumerate(below)
        if (alike[k] or not is_number(cell)) and stamps(k, rows[top : top + HEADER_ROWS])[:2][-1]
    ]
    if len(places) < 2 or found.place not in places:
        return [found.place]
    own = stamps(found.place, rows[top:])

    def is_calendar(place: int) -> bool:
        dates = stamps(place, rows[top:])
        known = list(filter(None, dates))
        unbroken = all(dates[1 : len(known)]) and len(set(known)) == len(known)
        return place == found.place or (unbroken and (alike[place] or dates != own))

    places = list(filter(is_calendar, places))
    valued = [a for a, b in pairwise([*places, len(below)]) if any(is_number(c) or "#" in c for c in below[a + 1 : b])]
    return valued if found.place in valued else [found.place]


def _is_like_data(row: list[str], model: list[str], place: int, *, is_first: bool) -> bool:
    """Whether an undated row next to the data looks like the data row `model`, and not like a header or a footer.

    A header may hold whole numbers, such as tickers, but not decimals. A footer may hold a total, so decimals count
    only in the row above the data (`is_first`).
    """
    if len(row) != len(model):
        return False
    fractions = [cell for cell in row[:place] + row[place + 1 :] if is_number(cell) and set(cell) & set(".,")]
    filled = sum(bool(cell.strip()) for cell in model)
    return bool(re.fullmatch(r"-?[0-9][-0-9/. ]{5,}", row[place])) or (is_first and len(fractions) >= filled / 2)


def _not_a_date(row: list[str], line: int, place: int) -> InputError:
    return InputError(f"line {line}: {quoted(row[min(place, len(row) - 1)])} is not a date. Correct it, or remove it.")


def _dated_rows(sheet: Sheet, place: int, stamps: Stamps) -> tuple[Array, int]:
    """Return the row numbers of the first block of dated rows, and the row at which the next block starts."""
    rows, dated = sheet.rows, np.flatnonzero((stamps.places >= 0) & (sheet.rows.widths > 1))
    if not (is_followed := np.diff(dated) == 1).any():
        raise InputError("no two rows in a row start with a date. Remove the rows between them.")
    dated = dated[is_followed.argmax() :]
    own, form = stamps.places[dated], stamps.distinct[stamps.places[dated[0]]].form
    for count in (np.flatnonzero(np.diff(dated) > 1) + 1).tolist():
        between = range(dated[count - 1] + 1, dated[count])
        for stray in (k for k in between if any(map(is_number, rows[k]))):
            raise _not_a_date(rows[stray], sheet.lines[stray], place)
        is_titled = (rows.widths[between.start : between.stop] > 1).any()
        if stamps.distinct[own[count]].form != form or (is_titled and own[count] in own[:count]):
            return dated[:count], between.stop
    return dated, len(rows)


def _first_block(sheet: Sheet, found: _DateColumn, order: str | None) -> DatedTable:
    rows, lines, place = sheet.rows, sheet.lines, found.place
    stamps = Stamps.of(rows.column(place), serial=found.serial)
    kept, stop = _dated_rows(sheet, place, stamps)
    top, after, dropped = int(kept[0]), int(kept[-1]) + 1, list(sheet.dropped)
    model = rows[top]
    if top > 1 and len(row := rows[top - 1]) == len(model) and not row[place].strip() and _has_only_numbers(row):
        # Bloomberg's first date is a formula, which is saved without its value.
        top -= 1
        dropped.append(f"line {lines[top]}: it has no date")
    for k in (top - 1, after):
        # Refuse a mistyped first or last date, whose row would otherwise be dropped as a header or a footer.
        if 0 < k < stop and _is_like_data(rows[k], model, place, is_first=k < top):
            raise _not_a_date(rows[k], lines[k], place)
    if after < len(rows):
        dropped.append(f"lines {lines[after]} to {lines[-1]}: {'further blocks' if stop < len(rows) else 'a footer'}")
    block = rows[kept]
    columns = [block.column(each) for each in range(block.widths.max())]
    cells = columns.pop(place)
    above = [[*map(str.strip, row), *[""] * (len(columns) + 1 - len(row))] for row in rows[max(0, top - 12) : top]]
    table = DatedTable(
        dates=to_dates(stamps.at(kept), cells, lines[kept], order),
        stamps=cells,
        labels=[row[place] for row in above],
        headers=[(row[:place] + row[place + 1 :])[: len(columns)] for row in above],
        columns=columns,
        lines=lines[kept],
        preamble=folded(" ".join(cell for row in rows[:top][:HEADER_ROWS] for cell in row[:20])),
        separator=sheet.separator,
        notes=sheet.notes,
        dropped=tuple(dropped),
    )
    is_unix = found.serial and _are_unix_times(cells)
    return _on_local_days(table, is_unix=is_unix) if is_unix or _LATE_IN_UTC.search(cells[0]) else table


def _has_only_numbers(row: list[str]) -> bool:
    """Whether the row's filled cells are all numbers, with at least one decimal. Whole numbers alone may be tickers."""
    filled = [cell for cell in row if not is_missing(cell)]
    return all(map(is_number, filled)) and any(set(cell) & set(".,") for cell in filled)


def _on_local_days(table: DatedTable, *, is_unix: bool) -> DatedTable:
    """Move UTC dates a day later if their weeks run from Sunday to Thursday.

    East of Greenwich, local midnight falls on the day before in UTC.
    """
    weekdays = set(((np.unique(table.dates).astype(int) + 3) % 7).tolist())
    if weekdays == {6, 0, 1, 2, 3}:
        note = "Times are read as the day after that in UTC, so that the week runs from Monday to Friday."
        return replace(table, dates=table.dates + np.timedelta64(1, "D"), notes=(*table.notes, note))
    return replace(table, notes=(*table.notes, "Unix times are read in UTC.")) if is_unix else table
