"""Gauss quadrature on a box cut by level sets, built one axis at a time (after Saye, 2015).

Along each axis, the integrand is smooth except where the pattern of the levels' signs on the slice across the later
axes changes. Those places are found by bisection, and each interval between them gets its own Gauss rule.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from qpinn.arrays import Array, Box

Level = Callable[[Array], Array]
"""A level-set function from points (N, inputs) to values (N,). Only the sign is used."""

MOST_AXES = 3
# The number of scan points along each axis, for a box of one, two and three axes. Later axes are scanned more finely,
# so that the tip of a wedge appears and disappears within one step of the earlier scan.
_SCANNED = ((257,), (33, 257), (13, 25, 65))
_HALVINGS = 24
# The largest number of sign-pattern changes that are located within one step of a scan.
_CHANGES = 2


def quadrature(box: Box, counts: Sequence[int], levels: Sequence[Level]) -> tuple[Array, Array]:
    """Quadrature points and weights on the whole box, with `counts` points along each axis where it is uncut."""
    points, weights, cuts = np.zeros((1, 0)), np.ones(1), _Cuts(box, levels)
    for axis, count in enumerate(counts):
        lines, starts, stops = cuts.stretches(points)
        shares = (stops - starts) / (2 * box.radius[axis])
        # Where a wall is tangent to the slice, the slice grows like a square root. A sine substitution smooths that.
        uses_sine_map = (shares < 1) & (axis + 1 < len(box))
        sizes = np.ceil(count * np.sqrt(shares) * np.where(uses_sine_map, 1.3, 1)).astype(int) + (shares < 1)
        nodes, own = (
            np.concatenate(each) for each in zip(*map(_gauss, sizes.tolist(), uses_sine_map.tolist()), strict=True)
        )
        lines, starts, stops = (np.repeat(each, sizes) for each in (lines, starts, stops))
        points = np.column_stack([points[lines], starts + (stops - starts) * (nodes + 1) / 2])
        weights = weights[lines] * own * (stops - starts) / 2
    return points, weights


@cache
def _gauss(count: int, uses_sine_map: bool) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    if not uses_sine_map:
        return nodes, weights
    return np.sin(math.pi / 2 * nodes), weights * math.pi / 2 * np.cos(math.pi / 2 * nodes)


class _Cuts:
    def __init__(self, box: Box, levels: Sequence[Level]) -> None:
        # Scan from just inside the box, as a level may be zero along a whole side.
        self._box, self._levels, inner = box, levels, box.scaled(np.full(len(box), 1 - 1e-9))
        self._scans = list(map(np.linspace, inner.low, inner.high, _SCANNED[len(box) - 1]))

    def _scanned(self, starts: Array) -> Array:
        """The sign patterns (lines, places) along the next axis, from points whose leading coordinates are `starts`."""
        scan = self._scans[starts.shape[1]]
        points = np.column_stack([np.repeat(starts, len(scan), axis=0), np.tile(scan, len(starts))])
        return self._pattern(points).reshape(len(starts), len(scan))

    def _pattern(self, points: Array) -> Array:
        """A hash of the levels' signs at each point.

        A point with only its leading coordinates stands for a slice, and gets a hash of the sequence of patterns along
        that.
        """
        if points.shape[1] == len(self._box):
            with np.errstate(all="ignore"):
                signs = np.array([level(points) < 0 for level in self._levels]).reshape(-1, len(points))
            return np.asarray(np.sqrt(np.arange(len(signs)) + math.pi) @ signs)
        scanned = self._scanned(points)
        is_new = np.diff(scanned, prepend=np.nan) != 0
        return np.asarray((is_new * np.sin(scanned + np.cumsum(is_new, axis=1))).sum(axis=1).round(9))

    def stretches(self, starts: Array) -> tuple[Array, Array, Array]:
        """The uncut intervals along the next axis from these points: each one's row in `starts`, start and stop."""
        axis, count = starts.shape[1], len(starts)
        found = [(np.arange(count), np.full(count, end[axis])) for end in (self._box.low, self._box.high)]
        patterns, scan = self._scanned(starts) if self._levels else np.zeros((count, 1)), self._scans[axis]
        lines, places = np.nonzero(np.diff(patterns))
        low, stops, first, last = scan[places], scan[places + 1], patterns[lines, places], patterns[lines, places + 1]
        for _ in range(_CHANGES):
            if not len(lines):
                break
            high = stops
            for _ in range(_HALVINGS):
                is_same = self._pattern(np.column_stack([starts[lines], middle := (low + high) / 2])) == first
                low, high = np.where(is_same, middle, low), np.where(is_same, high, middle)
            found.append((lines, high))
            # Skip a little way ahead. A second change this close is the same event, which a scan detects in two steps.
            low = np.minimum(high + 1e-2 * (scan[1] - scan[0]), stops)
            first = self._pattern(np.column_stack([starts[lines], low]))
            lines, low, stops, first, last = (each[first != last] for each in (lines, low, stops, first, last))
        lines, ends = map(np.concatenate, zip(*found, strict=True))
        order = np.lexsort((ends, lines))
        lines, ends = lines[order], ends[order]
        is_stretch = (lines[1:] == lines[:-1]) & (np.diff(ends) > 1e-7 * self._box.radius[axis])
        return lines[1:][is_stretch], ends[:-1][is_stretch], ends[1:][is_stretch]
