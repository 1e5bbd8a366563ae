"""The rows of one relation, stacked over all cells and evaluated at all stages of a time step."""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.factors import Block
from qpinn.solving.methods.cells.function import Layout
from qpinn.solving.methods.cells.rows import OfRelation
from qpinn.solving.methods.cells.section import InSection


def _spans(sizes: Sequence[int]) -> list[slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return list(map(slice, ends, ends[1:]))


class Stacked:
    """One relation's `parts`, one for each cell on which it holds.

    A condition has a row for each point. An equation has a row for each of a cell's orthonormal polynomials, which are
    far fewer than its points. `spans` holds the slice of each part's points, and `rows` the slice of its rows.
    """

    def __init__(
        self, parts: list[OfRelation], cells: Sequence[Cell], layout: Layout, time: int, is_equation: bool
    ) -> None:
        own = parts[0].relation
        assert isinstance(own, InSection)
        self.parts, self.relation, self.in_time, self._own, self._time = parts, own.whole, own.in_time, own, time
        self._cells, self._layout = [cells[part.cells[0]] for part in parts], layout
        self.points = np.insert(np.vstack([each.points for each in parts]), time, 0.0, axis=1)
        self._bases = [
            cell.orthonormal[1].T * part.roots for cell, part in zip(self._cells, parts, strict=True) if is_equation
        ]
        self.spans = _spans([len(each.points) for each in parts])
        self.rows = _spans(list(map(len, self._bases))) if is_equation else self.spans
        self._columns = [[layout.span(part.cells[0], unknown) for part in parts] for unknown in own.unknowns]
        typical = [part.typical(cell.degrees) for cell, part in zip(self._cells, parts, strict=True)]
        self._typical = np.repeat(typical, [len(each.points) for each in parts], axis=0).T
        self.frozen = np.full((len(own.orders), len(self.points)), np.nan)
        """The slopes that the last factorisation used."""
        self._blocks: list[list[Array]] = [[] for _ in own.orders]

    def derivatives(self, series: Sequence[Array], wanted: Array | None = None) -> Array:
        """The relation's derivatives, with shape (orders, points, stages). Those not marked in `wanted` are left
        zero."""
        found = np.zeros((len(self.in_time), len(self.points), series[0].shape[1]))
        for k in range(len(found)) if wanted is None else np.flatnonzero(wanted):
            for part, span, columns in zip(self.parts, self.spans, self._columns[k], strict=True):
                found[k, span] = part.tables[self._own.orders[k]] @ series[self.in_time[k]][columns]
        return found

    def linearise(self, times: Array, series: Sequence[Array], shift: float) -> tuple[Array, Array]:
        """The residual (points, stages), and its slopes (orders, points, stages)."""
        derivatives, points = self.derivatives(series), np.repeat(self.points, len(times), axis=0)
        points[:, self._time] = np.tile(times, len(self.points))
        typical = np.repeat(self._typical * abs(shift) ** self.in_time[:, None], len(times), axis=1)
        residual, slopes = self.relation.balanced(points, derivatives.reshape(len(derivatives), -1), typical)
        return residual.reshape(-1, len(times)), slopes.reshape(derivatives.shape)

    def to_rows(self, values: Array) -> Array:
        if not self._bases:
            return values
        return np.vstack([basis @ values[span] for basis, span in zip(self._bases, self.spans, strict=True)])

    def shifted(self, slopes: Array, shift: float) -> list[Array]:
        """Each part's slopes (orders, points), with each time derivative replaced by multiplication by `shift`."""
        slopes = slopes * shift ** self.in_time[:, None]
        return [slopes[:, span] for span in self.spans]

    def freeze(self, slopes: Array, shift: float) -> tuple[list[Block], Array]:
        """Store `slopes` as the frozen ones. Returns each part's weighted Jacobian at this shift, and all row
        weights."""
        for k in np.flatnonzero((slopes != self.frozen).any(axis=1)):
            tables = (part.tables[self._own.orders[k]] for part in self.parts)
            own = [slopes[k, span, None] * table for span, table in zip(self.spans, tables, strict=True)]
            self._blocks[k] = list(map(np.matmul, self._bases, own)) if self._bases else own
        self.frozen, blocks, weights = slopes, [], []
        for number, (part, shifted) in enumerate(zip(self.parts, self.shifted(slopes, shift), strict=True)):
            cell = self._cells[number]
            weights.append(self._of_polynomials(part, cell, shifted) if self._bases else part.weights_for(shifted))
            entries = np.zeros((len(weights[-1]), self._layout.unknowns, cell.size))
            for unknown, count, own in zip(self._own.unknowns, self.in_time, self._blocks, strict=True):
                entries[:, unknown] += shift**count * own[number]
            blocks.append({part.cells[0]: weights[-1][:, None] * entries.reshape(len(entries), -1)})
        return blocks, np.concatenate(weights)

    def _of_polynomials(self, part: OfRelation, cell: Cell, slopes: Array) -> Array:
        strengths = part.typical() * (np.abs(slopes) @ part.roots**2)
        degrees = (cell.orthonormal[0] * max(cell.degrees)).clip(1)
        # The squares of these weights approximately invert the operator on each polynomial, so the test functions are
        # close to the polynomials themselves. As in Galerkin's method, the short waves from a jump then matter little.
        return 1 / np.sqrt(
            strengths.sum() * (strengths @ degrees ** np.sum(self._own.orders, axis=1)[:, None]) + 1e-300
        )

    def frozen_in_time(self, series: Sequence[Array]) -> Array:
        """Apply only the time-derivative terms of the frozen Jacobian to `series`, and return the rows."""
        found = np.zeros((self.rows[-1].stop, series[0].shape[1]))
        for k in np.flatnonzero(self.in_time):
            for rows, block, columns in zip(self.rows, self._blocks[k], self._columns[k], strict=True):
                found[rows] += block @ series[self.in_time[k]][columns]
        return found
