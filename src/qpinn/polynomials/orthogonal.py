"""Polynomials that are orthonormal for a given weight."""

import math
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import interpolation_matrix, nodes


class OrthonormalBasis:
    """The polynomials that are orthonormal for `weights` at `points`, found by Stieltjes's recurrence.

    The points are Chebyshev points of an interval, and there must be several of them for each degree. `weighted`
    (degree + 1, points) holds the polynomials' values times `weights`, and its rows are orthonormal.
    """

    def __init__(self, points: Array, weights: Array, degree: int) -> None:
        self.points, self.weights = points, weights / np.linalg.norm(weights)
        self.weighted = rows = np.zeros((degree + 1, len(points)))
        rows[0] = self.weights
        self._recurrence: list[tuple[float, float, float]] = []
        before = 0.0
        for k in range(degree):
            row = points * rows[k]
            centre = float(row @ rows[k])
            row -= centre * rows[k] + before * rows[k - 1]
            after = math.sqrt(row @ row)
            rows[k + 1] = row / after
            self._recurrence.append((centre, before, after))
            before = after

    def table(self, x: Array, derivatives: int = 0, degree: int | None = None) -> Array:
        """Return the polynomials and their derivatives at x: shape (derivatives + 1, degree + 1, points)."""
        steps = self._recurrence[:degree]
        table = np.zeros((len(steps) + 1, derivatives + 1, len(x)))
        table[0, 0] = 1
        orders = np.arange(1.0, derivatives + 1)[:, None]
        for k, (centre, before, after) in enumerate(steps):
            row = (x - centre) * table[k] - before * table[k - 1]
            if derivatives:
                row[1:] += orders * table[k, :-1]
            table[k + 1] = row / after
        return table.swapaxes(0, 1)

    def in_chebyshev(self, low: float, high: float, degree: int) -> Array:
        """Return the matrix whose row k holds the Chebyshev coefficients of polynomial k on [low, high]."""
        return np.tril(self.table(spread(low, high, degree + 1), 0, degree)[0] @ interpolation_matrix(degree + 1))


def spread(low: Any, high: Any, count: int) -> Array:
    """Return `count` Chebyshev points of [low, high], in descending order. None of them is an end point."""
    return (high + low) / 2 + (high - low) / 2 * nodes(count)
