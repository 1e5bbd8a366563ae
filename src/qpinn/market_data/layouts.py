"""Which columns of a dated table are which series."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.tables.dated import DatedTable
from qpinn.tables.dates import folded
from qpinn.tables.numbers import is_missing, is_number

# Titles without spaces or signs, in the order of preference.
_CLOSES = tuple(
    "adjclose adjustedclose adjcloseprice closeadj adjusted adjprice cierreajustado "  # noqa: SIM905
    "close closelast closeprice closingprice last lastprice pxlast price prc nav "
    "ultimo cierre zuletzt schluss schlusskurs kurs dernier cloture chiusura fechamento "
    "zamkniecie ostatnio laatste senaste simdi \u0446\u0435\u043d\u0430 \u7d42\u5024 \u6536\u76d8".split()
)
_RETURNS = ("ret", "return", "returns")
_OTHER_FIELDS = re.compile(
    r"(adj|adjusted)?(open|high|low|vol|volume|dividends?|stocksplits|capitalgains|change|changepercent|openint|logret"
    r"|apertura|abertura|maxim[oa]|minim[oa]|massimo|var|eroffn|eroffnung|hoch|tief|ouv|plushaut|plusbas|variation"
    r"|otwarcie|najwyzszy|najnizszy|wolumen|volumen|per|time)"
)


@dataclass(frozen=True)
class Column:
    """`is_price` if its title says so."""

    name: str
    dates: Array
    cells: Any
    lines: Any
    is_price: bool = False


Found = tuple[list[Column], list[str]]
"""The series, and the titles of the columns left out."""


def _key(title: str) -> str:
    return re.sub(r"[\W_]|^\d\.", "", folded(title))


def _is_field(title: str) -> bool:
    return _key(title) in _CLOSES + _RETURNS or bool(_OTHER_FIELDS.fullmatch(_key(title)))


def _best(titles: list[str], places: Sequence[int], wanted: tuple[str, ...] = _CLOSES) -> int | None:
    """Of these places, the one whose title comes first in `wanted`."""
    keys = {_key(titles[place]): place for place in reversed(places)}
    return next((keys[key] for key in wanted if key in keys), None)


def _is_text(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells[:: max(1, len(cells) // 50)] if not is_missing(cell)]
    return sum(map(is_number, filled)) < len(filled) / 2


def find_columns(table: DatedTable, stem: str) -> Found:
    """`stem` names a lone series that the file leaves unnamed."""
    layout = _Layout(table, stem)
    return layout.fields_by_ticker() or layout.long() or layout.bars() or layout.wide()


class _Layout:
    """Each public method reads the table as one layout, or gives None if it is not in that one."""

    def __init__(self, table: DatedTable, stem: str) -> None:
        self._table, self._stem = table, stem
        self._used = used = [place for place, cells in enumerate(table.columns) if any(map(str.strip, cells))]
        self._headers = [row for row in table.headers if sum(bool(row[p]) for p in used) >= max(1, len(used) / 2)]
        untitled = [stem if len(used) == 1 else f"column {place + 2}" for place in range(len(table.columns))]
        self._titles = titles = self._headers[-1] if self._headers else untitled
        if table.separator == "," and not titles[-1] and all(cell.strip().isdigit() for cell in table.columns[-1][:20]):
            raise InputError(
                "the rows have more cells than the header. With decimal commas, separate the cells by semicolons."
            )
        self._texts = [p for p in used if _is_text(table.columns[p]) and not _is_field(titles[p])]
        self._numeric = [p for p in used if p not in self._texts and titles[p]]
        self._close = _best(titles, self._numeric)

    def _column(self, name: str, place: int, *, is_price: bool) -> Column:
        return Column(name, self._table.dates, self._table.columns[place], self._table.lines, is_price)

    def _titles_besides(self, *places: int) -> list[str]:
        return [title for place, title in enumerate(self._titles) if title and place not in places]

    def fields_by_ticker(self) -> Found | None:
        """yfinance writes one header row of fields and one of tickers, in either order."""
        for fields, tickers in permutations(self._headers[-2:], 2):
            close = _best(fields, range(len(fields)))
            if sum(map(_is_field, fields)) > len(self._used) / 2 and close is not None and tickers[close]:
                best = {t: _best(fields, [p for p in self._used if tickers[p] == t]) for t in dict.fromkeys(tickers)}
                places = {ticker: place for ticker, place in best.items() if place is not None}
                unused = set(filter(None, fields)) - {fields[place] for place in places.values()}
                return [self._column(ticker, place, is_price=True) for ticker, place in places.items()], sorted(unused)
        return None

    def _tells_rows_apart(self, place: int) -> bool:
        names, dates = self._table.columns[place], self._table.dates.tolist()
        return len(set(names)) > 1 and len(set(zip(names, dates, strict=True))) > 1.2 * len(set(dates))

    def long(self) -> Found | None:
        """One row for each date and name."""
        table, labels = self._table, next(filter(self._tells_rows_apart, self._texts), None)
        if labels is None:
            return None
        only = self._numeric[0] if len(self._numeric) == 1 else None
        place = next(
            (p for p in (self._close, _best(self._titles, self._numeric, _RETURNS), only) if p is not None), None
        )
        if place is None:
            raise InputError(
                "it lists several names on each date, but no column is clearly the price. Title one 'close'."
            )
        cells, lines = np.array(table.columns[place], object), np.array(table.lines)
        names, group = np.unique(np.char.strip(np.array(table.columns[labels])), return_inverse=True)
        members = np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
        found = [
            Column(str(name), table.dates[rows], cells[rows], lines[rows], place == self._close)
            for name, rows in zip(names, members, strict=True)
        ]
        return found, self._titles_besides(place, labels)

    def bars(self) -> Found | None:
        """Open, high, low and close of one security."""
        titles, numeric = self._titles, self._numeric
        has_fields = sum(_is_field(titles[p]) for p in numeric) >= min(len(numeric), 2) and not is_shiller(titles)
        # Investing.com's six columns end in a percentage in every language.
        if self._close is None or not (has_fields or (len(numeric) == 6 and "%" in titles[numeric[-1]])):
            return None
        tickers = (self._table.columns[p][0].strip() for p in self._texts if _key(titles[p]) in ("ticker", "symbol"))
        return [self._column(next(tickers, self._stem), self._close, is_price=True)], self._titles_besides(self._close)

    def wide(self) -> Found:
        """One column for each series."""
        titles = self._titles
        names = {p: titles[p] if titles.index(titles[p]) == p else f"{titles[p]} ({p + 2})" for p in self._numeric}
        return [self._column(name, p, is_price=False) for p, name in names.items()], self._titles_besides(*names)


def is_shiller(titles: list[str]) -> bool:
    return {"p", "d", "e", "cpi"} <= set(map(_key, titles))
