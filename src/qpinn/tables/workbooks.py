"""Reads Excel and OpenDocument workbooks as sheets of text, with calamine."""

import io
import re
import zipfile
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from qpinn.errors import InputError
from qpinn.tables.numbers import SHOWN_AS_PERCENT
from qpinn.tables.percentages import in_old_workbook, percent_styles, with_marks
from qpinn.tables.sheet import Sheet, numbered

# A gap of this many empty rows or columns ends a table. Cells beyond it are strays.
_GAP = 1000
# The limit on a sheet's rows times its columns. Calamine allocates the whole rectangle around a sheet's cells, and
# aborts the process if memory runs out.
_MOST_CELLS = 100_000_000
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,3})([0-9]{1,9})["'][^>]*(?<!/)>""")


def read_workbook(content: bytes) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    is_zipped = content.startswith(b"PK")
    content, strays = _mended(content) if is_zipped else (content, [])
    percentages = {} if is_zipped else in_old_workbook(content)
    dropped = tuple(f"cell {cell}: it lies far from any table" for cell in strays[:10])
    sheets = []
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for about in book.sheets_metadata:
            sheet = book.get_sheet_by_name(about.name, load_merged_cells=False)
            rows, lines = numbered(_as_text(sheet, percentages.get(about.name, set())))
            hidden = about.visible != SheetVisibleEnum.Visible
            sheets.append(Sheet(rows, lines, name=about.name, is_hidden=hidden, dropped=dropped))
    except CalamineError:
        raise InputError("it is not a readable workbook. Save it again, or as CSV.") from None
    return sheets


def _as_text(sheet: Any, percentages: set[tuple[int, int]]) -> Iterator[tuple[int, list[str]]]:
    top, left = sheet.start or (0, 0)
    for row, cells in enumerate(sheet.to_python(), top):
        marks = (SHOWN_AS_PERCENT * ((row, column) in percentages) for column in count(left))
        yield row + 1, [str(cell).removesuffix(".0") + mark for cell, mark in zip(cells, marks, strict=False)]


def _mended(content: bytes) -> tuple[bytes, list[str]]:
    """Return a zipped workbook with its stray cells removed and its percentages marked, and the strays' addresses."""
    archive, mended, strays = zipfile.ZipFile(io.BytesIO(content)), {}, []
    styles = percent_styles(archive.read("xl/styles.xml")) if "xl/styles.xml" in archive.namelist() else set()
    for name in archive.namelist():
        if name.endswith(".bin") and "worksheets/" in name and "_rels" not in name:
            _check_area(*_binary_extent(archive.read(name)))
        elif name.endswith(".xml"):
            part = written = archive.read(name)
            if far := _far_cells(part):
                strays += [cell.decode() for cell in far]
                part = re.sub(rb"""(?s)<((?:\w+:)?c)\s[^>]*?\br=["'](?:%b)["'].*?</\1>""" % b"|".join(far), b"", part)
            if (part := with_marks(part, styles)) != written:
                mended[name] = part
    if not mended:
        return content, []
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as copy:
        for name in dict.fromkeys(archive.namelist()):
            copy.writestr(name, mended.get(name) or archive.read(name))
    return buffer.getvalue(), strays


def _far_cells(part: bytes) -> list[bytes]:
    """Return the addresses of the cells that a wide gap separates from the bulk of a sheet, if there are only a few."""
    if not (cells := _CELL.findall(part)):
        return []
    numbers = {
        letters: sum((letter - 64) * 26**power for power, letter in enumerate(letters.upper()[::-1]))
        for letters in {letters for letters, _ in cells}
    }
    places = np.array([(int(row), numbers[letters]) for letters, row in cells])
    far = np.zeros(len(cells), bool)
    for along in places.T:
        used = np.unique(along)
        stretch = np.searchsorted(used[1:][np.diff(used) > _GAP], along, side="right")
        far |= stretch != np.bincount(stretch).argmax()
    far &= far.sum() <= min(_GAP, len(cells) / 10)
    _check_area(*np.ptp(places[~far], axis=0) + 1)
    return [b"".join(cells[k]) for k in np.flatnonzero(far)]


def _binary_extent(part: bytes) -> tuple[int, int]:
    """Return the numbers of rows and columns that an .xlsb sheet declares in its record of type 148."""
    if (at := part.find(b"\x94\x01\x10", 0, 1000)) < 0 or len(part) < at + 19:
        return 0, 0
    top, bottom, left, right = np.frombuffer(part, "<u4", 4, at + 3).tolist()
    return bottom - top + 1, right - left + 1


def _check_area(rows: int, columns: int) -> None:
    if rows * columns > _MOST_CELLS:
        raise InputError(
            f"a sheet's cells are spread over {rows} rows and {columns} columns. Clear those outside the table, or "
            "save it as CSV."
        )
