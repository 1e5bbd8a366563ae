"""Evolution equations, which are solved by time-stepping from the time at which the solution is known."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.problems.base import Problem
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import Axis

TEST_POINTS_A_TIME = 16
"""The number of test points at each time. A time-stepped solution is cheapest to read at many points of one time."""


@dataclass(frozen=True)
class State:
    """A state variable, which is any variable other than time. All numbers are in its coordinate."""

    axis: Axis
    """The variable's name, range and coordinate."""
    edges: tuple[float, float]
    """The ends of the interval on which the equation is defined. They may be infinite."""
    breakpoints: tuple[float, ...] = ()
    """The coordinates at which a coefficient has a kink or a jump."""

    @classmethod
    def of(cls, axis: Axis, edges: Sequence[float], breakpoints: Sequence[float]) -> Self:
        """Build a state from edges and breakpoints given as values of the variable itself.

        A logarithmic coordinate stops short of its origin, where rounding would spoil the distance to it.
        """
        blur = 1e-10 * (axis.high - axis.low) + 1e-8 * max(abs(axis.origin or 0), abs(axis.far or 0))
        low, high = (
            edge + inward * blur * (edge in (axis.origin, axis.far) and not axis.root)
            for edge, inward in zip(edges, (1, -1), strict=True)
        )
        inside = (float(axis.coordinate(place)) for place in breakpoints if low < place < high)
        return cls(axis, (float(axis.coordinate(low)), float(axis.coordinate(high))), tuple(inside))

    @property
    def wanted(self) -> tuple[float, float]:
        """The interval on which answers are wanted. It is not a boundary."""
        return float(self.axis.coordinate(self.axis.low)), float(self.axis.coordinate(self.axis.high))


Maps = Mapping[int, Callable[[Array], Array]]
"""The state after a jump: for each state that it moves, the new coordinate as a function of the old."""


def after_jump(maps: Maps, points: Array) -> Array:
    """The states after a jump from points (..., states)."""
    result = points.copy()
    for axis, move in maps.items():
        result[..., axis] = move(points[..., axis])
    return result


class Evolution(ABC):
    """The equation dF/ds = rate(s, states, derivatives of F) for s from 0 to 1.

    F = 0 at s = 0, unless `has_initial` is set. The equation is of at most second order, and has no side conditions. A
    state along which it takes no derivative is a parameter. The problem's model approximates F/s, or F if there are
    initial values, as a function of time and the states.
    """

    name: str
    states: tuple[State, ...]
    orders: Orders
    """The derivatives in the states that `rate` takes, starting with F itself."""
    jump_maps: tuple[Maps, ...] = ()
    """The jumps of the states. After the derivatives, `rate` takes F at the state after each jump."""
    switch_maps: tuple[Maps, ...] = ()
    """The first entries of `jump_maps`, which shift only a discrete state: cyclically by one, by two, and so on."""
    is_steady = False
    """Whether the rate is independent of s and the solution is the F that makes it zero. The model is then that F."""
    dates: tuple[float, ...]
    """The values of s, ascending, at which a coefficient has a kink or a jump."""
    is_autonomous: bool
    """Whether the user's formulas are independent of time."""
    kinks = ""
    """A phrase for messages that names any possible kinks other than at `dates` and the states' breakpoints."""

    has_initial = False
    time_input, time_ends = 0, (1.0, 0.0)
    """The index of time among the model's inputs, and its values at s = 0 and s = 1 if it is not transformed."""
    is_wanted_at_end = False
    """Whether answers are wanted only at s = 1."""

    def initial(self, points: Array) -> Array:
        return np.zeros(len(points))

    def peaks(self, box: Box) -> Array:
        """The points (N, states) of a box at which each term in many states is highest and lowest.

        A sample of points could miss them. A NaN coordinate may have any value.
        """
        return np.zeros((0, len(self.states)))

    @cached_property
    def wanted_peaks(self) -> Array:
        """The `peaks` in the box where answers are wanted, with each free coordinate set to the centre."""
        found = self.peaks(box := Box.of(*np.reshape([state.wanted for state in self.states], (-1, 2)).T))
        return np.where(np.isnan(found), box.centre, found)

    def rate_alone(self, prepared: Any, derivatives: Array) -> Array:
        """The rate alone. In many variables, computing its slopes may be most of the work."""
        return self.rate(prepared, derivatives)[0]

    @property
    def is_smooth(self) -> bool:
        return not self.kinks

    @property
    def rows(self) -> int:
        """The number of values that `rate` takes at a point."""
        return len(self.orders) + len(self.jump_maps)

    @abstractmethod
    def prepare(self, times: Array, points: Array) -> Any:
        """What `rate` needs at N values of s and N points (N, states)."""

    @abstractmethod
    def rate(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        """dF/ds (N,), and its slope (rows, N) in each of the derivatives (rows, N)."""

    @abstractmethod
    def sensitivity(self, prepared: Any) -> Array:
        """The error in the answer that a unit error in F causes."""

    def order(self, *axes: int) -> int | None:
        """The index in `orders` of the derivative along these states, or None if the equation does not use it."""
        return self._places.get(tuple(sorted(axes)))

    @cached_property
    def _places(self) -> dict[tuple[int, ...], int]:
        axes = np.arange(len(self.states))
        return {tuple(np.repeat(axes, order).tolist()): place for place, order in reversed([*enumerate(self.orders)])}

    @property
    def discrete(self) -> dict[int, int]:
        """The number of values of each discrete state, by the state's index. F at each value is a separate unknown."""
        return {place: int(state.axis.high) + 1 for place, state in enumerate(self.states) if state.axis.is_discrete}

    @property
    def moving(self) -> list[int]:
        """The indices of the states that are not parameters."""
        return [axis for axis in range(len(self.states)) if self.order(axis) is not None]


class ConstrainedEvolution(Evolution):
    """An evolution with a state constraint.

    The state with the index `constrained` is the logarithm of a quantity that must stay positive, and that a control
    can drive to zero in finite time. Many functions then solve the equation, and upwind differences select the true
    one.
    """

    constrained: int
    fine: tuple[float, float]
    """The interval of the constrained state on which the solution has detail that affects the answers."""
    covered: tuple[float, float]
    """The interval of the constrained state that the model must cover."""

    @abstractmethod
    def upwind_rate(self, prepared: Any, inputs: Array, is_lowest: Array) -> tuple[Array, Array]:
        """Like `rate`, with two more rows: the forward and backward differences along the constrained state."""

    @abstractmethod
    def local_sensitivities(self, prepared: Any) -> Array:
        """The errors (2, N) in the answers from a unit error in F, and in its slope along the constrained state."""


class EvolvingProblem(Problem):
    """A problem that is solved by time-stepping. Its test points take their times from `draw_test_times`."""

    time_axis = Axis("t", 0, 1)
    """The time transformation: the model's first input, as a function of 1 - s."""

    @property
    @abstractmethod
    def evolution(self) -> Evolution: ...

    @abstractmethod
    def with_time_axis(self, time_axis: Axis) -> Self: ...


class MayEvolve(Problem):
    """A problem that may be an `Evolution`, depending on its conditions."""

    @abstractmethod
    def open_evolution(self, problem: BoundaryProblem) -> Evolution | None:
        """The problem's `boundary_problem` as an `Evolution`, or None if it does not have that form."""


def draw_test_times(stops: Sequence[float], rng: np.random.Generator) -> Array:
    """Values of s for measuring the largest error, each repeated `TEST_POINTS_A_TIME` times in a row.

    They cover the end, where errors have built up; the start, where a solution changes fastest; each of `stops`, the
    times at which something changes abruptly; and the intervals between the stops.
    """
    spread = np.sin(np.pi / 2 * (np.arange(44) + rng.uniform(size=44)) / 44) ** 2
    between = np.interp(np.arange(1, 4 * (len(stops) + 1)) / 4, np.arange(len(stops) + 2), [0, *stops, 1])
    times = np.concatenate([np.ones(12), spread, np.geomspace(1e-6, 3e-3, 7), stops, np.delete(between, np.s_[3::4])])
    return np.repeat(times, TEST_POINTS_A_TIME)
