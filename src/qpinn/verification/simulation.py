"""Monte Carlo simulation of wealth under a policy, and of its expected utility. Nothing here uses the HJB equation.

Three techniques reduce the variance, and none can bias the result, however wrong the solution is. Paths come in
antithetic pairs. Importance sampling adds a drift (the "tilt") towards high marginal utility, draws harmful jumps and
switches of regime more often, and corrects for both by the likelihood ratio. And the solved value's martingale, whose
mean is zero, is subtracted as a control variate.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.income import LEVEL, UNREAD
from qpinn.portfolio.investor import annuity
from qpinn.portfolio.limits import times
from qpinn.portfolio.market import Coefficients, State, column
from qpinn.solution.fields import Field
from qpinn.verification.arrivals import Arrivals, after_jumps, after_switches
from qpinn.verification.extension import extended, nearest
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.timeline import Timeline

Rule = Callable[[Setting, Policy], Array]
"""Chooses each path's exposures, given the solved policy there."""

Spending = Callable[[State, Array], Array]
"""Chooses what each path spends a year, given what the solved policy would."""

_LARGEST_TILT = 5.0


def solved_rule(setting: Setting, policy: Policy) -> Array:
    return policy.choice.exposure


class Moment(NamedTuple):
    """All paths at the start of one step."""

    state: State
    setting: Setting
    policy: Policy
    importance: Array
    """Each path's likelihood ratio, times its discount factor from the start."""
    outside: Array
    spent: Array
    planned: Array
    """What the solved policy would spend. This and `spent` are in money a year."""
    exposure: Array


class Simulator:
    """Simulates a portfolio with no trading costs. Runs at any level of one timeline, with any rule, share noise."""

    def __init__(self, paths: Paths, field: Field) -> None:
        self.paths, self._field, self._problem = paths, field, paths.problem
        self._dynamics, self._axes = paths.problem.dynamics, paths.problem.axes
        # If wealth is an input, use the nearest point of the box: a parabola in wealth would soon stop being concave.
        self._reader = nearest if self._dynamics.investor.wealth_axis else extended

    def policy(self, state: State) -> tuple[Setting, Policy, Array]:
        """The setting and the solved policy at each state, and which states lie outside the solved box.

        Outside the box the solution is continued as a parabola. If wealth is an input, as with a utility formula, the
        policy at the nearest point of the box is used instead. With an income, wealth may run out. Below the range, or
        a tenth of a year's income if that is less, the weights stay as they are there and spending falls to the income.
        """
        investor, box = self._dynamics.investor, self._field.box
        if not investor.has_income:
            return self._read(state)
        axis = 1 + len(self._axes)
        inside = (state["x"] / state[LEVEL]).clip(np.exp(box.low[axis] + UNREAD), np.exp(box.high[axis])) * state[LEVEL]
        setting, (jet, choice, _), outside = self._read({**state, "x": inside})
        valuation, slope = investor.beyond(setting.baseline, inside, jet.f, jet.slope, state["x"] / inside)
        # Running out of savings is part of the policy, so low wealth does not count as leaving the box.
        return setting, Policy(jet._replace(slope=slope), choice, valuation), outside | (state["x"] > 1.001 * inside)

    def _read(self, state: State) -> tuple[Setting, Policy, Array]:
        points, setting = self._problem.model_points(state), self._dynamics.setting_in(self._axes, state)
        read, orders = self._reader, self._dynamics.hamiltonian.policy_orders
        derivatives, outside = read(self._field, points, orders)
        after = [read(self._field, each, orders[:1])[0] for each in self._problem.post_jumps(points)]
        return setting, self._dynamics.policy(setting, state["x"], np.vstack([derivatives, *after])), outside

    def run(
        self,
        timeline: Timeline,
        rule: Rule = solved_rule,
        *,
        spending: Spending | None = None,
        tilted: bool | Array = True,
        switching: bool | Array = True,
        watch: Callable[[Moment], None] | None = None,
    ) -> Array:
        """Independent estimates of the expected utility, one for each antithetic pair of paths.

        Nobody dies on a path: the hazard of death is part of the discount rate. With no horizon, the solved value
        stands in for the utility after the last step. Paths that are not `tilted` use no importance sampling, and those
        that are not `switching` stay in their regime.
        """
        dynamics, paths, state = self._dynamics, self.paths, dict(self.paths.start)
        utility, importance, (arrivals, switchings) = np.zeros(paths.count), np.ones(paths.count), paths.arrivals()
        noises = timeline.normals(
            paths.seed, paths.count, len(dynamics.market.noises) - len(dynamics.market.assets) + 1
        )
        rng, has_income = np.random.default_rng([paths.seed, timeline.level, 1]), dynamics.investor.has_income
        for (now, then), noise in zip(pairwise(timeline.times), noises, strict=True):
            dt, state["t"] = then - now, np.full(paths.count, now + timeline.instant)
            setting, policy, outside = self.policy(state)
            market, exposure, valuation = setting.market, rule(setting, policy), policy.valuation
            planned = state["x"] * (0 if valuation.consumption is None else valuation.consumption)
            income, planned = self._cash_flows(state, setting, planned, dt) if has_income else (0.0, planned)
            spent = self._cash_flows(state, setting, spending(state, planned), dt)[1] if spending else planned
            if watch:
                watch(Moment(state, setting, policy, importance, outside, spent, planned, exposure))
            root, inverse = paths.roots(market)
            shared = times(inverse, times(market.with_noises.swapaxes(1, 2), exposure))
            own = np.sqrt((market.variance(exposure) - (shared**2).sum(axis=1)).clip(0))
            loading = np.column_stack([shared, own])
            of_value = (1 + policy.jet.slope[:, None]) * loading
            in_level = -policy.jet.slope if policy.jet.in_level is None else policy.jet.in_level
            of_income = [in_level * market.income.volatility] if market.income else []
            of_value[:, :-1] += times(
                root, np.column_stack([market.factor_volatility * policy.jet.gradient, *of_income])
            )
            sensitivity = (tilted * policy.choice.preferences.risk_sensitivity)[:, None]
            tilt = (sensitivity * of_value).clip(-_LARGEST_TILT, _LARGEST_TILT) * dt**0.5
            normals = noise + tilt

            # Step with the untilted noise too. Its innovations have mean zero whatever their distribution, as the
            # control variate needs.
            step = paths.step(state, np.stack([times(root, each[:, :-1]) for each in (normals, noise)]), dt, rng)
            drawn, plain = (
                np.column_stack([times(inverse, innovations), each[:, -1]])
                for innovations, each in zip(step.innovations, (normals, noise), strict=True)
            )
            control = valuation.slope * (of_value * plain).sum(axis=1) * dt**0.5
            control -= valuation.value * (tilt * noise).sum(axis=1)
            flow, discount = dynamics.investor.flow(state, valuation, spent)
            decay = (tilt * (tilt / 2 - normals)).sum(axis=1) - discount * dt

            shock = (loading * drawn).sum(axis=1) * dt**0.5
            wealth = self._next_wealth(state, setting, exposure, spent - income, shock, dt)
            switched = setting.switches and self._switches(switchings, state, setting, policy, dt * switching, tilted)
            state = state | step.factors | {"t": np.full_like(wealth, then), "x": wealth}
            if market.income:
                swing = market.income.volatility * dt**0.5
                state[LEVEL] = state[LEVEL] * np.exp(swing * (step.innovations[0, :, -1] - swing / 2))
            if market.jumps:
                counts, of_jumps, weight = _jumps(arrivals, setting, policy, exposure, sensitivity, dt)
                ratios = 1 + np.einsum("njk,nk->nj", market.jumps.sizes, exposure / setting.per_weight)
                state = after_jumps(dynamics.market.jumps, state, counts) | {
                    "x": wealth * (ratios**counts).prod(axis=1)
                }
                control, decay = control + of_jumps, decay + weight
            if switched:
                counts, of_switches, weight = switched
                state = after_switches(dynamics.regimes, state, counts)
                control, decay = control + of_switches, decay + weight
            utility += importance * (flow * dt - control)
            importance = importance * np.exp(decay)
        last = (
            self.policy(state)[1].valuation.value if dynamics.is_perpetual else dynamics.investor.bequeathed(state, 1)
        )
        return by_pair(utility + importance * last)

    def _switches(
        self, arrivals: Arrivals, state: State, setting: Setting, policy: Policy, dt: Any, tilted: bool | Array
    ) -> tuple[Array, Array, Array]:
        assert setting.switches
        (rates, weights, _), changes = setting.switches, self._changes_by_switches(state, setting, policy)
        gains, slopes = self._dynamics.investor.switch(setting.baseline, policy.jet.f, changes)
        after = weights * (policy.valuation.value + policy.valuation.slope * gains)
        tilt = np.where(tilted, np.log(weights * slopes), 0)
        return _events(arrivals, (rates * dt).T, tilt.T, policy.valuation.value, after.T)

    def _changes_by_switches(self, state: State, setting: Setting, policy: Policy) -> Array:
        """The change in s + f on a switch to each other regime: shape (other regimes, paths)."""
        assert setting.switches
        points, orders = self._problem.model_points(state), self._dynamics.hamiltonian.orders[:1]
        own, *others = (
            self._reader(self._field, each, orders)[0][0] for each in (points, *self._problem.post_switches(points))
        )
        return np.asarray(setting.model_factor * (np.array(others) - own) + setting.switches.shifts)

    def _cash_flows(self, state: State, setting: Setting, wanted: Array, dt: float) -> tuple[Array, Array]:
        """The income and the spending a year, with spending capped at what the income and wealth allow in one step."""
        income = self._dynamics.investor.income(state)
        # A bequest of zero may have a utility of minus infinity, so with a bequest at most half of wealth is spent.
        most = np.where(column(self._dynamics.investor.bequest, state), 0.5, 1)
        return income, np.minimum(wanted, income + most * state["x"] / dt)

    def _next_wealth(
        self, state: State, setting: Setting, exposure: Array, drawn: Array, shock: Array, dt: float
    ) -> Array:
        """Wealth after one step. `drawn` is the net withdrawal a year."""
        investor, market, wealth = self._dynamics.investor, setting.market, state["x"]
        cushion, gain = wealth / setting.baseline.leverage, (exposure * market.sharpe).sum(axis=1) * dt + shock
        if not investor.is_logarithmic:
            return wealth + (market.rate * wealth - drawn) * dt + cushion * gain
        # The wealth above the floor grows geometrically, and so never falls through it.
        reserve, later = wealth - cushion, investor.reserve(state, setting.remaining - dt)
        cushion = cushion + reserve * np.exp(market.rate * dt) - later
        return later + grown(cushion, drawn, market, exposure, shock, dt)


def grown(cushion: Array, drawn: Array, market: Coefficients, exposure: Array, shock: Array, dt: float) -> Array:
    """The `cushion`, the wealth above any floor, after one step with a net withdrawal of `drawn` a year.

    Money that is withdrawn first earns half a step's return. Money that is paid in bears no risk during the step,
    however large the weights on a small cushion are.
    """
    drift = market.rate + (exposure * market.sharpe).sum(axis=1)
    taken = drawn.clip(0) * dt * np.exp(-(drift * dt / 2).clip(0, 0.1))
    kept = np.maximum(cushion - taken, 1e-12 * cushion) * np.exp((drift - market.variance(exposure) / 2) * dt + shock)
    return np.asarray(np.maximum(kept + (-drawn).clip(0) * dt * np.exp(market.rate * dt / 2), 1e-100))


def _jumps(
    arrivals: Arrivals, setting: Setting, policy: Policy, exposure: Array, sensitivity: Array, dt: float
) -> tuple[Array, Array, Array]:
    assert policy.choice.jumps
    assert setting.market.jumps
    changes, (value, _, slope, _) = policy.choice.jumps.at(exposure).changes, policy.valuation
    after = value[:, None] + slope[:, None] * annuity(-policy.choice.preferences.risk_sensitivity[:, None], changes)
    return _events(arrivals, setting.market.jumps.intensity * dt, sensitivity * changes, value, after)


def _events(arrivals: Arrivals, plain: Array, tilt: Array, value: Array, after: Array) -> tuple[Array, Array, Array]:
    """Draw one step's jumps or switches, with importance sampling.

    `plain` (paths, kinds) is the expected number of each, and they are drawn exp(tilt) times as often. Each takes the
    solved value from `value` to `after`. Returns their counts, the control variate, and the log likelihood ratio.
    """
    tilt = tilt.clip(-_LARGEST_TILT, _LARGEST_TILT)
    counts = arrivals.step(expected := plain * np.exp(tilt))
    control = ((after * np.exp(-tilt) - value[:, None]) * (counts - expected)).sum(axis=1)
    return counts, control, (expected - plain - tilt * counts).sum(axis=1)
