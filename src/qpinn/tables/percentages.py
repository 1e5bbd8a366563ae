"""Finds the workbook cells that hold a fraction and show it as a percentage, as calamine does not report formats."""

import io
import re
from collections.abc import Mapping
from contextlib import suppress

from qpinn.tables.numbers import SHOWN_AS_PERCENT

# The IDs of Excel's built-in formats 0% and 0.00%.
_BUILT_IN = {b"9", b"10"}
_MARK = SHOWN_AS_PERCENT.encode()
_NUMBER_CELL = re.compile(rb"(<(?:\w+:)?c\b)([^>]*(?<!/))(>(?:<(?:\w+:)?f\b(?:[^>]*/>|.*?f>)|\s)*<(?:\w+:)?v>)([^<]+)")
_OPEN_DOCUMENT_CELL = re.compile(rb'<[^<>]*office:value-type="percentage"[^<>]*>')


def _attribute(tag: bytes, name: bytes) -> bytes | None:
    found = re.search(rb"""\s%b=(["'])(.*?)\1""" % name, tag)
    return found[2] if found else None


def is_percentage(code: str) -> bool:
    """Whether a number format shows a percentage. A % in quotes or brackets, or after a backslash, is only text."""
    return "%" in re.sub(r'"[^"]*"|\[[^]]*\]|[\\_*].', "", code.replace("&quot;", '"'))


def percent_styles(styles: bytes) -> set[bytes]:
    """Return the indices of an .xlsx file's cell styles that show percentages."""
    formats = _BUILT_IN | {
        _attribute(tag, b"numFmtId")
        for tag in re.findall(rb"<(?:\w+:)?numFmt\s[^>]*>", styles)
        if is_percentage((_attribute(tag, b"formatCode") or b"").decode(errors="replace"))
    }
    listed = re.search(rb"(?s)<(?:\w+:)?cellXfs\b.*?cellXfs>", styles)
    tags = re.findall(rb"<(?:\w+:)?xf\b[^>]*>", listed[0] if listed else b"")
    return {b"%d" % number for number, tag in enumerate(tags) if _attribute(tag, b"numFmtId") in formats}


def with_marks(part: bytes, styles: set[bytes]) -> bytes:
    """Rewrite an XML part of an .xlsx or .ods file so that each percentage cell becomes text: its fraction, followed by
    `SHOWN_AS_PERCENT`."""

    def excel(cell: re.Match[bytes]) -> bytes:
        tag, attributes, before, value = cell.groups()
        if _attribute(attributes, b"s") not in styles or _attribute(attributes, b"t") not in (None, b"n"):
            return cell[0]
        return b'%b t="str"%b%b%b%b' % (tag, re.sub(rb"""\st=["']n["']""", b"", attributes), before, value, _MARK)

    def open_document(cell: re.Match[bytes]) -> bytes:
        text = re.sub(rb'office:value="([^"]*)"', rb'office:string-value="\1%b"' % _MARK, cell[0])
        return text.replace(b'value-type="percentage"', b'value-type="string"')

    if b'office:value-type="percentage"' in part:
        return _OPEN_DOCUMENT_CELL.sub(open_document, part)
    return _NUMBER_CELL.sub(excel, part) if styles else part


def in_old_workbook(content: bytes) -> Mapping[str, set[tuple[int, int]]]:
    """Return the (row, column) of each percentage cell of an .xls file, by the sheet's name."""
    import xlrd

    # xlrd raises many kinds of exception on files whose values calamine can still read.
    with suppress(Exception):
        book = xlrd.open_workbook(file_contents=content, formatting_info=True, logfile=io.StringIO())
        formats = {key for key, each in book.format_map.items() if is_percentage(each.format_str or "")}
        styles = {number for number, style in enumerate(book.xf_list) if style.format_key in formats}
        return {
            sheet.name: {
                (row, column)
                for row in range(sheet.nrows if styles else 0)
                for column, cell in enumerate(sheet.row(row))
                if cell.ctype == xlrd.XL_CELL_NUMBER and cell.xf_index in styles
            }
            for sheet in book.sheets()
        }
    return {}
