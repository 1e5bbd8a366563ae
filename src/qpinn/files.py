"""Reading users' files however they were saved, and writing ours whole or not at all."""

import codecs
import csv
import io
import os
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path

from qpinn.errors import InputError, located
from qpinn.limits import MAX_FILE_BYTES

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. Split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def read_text(path: Path) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain newlines."""
    raw = read_bytes(path)
    with located(path):
        return decode(raw, lambda _: "cp1252")[0]


def decode(raw: bytes, code_page: Callable[[bytes], str]) -> tuple[str, str]:
    """The text with plain newlines, and its encoding. `code_page` names that of bytes which are not Unicode."""
    for encoding in _likely_encodings(raw, code_page):
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.removesuffix("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise InputError("this is not a text file. Save it as UTF-8 text.")


def _likely_encodings(raw: bytes, code_page: Callable[[bytes], str]) -> Iterator[str]:
    head = raw[:1000]
    if marked := [encoding for mark, encoding in _MARKS if raw.startswith(mark)]:
        yield marked[0]
    elif head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif 0 not in raw:
        yield "utf-8"
        yield from (code_page(raw), "latin-1")


def check_folder(folder: Path) -> Path:
    """Refuse, before any long work, a folder that results could not be written to. Nothing is created."""
    try:
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder ({error.strerror}). Choose another path.") from None
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"{folder}: {nearest} is not a folder that can be written to. Choose another path.")
    return folder


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(
        [f"'{cell}" if isinstance(cell, str) and cell.startswith(tuple("=+-@\t\r")) else cell for cell in row]
        for row in chain([header], rows)
    )
    write_atomically(path, buffer.getvalue())


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step: a reader sees the old file or the new one, never a part."""
    draft = check_folder(path.parent) / f".{secrets.token_hex(8)}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another path.") from None
    finally:
        draft.unlink(missing_ok=True)
