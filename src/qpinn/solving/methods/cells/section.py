"""The spatial section of an evolving problem: the same problem without its time axis. A march builds its cells and
their rows on the section."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.boundary import BoundaryProblem, Feature, Relation
from qpinn.problems.geometry import Geometry
from qpinn.problems.quadrature import Level
from qpinn.solving.stepping.start import Start

Item = TypeVar("Item")


def _without(axis: int, items: Sequence[Item]) -> tuple[Item, ...]:
    return (*items[:axis], *items[axis + 1 :])


def _at_start(start: Start, function: Callable[[Array], Array]) -> Level:
    return lambda points: function(np.insert(points, start.axis, start.first, axis=1))


class InSection(Relation):
    """The `whole` relation as a function of space alone, at the initial time. `orders` holds each derivative's orders
    in space, and `in_time` its order in time."""

    def __init__(self, whole: Relation, start: Start) -> None:
        self.whole, self._start, self.unknowns = whole, start, whole.unknowns
        self.orders = tuple(_without(start.axis, order) for order in whole.orders)
        self.in_time = np.array([order[start.axis] for order in whole.orders])

    def __call__(self, points: Array, derivatives: Array) -> tuple[Array, Array]:
        return self.whole(np.insert(points, self._start.axis, self._start.first, axis=1), derivatives)


class _Landmarks:
    def __init__(self, start: Start) -> None:
        self._problem, self._time = start.problem, start.axis

    def spots(self, open_sides: Sequence[tuple[int, int]]) -> list[dict[int, Feature]]:
        time = self._time
        found = (
            {axis - (axis > time): own for axis, own in spot.items() if axis != time} for spot in self._problem.spots
        )
        return list(filter(None, found))

    def peaks(self, box: Box) -> Array:
        return np.delete(self._problem.peaks, self._time, axis=1)


def can_be_marched(problem: BoundaryProblem) -> bool:
    """Whether the problem evolves in time, with walls that do not move and no constraint tied to a single time."""
    if not problem.time or not any(problem.orders[axis] for axis in problem.space):
        return False
    is_still = problem.time[0] not in problem.geometry.axes
    return is_still and not any(problem.time[0] in dict(each.places) for each in problem.constraints)


def initial_levels(start: Start) -> list[Level]:
    """The functions of space at whose zeros the initial values have kinks or jumps."""
    conditions = (each for each in start.problem.conditions if each.axis == start.axis)
    return [_at_start(start, level) for each in conditions for level in each.relation.levels]


def section(start: Start) -> BoundaryProblem:
    problem, time, geometry = start.problem, start.axis, start.problem.geometry

    def renumbered(axis: int) -> int:
        return axis - (axis > time)

    def flat(box: Box) -> Box:
        return Box(_without(time, box.low), _without(time, box.high))

    walls, jumps = ([_at_start(start, each) for each in own] for own in (geometry.walls, geometry.jumps))
    return replace(
        problem,
        axes=_without(time, problem.axes),
        equations=tuple(InSection(each, start) for each in problem.equations),
        conditions=tuple(
            each._replace(axis=renumbered(each.axis), relation=InSection(each.relation, start))
            for each in problem.conditions
            if each.axis != time
        ),
        periodic=frozenset(map(renumbered, problem.periodic)),
        breakpoints=_without(time, problem.breakpoints),
        landmarks=_Landmarks(start),
        kinked=frozenset(() if problem.is_smooth else [None]),
        checked=flat(problem.checked),
        geometry=Geometry(flat(problem.box), geometry.names, walls, jumps=jumps, needs_integrals=True),
        constraints=tuple(
            each._replace(
                relation=InSection(each.relation, start), places=tuple((renumbered(k), at) for k, at in each.places)
            )
            for each in problem.constraints
        ),
    )
