"""The instantaneous premiums and risk that a solved policy implies, and a portfolio's risk figures under them."""

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.mandate import Mandate, Outlook
from qpinn.calibration.regimes import chance_of
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.specification import REGIME
from qpinn.solution.queries import Query
from qpinn.solution.solution import Solution

States = dict[str, Array]
"""The values of the factors and the probability of each regime, by name, at each of several states."""
Forecast = Callable[[States], Outlook]

CONFIDENCE = 0.95


def forecast_of(solution: Solution) -> Forecast:
    """Return the function from states to the solution's premiums, hedging terms included, and risk. It reads the
    solution at time 0, so the horizon stays as far off as it is today."""
    problem = solution.problem
    assert isinstance(problem, Portfolio)
    regimes = problem.labels.get(REGIME, ())

    def within(point: dict[str, Any]) -> Outlook:
        with np.errstate(all="ignore"):
            setting, (_, choice, _) = problem.policy(Query(problem, point, {}).columns).of(solution.fields)
        return Outlook(choice.reward * setting.market.volatility, setting.market.risk)

    def forecast(states: States) -> Outlook:
        factors = {name: states[name] for name in problem.dynamics.market.factors}
        if not regimes:
            return within(factors)
        chances = np.array([states[chance_of(name)] for name in regimes])
        return Outlook.mixture(chances, [within(factors | {REGIME: [name] * chances.shape[1]}) for name in regimes])

    return forecast


def risk_of(weights: Array, mandate: Mandate, outlook: Outlook, rate: float) -> dict[str, Any]:
    """Return the risk figures of a year in which the weights are constant and the market stays in the outlook's state.

    Wealth is then lognormal. Losses are shares of wealth, and the assets' contributions add up to the volatility.
    """
    covariance, normal = outlook.covariance[0], NormalDist()
    volatility = float(max(weights @ covariance @ weights, 0)) ** 0.5
    growth, score = rate + float(weights @ outlook.premiums[0]), normal.inv_cdf(1 - CONFIDENCE)
    contributions = weights * (covariance @ weights) / (volatility or 1) + 0.0
    active = None if mandate.benchmark_weights is None else weights - mandate.benchmark_weights
    return {
        "expected_return": float(np.expm1(growth)),
        "volatility": volatility,
        "value_at_risk": -float(np.expm1(growth - volatility**2 / 2 + score * volatility)),
        "expected_shortfall": 1 - float(np.exp(growth)) * normal.cdf(score - volatility) / (1 - CONFIDENCE),
        "confidence": CONFIDENCE,
        "contributions": dict(zip(mandate.assets, contributions.tolist(), strict=True)),
        "tracking_error": None if active is None else float(max(active @ covariance @ active, 0)) ** 0.5,
    }
