"""Refine the cells with the largest residuals, and measure the error by raising the degrees of all."""

import math
from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.errors import InputError
from qpinn.problems.base import Data
from qpinn.problems.boundary import BoundaryProblem, Derivative, Relation
from qpinn.problems.domain import describe_point
from qpinn.problems.geometry import within
from qpinn.solving.cells.cell import Cell
from qpinn.solving.cells.function import CellFunction
from qpinn.solving.cells.mesh import first_cells, is_complete, is_singular, raised, refined
from qpinn.solving.cells.newton import GaussNewton, Solved
from qpinn.solving.cells.rows import condition_rows, data_rows, equation_rows, ridge_rows
from qpinn.solving.elements.function import size_of
from qpinn.solving.marching.budget import ExhaustedError
from qpinn.solving.search import ROUNDING_ERROR, UNDETERMINED, Search

# Of the tolerance; the rest is for the pieces.
_SHARE = 0.7
# In floating-point operations: all of the work, which takes about a minute; and what may be spent on no gain.
_MOST_WORK, _FRUITLESS_WORK = 1.2e12, 4e10
_MOST_COLUMNS, _MOST_OF_A_CELL = 40_000, 4500
_PATIENCE = 7
# A residual that falls less than this with higher degrees is stuck; an amplification that grows more is unsettled.
_STUCK, _UNSETTLED = 0.92, 4.0
_DATA_WEIGHT = 1e-3


class CellRefiner:
    """After `run`, `advice` says why the error is no smaller. `data`, if given, join the residual."""

    def __init__(self, search: Search, problem: BoundaryProblem, data: Data | None) -> None:
        self._search, self._problem, self._data, self.goal = search, problem, data, _SHARE * search.tolerance
        self._units, self._work, self._most_work = np.ones(len(problem.equations)), 0.0, math.inf
        self._is_exhausted = False
        cells = first_cells(problem)
        if len(self._units) * raised(cells[0]).size > _MOST_OF_A_CELL:
            raise InputError("With walls or several unknowns, these are too many inputs for memory. Remove some.")
        self._is_complete, self.last = is_complete(problem, cells), self._first(cells)
        self._best = self.last

    def _watch(self, work: float) -> None:
        self._work += work
        if self._most_work < math.inf and (self._work > self._most_work or not self._search.has_time()):
            raise ExhaustedError

    def _newton(self, problem: BoundaryProblem, guess: CellFunction, equations: Sequence[Relation]) -> GaussNewton:
        cells, units = guess.cells, self._units
        rows = [*equation_rows(equations, cells, units), *condition_rows(problem, cells, units)]
        data = [*data_rows(self._data, self._data.weight or _DATA_WEIGHT, cells, units)] if self._data else []
        return GaussNewton(
            guess, rows, [*ridge_rows(cells, units, min(self.goal / 30, 1e-6))], data, units, self._watch
        )

    def _first(self, cells: list[Cell]) -> Solved:
        """From the flattest function that meets the conditions, or else from a constant."""
        problem, count, inputs = self._problem, len(self._units), len(self._problem.axes)
        ones = CellFunction(cells, [np.tile(np.eye(cell.size)[0], (count, 1)) for cell in cells])
        flat = self._newton(
            problem, ones, [Derivative(order_of(inputs, a), k) for k in range(count) for a in range(inputs)]
        )
        flat.run()
        for guess in (CellFunction(cells, flat.coefficients), ones):
            if (newton := self._newton(problem, guess, problem.equations)).run():
                return newton.assessed(problem)
        raise InputError(
            "pde.equation: it is not a finite number for a first guess that is flat. Look for a division by a derivative "
            "or by zero, or a root or logarithm of a negative number; multiply through to remove it."
        )

    def _solve(self, cells: Sequence[Cell]) -> Solved:
        if max(cell.size for cell in cells) * len(self._units) > _MOST_OF_A_CELL:
            raise ExhaustedError
        self._units = self._sizes(self.last.function)
        if not (newton := self._newton(self._problem, self.last.function.on(cells), self._problem.equations)).run():
            raise ExhaustedError
        return newton.assessed(self._problem)

    def _sizes(self, function: CellFunction) -> Array:
        points, values = function.checked
        return np.array([size_of(each) for each in values[:, within(self._problem.judged, points)]])

    def run(self) -> Solved:
        """The solution with the least error, as far as that is known."""
        self._most_work, gain, began, halved = _MOST_WORK, 1.0, 0.0, (math.inf, 0, 0.0)
        try:
            while True:
                level, cost = self._level(), self._work - began
                halved = (level, 0, self._work) if level < halved[0] / 2 else (halved[0], halved[1] + 1, halved[2])
                is_fruitless = halved[1] >= _PATIENCE and self._work > max(3 * halved[2], _FRUITLESS_WORK)
                self._is_exhausted = self._work + 6 * cost > _MOST_WORK or self.last.function.size > _MOST_COLUMNS
                is_last, began = is_fruitless or self._is_exhausted or level < 1e-14, self._work
                cells = None if is_last else self._adapted(gain)
                before, self.last = self.last, self._solve(cells or [raised(cell) for cell in self.last.function.cells])
                if cells is None or len(cells) == 1:
                    self._set_error(before)
                    gain = max(gain / 3, min(self.last.error / (self.last.level + 1e-300), 1e3))
                self._search.record("cells", self.last.function.size, self.last.level, self.last.error)
                if self.last.error < math.inf and not self._best.error < self.last.error / 3:
                    self._best = self.last
                is_hopeless = cells is None and self._singular().any() and self._floor() > self.goal / gain
                if (
                    self.last.error <= self.goal
                    or is_last
                    or is_hopeless
                    or (self.last.is_undetermined and before.is_undetermined and level < 1e-4)
                ):
                    break
        except ExhaustedError:
            self._is_exhausted = True
        best = self._best if self._best.error < 30 * self.last.level or self.last.error < math.inf else self.last
        if best.error == math.inf:
            best.error = max(30 * best.level, 2 * self._search.tolerance)
        best.error = best.error if self._is_complete else math.inf
        self._best = best
        return best

    def _singular(self) -> Array:
        return np.array([is_singular(self._problem, cell) for cell in self.last.function.cells])

    def _floor(self) -> float:
        """The residual below which cells are left, as the singular ones spoil them anyway."""
        return float(self.last.residuals[self._singular()].max(initial=0)) / 30

    def _level(self) -> float:
        return float(self.last.residuals[~self._singular()].max(initial=0))

    def _adapted(self, gain: float) -> list[Cell] | None:
        """None if the residuals are small enough for the error to be measured. That is `gain` times as large."""
        function, residuals, level = self.last.function, self.last.residuals, self._level()
        is_alone, aim = len(function.cells) == 1, max(self.goal / gain, self._floor())
        if level <= aim:
            return None
        marked, cells = (residuals > max(aim / 2, level / 10)) & ~self._singular(), []
        for cell, own, residual, is_marked in zip(
            function.cells, function.coefficients, residuals, marked, strict=True
        ):
            cells += (
                refined(self._problem, cell, own / self._units[:, None], residual, is_alone) if is_marked else [cell]
            )
        return cells

    def _set_error(self, coarse: Solved) -> None:
        """If errors fall as residuals do, by a ratio q, what is left is q/(1 - q) times the move."""
        fine, (points, values) = self.last, self.last.function.checked
        moves = (np.abs(values - coarse.function(points)) / self._sizes(fine.function)[:, None]).max(axis=0)
        fine.moves = moves = np.nan_to_num(moves, nan=np.inf) * within(self._problem.judged, points)
        ratio, hidden = fine.level / (coarse.level + 1e-300), fine.amplification * fine.level
        fine.is_stuck = ratio > _STUCK
        share = max(min(ratio, _STUCK) / (1 - min(ratio, _STUCK)), 0.3)
        # A residual is mostly short waves, which the equations damp, unless it stays or their weakest mode is not yet seen.
        fine.error = max(
            share * moves.max(), 1.5 * fine.peak, min(hidden, 1) if fine.is_stuck else hidden / 1000, ROUNDING_ERROR
        )
        if fine.is_undetermined or fine.amplification > _UNSETTLED * coarse.amplification:
            fine.error = max(fine.error, 1)
        self._best.error = max(self._best.error, self._apart(self._best, fine) - fine.error)

    def _apart(self, first: Solved, second: Solved) -> float:
        points, values = second.function.checked
        apart = np.abs(values - first.function(points)) / self._sizes(second.function)[:, None]
        return float(apart[:, within(self._problem.judged, points)].max())

    def again(self, problem: BoundaryProblem) -> CellFunction | None:
        """The solution of a nearby problem on the same cells."""
        self._most_work = self._work + _MOST_WORK
        try:
            newton = self._newton(problem, self._best.function, problem.equations)
            return CellFunction(self._best.function.cells, newton.coefficients) if newton.run(1e-6) else None
        except ExhaustedError:
            return None

    def advice(self) -> str:
        best, problem = self._best, self._problem
        if not self._is_complete:
            return (
                "Its formulas have more corners or narrow features than cells can follow; smooth them, or widen them."
            )
        if best.is_undetermined:
            if best.level > 1e-4:
                return "There is no solution, or there are many: the conditions leave a mode free. Add or change one."
            return UNDETERMINED
        if best.level < 1e-12:
            return "Rounding errors allow no more digits in this problem; ask for a larger tolerance."
        cell = best.function.cells[int(best.residuals.argmax())]
        if (cell.reach < problem.box.radius / 30).any() and best.moves is not None:
            place = {
                a.name: np.array([a.value(round(c / r, 2) * r + 0.0)])
                for a, c, r in zip(problem.axes, cell.extent.centre, problem.box.radius, strict=True)
            }
            points = best.function.checked[0]
            worst = [
                c.extent.centre
                for c, own in zip(best.function.cells, best.residuals, strict=True)
                if own > best.level / 30
            ]
            far = np.all([(np.abs(points - each) > problem.box.radius / 5).any(axis=1) for each in worst], axis=0)
            return (
                f"The error is largest near {describe_point(place, 0)}, as it is at a re-entrant corner, a jump in a "
                "condition or a thin layer; round it, or ask for a larger tolerance."
                + f" A tenth of the box away from such places, the answers last moved by {best.moves[far].max(initial=0):.0e}."
                * bool(far.any())
            )
        if best.is_stuck and not self._is_exhausted:
            return (
                "There may be no solution: a residual stays however fine the cells, and this is a compromise. Check that "
                "the equations and conditions can all be met, or weaken a nonlinear term."
            )
        return "Its finest detail needs more points than memory and time allow; ask for a larger tolerance, or narrow the domain."
