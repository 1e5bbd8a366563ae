"""Puts a system in the form that elements need: each unknown is assigned one equation and some of the conditions."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qpinn.problems.boundary import BoundaryProblem, Condition, best_pairing, signature
from qpinn.solving.stepping.start import Start, in_order


def paired(problem: BoundaryProblem) -> BoundaryProblem | None:
    """The problem with its equations and conditions assigned to unknowns, or None if elements cannot solve it.

    A system must either be one that can be marched in time, or be steady with derivatives along only one axis. It
    cannot be marched if an equation lacks its own unknown, as incompressibility lacks the pressure.
    """
    if not problem.is_system:
        return problem
    if not problem.is_on_box or any(each.is_interface for each in problem.conditions):
        return None
    if not problem.time:
        return _steady(problem)
    time, ordered = problem.time[0], in_order(problem)
    if not ordered or any(k not in equation.unknowns for k, equation in enumerate(ordered.equations)):
        return None
    problem = ordered
    shared = [_shared(problem, axis) for axis in problem.space]
    if (
        None in shared
        or not Start(problem).is_determined
        or not all(_may_open(problem, a) for a, _ in problem.open_sides)
    ):
        return None
    initial = [each for each in problem.conditions if each.axis == time]
    return replace(problem, conditions=(*initial, *(each for own in shared for each in own or ())))


def _steady(problem: BoundaryProblem) -> BoundaryProblem | None:
    """Pair a steady system along one axis. Each equation gets as many conditions as its order, wherever they hold."""
    if len(moving := np.flatnonzero(problem.orders)) != 1:
        return None
    table = signature(problem.equations, np.eye(len(problem.axes))[moving[0]]).T
    rows = best_pairing(table)
    orders = table[np.arange(len(rows)), rows].astype(int)
    # Interleave the conditions at different places, so that an equation gets some from each side.
    places = sorted(problem.conditions, key=lambda c: [o for o in problem.conditions if o.place == c.place].index(c))
    owners = np.repeat(np.arange(len(rows)), orders * (moving[0] not in problem.periodic)).tolist()
    if (orders != problem.own_orders[:, moving[0]]).any() or len(owners) != len(places):
        return None
    if any(each.axis != moving[0] for each in places):
        return None
    conditions = tuple(each._replace(unknown=owner) for each, owner in zip(places, owners, strict=True))
    return replace(problem, equations=tuple(problem.equations[row] for row in rows), conditions=conditions)


def _shared(problem: BoundaryProblem, axis: int) -> list[Condition] | None:
    """The conditions along an axis, each assigned to an unknown. None if the splines leave no room for all of them.

    They go first to the equations of the highest order, as an equation of lower order can itself be imposed on a side.
    """
    own, order = [each for each in problem.conditions if each.axis == axis], problem.orders[axis]
    ends = problem.box.low[axis], problem.box.high[axis]
    slots = [(k, end) for k in range(len(problem.equations)) for end in [*ends] * (order // 2) + [None] * (order % 2)]
    if not own:
        return []
    if axis in problem.periodic or len(own) > len(slots) or any(each.place not in ends for each in own):
        return None
    needs = [2 * max(each[axis] for each in equation.orders) for equation in problem.equations]
    table = np.array(
        [
            [needs[k] + (k in each.relation.unknowns) if end in (None, each.place) else -np.inf for k, end in slots]
            for each in own
        ]
    )
    chosen = best_pairing(table)
    if not np.isfinite(table[np.arange(len(own)), chosen]).all():
        return None
    return [each._replace(unknown=slots[slot][0]) for each, slot in zip(own, chosen, strict=True)]


def _may_open(problem: BoundaryProblem, axis: int) -> bool:
    """Whether the axis may have an open side: each unknown that is differentiated along it must have a time derivative
    and the axis's full order, and no equation may differentiate another's unknown along it."""
    assert problem.time
    table, orders = signature(problem.equations, np.eye(len(problem.axes))[axis]), problem.own_orders
    moving, own = orders[:, axis] > 0, table.diagonal()
    others = np.where(np.eye(len(table)), -np.inf, table).max(axis=1)
    return bool(others.max() <= 0 and ((own == problem.orders[axis]) & (orders[:, problem.time[0]] > 0))[moving].all())


def completed(
    problem: BoundaryProblem, axis: int, conditions: Sequence[Condition], ends: Sequence[float]
) -> list[Condition]:
    """The conditions, padded so that every unknown has the same number. An unknown that needs fewer gets its own
    equation, imposed on a side, in place of each that is missing."""
    found = [[each for each in conditions if each.unknown == k] for k in range(len(problem.equations))]
    order = max(problem.orders[axis], *map(len, found))
    for unknown, own in enumerate(found):
        while len(own) < order:
            place = min(ends, key=[each.place for each in own].count)
            own.append(Condition(axis, place, problem.equations[unknown], unknown=unknown))
    return [each for own in found for each in own]
