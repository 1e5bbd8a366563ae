"""Locate the boundary of the no-trade region, to a fraction of the lattice's spacing.

A point's score is its value less the cost of controlling the state to it. The point of best score on a line gives the
edge only to within a spacing, and two estimates refine that. F meets the controlled value with two continuous
derivatives, so at the edge the controlled value solves the equation too, and its residual has a simple root. But where
the edge moves faster than the state diffuses, the score is a parabola, and the edge is at its maximum.

"Ahead" is the direction in which the control moves the state, and "behind" the opposite.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.singular.lattice import Costs, Lattice, oriented


class LastStep(NamedTuple):
    """The last time step before the edges are located.

    `uncontrolled` are the values that it gave, `values` are those after control, and `is_held` is true where no control
    improved on them. `change` gives the increment that such a step adds to any values, and `rises` is that increment
    for `values`. `noise` is, for each state, the weight that diffusion gives to a neighbouring point in the step.
    """

    uncontrolled: Array
    is_held: Array
    values: Array
    change: Callable[[Array], Array]
    rises: Array
    noise: list[Array]


class Edge(NamedTuple):
    """An edge: the `places` at which the control stops, one for each lattice line along its state. `own` selects the
    lines on which no other control acts."""

    places: Array
    own: slice


def find_edge(lattice: Lattice, step: LastStep, costs: Costs, axis: int, side: int) -> Edge:
    cost = costs[axis - lattice.controlled[0]][side]
    scores, count = step.uncontrolled - cost, lattice.shape[axis]
    best = oriented(scores, axis, side).argmax(axis=-1)[..., None]
    lines = [np.arange(lattice.shape[1 - axis])[:, None]] if scores.ndim > 1 else []

    def near(values: Array, *offsets: int) -> Array:
        """The values at the best point of each line, or at these offsets ahead of it. They are NaN past an end."""
        places, values = best + (offsets or 0), oriented(np.broadcast_to(values, lattice.shape), axis, side)
        found = values[*lines, places.clip(0, count - 1)]
        found = np.where((places >= 0) & (places < count) & np.isfinite(found), found, np.nan)
        return found.T if offsets else found[..., 0]

    controlled = cost + (step.values - cost).max(axis=axis, keepdims=True)
    residuals = near(step.rises) - near(step.change(controlled), 0, -1, -2)
    falls = -np.diff(near(scores, 0, 1, 2), axis=0)
    root, offset = edge_offset(residuals, falls, near(step.noise[axis]) * falls[0])
    room, back = (near(lattice.room(lattice.direction(axis, own))) for own in (side, 1 - side))
    offset = np.where((room < 1) & (root < 1e-3), room, offset).clip(-back, room)
    places = near(lattice.mesh[axis]) + (1 - 2 * side) * lattice.spacing * offset
    if len(costs) == 1:
        return Edge(places, slice(None))
    rows = np.flatnonzero(np.isfinite(near(scores)))
    points = (count - 1 - best[rows, 0] if side else best[rows, 0], rows)[:: 1 - 2 * axis]
    ends = [rows[scores_along(step, costs, (side, other)[:: 1 - 2 * axis], points).argmax()] for other in (0, 1)]
    return Edge(places, slice(min(ends), max(ends) + 1))


def scores_along(step: LastStep, costs: Costs, sides: Sequence[int], points: Sequence[Array]) -> Array:
    """The values along a path of points, less the cost of controlling both states there in the directions `sides`.

    Outside the region where both controls act, the cost depends on the route, so it is summed along the path itself.
    """
    (first, second), one, other = points, costs[0][sides[0]], costs[1][sides[1]]
    (i, k), (j, m) = (first[:-1], first[1:]), (second[:-1], second[1:])
    # Each step is split into a change of one state and then of the other. Two controls that both lower arrive from
    # above, so their route passes through the upper corner and uses the slopes there.
    is_first = (k + j > i + m) == all(sides)
    steps = np.where(
        is_first, one[k, j] - one[i, j] + other[k, m] - other[k, j], other[i, m] - other[i, j] + one[k, m] - one[i, m]
    )
    return np.asarray(step.uncontrolled[first, second] - np.append(0, np.cumsum(steps)))


def edge_offset(residuals: Array, falls: Array, own: Array) -> tuple[Array, Array]:
    """How far the residual's root is behind the best point, and how far the edge is ahead of that point, in spacings.

    `residuals` are at the best point and the two behind it, and `falls` are the next two decreases of the score ahead.
    `own` is the part of the first residual that is due to diffusion along the line. It vanishes where the edge moves
    faster than the state diffuses.
    """
    (here, behind, further), (first, second) = residuals, falls
    bend = np.nan_to_num((further - 2 * behind + here) / 2).clip(0)
    slope = behind - here - bend
    root = np.nan_to_num(-2 * here / (slope + np.sqrt(slope**2 - 4 * bend * here)), posinf=0, neginf=0).clip(-1, 4)
    along = np.nan_to_num(own / slope).clip(0, 1)
    phase = (first / (second - first) * (1 + along)).clip(1e-9, 1)
    diffused = (along / phase + (root - along).clip(0)).clip(0, 1)
    return root, np.where(second > first, (1 - diffused) * (0.5 - phase), 0) - root
