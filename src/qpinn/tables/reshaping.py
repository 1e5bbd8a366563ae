"""Rearranges a sheet so that its dates are in one column beside the values.

`transposed` and the `with_` functions return None if the sheet is not in their layout.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np

from qpinn.tables.cells import Rows
from qpinn.tables.numbers import is_number
from qpinn.tables.sheet import Sheet, numbered
from qpinn.values.dates import folded, month_number, read_stamp

HEADER_ROWS = 40
_MONTHS = list(range(1, 13))
_MOST_QUARTERS = 100_000
# Each entry of `_QUARTERS` is a pattern that captures a year and a part, and the parts that mean quarters 1 to 4.
_YEAR, _NUMERALS = r"(?P<year>1[89][0-9]{2}|20[0-9]{2})", ("1", "2", "3", "4")
_QUARTERS = (
    (_YEAR + r"[-:./ ]?0?(?P<part>[0-9]{1,2})(?:\.0+)?", _NUMERALS),
    (r"0?(?P<part>[0-9]{1,2})[-/. ]" + _YEAR, _NUMERALS),
    (_YEAR + r"[-:./ ]?(?P<part>[IV]+)", ("I", "II", "III", "IV")),
    (_YEAR + r"(?:[.,](?P<part>[0-9]*?)0*)?", ("", "25", "5", "75")),
)
_PARTS = {
    part: set(map(folded, titles.split()))
    for part, titles in {
        "year": "year yr yyyy jahr année año ano anno jaar 年 年份 年度",
        "month": "month mon mo mm monat mois mes mese maand 月 月份",
        "quarter": "quarter qtr q quartal trimestre 季度",
        "day": "day dd tag jour dia giorno dag 日",
    }.items()
}


def with_joined_dates(sheet: Sheet) -> Sheet | None:
    """Join columns of years, months or quarters, and perhaps days, into dates. A blank year repeats the one above."""
    headers = (_places_of_parts(header) for header in sheet.rows[:HEADER_ROWS])
    top, places = next(((k, found) for k, found in enumerate(headers) if found), (0, {}))
    if not places:
        return None

    def joined() -> Iterator[list[str]]:
        year = ""
        for k, row in enumerate(sheet.rows):
            parts = {part: row[place].strip() if place < len(row) else "" for part, place in places.items()}
            if k > top:
                year = parts["year"] or year
            date = "date" if k == top else _joined(parts | {"year": year}) if k > top else ""
            yield [date, *(cell for place, cell in enumerate(row) if place not in places.values())]

    notes = (*sheet.notes, f"Dates are joined from the columns {', '.join(places)}.")
    return replace(sheet, rows=Rows.of(joined()), notes=notes)


def _places_of_parts(header: list[str]) -> dict[str, int]:
    titles = list(map(folded, header[:10]))
    places = {part: k for part, known in _PARTS.items() for k, title in enumerate(titles) if title in known}
    return places if "year" in places and places.keys() & {"month", "quarter"} else {}


def _joined(parts: dict[str, str]) -> str:
    year, month, quarter, day = (parts.get(part, "").removesuffix(".0") for part in _PARTS)
    if "month" not in parts:
        return f"{year}-q{quarter.lower().strip('q')}"
    return "-".join(filter(None, [year, str(month_number(month) or month or "?"), day]))


def with_quarters(sheet: Sheet) -> Sheet | None:
    """Rewrite first cells such as 19904, 4/1990 or 1990.75 as quarters. One such cell could be a month or a day, so the
    whole column is checked."""
    if len(sheet.rows) > _MOST_QUARTERS:
        return None
    cells = [cell.strip() for cell in sheet.rows.column(0)]
    for spelling, quarters in _QUARTERS:
        found = [re.fullmatch(spelling, cell) for cell in cells]
        dated = [(each["year"], each["part"] or "") for each in found if each]
        is_whole = len(dated) > max(4, len(cells) / 2) and {part for _, part in dated} == set(quarters)
        if is_whole and len({year for year, _ in dated}) > 1:
            dates = (f"{each['year']}-q{quarters.index(each['part'] or '') + 1}" if each else None for each in found)
            rows = Rows.of([date or row[0], *row[1:]] for date, row in zip(dates, sheet.rows, strict=True))
            note = f"Dates such as {next(filter(None, found))[0]} are read as a year and a quarter."
            return replace(sheet, rows=rows, notes=(*sheet.notes, note))
    return None


def with_months_in_rows(sheet: Sheet) -> Sheet | None:
    """Unpivot a table with a row for each year and a column for each month, as funds publish their returns."""
    headers = ([month_number(cell) for cell in header[:20]] for header in sheet.rows[:HEADER_ROWS])
    januaries = ((k, p) for k, months in enumerate(headers) for p in range(1, 8) if months[p : p + 12] == _MONTHS)
    top, first = next(januaries, (0, 0))
    if not first:
        return None
    rows, lines = [*sheet.rows[:top], ["date", ""]], sheet.lines[: top + 1].tolist()
    dropped = [f"{title}: it is not a month" for title in sheet.rows[top][first + 12 :] if title.strip()]
    for row, line in zip(sheet.rows[top + 1 :], sheet.lines[top + 1 :], strict=True):
        if year := next((cell for cell in map(str.strip, row[:first]) if re.fullmatch("[0-9]{4}", cell)), None):
            cells = list(enumerate(row[first : first + 12], 1))
            rows += [[f"{year}-{month:02}", cell] for month, cell in cells]
            lines += [line] * len(cells)
        elif any(map(is_number, row)):
            dropped.append(f"line {line}: it has no year")
    notes = (*sheet.notes, "Each row is read as a year of twelve months.")
    return replace(sheet, rows=Rows.of(rows), lines=np.array(lines), notes=notes, dropped=(*sheet.dropped, *dropped))


def transposed(sheet: Sheet) -> Sheet | None:
    """Transpose a sheet whose dates run along a row. The line numbers of the result count the original columns."""
    for top, header in enumerate(sheet.rows[:HEADER_ROWS]):
        # Morningstar writes each date within a title.
        header = [found[0] if (found := re.search(r"\b\d{4}-\d\d(-\d\d)?\b", cell)) else cell for cell in header]
        sample = header[:: max(1, len(header) // 50)]
        if len(sample) > 3 and sum(read_stamp(cell) is not None for cell in sample) > 0.6 * len(sample):
            below = sheet.rows[top + 1 :]
            header += [""] * (int(below.widths.max(initial=0)) - len(header))
            rows = Rows.of([date, *below.column(place)] for place, date in enumerate(header))
            notes = (*sheet.notes, f"The dates run along line {sheet.lines[top]}, so each row is a series.")
            return replace(sheet, rows=rows, lines=np.arange(1, len(rows) + 1), notes=notes)
    return None


def side_by_side(sheet: Sheet, starts: list[int]) -> list[Sheet]:
    """Split a sheet into one for each column of dates, with the columns up to the next. `starts` are their indices."""
    parts = []
    for start, stop in zip_longest([0, *starts[1:]], starts[1:]):
        rows, lines = numbered((line, row[start:stop]) for line, row in sheet)
        parts.append(replace(sheet, rows=rows, lines=lines))
    return parts
