"""Series from one or more files, on one calendar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError, choose, quoted
from qpinn.formulas.expressions import evaluate, names_in
from qpinn.formulas.parser import parse
from qpinn.market_data.series import FREQUENCIES, MarketData, Series, frequency_of

DEFAULT_RATE = 0.02
_SPLITS = np.log([1.5, 2, 3, 4, 5, 7, 10, 20])
_STALE_RUN = 5
_SHORT_YEARS = 10


@dataclass(frozen=True)
class History:
    """Row k is the period that ends on `dates[k]`. All returns are logarithmic."""

    assets: list[str]
    dates: pd.DatetimeIndex
    returns: Array  # (periods, assets)
    cash: Array  # (periods,)
    frequency: str
    periods_per_year: float
    predictor: Array | None = None  # (periods, 2): at the period's start and at its end

    def until(self, stop: int) -> "History":
        predictor = None if self.predictor is None else self.predictor[:stop]
        return replace(
            self, dates=self.dates[:stop], returns=self.returns[:stop], cash=self.cash[:stop], predictor=predictor
        )


def assemble(
    files: Sequence[MarketData],
    *,
    assets: Sequence[str] | None,
    rate: float | str | Series | None,
    start: Any,
    end: Any,
    predictor: str | None,
) -> tuple[History, list[str]]:
    """The history, and what its user should know. Calendars are aligned on prices, before returns are taken."""
    found: dict[str, tuple[Series, str]] = {}
    for number, data in enumerate(files, 1):
        found |= {each.name + f" ({number})" * (each.name in found): (each, data.frequency) for each in data.series}
    names = _chosen_assets(assets, {name: each for name, (each, _) in found.items()})
    frequency = max((found[name][1] for name in names), key=list(FREQUENCIES).index)
    period = FREQUENCIES[frequency][2]
    levels = pd.DataFrame({name: _log_level(*found[name], period) for name in names}).sort_index()
    levels = levels[_within(pd.PeriodIndex(levels.index), start, end)]
    notes, levels = _late_listings(levels), levels.dropna()
    ends: Any = levels.index
    steps = np.diff(levels.to_numpy(), axis=0)
    usable = (steps.imag == 0).all(axis=1)

    signal = None
    if predictor is not None:
        values = _predictor(predictor, found, period).reindex(ends).to_numpy()
        signal = np.column_stack([values[:-1], values[1:]])
        usable &= np.isfinite(signal).all(axis=1)
    if usable.sum() < 12:
        raise InputError(
            f"Only {usable.sum()} returns are common to the assets and dates chosen. At least 12 are needed; "
            "choose others."
        )
    per_year, source = _periods_a_year(frequency, ends), _rate_source(rate, found, notes)
    if isinstance(source, Series):
        cash = _cash(source, ends, per_year, usable, notes)
    else:
        cash = np.full(len(steps), source / per_year)
    returns, excess = steps.real.copy(), [found[name][0].is_excess for name in names]
    returns[:, excess] = np.log(np.maximum(np.exp(returns[:, excess]) + np.expm1(cash)[:, None], 1e-9))
    dates = pd.DatetimeIndex(ends[1:].end_time.normalize())[usable]
    history = History(
        names, dates, returns[usable], cash[usable], frequency, per_year, None if signal is None else signal[usable]
    )
    return history, notes + _suspicions(history)


def _chosen_assets(assets: Sequence[str] | None, series: dict[str, Series]) -> list[str]:
    names = list(dict.fromkeys(assets or [name for name, each in series.items() if each.role == "asset"]))
    for name in names:
        if series[choose("assets", name, series)].kind not in ("price", "return"):
            raise InputError(f"assets: {name} was read as a level. If it is a price, add --values prices.")
    if not names:
        raise InputError(
            f"There are no prices or returns among {', '.join(list(series)[:10])}. Add a price file, or "
            "--values prices."
        )
    return names


def _within(calendar: pd.PeriodIndex, start: Any, end: Any) -> Array:
    inside = np.ones(len(calendar), bool)
    if start is not None:
        # The first return needs the level just before it.
        inside[: max(int(calendar.end_time.searchsorted(_period("start", start).start_time)) - 1, 0)] = False
    if end is not None:
        inside &= calendar.start_time <= _period("end", end).end_time
    return inside


def _periods_a_year(frequency: str, ends: Any) -> float:
    """Daily data are counted if they are far from the usual number, as those that trade at weekends are."""
    usual = float(FREQUENCIES[frequency][1])
    if frequency != "daily":
        return usual
    counted = 365.25 * (len(ends) - 1) / (ends[-1].ordinal - ends[0].ordinal)
    return usual if abs(counted / usual - 1) < 0.04 else counted


def _rate_source(
    rate: float | str | Series | None, found: dict[str, tuple[Series, str]], notes: list[str]
) -> float | Series:
    if rate is not None:
        return found[choose("rate", rate, found)][0] if isinstance(rate, str) else rate
    for each, _ in found.values():
        if each.role == "risk-free":
            return each
    notes.append(f"The data hold no risk-free rate, so {DEFAULT_RATE:.0%} a year is assumed. Set another with --rate.")
    return DEFAULT_RATE


def _period(option: str, day: Any) -> pd.Period:
    try:
        period = pd.Period(str(day))
    except ValueError:
        period = None
    if not isinstance(period, pd.Period):
        raise InputError(f"{option}: {quoted(day)} is not a date. Write 2020, 2020-03 or 2020-03-31.")
    return period


def _by_period(values: "pd.Series[Any]", period: str) -> "pd.Series[Any]":
    values = values.set_axis(pd.DatetimeIndex(values.index).to_period(period))
    return values[~values.index.duplicated(keep="last")]


def _log_level(series: Series, frequency: str, period: str) -> "pd.Series[Any]":
    """The log of a price or of compounded returns. Its imaginary part counts missing returns, which break it."""
    if series.kind == "price":
        return _by_period(pd.Series(np.log(series.values.dropna())) + 0j, period)
    known = series.values.loc[series.values.first_valid_index() : series.values.last_valid_index()]
    levels = np.cumsum(np.append(0, np.log1p(series.unit * known.fillna(0)) + 1j * known.isna()))
    before = (known.index[0].to_period(FREQUENCIES[frequency][2]) - 1).start_time
    return _by_period(pd.Series(levels, known.index.insert(0, before)), period)


def _late_listings(levels: pd.DataFrame) -> list[str]:
    present = levels.notna().to_numpy()
    if not present.size:
        return []
    missed = present.argmax(axis=0) + present[::-1].argmax(axis=0) + len(levels) * ~present.any(axis=0)
    short = [str(name) for name, count in zip(levels.columns, missed, strict=True) if count > 0.1 * len(levels)]
    if not short:
        return []
    return [
        f"{', '.join(short[:8])} cover only part of the dates, and all assets are estimated on the part they "
        "share. Leave them out with --assets to use more."
    ]


def _predictor(formula: str, found: dict[str, tuple[Series, str]], period: str) -> "pd.Series[float]":
    columns = {re.sub(r"\W+", "_", name): each for name, (each, _) in found.items()}
    tree = parse(formula, {name: name for name in columns}, "predictor")
    if not (used := names_in(tree)):
        raise InputError(f"predictor: {quoted(formula)} uses no column. Use some of {', '.join(list(columns)[:20])}.")
    table = pd.DataFrame({name: _by_period(columns[name].values.dropna(), period) for name in used})
    return pd.Series(evaluate(tree, {name: table[name].to_numpy() for name in used}), table.index)


def _cash(series: Series, ends: Any, per_year: float, usable: Array, notes: list[str]) -> Array:
    """Each period's risk-free log return. A yield counts from the day after it is quoted."""
    known = series.values.dropna()
    if series.kind == "return":
        own = FREQUENCIES[frequency := frequency_of(known.index.to_numpy())][1]
        yearly, moments = np.log1p(series.unit * known.to_numpy()) * own, ends[1:].end_time
        stamps = pd.DatetimeIndex(known.index).to_period(FREQUENCIES[frequency][2]).start_time
    else:
        yearly, moments, stamps = (
            np.log1p(known.to_numpy().clip(-50) / 100),
            ends[:-1].end_time,
            pd.DatetimeIndex(known.index),
        )
    latest = stamps.as_unit("us").searchsorted(moments.as_unit("us"), side="right") - 1
    covered = ((latest >= 0) & (moments <= stamps[-1] + pd.Timedelta(days=400)))[usable].mean()
    if covered < 0.5:
        raise InputError(
            f"rate: {series.name} covers only {covered:.0%} of the dates. Give a longer file, or a number."
        )
    if covered < 1:
        notes.append(f"{series.name} covers {covered:.0%} of the dates; its nearest value stands in for the rest.")
    return yearly[latest.clip(0)] / per_year


def _suspicions(history: History) -> list[str]:
    notes = []
    for name, returns in zip(history.assets, history.returns.T, strict=True):
        spread = np.median(np.abs(returns))
        jumps = (np.abs(np.abs(returns)[:, None] - _SPLITS).min(axis=1) < 0.02 + 2 * spread) & (
            np.abs(returns) > 15 * spread
        )
        if jumps.any():
            day = jumps.argmax()
            notes.append(
                f"{name} moves by {np.expm1(returns[day]):+.0%} on {history.dates[day].date()}, as in an "
                "unadjusted split. Use adjusted prices."
            )
        if (run := np.diff(np.flatnonzero(np.concatenate([[1], returns, [1]]))).max() - 1) >= _STALE_RUN:
            notes.append(f"{name} is stale: its price stands still for {run} periods, which understates its risk.")
    if len(notes) > 10:
        notes[10:] = [f"{len(notes) - 10} more splits or stale prices are suspected."]
    if (years := len(history.dates) / history.periods_per_year) < _SHORT_YEARS:
        notes.append(f"The history is short: {years:.1f} years say little about a drift. See each weight's interval.")
    return notes
