"""A walk-forward backtest: each period's weights use only the data before it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.estimation import Estimates, Mandate
from qpinn.errors import InputError
from qpinn.market_data.history import History
from qpinn.portfolio.problem import Portfolio
from qpinn.solving.solver import solve_problem

_LEAST_PERIODS = 36
_REFITS = 6
# Estimation error dwarfs this.
_TOLERANCE = 1e-2


@dataclass(frozen=True)
class Backtest:
    """For the 'policy' and the 'constant mix': wealth after each period, and the weights (periods, assets) aimed at."""

    dates: Any
    wealth: dict[str, Array]
    weights: dict[str, Array]
    figures: dict[str, dict[str, float]]
    cost: float

    def summary(self) -> dict[str, Any]:
        return {
            "first": self.dates[0].date().isoformat(),
            "last": self.dates[-1].date().isoformat(),
            "cost": self.cost,
        } | self.figures


def walk_forward(
    history: History, mandate: Mandate, fit: Callable[[History], Estimates], cost: float
) -> Backtest | None:
    """The first third of the history is for estimating only; None if that is too short.

    The market is fitted again, on all earlier data, six times. The policy keeps a constant horizon. The constant mix is
    the best one for the first fit's average premiums. Both trade monthly, and pay `cost` on each unit traded.
    """
    count = len(history.dates)
    first = max(count // 3, _LEAST_PERIODS)
    if count - first < _LEAST_PERIODS / 3:
        return None
    stops = np.unique(np.linspace(first, count, _REFITS + 1).astype(int))
    try:
        early = fit(replace(history.until(first), predictor=None))
    except InputError:
        return None
    mix = mandate.best_weights(early.covariance, (early.drift - early.rate)[None])
    weights = {"policy": np.tile(mix, (count - first, 1)), "constant mix": np.tile(mix, (count - first, 1))}
    for start, stop in pairwise(stops):
        try:
            weights["policy"][start - first : stop - first] = _policy(
                fit(history.until(start)), mandate, history, slice(start, stop)
            )
        except InputError:
            # This window gives no usable market, as when a predictor does not revert in it: keep the last weights.
            weights["policy"][start - first : stop - first] = weights["policy"][max(start - first - 1, 0)]
    runs = {name: _follow(history, first, aimed, cost) for name, aimed in weights.items()}
    return Backtest(
        history.dates[first:],
        {name: run[0] for name, run in runs.items()},
        weights,
        {name: run[1] for name, run in runs.items()},
        cost,
    )


def _policy(estimates: Estimates, mandate: Mandate, history: History, periods: slice) -> Array:
    if (factor := estimates.factor) is None or history.predictor is None:
        return mandate.best_weights(estimates.covariance, (estimates.drift - estimates.rate)[None])
    solution = solve_problem(Portfolio(**estimates.problem_keys(mandate)), tol=_TOLERANCE)
    allocation = solution.allocation({factor.name: history.predictor[periods, 0].clip(factor.low, factor.high)})
    return np.column_stack(list(allocation.values()))


def _follow(history: History, first: int, aimed: Array, cost: float) -> tuple[Array, dict[str, float]]:
    every = max(1, round(history.periods_per_year / 12))
    held, growth, traded = np.zeros(aimed.shape[1]), np.zeros(len(aimed)), 0.0
    for step, (returns, cash) in enumerate(
        zip(np.exp(history.returns[first:]), np.exp(history.cash[first:]), strict=True)
    ):
        turnover = 0.0
        if step % every == 0:
            turnover, held = float(np.abs(aimed[step] - held).sum()), aimed[step]
        gross = held @ returns + (1 - held.sum()) * cash
        if gross <= 0 or cost * turnover >= 1:
            break  # Ruin: wealth stays at zero.
        growth[step], held, traded = gross * (1 - cost * turnover), held * returns / gross, traded + turnover
    wealth, years = np.cumprod(growth), len(growth) / history.periods_per_year
    return wealth, {
        "return": float(wealth[-1] ** (1 / years) - 1),
        "volatility": float(growth.std() * history.periods_per_year**0.5),
        "worst_drawdown": float(1 - (wealth / np.maximum.accumulate(np.maximum(wealth, 1))).min()),
        "turnover": traded / years,
    }
