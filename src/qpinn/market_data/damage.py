"""Detects faults in a series: impossible values, changes of unit, splits and stale prices."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.series import Series

# The logs of the usual ratios of splits, and of the factors by which a wrong unit scales a price.
_SPLITS = np.log([1.5, 2, 3, 4, 5, 7, 8, 10, 15, 20, 25, 30, 40, 50])
_SCALES = np.log([100, 1000])
# A log return is abrupt if it is over `_ABRUPT` times the median size of returns: in the whole series, and among the
# `_NEIGHBOURS` on each side.
_ABRUPT, _NEIGHBOURS = 15, 10
# This many zero returns in a row mark a price as stale or, at either end of a series, may be padding.
STALE_RUN = 5
_MOST_LISTED = 10
# The fraction of the value that is kept after a total loss, which has no logarithm but must stay in the history.
LEFT_BY_RUIN = 0.001
# Annual limits on the size of the mean log return (100%), and on the volatility (0.2% to 150%), outside which there is
# a warning. Few assets pass them for long, whereas a wrong unit or kind passes them by far.
_HIGHEST_GROWTH, _CALMEST, _WILDEST = 1.0, 0.002, 1.5


def repaired(series: Series, dropped: list[str]) -> Series:
    """Return the series with impossible values removed, and with prices in one unit throughout.

    Prices of zero or less and returns below -100% are impossible. If over 5% of the values are, an asset or a rate is
    refused, and any other series becomes a level.
    """
    if series.kind not in ("price", "return"):
        return series
    name, values = series.name, series.values
    bad = values <= 0 if series.kind == "price" else values * series.unit < -1
    if bad.sum() > 0.05 * len(values) or bad.sum() == values.count():
        if series.role == "other":
            return replace(series, kind="level")
        raise InputError(
            f"{name}: {values[bad].iloc[0]:g} cannot be a {series.kind}. Say what the numbers are with --values, or "
            "leave it out with --exclude."
        )
    if bad.any():
        dropped.append(f"{name}: {bad.sum()} impossible values, the first on {values.index[int(bad.argmax())].date()}")
    if series.kind == "return":
        return replace(series, values=values.mask(bad).clip(lower=(LEFT_BY_RUIN - 1) / series.unit))
    return _in_one_unit(replace(series, values=values.mask(bad)))


def _near(moves: Array, sizes: Array, slack: float) -> Array:
    """Return the signed entry of `sizes` that each log return matches, or zero if it matches none. The tolerance is
    0.02 plus `slack` times the median size of the returns."""
    nearest = sizes[np.abs(np.abs(moves)[:, None] - sizes).argmin(axis=1)]
    return np.sign(moves) * nearest * (np.abs(np.abs(moves) - nearest) < 0.02 + slack * np.median(np.abs(moves)))


def _is_abrupt(moves: Array, at: int) -> bool:
    """Whether return `at` is far larger than its neighbours, as an error or a split is. A crash is not: it comes among
    other large returns."""
    sides = moves[max(0, at - _NEIGHBOURS) : at], moves[at + 1 : at + _NEIGHBOURS + 1]
    return bool(abs(moves[at]) > _ABRUPT * max(np.median(np.abs(part)) for part in (moves, *sides) if len(part) > 2))


def _in_one_unit(series: Series) -> Series:
    """Rescale prices that are off by a factor of 100 or 1,000, on one date or on many, and add a warning.

    Pence among pounds, or a lost decimal mark, cause this. No market moves by just such a factor overnight.
    """
    returns = series.log_returns()
    if len(moves := returns.to_numpy()) < 5 or np.abs(moves).max() < _SCALES[0] / 2:
        return series
    errors = _near(moves, _SCALES, 8)
    errors *= [bool(error) and _is_abrupt(moves, at) for at, error in enumerate(errors)]
    if not errors.any():
        return series
    offset = np.append(0, errors.cumsum()).round(9)
    sizes, counts = np.unique(offset, return_counts=True)
    offset -= sizes[counts.argmax()]
    known = series.values.dropna()
    wrong, days = np.flatnonzero(offset), known.index
    span = f"on {days[wrong[0]].date()}"
    span = (
        span if len(wrong) == 1 else f"on {len(wrong)} dates from {days[wrong[0]].date()} to {days[wrong[-1]].date()}"
    )
    warning = (
        f"{series.name} is off by a factor of {np.exp(abs(offset[wrong[0]])):.0f} {span}, as when pence and pounds are "
        "mixed. It is rescaled there; check the file."
    )
    values = (known / np.exp(offset)).reindex(series.values.index)
    return replace(series, values=values, warnings=(*series.warnings, warning))


def suspicions(assets: Sequence[Series], first: Any = None, last: Any = None) -> list[str]:
    """Return warnings about these series between two dates: suspect jumps, implausible annual figures, stale prices,
    and returns that are too smooth (an autocorrelation over two standard errors above 0.3)."""
    returns = {each.name: each.log_returns().loc[first:last] for each in assets}
    found = []
    for each in assets:
        if len(moves := returns[each.name].to_numpy()) < 5:
            continue
        if each.kind == "price":
            found += _jump(each, returns)
        growth, volatility = moves.mean() * each.periods_per_year, moves.std() * each.periods_per_year**0.5
        if len(moves) >= each.periods_per_year and (
            abs(growth) > _HIGHEST_GROWTH or not _CALMEST < volatility < _WILDEST
        ):
            found.append(
                f"{each.name} has a log return of {growth:.1%} a year and a volatility of {volatility:.1%}, as few "
                "assets do. Check its unit and kind: see --values."
            )
        run = np.diff(np.flatnonzero(np.concatenate([[1], moves, [1]]))).max() - 1
        centred = moves - moves.mean()
        if run >= STALE_RUN:
            found.append(f"{each.name} is stale: its price stands still for {run} periods, which understates its risk.")
        elif centred[1:] @ centred[:-1] > (0.3 + 2 / len(moves) ** 0.5) * (centred @ centred) > 0:
            found.append(
                f"{each.name} moves too smoothly for a traded price, as an appraisal, a statistic or cash does. If it "
                "cannot be bought, leave it out with --exclude."
            )
    if len(found) > _MOST_LISTED:
        found[_MOST_LISTED:] = [f"{len(found) - _MOST_LISTED} more such faults are suspected."]
    return [warning for each in assets for warning in each.warnings] + found


def _jump(series: Series, returns: dict[str, "pd.Series[float]"]) -> list[str]:
    """Return a warning about the first abrupt price change of over a factor of 1.4 that looks like a fault: it is
    undone at once, has the size of a split, or exceeds a factor of 4.

    A change is taken for a crash, and skipped, if the median of the other assets' log returns is over a third of it.
    """
    moves, days = returns[series.name].to_numpy(), returns[series.name].index
    splits = _near(moves, _SPLITS, 2)
    for at in np.flatnonzero(np.abs(moves) > np.log(1.4)).tolist():
        others = [each.get(days[at], np.nan) for name, each in returns.items() if name != series.name]
        is_shared = np.isfinite(others).any() and np.nanmedian(others) / moves[at] > 1 / 3
        is_ruin = at == len(moves) - 1 and np.isclose(moves[at], np.log(LEFT_BY_RUIN))
        if is_shared or is_ruin or not _is_abrupt(moves, at):
            continue
        move = f"{series.name} moves by {np.expm1(moves[at]):+.0%} on {days[at].date()}"
        if at + 1 < len(moves) and abs(moves[at] + moves[at + 1]) < abs(moves[at]) / 5:
            return [f"{move}, and back at once, as a misprint does. Correct that price, or empty its cell."]
        # Skip a rise of 50%: reverse splits have ratios of two or more, and such rises are common after a fall.
        if splits[at] and splits[at] != _SPLITS[0] and not series.has_dividends:
            return [f"{move}, as in an unadjusted split. If it is one, use adjusted prices."]
        if abs(moves[at]) > np.log(4):
            return [f"{move}, far beyond its other moves. Check that price."]
    return []
