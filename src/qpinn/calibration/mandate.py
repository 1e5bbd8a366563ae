"""Who invests, and within which limits."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.quadratic import best_within


@dataclass(frozen=True)
class Mandate:
    """`max_invested` caps the sum of the weights and `max_weight` each one's size; either may be infinite."""

    risk_aversion: float
    horizon: float
    allow_short: bool
    max_invested: float
    max_weight: float

    @property
    def bounds(self) -> tuple[float, float]:
        return -self.max_weight if self.allow_short else 0.0, self.max_weight

    def exposures(self, assets: int) -> tuple[float, float]:
        """The limits on the total of equal weights."""
        return assets * self.bounds[0], min(assets * self.bounds[1], self.max_invested)

    def best_weights(self, covariance: Array, premiums: Array, scales: Array | None = None) -> Array:
        """For each row of premiums, the weights that are best over an instant. `scales` multiply the volatilities."""
        scales = np.ones_like(premiums) if scales is None else scales
        low, high = (end * scales for end in self.bounds)
        budget = np.full(len(premiums), self.max_invested)
        reward = premiums / scales / self.risk_aversion
        return (best_within(covariance[None], reward, low, high, 1 / scales, budget) / scales).clip(*self.bounds)

    def is_spent(self, weights: Array) -> bool:
        return bool(weights.sum() > self.max_invested - 1e-9)

    def implied_premiums(self, covariance: Array, premiums: Array, weights: Array) -> Array:
        """Those nearest to `premiums` at which these weights, with their hedging part, are best over an instant."""
        implied, (low, high) = self.risk_aversion * covariance @ weights, self.bounds
        free = (weights > low + 1e-9) & (weights < high - 1e-9)
        implied += self.is_spent(weights) * max(float(np.mean((premiums - implied)[free])) if free.any() else 0.0, 0.0)
        held = np.where(weights < high - 1e-9, np.fmin(premiums, implied), np.fmax(premiums, implied))
        return np.where(free, implied, held)

    def investor_keys(self) -> dict[str, Any]:
        cap = {"max_invested": self.max_invested} if np.isfinite(self.max_invested) else {}
        return {"risk_aversion": self.risk_aversion} | cap

    def asset_keys(self) -> dict[str, Any]:
        return {"bounds": list(self.bounds)} if np.isfinite(self.bounds).any() else {}
