"""The adaptive loop's method for least squares on cells, for a steady problem or one fitted over all times at once.

The cells with the largest residuals are refined, and the error is then measured by raising the degrees of all cells.
"""

import math
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Data, size_of
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.geometry import within
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.methods.cells.advice import INCOMPLETE, shortfall_of
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.discretisation import Discretisation
from qpinn.solving.methods.cells.function import CellFunction
from qpinn.solving.methods.cells.mesh import GAIN_IF_ROUGH, RATE_IF_ROUGH, adapted, first_cells, is_singular, raised
from qpinn.solving.methods.cells.newton import Solved
from qpinn.solving.stepping.growth import amplification, unstable

# The fraction of the tolerance that the solve may use. The rest is for the error of the pieces.
_SHARE = 0.8
# In floating-point operations: the limit on all work, which is about a minute, and the work that may be spent before a
# lack of progress can end the refinement.
_MOST_WORK, _FRUITLESS_WORK = 8e11, 1e10
_MOST_COLUMNS = 25_000
# Refinement ends after this many costly rounds that do not halve the residual.
_PATIENCE = 3
# Limits on the assumed ratio of successive errors as the degrees rise. At the fastest, the remaining error is 0.3 of
# the last difference.
_FASTEST, _SLOWEST = 3 / 13, 0.9
# An amplification that grows by more than this factor when the degrees rise has not converged.
_UNSETTLED = 4.0
# The typical error per unit residual. It is small, as most of a residual is short waves, which the equation damps.
_DAMPED = 0.05
ZERO = 30
"""An unknown that keeps shrinking under refinement counts as zero once it is this many times below the tolerance."""


class Cells(NamedTuple):
    """The cells of the next solve. If `is_raised`, they are the previous cells with higher degrees, so the difference
    between the two solves measures the error."""

    cells: list[Cell]
    is_raised: bool
    is_last: bool


class CellRefiner:
    """The `Method` of least squares on cells. `last` is the latest solution, and `least_error` is the error at which
    refinement stops. The misfit to `data`, if given, is added to the residual."""

    name, patience = "cells", math.inf

    def __init__(self, search: Search, problem: BoundaryProblem, data: Data | None) -> None:
        self._search, self._problem, self.least_error = search, problem, _SHARE * search.tolerance
        self._discretisation = Discretisation(search, problem, data)
        self._is_exhausted = self._is_undetermined = False
        cells, self._is_complete = first_cells(problem)
        self.last = self._discretisation.first(self._discretisation.guesses(cells))
        # `_gain` estimates the error per unit residual. `_is_noise` marks unknowns that cannot yet be told from zero.
        self._is_rough = problem.geometry.needs_integrals
        self._gain, self._is_noise = (
            GAIN_IF_ROUGH if self._is_rough else _DAMPED,
            np.zeros(len(problem.equations), bool),
        )
        # The least residual so far, the work spent by then, the costly rounds since, and the work before the last
        # solve.
        self._least, self._work_then, self._rounds, self._began = math.inf, 0.0, 0, 0.0

    def initial(self) -> Cells:
        self._discretisation.work.most = _MOST_WORK
        return self._following()

    def solve(self, mesh: Cells, history: History[Solved]) -> Solved:
        self._discretisation.rescale((coarse := self.last).function, self._sizes(coarse.function))
        (work := self._discretisation.work).begin(0.5)
        if not (fine := self._discretisation.solve(self._problem, coarse.function.on(mesh.cells, work.spend))):
            raise ExhaustedError
        self.last, self._is_undetermined = fine, coarse.is_undetermined and fine.is_undetermined
        if mesh.is_raised or len(mesh.cells) == 1:
            self._compare(coarse)
        return fine

    def distance(self, earlier: Solved, later: Solved) -> float:
        return float(self._differences(earlier, later).max())

    def goal(self, level: Solved) -> float:
        return self.least_error

    def refine(self, mesh: Cells, history: History[Solved]) -> Cells | None:
        is_spoilt = mesh.is_raised and self._floor() > self.least_error / self._gain
        return None if mesh.is_last or is_spoilt or self._is_undetermined else self._following()

    def result(self, history: History[Solved]) -> Solved:
        """The solution with the least error, as far as that is known."""
        best, last = history.best or self.last, self.last
        if last.error == math.inf and not best.error < last.bound:
            best, last.error = last, max(last.bound, 2 * last.peak, 2 * self._search.tolerance)
        best.error = best.error if self._is_complete else math.inf
        return best

    def _following(self) -> Cells:
        """The cells of the next solve. The final solve always raises all degrees, so that its error is measured."""
        work, singular, last = self._discretisation.work.spent, self._singular(), self.last
        # Splitting spreads an irreducible residual over more cells. This measure of progress is unchanged by that.
        if (bound := float(np.linalg.norm(last.residuals[~singular])) * len(singular) ** 0.5) < self._least / 2:
            self._least, self._rounds, self._work_then = bound, 0, work
        is_fruitless = self._rounds >= _PATIENCE and work > max(2 * self._work_then, _FRUITLESS_WORK)
        is_too_large = work + 5 * (work - self._began) > _MOST_WORK or last.size > _MOST_COLUMNS
        self._is_exhausted, self._began = is_too_large and not is_fruitless, work
        is_last = is_fruitless or is_too_large or last.residual < 1e-14
        cells = None if is_last else self._adapted()
        # Only costly rounds count. Refining towards one point is cheap, and may need many rounds before it helps.
        self._rounds += cells is None or len(cells) > 1.5 * len(singular) > 6
        return Cells(cells or [raised(cell) for cell in last.function.cells], cells is None, is_last)

    def _largest(self, function: CellFunction) -> Array:
        """The largest absolute value of each unknown on the checked domain."""
        points, values = function.checked
        return np.asarray(np.abs(values[:, within(self._problem.checked, points)]).max(axis=1))

    def _sizes(self, function: CellFunction) -> Array:
        return np.where(self._is_noise, 1, [size_of(each) for each in self._largest(function)])

    def _noise(self, coarse: Solved) -> float:
        """Mark the unknowns that cannot yet be told from zero, and return an error indicator for them.

        They are small, and shrink as the degrees rise, so their errors cannot be relative to their own size. They count
        as zero once they are well within the tolerance.
        """
        sizes, before = self._largest(self.last.function), self._largest(coarse.function)
        self._is_noise = (sizes < np.minimum(before / 2, 0.1)) | (self._is_noise & (sizes < 2 * self._change(coarse)))
        self._is_noise &= self._problem.is_system
        return float(sizes[self._is_noise].max(initial=0)) * min(ZERO, self.least_error / 1e-6)

    def _change(self, coarse: Solved) -> Array:
        points, values = self.last.function.checked
        return np.asarray(np.abs(values - coarse.function(points)).max(axis=1))

    def _singular(self) -> Array:
        return np.array([is_singular(self._problem, cell) for cell in self.last.function.cells])

    def _floor(self) -> float:
        """The residual below which no cell is refined, as the error from the singular cells would dominate anyway."""
        return float(self.last.residuals[self._singular()].max(initial=0)) / 30

    def _adapted(self) -> list[Cell] | None:
        """The cells after local refinement, or None if the residuals are small enough for the error to be measured."""
        function, residuals = self.last.function, self.last.residuals * ~self._singular()
        gain = max(self._gain, 2 * self.last.peak / (self.last.residual + 1e-300))
        if residuals.max() <= (aim := max(self.least_error / gain, self._floor())):
            return None
        scaled = [each / self._discretisation.sizes[:, None] for each in function.coefficients]
        return adapted(self._problem, function.cells, scaled, residuals, aim)

    def _differences(self, first: Solved, second: Solved) -> Array:
        """The relative difference between two solves at each test point of the second; 0 outside the checked domain."""
        points, values = second.function.checked
        differences = (np.abs(values - first.function(points)) / self._sizes(second.function)[:, None]).max(axis=0)
        return np.asarray(np.where(within(self._problem.checked, points), np.nan_to_num(differences, nan=np.inf), 0))

    def _compare(self, coarse: Solved) -> None:
        """Set the difference, the rate and the error indicators of the latest solve, by comparison with `coarse`.

        The error is expected to fall as the residual does, or with a jump or an obstacle as the inverse square of the
        degree. The indicators are the largest mismatch in a value, the residual as the weakest mode would amplify it,
        and, if the problem evolves, the residual times its growth over time.
        """
        fine, noise = self.last, self._noise(coarse)
        fine.differences, fine.ratio = self._differences(coarse, fine), min(fine.norm / (coarse.norm + 1e-300), 1)
        fine.difference, fine.rate = float(fine.differences.max()), min(max(fine.ratio, _FASTEST), _SLOWEST)
        fine.indicators = {
            # The factor allows for a singular corner, where the largest mismatch lies beyond the nearest point.
            "conditions": 2.5 * fine.peak,
            # The less the residual falls with the degree, the more of it is in long waves, which the equations amplify.
            # So the bound counts in full only if the residual does not fall at all.
            "residual": min(fine.bound * max(fine.ratio**4, 1e-4), 1),
            "noise": noise,
        }
        if self._is_rough:
            fine.rate, fine.indicators["residual"] = (
                RATE_IF_ROUGH,
                min(max(GAIN_IF_ROUGH * fine.residual, fine.bound / 5), 1),
            )
        # A single cell with a kink does not predict the error per unit residual of the cells that it will become.
        if not (self._is_rough and len(fine.residuals) == 1):
            self._gain = max(self._gain / 3, min(fine.estimate() / (coarse.residual + 1e-300), 1e3))
        if (in_time := amplification(self._problem, fine.function.derivatives)) > 1:
            fine.indicators["growth"] = min(in_time * _DAMPED * fine.residual, 1)
            self._gain = max(self._gain, min(in_time * _DAMPED, 1e3))
        # If an unknown depends on derivatives of the others, the amplification grows as a power of the degree even in a
        # well-posed problem.
        growth = (fine.size / coarse.size) ** (6 / len(self._problem.axes))
        if fine.is_undetermined or fine.amplification > max(_UNSETTLED, growth) * coarse.amplification:
            fine.indicators["conditioning"] = 1.0

    def again(self, problem: BoundaryProblem, solved: Solved) -> CellFunction | None:
        """The solution of a nearby problem on the same cells."""
        self._discretisation.work.most = self._discretisation.work.spent + _MOST_WORK
        self._discretisation.work.begin(0)
        try:
            nearby = self._discretisation.solve(problem, solved.function, 1e-6)
        except ExhaustedError:
            return None
        return nearby.function if nearby else None

    def shortfall(self, best: Solved, history: History[Solved]) -> Shortfall:
        if stopped := stopped_by(history.reason):
            return stopped
        if not self._is_complete:
            return INCOMPLETE
        if best.indicators.get("growth", 0) >= best.error > 10 * best.residual:
            return unstable(amplification(self._problem, best.function.derivatives))
        if self._is_noise.any() and 10 * best.peak < best.error < 1 and not best.is_undetermined:
            name = self._problem.names[self._is_noise.argmax()]
            advice = f"'{name}' is too small to be told from zero; ask for a larger tolerance, or leave it out."
            return Shortfall(Reason.STAGNATED, advice)
        return shortfall_of(self._problem, best, self._is_exhausted or history.reason is Reason.TOO_LARGE)
