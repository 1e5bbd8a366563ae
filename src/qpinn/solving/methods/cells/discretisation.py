"""Least-squares solves of a problem on given cells, the count of their work, and their first guesses."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.errors import InputError
from qpinn.problems.base import DATA_WEIGHT, Data
from qpinn.problems.boundary import BoundaryProblem, Derivative, Relation, best_pairing, signature
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.function import CellFunction
from qpinn.solving.methods.cells.mesh import raised
from qpinn.solving.methods.cells.newton import GaussNewton, Solved
from qpinn.solving.methods.cells.rows import (
    Rows,
    condition_rows,
    data_rows,
    equation_rows,
    nearness_rows,
    ridge_rows,
    rough_rows,
)
from qpinn.solving.methods.cells.units import balanced_units

_MOST_OF_A_CELL = 4500
# A first solution whose error bound is below this is accepted without trying other guesses.
_CONVINCING = 1e-2
# The weight of the penalty on slopes in the first guess, and the decreasing weights that hold each damped solve near
# the previous one.
_FLATNESS, _DAMPINGS = 0.03, np.geomspace(1, 1e-3, 7)


class Discretisation:
    """Solves a problem on any cells. The misfit to `data`, if given, is added to the residual."""

    def __init__(self, search: Search, problem: BoundaryProblem, data: Data | None) -> None:
        self._search, self._problem, self._data = search, problem, data
        self.sizes = self._units = np.ones(len(problem.equations))
        self.work = Work(search, math.inf)

    def rescale(self, function: CellFunction, sizes: Array) -> None:
        """Set the unknowns' `sizes`, and the units that weigh their errors, for solutions similar to `function`."""
        problem, self.sizes, self._units = self._problem, sizes, sizes
        if problem.is_system:
            points = (inside := np.vstack([cell.inside for cell in function.cells]))[:: 1 + len(inside) // 200]
            slopes = [each(points, function.derivatives(points, each))[1] for each in problem.equations]
            self._units = balanced_units(problem, slopes, sizes, self._search.tolerance)

    def _newton(
        self, problem: BoundaryProblem, guess: CellFunction, equations: Iterable[Rows], ridge: Sequence[Rows] = ()
    ) -> GaussNewton:
        cells, units, data = guess.cells, self.sizes, self._data
        ridge = ridge or [*ridge_rows(cells, units, min(self._search.tolerance / 40, 1e-6))]
        measured = [*data_rows(data, data.weight or DATA_WEIGHT, cells, units)] if data else []
        rows = []
        for each in chain(equations, condition_rows(problem, cells, self._units)):
            self.work.spend()
            rows.append(each)
        return GaussNewton(guess, rows, ridge, measured, units, self.work.spend)

    def solve(self, problem: BoundaryProblem, guess: CellFunction, share: float = 1e-3) -> Solved | None:
        """Solve on the cells of `guess` by Gauss-Newton, until a step is below this `share` of the residual. Returns
        None if the residual is not finite."""
        if max(cell.size for cell in guess.cells) * len(self._units) > _MOST_OF_A_CELL:
            raise ExhaustedError
        rows = rough_rows if problem.geometry.needs_integrals else equation_rows
        newton = self._newton(problem, guess, rows(problem.equations, guess.cells, self._units))
        return newton.assessed(problem) if newton.run(share) else None

    def guesses(self, cells: list[Cell]) -> list[CellFunction]:
        """The starting points to try. A linear problem gets only the constant 1. A nonlinear one first gets the
        flattest function that satisfies its conditions and its linear equations."""
        problem, count, inputs = self._problem, len(self._units), len(self._problem.axes)
        if count * raised(cells[0]).size > _MOST_OF_A_CELL:
            raise InputError("domain: with walls or several unknowns, these are too many inputs. Remove some.")
        linear = [each for each in problem.equations if _is_linear(each, cells[0].inside)]
        # On too few points, nonlinear equations may have spurious solutions.
        cells = [raised(raised(cells[0]))] if len(linear) < count <= 8 and len(cells) == 1 and inputs < 3 else cells
        ones = CellFunction(cells, [np.tile(np.eye(cell.size)[0], (count, 1)) for cell in cells])
        self.rescale(ones, self.sizes)
        if len(linear) == count:
            return [ones]
        rows = [*equation_rows(linear, cells, self._units)]
        for equation, k in zip(
            problem.equations, best_pairing(signature(problem.equations, np.ones(inputs))), strict=True
        ):
            # An unknown that a linear equation ties to the others should follow them, so its slopes count for less.
            slopes = [Derivative(order_of(inputs, axis), k) for axis in range(inputs)]
            rows += equation_rows(slopes, cells, self._units, _FLATNESS ** (1 + (equation in linear)))
        (flat := self._newton(problem, ones, rows)).run()
        return [CellFunction(cells, flat.coefficients), ones]

    def first(self, guesses: list[CellFunction]) -> Solved:
        """The first solution. Gauss-Newton runs from the first guess, and if that is not convincing, from each guess
        after damped steps. The earliest result within a factor of 3 of the least residual is returned."""
        found = list[Solved]()
        for guess in chain(guesses[:1], map(self._damped, guesses if len(guesses) > 1 else ())):
            found += filter(None, [self.solve(self._problem, guess)])
            if found and found[-1].bound < _CONVINCING:
                break
        if not found:
            raise InputError(
                "pde.equation: it is not a finite number for a first guess that is flat. If it divides by a "
                "derivative, multiply through by that."
            )
        return next(each for each in found if each.residual <= 3 * min(other.residual for other in found))

    def _damped(self, guess: CellFunction) -> CellFunction:
        equations = [*equation_rows(self._problem.equations, guess.cells, self._units)]
        for damping in _DAMPINGS:
            newton = self._newton(self._problem, guess, equations, [*nearness_rows(guess, self.sizes, damping)])
            newton.run(steps=2)
            guess = CellFunction(guess.cells, newton.coefficients)
        return guess


def _is_linear(relation: Relation, points: Array) -> bool:
    first, second = (relation(points, np.full((len(relation.orders), len(points)), each))[1] for each in (0.3, -0.7))
    return np.array_equal(first, second)
