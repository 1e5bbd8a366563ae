"""Computes the risk-free return of each period."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.calendar import LONGEST_HOLIDAY
from qpinn.market_data.columns import Column
from qpinn.market_data.evidence import Evidence
from qpinn.market_data.quotes import quote_of
from qpinn.market_data.series import FREQUENCIES, Series
from qpinn.market_data.units import could_be_returns, is_account, rate_reading

# The annual risk-free rate that is assumed, with a warning, if neither the user nor the data give one.
DEFAULT_RATE = 0.02


def as_rate(series: Series) -> Series:
    """Read a series that the user names as the risk-free rate, whatever it was first classified as."""
    if series.role == "risk-free" or series.kind in ("return", "rate"):
        return series
    column = Column(series.name, series.column, none := np.zeros(0), none, none, none)
    cash = Evidence(column, series.values)
    reading = None if is_account(cash) else rate_reading(cash, set(), is_yield=True)
    if reading is None and series.kind != "price" and not is_account(cash):
        raise InputError(f"rate: {series.name} is too large for a yield. Name another series, or give a number.")
    kind, unit = reading or ("price", 1.0)
    warnings = could_be_returns(cash, unit) if kind == "rate" else ()
    return replace(series, kind=kind, unit=unit, reason="named by --rate; by its size", warnings=warnings)


def cash_returns(series: Series, ends: Any, per_year: float, usable: Array, warnings: list[str]) -> Array:
    """Return the risk-free log return of each period. A yield applies from the day after it is quoted."""
    if series.kind == "rate":
        known = series.values.dropna()
        yearly, moments = quote_of(series.name).earned((series.unit * known.to_numpy()).clip(-0.5)), ends[:-1].end_time
        stamps = pd.DatetimeIndex(known.index)
    else:
        known = series.log_returns()
        yearly, moments = known.to_numpy() * series.periods_per_year, ends[1:].end_time
        stamps = pd.DatetimeIndex(known.index).to_period(FREQUENCIES[series.frequency][2]).start_time
    covered = 0.0
    if len(known):
        latest = stamps.as_unit("us").searchsorted(moments.as_unit("us"), side="right") - 1
        covered = ((latest >= 0) & (moments <= stamps[-1] + pd.Timedelta(days=400)))[usable].mean()
    if covered < 0.5:
        raise InputError(
            f"rate: {series.name} covers only {covered:.0%} of the dates. Give a longer file, a number, or --start."
        )
    # Allow one uncovered period without a warning, as the first may start before the first quote.
    if round((1 - covered) * usable.sum()) > 1:
        warnings.append(
            f"{series.name} covers {min(covered, 0.99):.0%} of the dates; its nearest value stands in for the rest."
        )
    if series.kind != "rate" and 1.5 * series.periods_per_year > per_year:
        return np.diff(_account(series, _day_numbers(ends)))
    return yearly[latest.clip(0)] / per_year


def _account(series: Series, days: Array) -> Array:
    """Return the log value, at the end of each of `days`, of an account that earns the series' returns.

    Differences of it count each return once, whichever days the two calendars have. Before and after the series, and
    where returns are missing, the account earns the rate of the nearest month.
    """
    returns = series.log_returns()
    periods = pd.DatetimeIndex(returns.index).to_period(FREQUENCIES[series.frequency][2])
    lasts, lengths = _day_numbers(periods), _day_numbers(periods) - _day_numbers(periods - 1)
    spans = np.diff(lasts, prepend=lasts[0] - lengths[0])
    # If the series holds an account's values, its return across a gap already covers the whole gap.
    is_whole = (spans <= (LONGEST_HOLIDAY if series.frequency == "daily" else lengths)) | (series.kind == "price")
    lengths = np.where(is_whole, spans, lengths)
    earned, covered = (np.append(0, each.cumsum()) for each in (returns.to_numpy(), lengths))
    first, stop = np.searchsorted(lasts, lasts - 27), np.searchsorted(lasts, lasts + 27, side="right")
    daily = (earned[stop] - earned[first]) / (covered[stop] - covered[first])
    levels = np.append(0, np.cumsum(returns.to_numpy() + daily * (spans - lengths)))
    knots = np.append(lasts[0] - lengths[0], lasts)
    beyond = daily[0] * np.minimum(days - knots[0], 0) + daily[-1] * np.maximum(days - knots[-1], 0)
    return np.asarray(np.interp(days, knots, levels) + beyond)


def _day_numbers(periods: Any) -> Array:
    """Return the last day of each period, as a count of days."""
    return np.asarray(periods.asfreq("D", "end").asi8)
