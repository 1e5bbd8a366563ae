"""Follows a strategy through a history, scores the result, and gives bootstrap intervals for differences in scores."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.market_data.history import History

_RESAMPLES = 2000

Rule = Callable[[int, Array, float], Array]
"""A trading rule. It maps the period's index, the weights held and the turnover allowed to the weights after
trading."""


class Run(NamedTuple):
    """The result of following a strategy: each period's growth factor after costs, the share of wealth traded a year,
    and the weights (periods, assets) held."""

    growth: Array
    turnover: float
    weights: Array


def follow(history: History, aimed: Array | Rule, costs: Array | float, max_turnover: float = np.inf) -> Run:
    """Simulate trading each month to the weights `aimed` (periods, assets), or to those that a rule gives.

    An asset earns the risk-free rate in any period in which it has no price. The first purchase pays its costs, but
    does not count as turnover. The turnover allowed to a rule accrues at `max_turnover` a year, up to one year's worth.
    """
    every, weights = max(1, round(history.periods_per_year / 12)), np.zeros(history.returns.shape)
    held, growth, traded, allowance = np.zeros(len(history.assets)), np.zeros(len(weights)), 0.0, 0.0
    gross_returns = np.exp(np.where(np.isnan(history.returns), history.cash[:, None], history.returns))
    for step, (returns, cash) in enumerate(zip(gross_returns, np.exp(history.cash), strict=True)):
        paid = 0.0
        if step % every == 0:
            aim = aimed(step, held, max(allowance, 0) if step else np.inf) if callable(aimed) else aimed[step]
            amounts, held = np.abs(aim - held), aim
            paid, turnover = float((costs * amounts).sum()), float(amounts.sum()) * (step > 0)
            traded, allowance = traded + turnover, allowance - turnover
        weights[step], gross = held, held @ returns + (1 - held.sum()) * cash
        if gross <= 0 or paid >= 1:
            break  # Ruin: wealth stays at zero.
        growth[step], held = gross * (1 - paid), held * returns / gross
        allowance = min(allowance + max_turnover / history.periods_per_year, max_turnover)
    return Run(growth, traded * history.periods_per_year / len(growth), weights)


class Scorer:
    """Scores runs by their Sharpe ratio and their certainty equivalent, which is the sure annual return whose utility
    equals the mean utility of the periods' returns."""

    def __init__(self, history: History, risk_aversion: float) -> None:
        self._cash, self._per_year, self._power = np.exp(history.cash), history.periods_per_year, 1 - risk_aversion

    def _terms(self, growth: Array) -> Array:
        """Return, for each period, the terms whose means give the scores: utility, excess return and its square."""
        # After ruin, the excess return counts as zero.
        logs, excess = np.log(growth.clip(1e-300)), (growth - self._cash) * np.append(True, growth[:-1] > 0)
        utility = np.expm1((self._power * logs).clip(max=600)) / self._power if self._power else logs
        return np.column_stack([utility, excess, excess**2])

    def _scores(self, means: Array) -> dict[str, Array]:
        utility, excess, square = means.T
        logs = np.log1p((self._power * utility).clip(-1 + 1e-16)) / self._power if self._power else utility
        deviation = np.sqrt((square - excess**2).clip(0) * len(self._cash) / (len(self._cash) - 1))
        sharpe = np.where(deviation > 1e-12, excess / deviation.clip(1e-12), 0) * self._per_year**0.5
        return {"certainty_equivalent": np.expm1(logs * self._per_year), "sharpe": sharpe}

    def scores(self, run: Run) -> dict[str, float]:
        found = {key: float(value) for key, value in self._scores(self._terms(run.growth).mean(axis=0)).items()}
        return found if run.growth.all() else found | {"certainty_equivalent": -1.0}

    def figures(self, run: Run, benchmark: Run | None) -> dict[str, float]:
        wealth, tracking = np.cumprod(run.growth), {}
        if benchmark:
            tracking["tracking_error"] = float((run.growth - benchmark.growth).std() * self._per_year**0.5)
        return (
            {
                "return": float(wealth[-1] ** (self._per_year / len(wealth)) - 1),
                "volatility": float(run.growth.std() * self._per_year**0.5),
                "worst_drawdown": float(1 - (wealth / np.maximum.accumulate(np.maximum(wealth, 1))).min()),
                "turnover": run.turnover,
            }
            | tracking
            | self.scores(run)
        )

    def _resampled(self, run: Run) -> dict[str, Array]:
        """Return the scores of each resample in a circular block bootstrap, which preserves volatility clustering. All
        runs use the same draws, so their differences are paired."""
        count = len(run.growth)
        length = round(count ** (1 / 3))
        terms = self._terms(run.growth)
        blocks = sum(np.roll(terms, -shift, axis=0) for shift in range(length)) / length
        starts = np.random.default_rng(0).integers(count, size=(_RESAMPLES, round(count / length)))
        return self._scores(np.asarray(blocks)[starts].mean(axis=1))

    def difference(self, run: Run, rival: Run) -> dict[str, dict[str, float | list[float]]]:
        """Return each score of the run less the rival's, with a 90% interval for the difference."""
        ours, theirs = self.scores(run), self.scores(rival)
        our_draws, their_draws = self._resampled(run), self._resampled(rival)
        found: dict[str, dict[str, float | list[float]]] = {}
        for key in ours:
            value, ends = ours[key] - theirs[key], np.quantile(our_draws[key] - their_draws[key], [0.05, 0.95])
            found[key] = {"value": float(value), "interval": [float(min(ends[0], value)), float(max(ends[1], value))]}
        return found
