"""Refine the cells with the largest residuals, and measure the error by raising the degrees of all."""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Data
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.geometry import within
from qpinn.solving.cells.advice import advice_on
from qpinn.solving.cells.cell import Cell
from qpinn.solving.cells.discretisation import Discretisation
from qpinn.solving.cells.function import CellFunction
from qpinn.solving.cells.mesh import first_cells, is_singular, raised, refined
from qpinn.solving.cells.newton import Solved
from qpinn.solving.elements.function import size_of
from qpinn.solving.marching.budget import ExhaustedError
from qpinn.solving.search import ROUNDING_ERROR, Search

# Of the tolerance; the rest is for the pieces.
_SHARE = 0.8
# In floating-point operations: all of the work, which takes about a minute; and what may be spent on no gain.
_MOST_WORK, _FRUITLESS_WORK = 8e11, 1e10
_MOST_COLUMNS = 25_000
# This many costly rounds that do not halve the residual end the search.
_PATIENCE = 3
# Errors are taken to fall at least this fast with higher degrees; an amplification that grows more is unsettled.
_SLOWEST, _UNSETTLED = 0.9, 4.0
ZERO = 30
"""An unknown that keeps shrinking counts as zero once it is this many times below the tolerance."""


class CellRefiner:
    """`last` is the latest solution. `data`, if given, join the residual."""

    def __init__(self, search: Search, problem: BoundaryProblem, data: Data | None) -> None:
        self._search, self._problem, self.goal = search, problem, _SHARE * search.tolerance
        self._discretisation, self._is_exhausted = Discretisation(search, problem, data), False
        cells, self._is_complete = first_cells(problem)
        self.last = self._best = self._discretisation.first(self._discretisation.guesses(cells))
        # The error for each unit of residual. Most of an equation's residual is short waves, which it damps.
        self._gain, self._is_noise = 0.05, np.zeros(len(problem.equations), bool)

    def run(self) -> Solved:
        """The solution with the least error, as far as that is known."""
        self._discretisation.most_work = _MOST_WORK
        try:
            self._refine()
        except ExhaustedError:
            self._is_exhausted = True
        if self.last.error == math.inf and not self._best.error < self.last.bound:
            self._best = self.last
            self.last.error = max(self.last.bound, 2 * self.last.peak, 2 * self._search.tolerance)
        self._best.error = self._best.error if self._is_complete else math.inf
        return self._best

    def _refine(self) -> None:
        began, least, rounds, work_then = 0.0, math.inf, 0, 0.0
        while True:
            work, singular = self._discretisation.work, self._singular()
            # Splitting spreads a residual that cannot be removed over more cells, and leaves this as it was.
            if (bound := float(np.linalg.norm(self.last.residuals[~singular])) * len(singular) ** 0.5) < least / 2:
                least, rounds, work_then = bound, 0, work
            self._is_exhausted = work + 5 * (work - began) > _MOST_WORK or self.last.function.size > _MOST_COLUMNS
            is_fruitless = rounds >= _PATIENCE and work > max(2 * work_then, _FRUITLESS_WORK)
            self._is_exhausted &= not is_fruitless
            is_last, began = is_fruitless or self._is_exhausted or self.last.level < 1e-14, work
            cells, before = None if is_last else self._adapted(), self.last
            self.last = self._solve(cells or [raised(cell) for cell in before.function.cells])
            # To close in on one place costs little, and may need many rounds before it pays.
            rounds += cells is None or len(cells) > 1.5 * len(singular) > 6
            if cells is None or len(cells) == 1:
                self._set_error(before)
            self._search.record("cells", self.last.function.size, self.last.level, self.last.error)
            is_spoilt = cells is None and self._floor() > self.goal / self._gain
            is_undetermined = self.last.is_undetermined and before.is_undetermined
            if self.last.error <= self.goal or is_last or is_spoilt or is_undetermined:
                return

    def _solve(self, cells: list[Cell]) -> Solved:
        self._discretisation.units = self._sizes(self.last.function)
        if solved := self._discretisation.solve(self._problem, self.last.function.on(cells)):
            return solved
        raise ExhaustedError

    def _largest(self, function: CellFunction) -> Array:
        """Of each unknown, where the error is judged."""
        points, values = function.checked
        return np.asarray(np.abs(values[:, within(self._problem.judged, points)]).max(axis=1))

    def _sizes(self, function: CellFunction) -> Array:
        return np.where(self._is_noise, 1, [size_of(each) for each in self._largest(function)])

    def _noise(self, coarse: Solved) -> float:
        """The error of the unknowns that are not yet told from zero: they are small, and shrink as the degrees rise.

        Their own size cannot be their unit. They count as zero once they are well within the tolerance.
        """
        sizes, before = self._largest(self.last.function), self._largest(coarse.function)
        self._is_noise = (sizes < np.minimum(before / 2, 0.1)) | (self._is_noise & (sizes < 2 * self._moved(coarse)))
        self._is_noise &= self._problem.is_system
        return float(sizes[self._is_noise].max(initial=0)) * min(ZERO, self.goal / 1e-6)

    def _moved(self, coarse: Solved) -> Array:
        points, values = self.last.function.checked
        return np.asarray(np.abs(values - coarse.function(points)).max(axis=1))

    def _singular(self) -> Array:
        return np.array([is_singular(self._problem, cell) for cell in self.last.function.cells])

    def _floor(self) -> float:
        """The residual below which cells are left, as the singular ones spoil them anyway."""
        return float(self.last.residuals[self._singular()].max(initial=0)) / 30

    def _adapted(self) -> list[Cell] | None:
        """None if the residuals are small enough for the error to be measured."""
        function, residuals = self.last.function, self.last.residuals * ~self._singular()
        gain = max(self._gain, 2 * self.last.peak / (self.last.level + 1e-300))
        if residuals.max() <= (aim := max(self.goal / gain, self._floor())):
            return None
        cells, alone = [], aim if len(function.cells) == 1 else None
        for cell, own, residual in zip(function.cells, function.coefficients, residuals, strict=True):
            is_marked, own = residual > max(aim / 2, residuals.max() / 10), own / self._discretisation.units[:, None]
            cells += refined(self._problem, cell, own, residual, alone) if is_marked else [cell]
        return cells

    def _moves(self, first: Solved, second: Solved) -> Array:
        """At each point of the second that is checked; zero where the error is not judged."""
        points, values = second.function.checked
        moves = (np.abs(values - first.function(points)) / self._sizes(second.function)[:, None]).max(axis=0)
        return np.asarray(np.where(within(self._problem.judged, points), np.nan_to_num(moves, nan=np.inf), 0))

    def _set_error(self, coarse: Solved) -> None:
        """If errors fall as residuals do, by a ratio q, what is left is q/(1 - q) times the move."""
        fine, noise = self.last, self._noise(coarse)
        fine.moves, fine.ratio = self._moves(coarse, fine), min(fine.norm / (coarse.norm + 1e-300), 1)
        share = max((ratio := min(fine.ratio, _SLOWEST)) / (1 - ratio), 0.3)
        # The less a residual falls with the degree, the more of it is in long waves, which the equations amplify.
        hidden = min(fine.bound * max(fine.ratio**4, 1e-4), 1)
        # At a singular corner the largest miss is on the corner itself, beside the nearest point.
        fine.error = max(share * float(fine.moves.max()), 2.5 * fine.peak, hidden, noise, ROUNDING_ERROR)
        self._gain = max(self._gain / 3, min(fine.error / (coarse.level + 1e-300), 1e3))
        # Where an unknown follows from derivatives of the others, its sensitivity grows as a power of the degree.
        growth = (fine.function.size / coarse.function.size) ** (6 / len(self._problem.axes))
        if fine.is_undetermined or fine.amplification > max(_UNSETTLED, growth) * coarse.amplification:
            fine.error = max(fine.error, 1)
        # A later solution can show that an earlier one stood still by chance.
        apart = fine.moves.max() if self._best is coarse else self._moves(self._best, fine).max()
        self._best.error = max(self._best.error, float(apart) - fine.error)
        self._best = self._best if self._best.error < fine.error / 3 else fine

    def again(self, problem: BoundaryProblem) -> CellFunction | None:
        """The solution of a nearby problem on the same cells."""
        self._discretisation.most_work = self._discretisation.work + _MOST_WORK
        try:
            solved = self._discretisation.solve(problem, self._best.function, 1e-6)
        except ExhaustedError:
            return None
        return solved.function if solved else None

    def advice(self) -> str:
        """After `run`, why the error is no smaller."""
        if not self._is_complete:
            return "The domain has more corners, narrow features or parts than the mesh can resolve; remove some."
        if (
            self._is_noise.any()
            and self._best.error < 1
            and not self._best.is_undetermined
            and self._best.error > 10 * self._best.peak
        ):
            name = self._problem.names[self._is_noise.argmax()]
            return f"'{name}' is too small to be told from zero; ask for a larger tolerance, or leave it out."
        return advice_on(self._problem, self._best, self._is_exhausted)
