"""The small-cost approximation to the no-trade band, for any number of assets and factors.

With S the covariance and M its square root, let z be M times the gap between the weights and their targets. With the
cost k and the risk aversion A, let c_i = k M_ii / (A S_ii). Asset i is not traded while |z_i| is below

    theta_i = max((3 c_i a_i / 2)^(1/3), c_i / horizon)

where a_i is the variance of z_i a year, from returns and from factors that move the targets. With no cash to spare, a
purchase needs a sale: returns are then taken less their mean, and all assets share one theta. The trade is the best
one, within the limits, for a quadratic loss in M with the thetas as proportional costs.

For one asset, or two that are fully invested, this is the leading term in k over a long horizon. For more it is only a
rule of the same form, and it ignores the cost of staying under a cap. S in place of M would be right for a single
trade, but would shear the no-trade region twice as much as the exact one is sheared.

A factor that reverts before the weights can cross their band is not worth following in full. So for a factor with the
speed of reversion b, only the share exp(-b s) of its distance from its mean counts. Here s = sum(theta_i^2) /
(3 sum(a_i)) years, but at most half the horizon. The market is averaged over the rest of the factor's variance.
`Calibration.allocate` warns that the approximation is rough if that share is below three quarters.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy

from qpinn.allocation.best_trade import best_trade
from qpinn.allocation.outlook import Forecast
from qpinn.arrays import Array
from qpinn.calibration.mandate import Mandate, Outlook
from qpinn.calibration.regimes import chance_of
from qpinn.portfolio.limits import TIGHT, Limits, times
from qpinn.portfolio.problem import Portfolio


class _Quadratic(NamedTuple):
    """The quadratic programme of the best trade at one state.

    `matrix` is M, and `reward` is the linear term that makes the target weights optimal without costs. `thresholds`
    holds each theta_i, and `stiffness` each dz_i/dw_i. `years` is roughly how long the weights take to cross the band.
    The `limits` apply to the weights times `units`.
    """

    matrix: Array
    reward: Array
    thresholds: Array
    stiffness: Array
    years: float
    limits: Limits
    units: Array


class SmallCostBand:
    """The approximate no-trade band of a `problem` that has no costs and whose factors have linear drifts.

    `forecast` is that of the problem's solution. `followed` holds, for each factor, the share of its distance from its
    mean that the band responds to. In the methods, `state` holds the factors and any regime probabilities, and `most`
    caps the sum of the purchases and the sales.
    """

    def __init__(self, problem: Portfolio, forecast: Forecast, mandate: Mandate, costs: Array) -> None:
        self._market, self._forecast, self._mandate, self._costs = problem.dynamics.market, forecast, mandate, costs
        self._fixed = dict.fromkeys(("t", *problem.labels), 0.0)
        names = [name for labels in problem.labels.values() for name in labels]
        even = {chance_of(name): 1 / len(names) for name in names}
        self._ranges = np.reshape([problem.ranges[name] for name in self._market.factors], (-1, 2)).T
        count, middle = len(self._market.assets), self._ranges.mean(axis=0)
        _, drifts, joint = self._moments(np.vstack([middle, middle + np.eye(len(middle))]))
        reversion = (drifts[0, count:] - drifts[1:, count:]).T
        speeds = reversion.diagonal().clip(1e-6)
        self._means = middle + np.linalg.lstsq(reversion, drifts[0, count:])[0]
        self._spreads, self.followed = np.sqrt(joint[0].diagonal()[count:] / (2 * speeds)), np.ones(len(middle))
        for _ in range(8 * len(middle) * bool(costs.any())):
            typical = dict(zip(self._market.factors, self._means, strict=True)) | even
            self.followed = np.exp(-speeds * self._quadratic(**typical).years)
        # Without factors, a backtest asks about the same state each month, so cache the last one.
        self._about = lru_cache(1)(self._quadratic)

    def weights(self, state: dict[str, float], held: Array, most: float = np.inf) -> Array:
        """Return the weights after the best trade from `held`, as shares of the wealth before the trade's costs."""
        own = self._about(**state)
        return best_trade(own.matrix, own.reward, own.thresholds, held, own.limits, own.units, most)

    def answers(self, state: dict[str, float], held: Array, most: float = np.inf) -> dict[str, Any]:
        """Return `allocation`, `cash`, `band`, `trades` and `cost`, as a solution with trading costs does. Costs are
        paid from cash, and the limits apply to the wealth that is left."""
        wealth, before = 1.0, 0.0
        # Iterate to a fixed point for the wealth after costs. Each round multiplies the error by about the cost rate.
        for _ in range(20):
            weights = self.weights(state, held / wealth, most / wealth)
            trades = wealth * (weights - held / wealth)
            before, wealth = wealth, 1 - float(np.abs(trades) @ self._costs)
            if abs(wealth - before) < 1e-13:
                break
        columns = {"allocation": weights, "band": self._band(self._about(**state), weights, trades), "trades": trades}
        answers = {key: dict(zip(self._market.assets, each.tolist(), strict=True)) for key, each in columns.items()}
        return answers | {"cash": round(1 - float(weights.sum()), 12) + 0.0, "cost": 1 - wealth}

    def _band(self, own: _Quadratic, weights: Array, trades: Array) -> Array:
        """Return each asset's low and high edge (assets, 2), with the other weights as they are after the trade.

        The objective's gradient is taken net of the Lagrange multipliers of the limits that bind. Those are found by
        non-negative least squares, in which the traded assets have by far the most weight.
        """
        (low, high), slopes = self._mandate.bounds, own.reward - own.matrix @ weights
        is_inside = (weights > low + TIGHT) & (weights < high - TIGHT)
        normals, say = (
            own.limits.normals((weights * own.units)[None]) * own.units,
            is_inside * (1 + 1e4 * (trades != 0)),
        )
        if normals.size:
            unexplained = slopes - own.thresholds * np.sign(trades)
            slopes = slopes - scipy.optimize.nnls((normals * say).T, unexplained * say)[0] @ normals
        high = min(high, self._mandate.max_invested) if low == 0 or len(weights) == 1 else high
        lowest, highest = ((weights + (slopes + k * own.thresholds) / own.stiffness).clip(low, high) for k in (-1, 1))
        return np.column_stack([np.minimum(lowest, weights), np.maximum(highest, weights)])

    def _states(self, points: Array, others: dict[str, float]) -> dict[str, Array]:
        factors = dict(zip(self._market.factors, points.T, strict=True))
        return {name: np.full(len(points), value) for name, value in others.items()} | factors

    def _moments(self, points: Array) -> tuple[Array, Array, Array]:
        return self._market.moments(self._states(points, self._fixed))

    def _averaged(self, centres: Array, state: dict[str, float]) -> tuple[Array, Outlook]:
        """Return the joint covariance of assets and factors, and the outlook, each averaged around each of the
        `centres` over the part of the factors' variance that is not followed."""
        count, factors = len(self._market.assets), centres.shape[1]
        # Average over two points along each factor, placed so that they have that variance.
        steps = np.diag(self._spreads * np.sqrt(factors * (1 - self.followed**2)))
        around = np.vstack([steps, -steps]) if factors else np.zeros((1, 0))
        points = np.concatenate(centres[:, None] + around).clip(*self._ranges)
        outlook, joint = self._forecast(self._states(points, state)), self._moments(points)[2]
        # The market's moments are those of its first regime, so rescale them to the forecast's volatilities.
        ratios = np.hstack([outlook.risk.volatility / np.sqrt(np.einsum("nii->ni", joint)[:, :count]), 1 + 0 * points])
        joint *= ratios[:, None] * ratios[:, :, None]
        joint[:, :count, :count] = outlook.covariance
        joint, premiums = (
            part.reshape(len(centres), len(around), *part.shape[1:]).mean(axis=1) for part in (joint, outlook.premiums)
        )
        return joint, Outlook.of(premiums, joint[:, :count, :count])

    def _quadratic(self, /, **state: float) -> _Quadratic:
        mandate, count = self._mandate, len(self._market.assets)
        now = self._forecast({name: np.array([value]) for name, value in state.items()})
        within = mandate.limits_on(now.risk), now.risk.volatility[0]
        if not self._costs.any():
            matrix = now.covariance[0]
            return _Quadratic(
                matrix, now.premiums[0] / mandate.risk_aversion, self._costs, matrix.diagonal(), 0, *within
            )
        # Evaluate at the followed part of the state, and, for finite differences, with each factor moved a little
        # toward the middle of its range.
        factors = np.array([state[name] for name in self._market.factors])
        centre = (self._means + self.followed * (factors - self._means)).clip(*self._ranges)
        moves = np.copysign(np.ptp(self._ranges, axis=0) / 100, self._ranges.mean(axis=0) - centre)
        joint, outlook = self._averaged(np.vstack([centre, centre + np.diag(moves)]), state)
        implied, aims = outlook.premiums, mandate.best_weights(outlook)
        covariances, aim = joint[:, :count, :count], aims[0]
        sizes, directions = np.linalg.eigh(covariances)
        roots = directions * np.sqrt(sizes.clip(0))[:, None] @ directions.swapaxes(1, 2)

        free = aim > mandate.bounds[0] + TIGHT
        # With no cash to spare, all assets share one threshold. Unequal ones would steer new cash to some assets,
        # although it pays the same cost wherever it goes.
        is_shared = mandate.is_spent(aim) and free.sum() > 1
        centring = np.eye(count) - is_shared * free / max(free.sum(), 1)

        def own(matrix: Array, of: Array = centring) -> Array:
            return np.asarray(((of @ matrix) * of).sum(axis=1))

        def shared(values: Array) -> Array:
            return np.full(count, values[free].mean()) if is_shared else values

        # The factor that converts a premium, divided by the risk aversion, to the units of z.
        scale = shared(own(roots[0])) / shared(own(covariances[0]))
        rewards = times(roots, aims) + scale * (implied / mandate.risk_aversion - times(covariances, aims))
        gaps, of_returns = roots @ aim - rewards, roots[0] * aim - np.outer(roots[0] @ aim, aim)
        loadings = centring @ np.hstack([of_returns, (gaps[1:] - gaps[0]).T * self.followed / moves])
        cost, variances = scale * self._costs / mandate.risk_aversion, shared(own(joint[0], loadings))
        # The second term rules out any trade whose gain up to the horizon would not cover its cost.
        thresholds = np.maximum(np.cbrt(1.5 * cost * variances), cost / mandate.horizon)
        # From a uniformly random point in the band, the mean time to reach an edge is 2 theta^2/(3a). On average, a gap
        # from the target lasts half of that.
        years = min(float((thresholds**2).sum() / (3 * variances.sum() + 1e-300)), mandate.horizon / 2)
        return _Quadratic(roots[0], rewards[0], thresholds, own(roots[0]) / centring.diagonal(), years, *within)
