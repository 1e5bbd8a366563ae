"""One least-squares solve on a set of cells by the Gauss-Newton method, and the indicators of its error."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.methods.cells.factors import BlockFactors
from qpinn.solving.methods.cells.function import CellFunction
from qpinn.solving.methods.cells.rows import Coefficients, Rows, error_weights

_HALVINGS = 10
# A mode of unit size whose residual is below this is lost in rounding, so the problem counts as undetermined.
_SINGULAR = 1e-10
# The fixed cost of evaluating one group of rows, however small, in floating-point operations.
_OVERHEAD = 2e6


@dataclass(eq=False)
class Solved(Level):
    """The result of one solve.

    `residuals` holds each cell's weighted residual. `peak` is the largest mismatch in a value, at a condition or
    between cells, on the checked domain. `amplification` is the largest error that a unit of residual can cause.
    """

    function: CellFunction
    residuals: Array
    peak: float
    amplification: float
    is_undetermined: bool
    differences: Array | None = None
    """The difference from the previous solve, which had lower degrees, at each test point."""
    ratio: float = 0.0
    """The ratio of its residual's norm to that of the previous solve."""

    def __post_init__(self) -> None:
        self.size, self.residual = self.function.size, float(self.residuals.max())

    @property
    def norm(self) -> float:
        return float(np.linalg.norm(self.residuals))

    @property
    def bound(self) -> float:
        """The error if all of the residual were in the weakest mode, which is the one that is amplified most."""
        return self.amplification * self.norm


class GaussNewton:
    """Minimises the sum of squares of `rows`, `ridge` and `data`. Only `rows` vanish for the exact solution.

    `watch` is called with the floating-point operations of all work, and may raise to stop.
    """

    def __init__(
        self,
        guess: CellFunction,
        rows: list[Rows],
        ridge: Sequence[Rows],
        data: list[Rows],
        units: Array,
        watch: Callable[[float], None],
    ) -> None:
        self._cells, self._rows, self._ridge, self._all = guess.cells, rows, ridge, [*rows, *ridge, *data]
        self._units, self._watch, self.coefficients = units[:, None], watch, guess.coefficients
        self._tables = [cell.values(cell.inside) for cell in self._cells]

    def _residuals(self, coefficients: Coefficients) -> tuple[list[Array], float]:
        self._watch(_OVERHEAD * len(self._all))
        found = [each.residual(coefficients) for each in self._all]
        return found, float(np.nan_to_num(math.sqrt(sum(each @ each for each in found)), nan=np.inf, posinf=np.inf))

    def _factorise(self) -> None:
        self._blocks = [each.linearise(self.coefficients) for each in self._all]
        self._factors = BlockFactors(len(self._cells), self._blocks, self._watch)

    def _largest(self, vector: Sequence[Array]) -> float:
        """The largest absolute value of the function with these coefficients, with each unknown divided by its unit."""
        values = (
            each.reshape(len(self._units), -1) @ table.T / self._units
            for each, table in zip(vector, self._tables, strict=True)
        )
        return max(float(np.abs(each).max(initial=0)) for each in values)

    def run(self, share: float = 1e-3, steps: int = 40) -> bool:
        """Iterate until a step is below this `share` of the residual. Returns whether the residual is finite.

        The factorisation is reused for as long as the steps shrink fast.
        """
        self._factorise()
        (residuals, norm), last, is_fresh = self._residuals(self.coefficients), math.inf, True
        norms = [norm]
        for _ in range(steps * (norm < math.inf)):
            size, has_moved = self._largest(step := self._factors.solve(residuals)), False
            for halving in range(_HALVINGS if is_fresh else int(size < last / 3)):
                moved = [
                    own - each.reshape(own.shape) / 2**halving
                    for own, each in zip(self.coefficients, step, strict=True)
                ]
                if has_moved := (found := self._residuals(moved))[1] < norm:
                    self.coefficients, (residuals, norm) = moved, found
                    break
            if size <= max(share * min(norm, 1e-2), 2e-15) or (not has_moved and (is_fresh or size < 1e-11)):
                break
            is_fresh, last = not has_moved or halving > 0, size
            if is_fresh:
                self._factorise()
                residuals, norm = self._residuals(self.coefficients)
                # The row weights change with each linearisation, so the iteration can cycle around a nonzero minimum.
                # Stop once the residual no longer falls.
                if len(norms := [*norms, norm]) > 4 and min(norms[-3:]) > 0.99 * min(norms[:-3]):
                    break
        return norm < math.inf

    def assessed(self, problem: BoundaryProblem) -> Solved:
        squares, peak = np.zeros(len(self._cells)), 0.0
        for rows in self._rows:
            residual = rows.residual(self.coefficients)
            squares[list(rows.cells)] += np.sum(residual**2) / len(rows.cells)
            if rows.is_value and (checked := error_weights(problem, rows.points) == 1).any():
                peak = max(peak, float(np.abs(residual / rows.roots)[checked].max()))
        weights = [error_weights(problem, np.array([cell.box.low, cell.box.high])).max() for cell in self._cells]
        return Solved(
            CellFunction(self._cells, self.coefficients),
            np.sqrt(squares) * weights,
            peak,
            *self._condition_estimate(),
        )

    def _condition_estimate(self) -> tuple[float, bool]:
        """The largest error that a unit of residual can cause, by inverse iteration; and whether the problem is
        undetermined, in that only the ridge penalty or rounding limits that error."""
        rng = np.random.default_rng(0)
        mode = [(self._units * rng.normal(size=each.shape)).ravel() for each in self.coefficients]
        for _ in range(3):
            values = (
                each.reshape(len(self._units), -1) @ table.T for each, table in zip(mode, self._tables, strict=True)
            )
            masses = [
                (own @ table / self._units**2 / (len(table) + 1)).ravel()
                for own, table in zip(values, self._tables, strict=True)
            ]
            mode = self._factors.inverse_gram(masses)
            size = self._largest(mode)
            mode = [each / size for each in mode]
        squares = [np.sum(sum(entries @ mode[cell] for cell, entries in block.items()) ** 2) for block in self._blocks]
        of_ridge = sum(squares[len(self._rows) :][: len(self._ridge)])
        return float(np.nan_to_num(sum(squares) ** -0.5, nan=1e16)), not (
            of_ridge < sum(squares) / 2 and sum(squares) > _SINGULAR**2
        )
