"""Identifies the fields of one security's price bars (open, high, low, close) from their numbers, not their titles."""

from itertools import permutations

import numpy as np

from qpinn.arrays import Array

_LEAST_ROWS = 12


def close_of_a_bar(columns: dict[int, Array]) -> int | None:
    """Return the index of the close, if four of the columns behave as open, high, low and close; otherwise None.

    The open and the close must lie between the low and the high, and each open must be near the previous close.
    """
    columns = {place: values for place, values in columns.items() if (values > 0).mean() > 0.9}
    if len(columns) < 4 or len({len(values) for values in columns.values()}) > 1:
        return None
    table = np.array(list(columns.values()))
    table = np.log(table[:, (table > 0).all(axis=0)][:, -2000:])
    if table.shape[1] < _LEAST_ROWS:
        return None
    under = (table[:, None] <= table + 1e-9).mean(axis=2) > 0.95
    gaps = {}
    for opening, close, high, low in permutations(range(len(table)), 4):
        if under[low, opening] and under[low, close] and under[opening, high] and under[close, high]:
            overnight, move = (np.abs(table[k, 1:] - table[close, :-1]).mean() for k in (opening, close))
            backward = np.abs(table[close, 1:] - table[opening, :-1]).mean()
            is_tight = (table[high] - table[low]).mean() < 5 * move
            if is_tight and overnight < min(move, 0.7 * backward) and not under[opening, close] | under[close, opening]:
                gaps[overnight] = list(columns)[close]
    return gaps[min(gaps)] if gaps else None


def adds_to_prices(prices: Array, returns: Array) -> str:
    """Classify a column that is titled as a return, by comparing it with the closing prices beside it.

    Return 'return' if it follows the price changes but includes more, such as dividends; 'adjusted' if it is an index
    of such returns; and 'close' if it adds nothing to the prices, or is something else.
    """
    with np.errstate(all="ignore"):
        changes, is_index = prices[1:] / prices[:-1] - 1, bool(np.nanmin(np.append(returns, np.inf)) > 0)
        others = returns[1:] / returns[:-1] - 1 if is_index else returns[1:]
    known = np.isfinite(changes + others) & (changes > -1)
    changes, others = changes[known], others[known]
    if len(changes) < _LEAST_ROWS or (np.sign(changes) == np.sign(others)).mean() < 0.8:
        return "close"
    if is_index:
        return "adjusted"
    others = others / (100 if np.median(np.abs(others)) > 10 * np.median(np.abs(changes)) else 1)
    # Rounding gives gaps of either sign, and log returns give negative gaps. Dividends and splits give positive ones.
    gaps = others - changes
    is_steady = gaps.mean() > max(1e-6, 4 * gaps.std() / len(gaps) ** 0.5)
    return "return" if is_steady or gaps.max() > max(1e-3, -5 * gaps.min()) else "close"


def with_distributions(prices: Array, paid: Array) -> Array:
    """Return a total return index, with the distributions `paid` reinvested. Both arrays are by ascending date."""
    return prices * np.cumprod(1 + np.nan_to_num(paid / prices))
