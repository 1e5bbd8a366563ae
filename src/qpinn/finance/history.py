"""Series from one or more files, on one calendar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError, choose, quoted
from qpinn.finance.market_files import FREQUENCIES, MarketData, Series, frequency_of
from qpinn.problems.expressions import evaluate, names_in
from qpinn.problems.formulas import parse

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
    names = list(dict.fromkeys(assets or [name for name, (each, _) in found.items() if each.role == "asset"]))
    for name in names:
        if found[choose("assets", name, found)][0].kind not in ("price", "return"):
            raise InputError(f"assets: {name} was read as a level. If it is a price, add --values prices.")
    if not names:
        raise InputError(
            f"There are no prices or returns among {', '.join(list(found)[:10])}. Add a price file, or --values prices."
        )
    frequency = max((found[name][1] for name in names), key=list(FREQUENCIES).index)
    period = FREQUENCIES[frequency][2]
    levels = pd.DataFrame({name: _log_level(*found[name], period) for name in names}).sort_index()
    first, last = (None if day is None else _period("start or end", day) for day in (start, end))
    inside, calendar = np.ones(len(levels), bool), pd.PeriodIndex(levels.index)
    if first is not None:
        # The first return needs the level just before it.
        inside[: max(int(calendar.end_time.searchsorted(first.start_time)) - 1, 0)] = False
    if last is not None:
        inside &= calendar.start_time <= last.end_time
    notes = _late_listings(levels[inside])
    levels = levels[inside].dropna()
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
    per_year = float(FREQUENCIES[frequency][1])
    if frequency == "daily":
        counted = 365.25 * len(steps) / (ends[-1].ordinal - ends[0].ordinal)
        per_year = per_year if abs(counted / per_year - 1) < 0.04 else counted
    source = found[choose("rate", rate, found)][0] if isinstance(rate, str) else rate
    source = next((each for each, _ in found.values() if each.role == "risk-free"), None) if source is None else source
    if source is None:
        notes.append(
            f"The data hold no risk-free rate, so {DEFAULT_RATE:.0%} a year is assumed. Set another with --rate."
        )
    cash = (
        _cash(source, ends, per_year, usable, notes)
        if isinstance(source, Series)
        else np.full(len(steps), (DEFAULT_RATE if source is None else source) / per_year)
    )
    dates = pd.DatetimeIndex(ends[1:].end_time.normalize())[usable]
    history = History(
        names, dates, steps.real[usable], cash[usable], frequency, per_year, None if signal is None else signal[usable]
    )
    return history, notes + _suspicions(history)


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
