"""The small-cost approximation to a band, for any number of assets and factors.

With S the covariance and M its square root, let z be M times the gap between the weights and their targets. Asset i is
left alone while |z_i| is below

    theta_i = (3 k a_i M_ii / (2 A S_ii))^(1/3)

for the cost k, where a_i is the variance of z_i a year. With no cash to spare a purchase needs a sale: returns are then
taken less their mean, and all assets share one theta. For one asset this is the leading term in k over a long horizon,
as it is for two that are fully invested. For more it is only a rule of the same form. S in place of M would be right
for a single trade, but shears the region twice as much as the exact one is.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.mandate import Mandate
from qpinn.portfolio.costs import Trade, trade
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.quadratic import best_within, times

States = dict[str, Array]
_ROUNDING = 1e-9


class SmallCostBand:
    """`targets` gives the weights (states, assets) of the `problem`, which has no costs."""

    def __init__(self, problem: Portfolio, targets: Callable[[States], Array], mandate: Mandate, cost: float) -> None:
        self._dynamics, self._targets, self._mandate, self._cost = problem.dynamics, targets, mandate, cost
        # Without factors, a backtest asks about the same state each month.
        self._about = lru_cache(1)(self._quadratic)

    def __call__(self, state: dict[str, float], held: Array) -> tuple[Trade, Array, Array]:
        """The trade, and each asset's low and high weight with the others as they are after it."""
        (low, high), total = self._mandate.bounds, self._mandate.max_invested
        matrix, reward, thresholds, stiffness = self._about(*(state[name] for name in self._dynamics.market.factors))
        weights, slopes = _best_trade(matrix, reward, thresholds, held.clip(low, high), self._mandate)
        ends = ((weights + (slopes + side * thresholds) / stiffness).clip(low, high) for side in (-1, 1))
        lowest, highest = np.minimum(next(ends), weights), np.maximum(next(ends), weights)
        costs = np.full(len(held), self._cost)
        return trade(held[None], lowest, highest, costs, np.minimum(lowest, 0), total), lowest, highest

    def _quadratic(self, *factors: float) -> tuple[Array, Array, Array, Array]:
        """M, and the reward of a quadratic in it whose top is the target; each theta; and each z's own slope."""
        mandate, axes, count = self._mandate, self._dynamics.factor_axes, len(self._dynamics.market.assets)
        # The state itself, and then with each factor moved a little toward the middle of its range.
        ends = np.reshape([(axis.low, axis.high) for axis in axes], (-1, 2))
        moves = np.copysign(np.ptp(ends, axis=1) / 100, ends.mean(axis=1) - factors)
        points = np.vstack([factors, factors + np.diag(moves)])
        states = dict(zip(self._dynamics.market.factors, points.T, strict=True))
        targets = self._targets(states)
        rates, drifts, joint = self._dynamics.market.moments(states | {"t": np.zeros(len(points))})
        covariances, target = joint[:, :count, :count], targets[0]
        sizes, directions = np.linalg.eigh(covariances)
        roots = directions * np.sqrt(sizes.clip(0))[:, None] @ directions.swapaxes(1, 2)

        free = target > mandate.bounds[0] + _ROUNDING
        # Unequal thresholds would steer new cash, though it pays the same cost wherever it goes.
        is_shared = mandate.is_spent(target) and free.sum() > 1
        centring = np.eye(count) - is_shared * free / max(free.sum(), 1)

        def own(matrix: Array, of: Array = centring) -> Array:
            return np.asarray(((of @ matrix) * of).sum(axis=1))

        def shared(values: Array) -> Array:
            return np.full(count, values[free].mean()) if is_shared else values

        # From a premium over the risk aversion to z.
        scale = shared(own(roots[0])) / shared(own(covariances[0]))
        each = zip(covariances, drifts[:, :count] - rates[:, None], targets, strict=True)
        implied = np.array([mandate.implied_premiums(*at) for at in each]) / mandate.risk_aversion
        rewards = times(roots, targets) + scale * (implied - times(covariances, targets))
        gaps, of_returns = roots @ target - rewards, roots[0] * target - np.outer(roots[0] @ target, target)
        loadings = centring @ np.hstack([of_returns, (gaps[1:] - gaps[0]).T / moves])
        cost = scale * self._cost / mandate.risk_aversion
        # No trade is made that cannot pay by the horizon.
        thresholds = np.maximum(np.cbrt(1.5 * cost * shared(own(joint[0], loadings))), cost / mandate.horizon)
        return roots[0], rewards[0], thresholds, own(roots[0]) / centring.diagonal()


def _best_trade(matrix: Array, reward: Array, thresholds: Array, held: Array, mandate: Mandate) -> tuple[Array, Array]:
    """The w that maximises reward.w - w.matrix.w/2 - thresholds.|w - held| within the limits, and the quadratic's
    slopes there, less the price of cash.

    With each trade's direction fixed this is a quadratic programme. An asset that stays put then turns to where its
    slope points, which can only gain, until none does.
    """
    (low, high), budget, ones = mandate.bounds, np.array([mandate.max_invested]), np.ones((1, len(held)))
    buys = mandate.best_weights(matrix, reward[None] * mandate.risk_aversion)[0] > held
    for _ in range(10 + 2 * len(held)):
        charged, ends = (
            np.where(buys, thresholds, -thresholds),
            np.where(buys, [held, 0 * held + high], [0 * held + low, held]),
        )
        weights = best_within(matrix[None], (reward - charged)[None], ends[:1], ends[1:], ones, budget)[0]
        slopes, stays = reward - matrix @ weights, np.abs(weights - held) < _ROUNDING
        if mandate.is_spent(weights):
            # Between the most that a purchase would gain and the least that a sale would lose.
            gains = slopes - np.where(stays, thresholds, charged)
            losses = slopes - np.where(stays, -thresholds, charged)
            most, least = gains[weights < high - _ROUNDING].max(initial=0), losses[weights > low + _ROUNDING].min()
            slopes = slopes - max((most + least) / 2, 0)
        turns = stays & (np.where(buys, -slopes, slopes) > thresholds + 1e-12) & np.where(buys, held > low, held < high)
        if not turns.any():
            break
        buys ^= turns
    return np.where(stays, held, weights), slopes
