"""Reads a table of points at which to evaluate a solution."""

from collections.abc import Collection, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, located, quoted
from qpinn.tables.formats import read_sheets
from qpinn.tables.numbers import decimal_mark, is_number, to_numbers


def read_points(
    path: Path, variables: Collection[str], decimal: str | None = None, texts: Mapping[str, Collection[str]] = {}
) -> dict[str, Array]:
    """Return each column's values by its name. The variables in `texts` take names as values, not numbers.

    Titles above the header, notes below the last point and columns without a name are skipped.
    """
    sheet = max(read_sheets(path), key=lambda sheet: len(sheet.rows))
    rows, lines, separator = sheet.rows, sheet.lines, sheet.separator

    def is_a_point(row: Sequence[str]) -> bool:
        return any(map(is_number, row)) or any(cell.strip() in own for own in texts.values() for cell in row)

    def first_numeric(places: range) -> int:
        return next((place for place in places if is_a_point(rows[place])), -1)

    headers = [place for place, row in enumerate(rows[:50]) if {cell.strip() for cell in row} & set(variables)]
    header, last = headers[0] if headers else first_numeric(range(len(rows))) - 1, first_numeric(range(len(rows))[::-1])
    if header < 0 or last <= header:
        raise InputError(f"{path}: it needs a header such as {','.join(variables)}, then one row for each point.")
    names = [cell.strip() for cell in rows[header]]
    rows, lines = rows[header + 1 : last + 1], lines[header + 1 : last + 1]
    if len(set(filter(None, names))) < len(list(filter(None, names))):
        raise InputError(f"{path}: the header {quoted(names)} repeats a name. Keep one column of each.")
    known = {name.casefold(): name for name in variables}
    with located(path):
        is_long = rows.widths > len(names)
        for line, row in zip(lines[is_long], rows[is_long], strict=True):
            if any(map(str.strip, row[len(names) :])):
                raise InputError(
                    f"line {line}: it has more cells than the header. With decimal commas, separate cells by "
                    "semicolons."
                )
        # Points are typed without thousands marks, so the dot in 1.234 is a decimal point.
        cells = list(islice((cell for row in rows for cell in row), 20_000))
        mark = decimal or ("." if not any("," in cell for cell in cells) else decimal_mark(cells, separator))
        table = {}
        for place, name in enumerate(names):
            if (variable := name if name in variables else known.get(name.casefold(), name)) in texts:
                table[variable] = np.array([cell.strip() for cell in rows.column(place)])
            elif name and (name.casefold() in known or any(map(is_number, rows.column(place)))):
                values, has_sign, _ = to_numbers(rows.column(place), mark, lines, name)
                values[has_sign] /= 100
                if np.isnan(values).any():
                    raise InputError(f"line {lines[np.isnan(values).argmax()]}: {quoted(name)} has no value. Give one.")
                table[variable] = values
    return table
