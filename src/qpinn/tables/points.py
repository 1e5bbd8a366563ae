"""A table of points at which to evaluate a solution."""

from collections.abc import Collection
from itertools import islice
from pathlib import Path

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, located, quoted
from qpinn.tables.numbers import decimal_mark, is_number, to_numbers
from qpinn.tables.rows import read_sheets


def read_points(path: Path, variables: Collection[str], decimal: str | None = None) -> dict[str, Array]:
    """Titles above the header, notes below the last point and columns without a name are passed over."""
    sheet = max(read_sheets(path), key=lambda sheet: len(sheet.rows))
    rows, lines, separator = sheet.rows, sheet.lines, sheet.separator
    numeric = [place for place, row in enumerate(rows) if any(map(is_number, row))]
    headers = [place for place, row in enumerate(rows[:50]) if {cell.strip() for cell in row} & set(variables)]
    header = headers[0] if headers else numeric[0] - 1 if numeric else -1
    if header < 0 or not numeric or numeric[-1] <= header:
        raise InputError(f"{path}: it needs a header such as {','.join(variables)}, then one row for each point.")
    names = [cell.strip() for cell in rows[header]]
    rows, lines = rows[header + 1 : numeric[-1] + 1], lines[header + 1 : numeric[-1] + 1]
    if len(set(filter(None, names))) < len(list(filter(None, names))):
        raise InputError(f"{path}: the header {quoted(names)} repeats a name. Keep one column of each.")
    known = {name.casefold(): name for name in variables}
    with located(path):
        for line, row in zip(lines, rows, strict=True):
            if any(map(str.strip, row[len(names) :])):
                raise InputError(
                    f"line {line}: it has more cells than the header. With decimal commas, separate cells by "
                    "semicolons."
                )
        # Points are typed without thousands marks, so 1.234 is taken as it reads.
        cells = list(islice((cell for row in rows for cell in row), 20_000))
        mark = decimal or ("." if not any("," in cell for cell in cells) else decimal_mark(cells, separator))
        table = {}
        for place, name in enumerate(names):
            remarks = name.casefold() not in known and not any(
                is_number(row[place]) for row in rows if place < len(row)
            )
            if name and not remarks:
                values = to_numbers([row[place] if place < len(row) else "" for row in rows], mark, lines, name)
                if np.isnan(values).any():
                    raise InputError(f"line {lines[np.isnan(values).argmax()]}: {quoted(name)} has no value. Give one.")
                table[name if name in variables else known.get(name.casefold(), name)] = values
    return table
