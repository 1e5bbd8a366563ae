"""The conversion of one unknown of a solution on cells to a field of pieces."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Protocol

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.approximation import fitting_equations
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.fitting.fit import WarmStart, assess
from qpinn.solving.fitting.series import Series, best_start
from qpinn.solving.pieces.conversion import convert
from qpinn.solving.pieces.terms import Terms, keeping_the_shape
from qpinn.solving.request import Request


class Piecewise(Protocol):
    def __call__(self, points: Array) -> Array:
        """The values at N points, with shape (unknowns, N)."""

    def pieces(
        self, problem: BoundaryProblem, unknown: int, allowance: float, has_time: Callable[[float], bool]
    ) -> Iterator[tuple[Box, Box, Terms, Array]]:
        """For each piece: its tile, the box of its polynomial, its terms, and the test points for its error."""


class OnCells:
    """One `unknown` of a solution on cells, as a `Discretised`."""

    can_be_polished = False

    def __init__(
        self,
        search: Search,
        problem: BoundaryProblem,
        function: Piecewise,
        unknown: int,
        level: Level,
        shortfall: Shortfall,
    ) -> None:
        self._search, self._problem, self._function, self._unknown = search, problem, function, unknown
        self.error, self.residual, self.shortfall = level.error, level.residual, shortfall
        self.answers = search.answers(lambda points, _: self._values(points)[None])
        self._unit = search.problem.error_unit(self.answers)
        allowance = max(search.tolerance - self.error, min(self.error, 1e-2) / 5, 1e-13)
        self._allowance = keeping_the_shape(self._unit * allowance, self.answers)

    def _values(self, points: Array) -> Array:
        return np.asarray(self._function(points)[self._unknown])

    def field(self, request: Request) -> tuple[Field, float]:
        """The field, with at least one piece for each cell, and its relative distance from the solution on cells."""
        found = list(self._function.pieces(self._problem, self._unknown, self._allowance, self._search.budget.has_time))
        field = Field(tuple(Piece(tile, convert(request, box, terms)) for tile, box, terms, _ in found))
        orders, gap = self._search.test_points.orders, 0.0
        for piece, (*_, checks) in zip(field.pieces, found, strict=True):
            # Evaluate just inside, as on an edge the function may take its value from a neighbouring cell.
            checks = piece.box.centre + (checks - piece.box.centre) * (1 - 1e-13)
            gap = max(gap, distance(piece.model(checks, orders)[0], self._values(checks)) if len(checks) else 0.0)
        if self._problem.box == self._search.problem.range_box():
            gap = max(gap, distance(self._search.answers(field), self.answers))
        self._search.record("pieces", field.size, self.residual, self.error + gap / self._unit)
        return field, gap / self._unit

    def warm_start(self) -> WarmStart:
        """A single series on the whole box from which to train, with the answers against which to measure the
        result."""
        search, alike = self._search.quiet(), fitting_equations(self._problem.geometry, self._values)
        series = best_start(adapt(Series(search, alike, self._allowance / self._unit / 4, "series"), search))
        fit = assess(search, series.fit.model, alike if self._problem.is_system else search.problem.equations())
        return WarmStart(replace(fit, answers=self.answers, unit=self._unit), self.error, self.shortfall)
