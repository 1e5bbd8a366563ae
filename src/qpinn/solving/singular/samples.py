"""What a march leaves: the value and each edge, on products of lines."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.singular.edges import Edge
from qpinn.solving.singular.lattice import Lattice, Window

# Of the value, along each of one and of two controlled states. It is far smoother than the edges are exact.
_VALUE_POINTS = (129, 33)
# In spacings: how far a corner is sought from the lattice's best point, and over which an edge's slope is taken.
_REACH = 6
ON_TOTAL = 0.5


class Sampled(NamedTuple):
    """`lines` ascend. An edge is `pinned` at its lower limit (-1), at its upper one (1) or at neither; or
    it is `ON_TOTAL`, where it is pushed up until the sum meets its limit."""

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


def threes(values: Array) -> Array:
    """Stacked with their neighbours on each side along the first axis. An end is its own neighbour."""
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
    """Each edge on the `edge_lines`, and where it is pinned."""
    equation, rounding = lattice.equation, 1e-3 * lattice.spacing
    if len(lattice.controlled) == 1:
        return [(edge.places, _pinned(edge.places, *equation.limits[0], rounding)) for edge in edges]
    curves = []
    for number, edge in enumerate(edges):
        own = edge.is_own if edge.is_own.any() else np.ones_like(edge.is_own)
        curves.append(_Curve(lattice.lines[1 - number // 2][window[1 - number // 2]][own], edge.places[own]))
    corners = np.zeros((2, 2, 2))
    for i, j in np.ndindex(2, 2):
        corners[i, j] = known[i, j] if (i, j) in known else _corner(lattice, curves[i], curves[2 + j], j)
    found = []
    for number, curve in enumerate(curves):
        axis, side = divmod(number, 2)
        # Past a corner the other state is pushed too, and both end on it.
        (first, last), (low, high) = corners.take(side, axis), equation.limits[axis]
        between = (curve.along > first[1 - axis] + rounding) & (curve.along < last[1 - axis] - rounding)
        along = np.array([first[1 - axis], *curve.along[between], max(last[1 - axis], first[1 - axis])])
        places = np.array([first[axis], *curve.places[between], last[axis]])
        wanted, is_full = edge_lines(lattice)[0], (places + along > equation.total - rounding) & (side == 0)
        along = equation.invariant(axis, side, places, along)
        places, is_full = np.interp(wanted, along, places), np.interp(wanted, along, is_full) == 1
        # Nothing lies above a sum of 1, to be pushed down.
        high = np.minimum(high, 1 - wanted / equation.invariant(axis, side, places, np.ones(1))) if side else high
        pinned = _pinned(places, low, high, rounding)
        found.append((np.minimum(places, high), np.where(pinned, pinned, ON_TOTAL * is_full)))
    return found


def _pinned(places: Array, low: float, high: Array | float, rounding: float) -> Array:
    return np.where(places >= high - rounding, 1, -1 * (places <= low + rounding))


class _Curve(NamedTuple):
    """An edge's `places` on the lines at `along`, where no other state is pushed."""

    along: Array
    places: Array

    def __call__(self, wanted: Array) -> Array:
        """Continued in a straight line."""
        found = np.interp(wanted, self.along, self.places)
        if len(self.along) > 2:
            for end, inner in ((0, min(_REACH, len(self.along) - 1)), (-1, -1 - min(_REACH, len(self.along) - 1))):
                share = ((wanted - self.along[end]) / (self.along[inner] - self.along[end])).clip(max=0)
                found += share * (self.places[inner] - self.places[end])
        return np.asarray(found)


def _corner(lattice: Lattice, first: _Curve, second: _Curve, second_side: int) -> Array:
    """Halfway between the lattice's best point and where two edges cross. If they do so at a shallow angle, each is
    off by a few spacings, for reasons of its own."""
    limits, total = lattice.equation.limits, lattice.equation.total
    best = np.array([first.places[-second_side], first.along[-second_side]])
    tried = np.unique((best[1] + lattice.spacing * np.linspace(-_REACH, _REACH, 16 * _REACH + 1)).clip(*limits[1]))
    places = first(tried).clip(*limits[0])
    misses = np.abs(second(places).clip(*limits[1]) - tried) + np.abs(tried - best[1]) / 100
    misses[places + tried > total + 1e-9] = np.inf
    crossing = np.array([places, tried])[:, misses.argmin()]
    return best if misses.min() > lattice.spacing / 4 else (best + crossing) / 2
