"""Paths of the market and of wealth under a policy, by Euler's method.

Two things cut the variance of the realised utility, and neither can bias it, however wrong the solved model is.
Paths are drawn with a drift toward high marginal utility and weighted back. And the solved value's own martingale,
whose mean is zero, is subtracted.
"""

from collections.abc import Callable, Iterator, Mapping
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics, Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.market import State, column
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.quadratic import times
from qpinn.problems.domain import Axis
from qpinn.solution.fields import Field
from qpinn.solving.marching.stops import find_stops

Rule = Callable[[Setting, Policy], Array]
"""Chooses each path's exposures, given the solved policy there."""

_LARGEST_TILT = 5.0


def solved_rule(setting: Setting, policy: Policy) -> Array:
    return policy.choice.exposure


def square_root(correlations: Array) -> Array:
    """Matrices M with M M^T equal to these, which may be singular."""
    sizes, directions = np.linalg.eigh(np.nan_to_num(correlations))
    return directions * np.sqrt(sizes.clip(0))[:, None] @ directions.swapaxes(1, 2)


def reversion_rates(dynamics: Dynamics) -> Array:
    """The steepest slope of each factor's drift in that factor, across its range."""
    survey, rates = dynamics.survey(32), []
    for j, axis in enumerate(dynamics.factor_axes):
        low, high = (
            dynamics.market.factor_at(j, survey | {axis.name: np.full(32, y)})[0] for y in (axis.low, axis.high)
        )
        rates.append(np.abs(high - low).max() / (axis.high - axis.low))
    return np.array(rates)


def _inside(problem: Portfolio) -> Array:
    """For each factor, values just within its edges, on which the market need not be defined."""
    widths = np.array([axis.high - axis.low for axis in problem.axes])
    return (problem.edges + 1e-10 * widths * np.array([[1], [-1]])).T


def _with_dates(problem: Portfolio, start: Mapping[str, float], horizon: float, steps: int) -> Array:
    stops, years = np.array(find_stops(problem.evolution)), horizon - start["t"]
    dates = np.sort(problem.dynamics.calendar.at(stops, {k: np.full_like(stops, v) for k, v in start.items()})[0])
    dates = dates[(np.diff(dates, append=horizon) > 1e-9 * years) & (dates > start["t"] + 1e-9 * years)]
    spans = [
        np.linspace(a, b, 4 * max(round(steps / 4 * (b - a) / years), 1), endpoint=False)
        for a, b in pairwise([start["t"], *dates, horizon])
    ]
    return np.concatenate([*spans, [horizon]])


class Moment(NamedTuple):
    """All paths at the start of one step."""

    state: State
    setting: Setting
    policy: Policy
    importance: Array
    """Each path's weight, discounted to the start."""
    outside: Array


class Simulator:
    """Runs with one seed share their noise, whatever their rule and step."""

    def __init__(
        self,
        problem: Portfolio,
        field: Field,
        start: Mapping[str, float],
        paths: int,
        steps: int,
        seed: int,
        *,
        dated: bool = False,
    ) -> None:
        """`paths` is even: the second half mirrors the noise of the first.

        If `dated`, a step ends on every date, with a multiple of four equal steps between any two.
        """
        self._problem, self._field, self._seed = problem, field, seed
        self._dynamics, self._axes = problem.dynamics, problem.axes
        self._start = {name: np.full(paths, value) for name, value in start.items()}
        self.years = float(self._dynamics.horizon(self._start)[0] - start["t"])
        self._times = start["t"] + np.linspace(0, self.years, steps + 1)
        if dated:
            self._times = _with_dates(problem, start, self._times[-1], steps)
        self.steps = len(self._times) - 1
        rates = reversion_rates(self._dynamics)
        self._rates = np.pad(rates, (0, len(self._axes) - len(rates))) * (not dated)
        # A factor steps in its logarithm if the model sees that. The root of one would have a singular drift.
        self._stepped = [Axis(a.name, a.low, a.high) if a.root else a for a in self._axes]
        self._limits = [
            edges if axis.origin is None else np.clip(state.edges, field.box.low[1 + j] - 2, field.box.high[1 + j] + 2)
            for j, (axis, edges, state) in enumerate(
                zip(self._stepped, _inside(problem), problem.evolution.states, strict=False)
            )
        ]

    def policy(self, state: State) -> tuple[Setting, Policy, Array]:
        """Outside the solved box, the model is read at the nearest point of it. The last array says where."""
        points, setting = self._problem.model_points(state), self._dynamics.setting_in(self._axes, state)
        inside = points.clip(self._field.box.low, self._field.box.high)
        derivatives = self._field(inside, self._dynamics.hamiltonian.policy_orders)
        outside = (np.abs(points - inside) > 1e-9 * self._field.box.radius)[:, 1:].any(axis=1)
        return setting, self._dynamics.policy(setting, state["x"], derivatives), np.asarray(outside)

    def _noise(self, stride: int) -> Iterator[Array]:
        """For each step, a normal for every factor and one for the portfolio's own risk."""
        rng = np.random.default_rng(self._seed)
        for _ in range(self.steps // stride):
            half = rng.normal(size=(stride, len(self._start["t"]) // 2, len(self._axes) + 1)).sum(axis=0) / stride**0.5
            yield np.concatenate([half, -half])

    def run(
        self,
        rule: Rule = solved_rule,
        *,
        stride: int = 1,
        tilted: bool = True,
        watch: Callable[[Moment], None] | None = None,
    ) -> tuple[Array, Array]:
        """Independent estimates of the expected utility, one for each pair of paths; and each path's final wealth."""
        investor, state = self._dynamics.investor, dict(self._start)
        discount = column(investor.discount, state)
        utility, importance = np.zeros_like(discount), np.ones_like(discount)
        for (now, then), noise in zip(pairwise(self._times[::stride]), self._noise(stride), strict=True):
            # On a date, the market must already be the one that follows it.
            dt, state["t"] = then - now, np.full_like(discount, now + 1e-11 * self.years)
            setting, policy, outside = self.policy(state)
            if watch:
                watch(Moment(state, setting, policy, importance, outside))
            market, exposure, valuation = setting.market, rule(setting, policy), policy.valuation
            root = square_root(market.factor_correlation)
            shared = times(
                np.linalg.pinv(root, 1e-7, hermitian=True), times(market.cross_correlation.swapaxes(1, 2), exposure)
            )
            own = np.sqrt((market.variance(exposure) - (shared**2).sum(axis=1)).clip(0))
            loading = np.column_stack([shared, own])
            of_value = (1 + policy.jet.slope[:, None]) * loading
            of_value[:, :-1] += times(root, market.factor_volatility * policy.jet.gradient)
            tilt = (tilted * policy.choice.preferences.risk_sensitivity[:, None] * of_value).clip(
                -_LARGEST_TILT, _LARGEST_TILT
            )
            shock = noise * dt**0.5 + tilt * dt

            control = valuation.slope[:, None] * of_value - valuation.value[:, None] * tilt
            utility -= importance * (control * noise).sum(axis=1) * dt**0.5
            spent = 0.0 if valuation.consumption is None else valuation.consumption * state["x"]
            if valuation.consumption is not None:
                utility += importance * investor.utility(state, np.asarray(spent)) * dt
            importance = importance * np.exp((tilt * (tilt * dt / 2 - shock)).sum(axis=1) - discount * dt)

            if self._stepped != self._axes:
                market = self._dynamics.market.at(state).in_coordinates(self._stepped, state)
            # A factor that reverts within the step settles, as an Ornstein-Uhlenbeck process does.
            settled, spread = exprel(-self._rates * dt), np.sqrt(exprel(-2 * self._rates * dt))
            moves = market.factor_drift * dt * settled + market.factor_volatility * spread * times(root, shock[:, :-1])
            wealth = self._next_wealth(state, setting, exposure, spent, (loading * shock).sum(axis=1), dt)
            state = state | {"t": np.full_like(wealth, then), "x": wealth}
            for axis, move, (low, high) in zip(self._stepped, moves.T, self._limits, strict=True):
                state[axis.name] = axis.value((axis.coordinate(state[axis.name]) + move).clip(low, high))
        bequest = column(investor.bequest, state)
        utility += np.where(bequest > 0, importance * bequest * investor.utility(state, state["x"]), 0)
        return utility.reshape(2, -1).mean(axis=0), state["x"]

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


def fan(simulator: Simulator, stride: int = 1) -> Fan:
    rows, left = [], []

    def watch(moment: Moment) -> None:
        invested = (moment.policy.choice.exposure / moment.setting.per_weight).sum(axis=1)
        rows.append((moment.state["t"][0], *np.percentile([moment.state["x"], invested], FAN_PERCENTILES, axis=1).T))
        left.append(moment.outside)

    with np.errstate(all="ignore"):
        simulator.run(stride=stride, tilted=False, watch=watch)
    moments, wealth, invested = map(np.array, zip(*rows, strict=True))
    return Fan(moments, wealth, invested, float(np.any(left, axis=0).mean()))
