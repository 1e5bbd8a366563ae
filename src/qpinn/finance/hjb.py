"""The Hamilton-Jacobi-Bellman equation of a portfolio problem, as a residual.

The value is U(x exp(f)) with f = (T - t) * model, so the terminal condition holds exactly. With risk aversion A,
factor drift b and covariance C, asset covariance V and asset-factor covariance K:

    f_t + r + b.grad f + tr(C hess f)/2 + (1 - A) grad f.C.grad f/2
        + max_w [w.(mu - r + (1 - A) K grad f) - A w.V.w/2] = 0

The model's inputs are t/T, the factors and the ranged parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.finance.market import Coefficients, times
from qpinn.finance.reach import Span
from qpinn.problems.base import Term
from qpinn.problems.domain import sobol, toward_ends


class Setting(NamedTuple):
    """All that the equation needs at N points, but for the model."""

    market: Coefficients
    horizon: Array
    remaining: Array
    risk_aversion: Array


def best_exposure(setting: Setting, gradient: Array) -> tuple[Array, Array]:
    """The best weights times their volatilities (N, assets), and the maximum that they reach (N,)."""
    market, aversion = setting.market, setting.risk_aversion[:, None]
    reward = market.sharpe + (1 - aversion) * times(market.cross_correlation, market.factor_volatility * gradient)
    exposure = times(market.asset_precision, reward) / aversion
    return exposure, (exposure * reward).sum(axis=1) / 2


def tilt(setting: Setting, exposure: Array) -> Array:
    """The drift (N, factors) that weighting paths by marginal utility adds through the portfolio's own risk."""
    market = setting.market
    covariance = market.factor_volatility * times(market.cross_correlation.swapaxes(1, 2), exposure)
    return (1 - setting.risk_aversion[:, None]) * covariance


class HJB(Term):
    """The residual is the equation's rate per year, times the horizon and the value's sensitivity to f."""

    name = "HJB equation"

    def __init__(
        self, box: Box, spans: list[Span], pairs: list[tuple[int, int]], setting: Callable[[Array], Setting]
    ) -> None:
        """`pairs` lists the factors (i <= j) whose noises are correlated."""
        self._box, self._spans, self._pairs, self._setting = box, spans, pairs, setting
        first = [(), *((axis,) for axis in range(1 + len(spans)))]
        self.orders = tuple(order_of(len(box), *axes) for axes in first + [(1 + i, 1 + j) for i, j in pairs])

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """With many factors, the weights' product would leave few points that count; most moves into the density."""
        uniform = sobol(count, len(self._box), rng)
        weights = np.ones(count)
        grid = np.linspace(0, 1, 513)
        for axis, span in enumerate(self._spans, 1):
            centre, radius = self._box.centre[axis], self._box.radius[axis]
            density = span.weight(centre + radius * toward_ends(grid)) ** (2 - 2 / len(self._spans))
            cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
            uniform[:, axis] = np.interp(uniform[:, axis], cumulative / cumulative[-1], grid)
            weights *= span.weight(centre + radius * toward_ends(uniform[:, axis])) ** (1 / len(self._spans))
        return self._box.from_unit(toward_ends(uniform)), weights

    def prepare(self, points: Array) -> Setting:
        return self._setting(points)

    def linearize(self, prepared: Setting, derivatives: Array) -> tuple[Array, Array]:
        market, horizon, remaining, aversion = prepared
        count = len(self._spans)
        gradient, curvatures = (remaining * derivatives[2 : 2 + count]).T, derivatives[2 + count :]
        exposure, gain = best_exposure(prepared, gradient)
        volatility = market.factor_volatility
        pull = (1 - aversion[:, None]) * volatility * times(market.factor_correlation, volatility * gradient)
        diffusion = [
            remaining * volatility[:, i] * volatility[:, j] * market.factor_correlation[:, i, j] / (2 if i == j else 1)
            for i, j in self._pairs
        ]
        residual = (
            remaining / horizon * derivatives[1]
            - derivatives[0]
            + market.rate
            + gain
            + ((market.factor_drift + pull / 2) * gradient).sum(axis=1)
            + sum(slope * curvature for slope, curvature in zip(diffusion, curvatures, strict=True))
        )
        # The envelope theorem: the maximum's slope is that of its argument, with the weights held fixed.
        drift = market.factor_drift + pull + tilt(prepared, exposure)
        slopes = np.vstack([-np.ones_like(remaining), remaining / horizon, remaining * drift.T, *diffusion])
        scale = horizon * np.maximum(1, np.abs(1 - aversion))
        return scale * residual, scale * slopes
