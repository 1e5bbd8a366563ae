"""Resamples series of any frequency to one value in each period of a common calendar."""

from collections.abc import Sequence
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.market_data.series import FREQUENCIES, Series

# The longest closure of an exchange that counts as a holiday, in days. In daily data a longer one is a gap, and the
# return across it is dropped.
LONGEST_HOLIDAY = 14


class Calendar:
    """The common periods of the assets and the predictors' series (`signals`), at the coarsest of their frequencies.

    Series are sampled at the end of each period, unless an asset's price is known only on an earlier day of it. All
    series are then sampled on that day, or a predictor would contain part of the return that it forecasts.
    """

    def __init__(self, assets: Sequence[Series], signals: Sequence[Series]) -> None:
        self.frequency = max((each.frequency for each in (*assets, *signals)), key=list(FREQUENCIES).index)
        self._period, self._days = FREQUENCIES[self.frequency][2], None
        earliness = {each.name: _earliness(each) for each in assets if each.frequency == self.frequency}
        self.warnings = []
        if earliness and max(earliness.values()) > 0:
            first = next(each for each in assets if earliness.get(each.name) == max(earliness.values()))
            days = first.values.dropna().index
            self._days = _by_period(pd.Series(days, days), self._period)
            if earliness[first.name] - earliness[last := min(earliness, key=lambda name: earliness[name])] > 0.2:
                self.warnings = [
                    f"{first.name} and {last} are dated on different days of each period, so their correlation is "
                    "understated. Use prices of the same days."
                ]

    def log_level(self, asset: Series) -> "pd.Series[Any]":
        levels = _log_level(asset)
        return _by_period(levels, self._period) if asset.frequency == self.frequency else self._seen(levels, asset)

    def signal(self, series: Series) -> "pd.Series[float]":
        values = series.values.dropna()
        if series.months_late and is_dated_by_period(series):
            values = values.set_axis(_published(pd.DatetimeIndex(values.index), series))
        elif self._days is not None and _is_labelled(series):
            values = values.set_axis(pd.DatetimeIndex(values.index).to_period(_own_period(series)).end_time.normalize())
        return self._seen(values, series)

    def _seen(self, values: "pd.Series[Any]", series: Series) -> "pd.Series[Any]":
        if self._days is None:
            return _by_period(values, self._period)
        stale = pd.Timedelta(days=LONGEST_HOLIDAY + 366 / series.periods_per_year)
        values = values[~values.index.duplicated(keep="last")]
        return (
            values.reindex(self._days.to_numpy(), method="ffill", tolerance=stale).set_axis(self._days.index).dropna()
        )


def _own_period(series: Series) -> str:
    return FREQUENCIES[series.frequency][2]


def _is_labelled(series: Series) -> bool:
    """Whether the dates only label the periods, as when a publisher dates each bar by the 1st of the month or
    Monday."""
    days = pd.DatetimeIndex(series.values.dropna().index)
    firsts = days.day_of_week == 0 if series.frequency == "weekly" else days.day == 1
    return series.frequency != "daily" and bool(firsts.mean() > 0.85)


def is_dated_by_period(statistic: Series) -> bool:
    """Whether a statistic is dated by the first or last day of the period that it describes, and not by its release."""
    days = pd.DatetimeIndex(statistic.values.dropna().index)
    return statistic.frequency == "weekly" or bool(
        ((days.day == 1) | (days.days_in_month - days.day < 4)).mean() > 0.85
    )


def _published(days: pd.DatetimeIndex, statistic: Series) -> pd.DatetimeIndex:
    """Return the days by which a statistic's values for these dates have been published."""
    if statistic.frequency == "weekly":
        return days + pd.Timedelta(days=7)
    last_months = days.to_period(_own_period(statistic)).asfreq("M", "END")
    return pd.PeriodIndex(last_months + statistic.months_late).end_time.normalize()


def _earliness(series: Series) -> float:
    """Return the typical fraction of a period by which prices precede its last trading day; zero if that is small."""
    if series.kind != "price" or series.frequency == "daily" or _is_labelled(series):
        return 0.0
    days = pd.DatetimeIndex(series.values.dropna().index)
    ends = days.to_period(_own_period(series)).end_time
    after = (each.to_numpy().astype("datetime64[D]") + np.timedelta64(1, "D") for each in (days, ends))
    early = np.median(np.busday_count(*after))
    share = float(early * series.periods_per_year / 261)
    return share if share > 0.1 else 0.0


def within(calendar: pd.PeriodIndex, start: date | None, end: date | None) -> Array:
    inside = np.ones(len(calendar), bool)
    if start is not None:
        # Keep one period before the start, as the first return needs that level.
        inside[: max(int(calendar.end_time.searchsorted(pd.Timestamp(start))) - 1, 0)] = False
    if end is not None:
        inside &= calendar.start_time <= pd.Timestamp(end)
    return inside


def without_holidays(levels: pd.DataFrame, frequency: str) -> pd.DataFrame:
    """Drop the days on which any listed asset's market is closed, so that all returns in a row cover the same time."""
    if frequency != "daily" or levels.empty:
        return levels
    calendar: Any = levels.index
    present, days = levels.notna().to_numpy(), calendar.asi8[:, None].astype(float)
    before = np.maximum.accumulate(np.where(present, days, -np.inf))
    after = np.minimum.accumulate(np.where(present, days, np.inf)[::-1])[::-1]
    closed = (~present & (after - before <= LONGEST_HOLIDAY)).any(axis=1)
    weekend = np.asarray(calendar.day_of_week >= 5)
    # If any asset has no weekend data, drop all weekends, even before its listing, or periods would differ in length.
    return levels[~closed & ~(weekend & (present.any(axis=0) & ~present[weekend].any(axis=0)).any())]


def periods_a_year(frequency: str, lengths: Array) -> float:
    """Return the number of periods in a year, given their `lengths` in days.

    It is the frequency's usual number, unless daily data are 4% or more off 252, as those that trade at weekends are.
    """
    usual = float(FREQUENCIES[frequency][1])
    if frequency != "daily":
        return usual
    counted = float(365.25 / lengths.mean())
    return usual if abs(counted / usual - 1) < 0.04 else counted


def _by_period(values: "pd.Series[Any]", period: str) -> "pd.Series[Any]":
    values = values.set_axis(pd.DatetimeIndex(values.index).to_period(period))
    return values[~values.index.duplicated(keep="last")]


def _log_level(series: Series) -> "pd.Series[Any]":
    """Return the log of a price, or of compounded returns, as the real part of a complex series.

    The imaginary part counts the missing returns so far, so a difference of levels is valid only if it is real.
    """
    if series.kind == "price":
        return pd.Series(np.log(series.values.dropna())) + 0j
    known = series.values.loc[series.values.first_valid_index() : series.values.last_valid_index()]
    own = _own_period(series)
    periods = pd.DatetimeIndex(known.index).to_period(own)
    if own != "D" and periods.is_unique and len(whole := pd.period_range(periods[0], periods[-1])) > len(known):
        # Treat a period with no row as missing, or the next return would seem to span it.
        known = known.set_axis(periods).reindex(whole).set_axis(whole.end_time.normalize())
    levels = np.cumsum(np.append(0, np.log1p(series.unit * known.fillna(0)) + 1j * known.isna()))
    before = (periods[0] - 1).start_time
    return pd.Series(levels, known.index.insert(0, before))


def partly_covered(levels: pd.DataFrame) -> list[str]:
    present = levels.notna().to_numpy()
    if not present.size:
        return []
    missed = present.argmax(axis=0) + present[::-1].argmax(axis=0) + len(levels) * ~present.any(axis=0)
    return [str(name) for name, count in zip(levels.columns, missed, strict=True) if count > 0.1 * len(levels)]
