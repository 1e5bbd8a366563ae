"""A file as sheets of rows: text, workbooks and Parquet, packed or not. The content decides, not the name."""

import io
import zipfile
import zlib
from dataclasses import replace
from importlib import import_module
from pathlib import Path, PurePosixPath

from qpinn.errors import InputError, located
from qpinn.extras import extra
from qpinn.files import read_bytes
from qpinn.limits import MAX_FILE_BYTES
from qpinn.tables.sheet import Sheet
from qpinn.tables.text import read_delimited
from qpinn.tables.workbooks import read_workbook

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh9": "bz2", b"\xfd7zXZ": "lzma"}
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TOO_LARGE = f"unpacked, it is past the limit of {MAX_FILE_BYTES // 10**6} MB. Split it."


def read_sheets(path: Path) -> list[Sheet]:
    """A text file is one sheet, and so is each table in an archive."""
    content = read_bytes(path)
    with located(path):
        return _sheets(content, may_be_archive=True)


def _sheets(content: bytes, *, may_be_archive: bool) -> list[Sheet]:
    content = _decompressed(content)
    if content.startswith(b"PAR1"):
        return [_parquet(content)]
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(content)
    if not content.startswith(b"PK\x03\x04"):
        return [read_delimited(content)]
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        if sum(part.file_size for part in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(_TOO_LARGE)
        if _WORKBOOK_PARTS & set(archive.namelist()):
            return read_workbook(content)
        if not may_be_archive:
            raise InputError("it is an archive within an archive. Unpack it.")
        return _members(archive)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError):
        raise InputError("it is a damaged or locked archive or workbook. Download or save it again.") from None


def _decompressed(content: bytes) -> bytes:
    if (module := next((name for mark, name in _COMPRESSIONS.items() if content.startswith(mark)), None)) is None:
        return content
    library = import_module(module)
    try:
        with library.open(io.BytesIO(content)) as file:
            content = file.read(MAX_FILE_BYTES + 1)
    except (OSError, EOFError, zlib.error, getattr(library, "LZMAError", OSError)):
        raise InputError("it is compressed, but cut short or damaged. Download it again.") from None
    if len(content) > MAX_FILE_BYTES:
        raise InputError(_TOO_LARGE)
    return content


def _members(archive: zipfile.ZipFile) -> list[Sheet]:
    sheets, unread = [], []
    for name in archive.namelist():
        if name.endswith("/") or PurePosixPath(name).name.startswith("."):
            continue
        try:
            found = _sheets(archive.read(name), may_be_archive=False)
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
