"""The Hamilton-Jacobi-Bellman (HJB) equation of a portfolio problem, reduced to an equation for one unknown f.

The value is a known function of s + f, where s is the coordinate of wealth (see `investor`) and f is zero at the
horizon. Let b and C be the factors' drift and covariance, theta the assets' Sharpe ratios, R their correlations, and K
their covariance with the factors per unit of their own volatility. With the investor's risk sensitivity k and source
term (see `Preferences`), and F = 1 + f_s:

    f_t + source + b.grad f + tr(C hess f)/2 + k grad f.C.grad f/2 + max_p [p.reward - aversion p.R.p/2] = 0

    reward = F theta + K (k F grad f + grad f_s),    aversion = [F if s is a logarithm] - f_ss - k F^2

The "exposure" p is the money in each asset times its volatility, divided by the cushion dx/ds. With power utility of
final wealth, the value is U(x exp(f)), the source is the risk-free rate, k = 1 - A, F = 1 and aversion = A. The model's
inputs are t/T, the factors, s if f depends on it, and the ranged parameters.

With an income, s = log(x/level). If the level has the volatility v and the correlations c with the assets, the reward
gains v c (aversion - A F), and the equation gains further terms in v. For jumps, see `jump_terms`.

Each regime has its own f. A switch at the rate q adds q times the change in the value, divided by the value's slope in
f. With power utility that is q (exp(k g) - 1)/k, for the change g in f. A switch does not change wealth, so this term
does not enter the maximisation over p.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Orders, order_of
from qpinn.portfolio.investor import Investor, Preferences, Switches
from qpinn.portfolio.jump_terms import JumpTerms, PostJump
from qpinn.portfolio.limits import Limits, times
from qpinn.portfolio.market import Coefficients
from qpinn.portfolio.quadratic import best_within


class Setting(NamedTuple):
    """Everything that the equation needs at N points, apart from the model's derivatives."""

    market: Coefficients
    limits: Limits | None
    """The limits, expressed on the exposures."""
    baseline: Any
    time_unit: Array
    """The length in years of one unit of the solver's time."""
    remaining: Array
    model_factor: Array
    """The factor that turns the model's output into f."""
    switches: Switches | None = None

    @property
    def per_weight(self) -> Array:
        """The exposure (N, assets) that a weight of 1 in each asset gives."""
        return self.market.volatility * self.baseline.leverage[:, None]


class Jet(NamedTuple):
    """f and the derivatives on which the policy depends."""

    f: Array
    gradient: Array  # (N, factors)
    slope: Array  # f_s
    curvature: Array  # f_ss
    cross: Array  # (N, factors), grad f_s
    rises: Array  # (rows, N), the model's part of f after the jumps, less that here
    in_level: Array | None = None
    """The slope of f in the log of the income's level. If this and `elasticity`, the elasticity of spending in the
    level, are None, they follow from the slopes in wealth, since doubling both wealth and level changes no weight."""
    elasticity: Array | None = None


class Choice(NamedTuple):
    """The best exposure (N, assets) at each state, and the coefficients of the objective that it maximises."""

    exposure: Array
    reward: Array
    aversion: Array
    preferences: Preferences
    jumps: JumpTerms | None = None

    def gain(self, market: Coefficients) -> Array:
        """The maximised term of the equation: the rate a year at which this exposure increases f."""
        gain = _dot(self.exposure, self.reward) - self.aversion * market.variance(self.exposure) / 2
        return gain + self.jumps.total(self.jumps.at(self.exposure))[0] if self.jumps else gain


class Hamiltonian:
    """The terms of the HJB equation other than f_t.

    The rows of `derivatives` are the derivatives of f listed in `orders`; then f in the other regimes, if the setting
    has `switches`; and then f in the states after jumps, as `post_jumps` describes.
    """

    def __init__(
        self, investor: Investor, inputs: int, factors: int, pairs: list[tuple[int, int]], post_jumps: list[PostJump]
    ) -> None:
        """`pairs` lists the factors (i <= j) whose noises are correlated."""
        self._investor, self._factors, self.pairs, self._post_jumps = investor, factors, pairs, post_jumps
        self._post_jump_rows = sum(len(post_jump.offsets) for post_jump in post_jumps)
        each, wealth = range(1, 1 + factors), 1 + factors
        axes = [(), *((j,) for j in each)]
        axes += [(wealth,), (wealth, wealth), *((j, wealth) for j in each)] if investor.wealth_axis else []
        self.policy_orders: Orders = tuple(order_of(inputs, *taken) for taken in axes)
        self.orders = self.policy_orders + tuple(order_of(inputs, 1 + i, 1 + j) for i, j in pairs)

    def jet(self, setting: Setting, derivatives: Array) -> Jet:
        f, count = derivatives[0], self._factors
        gradient, rises = derivatives[1 : 1 + count].T, derivatives[len(derivatives) - self._post_jump_rows :] - f
        if not self._investor.wealth_axis:
            return Jet(f, gradient, np.zeros_like(f), np.zeros_like(f), np.zeros_like(gradient), rises)
        known = self._investor.known_part(setting.baseline)
        slope, curvature = derivatives[1 + count] + known[1], derivatives[2 + count] + known[2]
        return Jet(f + known[0], gradient, slope, curvature, derivatives[3 + count : 3 + 2 * count].T, rises)

    def choose(self, setting: Setting, jet: Jet, *, hedging: bool = True) -> Choice:
        market, stretch = setting.market, 1 + jet.slope
        preferences = self._investor.preferences(setting.baseline, market.rate, jet.f, jet.slope)
        k = preferences.risk_sensitivity
        aversion = self._investor.is_logarithmic * stretch - jet.curvature - k * stretch**2
        reward = stretch[:, None] * market.sharpe
        if hedging and self._factors:
            hedged = (k * stretch)[:, None] * jet.gradient + jet.cross
            reward += times(market.cross_correlation, market.factor_volatility * hedged)
        if hedging and market.income:
            felt = aversion + (k - 1) * stretch if jet.elasticity is None else (k - 1) * stretch * jet.elasticity
            reward += (market.income.volatility * felt)[:, None] * market.income.with_assets
        # The maximum has a pole where an early iterate is barely concave. With the aversion clipped, the step is one of
        # policy iteration.
        clipped = np.maximum(aversion, preferences.least_aversion)[:, None]
        if market.jumps:
            jumps = self._jump_terms(setting, k, jet.rises if hedging else self._in_wealth_alone(jet.rises))
            exposure = jumps.best(
                clipped[..., None] * market.asset_correlation, reward, partial(best_within, limits=setting.limits)
            )
            return Choice(exposure, reward, aversion, preferences, jumps)
        if setting.limits is None:
            return Choice(times(market.asset_precision, reward / clipped), reward, aversion, preferences)
        exposure = best_within(market.asset_correlation, reward / clipped, setting.limits)
        return Choice(exposure, reward, aversion, preferences)

    def _jump_terms(self, setting: Setting, k: Array, rises: Array) -> JumpTerms:
        assert setting.market.jumps
        intensity, sizes = setting.market.jumps
        liquid = 1 + self._investor.known_part(setting.baseline)[1] + np.zeros_like(k)
        return JumpTerms(intensity, sizes / setting.per_weight[:, None], k, liquid, self._post_jumps, rises)

    def _in_wealth_alone(self, rises: Array) -> Array:
        """The changes in f at jumps that are due to wealth alone, without the part due to jumps in the factors."""
        moved = [each for each in self._post_jumps if len(each.offsets)]
        parts = (rises[each.rows] - each.series[0, 0] @ rises[each.rows] for each in moved)
        return np.vstack([rises[:0], *parts])

    def myopic(self, setting: Setting) -> Choice:
        """The optimal choice when the model's f and all its derivatives are zero, as they are at the horizon."""
        zeros = np.zeros((len(self.orders) + self._post_jump_rows, len(setting.remaining)))
        return self.choose(setting, self.jet(setting, zeros))

    def __call__(self, setting: Setting, derivatives: Array, *, saving: bool = True) -> tuple[Array, Array]:
        """The sum of the terms (N,), and its slope in each row of `derivatives`.

        By the envelope theorem, the slopes are taken with the optimal choice held fixed. If `saving` is false, the
        income and spending of an investor with an income are left out.
        """
        market, jet = setting.market, self.jet(setting, derivatives)
        exposure, _, _, preferences, jumps = choice = self.choose(setting, jet)
        total, variance, spread, diffusion = self._without_jumps_or_income(market, jet, choice, derivatives)
        stretch, k, with_factors = 1 + jet.slope, preferences.risk_sensitivity, factor_covariance(market, exposure)
        risk, hedge = _dot(spread, jet.gradient), _dot(with_factors, jet.gradient)
        total_risk = risk / 2 + stretch * hedge + stretch**2 * variance / 2
        in_f = preferences.source_in_f + preferences.risk_sensitivity_in_f * total_risk
        slopes = [in_f, *(market.factor_drift + k[:, None] * (spread + stretch[:, None] * with_factors)).T]
        if self._investor.wealth_axis:
            in_slope = preferences.source_in_slope + _dot(exposure, market.sharpe) + k * (hedge + stretch * variance)
            slopes += [in_slope - self._investor.is_logarithmic * variance / 2, variance / 2, *with_factors.T]
        if switches := setting.switches:
            rises = derivatives[len(self.orders) : len(self.orders) + len(switches.rates)] - derivatives[0]
            gains, in_others = self._investor.switch(setting.baseline, jet.f, rises + switches.shifts)
            rates = switches.rates * switches.weights
            total, slopes[0] = total + (rates * gains).sum(axis=0), in_f - (rates * (1 + k * gains)).sum(axis=0)
            diffusion = [*diffusion, *rates * in_others]
        if jumps:
            added, in_rises = jumps.total(jumps.at(exposure))
            total, slopes[0], diffusion = total + added, slopes[0] - in_rises.sum(axis=0), [*diffusion, *in_rises]
        found = np.array(slopes + diffusion)
        if market.income:
            total += self._add_income_risk(market, jet, choice, found)
        if saving and (saved := self._investor.saving(setting.baseline, jet.f, jet.slope)):
            added, in_f, in_slope = saved
            total += added
            found[0] += in_f
            found[1 + self._factors] += in_slope
        return total, found

    def total(self, setting: Setting, derivatives: Array) -> Array:
        """The sum of the terms, without its slopes. With many factors, the slopes would double the time taken."""
        if setting.market.jumps or setting.switches or self._investor.has_income:
            return self(setting, derivatives)[0]
        jet = self.jet(setting, derivatives)
        total = self._without_jumps_or_income(setting.market, jet, self.choose(setting, jet), derivatives)[0]
        saved = self._investor.saving(setting.baseline, jet.f, jet.slope)
        return total + saved[0] if saved else total

    def _without_jumps_or_income(
        self, market: Coefficients, jet: Jet, choice: Choice, derivatives: Array
    ) -> tuple[Array, Array, Array, list[Array]]:
        """The sum of the terms other than those of jumps, switches and income, with three intermediate results.

        These are the portfolio's variance, C grad f, and the sum's slopes in the second derivatives along the factors.
        """
        exposure, reward, aversion, preferences, _ = choice
        volatility, variance = market.factor_volatility, market.variance(exposure)
        spread = volatility * times(market.factor_correlation, volatility * jet.gradient)
        diffusion = [
            volatility[:, i] * volatility[:, j] * (market.factor_correlation[:, i, j] / (1 + (i == j)))
            for i, j in self.pairs
        ]
        total = preferences.source + _dot(market.factor_drift, jet.gradient)
        total = total + preferences.risk_sensitivity * _dot(spread, jet.gradient) / 2
        total = total + _dot(exposure, reward) - aversion * variance / 2
        for slope, curvature in zip(diffusion, derivatives[len(self.policy_orders) :], strict=False):
            total += slope * curvature
        return total, variance, spread, diffusion

    def _add_income_risk(self, market: Coefficients, jet: Jet, choice: Choice, slopes: Array) -> Array:
        """Return the income risk's terms that are not in the reward, and add its slopes to `slopes` in place."""
        assert market.income
        count, k, stretch = self._factors, choice.preferences.risk_sensitivity, 1 + jet.slope
        volatility, with_assets, with_factors = market.income
        with_factors = volatility[:, None] * market.factor_volatility * with_factors
        hedged, variance = volatility * (choice.exposure * with_assets).sum(axis=1), volatility**2
        along, more_variance = _dot(with_factors, jet.gradient), variance - 2 * hedged
        slopes[1 : 1 + count] -= k * jet.slope * with_factors.T
        slopes[1 + count] += (k * stretch - 0.5) * more_variance + (1 - k) * (variance - hedged) - k * along
        slopes[2 + count] += more_variance / 2
        slopes[3 + count : 3 + 2 * count] -= with_factors.T
        own = ((1 - k) * (stretch - 0.5) - choice.aversion / 2) * variance
        return own - k * jet.slope * along - _dot(with_factors, jet.cross)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("nk,nk->n", left, right)


def factor_covariance(market: Coefficients, exposure: Array) -> Array:
    """The covariance a year of the wealth coordinate s with each factor: shape (N, factors)."""
    return market.factor_volatility * times(market.cross_correlation.swapaxes(1, 2), exposure)
