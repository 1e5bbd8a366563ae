"""Least squares with a block-sparse matrix, which has one column of dense blocks for each cell.

The basis of a cell that a wall cuts is badly conditioned, and normal equations would square its condition number. So a
QR factorisation first makes each cell's columns orthonormal. The normal equations of those columns are well
conditioned, and are factorised by block Cholesky, one cell at a time.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import scipy

from qpinn.arrays import Array

Block = dict[int, Array]
"""A group of rows, as a dense matrix for each of the one or two cells that they involve."""

# A shift of the diagonal, so that the normal equations of an undetermined problem can still be factorised.
_SHIFT = 1e-13
# Up to this many columns, Q is formed explicitly.
_SMALL = 400


class _Local:
    """The QR factors of one cell's columns. `numbers` are the indices of the blocks that involve the cell."""

    def __init__(self, cell: int, blocks: Sequence[Block], numbers: list[int], watch: Callable[[float], None]) -> None:
        self.numbers, self.size = numbers, blocks[numbers[0]][cell].shape[1]
        columns = np.hstack([blocks[number][cell].T for number in numbers]).T
        watch(2.0 * len(columns) * self.size**2)
        self._vectors, self._factors, _ = scipy.linalg.lapack.dgeqrt(min(48, self.size), columns, overwrite_a=True)
        self._triangle, self._ends = (
            self._vectors[: self.size].copy("F"),
            np.cumsum([len(blocks[k][cell]) for k in numbers]),
        )

    def project(self, targets: Array) -> Array:
        """Q's transpose, applied to each column."""
        if self.size <= _SMALL:
            return np.asarray(self.transpose @ targets)
        return np.asarray(scipy.linalg.lapack.dgemqrt(self._vectors, self._factors, targets, trans="T")[0][: self.size])

    @cached_property
    def transpose(self) -> Array:
        """The transpose of Q. Forming it costs as much as the factorisation, but it is several times quicker to
        apply."""
        first = np.eye(self._ends[-1], self.size, order="F")
        return np.asarray(scipy.linalg.lapack.dgemqrt(self._vectors, self._factors, first, overwrite_c=True)[0].T)

    def rows(self, number: int) -> Array:
        """The transpose of the rows of Q that belong to one block."""
        place = self.numbers.index(number)
        return self.transpose[:, self._ends[place - 1] if place else 0 : self._ends[place]]

    def divide(self, columns: Array, *, transposed: bool = False) -> Array:
        return _divided(self._triangle, columns, transposed=transposed)


class BlockFactors:
    """The factorisation of `blocks` on `count` cells. Each cell's columns must have full rank.

    `watch` is called with the floating-point operations of each step, and may raise to stop.
    """

    def __init__(self, count: int, blocks: Sequence[Block], watch: Callable[[float], None]) -> None:
        numbers: list[list[int]] = [[] for _ in range(count)]
        for number, block in enumerate(blocks):
            for cell in block:
                numbers[cell].append(number)
        self._locals = [_Local(cell, blocks, own, watch) for cell, own in enumerate(numbers)]
        gram: dict[int, Block] = {cell: {} for cell in range(count)}
        for number, block in enumerate(blocks):
            if len(block) > 1:
                first, second = block
                product = self._locals[first].rows(number) @ self._locals[second].rows(number).T
                _add(gram, first, second, product)
        rows, columns = (
            np.cumsum([0, *sizes]).tolist()
            for sizes in ([len(next(iter(each.values()))) for each in blocks], [each.size for each in self._locals])
        )
        self._rows = [np.concatenate([np.arange(rows[k], rows[k + 1]) for k in own]) for own in numbers]
        self._spans = list(map(slice, columns, columns[1:]))
        self._steps: list[tuple[slice, Array, Array, Array]] = []
        for cell in [cell for cell, own in gram.items() if own]:
            gram[cell][cell] = (1 + _SHIFT) * np.eye(self._locals[cell].size)
        self._eliminate({cell: own for cell, own in gram.items() if own}, watch)

    def _eliminate(self, gram: dict[int, Block], watch: Callable[[float], None]) -> None:
        """Block Cholesky factorisation in minimum-degree order: the cell with the fewest neighbours is next."""
        while gram:
            cell = min(gram, key=lambda each: len(gram[each]))
            own = gram.pop(cell)
            pivot = own.pop(cell)
            watch(len(pivot) * float(len(pivot) + sum(each.shape[1] for each in own.values())) ** 2)
            factor, shift = scipy.linalg.lapack.dpotrf(pivot), _SHIFT
            while factor[1] and shift < 1:
                factor = scipy.linalg.lapack.dpotrf(pivot + (shift := 10 * shift) * np.eye(len(pivot)))
            panel = _divided(factor[0], np.hstack([np.zeros((len(pivot), 0)), *own.values()]), transposed=True)
            ends, products = np.cumsum([0, *(each.shape[1] for each in own.values())]), -panel.T @ panel
            spans = dict(zip(own, map(slice, ends, ends[1:]), strict=True))
            for other in own:
                del gram[other][cell]
            for first, second in combinations_with_replacement(own, 2):
                _add(gram, first, second, products[spans[first], spans[second]].copy())
            self._steps.append(
                (self._spans[cell], factor[0], np.r_[0:0, *(self._spans[other] for other in own)], panel)
            )

    def reduced(self, targets: Array) -> Array:
        """The least-squares solutions for targets (rows of all blocks, columns), in the orthonormalised coordinates."""
        pairs = zip(self._locals, self._rows, strict=True)
        return self._solved(np.vstack([each.project(targets[rows]) for each, rows in pairs]))

    def expanded(self, reduced: Array) -> list[Array]:
        """Convert from the orthonormalised coordinates to each cell's own coefficients."""
        return [each.divide(reduced[span]) for each, span in zip(self._locals, self._spans, strict=True)]

    def solve(self, targets: Sequence[Array]) -> list[Array]:
        """The least-squares solution in each cell, for a target in each block."""
        return [each[:, 0] for each in self.expanded(self.reduced(np.concatenate(targets)[:, None]))]

    def inverse_gram(self, vector: Sequence[Array]) -> list[Array]:
        """Apply the inverse of A^T A to a vector, where A is the whole matrix."""
        parts = [each.divide(own[:, None], transposed=True) for each, own in zip(self._locals, vector, strict=True)]
        return [each[:, 0] for each in self.expanded(self._solved(np.vstack(parts)))]

    def _solved(self, parts: Array) -> Array:
        for span, factor, others, panel in self._steps:
            parts[span] = own = _divided(factor, parts[span], transposed=True)
            parts[others] -= panel.T @ own
        for span, factor, others, panel in reversed(self._steps):
            parts[span] = _divided(factor, parts[span] - panel @ parts[others])
        return parts


def _divided(triangle: Array, columns: Array, *, transposed: bool = False) -> Array:
    """Solve with an upper triangular matrix in Fortran order. BLAS is called directly, as SciPy's wrapper takes longer
    than the solve for a small cell."""
    return np.asarray(scipy.linalg.blas.dtrsm(1.0, triangle, columns, trans_a=transposed))


def _add(gram: dict[int, Block], first: int, second: int, product: Array) -> None:
    """Add to one block of the symmetric matrix. The transposed block is a view of it, and so changes too."""
    if second in gram[first]:
        gram[first][second] += product
    else:
        gram[first][second], gram[second][first] = product, product.T
