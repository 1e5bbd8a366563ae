"""Reads text, markup, workbooks and Parquet as sheets of rows, also when compressed or in an archive.

The format is detected from the content, not from the file's name.
"""

import io
import re
import sys
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path, PurePosixPath

from qpinn.errors import InputError, located
from qpinn.extras import extra
from qpinn.files import read_bytes
from qpinn.limits import MAX_FILE_BYTES
from qpinn.tables.markup import is_markup, read_markup
from qpinn.tables.sheet import Sheet
from qpinn.tables.text import read_delimited
from qpinn.tables.workbooks import read_workbook

_COMPRESSIONS = {
    rb"\x1f\x8b": "gzip",
    rb"BZh[1-9]": "bz2",
    rb"\xfd7zXZ": "lzma",
    rb"\x28\xb5\x2f\xfd": "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd",
}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TOO_LARGE = f"unpacked, it is past the limit of {MAX_FILE_BYTES // 10**6} MB. Split it."

_Members = dict[str, tuple[int, Callable[[], bytes]]]
"""An archive's files by name: the size of each, and the function that reads it."""


def read_sheets(path: Path) -> list[Sheet]:
    """Return a file's sheets. A text file is one sheet, and so is each table in an archive."""
    content = read_bytes(path)
    with located(path):
        return _sheets(content, may_be_archive=True)


def _sheets(content: bytes, *, may_be_archive: bool) -> list[Sheet]:
    content = _decompressed(content)
    if content.startswith(b"PAR1"):
        return [_parquet(content)]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(content)
    if not content.startswith(b"PK\x03\x04") and content[257:263] not in (b"ustar\0", b"ustar "):
        return read_markup(content) if is_markup(content) else [read_delimited(content)]
    try:
        members = _zipped(content) if content.startswith(b"PK\x03\x04") else _tarred(content)
        if sum(size for size, _ in members.values()) > MAX_FILE_BYTES:
            raise InputError(_TOO_LARGE)
        if _WORKBOOK_PARTS & members.keys():
            return read_workbook(content)
        if not may_be_archive:
            raise InputError("it is an archive within an archive. Unpack it.")
        return _members(members)
    except (zipfile.BadZipFile, tarfile.TarError, zlib.error, EOFError, RuntimeError, OSError):
        raise InputError("it is a damaged or locked archive or workbook. Download or save it again.") from None


def _zipped(content: bytes) -> _Members:
    archive = zipfile.ZipFile(io.BytesIO(content))
    return {
        each.filename: (each.file_size, partial(archive.read, each)) for each in archive.infolist() if not each.is_dir()
    }


def _tarred(content: bytes) -> _Members:
    archive = tarfile.TarFile(fileobj=io.BytesIO(content))
    files = ((each, archive.extractfile(each)) for each in archive if each.isfile())
    return {each.name: (each.size, file.read) for each, file in files if file}


def _decompressed(content: bytes) -> bytes:
    if (module := next((name for mark, name in _COMPRESSIONS.items() if re.match(mark, content)), None)) is None:
        return content
    library, unpacked = import_module(module), io.BytesIO()
    own_error = getattr(library, "LZMAError", getattr(library, "ZstdError", zlib.error))
    try:
        with library.open(io.BytesIO(content)) as file:
            while unpacked.write(file.read(1 << 22)):
                if unpacked.tell() > MAX_FILE_BYTES:
                    raise InputError(_TOO_LARGE)
    except (OSError, EOFError, own_error):
        raise InputError("it is compressed, but cut short or damaged. Download it again.") from None
    return unpacked.getvalue()


def _members(members: _Members) -> list[Sheet]:
    sheets, unread = [], []
    for name, (_, read) in members.items():
        if PurePosixPath(name).name.startswith("."):
            continue
        try:
            found = _sheets(read(), may_be_archive=False)
        except InputError as error:
            unread.append(f"{name}: {error}")
            continue
        sheets += [replace(each, name=f"{name}/{each.name}" if len(found) > 1 else name) for each in found]
    if not sheets:
        raise InputError(unread[0] if unread else "the archive is empty. Download it again.")
    return [replace(sheet, dropped=(*sheet.dropped, *(each.rstrip(".") for each in unread))) for sheet in sheets]


def _parquet(content: bytes) -> Sheet:
    arrow = extra("pyarrow")
    try:
        frame = extra("pyarrow.parquet").read_table(arrow.BufferReader(content)).to_pandas()
    except (arrow.ArrowException, OSError, ValueError):
        raise InputError("it is a damaged Parquet file. Download or write it again.") from None
    counted = frame.index.names == [None] and frame.index.dtype.kind == "i"
    return read_delimited(frame.to_csv(sep="\t", index=not counted).encode())
