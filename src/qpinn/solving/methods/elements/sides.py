"""Open sides, which have no condition: how far to extend the domain beyond them, and what to impose at its ends.

The domain extends until an error at its end is unlikely to reach the range. That probability is about exp(-action), as
in `qpinn.solving.truncation.region`. At the end, a derivative usually keeps its initial value ("frozen"). Where the
diffusion vanishes at an edge, the domain stops there and the equation itself holds on it.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.problems.boundary import BoundaryProblem, Condition, Derivative, Relation
from qpinn.problems.evolution import State
from qpinn.solving.stepping.start import Start
from qpinn.solving.truncation.edges import edge_from
from qpinn.solving.truncation.region import LINES, Extent, extent_of

_REACHABLE = 1e-7


class _Dynamics(NamedTuple):
    """The linearised equation's coefficients along one axis, each with shape (lines, places).

    `speed` is that of waves, which travel in both directions. Higher derivatives add to `diffusion`. `highest` is the
    coefficient of the highest derivative along the axis.
    """

    drift: Array
    diffusion: Array
    speed: Array
    highest: Array


class OpenAxis:
    """An axis with one or two open sides, for one unknown.

    Its `extent` gives the action at each place, and so the probability that an error there reaches the range.
    """

    def __init__(self, start: Start, axis: int) -> None:
        self._start, self._problem, self._axis = start, start.problem, axis
        self._others, self._order = start.sample(LINES), int(start.problem.own_orders[start.unknown, axis])
        self.growth = 0.0
        """The logarithm of the factor by which a disturbance grows. It offsets that much action, since a growing
        disturbance can invade the range as a front."""
        self.is_unbounded = False
        """Whether `closures` met an edge at which a density is infinite."""
        self.sides = [side for other, side in self._problem.open_sides if other == axis]
        self._range = self._problem.box.low[axis], self._problem.box.high[axis]
        low, high = (self._edge(side) if side in self.sides else self._range[side] for side in (0, 1))
        self.extent: Extent = extent_of(State(self._problem.axes[axis], (low, high)), self._outward)

    @cached_property
    def _is_density(self) -> bool:
        """Whether the unknown is a density: the equation is written as one for a density, or it conserves mass although
        a constant does not solve it."""
        points, step = self._others.copy(), 1e-3 * (self._range[1] - self._range[0])
        points[:, self._axis] = middle = np.mean(self._range)
        own = self._start.coefficients(points).get(order_of(points.shape[1]), np.zeros(LINES))
        drift, diffusion, _, _ = self._dynamics(middle + step * np.arange(-1, 2))
        keeping = (drift[:, 2] - drift[:, 0]) / (2 * step) - np.diff(diffusion, 2)[:, 0] / step**2
        return self._axis in self._problem.densities or bool(own.any() and np.allclose(own, keeping, 1e-4, 0))

    def _dynamics(self, places: Array) -> _Dynamics:
        start, points = self._start, np.repeat(self._others, len(places), axis=0)
        points[:, self._axis] = np.tile(places, LINES)
        found = start.coefficients(points)
        # This is NaN wherever any coefficient is not finite.
        zero = 0 * np.sum(list(found.values()), axis=0).reshape(LINES, len(places))
        drift, diffusion, speed, highest = zero, zero, zero, zero
        for order, flat in found.items():
            count, lacking, coefficient = order[self._axis], start.order - order[start.axis], flat.reshape(zero.shape)
            if not count or count + order[start.axis] != sum(order):
                continue
            highest = coefficient if count == self._order else highest
            if lacking == 1 and count == 1 and start.order == 1:
                drift = drift + coefficient
            elif lacking == 1 and count == 2:
                diffusion = diffusion + coefficient
            elif count <= lacking:
                speed = speed + np.abs(coefficient) ** (1 / lacking) * (count == lacking)
            else:
                diffusion = diffusion + 2 * np.abs(coefficient) ** (2 / count)
        return _Dynamics(drift, diffusion, speed, highest)

    def _outward(self, places: Array) -> tuple[Array, Array]:
        drift, diffusion, speed, _ = (each.reshape(LINES, *places.shape) for each in self._dynamics(places.ravel()))
        return drift * np.array([[-1], [1]]) + speed, diffusion.clip(0)

    def _edge(self, side: int) -> float:
        """The nearest place beyond this side at which the equation is not defined, or its diffusion vanishes."""
        end, width = self._range[side], (2 * side - 1) * (self._range[1] - self._range[0])
        diffuses = self._dynamics(np.linspace(*self._range, 9)).diffusion.max(initial=0, where=True) > 0

        def is_open(places: Array) -> Array:
            diffusion = self._dynamics(places).diffusion
            return np.asarray(np.isfinite(diffusion).all(axis=0) & ((diffusion.max(axis=0) > 0) | (not diffuses)))

        return edge_from(is_open, end, width)

    def _reach(self, action: float, side: int) -> float:
        """The first scanned place on this side with at least this action. Without diffusion the action is
        discontinuous, so it is not interpolated."""
        places = self.extent.places[side]
        return float(places[min(np.searchsorted(self.extent.actions[side], action), len(places) - 1)])

    def time_scaling(self, ends: list[float], places: Array) -> Array:
        """A factor on the time derivative at each place, which slows the evolution to a halt towards an artificial end.

        Without diffusion, a frozen end would otherwise send a kink into the domain. The factor is 1 wherever an error
        could reach the range.
        """
        depth = np.zeros(len(places))
        for side in self.sides if self._order == 1 else ():
            reach = self._reach(1.0, side)
            if (
                ends[side] != self.extent.state.edges[side]
                and abs(reach - self._range[side]) > abs(ends[side] - reach) / 10
            ):
                depth += ((places - reach) / (ends[side] - reach)).clip(0)
        return np.asarray(1 / (1 - depth**6).clip(1e-12))

    def weight(self, places: Array) -> Array:
        """The weight of an error at each place. Only diffusion damps a distant error, so in a first-order equation it
        is 1: there, numerical ripples travel faster than the solution."""
        action = (self.extent.action(places) - self.growth).clip(0)
        return np.exp(-action / 2) if self._order > 1 else np.ones(len(places))

    def ends(self, action: float, widening: float) -> list[float]:
        """The ends of a domain that covers all places up to this `action`. The extension beyond the range is multiplied
        by `widening`, to allow for coefficients that change with time."""
        ends = list(self._range)
        for side in self.sides:
            beyond = (self._reach(action + self.growth, side) - ends[side]) * (widening + 0.5 * (self._order == 1))
            beyond += (2 * side - 1) * (widening - 1) * (self._range[1] - self._range[0]) / 10
            room = self.extent.state.edges[side] - ends[side]
            ends[side] = self.extent.state.edges[side] if abs(beyond) >= 0.8 * abs(room) else ends[side] + beyond
        return ends

    def closures(self, ends: list[float], turn: bool) -> list[Condition]:
        """The artificial conditions at the open ends. Where the equation does not dictate one, `turn` switches between
        two choices, so that the difference between attempts shows their effect."""
        at = partial(Condition, self._axis, unknown=self._start.unknown)
        found = [at(ends[side], each) for side in self.sides for each in self._at(ends, side, turn)]
        if self._order > 1 or found or len(self.sides) < 2:
            return found
        # The flow is outward on both sides, so impose the equation itself where the speed is zero.
        places = np.linspace(ends[0], ends[1], 1001)[1:-1]
        source = places[np.nan_to_num(np.abs(self._dynamics(places).highest).max(axis=0), nan=np.inf).argmin()]
        return [at(float(source), self._start.equation)]

    def _derivative(self, count: int, *, frozen: bool) -> Relation:
        """The condition that this derivative along the axis keeps its initial value if `frozen`, or else is zero."""
        order = order_of(len(self._problem.axes), *[self._start.axis] * frozen, *[self._axis] * count)
        return Derivative(order, self._start.unknown)

    def _at(self, ends: list[float], side: int, turn: bool) -> list[Relation]:
        inward, near = 1 - 2 * side, 1e-6 * (ends[1] - ends[0])
        at = self._dynamics(np.array([ends[side] + inward * near, np.mean(self._range)]))
        if self._order != 2:
            # An equation of odd order has its extra condition on the inflow side.
            is_inflow = (-inward * (-1) ** (self._order // 2) * at.highest[:, 0] > 0).any()
            counts = range(self._order // 2 + int(self._order % 2 and is_inflow))
            return [self._derivative(count, frozen=True) for count in counts]
        if ends[side] != (edge := self.extent.state.edges[side]):
            # If the state can return from infinity, the solution depends on the condition there, so vary it.
            returns = np.isinf(edge) and self.extent.chances[side] > _REACHABLE
            return [self._derivative(1, frozen=not (returns and turn))]
        # Feller's boundary test compares the drift away from the edge with the diffusion divided by the distance.
        drift, diffusion = inward * at.drift[:, 0] * near, at.diffusion[:, 0]
        dies = np.abs(at.highest[:, 0]).max() < 1e-3 * np.abs(at.highest[:, 1]).max()
        if dies and self._is_density:
            # With zero flux, the density is proportional to this power of the distance from the edge.
            exponent = float(np.mean(1 - drift / diffusion))
            self.is_unbounded |= exponent < -1e-3
            if exponent > 1e-3:
                return [self._derivative(0, frozen=False)]
        if (drift > 0.9 * diffusion).all() or (dies and (drift > -diffusion - 1e-5 * near**2).all()):
            return [self._start.equation]
        return [self._derivative(int(not turn), frozen=True)]


class OpenSides:
    """An axis with open sides, for all unknowns that are differentiated along it. The most demanding one decides."""

    def __init__(self, problem: BoundaryProblem, axis: int) -> None:
        self.parts = [OpenAxis(Start(problem, int(k)), axis) for k in np.flatnonzero(problem.own_orders[:, axis])]

    def allow_for(self, growth: float) -> None:
        for part in self.parts:
            part.growth = max(part.growth, growth)

    def weight(self, places: Array) -> Array:
        return np.asarray(np.max([part.weight(places) for part in self.parts], axis=0))

    def time_scaling(self, ends: list[float], places: Array) -> Array:
        return np.asarray(np.min([part.time_scaling(ends, places) for part in self.parts], axis=0))

    def ends(self, action: float, widening: float) -> list[float]:
        lows, highs = zip(*(part.ends(action, widening) for part in self.parts), strict=True)
        return [min(lows), max(highs)]

    def closures(self, ends: list[float], turn: bool) -> list[Condition]:
        return [each for part in self.parts for each in part.closures(ends, turn)]
