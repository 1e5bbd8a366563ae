"""Tensor trains: p(x) = G_1(x_1) G_2(x_2) ... G_d(x_d), a product of small matrices of polynomials.

A cut lies between two neighbouring matrices, and its bond is the dimension that they share. See Oseledets, Tensor-train
decomposition (2011).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.polynomials.chebyshev import cosine_table, interpolation_matrix, nodes
from qpinn.polynomials.indices import distinct

_POINTS_AT_ONCE = 1024
_Head = tuple[tuple[int, int], ...]


@dataclass(frozen=True, eq=False)
class TensorTrain:
    """`cores[k]` (degree + 1, bond before, bond after) holds the Chebyshev coefficients of G_k on the `box`."""

    box: Box
    cores: Sequence[Array]

    @property
    def bonds(self) -> list[int]:
        """The bond at each cut, including the bonds of 1 at the two ends."""
        return [1, *(core.shape[2] for core in self.cores)]

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(len(core) - 1 for core in self.cores)

    @property
    def size(self) -> int:
        return sum(core.size for core in self.cores)

    def tables(self, places: Array, highest: int = 0) -> list[Array]:
        """Return each axis's Chebyshev basis and its derivatives up to `highest`, at the coordinates `places` (inputs,
        N). Each table has the shape (highest + 1, N, functions)."""
        unit = self.box.to_unit(places.T).T
        table = cosine_table(unit.ravel(), max(self.degrees), highest).reshape(highest + 1, -1, *places.shape)
        table /= self.box.radius[:, None] ** np.arange(highest + 1)[:, None, None, None]
        return [table[:, : len(core), axis].swapaxes(1, 2) for axis, core in enumerate(self.cores)]

    def matrices(self, places: Array, highest: int = 0) -> list[Array]:
        """Return each G_k and its derivatives at `places`: shape (highest + 1, N, bond before, bond after)."""
        pairs = zip(self.tables(places, highest), self.cores, strict=True)
        return [
            (table @ core.reshape(len(core), -1)).reshape(*table.shape[:2], *core.shape[1:]) for table, core in pairs
        ]

    def values(self, points: Array) -> Array:
        return np.asarray(self(points, ((0,) * len(self.cores),))[0])

    def __call__(self, points: Array, orders: Orders) -> Array:
        """Derivatives (orders, N). A gradient costs about as much as three values."""
        blocks = range(0, len(points), _POINTS_AT_ONCE)
        found = [self._derivatives(points[start : start + _POINTS_AT_ONCE], orders) for start in blocks]
        return np.hstack([np.zeros((len(orders), 0)), *found])

    def _derivatives(self, points: Array, orders: Orders) -> Array:
        """Return the derivatives at one block of points. The points lie along the last axis of every array, as the
        other axes are too short to vectorise over."""
        (ending, last_use, highest), result = _plan(orders), np.empty((len(orders), len(points)))
        tables = [each.swapaxes(1, 2) for each in self.tables(points.T, highest)]
        closings = [np.ones((1, 1, len(points)))]
        for table, core, rows in zip(tables[::-1], self.cores[::-1], ending[::-1], strict=True):
            products = _times(core, closings[-1][0])
            closings.append(np.einsum("cjn,jan->can", table[: 1 + highest * bool(rows)], products))
        # The products of the matrices so far, one for each head (see `_plan`) that an unfinished derivative needs.
        lefts: dict[_Head, Array] = {(): np.ones((1, len(points)))}
        for axis, (table, core, closing) in enumerate(zip(tables, self.cores, closings[:0:-1], strict=True)):
            for row, head, count in ending[axis]:
                result[row] = np.einsum("an,an->n", lefts[head], closing[count])
            lefts, earlier = {}, lefts
            for head, left in earlier.items():
                heads = [(*head, (axis, count)) if count else head for count in range(highest + 1)]
                if counts := [count for count, each in enumerate(heads) if last_use.get(each, -1) > axis]:
                    products = _times(core.swapaxes(1, 2), left)
                    lefts |= {heads[count]: np.einsum("jn,jbn->bn", table[count], products) for count in counts}
        return result

    def on(self, box: Box) -> "TensorTrain":
        """The same polynomial, expanded on another box."""
        count = max(self.degrees) + 1
        pairs = zip(self.matrices(box.from_unit(nodes(count)[:, None]).T), self.cores, strict=True)
        transform = interpolation_matrix(count).T
        return TensorTrain(box, [np.tensordot(transform[: len(core)], values[0], 1) for values, core in pairs])

    def with_axis(self, axis: int, ends: tuple[float, float], coefficients: Array) -> "TensorTrain":
        """Return the train multiplied by a Chebyshev series in a new input, which is inserted at `axis` and ranges
        between `ends`."""
        box = Box.of(np.insert(self.box.low, axis, ends[0]), np.insert(self.box.high, axis, ends[1]))
        core = coefficients[:, None, None] * np.eye(self.bonds[axis])
        return TensorTrain(box, [*self.cores[:axis], core, *self.cores[axis:]])

    def orthogonalised(self) -> "TensorTrain":
        """Return the same train with orthonormal rows in every core but the first. The norm of the first core is then
        the norm of the whole coefficient tensor."""
        cores = list(self.cores)
        for axis in range(len(cores) - 1, 0, -1):
            count, before, after = cores[axis].shape
            basis, triangle = np.linalg.qr(cores[axis].swapaxes(1, 2).reshape(-1, before))
            cores[axis], cores[axis - 1] = basis.reshape(count, after, -1).swapaxes(1, 2), cores[axis - 1] @ triangle.T
        return TensorTrain(self.box, cores)

    def rounded(self, threshold: float) -> "TensorTrain":
        """Return the train truncated by TT-rounding. The singular values at each cut, and the highest degrees of each
        core, are dropped if they are below `threshold`."""
        cores = list(self.orthogonalised().cores)
        for axis in range(len(cores)):
            sizes = np.linalg.norm(cores[axis], axis=(1, 2))
            core = cores[axis] = cores[axis][: 1 + np.flatnonzero(sizes > threshold).max(initial=0)]
            if axis + 1 < len(cores):
                basis, rest = _truncated(core.reshape(-1, core.shape[2]), threshold)
                cores[axis], cores[axis + 1] = basis.reshape(*core.shape[:2], -1), rest @ cores[axis + 1]
        return TensorTrain(self.box, cores)

    @classmethod
    def of_series(cls, box: Box, indices: Array, weights: Array, threshold: float, most: int) -> "TensorTrain | None":
        """Return the train of sum_k weights[k] prod_j T_indices[k, j], without singular values below `threshold`.
        Return None if it needs a bond larger than `most`."""
        cores, rest = [], weights[None]
        for _ in range(len(box)):
            first, (indices, columns) = indices[:, 0], distinct(indices[:, 1:])
            unfolded = np.zeros((first.max() + 1, len(rest), len(indices)))
            unfolded[first, :, columns] = rest.T
            basis, rest = _truncated(unfolded.reshape(-1, len(indices)), threshold)
            if len(rest) > most:
                return None
            cores.append(basis.reshape(*unfolded.shape[:2], -1))
        return cls(box, [*cores[:-1], cores[-1] @ rest])

    def largest_terms(self, threshold: float, most: int) -> tuple[Array, Array] | None:
        """Return the indices and weights of the Chebyshev terms above `threshold`, or None if there are over `most`.

        With orthonormal cores, the norm of a partial product equals the norm of all the terms whose indices begin with
        its degrees. A small partial product can therefore be dropped with all those terms.
        """
        indices, rows = np.zeros((1, 0), int), np.ones((1, 1))
        for core in self.orthogonalised().cores:
            rows = rows @ core
            sizes = np.linalg.norm(rows, axis=2)
            degrees, earlier = np.nonzero(sizes >= min(threshold, sizes.max()))
            if len(earlier) > most:
                return None
            indices, rows = np.column_stack([indices[earlier], degrees]), rows[degrees, earlier]
        return indices, rows[:, 0]


def _times(core: Array, columns: Array) -> Array:
    return (core.reshape(-1, core.shape[2]) @ columns).reshape(*core.shape[:2], -1)


def _truncated(matrix: Array, threshold: float) -> tuple[Array, Array]:
    """Return the left singular vectors whose singular values exceed `threshold`, and the matrix's coefficients in that
    basis."""
    square = np.transpose(np.linalg.qr(matrix.T, mode="r")) if matrix.shape[1] > len(matrix) else matrix
    basis, sizes, _ = np.linalg.svd(square, full_matrices=False)
    basis = basis[:, : max(int((sizes > threshold).sum()), 1)]
    return basis, basis.T @ matrix


@lru_cache(maxsize=64)
def _plan(orders: Orders) -> tuple[list[list[tuple[int, _Head, int]]], dict[_Head, int], int]:
    """Plan the evaluation of several derivatives in one sweep over the axes.

    A derivative ends at the last axis along which it differentiates. Its head is the pairs (axis, count) before that.
    Return, for each axis, the (row, head, count) of the derivatives that end there; for each head, the last axis that
    needs it; and the highest count along any axis.
    """
    ending: list[list[tuple[int, _Head, int]]] = [[] for _ in orders[0]]
    last_use: dict[_Head, int] = {}
    for row, order in enumerate(orders):
        taken = tuple((axis, count) for axis, count in enumerate(order) if count) or ((0, 0),)
        ending[taken[-1][0]].append((row, taken[:-1], taken[-1][1]))
        for length, (axis, _) in enumerate(taken):
            last_use[taken[:length]] = max(last_use.get(taken[:length], 0), axis)
    return ending, last_use, int(np.max(orders))
