"""The results of a march: samples of the value and of each edge on tensor-product grids."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.singular.edges import Edge
from qpinn.solving.methods.singular.lattice import Lattice, Window

# The number of samples of the value along each axis, with one state and with two. The value is smooth, so these suffice
# at the accuracy that the edges have.
_VALUE_POINTS = (129, 33)
ON_TOTAL = 0.5


class Sampled(NamedTuple):
    """A field's `values` on the tensor product of `lines`, which ascend.

    For an edge, `pinned` is -1 at its lower limit, 1 at its upper limit and 0 at neither. It is `ON_TOTAL` where the
    state is raised until the sum of the states meets its limit.
    """

    lines: list[Array]
    values: Array
    pinned: Array

    def at(self, lines: Sequence[Array]) -> Array:
        values = self.values
        for axis, (own, wanted) in enumerate(zip(self.lines, lines, strict=True)):
            values = interpolated(values, axis, own, wanted)
        return values


def interpolated(values: Array, axis: int, line: Array, wanted: Array) -> Array:
    places = np.interp(wanted, line, np.arange(len(line)))
    below = places.astype(int).clip(0, max(len(line) - 2, 0))
    share = (places - below).reshape(-1, *[1] * (values.ndim - axis - 1))
    return values.take(below, axis) * (1 - share) + values.take(below + 1, axis, mode="clip") * share


def three_point_stencil(values: Array) -> Array:
    """The previous, the same and the next row of `values`, stacked on a new first axis. An end is its own neighbour."""
    rows = np.arange(len(values))
    return values[np.array([rows - 1, rows, rows + 1]).clip(0, len(rows) - 1)]


def value_lines(lattice: Lattice) -> list[Array]:
    shares = np.linspace(0, 1, _VALUE_POINTS[len(lattice.lines) - 1])
    return [shares if axis in lattice.controlled else line for axis, line in enumerate(lattice.lines)]


def edge_lines(lattice: Lattice) -> list[Array]:
    if len(lattice.controlled) == 1:
        return lattice.lines[:-1]
    return [np.linspace(0, 1, round(1 / lattice.spacing) + 1)]


def sample_value(lattice: Lattice, values: Array) -> Array:
    for axis in lattice.controlled:
        values = interpolated(values, axis, lattice.lines[axis], value_lines(lattice)[axis])
    return values


def sample_edges(
    lattice: Lattice, window: Window, edges: list[Edge], known: Mapping[tuple[int, int], Array]
) -> list[tuple[Array, Array]]:
    """For each edge, its places on the `edge_lines`, and the `Sampled.pinned` marks that the limit on the sum causes.

    `known` holds the corners that have been located on that limit.
    """
    if len(lattice.controlled) == 1:
        return [(edge.places, 0 * edge.places) for edge in edges]
    found, equation, rounding = [], lattice.equation, 1e-3 * lattice.spacing
    for number, edge in enumerate(edges):
        axis, side = divmod(number, 2)
        # The edge's points (own state, other state) from one corner to the next. Beyond a corner the other control acts
        # too, and both stop at the corner.
        points = np.column_stack([edge.places, lattice.lines[1 - axis][window[1 - axis]]])[edge.own]
        for other in (0, 1):
            if (corner := known.get((other, side) if axis else (side, other))) is not None:
                corner, way = corner[:: 1 - 2 * axis], 1 - 2 * other
                points = np.vstack([corner, points[way * (points[:, 1] - corner[1]) > rounding][::way]])[::way]
        places, along = points.T
        wanted, is_full = edge_lines(lattice)[0], (places + along > equation.total - rounding) & (side == 0)
        along = equation.invariant(axis, side, places, along)
        places, is_full = np.interp(wanted, along, places), np.interp(wanted, along, is_full) == 1
        # The shares cannot sum to more than 1, which bounds an upper edge.
        room = 1 - wanted / equation.invariant(axis, side, places, np.ones(1)) if side else np.inf
        found.append((np.minimum(places, room), np.where(places >= room - rounding, 1, ON_TOTAL * is_full)))
    return found


def widest(before: Array, after: Array) -> Array:
    """The edges an instant after a date: for each, whichever of two results of `sample_edges` lies further out.

    The value is continuous in time, so a control that loses at a date still loses an instant later. The no-trade region
    can therefore widen at once, but not narrow. A lattice misses this by up to a spacing, because an edge that moves
    inwards starts like the square root of the time.
    """
    gaps = after[:, :1] - before[:, :1]
    # Low and high edges alternate, and a low one is further out when it is smaller.
    gaps[::2] *= -1
    return np.where(gaps < 0, before, after)
