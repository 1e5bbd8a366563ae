"""Reads tables in XML or HTML, which publishers often serve with the extension .xls."""

import re
from collections.abc import Iterator
from html.parser import HTMLParser
from xml.etree import ElementTree

from qpinn.errors import InputError
from qpinn.files import decoded, find_encoding
from qpinn.tables.encodings import code_page
from qpinn.tables.numbers import SHOWN_AS_PERCENT
from qpinn.tables.percentages import is_percentage
from qpinn.tables.sheet import Sheet, numbered

_START = re.compile(rb"(?i)[\s\xef\xbb\xbf\xfe\xff]*<(?:[?!]|(?:\w+:)?workbook|html|head|meta|body|style|div|table)")
_SS = "{urn:schemas-microsoft-com:office:spreadsheet}"
# Matches an & that starts no entity, as exporters leave it unescaped in names and links. CDATA is matched whole so that
# it stays unchanged.
_BARE_AMPERSAND = re.compile(r"(?s)(<!\[CDATA\[.*?(?:\]\]>|\Z))|&(?!(?:amp|lt|gt|quot|apos|#[0-9]+|#x[0-9a-fA-F]+);)")
# Excel's limits on the size of a sheet.
_MOST_ROWS, _MOST_COLUMNS = 1_048_576, 16_384


def is_markup(content: bytes) -> bool:
    """Whether the content starts with a known XML or HTML tag. Not just any tag: MetaStock's text starts <TICKER>."""
    return _START.match(content[:1000].replace(b"\0", b"")) is not None


def read_markup(content: bytes) -> list[Sheet]:
    # iShares writes the byte order mark twice.
    text = "".join(decoded(content, find_encoding(content, code_page))).lstrip("\ufeff \t\n")
    if re.search(r"<(?:\w+:)?Workbook\b", text[:10_000]):
        return _worksheets(text)
    if text.startswith("<?xml") and not re.search("(?i)<html", text[:10_000]):
        raise InputError("it is XML, but not Excel's XML Spreadsheet. Save it as CSV or as a workbook.")
    return _html_tables(text)


def _worksheets(text: str) -> list[Sheet]:
    # Entities can be declared only in a DOCTYPE, so refusing one ensures that none is expanded or fetched.
    if "<!DOCTYPE" in text:
        raise InputError("its XML declares a document type, as no spreadsheet does. Save it as CSV or as a workbook.")
    try:
        book = ElementTree.fromstring(_BARE_AMPERSAND.sub(lambda found: found[1] or "&amp;", text))
    except ElementTree.ParseError as error:
        raise InputError(f"line {error.position[0]}: its XML is damaged or cut short. Download it again.") from None
    percentages = _percent_styles(book)
    sheets = [
        Sheet(
            *numbered(_rows(sheet, percentages)),
            name=_attribute(sheet, "Name") or f"Sheet{number}",
            is_hidden="Hidden" in sheet.findtext("{*}WorksheetOptions/{*}Visible", ""),
        )
        for number, sheet in enumerate(book.iterfind("{*}Worksheet"), 1)
    ]
    if not sheets:
        raise InputError("the workbook has no sheet. Download it again.")
    return sheets


def _attribute(element: ElementTree.Element, name: str) -> str:
    return element.get(_SS + name) or element.get(name, "")


def _count(text: str, most: int) -> int:
    """Parse an index or a span of rows or columns, which may not exceed `most`. Empty text gives zero."""
    if not re.fullmatch("[0-9]{0,7}", text := text.strip()) or int(text or 0) > most:
        raise InputError("a cell's place or span is not within a sheet. Save the file again, or as CSV.")
    return int(text or 0)


def _percent_styles(book: ElementTree.Element) -> set[str]:
    styles = set()
    for style in book.iterfind("{*}Styles/{*}Style"):
        own = style.find("{*}NumberFormat")
        code = "" if own is None else _attribute(own, "Format")
        if code == "Percent" or is_percentage(code) or (own is None and _attribute(style, "Parent") in styles):
            styles.add(_attribute(style, "ID"))
    return styles


def _placed(
    parent: ElementTree.Element, path: str, span: str, most: int
) -> Iterator[tuple[range, ElementTree.Element]]:
    """Yield each row, column or cell element with the range of positions that it covers, counted from 1. An `Index`
    attribute skips over empty positions."""
    stop = 1
    for element in parent.iterfind(path):
        start = max(stop, _count(_attribute(element, "Index"), most))
        stop = start + 1 + _count(_attribute(element, span), max(0, most - start))
        yield range(start, stop), element


def _rows(sheet: ElementTree.Element, percentages: set[str]) -> Iterator[tuple[int, list[str]]]:
    columns = _placed(sheet, "{*}Table/{*}Column", "Span", _MOST_COLUMNS)
    styles = {place: _attribute(column, "StyleID") for places, column in columns for place in places}
    for lines, row in _placed(sheet, "{*}Table/{*}Row", "Span", _MOST_ROWS):
        cells: list[str] = []
        for places, cell in _placed(row, "{*}Cell", "MergeAcross", _MOST_COLUMNS):
            if (data := cell.find("{*}Data")) is None:
                continue
            text = "".join(data.itertext()).strip()
            style = _attribute(cell, "StyleID") or _attribute(row, "StyleID") or styles.get(places[0])
            is_shown = bool(text) and _attribute(data, "Type") == "Number" and style in percentages
            cells += [""] * (places[0] - 1 - len(cells)) + [text + SHOWN_AS_PERCENT * is_shown]
        yield lines[0], cells


def _html_tables(text: str) -> list[Sheet]:
    page = _Page()
    try:
        page.feed(text)
    except AssertionError:
        # HTMLParser raises this for a malformed declaration.
        raise InputError(f"line {page.getpos()[0]}: its HTML is damaged. Download it again.") from None
    if page.open:
        raise InputError("its HTML is cut short within a table. Download it again.")
    if not (tables := [table for table in page.tables if len(table.rows) > 1]):
        raise InputError("this is a web page, not a table. Download the data again.")
    return [
        Sheet(*numbered(enumerate(table.cells(), 1)), name=f"table {number}" * (len(tables) > 1))
        for number, table in enumerate(tables, 1)
    ]


class _Table:
    """An HTML table that is being parsed. Each of `rows` maps a column's index to its cell's text."""

    def __init__(self) -> None:
        self.rows: list[dict[int, str]] = []
        self._place, self._next = -1, 0
        self._covered: dict[int, int] = {}
        """For each column, the last row that is covered by the `rowspan` of a cell above."""

    def add_row(self) -> None:
        self.rows.append({})
        self._place, self._next = -1, 0

    def add_cell(self, across: str, down: str) -> None:
        if not self.rows:
            self.add_row()
        while self._covered.get(self._next, 0) >= len(self.rows):
            self._next += 1
        self._place = self._next
        self._next += max(1, _count(across, max(0, _MOST_COLUMNS - self._place)))
        last = len(self.rows) + _count(down, _MOST_ROWS) - 1
        self._covered |= dict.fromkeys(range(self._place, self._next), last)
        self.rows[-1][self._place] = ""

    def add_text(self, text: str) -> None:
        if self._place >= 0:
            self.rows[-1][self._place] += text

    def cells(self) -> Iterator[list[str]]:
        for row in self.rows:
            yield [" ".join(row.get(place, "").split()) for place in range(max(row, default=-1) + 1)]


class _Page(HTMLParser):
    """Collects the tables of an HTML page. They may nest: `open` lists those not yet closed, innermost last."""

    def __init__(self) -> None:
        super().__init__()
        self.tables: list[_Table] = []
        self.open: list[_Table] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        if tag == "table":
            self.open.append(_Table())
            self.tables.append(self.open[-1])
        elif self.open and tag == "tr":
            self.open[-1].add_row()
        elif self.open and tag in ("td", "th"):
            self.open[-1].add_cell(dict(attrs).get("colspan") or "", dict(attrs).get("rowspan") or "")
        elif tag == "br":
            self.handle_data(" ")

    def handle_endtag(self, tag: str) -> None:
        if self.open and tag == "table":
            self.open.pop()

    def handle_data(self, data: str) -> None:
        if self.open and self.cdata_elem is None:
            self.open[-1].add_text(data)
