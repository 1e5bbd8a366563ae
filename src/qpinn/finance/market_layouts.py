"""Which columns of a dated table are which series."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.tables.dated import DatedTable
from qpinn.tables.dates import folded
from qpinn.tables.numbers import is_missing, is_number

# Titles without spaces or signs, in the order of preference.
_CLOSES = (
    *("adjclose", "adjustedclose", "adjcloseprice", "closeadj", "adjusted", "adjprice", "cierreajustado"),
    *("close", "closelast", "closeprice", "closingprice", "last", "lastprice", "pxlast", "price", "prc", "nav"),
    *("ultimo", "cierre", "zuletzt", "schluss", "schlusskurs", "kurs", "dernier", "cloture", "chiusura", "fechamento"),
    *(
        "zamkniecie",
        "ostatnio",
        "laatste",
        "senaste",
        "simdi",
        "\u0446\u0435\u043d\u0430",
        "\u7d42\u5024",
        "\u6536\u76d8",
    ),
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


def _key(title: str) -> str:
    return re.sub(r"[\W_]|^\d\.", "", folded(title))


def _is_field(title: str) -> bool:
    return _key(title) in _CLOSES + _RETURNS or bool(_OTHER_FIELDS.fullmatch(_key(title)))


def _best(titles: list[str], wanted: tuple[str, ...] = _CLOSES) -> int | None:
    keys = list(map(_key, titles))
    return next((keys.index(key) for key in wanted if key in keys), None)


def _is_text(cells: tuple[str, ...]) -> bool:
    filled = [cell for cell in cells[:: max(1, len(cells) // 50)] if not is_missing(cell)]
    return sum(map(is_number, filled)) < len(filled) / 2


def find_columns(table: DatedTable, stem: str) -> tuple[list[Column], list[str]]:
    """The series, and the titles of the columns left out."""
    used = [any(map(str.strip, cells)) for cells in table.columns]
    headers = [
        row
        for row in table.headers
        if sum(bool(c) for c, on in zip(row, used, strict=True) if on) >= max(1, sum(used) / 2)
    ]
    titles = headers[-1] if headers else [stem if sum(used) == 1 else f"column {k + 2}" for k in range(len(used))]
    if table.separator == "," and not titles[-1] and all(cell.strip().isdigit() for cell in table.columns[-1][:20]):
        raise InputError(
            "the rows have more cells than the header. With decimal commas, separate the cells by semicolons."
        )

    def column(name: str, place: int, is_price: bool = False) -> Column:
        return Column(name, table.dates, table.columns[place], table.lines, is_price)

    # yfinance writes one header row of fields and one of tickers, in either order.
    for fields, tickers in (headers[-2:], headers[:-3:-1]) if len(headers) > 1 else ():
        if sum(map(_is_field, fields)) > sum(used) / 2 and _best(fields) is not None and tickers[_best(fields) or 0]:
            places = {
                ticker: _best([f if t == ticker and on else "" for f, t, on in zip(fields, tickers, used, strict=True)])
                for ticker in dict.fromkeys(tickers)
            }
            found = [column(ticker, place, True) for ticker, place in places.items() if place is not None]
            return found, sorted(
                {field for field in fields if field} - {fields[p] for p in places.values() if p is not None}
            )

    texts = [
        place
        for place, cells in enumerate(table.columns)
        if used[place] and _is_text(cells) and not _is_field(titles[place])
    ]
    numeric = [
        place for place in range(len(titles)) if used[place] and place not in texts and (titles[place] or not headers)
    ]
    shown = [title if place in numeric else "" for place, title in enumerate(titles)]
    close = _best(shown)
    labels = next(
        (
            place
            for place in texts
            if len(set(table.columns[place])) > 1
            and len(set(zip(table.columns[place], table.dates.tolist(), strict=True)))
            > 1.2 * len(set(table.dates.tolist()))
        ),
        None,
    )
    if labels is not None:
        place = next(
            (p for p in (close, _best(shown, _RETURNS), *(numeric if len(numeric) == 1 else ())) if p is not None), None
        )
        if place is None:
            raise InputError(
                "it lists several names on each date, but no column is clearly the price. Title one 'close'."
            )
        names, cells, lines = (
            np.char.strip(np.array(table.columns[labels])),
            np.array(table.columns[place], object),
            np.array(table.lines),
        )
        distinct, group = np.unique(names, return_inverse=True)
        members = np.split(group.argsort(kind="stable"), np.bincount(group).cumsum()[:-1])
        found = [
            Column(str(name), table.dates[rows], cells[rows], lines[rows], place == close)
            for name, rows in zip(distinct, members, strict=True)
        ]
        return found, [title for p, title in enumerate(titles) if title and p not in (place, labels)]
    if close is not None and (
        (sum(_is_field(shown[p]) for p in numeric) >= min(len(numeric), 2) and not is_shiller(titles))
        or (len(numeric) == 6 and "%" in titles[numeric[-1]])
    ):
        ticker = next((table.columns[p][0].strip() for p in texts if _key(titles[p]) in ("ticker", "symbol")), stem)
        return [column(ticker, close, True)], [title for place, title in enumerate(titles) if title and place != close]
    unique = [
        title if titles.count(title) == 1 or titles.index(title) == place else f"{title} ({place + 2})"
        for place, title in enumerate(titles)
    ]
    return [column(unique[place], place) for place in numeric], [
        titles[p] for p in range(len(titles)) if titles[p] and p not in numeric
    ]


def is_shiller(titles: list[str]) -> bool:
    return {"p", "d", "e", "cpi"} <= set(map(_key, titles))
