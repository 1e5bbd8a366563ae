"""Finite differences in the logarithm of a quantity that may not fall below zero.

Near zero, a solution is linear either in the quantity or in its logarithm. The stencils are exact for both, apart from
the two-point ones, which are exact for the first.
"""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.truncation.region import Extent

REACH = 2
"""The half-width of a stencil, in points."""


class DifferenceRule:
    """The points and the stencils along the constrained state.

    The points are `spacing` apart on the `fine` interval, and ever further apart from there to the ends of the `span`.
    `central` holds the stencils of the derivatives of orders 0 to 2, and `ahead` and `behind` the upwind stencils of
    the first. Each has the shape (points, 2 REACH + 1). Those of derivatives are zero at the last point, as so far up
    the solution is constant.
    """

    def __init__(self, extent: Extent, fine: tuple[float, float], span: tuple[float, float], spacing: float) -> None:
        self.extent, self.ends = extent, (float(extent.places[0, -1]), float(extent.places[1, -1]))
        below, above = np.arcsinh([fine[0] - span[0], span[1] - fine[1]])
        even = np.arange(fine[0] - below - spacing, fine[1] + above + spacing, spacing)
        self.points = even.clip(*fine) + np.sinh(even - even.clip(*fine))
        self.central = [self._stencil(-1, 1, order) for order in range(3)]
        # A stencil biased one point upwind damps short waves, and is of third order. But near zero the flow is fast,
        # and only a two-point stencil is sure to keep the solution increasing.
        steps, smooth = np.diff(self.points), (self.points - fine[0] - math.log(spacing) + 1).clip(0, 1)[:, None]
        ahead, behind = np.zeros((2, len(self), 2 * REACH + 1))
        ahead[:-1, REACH : REACH + 2] = np.outer(1 / np.expm1(steps), [-1, 1])
        behind[1:-1, REACH - 1 : REACH + 1] = np.outer(1 / np.expm1(-steps[:-1]), [1, -1])
        self.ahead = smooth * self._stencil(-1, 2, 1) + (1 - smooth) * ahead
        self.behind = smooth * self._stencil(-2, 1, 1) + (1 - smooth) * behind
        self.ahead[0], self.behind[1] = ahead[0], behind[1]

    def __len__(self) -> int:
        return len(self.points)

    def _stencil(self, first: int, last: int, order: int) -> Array:
        rows, count = np.arange(len(self))[:, None], last - first + 1
        if not order:
            return np.broadcast_to(np.eye(2 * REACH + 1)[REACH], (len(self), 2 * REACH + 1))
        columns = (rows + first).clip(0, len(self) - count) + np.arange(count)
        at_zero = np.broadcast_to(np.eye(4)[order, :count, None], (len(self), count, 1)).copy()
        # For k from 0 to 3, the k-th of the `_functions` has the k-th derivative k! at zero, and no lower derivative.
        weights = order * np.linalg.solve(_functions(self.points[columns] - self.points[rows])[:, :count], at_zero)
        stencil = np.zeros((len(self), 4 * REACH + 1))
        stencil[rows, columns - rows + 2 * REACH] = weights[..., 0]
        stencil[-1] = 0
        return stencil[:, REACH:-REACH]

    def apply(self, stencils: Array, values: Array) -> Array:
        """Apply derivative stencils (count, points, width) to values (points, lines). The central value is subtracted
        first, so that no digits are lost."""
        padded = np.pad(values, ((REACH, REACH), (0, 0)), "edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, 2 * REACH + 1, axis=0)
        return np.einsum("snw,nlw->snl", stencils, windows - values[..., None])

    def moved(self, offset: float) -> tuple[Array, Array]:
        """The columns and weights (points, 4) that interpolate the values at each point plus `offset`. Past an end they
        extrapolate linearly."""
        targets = self.points + offset
        columns = (np.searchsorted(self.points, targets) - 2).clip(0, len(self) - 4)[:, None] + np.arange(4)
        inside = targets.clip(self.points[0], self.points[-1])
        wanted = np.eye(4)[0] + (targets - inside)[:, None] * np.eye(4)[1]
        return columns, np.linalg.solve(_functions(self.points[columns] - inside[:, None]), wanted[..., None])[..., 0]

    def table(self, points: Array, derivatives: int = 0) -> Array:
        """The matrices from values at this rule's points to derivatives at other `points`: shape (derivatives + 1,
        others, own).

        They differentiate the quintic through the six nearest points.
        """
        columns = (np.searchsorted(self.points, points) - 3).clip(0, len(self) - 6)[:, None] + np.arange(6)
        offsets = self.points[columns] - points[:, None]
        width = np.ptp(offsets, axis=1, keepdims=True)
        series = np.linalg.inv(np.polynomial.polynomial.polyvander(offsets / width, 5))
        result = np.zeros((derivatives + 1, len(points), len(self)))
        for order, rows in enumerate(result):
            np.put_along_axis(rows, columns, math.factorial(order) * series[:, order] / width**order, axis=1)
        return result


def _functions(u: Array) -> Array:
    """The functions for which the stencils are exact, at offsets u (N, count): shape (N, 4, count). They are 1, u, 2
    (exp(u) - 1 - u) and 6 (exp(u) - 1 - u - u^2/2)."""
    rest = np.expm1(u) - u
    return np.stack([np.ones_like(u), u, 2 * rest, 6 * rest - 3 * u**2], axis=1)
