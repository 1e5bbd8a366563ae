"""Polynomials that are orthonormal for a given weight."""

import math
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import interpolation_matrix, nodes


class OrthonormalBasis:
    """Found by Stieltjes's recurrence on the Chebyshev `points` of an interval, which must be several a degree.

    `weighted` (degree + 1, points) holds the functions times `weights`, and has orthonormal rows.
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
        """Shape (derivatives + 1, degree + 1, points)."""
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
        """Row k holds the Chebyshev coefficients of function k on an interval."""
        return np.tril(self.table(spread(low, high, degree + 1), 0, degree)[0] @ interpolation_matrix(degree + 1))


def spread(low: Any, high: Any, count: int) -> Array:
    """Chebyshev points of an interval, descending. None is on an end."""
    return (high + low) / 2 + (high - low) / 2 * nodes(count)
