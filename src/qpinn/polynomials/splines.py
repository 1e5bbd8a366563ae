"""B-splines along one axis."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array


class SplineBasis:
    """B-splines for collocation at `count` Gauss points in each element, for an equation of this `order` on the axis.

    They have order - 1 continuous derivatives. There are then `order` more functions than Gauss points, which leaves
    room for the boundary conditions, unless the basis is `periodic`. `interfaces` maps a breakpoint to the number of
    continuity conditions dropped there, which interface conditions replace.
    """

    def __init__(self, breaks: Array, count: int, order: int, periodic: bool, interfaces: Mapping[float, int]) -> None:
        self.breaks, self.degree, self.is_periodic = breaks, count + order - 1, periodic
        self.width = self.degree + 1
        """The number of functions that are not zero at a Gauss point."""
        self.gauss = self._in_elements(legendre.leggauss(count)[0])
        self._unit, self._quadrature = legendre.leggauss(self.degree + 1)
        self.nodes = self._in_elements(self._unit)
        """Gauss points in each element, enough of them to integrate the product of two splines exactly."""
        repeats = np.array([count + interfaces.get(each, 0) for each in breaks.tolist()])
        if periodic:
            once, period = np.repeat(breaks[:-1], repeats[:-1]), breaks[-1] - breaks[0]
            self.size, self._knots = (
                len(once),
                np.concatenate([once - period, once, once + period, [breaks[-1] + period]]),
            )
        else:
            repeats[[0, -1]] = self.degree + 1
            self._knots = np.repeat(breaks, repeats)
            self.size = len(self._knots) - self.degree - 1

    def _in_elements(self, unit: Array) -> Array:
        return np.asarray((self.breaks[:-1, None] + np.diff(self.breaks)[:, None] * (unit + 1) / 2).ravel())

    def local(self, points: Array, derivatives: int = 0) -> tuple[Array, Array]:
        """Return the indices (P, L) of the L functions that are not zero at each of P points, and their values and
        derivatives (derivatives + 1, P, L)."""
        points = np.clip(points, self.breaks[0], np.nextafter(self.breaks[-1], -np.inf))
        after = np.searchsorted(self._knots, points, "right")
        knots = self._knots[after + np.arange(-self.degree, self.degree)[:, None]]
        table = _cox_de_boor(knots - points, knots, derivatives)
        return (after[:, None] + np.arange(-self.degree - 1, 0)) % self.size, np.ascontiguousarray(table.swapaxes(1, 2))

    def matrix(self, points: Array, derivative: int = 0) -> Any:
        """Return the sparse matrix that maps coefficients to the values of one derivative at the points."""
        from scipy.sparse import csr_array

        columns, (*_, table) = self.local(points, derivative)
        starts = np.arange(len(points) + 1) * columns.shape[1]
        return csr_array((table.ravel(), columns.ravel(), starts), (len(points), self.size))

    @cached_property
    def centres(self) -> Array:
        """The centroid of each function, which is roughly where it is largest."""
        columns, (table,) = self.local(self.gauss)
        mass, moment = (
            np.bincount(columns.ravel(), (table * by).ravel(), self.size) for by in (1, self.gauss[:, None])
        )
        return np.asarray(moment / mass)

    @cached_property
    def tails(self) -> Any:
        """The sparse matrix that maps coefficients to the two highest Legendre coefficients on each element.

        The second highest is included, at a tenth of its size, as the highest may vanish for an odd or even function.
        """
        from scipy.sparse import eye_array, kron

        highest = np.linalg.inv(legendre.legvander(self._unit, self.degree))[-2:] * np.array([[0.1], [1]])
        return kron(eye_array(len(self.breaks) - 1), highest, "csr") @ self.matrix(self.nodes)

    @cached_property
    def at_gauss(self) -> Any:
        """The matrix that maps coefficients to values at the Gauss points. If small it is dense, which is quicker."""
        return self.matrix(self.gauss).toarray() if self.size <= 160 else self.matrix(self.gauss)

    def project(self, values: Array) -> Array:
        """Return the coefficients of the L2 projection of values (nodes, K). One step of iterative refinement recovers
        the digits lost to rounding."""
        from scipy.sparse.linalg import splu

        table, weights = self.matrix(self.nodes), np.outer(np.diff(self.breaks), self._quadrature).reshape(-1, 1)
        factors = splu((table.T @ table.multiply(weights)).tocsc())
        first = factors.solve(table.T @ (weights * values))
        return np.asarray(first + factors.solve(table.T @ (weights * (values - table @ first))))


class NodalBasis(SplineBasis):
    """The basis along a parameter's axis: Lagrange polynomials at the Gauss points of each element. No Gauss point is
    then coupled to another."""

    def __init__(self, breaks: Array, count: int) -> None:
        super().__init__(breaks, count, 0, False, {})
        self.width = 1

    def local(self, points: Array, derivatives: int = 0) -> tuple[Array, Array]:
        elements = (np.searchsorted(self.breaks, points, "right") - 1).clip(0, len(self.breaks) - 2)
        if np.array_equal(points, self.gauss):
            return np.arange(self.size)[:, None], np.ones((1, self.size, 1))
        unit = 2 * (points - self.breaks[elements]) / np.diff(self.breaks)[elements] - 1
        table = legendre.legvander(unit, self.degree) @ np.linalg.inv(legendre.legvander(self._unit, self.degree))
        return elements[:, None] * (self.degree + 1) + np.arange(self.degree + 1), table[None]


def _cox_de_boor(offsets: Array, knots: Array, derivatives: int) -> Array:
    """Return the B-splines and their derivatives at P points, (derivatives + 1, degree + 1, P), by Cox-de Boor.

    `knots` (2 * degree, P) are the knots around each point, and `offsets` are those knots less the point. SciPy's
    splines are not used, as importing them takes longer than a short solve.
    """
    degree = len(knots) // 2
    table = np.zeros((derivatives + 1, degree + 1, knots.shape[1]))
    table[: degree + 1, 0] = 1
    for k in range(1, degree + 1):
        left, right = slice(degree - k, degree), slice(degree, degree + k)
        # A derivative of order d uses the difference formula in its last d steps. Before those, it follows the same
        # recurrence as the value.
        first, shares = degree - k + 1, table[:, :k] / (knots[right] - knots[left])
        down, up = offsets[right] * shares, -offsets[left] * shares
        down[first:], up[first:] = -k * shares[first:], k * shares[first:]
        table[:, :k] = down
        table[:, 1 : k + 1] += up
    return table
