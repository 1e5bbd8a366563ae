"""Fields: a problem's unknown functions, each stored as pieces that tile its domain and have their own models."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.models.base import Function, circuit_margins


@dataclass(frozen=True, eq=False)
class Piece:
    """One part of a field: `model` gives the field on `box`. The model's own box may be a little wider."""

    box: Box
    model: Function


@dataclass(frozen=True, eq=False)
class Field:
    """A function made of pieces. A point on a shared edge, or outside every box, is evaluated in an adjacent piece."""

    pieces: tuple[Piece, ...]

    @classmethod
    def of(cls, model: Function) -> Self:
        """A field of one piece. Its box is the model's, without the margin that a circuit needs."""
        degrees = model.shape.degrees
        return cls((Piece(model.box.scaled(1 / circuit_margins(degrees)) if degrees else model.box, model),))

    @cached_property
    def _edges(self) -> list[Array]:
        ends = np.array([end for piece in self.pieces for end in (piece.box.low, piece.box.high)])
        return [np.unique(along) for along in ends.T]

    @property
    def interfaces(self) -> list[Array]:
        """For each axis, the coordinates at which pieces meet."""
        return [edges[1:-1] for edges in self._edges]

    @cached_property
    def box(self) -> Box:
        return Box.of([edges[0] for edges in self._edges], [edges[-1] for edges in self._edges])

    @cached_property
    def _cells(self) -> tuple[list[int], Array]:
        """The axes that are cut, and the index of the piece in each cell of the grid that all the edges form."""
        axes = [axis for axis, edges in enumerate(self._edges) if len(edges) > 2]
        cells = np.zeros([len(self._edges[axis]) - 1 for axis in axes], int)
        for number, piece in enumerate(self.pieces):
            spans = (np.searchsorted(self._edges[axis], (piece.box.low[axis], piece.box.high[axis])) for axis in axes)
            cells[tuple(slice(*span) for span in spans)] = number
        return axes, cells

    @property
    def largest(self) -> Function:
        return max((piece.model for piece in self.pieces), key=lambda model: model.size)

    @property
    def size(self) -> int:
        """The total number of parameters."""
        return sum(piece.model.size for piece in self.pieces)

    def split(self, points: Array) -> Iterator[tuple[Function, Array | slice]]:
        """Yield the model of each piece that contains some of the points (N, inputs), with the rows of those points."""
        axes, cells = self._cells
        if not axes or not len(points):
            yield self.pieces[0].model, slice(None)
            return
        numbers = cells[tuple(np.searchsorted(self._edges[axis][1:-1], points[:, axis], "right") for axis in axes)]
        groups = np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])
        yield from ((piece.model, rows) for piece, rows in zip(self.pieces, groups, strict=False) if len(rows))

    def __call__(self, points: Array, orders: Orders) -> Array:
        """The field's derivatives (orders, N) at the points."""
        result = np.empty((len(orders), len(points)))
        for model, rows in self.split(points):
            result[:, rows] = model(points[rows], orders)
        return result
