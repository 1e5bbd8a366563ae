"""Assembles the series of one or more files into a history of returns on one calendar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.errors import InputError, choose, quoted, suggest
from qpinn.formulas.expressions import evaluate, names_in
from qpinn.formulas.parser import parse
from qpinn.market_data.account import decisions, listed, on_delays, on_omissions
from qpinn.market_data.calendar import (
    LONGEST_HOLIDAY,
    Calendar,
    partly_covered,
    periods_a_year,
    within,
    without_holidays,
)
from qpinn.market_data.damage import suspicions
from qpinn.market_data.publishers import is_long_yield
from qpinn.market_data.rates import DEFAULT_RATE, as_rate, cash_returns
from qpinn.market_data.series import MarketData, Series

# The fewest returns with which an asset is estimated. A pair with fewer in common gets a warning.
LEAST_RETURNS = 12
# A history of fewer years than this gets a warning, as it says little about a drift.
_SHORT_YEARS = 10


@dataclass(frozen=True)
class History:
    """The assets' returns, the return of cash and the predictors' values, on one calendar.

    Row k is the period that ends on `dates[k]`. Returns are logarithmic, and NaN while an asset is not listed.

    `lists` gives each asset a group number. The assets of a group were downloaded together, so one that ends before the
    others is taken to be no longer traded.
    """

    assets: list[str]
    lists: Array  # (assets,)
    dates: pd.DatetimeIndex
    returns: Array  # (periods, assets)
    cash: Array  # (periods,)
    frequency: str
    periods_per_year: float
    formulas: list[str]
    predictors: Array  # (periods, 2, formulas): at the period's start and at its end

    def rows(self, which: Any) -> "History":
        parts = {name: getattr(self, name)[which] for name in ("dates", "returns", "cash", "predictors")}
        return replace(self, **parts)

    def until(self, stop: int) -> "History":
        return self.rows(slice(stop))

    @property
    def latest_rate(self) -> float:
        """The latest annual risk-free rate. Daily returns of cash vary with the weekday, so they are averaged over the
        last four weeks."""
        is_recent = self.dates > self.dates[-1] - pd.Timedelta(days=28 if self.frequency == "daily" else 1)
        return float(self.cash[is_recent].mean() * self.periods_per_year)

    def without_predictors(self) -> "History":
        return replace(self, formulas=[], predictors=self.predictors[..., :0])

    def unusable(self) -> dict[str, str]:
        """Return the reason for each asset that cannot be held at the end: it has too few returns, or it ends before
        the others of its group by more than a quarter of a year and more than one period."""
        known = np.isfinite(self.returns)
        last = len(known) - 1 - known[::-1].argmax(axis=0)
        ends = {each: last[(self.lists == each) & known.any(axis=0)].max(initial=0) for each in set(self.lists)}
        return {
            name: f"fewer than {LEAST_RETURNS} returns" if count < LEAST_RETURNS else "it ends before the others"
            for name, each, count, end in zip(self.assets, self.lists, known.sum(axis=0), last, strict=True)
            if count < LEAST_RETURNS or ends[each] - end > max(1, self.periods_per_year / 4)
        }

    def investable(self) -> "History":
        unusable = self.unusable()
        if not (kept := [k for k, name in enumerate(self.assets) if name not in unusable]):
            raise InputError(f"No asset has {LEAST_RETURNS} returns in these dates. Choose others.")
        part = replace(
            self, assets=[self.assets[k] for k in kept], lists=self.lists[kept], returns=self.returns[:, kept]
        )
        return part.rows(np.isfinite(part.returns).any(axis=1))


@dataclass(frozen=True, kw_only=True)
class Selection:
    """What to take from the files. A `rate` is a number, a series' name, or a file of its own."""

    assets: Sequence[str] | None
    rate: float | str | MarketData | None
    start: date | None
    end: date | None
    predictors: Sequence[str]


class Assembly(NamedTuple):
    history: History
    decisions: list[str]
    warnings: list[str]
    is_complete: bool
    """Whether every asset has every date, so that `ragged` makes no difference."""


def assemble(files: Sequence[MarketData], selection: Selection, *, ragged: bool) -> Assembly:
    """Build the history of the selected series. Calendars are aligned on price levels, before returns are taken.

    If `ragged`, each asset keeps its own span of dates. Otherwise all are cut to the dates that they share.
    """
    found, lists = {}, {}
    for number, data in enumerate(files, 1):
        for each in data.series:
            name = each.name + f" ({number})" * (each.name in found)
            found[name], lists[name] = each, number
    names = _chosen_assets(selection.assets, found)
    assets, trees = [found[name] for name in names], [_Predictor(formula, found) for formula in selection.predictors]
    signals = [each for tree in trees for each in tree.columns.values()]
    calendar = Calendar(assets, signals)
    frequency = calendar.frequency
    levels = pd.DataFrame({name: calendar.log_level(found[name]) for name in names}).sort_index()
    if (inside := within(pd.PeriodIndex(levels.index), selection.start, selection.end)).sum() < 2 <= len(levels):
        key, day = ("start", selection.start) if inside[-1] or selection.end is None else ("end", selection.end)
        raise InputError(
            f"{key}: the data run from {levels.index[0]} to {levels.index[-1]}. Give a date within them, not {day}."
        )
    levels = levels[inside]
    partial, latest = partly_covered(levels), levels.index[-1:]
    is_complete = bool(np.isfinite(levels.to_numpy(complex)).all() and not levels.to_numpy(complex).imag.any())
    levels = without_holidays(levels, frequency) if ragged else levels.dropna()
    ends: Any = levels.index
    steps = np.diff(levels.to_numpy(complex), axis=0)
    returns = np.where(steps.imag == 0, steps.real, np.nan)
    values = np.array([tree.values(calendar).reindex(ends) for tree in trees], float).reshape(len(trees), len(ends)).T
    predictors = np.stack([values[:-1], values[1:]], axis=1)
    usable = (np.any if ragged else np.all)(np.isfinite(returns), axis=1) & np.isfinite(predictors).all(axis=(1, 2))
    gaps = usable & (np.diff(ends.asi8) > (LONGEST_HOLIDAY if frequency == "daily" else 1))
    if (usable := usable & ~gaps).sum() < LEAST_RETURNS:
        advice = f" The data of {listed(partial)} cover only part: see --careful and --exclude." * bool(partial)
        raise InputError(
            f"Only {usable.sum()} returns are common to the assets and dates chosen. At least {LEAST_RETURNS} are "
            f"needed; choose others.{advice * (not ragged)}"
        )
    warnings = [
        f"The data of {listed(partial)} cover only part of the dates, and all assets are estimated on the "
        "part they share. Use all of the history with --careful, or leave them out with --exclude."
    ] * bool(partial and not ragged)
    if gaps.any():
        warnings.append(
            f"Returns across gaps in the dates are left out: {gaps.sum()}, the first after {ends[gaps.argmax()]}."
        )
    per_year, named = (
        periods_a_year(frequency, np.diff(ends.asi8)[~gaps]),
        _rate_source(selection.rate, found, warnings),
    )
    if isinstance(named, Series):
        rate = as_rate(named)
        cash = cash_returns(rate, ends, per_year, usable, warnings)
        warnings += rate.warnings
    else:
        cash = np.full(len(steps), named / per_year)
    excess = [each.is_excess for each in assets]
    returns[:, excess] = np.log(np.maximum(np.exp(returns[:, excess]) + np.expm1(cash)[:, None], 1e-9))
    dates = pd.DatetimeIndex(ends[1:].end_time.normalize())
    # An asset that the user names gets a group of its own, so it is not left out for ending early.
    groups = np.arange(len(names)) if selection.assets else np.array([lists[name] for name in names])
    formulas = list(selection.predictors)
    history = History(names, groups, dates, returns, cash, frequency, per_year, formulas, predictors).rows(usable)

    first, warnings = ends[1:][usable][0].start_time, warnings + calendar.warnings + _outdated(history, latest[0])
    warnings += suspicions([replace(found[name], name=name) for name in names], first, history.dates[-1])
    if (years := round(len(history.dates) / per_year, 1)) < _SHORT_YEARS:
        warnings.append(
            f"The history is short: {years:.1f} years say little about a drift. Use more, or give --expect."
        )
    sources = [*files, selection.rate] if isinstance(selection.rate, MarketData) else files
    if isinstance(named, Series):
        sources = [replace(data, series=[rate if each is named else each for each in data.series]) for data in sources]
    used = [*assets, rate] if isinstance(named, Series) else assets
    account = [line for data in sources for line in decisions(data, used, signals)]
    account += on_delays(signals)
    if any(each.kind == "price" and each.has_dividends is None for each in assets):
        account.append(
            "Prices not labelled Close or Adj Close are taken to include dividends. If not, the drifts are too low."
        )
    return Assembly(history, account, warnings + on_omissions(assets), is_complete)


def _outdated(history: History, latest: Any) -> list[str]:
    """Return warnings about data that are treated as current, but end well before the `latest` period of any asset."""
    slack, unusable = pd.Timedelta(days=max(92, 370 / history.periods_per_year)), history.unusable()
    if latest.end_time - history.dates[-1] > slack:
        return [
            f"The data reach {latest}, but an asset or a predictor ends on {history.dates[-1].date()}. The weights are "
            "for that day."
        ]
    ends = {
        name: history.dates[np.isfinite(own)].max() for name, own in zip(history.assets, history.returns.T, strict=True)
    }
    old = [
        f"{name} ({end.date()})"
        for name, end in ends.items()
        if name not in unusable and history.dates[-1] - end > slack
    ]
    return [f"The data end early for {listed(old)}. If that is no longer traded, leave it out with --exclude."] * bool(
        old
    )


def _chosen_assets(assets: Sequence[str] | None, series: dict[str, Series]) -> list[str]:
    names = list(dict.fromkeys(assets or [name for name, each in series.items() if each.role == "asset"]))
    for name in names:
        if (each := series[choose("assets", name, series)]).kind not in ("price", "return"):
            raise InputError(
                f"assets: {name} was read as a {each.kind} ({each.reason}). If it is a price, add "
                f"--values {name}=prices."
            )
    if not names:
        read = [f"{name} ({each.reason})" for name, each in series.items()]
        raise InputError(f"There is no asset among {listed(read, 5)}. Add a price file, or --values prices.")
    return names


def _rate_source(
    rate: float | str | MarketData | None, found: dict[str, Series], warnings: list[str]
) -> float | Series:
    if isinstance(rate, MarketData):
        return next((each for each in rate.series if each.role == "risk-free"), rate.series[0])
    if rate is not None:
        if isinstance(rate, str) and rate not in found:
            raise InputError(
                f"rate: {quoted(rate)} is not a number such as 3%, a file or a column. {suggest(rate, found)}"
            )
        return found[rate] if isinstance(rate, str) else rate
    if rates := [each for each in found.values() if each.role == "risk-free"]:
        if is_long_yield((best := min(rates, key=lambda each: is_long_yield(each.name))).name):
            warnings.append(f"{best.name}, a bond's yield, stands in for the risk-free rate. Set another with --rate.")
        return best
    warnings.append(
        f"The data hold no risk-free rate, so {DEFAULT_RATE:.0%} a year is assumed. Set another with --rate."
    )
    return DEFAULT_RATE


class _Predictor:
    """A formula over the files' columns."""

    def __init__(self, formula: str, found: dict[str, Series]) -> None:
        known = {re.sub(r"\W+", "_", name): each for name, each in found.items()}
        self._tree = parse(formula, {name: name for name in known}, "predictor")
        self.columns = {name: known[name] for name in names_in(self._tree)}
        if not self.columns:
            raise InputError(f"predictor: {quoted(formula)} uses no column. Use some of {', '.join(list(known)[:20])}.")

    def values(self, calendar: Calendar) -> "pd.Series[float]":
        table = pd.DataFrame({name: calendar.signal(each) for name, each in self.columns.items()})
        return pd.Series(evaluate(self._tree, {name: table[name].to_numpy() for name in self.columns}), table.index)
