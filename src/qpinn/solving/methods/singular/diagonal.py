"""Corners of the no-trade region on the diagonal, where two controlled states meet the limit on their sum.

On that diagonal, one state can rise only as the other falls.
"""

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.singular.edges import LastStep, edge_offset, scores_along
from qpinn.solving.methods.singular.lattice import Costs, Lattice

Sides = tuple[int, int]
"""The direction of the first state's control and of the second's: up (0) or down (1)."""


def find_corners(lattice: Lattice, step: LastStep, costs: Costs) -> dict[Sides, Array]:
    """The point at which both controls stop, for each pair of directions whose point lies on the diagonal."""
    points = np.nonzero(np.isfinite(step.uncontrolled) & (np.abs(lattice.unused) < 1e-6 * lattice.spacing))
    found = {(i, j): _corner(lattice, step, costs, (i, j), points) for i, j in np.ndindex(2, 2) if len(points[0])}
    return {sides: corner for sides, corner in found.items() if corner is not None}


def _corner(lattice: Lattice, step: LastStep, costs: Costs, sides: Sides, points: tuple[Array, ...]) -> Array | None:
    every, way = scores_along(step, costs, sides, points), 1 - 2 * sides[0]
    top = int(every.argmax())
    place = [int(each[top]) for each in points]
    best = (step.uncontrolled[:, place[1]] - costs[0][sides[0]][:, place[1]]).argmax()
    if [best, (step.uncontrolled[place[0]] - costs[1][sides[1]][place[0]]).argmax()] != place:
        return None
    # Seven points along the diagonal: three behind the best point, that point, and three ahead.
    scores, rises = (
        np.pad(each, 3, constant_values=np.nan)[top : top + 7][::way] for each in (every, step.rises[points])
    )
    falls = -np.diff(scores[2:6])
    if sides[0] == sides[1]:
        offset = np.nan_to_num(0.5 - falls[1] / (falls[1] - falls[0]))
    elif lattice.equation.total == 1:
        # The states cannot leave the diagonal, so they act as one state whose control swaps one share for the other.
        behind = rises[3] - rises[2::-1]
        here = behind @ [3, -3, 1]
        offset = edge_offset(np.array([here, *behind[:2]]), falls[1:], -here)[1]
    else:
        return None
    point = np.array([line[own] for line, own in zip(lattice.lines, place, strict=True)])
    moved = point + way * lattice.spacing * offset * np.array([1, -1])
    return moved if np.array_equal(moved.clip(*lattice.equation.limits.T), moved) else point
