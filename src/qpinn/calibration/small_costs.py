"""The small-cost approximation to a band, for any number of assets and factors.

Let z be the covariance times the gap between the weights and their targets, so that A z is what a little less of each
asset would gain a year. Asset i is left alone while |z_i| is below

    theta_i = (3 k a_i / 2A)^(1/3)

for the cost k, where a_i is the variance of z_i a year. With no cash to spare a purchase needs a sale: z is then taken
less its mean, and all share the mean of the a_i. For one asset this is the leading term in k over a long horizon, as it
is for two that are fully invested. For more it is only a rule of the same form. No trade is made that cannot pay by the
horizon.
"""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.mandate import Mandate
from qpinn.portfolio.costs import Trade, trade
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.quadratic import best_within

States = dict[str, Array]
_ROUNDING = 1e-9


class SmallCostBand:
    """`targets` gives the weights (states, assets) of the `problem`, which has no costs."""

    def __init__(self, problem: Portfolio, targets: Callable[[States], Array], mandate: Mandate, cost: float) -> None:
        self._dynamics, self._targets, self._mandate, self._cost = problem.dynamics, targets, mandate, cost

    def __call__(self, state: dict[str, float], held: Array) -> tuple[Trade, Array, Array]:
        """The trade, and each asset's low and high weight with the others as they are after it."""
        (low, high), total = self._mandate.bounds, self._mandate.max_invested
        covariance, reward, thresholds, stiffness = self._about(state)
        weights, slopes = _best_trade(covariance, reward, thresholds, held.clip(low, high), self._mandate)
        ends = ((weights + (slopes + side * thresholds) / stiffness).clip(low, high) for side in (-1, 1))
        lowest, highest = np.minimum(next(ends), weights), np.maximum(next(ends), weights)
        costs = np.full(len(held), self._cost)
        return trade(held[None], lowest, highest, costs, np.minimum(lowest, 0), total), lowest, highest

    def _about(self, state: dict[str, float]) -> tuple[Array, Array, Array, Array]:
        """The covariance and the reward of a quadratic whose top is the target; each theta; and each z's slope."""
        mandate, axes, count = self._mandate, self._dynamics.factor_axes, len(self._dynamics.market.assets)
        # The state itself, and then with each factor moved a little toward the middle of its range.
        moves = np.array([np.copysign((a.high - a.low) / 100, (a.low + a.high) / 2 - state[a.name]) for a in axes])
        states = {a.name: state[a.name] + moves[j] * np.eye(1 + len(axes))[1 + j] for j, a in enumerate(axes)}
        targets = self._targets(states)
        rates, drifts, joint = self._dynamics.market.moments(states | {"t": np.zeros(1 + len(axes))})
        covariances, target = joint[:, :count, :count], targets[0]
        each = zip(covariances, drifts[:, :count] - rates[:, None], targets, strict=True)
        rewards = np.array([mandate.implied_premiums(*own) for own in each]) / mandate.risk_aversion
        gaps, covariance = covariances @ target - rewards, covariances[0]
        of_returns = covariance * target - np.outer(covariance @ target, target)
        loadings, stiffness = np.hstack([of_returns, (gaps[1:] - gaps[0]).T / moves]), covariance.diagonal()
        free, cost = target > mandate.bounds[0] + _ROUNDING, self._cost / mandate.risk_aversion
        if mandate.is_spent(target) and free.sum() > 1:
            loadings, mean = loadings[free] - loadings[free].mean(axis=0), covariance[free].mean(axis=0)
            stiffness = (stiffness - 2 * mean + mean[free].mean()) * free.sum() / (free.sum() - free)
            # Unequal thresholds would steer new cash, though it pays the same cost wherever it goes.
            variances = np.full(count, ((loadings @ joint[0]) * loadings).sum() / free.sum())
        else:
            variances = ((loadings @ joint[0]) * loadings).sum(axis=1)
        return covariance, rewards[0], np.maximum(np.cbrt(1.5 * cost * variances), cost / mandate.horizon), stiffness


def _best_trade(
    covariance: Array, reward: Array, thresholds: Array, held: Array, mandate: Mandate
) -> tuple[Array, Array]:
    """The w that maximises reward.w - w.covariance.w/2 - thresholds.|w - held| within the limits, and the quadratic's
    slopes there, less the price of cash.

    With each trade's direction fixed this is a quadratic programme. An asset that stays put then turns to where its
    slope points, which can only gain, until none does.
    """
    (low, high), budget, ones = mandate.bounds, np.array([mandate.max_invested]), np.ones((1, len(held)))
    buys = mandate.best_weights(covariance, reward[None] * mandate.risk_aversion)[0] > held
    for _ in range(10 + 2 * len(held)):
        charged, ends = (
            np.where(buys, thresholds, -thresholds),
            np.where(buys, [held, 0 * held + high], [0 * held + low, held]),
        )
        weights = best_within(covariance[None], (reward - charged)[None], ends[:1], ends[1:], ones, budget)[0]
        slopes, stays = reward - covariance @ weights, np.abs(weights - held) < _ROUNDING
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
