"""Finds side rows: those that repeat a date for trades outside the regular session, such as odd lots and block
deals."""

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.market_data.titled import TitledTable
from qpinn.market_data.titles import TRADES, VOLUME

# A side row has under a tenth of the activity of the day's main row, and a price within 20% of that row's, which is the
# widest usual daily price limit.
_LEAST_SHARE, _WIDEST_MOVE = 0.1, 0.2


def side_rows(titled: TitledTable, price: int, rows: Array) -> Array:
    """Return the side rows among one security's `rows`. `price` is the index of the price column.

    A day with no single clear main row keeps all its rows, and is refused later if their prices differ.
    """
    days = pd.Series(titled.table.dates[rows].astype(np.int64))
    # With an average of two rows a day or more, the rows are intraday bars or several securities.
    if not days.nunique() < len(days) < 2 * days.nunique():
        return rows[:0]
    repeated = days.duplicated(keep=False).to_numpy()
    rows, days = rows[repeated], days[repeated].reset_index(drop=True)
    is_side = pd.Series(False, days.index)
    for activity in _activities(titled, rows):
        is_side |= activity < _LEAST_SHARE * activity.groupby(days).transform("max")
    prices = pd.Series(titled.by_row(price, rows)).groupby(days)
    low, high = prices.transform("min"), prices.transform("max")
    is_plain = ((~is_side).groupby(days).transform("sum") == 1) & (low < high) & (high <= (1 + _WIDEST_MOVE) * low)
    return np.asarray(rows[(is_side & is_plain).to_numpy()])


def _activities(titled: TitledTable, rows: Array) -> list["pd.Series[float]"]:
    """Return the measures of each row's trading activity.

    The count of trades is used if it is given, since a block deal has few trades but may have a large volume. Otherwise
    the volume and the high-low range are used, and must not point to different main rows.
    """

    def first(places: list[int]) -> list["pd.Series[float]"]:
        return [pd.Series(titled.by_row(place, rows)) for place in places[:1]]

    trades, volume = (
        first([p for p in titled.numeric if title.fullmatch(titled.keys[p])]) for title in (TRADES, VOLUME)
    )
    high, low = (first([p for p in titled.numeric if titled.is_field(p, kind)]) for kind in ("high", "low"))
    return trades or volume + [top - bottom for top, bottom in zip(high, low, strict=False)]


def left_out(titled: TitledTable, rows: Array) -> dict[str, list[str]]:
    """Return the reason for dropping side rows, mapped to their line numbers in words."""
    lines = [f"line {line}" for line in np.sort(titled.table.lines[rows])]
    why = "a date's second row, with far less trading than the one that is kept, as odd lots and block deals have"
    return {why: lines[:5] + [f"{len(lines) - 5} more"] * (len(lines) > 5)} if lines else {}
