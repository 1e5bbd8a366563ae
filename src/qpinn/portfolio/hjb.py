"""The Hamilton-Jacobi-Bellman equation of a portfolio problem.

The value is a known function of s + f, where s measures wealth (see `investor`) and f is zero at the horizon.
Let b and C be the factors' drift and covariance, theta the assets' Sharpe ratios,
R their correlations and K their covariance with the factors per unit of volatility. With the investor's risk
sensitivity k and F = 1 + f_s:

    f_t + source + b.grad f + tr(C hess f)/2 + k grad f.C.grad f/2 + max_p [p.reward - aversion p.R.p/2] = 0

    reward = F theta + K (k F grad f + grad f_s),    aversion = [F if s is a logarithm] - f_ss - k F^2

The exposure p is each asset's amount times its volatility, over the cushion. With power utility F = 1 and
aversion = A. The model's inputs are t/T, the factors, s if f depends on it, and the ranged parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Orders, order_of
from qpinn.portfolio.constraints import Bounds
from qpinn.portfolio.investor import Investor, Preferences
from qpinn.portfolio.market import Coefficients
from qpinn.portfolio.quadratic import best_within, times


class Setting(NamedTuple):
    """All that the equation needs at N points, but for the model."""

    market: Coefficients
    bounds: Bounds | None
    baseline: Any
    horizon: Array
    remaining: Array
    model_factor: Array
    """f over the model."""

    @property
    def per_weight(self) -> Array:
        """The exposure that all of wealth in each asset would give."""
        return self.market.volatility * self.baseline.leverage[:, None]


class Jet(NamedTuple):
    """f and the derivatives on which the policy depends."""

    f: Array
    gradient: Array  # (N, factors)
    slope: Array  # f_s
    curvature: Array  # f_ss
    cross: Array  # (N, factors), grad f_s


class Choice(NamedTuple):
    """The best exposure (N, assets) at each state, and the quadratic that it maximises."""

    exposure: Array
    reward: Array
    aversion: Array
    preferences: Preferences


class Hamiltonian:
    """The equation's terms other than f_t. Derivatives of f come in the row order of `orders`."""

    def __init__(self, investor: Investor, inputs: int, factors: int, pairs: list[tuple[int, int]]) -> None:
        """`pairs` lists the factors (i <= j) whose noises are correlated."""
        self._investor, self._factors, self.pairs = investor, factors, pairs
        each, wealth = range(1, 1 + factors), 1 + factors
        axes = [(), *((j,) for j in each)]
        axes += [(wealth,), (wealth, wealth), *((j, wealth) for j in each)] if investor.wealth_axis else []
        self.policy_orders: Orders = tuple(order_of(inputs, *taken) for taken in axes)
        self.orders = self.policy_orders + tuple(order_of(inputs, 1 + i, 1 + j) for i, j in pairs)

    def jet(self, derivatives: Array) -> Jet:
        f, count = derivatives[0], self._factors
        gradient = derivatives[1 : 1 + count].T
        if not self._investor.wealth_axis:
            return Jet(f, gradient, np.zeros_like(f), np.zeros_like(f), np.zeros_like(gradient))
        return Jet(
            f, gradient, derivatives[1 + count], derivatives[2 + count], derivatives[3 + count : 3 + 2 * count].T
        )

    def choose(self, setting: Setting, jet: Jet, *, hedging: bool = True) -> Choice:
        market, stretch = setting.market, 1 + jet.slope
        preferences = self._investor.preferences(setting.baseline, market.rate, jet.f, jet.slope)
        aversion = self._investor.is_logarithmic * stretch - jet.curvature - preferences.risk_sensitivity * stretch**2
        reward = stretch[:, None] * market.sharpe
        if hedging and self._factors:
            hedged = (preferences.risk_sensitivity * stretch)[:, None] * jet.gradient + jet.cross
            reward += times(market.cross_correlation, market.factor_volatility * hedged)
        # Where an early iterate is hardly concave, the maximum has a pole. Clipping makes this policy iteration.
        wanted = reward / np.maximum(aversion, preferences.least_aversion)[:, None]
        if setting.bounds is None:
            return Choice(times(market.asset_precision, wanted), reward, aversion, preferences)
        low, high, total = setting.bounds
        per_weight = setting.per_weight
        exposure = best_within(
            market.asset_correlation, wanted, low * per_weight, high * per_weight, 1 / per_weight, total
        )
        return Choice(exposure, reward, aversion, preferences)

    def myopic(self, setting: Setting) -> Choice:
        """The choice at the horizon, where f is zero."""
        return self.choose(setting, self.jet(np.zeros((len(self.policy_orders), len(setting.remaining)))))

    def __call__(self, setting: Setting, derivatives: Array) -> tuple[Array, Array]:
        """The sum of the terms, and its slope in each derivative. By the envelope theorem, the choice stays fixed."""
        market, jet = setting.market, self.jet(derivatives)
        exposure, reward, aversion, preferences = self.choose(setting, jet)
        volatility, stretch, k = market.factor_volatility, 1 + jet.slope, preferences.risk_sensitivity
        variance = market.variance(exposure)
        with_factors = factor_covariance(market, exposure)
        spread = volatility * times(market.factor_correlation, volatility * jet.gradient)
        diffusion = [
            volatility[:, i] * volatility[:, j] * market.factor_correlation[:, i, j] / (1 + (i == j))
            for i, j in self.pairs
        ]
        risk, hedge = _dot(spread, jet.gradient), _dot(with_factors, jet.gradient)
        total = preferences.source + _dot(market.factor_drift, jet.gradient) + k * risk / 2
        total = total + _dot(exposure, reward) - aversion * variance / 2
        for slope, curvature in zip(diffusion, derivatives[len(self.policy_orders) :], strict=True):
            total += slope * curvature

        total_risk = risk / 2 + stretch * hedge + stretch**2 * variance / 2
        in_f = preferences.source_in_f + preferences.risk_sensitivity_in_f * total_risk
        slopes = [in_f, *(market.factor_drift + k[:, None] * (spread + stretch[:, None] * with_factors)).T]
        if self._investor.wealth_axis:
            in_slope = preferences.source_in_slope + _dot(exposure, market.sharpe) + k * (hedge + stretch * variance)
            slopes += [in_slope - self._investor.is_logarithmic * variance / 2, variance / 2, *with_factors.T]
        return total, np.array(slopes + diffusion)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def factor_covariance(market: Coefficients, exposure: Array) -> Array:
    """Of s with each factor, a year: shape (N, factors)."""
    return market.factor_volatility * times(market.cross_correlation.swapaxes(1, 2), exposure)
