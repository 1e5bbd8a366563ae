"""A text file or workbook as rows of text."""

import csv
import io
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from qpinn.errors import InputError
from qpinn.files import read_bytes, read_text
from qpinn.limits import MAX_FILE_BYTES

_SEPARATORS = "\t;|,"
_SAMPLED_LINES = 200


class Sheet(NamedTuple):
    """The rows that are not blank, each with its line number. `separator` is None for a workbook."""

    rows: list[list[str]]
    lines: list[int]
    separator: str | None


def read_sheets(path: Path) -> list[Sheet]:
    """A text file is one sheet."""
    if read_bytes(path, 4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        return _workbook(path)
    text = read_text(path)
    if text.lstrip()[:1] == "<" and re.search(r"<html|<!doctype", text[:1000], re.IGNORECASE):
        raise InputError(f"{path}: this is a web page, not a table. Download the data again.")
    lines = text.split("\n")
    del text
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator(lines)
    reader = csv.reader(
        (line.strip() for line in lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    try:
        numbered = [(reader.line_num, row) for row in reader if any(map(str.strip, row))]
    except csv.Error as error:
        raise InputError(
            f"{path}, line {reader.line_num}: it cannot be split into cells ({error}). Close its quotes."
        ) from None
    return [Sheet([row for _, row in numbered], [line for line, _ in numbered], separator)]


def _separator(lines: list[str]) -> str:
    """The one that splits most lines into equally many cells. A comma comes last, as it may be a decimal mark."""
    filled = [line[:100_000] for line in lines if line.strip()]
    sample = filled[:: max(1, len(filled) // _SAMPLED_LINES)]

    def agreement(separator: str) -> int:
        counts = Counter(len(next(csv.reader([line], delimiter=separator, skipinitialspace=True))) for line in sample)
        return max((number for cells, number in counts.items() if cells > 1), default=0)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    if max(scores.values()) <= len(sample) / 3 < agreement(" "):
        return " "
    return (
        next(each for each in _SEPARATORS if scores[each] >= 0.7 * max(scores.values()) > 0)
        if any(scores.values())
        else ","
    )


def _workbook(path: Path) -> list[Sheet]:
    import zipfile

    from python_calamine import CalamineError, CalamineWorkbook

    content = io.BytesIO(read_bytes(path))
    try:
        if (
            zipfile.is_zipfile(content)
            and sum(part.file_size for part in zipfile.ZipFile(content).infolist()) > MAX_FILE_BYTES
        ):
            raise InputError(
                f"{path}: unpacked, it is past the limit of {MAX_FILE_BYTES // 10**6} MB. Save the data as CSV."
            )
        content.seek(0)
        book = CalamineWorkbook.from_filelike(content)
        tables = [book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names]
    except (CalamineError, zipfile.BadZipFile):
        raise InputError(
            f"{path}: it is not a readable workbook. If it is an archive, unpack it; or save it as CSV."
        ) from None
    sheets = []
    for table in tables:
        numbered = [
            (line, [str(cell).removesuffix(".0") for cell in row])
            for line, row in enumerate(table, 1)
            if any(c != "" for c in row)
        ]
        sheets.append(Sheet([row for _, row in numbered], [line for line, _ in numbered], None))
    return sheets
