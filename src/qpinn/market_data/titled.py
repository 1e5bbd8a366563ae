"""A dated table with its column titles interpreted. Every layout is read from one."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.bars import adds_to_prices, with_distributions
from qpinn.market_data.columns import Column, is_numeric, is_text, sample_of
from qpinn.market_data.headers import read_header
from qpinn.market_data.titles import Field, field_of, key
from qpinn.tables.dated import DatedTable
from qpinn.tables.numbers import decimal_mark

# The power to which each factor enters an adjusted price: Compustat's for splits and dividends, and Tushare's.
_ADJUSTMENTS = {"ajexdi": -1, "ajexm": -1, "trfd": 1, "trfm": 1, "adjfactor": 1}
_FUND_VALUE = re.compile("^nav|netassetvalue|基準価額|单位净值")


@dataclass
class Found:
    """What a layout found: the series' `columns`, the `unused` titles by the reason for leaving them out, and `notes`.

    `is_one_bar` says that the table holds the bars of a single security.
    """

    columns: list[Column]
    unused: dict[str, list[str]]
    notes: list[str]
    is_one_bar: bool = False


class Labels(NamedTuple):
    """A column's distinct `names`, sorted, and each row's index among them."""

    names: list[str]
    places: Array

    def of(self, rows: Array | slice) -> list[str]:
        """Return the distinct names in these rows, in order of first appearance."""
        return [self.names[place] for place in pd.unique(self.places[rows])]


class TitledTable:
    """A dated table with each column's title and field. A column's index is called its place.

    `used` lists the columns that are not blank. Of those, `texts` hold text and `numeric` hold titled numbers; the rest
    hold dates or times, or have no title.
    """

    def __init__(self, table: DatedTable, stem: str | None, decimal: str | None, is_one_of_several: bool) -> None:
        self.table, self.stem, self._decimal = table, stem, decimal
        self.used = used = [p for p, cells in enumerate(table.columns) if is_numeric(cells) or not cells.is_blank]
        self.header = header = read_header(table, used, named_over_dates=is_one_of_several)
        self.is_untitled = not any(header.titles)
        untitled = [stem or "" if len(used) == 1 else f"column {place + 2}" for place in range(len(table.columns))]
        self.titles = titles = untitled if self.is_untitled else header.titles
        last = sample_of(table.columns[-1], 20)
        if table.separator == "," and not titles[-1] and all(cell.strip().isdigit() for cell in last):
            raise InputError(
                "the rows have more cells than the header. With decimal commas, separate the cells by semicolons."
            )
        self.keys = list(map(key, titles))
        self.fields = [None if self.is_untitled else field_of(title) for title in titles]
        if {"bid", "ask"} & set(self.keys) and "mid" in self.keys:
            self.fields[self.keys.index("mid")] = field_of("px_mid")
        self.texts = [
            p for p in used if is_text(table.columns[p]) and not self.is_field(p, "adjusted", "close", "return")
        ]
        self.numeric = [p for p in used if p not in self.texts and titles[p] and not self.is_field(p, "calendar")]
        self.is_crsp = bool({"permno", "prc", "mthret", "dlyret"} & set(self.keys))
        times = next((table.columns[p] for p in used if self.keys[p] == "time" and sample_of(table.columns[p])), None)
        parts = (np.concatenate(list(cells.blocks())) for cells in (table.stamps, times) if cells is not None)
        self._moments = reduce(np.add, parts)
        self._last_day = table.dates.max()
        self._labels: dict[int, Labels] = {}

    def is_field(self, place: int, *kinds: str) -> bool:
        return (found := self.fields[place]) is not None and found.kind in kinds

    def column(self, name: str, place: int, kind: str | None, rows: Array | None = None) -> Column:
        table, cells = self.table, self.table.columns[place]
        parts: list[Any] = [table.dates, cells, table.lines, self._moments]
        if rows is not None:
            parts = [part[rows] for part in parts]
        dates, cells, lines, moments = parts
        remarks, origin = self.header.remarks[place], None if rows is None else place
        return Column(name, self.titles[place], dates, cells, lines, moments, kind, remarks, origin, self.is_crsp)

    @cached_property
    def _mark(self) -> str:
        cells = (cell for p in self.numeric[:20] for cell in sample_of(self.table.columns[p], 200))
        return self._decimal or decimal_mark(cells, self.table.separator)

    def numbers(self, place: int, rows: Array | None = None) -> Array | None:
        """Return a column's values by ascending date, or None if they cannot be read."""
        with suppress(InputError):
            return self.column("", place, None, rows).values(self._mark, []).to_numpy()
        return None

    def by_row(self, place: int, rows: Array) -> Array:
        """Return a column's values in the order of `rows`, or all NaN if they cannot be read."""
        with suppress(InputError):
            return self.column("", place, None, rows).numbers(self._mark)
        return np.full(len(rows), np.nan)

    def adjusted(self, column: Column, places: Sequence[int], rows: Array | None = None) -> tuple[Column, list[int]]:
        """Apply to a close the adjustment factors or distributions among the columns `places`, or compound CRSP's
        returns with the delisting return. Return the new column, and the places of the columns that were applied."""
        # CRSP's newer MthRet and DlyRet already include the delisting return.
        if self.is_crsp and key(column.title) in ("ret", "retx", "prc"):
            return self._with_delisting(column, rows)
        used = [p for p in places if self.keys[p] in _ADJUSTMENTS]
        # Add distributions only to a fund's net asset value, which is never adjusted. A close may include them already.
        paid = [p for p in places if self.is_field(p, "dividend") and _FUND_VALUE.search(key(column.title))][:1]
        if column.field != "close" or not used + paid:
            return column, []
        prices, order = column.numbers(self._mark).copy(), column.dates.argsort(kind="stable")
        for place in used + paid:
            other = self.column(self.titles[place], place, None, rows).numbers(self._mark)[order]
            with np.errstate(all="ignore"):
                if place in paid:
                    prices[order] = with_distributions(prices[order], other)
                else:
                    prices[order] *= pd.Series(other).ffill().bfill().fillna(1) ** _ADJUSTMENTS[self.keys[place]]
        title = " and ".join([column.title, *(self.titles[p] for p in used + paid)])
        is_total = bool(paid) or any(_ADJUSTMENTS[self.keys[p]] > 0 for p in used)
        return replace(column, cells=prices, title=title, field="adjusted" if is_total else "close"), used + paid

    def _with_delisting(self, column: Column, rows: Array | None) -> tuple[Column, list[int]]:
        ends_early = bool(column.dates.max() < self._last_day)
        titles = {"ret": ("dlret",), "retx": ("dlretx", "dlret")}.get(key(column.title), ())
        if not (places := [self.keys.index(title) for title in titles if title in self.keys][:1]):
            return replace(column, lacks_delisting=ends_early), []
        returns, last = column.numbers(self._mark), self.column("DLRET", places[0], "return", rows).numbers(self._mark)
        both = np.where(np.isnan(last), returns, (1 + np.nan_to_num(returns)) * (1 + last) - 1)
        title = f"{column.title} and {self.titles[places[0]]}"
        return replace(
            column, cells=both, title=title, lacks_delisting=ends_early and bool(np.isnan(last).all())
        ), places

    def best(
        self, places: Iterable[int], fields: Sequence[Field | None], rows: Array | None = None
    ) -> tuple[int, str] | None:
        """Return the place and the field of the column that best measures one security's total return.

        An adjusted price comes first, then a return, then a close. Except in CRSP's files, a return beside a close must
        show that it includes more than the price changes.
        """
        best: dict[str, int] = {}
        for _, place, kind in sorted((found.rank, p, found.kind) for p in places if (found := fields[p])):
            best.setdefault(kind, place)
        if "close" in best and "return" in best and "adjusted" not in best and not self.is_crsp:
            prices, returns = (self.numbers(best[kind], rows) for kind in ("close", "return"))
            kind = "close" if prices is None or returns is None else adds_to_prices(prices, returns)
            return best["close" if kind == "close" else "return"], kind
        order = ("adjusted", "return", "close")
        return next(((best[kind], kind) for kind in order if kind in best), None)

    def found(self, columns: list[Column], places: Iterable[int], why: str, notes: Sequence[str] = ()) -> Found:
        unused: dict[str, list[str]] = defaultdict(list)
        taken = set(places)
        for place, title in enumerate(self.titles):
            if place not in self.used:
                reason = "no values" if title and not self.is_untitled else ""
            elif place in taken:
                reason = ""
            else:
                reason = "text" if place in self.texts else why if place in self.numeric else "dates or times"
                reason = reason if title else "no title"
            if reason and (name := title or f"column {place + 2}") not in unused[reason]:
                unused[reason].append(name)
        return Found(columns, dict(unused), list(notes))

    def labels(self, place: int) -> Labels:
        if place not in self._labels:
            if is_numeric(cells := self.table.columns[place]):
                numbers, places = np.unique(cells, return_inverse=True)
                spellings = [f"{each:.0f}" for each in numbers]
            else:
                spellings, places = cells.distinct()
            names, merged = np.unique(np.array([each.strip() for each in spellings], object), return_inverse=True)
            self._labels[place] = Labels(names.tolist(), merged.astype(np.int32)[places])
        return self._labels[place]


def stands_for(title: str) -> str:
    return f"{title} stands for the security"
