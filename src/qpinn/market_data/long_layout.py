"""Reads the long layout: a table with one row for each date and security."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.columns import sample_of
from qpinn.market_data.side_trades import left_out, side_rows
from qpinn.market_data.titled import Found, TitledTable, stands_for
from qpinn.market_data.titles import CODES, NAMES, field_of


def _identifier(titled: TitledTable) -> int | None:
    """Return the index of the column that best distinguishes the rows of one date, if several securities share
    dates."""
    days = titled.table.dates.astype(np.int64)
    distinct = len(pd.unique(days))
    if len(days) <= 1.2 * distinct:
        return None
    known, scores = CODES + NAMES, {}
    coded = [p for p in titled.numeric if titled.keys[p] in known]
    for place in (p for p in titled.texts + coded if not titled.is_field(p, "calendar")):
        names, places = titled.labels(place)
        if 1 < len(names) <= len(days) / 2:
            pairs = len(pd.unique(days * len(names) + places))
            scores[place] = pairs, -(*known, titled.keys[place]).index(titled.keys[place])
    best = max(scores, key=lambda p: scores[p], default=None)
    return best if best is not None and scores[best][0] > 1.2 * distinct else None


def read_long(titled: TitledTable) -> Found | None:
    """Return a series for each security, or None if the table is not in the long layout."""
    coded = (p for p in titled.used if titled.keys[p] in CODES[:4] and len(titled.labels(p).names) > 1)
    if (labels := _identifier(titled)) is None and (labels := next(coded, None)) is None:
        return None
    codes, group = titled.labels(labels)
    members = np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
    values = [p for p in titled.numeric if titled.keys[p] not in CODES + NAMES]
    # Only some securities pay dividends, so the choice of column is tested on the 20 with the most rows.
    votes = [titled.best(values, titled.fields, rows) for rows in sorted(members, key=len)[-20:]]
    best = min(filter(None, votes), key=lambda vote: vote[1] == "close", default=None)
    if best is None and len(values) != 1:
        raise InputError(
            "it lists several names on each date, but no column is clearly the price or the return. Title one "
            "'close' or 'return'."
        )
    place, kind = best or (values[0], None)
    names, notes = _known_names(titled, labels, members) or codes, []
    if best is None and (chosen := _rows_of_one_field(titled)):
        wanted, field, kind = chosen
        members, notes = [rows[wanted[rows]] for rows in members], [f"Only the rows of {field} are read."]
    sides = [side_rows(titled, place, rows) for rows in members]
    members = [rows[~np.isin(rows, side)] for rows, side in zip(members, sides, strict=True)]
    found = [
        titled.adjusted(titled.column(name or "unnamed", place, kind, rows), values, rows)
        for name, rows in zip(names, members, strict=True)
        if len(rows)
    ]
    columns = sorted((column for column, _ in found), key=lambda column: column.name)
    notes.append(f"Each {titled.titles[labels]} is a series, with its values from {columns[0].title}.")
    read = titled.found(columns, (place, labels, *found[0][1]), stands_for(columns[0].title), notes)
    return replace(read, unused=read.unused | left_out(titled, np.concatenate(sides)))


def _rows_of_one_field(titled: TitledTable) -> tuple[Array, str, str] | None:
    """If a text column names the field of each row, return the best field's mask of rows, its name and its kind."""
    for place in titled.texts:
        if len(set(sample_of(titled.table.columns[place], 199))) <= 20:
            names, places = titled.labels(place)
            fields = list(map(field_of, names))
            if len(names) > 1 and 2 * sum(map(bool, fields)) > len(names):
                ranked = [(f.kind != "adjusted", f.kind, f.rank, n) for n, f in zip(names, fields, strict=True) if f]
                if priced := [each for each in ranked if each[1] in ("adjusted", "close", "return")]:
                    _, kind, _, name = min(priced)
                    return places == names.index(name), name, kind
    return None


def _known_names(titled: TitledTable, labels: int, members: list[Array]) -> list[str] | None:
    """Name securities that are identified by a code: each by its latest ticker or name, followed by its code if that
    name is not unique. Return None if the table has no codes or no names."""
    places = [p for name in NAMES for p in titled.texts if titled.keys[p] == name]
    if titled.keys[labels] not in CODES or not places:
        return None
    cells, codes, dates = titled.labels(places[0]), titled.labels(labels), titled.table.dates
    names = [next(filter(None, cells.of(rows[dates[rows].argsort()[::-1]])), "") for rows in members]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name} {codes.of(rows[:1])[0]}".strip()
        for name, rows in zip(names, members, strict=True)
    ]
