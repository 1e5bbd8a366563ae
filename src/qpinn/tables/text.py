"""Reads and writes delimited text, such as CSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.files import decoded, find_encoding
from qpinn.tables.cells import CELL_END, ROW_END, Rows, packed
from qpinn.tables.encodings import code_page
from qpinn.tables.sheet import Sheet

_SEPARATORS = "\t;|,"
_SAMPLED_LINES = 200


def read_delimited(content: bytes) -> Sheet:
    encoding = find_encoding(content, code_page)
    head = next(decoded(content, encoding), "")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', head.partition("\n")[0])
    separator, lines = declared[1] if declared else _separator(head), [np.zeros(0, np.int32)]

    def parts() -> Iterator[bytes]:
        before = 0
        for part in decoded(content, encoding):
            part = part[declared.end() :] if declared and not before else part
            cells, numbers = _split_plainly(part, separator) or _split(part, separator, before)
            lines.append((before + numbers).astype(np.int32))
            before += part.count("\n")
            yield cells

    notes = () if encoding.startswith("utf") else (f"The text is not Unicode, and is read as {encoding}.",)
    return Sheet(Rows.joined(parts()), np.concatenate(lines), separator, notes=notes)


def _split(part: str, separator: str, before: int) -> tuple[bytes, Array]:
    """Split a part of the text with the `csv` module. Return its non-blank rows, packed, and their line numbers within
    the part. `before` counts the lines of the earlier parts."""
    lines = part.split("\n")
    reader = csv.reader(
        map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
    )
    try:
        found = [(reader.line_num, row) for row in reader if "".join(row).strip()]
    except csv.Error as error:
        raise InputError(
            f"line {before + reader.line_num}: it cannot be split into cells ({error}). Close its quotes."
        ) from None
    return packed(row for _, row in found), np.array([line for line, _ in found], int)


def _split_plainly(part: str, separator: str) -> tuple[bytes, Array] | None:
    """A much faster, vectorised `_split`. Return None for text that it cannot handle, such as a blank row, a cell that
    starts with a space, or a quote within a cell."""
    if separator not in _SEPARATORS or not part.endswith("\n"):
        return None
    written = np.frombuffer(encoded := part.encode(), np.uint8)
    letters = np.frombuffer(encoded.translate(bytes.maketrans(f"{separator}\n".encode(), CELL_END + ROW_END)), np.uint8)
    if (letters[np.flatnonzero(letters == ord(" ")) - 1] >= ROW_END[0]).any():
        return None
    if '"' in part:
        is_quote = letters == ord('"')
        quotes, is_inside = np.flatnonzero(is_quote), np.logical_xor.accumulate(is_quote)
        around = np.append(letters[quotes[::2] - 1], letters[quotes[1::2] + 1])
        if (around < ROW_END[0]).any() or (is_inside & (letters == ROW_END[0])).any():
            return None
        letters = np.where(is_inside, written, letters)[~is_quote]
    starts = np.append(0, np.flatnonzero(letters == ROW_END[0])[:-1] + 1)
    is_filled = np.logical_or.reduceat((letters > ord(" ")) & (letters < 128), starts)
    return (letters.tobytes(), np.arange(1, len(starts) + 1)) if is_filled.all() else None


def _separator(text: str) -> str:
    """Return the separator that splits the most lines into equally many cells. The comma is tried last, as it may be a
    decimal mark."""
    filled = [line[:100_000] for line in text.split("\n") if line.strip()]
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


def as_csv(header: Sequence[str], rows: Iterable[Iterable[object]]) -> str:
    """Return the rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        for row in chain([header], rows)
    )
    return buffer.getvalue()
