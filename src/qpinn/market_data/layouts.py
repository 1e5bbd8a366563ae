"""Decides which columns of a dated table form which series.

Each layout has a function, which returns None if the table is not in that layout. The wide layout is the fallback.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from qpinn.market_data.bars import close_of_a_bar
from qpinn.market_data.long_layout import read_long
from qpinn.market_data.publishers import has_own_columns
from qpinn.market_data.side_trades import left_out, side_rows
from qpinn.market_data.titled import Found, TitledTable, stands_for
from qpinn.market_data.titles import CODES, NAMES, TRADES, split_field
from qpinn.tables.dated import DatedTable

_BAR = {"open", "high", "low"}


def find_columns(table: DatedTable, stem: str | None, decimal: str | None, *, is_one_of_several: bool) -> Found:
    """Find the table's series. A lone series that the table leaves unnamed is called `stem`, or else by its title."""
    titled = TitledTable(table, stem, decimal, is_one_of_several)
    if has_own_columns(titled.titles):
        return _wide(titled)
    if found := read_long(titled) or _by_security(titled):
        return found
    price = titled.best(titled.numeric, titled.fields)
    side = side_rows(titled, price[0], np.arange(len(table.dates))) if price else np.zeros(0, int)
    sessions = TitledTable(table.without(side), stem, decimal, is_one_of_several) if len(side) else titled
    found = _bar(sessions) or _wide(sessions)
    return replace(found, unused=found.unused | left_out(titled, side))


def _by_security(titled: TitledTable) -> Found | None:
    """Read the fields of several securities, named in a header row of their own or in titles such as AAPL.Close."""
    owners, fields = list(titled.header.owners), list(titled.fields)
    if not any(owners):
        for place in titled.numeric:
            owner, fields[place] = split_field(titled.titles[place])
            owners[place] = owner if fields[place] else titled.titles[place]
    groups = defaultdict(list)
    for place in titled.numeric:
        groups[owners[place]].append(place)
    chosen = {
        owner: best
        for owner, places in groups.items()
        if owner and (len(places) > 1 or any(titled.header.owners)) and (best := titled.best(places, fields))
    }
    if not chosen:
        return None
    columns = {place: titled.column(owner, place, kind) for owner, (place, kind) in chosen.items()}
    for place in titled.numeric:
        if owners[place] not in chosen and not any(titled.header.owners):
            columns[place] = titled.column(titled.titles[place], place, None)
    found = titled.found([columns[p] for p in sorted(columns)], columns, "not the best measure of a total return")
    if unpriced := [owner for owner in groups if owner and owner not in chosen and any(titled.header.owners)]:
        found.unused["no price or return among its fields"] = unpriced
    return found


def _bar(titled: TitledTable) -> Found | None:
    """Read one security's bars: its open, high, low and close, or any other of its fields."""
    numeric = [p for p in titled.numeric if titled.keys[p] not in CODES]
    kinds = [found.kind for p in numeric if (found := titled.fields[p])]
    kinds += ["other" for p in numeric if TRADES.fullmatch(titled.keys[p]) and not titled.fields[p]]
    # LOW and NAV are also tickers, so a few such titles among many columns do not make a bar.
    is_titled = len(kinds) >= min(len(numeric), 2) and (3 * len(kinds) >= len(numeric) or set(kinds) >= _BAR)
    best, notes = titled.best(numeric, titled.fields) if is_titled or titled.is_crsp else None, []
    if best and titled.titles.count(titled.titles[best[0]]) > 1:
        return None
    if best is None and 4 <= len(numeric) <= 20:
        readable = {p: values for p in numeric[:8] if (values := titled.numbers(p)) is not None}
        if (close := close_of_a_bar(readable)) is not None:
            best = close, "close"
            notes = [f"Four columns move as a bar's open, high, low and close. The close is {titled.titles[close]}."]
    if best is None:
        return None
    place, kind = best
    name = titled.stem or titled.titles[place]
    for symbols in (titled.labels(p).of(slice(None)) for p in titled.texts if titled.keys[p] in NAMES[:2]):
        name = symbols[0] or name
        if len(known := list(filter(None, symbols))) > 1:
            notes.append(f"The symbols {', '.join(known[:5])} follow one another, and are read as one security.")
    column, adjustments = titled.adjusted(titled.column(name, place, kind), numeric)
    extras = {
        p: titled.column(titled.titles[p], p, "extra")
        for p in numeric
        if p != place and not titled.fields[p] and not titled.is_untitled and titled.numbers(p) is not None
    }
    read = titled.found([column, *extras.values()], [place, *adjustments, *extras], stands_for(column.title), notes)
    return replace(read, is_one_bar=True)


def _wide(titled: TitledTable) -> Found:
    """Read each numeric column as a series of its own."""
    titles = titled.titles
    names = {p: titles[p] if titles.index(titles[p]) == p else f"{titles[p]} ({p + 2})" for p in titled.numeric}
    return titled.found([titled.column(name, p, None) for p, name in names.items()], names, "")
