"""Two-sided Monte Carlo bounds on the value, for power and log utility.

Let the solved value be a multiple of U(x exp(f)), and let rho be the residual of f in the HJB equation, a rate a year.
Simulate the factors with the drift b + (1 - A)(C grad f + K'p), where p is the solved policy and the other symbols are
those of `portfolio.hjb`. Let I be the integral of rho along a path. Jumps and switches of regime occur at their
intensity times the ratio of the values after and before. With consumption or a bequest, I stops at a random time whose
hazard is their flow of utility divided by the value. Then, with m(c) = log(E exp(c I))/c,

    f + m(1 - A)  <=  the true f  <=  f + m((1 - A)/A).

The left side is what the solved policy earns, by the Feynman-Kac formula. The right side is a dual bound: the value in
a complete market that contains this one, where unspanned risks are priced by grad f, and limits are replaced by charges
equal to their multipliers. Noise and time-step bias are both proportional to rho, and the gap is of second order in it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, exprel, order_of
from qpinn.formulas.expressions import differentiate
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.limits import times
from qpinn.portfolio.market import State, column
from qpinn.solution.fields import Field
from qpinn.verification.arrivals import after_jumps, after_switches
from qpinn.verification.extension import flat_at, seam_terms
from qpinn.verification.extrapolation import Extrapolated, effective_share, refinements
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.timeline import Timeline

STANDARD_ERRORS = 3
LEAST_EFFECTIVE_SHARE = 0.05
# In a square-root coordinate the drift has a pole at the origin, so rho is evaluated at least this share of the box's
# width away from it.
_NEAR_A_ROOT = 1e-4


class NoBoundsError(Exception):
    """Raised when no bounds can be given. The message says why."""


@dataclass(frozen=True)
class Bounds:
    """Monte Carlo bounds on the true value.

    `policy_value` is the value that the solved policy earns, and `dual_value` one that no policy exceeds. `lower` and
    `upper` lie three standard errors further out. `gap` is the difference between the first two, plus three of its own
    standard errors, in basis points of wealth a year. `left_box` is the share of paths that left the solved box.
    """

    lower: float
    upper: float
    standard_error: float
    policy_value: float
    dual_value: float
    left_box: float
    gap: float


class _Local(NamedTuple):
    setting: Setting
    f: Array
    residual: Array
    prices: Array
    """The drift to add to each factor's noise."""
    intensities: Array
    """The intensities of the jumps that move a factor. Other jumps do not affect the paths here."""
    switching: Array
    hazard: Array
    points: Array
    outside: Array


class _Residuals:
    """Integrates the residual rho along simulated paths of the factors."""

    def __init__(self, paths: Paths, field: Field, exponents: Array) -> None:
        self._paths, self._field, self._exponents = paths, field, exponents[:, None]
        self._problem, self._dynamics = paths.problem, paths.problem.dynamics
        self._orders = (*self._dynamics.hamiltonian.orders, order_of(len(field.box), 0))
        formulas = self._problem.coordinates[0], self._dynamics.calendar.share
        self._time_slope, self._share_rate = (differentiate(formula, "t") for formula in formulas)
        self._roots = [
            (j, origin)
            for j, axis in enumerate(self._problem.axes, 1)
            for origin in (0.0, np.pi / 2)[: axis.root * (1 + (axis.far is not None))]
            if field.box.low[j] - 1e-9 <= origin <= field.box.high[j] + 1e-9
        ]
        self._moving = [j for j, post_jump in enumerate(self._dynamics.post_jumps) if len(post_jump.offsets)]
        self.left_box = self.stopped = 0.0

    def _off_roots(self, state: State) -> State:
        moved = dict(state)
        for axis, radius in zip(self._problem.axes, self._field.box.radius[1:], strict=False):
            if axis.root and axis.origin is not None:
                near = abs(axis.value(2 * _NEAR_A_ROOT * radius) - axis.origin)
                far = np.inf if axis.far is None else axis.far
                low, high = (axis.origin, far) if axis.origin < axis.high else (-np.inf, axis.origin)
                moved[axis.name] = state[axis.name].clip(low + near, high - near)
        return moved

    def _at(self, state: State) -> _Local:
        state, hamiltonian = self._off_roots(state), self._dynamics.hamiltonian
        points, setting = self._problem.model_points(state), self._dynamics.setting_in(self._problem.axes, state)
        model, outside = flat_at(self._field, self._roots, points, self._orders)
        moved = *self._problem.post_switches(points), *self._problem.post_jumps(points)
        after = [flat_at(self._field, self._roots, each, self._orders[:1])[0] for each in moved]
        derivatives, market = setting.model_factor * np.vstack([model[:-1], *after]), setting.market
        in_time = setting.model_factor * model[-1] * column(self._time_slope, state)
        in_time -= setting.time_unit * column(self._share_rate, state) * model[0]
        terms, slopes = hamiltonian(setting, derivatives)
        added = slopes[1 : 1 + len(market.factor_drift.T)].T - market.factor_drift
        prices = np.where(market.factor_volatility != 0, added / market.factor_volatility, 0)
        intensities = np.zeros((len(points), len(self._dynamics.post_jumps)))
        rates = slopes[len(hamiltonian.orders) :].T
        switching, intensities[:, self._moving] = np.split(rates, [len(self._dynamics.regimes.shifts)], axis=1)
        hazard = -slopes[0] - rates.sum(axis=1)
        return _Local(setting, derivatives[0], in_time + terms, prices, intensities, switching, hazard, points, outside)

    def start(self) -> Array:
        """The solved f at the starting point, as an array of length one."""
        return self._at(self._paths.point).f

    def run(self, timeline: Timeline) -> Array:
        """For each exponent c and pair of paths, an estimate of (E exp(c I) - 1)/c."""
        paths, investor, state = self._paths, self._dynamics.investor, dict(self._paths.start)
        noises = timeline.normals(paths.seed, paths.count, len(self._problem.axes))
        rng, (arrivals, switchings) = np.random.default_rng([paths.seed, timeline.level, 1]), paths.arrivals()
        integral, hazard, result = np.zeros(paths.count), np.zeros(paths.count), np.zeros((2, paths.count))
        left, stopped, before, first = np.zeros(paths.count, bool), np.zeros(paths.count, bool), None, None
        for moments, weights in timeline.spans():
            steps = np.diff(moments, prepend=moments[0], append=moments[-1])
            inside = moments.clip(moments[0] + timeline.instant, moments[-1] - timeline.instant)
            for now, weight, last_dt, dt in zip(inside, weights, steps, steps[1:], strict=False):
                state["t"] = np.full(paths.count, now)
                setting, _, residual, prices, intensities, switching, rate, points, outside = self._at(state)
                gain = weight * residual
                if before is not None:
                    gain += setting.model_factor * seam_terms(self._field, before, points)
                # The hazard is 1/years, which is integrated exactly, plus a part that stays finite at the horizon.
                years = setting.baseline.sure_years
                rest = rate + investor.consumes * (setting.baseline.discount / setting.baseline.aversion - 1 / years)
                first, hazard = years if first is None else first, hazard + rest * last_dt / 2
                survival, hazard = years / first * np.exp(-hazard), hazard + rest * dt / 2
                result += survival * np.exp(self._exponents * integral) * gain * exprel(self._exponents * gain)
                integral, before, left = integral + gain, points, left | outside
                if dt and setting.switches:
                    state = after_switches(self._dynamics.regimes, state, switchings.step(switching * dt))
                    first = first * investor.baseline(state, setting.remaining).sure_years / years
                if dt and self._moving:
                    state = after_jumps(self._dynamics.market.jumps, state, arrivals.step(intensities * dt))
                if dt and (self._moving or setting.switches):
                    # The residual already covers a jump from one piece to another, so it must add no seam term.
                    before = self._problem.model_points(state)
                if dt:
                    normals = times(paths.roots(setting.market)[0], next(noises)) + prices * dt**0.5
                    step = paths.step(state, normals[None], dt, rng)
                    state, stopped = state | step.factors, stopped | step.stopped
        self.left_box, self.stopped = float(left.mean()), float(stopped.mean())
        return by_pair(result)


def find_bounds(paths: Paths, field: Field, timeline: Timeline, finest: int, tolerance: float) -> Bounds:
    """The bounds on the value at the paths' starting point. Raises `NoBoundsError` if there are none.

    Steps are halved until their bias exceeds the noise by at most a hundredth of the `tolerance`, or up to `finest`.
    """
    problem, investor = paths.problem, paths.problem.dynamics.investor
    if problem.dynamics.costs.any():
        raise NoBoundsError("none is derived for trading costs")
    if investor.feature:
        raise NoBoundsError(f"none is derived for {investor.feature}")
    setting = problem.dynamics.setting_in(problem.axes, paths.point)
    aversion = float(setting.baseline.aversion[0])
    exponents = np.array([1 - aversion, (1 - aversion) / aversion])
    residuals = _Residuals(paths, field, exponents)
    # For a factor between two edges, the scheme depends on the step's length, so the bias is erratic.
    is_erratic = bool(np.isfinite(problem.edges).all(axis=0).any())
    for found in refinements(lambda level: residuals.run(timeline.at_level(level)), finest, is_erratic=is_erratic):
        if residuals.stopped:
            raise NoBoundsError(
                f"{residuals.stopped:.1%} of the paths reach an edge past which the market is undefined"
            )
        means = found.samples.mean(axis=1)
        weights = 1 + exponents[:, None] * found.samples
        if not (min(map(effective_share, weights)) > LEAST_EFFECTIVE_SHARE and (weights.mean(axis=1) > 0).all()):
            raise NoBoundsError("the solution misses its equation so far that a few paths outweigh all others")
        shifts = np.array([np.log1p(c * mean) / c if c else mean for c, mean in zip(exponents, means, strict=True)])
        lower, upper, gap = _linearised(found, 1 / weights.mean(axis=1))
        if max(lower.bias - lower.noise, upper.bias - upper.noise) * setting.baseline.sensitivity[0] <= tolerance / 100:
            break
    f = residuals.start()
    error = max(lower.standard_error, upper.standard_error) + 1e-14 * (1 + abs(float(f[0])))
    # Where the two bounds almost meet, noise can put them in the wrong order, so they are sorted.
    levels = f + np.concatenate([shifts, np.sort(shifts) + STANDARD_ERRORS * error * np.array([-1, 1])])
    valuation = investor.valuation(setting.baseline, paths.point["x"], levels, 0 * levels)
    if not np.isfinite(valuation.value).all():
        raise NoBoundsError("the solution misses its equation so far that they overflow")
    policy, dual, low, high = valuation.value.tolist()
    widest = max(float(shifts[1] - shifts[0]), 0) + STANDARD_ERRORS * gap.standard_error
    slope = float(np.max(np.broadcast_to(valuation.slope, 4)[:2]))
    return Bounds(low, high, slope * error, policy, dual, residuals.left_box, 1e4 * widest / paths.years)


def _linearised(found: Extrapolated, slopes: Array) -> list[Extrapolated]:
    """Linearised estimates of the two bounds on f and of their gap, from which their errors are read."""
    return [found.combined(signs * slopes) for signs in np.array([[1, 0], [0, 1], [-1, 1]])]
