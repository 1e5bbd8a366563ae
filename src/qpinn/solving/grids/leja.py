"""Sparse-grid collocation on weighted Leja points, with one polynomial in many axes.

There are as many points as coefficients, for any downward-closed set of degrees. At a fixed total degree, their number
grows only as a power of the number of axes.

Each axis has nested Leja points. The Newton basis on them is lower triangular at the points and upper triangular in the
orthonormal basis, and both stay so on a downward-closed set. Every change of basis is therefore one sparse pass along
each axis, and no large dense matrix is formed.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial, reduce
from operator import matmul
from typing import Any

import numpy as np

from qpinn.arrays import Array, Order
from qpinn.polynomials.indices import Products, concatenated_ranges, keys
from qpinn.polynomials.orthogonal import OrthonormalBasis, spread
from qpinn.problems.evolution import Maps
from qpinn.solving.truncation.region import Extent

# Up to this number of points, a dense matrix is quicker to build and to apply.
_DENSE = 150
_AXES_A_PASS = 3
# The fixed cost of one sparse product, as a number of matrix entries.
_OVERHEAD = 2000


def _pivoted_lu(matrix: Array) -> tuple[Array, Array, Array]:
    """LU factorisation of a tall matrix with row pivoting. Returns the pivot rows in order, and their L and U.

    It is written out because a smooth portfolio needs nothing else from SciPy's linear algebra, which takes longer to
    import than such a portfolio takes to solve.
    """
    size = matrix.shape[1]
    rows, lower, upper = np.zeros(size, int), np.zeros((size, len(matrix))), np.zeros((size, size))
    for k in range(size):
        column = matrix[:, k] - upper[:k, k] @ lower[:k]
        column[rows[:k]] = 0
        rows[k] = row = np.abs(column).argmax()
        lower[k], upper[k, k:] = column / column[row], matrix[row, k:] - lower[:k, row] @ upper[:k, k:]
    return rows, lower[:, rows].T, upper


class LejaRule:
    """The Leja points along one axis, in their nested order.

    `values` (derivatives, points, functions) tabulates the orthonormal `basis` at those `points`.
    """

    def __init__(self, extent: Extent, degree: int) -> None:
        self.extent, self.degree = extent, degree
        # The weighted polynomials of degree p are concentrated where the action is below 2p.
        self.ends = extent.within(2 * degree + 4)
        candidates = spread(*self.ends, 201 + 8 * degree)
        self.basis = OrthonormalBasis(candidates, extent.weight(candidates), degree)
        # The weight is constant across the range, so break the tie to make the range's middle the first point.
        low, high = extent.state.wanted
        preference = 1 + 1e-3 / (1 + ((2 * candidates - low - high) / (high - low)) ** 2)
        chosen, lower, self.upper = _pivoted_lu((self.basis.weighted * preference).T)
        self.points = candidates[chosen]
        self.lower = lower / (self.basis.weights * preference)[chosen, None]
        self.lower_inverse, self.upper_inverse = np.tril(np.linalg.inv(self.lower)), np.linalg.inv(self.upper)
        table = self.basis.table(np.append(self.points, np.linspace(low, high, 17)), 2)
        self.values = table[..., : degree + 1].swapaxes(1, 2)
        self.samples = table[..., degree + 1 :]
        """The basis at evenly spaced places across the range: shape (derivatives, functions, places)."""

    def derivative(self, order: int) -> Array:
        """The differentiation matrix of this order, in the Newton basis."""
        return np.triu(self.lower_inverse @ self.values[order] @ self.upper_inverse, order)

    def newton_table(self, points: Array) -> Array:
        return self.upper_inverse.T @ self.basis.table(points)

    def diagonal(self, order: int, coefficient: Array) -> Array:
        """The diagonal of the operator coefficient * derivative in the orthonormal basis.

        `coefficient` (points, ...) holds the coefficient's values at the points.
        """
        return (self.upper_inverse @ self.lower_inverse * self.values[order].T) @ coefficient


class LejaGrid:
    """A sparse grid of Leja points, whose methods act on arrays (indices, columns).

    Coefficients refer to products of the axes' orthonormal functions.
    """

    def __init__(self, rules: Sequence[LejaRule], indices: Array) -> None:
        self.rules, self.indices = rules, indices
        self._to_newton, self._from_newton, self._to_values, self._from_values = (
            self._passes({axis: getattr(rule, name) for axis, rule in enumerate(rules)}, name.startswith("lower"))
            for name in ("upper", "upper_inverse", "lower", "lower_inverse")
        )
        self._derivatives: dict[Order, list[Any]] = {}

    def __len__(self) -> int:
        return len(self.indices)

    @cached_property
    def _pairs(self) -> list[tuple[Array, Array]]:
        """For each axis, all pairs of rows that differ on that axis at most, with the higher degree first."""
        pairs = []
        for axis, degrees in enumerate(self.indices.T):
            order = np.lexsort((degrees, keys(np.delete(self.indices, axis, axis=1))))
            counts = degrees[order] + 1
            places = np.repeat(np.arange(len(self)), counts)
            pairs.append((order[places], order[places - concatenated_ranges(counts)]))
        return pairs

    def _passes(self, matrices: Mapping[int, Array], is_lower: bool) -> list[Any]:
        """Matrices whose product applies a triangular matrix along each of some axes."""
        if not matrices:
            return []
        if len(self) <= _DENSE:
            tables = (matrices.get(axis, np.eye(rule.degree + 1)) for axis, rule in enumerate(self.rules))
            return [reduce(np.multiply, (m[k][:, k] for m, k in zip(tables, self.indices.T, strict=True)))]
        from scipy.sparse import csr_array

        passes = []
        for axis, matrix in matrices.items():
            rows, columns = self._pairs[axis][:: 1 if is_lower else -1]
            entries = matrix[self.indices[rows, axis], self.indices[columns, axis]]
            kept = entries != 0
            passes.append(csr_array((entries[kept], (rows[kept], columns[kept])), (len(self),) * 2))
        # Merging passes reads the array less often, but multiplies their numbers of entries.
        entries, merged = max(each.nnz for each in passes) / len(self), _AXES_A_PASS
        while entries**merged > merged * (entries + _OVERHEAD / len(self) + 3):
            merged -= 1
        return [reduce(matmul, passes[start : start + merged]) for start in range(0, len(passes), merged)]

    def to_newton(self, coefficients: Array) -> Array:
        return _apply(self._to_newton, coefficients)

    def derivative(self, order: Order, newton: Array) -> Array:
        """Differentiate a function, with both it and the result in the Newton basis."""
        if order not in self._derivatives:
            along = {axis: self.rules[axis].derivative(count) for axis, count in enumerate(order) if count}
            self._derivatives[order] = self._passes(along, False)
        return _apply(self._derivatives[order], newton)

    def to_values(self, newton: Array) -> Array:
        return _apply(self._to_values, newton)

    def after_jump(self, maps: Maps) -> Callable[[Array], Array]:
        """The operator from Newton coefficients to the values at the states after a jump from each point.

        It is not triangular, so the axes that jump are handled first and together, within each set of rows that differ
        only on those axes.
        """
        from scipy.sparse import csr_array

        others = np.delete(self.indices, list(maps), axis=1)
        groups = np.unique(others, axis=0, return_inverse=True)[1].ravel() if others.size else np.zeros(len(self), int)
        members = csr_array((np.ones(len(self)), (np.arange(len(self)), groups)))
        moved = (members @ members.T).tocoo()
        for axis, move in maps.items():
            table = self.rules[axis].newton_table(move(self.rules[axis].points))[0]
            moved.data *= table[self.indices[moved.col, axis], self.indices[moved.row, axis]]
        rest = self._passes({axis: rule.lower for axis, rule in enumerate(self.rules) if axis not in maps}, True)
        return partial(_apply, [moved.tocsr(), *rest])

    def project(self, values: Array) -> Array:
        """The coefficients that have these values at the points."""
        return _apply(self._from_values + self._from_newton, values)

    @cached_property
    def _products(self) -> Products:
        return Products(self.indices)

    def newton_basis(self, points: Array) -> Array:
        """The Newton basis at these points: shape (indices, points)."""
        if not self.rules:
            return np.ones((1, len(points)))
        value = (0,) * len(self.rules)
        tables = [rule.newton_table(column) for rule, column in zip(self.rules, points.T, strict=True)]
        return self._products(tables, [value])[value]

    @cached_property
    def lines(self) -> list[Array]:
        """For each axis, the rows on the line along it through the first point, in the order of that axis's points."""
        totals = self.indices.sum(axis=1)
        rows = [np.flatnonzero(degrees == totals) for degrees in self.indices.T]
        return [each[np.argsort(totals[each])] for each in rows]


def _apply(passes: Sequence[Any], array: Array) -> Array:
    for matrix in passes:
        array = matrix @ array
    return array
