"""Which columns of a dated table are which series."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.bars import adds_to_prices, close_of_a_bar, with_distributions
from qpinn.market_data.columns import Column, is_numeric, is_text, sample_of
from qpinn.market_data.headers import read_header
from qpinn.market_data.publishers import has_own_columns
from qpinn.market_data.titles import CODES, NAMES, Field, field_of, key, split_field
from qpinn.tables.dated import DatedTable
from qpinn.tables.numbers import decimal_mark

_BAR = {"open", "high", "low"}
# The power to which each factor enters an adjusted price: Compustat's for splits and dividends, and Tushare's.
_ADJUSTMENTS = {"ajexdi": -1, "ajexm": -1, "trfd": 1, "trfm": 1, "adjfactor": 1}
_FUND_VALUE = re.compile("^nav|netassetvalue|基準価額|单位净值")


@dataclass
class Found:
    """The series; the titles left out, by the reason; and what else was decided."""

    columns: list[Column]
    unused: dict[str, list[str]]
    notes: list[str]
    is_one_bar: bool = False


def find_columns(table: DatedTable, stem: str | None, decimal: str | None, *, is_one_of_several: bool) -> Found:
    """`stem` names a lone series that the table leaves unnamed; without it, its title does."""
    layout = _Layout(table, stem, decimal, is_one_of_several)
    if has_own_columns(layout.titles):
        return layout.wide()
    return layout.long() or layout.by_security() or layout.bar() or layout.wide()


class _Layout:
    """Each public method reads the table as one layout, or gives None if it is not in that one."""

    def __init__(self, table: DatedTable, stem: str | None, decimal: str | None, is_one_of_several: bool) -> None:
        self._table, self._stem, self._decimal = table, stem, decimal
        self._used = used = [
            p for p, cells in enumerate(table.columns) if is_numeric(cells) or any(map(str.strip, cells))
        ]
        self._header = header = read_header(table, used, named_over_dates=is_one_of_several)
        self._is_untitled = not any(header.titles)
        untitled = [stem or "" if len(used) == 1 else f"column {place + 2}" for place in range(len(table.columns))]
        self.titles = titles = untitled if self._is_untitled else header.titles
        last = sample_of(table.columns[-1], 20)
        if table.separator == "," and not titles[-1] and all(cell.strip().isdigit() for cell in last):
            raise InputError(
                "the rows have more cells than the header. With decimal commas, separate the cells by semicolons."
            )
        self._keys = list(map(key, titles))
        self._fields = [None if self._is_untitled else field_of(title) for title in titles]
        if {"bid", "ask"} & set(self._keys) and "mid" in self._keys:
            self._fields[self._keys.index("mid")] = field_of("px_mid")
        self._texts = [p for p in used if is_text(table.columns[p]) and not self._is(p, "adjusted", "close", "return")]
        self._numeric = [p for p in used if p not in self._texts and titles[p] and not self._is(p, "calendar")]
        self._is_crsp = bool({"permno", "prc", "mthret", "dlyret"} & set(self._keys))
        times = next((table.columns[p] for p in used if self._keys[p] == "time" and sample_of(table.columns[p])), None)
        self._moments = table.stamps if times is None else list(map(" ".join, zip(table.stamps, times, strict=True)))

    def _is(self, place: int, *kinds: str) -> bool:
        return (found := self._fields[place]) is not None and found.kind in kinds

    def _column(self, name: str, place: int, kind: str | None, rows: Array | None = None) -> Column:
        table, cells = self._table, self._table.columns[place]
        parts: list[Any] = [table.dates, cells, table.lines, self._moments]
        if rows is not None:
            parts = [part[rows] if isinstance(part, np.ndarray) else [part[k] for k in rows.tolist()] for part in parts]
        dates, cells, lines, moments = parts
        remarks, origin = self._header.remarks[place], None if rows is None else place
        return Column(name, self.titles[place], dates, cells, lines, moments, kind, remarks, origin, self._is_crsp)

    @cached_property
    def _mark(self) -> str:
        cells = (cell for p in self._numeric[:20] for cell in sample_of(self._table.columns[p], 200))
        return self._decimal or decimal_mark(cells, self._table.separator)

    def _numbers(self, place: int, rows: Array | None = None) -> Array | None:
        """By ascending date; None if they cannot be read."""
        with suppress(InputError):
            return self._column("", place, None, rows).values(self._mark, []).to_numpy()
        return None

    def _adjusted(self, column: Column, places: Sequence[int], rows: Array | None = None) -> tuple[Column, list[int]]:
        """A close with the factors or the distributions that stand beside it, and their places."""
        used = [p for p in places if self._keys[p] in _ADJUSTMENTS]
        # A fund's net asset value is never adjusted, whereas a close beside dividends may be.
        paid = [p for p in places if self._is(p, "dividend") and _FUND_VALUE.search(key(column.title))][:1]
        if column.field != "close" or not used + paid:
            return column, []
        prices, order = column.numbers(self._mark).copy(), column.dates.argsort(kind="stable")
        for place in used + paid:
            other = self._column(self.titles[place], place, None, rows).numbers(self._mark)[order]
            with np.errstate(all="ignore"):
                if place in paid:
                    prices[order] = with_distributions(prices[order], other)
                else:
                    prices[order] *= pd.Series(other).ffill().bfill().fillna(1) ** _ADJUSTMENTS[self._keys[place]]
        title = " and ".join([column.title, *(self.titles[p] for p in used + paid)])
        is_total = bool(paid) or any(_ADJUSTMENTS[self._keys[p]] > 0 for p in used)
        return replace(column, cells=prices, title=title, field="adjusted" if is_total else "close"), used + paid

    def _best(
        self, places: Iterable[int], fields: Sequence[Field | None], rows: Array | None = None
    ) -> tuple[int, str] | None:
        """The place and field of one security's series: whichever has the most of its total return."""
        best: dict[str, int] = {}
        for _, place, kind in sorted((found.rank, p, found.kind) for p in places if (found := fields[p])):
            best.setdefault(kind, place)
        if "close" in best and "return" in best and "adjusted" not in best and not self._is_crsp:
            prices, returns = (self._numbers(best[kind], rows) for kind in ("close", "return"))
            kind = "close" if prices is None or returns is None else adds_to_prices(prices, returns)
            return best["close" if kind == "close" else "return"], kind
        order = ("adjusted", "return", "close")
        return next(((best[kind], kind) for kind in order if kind in best), None)

    def _found(self, columns: list[Column], places: Iterable[int], why: str, notes: Sequence[str] = ()) -> Found:
        unused: dict[str, list[str]] = defaultdict(list)
        taken = set(places)
        for place, title in enumerate(self.titles):
            if place not in self._used:
                reason = "no values" if title and not self._is_untitled else ""
            elif place in taken:
                reason = ""
            else:
                reason = "text" if place in self._texts else why if place in self._numeric else "dates or times"
                reason = reason if title else "no title"
            if reason and (name := title or f"column {place + 2}") not in unused[reason]:
                unused[reason].append(name)
        return Found(columns, dict(unused), list(notes))

    def _labels(self, place: int) -> Array:
        cells = self._table.columns[place]
        return np.array([f"{cell:.0f}" for cell in cells] if is_numeric(cells) else [cell.strip() for cell in cells])

    def _identifier(self) -> int | None:
        """The column that best tells apart the rows of one date, if several securities share the dates."""
        dates = self._table.dates.tolist()
        distinct = len(set(dates))
        if len(dates) <= 1.2 * distinct:
            return None
        known = CODES + NAMES
        coded = [p for p in self._numeric if self._keys[p] in known]
        scores = {
            p: (len(set(zip(labels, dates, strict=True))), -(*known, self._keys[p]).index(self._keys[p]))
            for p in self._texts + coded
            if 1 < len(set(labels := self._labels(p).tolist())) <= len(dates) / 2 and not self._is(p, "calendar")
        }
        best = max(scores, key=lambda p: scores[p], default=None)
        return best if best is not None and scores[best][0] > 1.2 * distinct else None

    def long(self) -> Found | None:
        """One row for each date and security."""
        coded = (p for p in self._used if self._keys[p] in CODES[:4] and len(set(self._labels(p))) > 1)
        if (labels := self._identifier()) is None and (labels := next(coded, None)) is None:
            return None
        codes, group = np.unique(self._labels(labels), return_inverse=True)
        members = np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
        values = [p for p in self._numeric if self._keys[p] not in CODES + NAMES]
        # Dividends show in some securities only, so a few of the longest are asked.
        votes = [self._best(values, self._fields, rows) for rows in sorted(members, key=len)[-20:]]
        best = min(filter(None, votes), key=lambda vote: vote[1] == "close", default=None)
        if best is None and len(values) != 1:
            raise InputError(
                "it lists several names on each date, but no column is clearly the price or the return. Title one "
                "'close' or 'return'."
            )
        place, kind = best or (values[0], None)
        names, notes = self._known_names(labels, members) or codes.tolist(), []
        if best is None and (chosen := self._rows_of_one_field()):
            wanted, field, kind = chosen
            members, notes = [rows[wanted[rows]] for rows in members], [f"Only the rows of {field} are read."]
        found = [
            self._adjusted(self._column(name or "unnamed", place, kind, rows), values, rows)
            for name, rows in zip(names, members, strict=True)
            if len(rows)
        ]
        columns = sorted((column for column, _ in found), key=lambda column: column.name)
        notes.append(f"Each {self.titles[labels]} is a series, with its values from {columns[0].title}.")
        return self._found(columns, (place, labels, *found[0][1]), _not(columns[0].title), notes)

    def _rows_of_one_field(self) -> tuple[Array, str, str] | None:
        """Where a column names each row's field: the rows of the best, its name and its kind."""
        for place in self._texts:
            if len(set(sample_of(self._table.columns[place], 199))) <= 20:
                names = sorted(set((cells := self._labels(place)).tolist()))
                fields = list(map(field_of, names))
                if len(names) > 1 and 2 * sum(map(bool, fields)) > len(names):
                    ranked = [
                        (f.kind != "adjusted", f.kind, f.rank, n) for n, f in zip(names, fields, strict=True) if f
                    ]
                    if priced := [each for each in ranked if each[1] in ("adjusted", "close", "return")]:
                        _, kind, _, name = min(priced)
                        return cells == name, name, kind
        return None

    def _known_names(self, labels: int, members: list[Array]) -> list[str] | None:
        """For securities told apart by a code: the last ticker or name of each, with the code where that is shared."""
        places = [p for name in NAMES for p in self._texts if self._keys[p] == name]
        if self._keys[labels] not in CODES or not places:
            return None
        cells, codes, dates = self._labels(places[0]), self._labels(labels), self._table.dates
        names = [next(filter(None, cells[rows[dates[rows].argsort()[::-1]]].tolist()), "") for rows in members]
        counts = Counter(names)
        return [
            name if name and counts[name] == 1 else f"{name} {codes[rows[0]]}".strip()
            for name, rows in zip(names, members, strict=True)
        ]

    def by_security(self) -> Found | None:
        """Fields of several securities, named in a header row of their own or in titles such as AAPL.Close."""
        owners, fields = list(self._header.owners), list(self._fields)
        if not any(owners):
            for place in self._numeric:
                owner, fields[place] = split_field(self.titles[place])
                owners[place] = owner if fields[place] else self.titles[place]
        groups = defaultdict(list)
        for place in self._numeric:
            groups[owners[place]].append(place)
        chosen = {
            owner: best
            for owner, places in groups.items()
            if owner and (len(places) > 1 or any(self._header.owners)) and (best := self._best(places, fields))
        }
        if not chosen:
            return None
        columns = {place: self._column(owner, place, kind) for owner, (place, kind) in chosen.items()}
        for place in self._numeric:
            if owners[place] not in chosen and not any(self._header.owners):
                columns[place] = self._column(self.titles[place], place, None)
        found = self._found([columns[p] for p in sorted(columns)], columns, "not the best measure of a total return")
        if unpriced := [owner for owner in groups if owner and owner not in chosen and any(self._header.owners)]:
            found.unused["no price or return among its fields"] = unpriced
        return found

    def bar(self) -> Found | None:
        """Open, high, low and close of one security, or any of its fields."""
        numeric = [p for p in self._numeric if self._keys[p] not in CODES]
        kinds = [found.kind for p in numeric if (found := self._fields[p])]
        # LOW and NAV are tickers too, so a few such titles among many make no bar.
        is_titled = len(kinds) >= min(len(numeric), 2) and (3 * len(kinds) >= len(numeric) or set(kinds) >= _BAR)
        best, notes = self._best(numeric, self._fields) if is_titled or self._is_crsp else None, []
        if best and self.titles.count(self.titles[best[0]]) > 1:
            return None
        if best is None and 4 <= len(numeric) <= 20:
            readable = {p: values for p in numeric[:8] if (values := self._numbers(p)) is not None}
            if (close := close_of_a_bar(readable)) is not None:
                best = close, "close"
                notes = [f"Four columns move as a bar's open, high, low and close. The close is {self.titles[close]}."]
        if best is None:
            return None
        place, kind = best
        name = self._stem or self.titles[place]
        for symbols in (self._labels(p) for p in self._texts if self._keys[p] in NAMES[:2]):
            name = str(symbols[0]) or name
            if len(known := list(dict.fromkeys(filter(None, symbols.tolist())))) > 1:
                notes.append(f"The symbols {', '.join(known[:5])} follow one another, and are read as one security.")
        column, adjustments = self._adjusted(self._column(name, place, kind), numeric)
        extras = {
            p: self._column(self.titles[p], p, "extra")
            for p in numeric
            if p != place and not self._fields[p] and not self._is_untitled and self._numbers(p) is not None
        }
        read = self._found([column, *extras.values()], [place, *adjustments, *extras], _not(column.title), notes)
        return replace(read, is_one_bar=True)

    def wide(self) -> Found:
        """One column for each series."""
        titles = self.titles
        names = {p: titles[p] if titles.index(titles[p]) == p else f"{titles[p]} ({p + 2})" for p in self._numeric}
        return self._found([self._column(name, p, None) for p, name in names.items()], names, "")


def _not(title: str) -> str:
    return f"{title} stands for the security"
