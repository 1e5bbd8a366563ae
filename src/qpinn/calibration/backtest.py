"""A walk-forward backtest: each period's weights use only the data before it."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from qpinn.arrays import Array
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method, estimate
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.performance import Scorer, follow
from qpinn.errors import InputError
from qpinn.market_data.history import History
from qpinn.portfolio.problem import Portfolio
from qpinn.solving.solver import solve_problem

RIVALS = ("equal weight", "myopic", "constant mix")
_LEAST_PERIODS = 36
_REFITS = 6
# Estimation error dwarfs this.
_TOLERANCE = 1e-2
# A fit that takes longer to solve is reported, and passed over.
_SECONDS = 20


@dataclass(frozen=True)
class Backtest:
    """For the 'policy' and each rival: wealth after each period, and the weights (periods, assets) aimed at.

    `differences` are the policy's scores less each rival's.
    """

    dates: Any
    wealth: dict[str, Array]
    weights: dict[str, Array]
    figures: dict[str, dict[str, float]]
    differences: dict[str, dict[str, Any]]
    cost: float
    warnings: list[str]

    def summary(self) -> dict[str, Any]:
        def keyed(by_name: dict[str, Any]) -> dict[str, Any]:
            return {name.replace(" ", "_"): value for name, value in by_name.items()}

        span = {"first": self.dates[0].date().isoformat(), "last": self.dates[-1].date().isoformat()}
        # The key with a space is released.
        figures = keyed(self.figures) | {"constant mix": self.figures["constant mix"]}
        return span | {"cost": self.cost} | figures | {"differences": keyed(self.differences)}


def folds(periods: int) -> list[tuple[int, int]]:
    """The stretches that are tested, each after a new fit. The first third of the history is for estimating only."""
    first = max(periods // 3, _LEAST_PERIODS)
    if periods - first < _LEAST_PERIODS / 3:
        raise InputError(f"it needs {_LEAST_PERIODS * 4 // 3} returns, and there are {periods}")
    return list(pairwise(np.unique(np.linspace(first, periods, _REFITS + 1).astype(int)).tolist()))


def walk_forward(history: History, mandate: Mandate, method: Method, cost: float) -> Backtest:
    """Raises InputError, with the reason, if the history allows no test.

    The policy keeps a constant horizon. The myopic rival has the same fits but does not hedge. The constant mix is the
    best one for the first fit's average premiums. All trade monthly, and pay `cost` on each unit traded.
    """
    stretches, method = folds(len(history.dates)), replace(method, expected={})
    first, warnings = stretches[0][0], []
    early = estimate(history.until(first).without_predictors(), mandate, replace(method, stochastic_volatility=False))
    mix = _widened(early.myopic_weights(mandate, {}), early.history, history)
    weights = {name: np.tile(mix, (len(history.dates), 1)) for name in ("policy", *RIVALS)}
    for start, stop in stretches:
        past = history.until(start).investable()
        weights["equal weight"][start:stop] = _widened(equal_weights(past, mandate)[None], past, history)
        try:
            weights["policy"][start:stop], weights["myopic"][start:stop] = _policies(
                history, start, stop, mandate, method
            )
        except InputError as error:
            warnings.append(f"In the backtest, the weights were kept on {history.dates[start].date()}. {error}")
            for name in ("policy", "myopic"):
                weights[name][start:stop] = weights[name][start - 1]
    tested, weights = history.rows(slice(first, None)), {name: aimed[first:] for name, aimed in weights.items()}
    runs = {name: follow(tested, aimed, cost) for name, aimed in weights.items()}
    warnings[1:] = [f"That happened at {len(warnings)} of its {len(stretches)} fits."] * (len(warnings) > 1)
    for name in (name for name, run in runs.items() if not run.growth.all()):
        warnings.append(
            f"In the backtest, '{name}' lost all wealth by {tested.dates[int(runs[name].growth.argmin())].date()}."
        )
    scorer = Scorer(tested, mandate.risk_aversion)
    return Backtest(
        dates=tested.dates,
        wealth={name: np.cumprod(run.growth) for name, run in runs.items()},
        weights=weights,
        figures={name: scorer.figures(run) for name, run in runs.items()},
        differences={name: scorer.difference(runs["policy"], runs[name]) for name in RIVALS},
        cost=cost,
        warnings=warnings,
    )


def equal_weights(past: History, mandate: Mandate) -> Array:
    """With the total exposure that would have had the highest mean utility in the past, within the limits."""
    excess, count = np.nanmean(np.expm1(past.returns - past.cash[:, None]), axis=1), len(past.assets)
    # Beyond these, one period of the past would have been ruin.
    solvent = -0.999 / max(excess.max(), 1e-3), 0.999 / max(-excess.min(), 1e-3)
    low, high = np.clip(mandate.exposures(count), *solvent)

    def loss(exposure: float) -> float:
        logs, power = np.log1p(exposure * excess), 1 - mandate.risk_aversion
        return -float(np.logaddexp.reduce(power * logs) / power if power else logs.sum())

    inside = minimize_scalar(loss, bounds=(low, high), method="bounded", options={"xatol": 1e-9}).x
    return np.full(count, min((low, high, inside), key=loss) / count)


def _widened(weights: Array, part: History, whole: History) -> Array:
    """With zero for the assets that could not be held."""
    wide = np.zeros((len(weights), len(whole.assets)))
    wide[:, [whole.assets.index(name) for name in part.assets]] = weights
    return wide


def _policies(history: History, start: int, stop: int, mandate: Mandate, method: Method) -> tuple[Array, Array]:
    """The dynamic and the myopic weights for these periods, from a fit to the earlier ones."""
    fit = estimate(history.until(start), mandate, method)
    states = {name: values[start:] for name, values in fit.states(history.until(stop)).items()}
    dynamic, myopic = policy_weights(fit, mandate, states), fit.myopic_weights(mandate, states)
    return _widened(dynamic, fit.history, history), _widened(myopic, fit.history, history)


def policy_weights(fit: Estimates, mandate: Mandate, states: dict[str, Array]) -> Array:
    """(states, assets), to about a point. Raises InputError if the solve falls short of that."""
    if not fit.is_dynamic:
        return fit.myopic_weights(mandate, states)
    solution = solve_problem(Portfolio(**fit.problem_keys(mandate)), tol=_TOLERANCE, time_limit=_SECONDS)
    if solution.status != "converged":
        raise InputError(solution.message)
    return np.column_stack(list(solution.allocation(states).values()))
