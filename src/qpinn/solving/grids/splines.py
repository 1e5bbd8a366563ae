"""Orthogonal spline collocation: a piecewise polynomial along one axis.

The unknowns are the values at each element's Gauss points, so no point lies on a breakpoint or an edge. Along a state
that moves, the elements have degree 7 and join with one continuous derivative, and each end has a condition. Along a
parameter, the elements are independent.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.polynomials.splines import SplineBasis
from qpinn.solving.truncation.region import Extent

POINTS = 6
"""The number of Gauss points in each element."""


class SplineRule:
    """A spline along one axis, whose elements end at `breaks`.

    `closures` has the order of the derivative that vanishes at each end of the axis, and is None for a parameter.
    """

    def __init__(self, extent: Extent, breaks: Array, closures: Sequence[int] | None) -> None:
        self.extent, self.breaks, self.ends = extent, breaks, (breaks[0], breaks[-1])
        self._closures, self._splines = closures, SplineBasis(breaks, POINTS, len(closures or ()), False, {})
        self.points = self._splines.gauss
        self._closing_rows = [
            self._dense(np.array([end]), order)[order, 0] for end, order in zip(self.ends, closures or (), strict=False)
        ]
        self._basis = self._basis_at(self.points, 2)
        self._inverse = np.linalg.inv(self._basis[0])
        self._on_differences = [_on_differences(table @ self._inverse) for table in self._basis[1:]]
        self.stiffness = np.abs(np.einsum("ij,ji->i", self._basis[2], self._inverse))
        """The absolute diagonal of the second-derivative matrix."""

    def __len__(self) -> int:
        return len(self.points)

    def _basis_at(self, points: Array, derivatives: int) -> Array:
        """The B-splines, with the two outermost eliminated by the closures: (derivatives + 1, points, len(self))."""
        table = self._dense(points, derivatives)
        for end, row in zip((0, -1), self._closing_rows, strict=False):
            near = np.flatnonzero(row)
            table[..., near] -= table[..., [end]] * (row[near] / row[end])
        return table[..., 1:-1] if self._closures else table

    def _dense(self, points: Array, derivatives: int) -> Array:
        columns, local = self._splines.local(points, derivatives)
        table = np.zeros((derivatives + 1, len(points), self._splines.size))
        table[:, np.arange(len(points))[:, None], columns] = local
        return table

    def table(self, points: Array, derivatives: int = 0) -> Array:
        """The matrices from the values at this rule's points to the derivatives at other points.

        The shape is (derivatives + 1, given points, own points).
        """
        return self._basis_at(points, derivatives) @ self._inverse

    def continued(self, points: Array) -> Array:
        """As `table`, for values alone, at points that may lie beyond the ends, where a function is linear."""
        value, slope = self.table(inside := points.clip(*self.ends), 1)
        return value + (points - inside)[:, None] * slope

    def derivative(self, order: int, values: Array) -> Array:
        """Differentiate `values` (before, points, after) along the middle axis.

        It works on differences of the values. Otherwise, the rounding error of a large constant would act as a source
        in a stiff equation.
        """
        matrix, differences = self._on_differences[order - 1], np.diff(values, axis=1)
        if len(values) == 1 or values.shape[2] >= len(matrix):
            return matrix @ differences
        # Many narrow products are slower than one wide one, transposes included.
        wide = differences.swapaxes(1, 2).reshape(-1, len(matrix) - 1) @ matrix.T
        return wide.reshape(len(values), -1, len(matrix)).swapaxes(1, 2)

    def halved(self) -> "SplineRule":
        breaks = np.interp(np.arange(2 * len(self.breaks) - 1) / 2, np.arange(len(self.breaks)), self.breaks)
        return SplineRule(self.extent, breaks, self._closures)

    @cached_property
    def _bands(self) -> tuple[Array, Array]:
        """For each column of the basis tables, the rows of its band and their entries (derivatives, columns, band)."""
        columns = np.arange(len(self))[:, None]
        rows = columns + np.arange(-POINTS, POINTS + 1)
        inside = rows.clip(0, len(self) - 1)
        return inside, self._basis[:, inside, columns] * (rows == inside)

    @cached_property
    def _to_values(self) -> Array:
        return self._basis[0].T.astype(complex)

    def line_solver(self, shifts: Array, slopes: Sequence[Array]) -> Callable[[Array], Array]:
        """A solver of (shift - sum_k slopes[k] d^k) x = target on many lines at once, for several complex shifts.

        `slopes` have the shape (lines, points), and targets (shifts, lines, points). All lines form one banded system.
        """
        rows, bands = self._bands
        operator = np.asarray(sum(slope[:, rows] * band for slope, band in zip(slopes, bands, strict=True)))
        packed = np.zeros((len(shifts), *operator.shape[:2], 3 * POINTS + 1), complex)
        packed[..., POINTS:] = shifts[:, None, None, None] * bands[0] - operator
        factors, pivots, _ = scipy.linalg.lapack.zgbtrf(
            packed.reshape(-1, 3 * POINTS + 1).T, POINTS, POINTS, overwrite_ab=True
        )

        def solve(target: Array) -> Array:
            free = scipy.linalg.lapack.zgbtrs(factors, POINTS, POINTS, target.reshape(-1, 1), pivots)[0]
            return (free.reshape(-1, len(self)) @ self._to_values).reshape(target.shape)

        return solve


def _on_differences(matrix: Array) -> Array:
    """For a matrix whose rows sum to zero, the matrix that gives the same result from differences of the values.

    Each sum starts from the row's small, outer entries, to limit rounding.
    """
    return np.triu(np.cumsum(matrix[:, :0:-1], axis=1)[:, ::-1]) - np.tril(np.cumsum(matrix[:, :-1], axis=1), -1)
