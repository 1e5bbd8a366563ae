"""Reads users' files in any common text encoding, and reads and writes TOML."""

import codecs
import io
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from qpinn.errors import InputError, located
from qpinn.limits import MAX_FILE_BYTES

_PART = 1 << 20
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Advice for a TOML error, keyed by the start of tomllib's message. Any other error is usually about a value.
_TOML_ADVICE = {
    "Cannot declare": "Give each table once. One that repeats needs double brackets, as [[conditions]] has.",
    "Cannot overwrite": "A key is given twice. Keep one.",
    "Expected '='": 'Each line is a [table], or a key with its value, such as equation = "u_t = u_xx".',
    "Illegal character '\\n'": "A quote is not closed on its line. Close it.",
}
_ON_VALUES = (
    'Formulas such as "2*pi", figures such as "2%" or "120k", and keys such as "x[1..5]", need straight quotes. A '
    "plain number takes a decimal point, not a comma."
)


def read_bytes(path: Path) -> bytes:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"{path}: the file is larger than the limit of {MAX_FILE_BYTES // 10**6} MB. Split it.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with its line endings made newlines."""
    raw = read_bytes(path)
    with located(path):
        return "".join(decoded(raw, find_encoding(raw, lambda _: "cp1252")))


def find_encoding(raw: bytes, code_page: Callable[[bytes], str]) -> str:
    """Return the name of the text's encoding. If the bytes are not Unicode, `code_page(raw)` gives the one to try."""
    for encoding in _likely_encodings(raw, code_page):
        with suppress(UnicodeError):
            if (encoding == "utf-8" and raw.isascii()) or not any("\0" in part for part in decoded(raw, encoding)):
                return encoding
    raise InputError("this is not a text file. Save it as UTF-8 text.")


def decoded(raw: bytes, encoding: str) -> Iterator[str]:
    """Yield the text in chunks of whole lines, with its line endings made newlines.

    A chunk that would end inside double quotes is extended until they close, by at most 99 lines.
    """
    stream = io.TextIOWrapper(io.BytesIO(raw), encoding)
    while part := stream.read(_PART) + stream.readline():
        lines, quotes = [part], part.count('"')
        while quotes % 2 and len(lines) < 100:
            lines.append(stream.readline())
            quotes += lines[-1].count('"')
        yield "".join(lines).removesuffix("\x1a")


def _likely_encodings(raw: bytes, code_page: Callable[[bytes], str]) -> Iterator[str]:
    head = raw[:1000]
    if marked := [encoding for mark, encoding in _MARKS if raw.startswith(mark)]:
        yield marked[0]
    elif head.count(0) > len(head) / 4:
        yield "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    elif 0 not in raw:
        yield "utf-8"
        yield from (code_page(raw), "latin-1")


def toml_keys(text: str, source: object) -> dict[str, Any]:
    import tomllib

    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        advice = next((own for start, own in _TOML_ADVICE.items() if str(error).startswith(start)), _ON_VALUES)
        raise InputError(f"{source}: this is not valid TOML: {error}. {advice}") from None


def as_toml(keys: Mapping[str, Any], comments: Iterable[str]) -> str:
    import tomli_w

    lines = ("".join(each if each.isprintable() else "?" for each in line) for line in comments)
    return "".join(f"# {line}\n" for line in lines) + tomli_w.dumps(keys)
