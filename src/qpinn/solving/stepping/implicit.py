"""Radau time-stepping for implicit equations of any order in time. Side conditions are imposed at every stage."""

import math

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.stepping.control import NEAR_A_DATE
from qpinn.solving.stepping.growth import GrowthRate
from qpinn.solving.stepping.in_space import EquationRows, InSpace
from qpinn.solving.stepping.monitor import Monitor
from qpinn.solving.stepping.radau import Correction, Tableau, march, tableau
from qpinn.solving.stepping.start import Start

# A step fails if the linear solver leaves more than this relative residual. A stalled solver returns a small correction
# however wrong the stages are, which would look like convergence.
_STALLED = 0.1
_LOOKS = 17
_SHORTEST_FOR_A_FEATURE = 1e-8
_MOST_STORED = 100_000_000


def method_for(problem: BoundaryProblem, tolerance: float) -> Tableau:
    """The Radau method for this tolerance: 4 to 10 stages, about one for each digit.

    Each pair of stages costs a factorisation. A problem that is not smooth gets 4, as a moving kink limits the order.
    """
    pairs = math.ceil(-math.log10(tolerance) / 2.5) + 2 * (not problem.space)
    return tableau(2 * min(max(pairs, 2), 5 if problem.is_smooth else 2))


class ImplicitMarch:
    """One march in time, from the `initial` coefficients (size, order in time). It implements `Semidiscrete`.

    The `monitor` sets the error allowed in each step, and stores the steps.

    Two marches share much of their rounding error, so their difference would not show how far that error has grown.
    While disturbances grow, each march therefore adds a perturbation of a few rounding errors, whose sign alternates
    with the march's `number`.
    """

    def __init__(
        self, start: Start, space: InSpace, initial: Array, method: Tableau, number: int, monitor: Monitor
    ) -> None:
        self.start, self.space, self.monitor, self._number = start, space, monitor, number
        self.method, self.size, self.is_smooth = method, space.size, start.problem.is_smooth
        self.has_dates, self._stops = bool(start.problem.breakpoints[start.axis]), _stops(start)
        self.state, self._restarts = list(initial.T[..., None]), {0.0, *self._stops}
        self._is_algebraic = np.repeat(np.equal(start.orders, 0), space.size // len(start.orders))
        self.is_linear = start.problem.is_linear
        self.growth_rate, self.growth = GrowthRate(start.problem), 0.0
        self.nudge, self._may_jump_at = (-1) ** number * 1e-14, -1.0

    def run(self, too_large: float) -> None:
        """Step until the end, a breakdown, or an error indicator above `too_large` on some part of the mesh."""
        monitor = self.monitor
        try:
            for step in march(self, (monitor.strip / 100 or 0.05) * 0.7**self._number, self._stops):
                monitor.add(step, self.growth, self.space.errors(*self.end))
                if len(monitor.steps) * step.series.size > _MOST_STORED:
                    raise ExhaustedError
                if monitor.largest_error > too_large:
                    break
        except BreakdownError:
            monitor.is_unstable = True

    @property
    def longest_step(self) -> float:
        """The longest step that follows a growing disturbance. A longer implicit step would damp it."""
        return len(self.method.times) / 3 / (self.growth + 1e-9)

    def equations(self, now: float, length: float, times: Array) -> "_Stages":
        if now in self._restarts:
            found = self.space.consistent(self.state[0], self.start.time(np.array([now + NEAR_A_DATE])))
            self.state[0] = self.state[0] if found is None else found
            self._may_jump_at = now if found is None else -1.0
            self._restarts.remove(now)
        return _Stages(self, now, length, self.start.time(times), self._is_algebraic | (now == self._may_jump_at))

    def commit(self, time: Array, series: list[Array], length: float) -> None:
        self.end, nudge = (time, series), self.nudge * min(self.growth * length, 1)
        self.state = [each * (1 + nudge) for each in series[:-1]]


class _Stages:
    """The `StageEquations` of one step. Coefficients marked in `may_jump` may be discontinuous at the step's start."""

    def __init__(self, owner: ImplicitMarch, now: float, length: float, times: Array, may_jump: Array) -> None:
        self._owner, self._space, self._method, self._norm = owner, owner.space, owner.method, owner.space.sizes
        self._now, self._length, self._times, self._may_jump = now, length, times, may_jump
        duration, self._is_ordinary = length * owner.start.duration, not owner.start.problem.space
        differentiate = self._method.differentiate / duration
        self._powers = np.array([np.linalg.matrix_power(differentiate, k) for k in range(len(owner.state) + 1)])
        self._space.begin(duration, self._powers)

    def _in_time(self, changes: Array) -> list[Array]:
        """The unknowns and their time derivatives at the stages."""
        first, *derivatives = self._owner.state
        series = [first + changes, changes @ self._powers[1]]
        for before in derivatives:
            series.append((series[-1] - before) @ self._powers[1])
        return series

    def correct(self, changes: Array) -> Correction | None:
        owner = self._owner
        if not self._space.linearise(self._times, self._in_time(changes)):
            return None
        correction, unsolved = self._space.correction()
        if unsolved > _STALLED:
            return None
        changes = changes - correction
        sizes = self._norm(owner.state[0] + changes)
        roundings = (2e-15 if self._is_ordinary else 1e-13) * sizes
        self._limits = np.maximum(owner.monitor.allowed(self._now + self._length, sizes), roundings).clip(1e-300)
        limits = float(self._limits.max()), float(roundings.max())
        # The first correction is the step's whole change, so its rounding error times the condition number is not
        # negligible. At least 1e-10 of a correction therefore counts as unsolved.
        return Correction(changes, self._error(correction), max(unsolved, 1e-10), *limits, owner.is_linear)

    def _error(self, coefficients: Array, noise: Array | float = 0.0) -> float:
        """The largest size of any unknown in `coefficients`, relative to the error allowed in that unknown, times the
        largest error allowed in any. An error up to an unknown's `noise` is always allowed."""
        return float((self._norm(coefficients) * (self._limits.max() / np.maximum(self._limits, noise))).max())

    def expand(self, changes: Array) -> tuple[Array, float] | None:
        owner, may_jump = self._owner, self._may_jump
        owner.growth = owner.growth_rate(self._space.slopes())
        if any(self._skips_a_feature(rows, changes) for rows in self._space.equations):
            return None
        series = changes @ self._method.to_legendre
        series[:, :1] += owner.state[0]
        highest = series[:, -1:].copy()
        if may_jump.any():
            # Cancel the highest term by adding a multiple of the polynomial that is zero at every stage.
            series[may_jump, -2:] += highest[may_jump] * [1, -1]
            highest[may_jump] = series[may_jump, -2:-1]
        # An unknown with no time derivative, such as a pressure, may depend on the rate of change of the others, so its
        # noise is divided by the step length.
        return series, self._error(highest, self._space.noise / np.where(owner.start.orders, 1, self._length))

    def commit(self, changes: Array) -> None:
        self._owner.commit(self._times[-1:], [each[:, -1:] for each in self._in_time(changes)], self._length)

    def _skips_a_feature(self, rows: EquationRows, changes: Array) -> bool:
        """Whether the unknown may pass, between two stages, a value at which the equation changes abruptly. Such a step
        is rejected, as its stages would not show the change."""
        if not rows.relation.has_arguments or self._length <= _SHORTEST_FOR_A_FEATURE:
            return False
        shares, owner = np.linspace(0, 1, _LOOKS), self._owner
        table = legendre.legvander(2 * np.append(self._method.times, shares) - 1, len(self._method.times) - 1)
        between = np.linalg.solve(table[:-_LOOKS].T, table[-_LOOKS:].T)
        derivatives = rows.derivatives([each @ between for each in self._in_time(changes)])
        points = np.repeat(rows.points, _LOOKS, 0)
        points[:, owner.start.axis] = np.tile(owner.start.time(self._now + self._length * shares), len(rows.points))
        found = rows.relation.arguments(points, derivatives.reshape(len(derivatives), -1))

        def nearest_and_change(argument: Array) -> tuple[Array, Array]:
            argument = argument.reshape(-1, _LOOKS)
            change = np.pad(np.abs(np.diff(argument)), ((0, 0), (1, 1)))
            return np.abs(argument), np.maximum(change[:, 1:], change[:, :-1])

        # Switches are checked only in an ODE. In a PDE a switch is always changing sign at some point in space, and the
        # collocation points already show it.
        moves = self._norm(changes - changes[:, :1]).max() > 10 * self._limits.max() and self._is_ordinary
        return (
            any(
                ((size - change < 10) & (change > 1)).any() for size, change in map(nearest_and_change, found.levelling)
            )
            or any((size < 2 * change).any() for size, change in map(nearest_and_change, found.divisors))
            or (moves and any(each.min() < 0 < each.max() for each in found.switches))
            or (self._is_ordinary and any(map(_turns_back, found.switches)))
        )


def _turns_back(switch: Array) -> bool:
    """Whether the switch crosses zero and returns within a few of these equally spaced samples, judged by the parabola
    through its extreme value."""
    values = switch * np.sign(switch[0])
    if not (0 < (least := int(values.argmin())) < len(values) - 1 and values[-1] > 0 and (values <= 0).sum() < 3):
        return False
    before, here, after = values[least - 1 : least + 2]
    return bool(8 * here * (before - 2 * here + after) < (after - before) ** 2)


def _stops(start: Start) -> list[float]:
    """The fractions of the duration at which steps must end: each breakpoint in time, and graded times before and after
    each brief event."""
    problem, around = start.problem, np.array([-9, -3, -1, 0, 1, 3, 9])
    times = [
        problem.breakpoints[start.axis],
        *(centre + width * around for centre, width in problem.features[start.axis]),
    ]
    # On cells, the step after a jump is allowed a large error, so an extra stop keeps that step short.
    times += [np.add(times[0], 1e-3 * start.duration)] * (not problem.is_on_box or problem.is_system)
    shares = np.unique(np.append((np.concatenate(times) - start.first) / start.duration, 1).clip(0, 1))
    return [float(each) for each in shares[(np.diff(shares, append=2) > 1e-10) & (shares > 1e-10)]]
