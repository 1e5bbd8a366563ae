"""The HJB equation with trading costs, whose states are the factor and the present weights p.

The value is U(x exp(f)). With excess returns e and their covariance S, the weights move between trades as

    dp_i = p_i (dR_i - p.dR) - p_i ((Sp)_i - p.S.p) dt,    dR = e dt + noise

and the source term of f is r + p.e - A p.S.p/2 a year. The change of measure that weights paths by wealth^(1 - A) adds
to each state's drift (1 - A) times its covariance with log wealth. At the cost k, a purchase of asset i leaves
x (1 + k p_i) unchanged, and a sale leaves x (1 - k p_i) unchanged.
"""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics
from qpinn.problems.singular import Diffusion, SingularEquation

SIGNS = (1.0, -1.0)
"""The sign of a trade to the low edge (a purchase), and of one to the high edge (a sale)."""


class HoldingHJB(SingularEquation):
    """The equation for F = f. Its time s is the share of the horizon that is left."""

    def __init__(self, dynamics: Dynamics, aversion: float, horizon: float, limits: Array, total: float) -> None:
        self._market, self._costs, self._aversion, self._horizon = dynamics.market, dynamics.costs, aversion, horizon
        self.limits, self.total = limits, total
        self.risk_sensitivity, self.sensitivity = 1 - aversion, max(1, abs(1 - aversion))

    def diffusion(self, time: float, states: Sequence[Array]) -> Diffusion:
        market, count = self._market, len(self._costs)
        factors, weights = states[:-count], states[-count:]
        shape = factors[0].shape if factors else (1,)
        state = {name: values.ravel() for name, values in zip(market.factors, factors, strict=True)}
        state["t"] = np.full(shape[0], (1 - time) * self._horizon)
        rate, drifts, covariance = (
            self._horizon * np.moveaxis(each, 0, -1).reshape(*each.shape[1:], *shape) for each in market.moments(state)
        )
        assets, others = range(count), range(count, len(drifts))
        with_wealth = [sum(row[j] * weights[j] for j in assets) for row in covariance]
        variance = sum(with_wealth[i] * weights[i] for i in assets)
        premium = sum((drifts[i] - rate) * weights[i] for i in assets)

        def between(i: int, j: int) -> Array:
            """The covariance of two states. A weight's relative change is its asset's return less that of wealth."""
            own = covariance[i, j] - (i < count) * with_wealth[j] - (j < count) * with_wealth[i]
            own = own + (i < count and j < count) * variance
            return np.asarray(own * (weights[i] if i < count else 1) * (weights[j] if j < count else 1))

        drift = [drifts[j] + self.risk_sensitivity * with_wealth[j] for j in others]
        drift += [
            weights[i] * (drifts[i] - rate - premium - self._aversion * (with_wealth[i] - variance)) for i in assets
        ]
        order = [*others, *assets]
        source = rate + premium - self._aversion * variance / 2
        return Diffusion(source, drift, [[between(i, j) for j in order] for i in order])

    def slope_limits(self, axis: int, shares: Sequence[Array], slopes: Sequence[Array]) -> tuple[Array, Array]:
        # Paying the cost lowers wealth, which raises the other assets' weights.
        worth = 1 - sum(share * slope for j, (share, slope) in enumerate(zip(shares, slopes, strict=True)) if j != axis)
        up, down = (cost * worth / (1 + cost * shares[axis]) for cost in np.multiply(SIGNS, self._costs[axis]))
        return up, down

    def invariant(self, axis: int, side: int, own: Array, other: Array) -> Array:
        return np.asarray(other / (1 + SIGNS[side] * self._costs[axis] * own))
