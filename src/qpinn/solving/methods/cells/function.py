"""A solution on cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.problems.boundary import BoundaryProblem, Relation
from qpinn.problems.geometry import within
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.pieces.terms import Fitted, Terms

_POINTS_AT_ONCE = 2048


def trimmed(box: Box, coefficients: Array, allowance: float) -> Terms:
    """The terms of a Chebyshev series on `box`, after dropping the highest degrees where they are negligible."""
    kept = np.argwhere(np.abs(coefficients) >= min(allowance / 100, np.abs(coefficients).max())).max(axis=0)
    return Fitted(box, coefficients[*(slice(max(each, 1) + 1) for each in kept)], 0.0, 0).terms(allowance)


def located(cells: Sequence[Cell], points: Array) -> Iterator[tuple[int, Array]]:
    """Assign each point to a cell whose tile holds it. Yields a cell's index with a batch of its points' indices."""
    low, high = np.array([[cell.tile.low for cell in cells], [cell.tile.high for cell in cells]])
    # Rounding may put a point just outside the whole box.
    points, left = points.clip(low.min(axis=0), high.max(axis=0)), np.ones(len(points), bool)
    # Only the cells and points that overlap along the first axis are compared, as there may be many of both.
    ranks = np.argsort(points[:, 0])
    line = points[ranks, 0]
    starts, stops = np.searchsorted(line, low[:, 0]), np.searchsorted(line, high[:, 0], "right")
    for number in np.flatnonzero(starts < stops).tolist():
        near = ranks[starts[number] : stops[number]]
        found = near[left[near] & within(cells[number].tile, points[near])]
        left[found] = False
        yield from ((number, found[start : start + _POINTS_AT_ONCE]) for start in range(0, len(found), _POINTS_AT_ONCE))


class Layout:
    """The positions of all cells' coefficients in one vector, which holds one unknown after another. `of_cells` has the
    indices for each cell."""

    def __init__(self, cells: Sequence[Cell], unknowns: int) -> None:
        self._ends = np.cumsum([0, *(cell.size for cell in cells)]).tolist()
        self.unknowns, self.size = unknowns, unknowns * self._ends[-1]
        self.of_cells = [each.ravel() for each in self.split(np.arange(self.size))]

    def span(self, cell: int, unknown: int) -> slice:
        return slice(*(unknown * self._ends[-1] + end for end in self._ends[cell : cell + 2]))

    def split(self, coefficients: Array) -> list[Array]:
        """Split a vector into one array (unknowns, size, ...) for each cell."""
        whole = coefficients.reshape(self.unknowns, -1, *coefficients.shape[1:])
        return [whole[:, start:stop] for start, stop in pairwise(self._ends)]

    def joined(self, parts: Sequence[Array]) -> Array:
        """Join one array (unknowns * size, columns) for each cell into the layout of the whole vector."""
        return np.hstack([each.reshape(self.unknowns, -1, each.shape[1]) for each in parts]).reshape(self.size, -1)


@dataclass(frozen=True, eq=False)
class CellFunction:
    """`coefficients` has the shape (unknowns, size) for each cell."""

    cells: Sequence[Cell]
    coefficients: Sequence[Array]

    @property
    def size(self) -> int:
        return sum(each.size for each in self.coefficients)

    def __call__(self, points: Array) -> Array:
        """The values at N points, with shape (unknowns, N)."""
        return np.asarray(self._derivatives(points, ((0,) * points.shape[1],))[0])

    def derivatives(self, points: Array, relation: Relation) -> Array:
        return np.asarray(
            self._derivatives(points, relation.orders)[np.arange(len(relation.orders)), relation.unknowns]
        )

    def _derivatives(self, points: Array, orders: Orders) -> Array:
        result = np.zeros((len(orders), len(self.coefficients[0]), len(points)))
        for number, rows in located(self.cells, points):
            tables = self.cells[number].tables(points[rows], orders)
            result[:, :, rows] = [self.coefficients[number] @ tables[order].T for order in orders]
        return result

    @cached_property
    def checked(self) -> tuple[Array, Array]:
        """The test points of all cells, and the values there."""
        points = np.vstack([cell.checks for cell in self.cells])
        return points, self(points)

    def pieces(
        self, problem: BoundaryProblem, unknown: int, allowance: float, has_time: Callable[[float], bool]
    ) -> Iterator[tuple[Box, Box, Terms, Array]]:
        for cell, own in zip(self.cells, (each[unknown] for each in self.coefficients), strict=True):
            if len(cell.degrees) > 3:
                kept = np.abs(own) >= min(allowance / 10 / cell.size, np.abs(own).max())
                terms = Terms(
                    [np.eye(each + 1) for each in cell.degrees], cell.indices[kept], own[kept], allowance / 50
                )
            else:
                terms = trimmed(cell.box, cell.dense(own), allowance)
            yield cell.tile, cell.box, terms, cell.checks

    def on(self, cells: Sequence[Cell], watch: Callable[[], None]) -> "CellFunction":
        """The least-squares approximation of this function on other cells. `watch` may raise to stop."""
        known, found = {cell.box: (cell, own) for cell, own in zip(self.cells, self.coefficients, strict=True)}, []
        for cell in cells:
            watch()
            old, own = known.get(cell.box, (None, None))
            if old and own is not None and np.greater_equal(cell.degrees, old.degrees).all():
                found.append(np.zeros((len(own), cell.size)))
                found[-1][:, (cell.indices / old.degrees).sum(axis=1) <= 1 + 1e-9] = own
            else:
                table = cell.values(cell.inside)
                gram = table.T @ table + 1e-11 * (len(table) + 1) * np.eye(cell.size)
                found.append(np.linalg.solve(gram, (self(cell.inside) @ table).T).T)
        return CellFunction(cells, found)
