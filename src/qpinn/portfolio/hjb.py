"""The Hamilton-Jacobi-Bellman equation of a portfolio problem, as a residual.

The value is a known function of s + f, where s measures wealth (see `investor`) and f = (T - t) * model, so the
terminal condition holds exactly. Let b and C be the factors' drift and covariance, theta the assets' Sharpe ratios,
R their correlations and K their covariance with the factors per unit of volatility. With F = 1 + f_s:

    f_t + source + b.grad f + tr(C hess f)/2 + bend grad f.C.grad f/2 + max_p [p.reward - aversion p.R.p/2] = 0

    reward = F theta + K (bend F grad f + grad f_s),    aversion = [F if s is a logarithm] - f_ss - bend F^2

The exposure p is each asset's amount times its volatility, over the cushion. With power utility F = 1 and
aversion = A. The model's inputs are t/T, the factors, s if f depends on it, and the ranged parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Box, Orders, order_of
from qpinn.portfolio.constraints import Bounds
from qpinn.portfolio.investor import Investor, Taste
from qpinn.portfolio.market import Coefficients
from qpinn.portfolio.quadratic import best_within, times
from qpinn.portfolio.span import Span
from qpinn.problems.base import Term
from qpinn.problems.domain import Axis, hammersley, toward_ends


class Setting(NamedTuple):
    """All that the equation needs at N points, but for the model."""

    market: Coefficients
    bounds: Bounds | None
    baseline: Any
    horizon: Array
    remaining: Array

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
    taste: Taste


class Hamiltonian:
    """The equation's terms other than f_t. Derivatives of f come in the row order of `orders`."""

    def __init__(self, investor: Investor, inputs: int, factors: int, pairs: list[tuple[int, int]]) -> None:
        """`pairs` lists the factors (i <= j) whose noises are correlated."""
        self._investor, self._factors, self._pairs = investor, factors, pairs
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
        taste = self._investor.taste(setting.baseline, market.rate, jet.f, jet.slope)
        aversion = self._investor.is_logarithmic * stretch - jet.curvature - taste.bend * stretch**2
        reward = stretch[:, None] * market.sharpe
        if hedging and self._factors:
            pull = (taste.bend * stretch)[:, None] * jet.gradient + jet.cross
            reward += times(market.cross_correlation, market.factor_volatility * pull)
        # Where an early iterate is hardly concave, the maximum has a pole. Clipping makes this policy iteration.
        wanted = reward / np.maximum(aversion, taste.least_aversion)[:, None]
        if setting.bounds is None:
            return Choice(times(market.asset_precision, wanted), reward, aversion, taste)
        low, high, total = setting.bounds
        per_weight = setting.per_weight
        exposure = best_within(
            market.asset_correlation, wanted, low * per_weight, high * per_weight, 1 / per_weight, total
        )
        return Choice(exposure, reward, aversion, taste)

    def myopic(self, setting: Setting) -> Choice:
        """The choice at the horizon, where f is zero."""
        return self.choose(setting, self.jet(np.zeros((len(self.policy_orders), len(setting.remaining)))))

    def __call__(self, setting: Setting, derivatives: Array) -> tuple[Array, Array]:
        """The sum of the terms, and its slope in each derivative. By the envelope theorem, the choice stays fixed."""
        market, jet = setting.market, self.jet(derivatives)
        exposure, reward, aversion, taste = self.choose(setting, jet)
        volatility, stretch = market.factor_volatility, 1 + jet.slope
        variance = market.variance(exposure)
        with_factors = factor_covariance(market, exposure)
        spread = volatility * times(market.factor_correlation, volatility * jet.gradient)
        diffusion = [
            volatility[:, i] * volatility[:, j] * market.factor_correlation[:, i, j] / (1 + (i == j))
            for i, j in self._pairs
        ]
        risk, hedge = _dot(spread, jet.gradient), _dot(with_factors, jet.gradient)
        total = taste.source + _dot(market.factor_drift, jet.gradient) + taste.bend * risk / 2
        total = total + _dot(exposure, reward) - aversion * variance / 2
        for slope, curvature in zip(diffusion, derivatives[len(self.policy_orders) :], strict=True):
            total += slope * curvature

        in_f = taste.source_in_f + taste.bend_in_f * (risk / 2 + stretch * hedge + stretch**2 * variance / 2)
        slopes = [in_f, *(market.factor_drift + taste.bend[:, None] * (spread + stretch[:, None] * with_factors)).T]
        if self._investor.wealth_axis:
            in_slope = taste.source_in_slope + _dot(exposure, market.sharpe) + taste.bend * (hedge + stretch * variance)
            slopes += [in_slope - self._investor.is_logarithmic * variance / 2, variance / 2, *with_factors.T]
        return total, np.array(slopes + diffusion)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def factor_covariance(market: Coefficients, exposure: Array) -> Array:
    """Of s with each factor, a year: shape (N, factors)."""
    return market.factor_volatility * times(market.cross_correlation.swapaxes(1, 2), exposure)


class HJB(Term):
    """The residual is the equation's rate per year, times the horizon and the answer's sensitivity to f."""

    name = "HJB equation"

    def __init__(
        self, box: Box, spans: list[Span], hamiltonian: Hamiltonian, setting: Callable[[Array], Setting], clock: Axis
    ) -> None:
        self._box, self._spans, self._hamiltonian, self._setting = box, spans, hamiltonian, setting
        self._clock = clock
        self.orders = (*hamiltonian.orders, order_of(len(box), 0))

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """With many states, the weights' product would leave few points that count, so most moves into the density.

        An even share stays, enough for each point to roam along about one axis: else nothing holds the edges.
        """
        uniform = hammersley(count, len(self._box), rng).clip(1e-3, 1 - 1e-3)
        weights = np.ones(count)
        grid = np.linspace(0, 1, 513)
        for axis, span in enumerate(self._spans, 1):
            centre, radius, even = self._box.centre[axis], self._box.radius[axis], 1 / len(self._spans)
            squares = span.weight(centre + radius * toward_ends(grid)) ** 2
            density = even + (1 - even) * squares / squares.mean()
            cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
            uniform[:, axis] = np.interp(uniform[:, axis], cumulative / cumulative[-1], grid)
            weights *= span.weight(centre + radius * toward_ends(uniform[:, axis]))
            weights /= np.sqrt(np.interp(uniform[:, axis], grid, density))
        return self._box.from_unit(toward_ends(uniform)), weights

    def prepare(self, points: Array) -> Setting:
        return self._setting(points)

    def linearize(self, prepared: Setting, derivatives: Array) -> tuple[Array, Array]:
        remaining, share = prepared.remaining, prepared.remaining / prepared.horizon
        if self._clock.origin is not None:
            share = share / (self._clock.origin - 1 + share)
        total, slopes = self._hamiltonian(prepared, remaining * derivatives[:-1])
        slopes = np.vstack([remaining * slopes, share])
        slopes[0] -= 1
        scale = prepared.horizon * prepared.baseline.sensitivity
        return scale * (total + share * derivatives[-1] - derivatives[0]), scale * slopes
