"""Paths of wealth under a policy, and the utility that they bring. Nothing here uses the HJB equation.

Two things cut the variance of the realised utility, and neither can bias it, however wrong the solved model is.
Paths are drawn with a drift toward high marginal utility and weighted back. And the solved value's own martingale,
whose mean is zero, is subtracted.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.market import State, column
from qpinn.portfolio.quadratic import times
from qpinn.solution.fields import Field
from qpinn.verification.extension import extended, nearest
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.timeline import Timeline

Rule = Callable[[Setting, Policy], Array]
"""Chooses each path's exposures, given the solved policy there."""

_LARGEST_TILT = 5.0


def solved_rule(setting: Setting, policy: Policy) -> Array:
    return policy.choice.exposure


class Moment(NamedTuple):
    """All paths at the start of one step."""

    state: State
    setting: Setting
    policy: Policy
    importance: Array
    """Each path's weight, discounted to the start."""
    outside: Array


class Simulator:
    """Runs on the levels of one timeline share their noise, whatever their rule."""

    def __init__(self, paths: Paths, field: Field) -> None:
        self.paths, self._field, self._problem = paths, field, paths.problem
        self._dynamics, self._axes = paths.problem.dynamics, paths.problem.axes

    def policy(self, state: State) -> tuple[Setting, Policy, Array]:
        """The last array says which states lie outside the solved box."""
        points, setting = self._problem.model_points(state), self._dynamics.setting_in(self._axes, state)
        # A parabola in wealth would soon stop being concave.
        read = nearest if self._dynamics.investor.wealth_axis else extended
        derivatives, outside = read(self._field, points, self._dynamics.hamiltonian.policy_orders)
        return setting, self._dynamics.policy(setting, state["x"], derivatives), outside

    def run(
        self,
        timeline: Timeline,
        rule: Rule = solved_rule,
        *,
        tilted: bool = True,
        watch: Callable[[Moment], None] | None = None,
    ) -> Array:
        """Independent estimates of the expected utility, one for each pair of paths."""
        investor, paths, state = self._dynamics.investor, self.paths, dict(self.paths.start)
        discount = column(investor.discount, state)
        utility, importance = np.zeros_like(discount), np.ones_like(discount)
        noises = timeline.normals(paths.seed, paths.count, len(self._axes) + 1)
        rng = np.random.default_rng([paths.seed, timeline.level, 1])
        for (now, then), noise in zip(pairwise(timeline.times), noises, strict=True):
            dt, state["t"] = then - now, np.full_like(discount, now + timeline.instant)
            setting, policy, outside = self.policy(state)
            if watch:
                watch(Moment(state, setting, policy, importance, outside))
            market, exposure, valuation = setting.market, rule(setting, policy), policy.valuation
            root, inverse = paths.roots(market)
            shared = times(inverse, times(market.cross_correlation.swapaxes(1, 2), exposure))
            own = np.sqrt((market.variance(exposure) - (shared**2).sum(axis=1)).clip(0))
            loading = np.column_stack([shared, own])
            of_value = (1 + policy.jet.slope[:, None]) * loading
            of_value[:, :-1] += times(root, market.factor_volatility * policy.jet.gradient)
            sensitivity = tilted * policy.choice.preferences.risk_sensitivity[:, None]
            tilt = (sensitivity * of_value).clip(-_LARGEST_TILT, _LARGEST_TILT) * dt**0.5
            normals = noise + tilt

            # The step that the untilted noise would have made has surprises of mean zero, whatever their shape.
            step = paths.step(state, np.stack([times(root, each[:, :-1]) for each in (normals, noise)]), dt, rng)
            drawn, plain = (
                np.column_stack([times(inverse, surprises), each[:, -1]])
                for surprises, each in zip(step.surprises, (normals, noise), strict=True)
            )
            control = valuation.slope * (of_value * plain).sum(axis=1) * dt**0.5
            utility -= importance * (control - valuation.value * (tilt * noise).sum(axis=1))
            spent = 0.0 if valuation.consumption is None else valuation.consumption * state["x"]
            if valuation.consumption is not None:
                utility += importance * investor.utility(state, np.asarray(spent)) * dt
            importance = importance * np.exp((tilt * (tilt / 2 - normals)).sum(axis=1) - discount * dt)

            shock = (loading * drawn).sum(axis=1) * dt**0.5
            wealth = self._next_wealth(state, setting, exposure, spent, shock, dt)
            state = state | step.factors | {"t": np.full_like(wealth, then), "x": wealth}
        bequest = column(investor.bequest, state)
        return by_pair(utility + np.where(bequest > 0, importance * bequest * investor.utility(state, state["x"]), 0))

    def _next_wealth(
        self, state: State, setting: Setting, exposure: Array, spent: Array | float, shock: Array, dt: float
    ) -> Array:
        investor, market, wealth = self._dynamics.investor, setting.market, state["x"]
        cushion, gain = wealth / setting.baseline.leverage, (exposure * market.sharpe).sum(axis=1) * dt + shock
        if not investor.is_logarithmic:
            return wealth + (market.rate * wealth - spent) * dt + cushion * gain
        # The wealth above the floor grows geometrically, and so never falls through it.
        reserve, later = wealth - cushion, investor.reserve(state, setting.remaining - dt)
        cushion = np.maximum(cushion + reserve * np.exp(market.rate * dt) - later - spent * dt, 1e-12 * cushion)
        return later + cushion * np.exp((market.rate - market.variance(exposure) / 2) * dt + gain)


class Fan(NamedTuple):
    """Percentiles, with shape (times, 5), of wealth and of the share invested; and how many paths left the box."""

    times: Array
    wealth: Array
    invested: Array
    left_box: float


FAN_PERCENTILES = (5, 25, 50, 75, 95)


def fan(simulator: Simulator, timeline: Timeline) -> Fan:
    rows, left = [], []

    def watch(moment: Moment) -> None:
        invested = (moment.policy.choice.exposure / moment.setting.per_weight).sum(axis=1)
        rows.append((moment.state["t"][0], *np.percentile([moment.state["x"], invested], FAN_PERCENTILES, axis=1).T))
        left.append(moment.outside)

    with np.errstate(all="ignore"):
        simulator.run(timeline, tilted=False, watch=watch)
    moments, wealth, invested = map(np.array, zip(*rows, strict=True))
    return Fan(moments, wealth, invested, float(np.any(left, axis=0).mean()))
