"""Where pushes end, to a fraction of the lattice's spacing.

The best point of a line is only good to a spacing, and two things say where between the points the edge is. F meets the
pushed value with two derivatives, so at the edge that solves the equation too: its residual has a simple root. But an
edge that outruns the noise leaves F a parabola, whose top is the edge.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.singular.lattice import Costs, Lattice, oriented


class LastStep(NamedTuple):
    """What a step `moved` the values to; where no push improved on that; and the `values` after the pushes.

    `change` gives what such a step adds to any values, and `rises` is that for these. `noise` is each state's weight
    of a neighbour in it.
    """

    moved: Array
    is_held: Array
    values: Array
    change: Callable[[Array], Array]
    rises: Array
    noise: list[Array]


class Edge(NamedTuple):
    """On each line along a controlled state: where the push ends, and whether it ends there with no other push."""

    places: Array
    is_own: Array


def find_edge(lattice: Lattice, step: LastStep, cost: Array, axis: int, side: int) -> Edge:
    scores, count = step.moved - cost, lattice.shape[axis]
    best = oriented(scores, axis, side).argmax(axis=-1)[..., None]
    lines = [np.arange(lattice.shape[1 - axis])[:, None]] if scores.ndim > 1 else []

    def near(values: Array, *offsets: int) -> Array:
        """At the best point, or at these offsets from it. Past an end it is not a number."""
        places, values = best + (offsets or 0), oriented(np.broadcast_to(values, lattice.shape), axis, side)
        found = values[*lines, places.clip(0, count - 1)]
        found = np.where((places >= 0) & (places < count) & np.isfinite(found), found, np.nan)
        return found.T if offsets else found[..., 0]

    pushed = cost + (step.values - cost).max(axis=axis, keepdims=True)
    residuals = near(step.rises) - near(step.change(pushed), 0, -1, -2)
    falls = -np.diff(near(scores, 0, 1, 2), axis=0)
    root, offset = _offset(residuals, falls, near(step.noise[axis]) * falls[0])
    room, back = (near(lattice.room(axis, own)) for own in (side, 1 - side))
    offset = np.where((room < 1) & (root < 1e-3), room, offset).clip(-back, room)
    return Edge(near(lattice.mesh[axis]) + (1 - 2 * side) * lattice.spacing * offset, near(step.is_held) == 1)


def _offset(residuals: Array, falls: Array, own: Array) -> tuple[Array, Array]:
    """In spacings: how far the root is behind the best point, and the edge ahead of it.

    `residuals` are at that point and the two behind, and `falls` are the score's from it on. `own` is the part of the
    first residual that noise along the line makes. Where noise has had no time, that is nothing, and the parabola holds.
    """
    (here, behind, further), (first, second) = residuals, falls
    bend = np.nan_to_num((further - 2 * behind + here) / 2).clip(0)
    slope = behind - here - bend
    root = np.nan_to_num(-2 * here / (slope + np.sqrt(slope**2 - 4 * bend * here)), posinf=0, neginf=0).clip(-1, 4)
    along = np.nan_to_num(own / slope).clip(0, 1)
    phase = (first / (second - first) * (1 + along)).clip(1e-9, 1)
    diffused = (along / phase + (root - along).clip(0)).clip(0, 1)
    return root, np.where(second > first, (1 - diffused) * (0.5 - phase), 0) - root


def find_corners(lattice: Lattice, step: LastStep, costs: Costs) -> dict[tuple[int, int], Array]:
    """Of two states, by the side of each: where both pushes end, if that is at a sum of 1.

    The states cannot leave that diagonal, so along it they are one state, which is pushed by a swap.
    """
    first, second = np.nonzero(np.isfinite(step.moved) & (np.abs(sum(lattice.shares) - 1) < 1e-6 * lattice.spacing))
    if len(first) < 3:
        return {}
    corners, changes = {}, step.rises[first, second]
    for sides in ((0, 0), (0, 1), (1, 0)):
        # From each point to the next, by way of the point below both.
        up, down = costs[0][sides[0]][:, second[1:]], costs[1][sides[1]][first[:-1]]
        rows = np.arange(len(first) - 1)
        steps = up[first[1:], rows] - up[first[:-1], rows] + down[rows, second[1:]] - down[rows, second[:-1]]
        way = 1 - 2 * sides[0]
        scores, rises = (
            np.pad(each[::way], 3, constant_values=np.nan)
            for each in (step.moved[first, second] - np.append(0, np.cumsum(steps)), changes)
        )
        best = int(np.nanargmax(scores))
        place = first[::way][best - 3], second[::way][best - 3]
        crossing = (slice(None), place[1]), (place[0], slice(None))
        tops = [
            (step.moved[line] - own[side][line]).argmax()
            for line, own, side in zip(crossing, costs, sides, strict=True)
        ]
        if tops != list(place) or not step.is_held[place]:
            continue
        falls = -np.diff(scores[best - 1 : best + 3])
        if sides == (0, 0):
            offset = np.nan_to_num(0.5 - falls[1] / (falls[1] - falls[0]))
        else:
            behind = rises[best] - rises[best - 3 : best][::-1]
            here = behind @ [3, -3, 1]
            offset = _offset(np.array([here, *behind[:2]]), falls[1:], -here)[1]
        point = np.array([line[own] for line, own in zip(lattice.lines, place, strict=True)])
        moved = point + way * lattice.spacing * offset * np.array([1, -1])
        corners[sides] = moved if np.array_equal(moved.clip(*lattice.equation.limits.T), moved) else point
    return corners
