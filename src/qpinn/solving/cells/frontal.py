"""The QR factorisation of a sparse matrix of dense blocks, one cell's columns at a time (a multifrontal method).

Normal equations would square a condition number that cut cells make large, and SciPy has no sparse QR.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dgemqrt, dgeqrt

from qpinn.arrays import Array

Block = dict[int, Array]
"""Some rows: their columns in each cell that they touch."""


class _Reflection(NamedTuple):
    """The rows with these numbers were stacked and reflected. If they gave a `cell` its pivots, `rest` followed."""

    numbers: list[int]
    vectors: Array
    factors: Array
    cell: int | None
    rest: Block


class FrontalQR:
    """Each cell's own rows must have full rank. `watch` is told the operations of each step, and may raise."""

    def __init__(self, sizes: Sequence[int], blocks: Sequence[Block], watch: Callable[[float], None]) -> None:
        self._sizes, self._watch, self._steps, self._count = sizes, watch, list[_Reflection](), len(blocks)
        self._pending = dict(enumerate(blocks))
        for cell in range(len(sizes) if len(sizes) > 1 else 0):
            self._reduce([number for number, block in self._pending.items() if block.keys() == {cell}], None)
        fronts: dict[int, set[int]] = {cell: {cell} for cell in range(len(sizes))}
        for block in blocks:
            for cell in block:
                fronts[cell] |= block.keys()
        while fronts:
            cell = min(fronts, key=lambda each: sum(sizes[other] for other in fronts[each]))
            others = fronts.pop(cell) - {cell}
            for other in others:
                fronts[other] = (fronts[other] | others) - {cell}
            self._reduce([number for number, block in self._pending.items() if cell in block], cell)
            last = self._pending.get(self._count - 1)
            if last and len(next(iter(last.values()))) > 2 * sum(sizes[each] for each in last):
                self._reduce([self._count - 1], None)

    def _reduce(self, numbers: list[int], cell: int | None) -> None:
        """Eliminate a cell from these rows; or with none, only make them as few as their columns."""
        blocks = [self._pending.pop(number) for number in numbers]
        cells = list(dict.fromkeys([*([] if cell is None else [cell]), *(each for block in blocks for each in block)]))
        ends = np.cumsum([self._sizes[each] for each in cells])
        columns = {each: slice(end - self._sizes[each], end) for each, end in zip(cells, ends, strict=True)}
        heights = [len(next(iter(block.values()))) for block in blocks]
        front, pivots = np.zeros((sum(heights), ends[-1]), order="F"), ends[-1 if cell is None else 0]
        self._watch(2.0 * len(front) * pivots * (2 * ends[-1] - pivots))
        for block, end, height in zip(blocks, np.cumsum(heights), heights, strict=True):
            for each, entries in block.items():
                front[end - height : end, columns[each]] = entries
        vectors, factors, _ = dgeqrt(min(48, pivots), front[:, :pivots], overwrite_a=True)
        if cell is None:
            rest, triangle = {}, np.triu(vectors[:pivots])
            left = {each: triangle[:, own] for each, own in columns.items()}
        else:
            if len(cells) > 1:
                front[:, pivots:] = dgemqrt(vectors, factors, front[:, pivots:], trans="T", overwrite_c=True)[0]
            rest, left = ({each: front[rows, columns[each]] for each in cells[1:]} for rows in np.s_[:pivots, pivots:])
        self._steps.append(_Reflection(numbers, vectors, factors, cell, rest))
        if left:
            self._pending[self._count] = left
        self._count += 1

    def solve(self, targets: Sequence[Array]) -> list[Array]:
        """The least-squares solution in each cell, for a target in each block."""
        pending, heads = dict(enumerate(targets)), {}
        for number, step in enumerate(self._steps, len(targets)):
            stacked, pivots = np.concatenate([pending.pop(each) for each in step.numbers]), step.vectors.shape[1]
            stacked = dgemqrt(step.vectors, step.factors, stacked[:, None], trans="T")[0][:, 0]
            pending[number] = stacked[:pivots] if step.cell is None else stacked[pivots:]
            heads[step.cell] = stacked[:pivots]
        return self._back([heads[cell] for cell in range(len(self._sizes))])

    def inverse_gram(self, vector: Sequence[Array]) -> list[Array]:
        """The inverse of the matrix's transpose times itself, applied to a vector."""
        left = [each.copy() for each in vector]
        for step in self._steps:
            if step.cell is not None:
                left[step.cell] = _triangular(step, left[step.cell], "T")
                for other, entries in step.rest.items():
                    left[other] -= left[step.cell] @ entries
        return self._back(left)

    def _back(self, heads: list[Array]) -> list[Array]:
        for step in reversed(self._steps):
            if step.cell is not None:
                known = sum(entries @ heads[other] for other, entries in step.rest.items())
                heads[step.cell] = _triangular(step, heads[step.cell] - known, "N")
        return heads


def _triangular(step: _Reflection, target: Array, trans: str) -> Array:
    return np.asarray(solve_triangular(step.vectors[: len(target)], target, trans, check_finite=False))
