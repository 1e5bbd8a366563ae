"""The adaptive loop's method for time-stepping on cells, which here divide space alone.

Cells are refined where their residuals were largest at any step. Each march has shorter steps than the one before, and
the last also changes every cell, so that the difference between the two measures the error. The estimate is the largest
of the error that this difference implies, the largest mismatch in a value, the error that the residuals would cause,
and a tenth of the steps' tolerance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.problems.base import size_of
from qpinn.problems.boundary import BoundaryProblem, is_unchecked_time
from qpinn.problems.geometry import within
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import Level, cautious_rate
from qpinn.solving.adaptivity.loop import PATIENCE, BreakdownError, History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.methods.cells.advice import INCOMPLETE, TOO_FINE
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.function import Layout
from qpinn.solving.methods.cells.mesh import GAIN_IF_ROUGH, RATE_IF_ROUGH, adapted, first_cells, raised
from qpinn.solving.methods.cells.section import initial_levels, section
from qpinn.solving.methods.cells.stages import MISSES, RESIDUALS, OnCellsInTime
from qpinn.solving.methods.cells.trajectory import Trajectory
from qpinn.solving.methods.cells.units import balanced_units
from qpinn.solving.stepping.breakdown import blow_up
from qpinn.solving.stepping.implicit import ImplicitMarch, method_for
from qpinn.solving.stepping.monitor import NO_GROWTH, Monitor
from qpinn.solving.stepping.start import Start

# The fraction of the tolerance that the solve may use. The rest is for the error of the pieces.
_SHARE = 0.6
# The limit on work, in floating-point operations: about a minute.
_MOST_WORK = 1.5e12
_MOST_OF_A_CELL, _MOST_COLUMNS = 2500, 25_000
# A cell is split rather than grow beyond this many coefficients, over all unknowns, as a march factorises it many
# times.
_MOST_WHOLE = 1000
_FAR = 10
# The least ratio assumed between successive errors. Otherwise they are expected to fall as the residuals do.
_FASTEST = 0.25


@dataclass(eq=False)
class Marched(Level):
    """The result of one march. `residuals` holds the error that each cell's residual would cause, and `reached` is the
    fraction of the time range that was completed. `checked` is the problem."""

    trajectory: Trajectory
    checked: BoundaryProblem
    residuals: Array
    reached: float
    has_exploded: bool

    def __post_init__(self) -> None:
        self.size, self.residual = self.trajectory.layout.size, float(self.residuals.max())

    @cached_property
    def compared(self) -> tuple[Array, Array]:
        """The points in space and the times at which errors are measured."""
        box, time = self.checked.checked, self.trajectory.time
        places = np.vstack([cell.checks for cell in self.trajectory.cells])
        is_checked = within(box, np.insert(places, time, box.centre[time], axis=1))
        times = self.trajectory.times(box.low[time], box.high[time], self.checked.unchecked_times)
        return places[is_checked], times[~is_unchecked_time(self.checked.unchecked_times, times)]

    @cached_property
    def values(self) -> Array:
        return self.trajectory.on_product(*self.compared)

    @cached_property
    def sizes(self) -> Array:
        """The size of each unknown."""
        return np.array([size_of(each) for each in self.values])


class CellMarcher:
    """The `Method` that marches in time on cells. Equation k must belong to unknown k.

    It has twice the usual patience, as a split at a singular corner does not halve the error.
    """

    name, patience = "cells", 2.0 * PATIENCE

    def __init__(self, search: Search, problem: BoundaryProblem) -> None:
        self._search, self._problem, self._goal = search, problem, _SHARE * search.tolerance
        self._section, self._work = section(Start(problem)), Work(search, _MOST_WORK)
        self._first, self._is_complete = first_cells(self._section)
        self._sizes, self._unit, self._growth, self._number = np.ones(len(problem.equations)), math.inf, NO_GROWTH, 0
        self._least_gain = 1.0 if problem.is_smooth else GAIN_IF_ROUGH
        self.failed = list[Marched]()

    def initial(self) -> list[Cell]:
        return self._first

    def solve(self, mesh: list[Cell], history: History[Marched]) -> Marched:
        sizes = [cell.size * len(self._sizes) for cell in mesh]
        if max(sizes) > _MOST_OF_A_CELL or sum(sizes) > _MOST_COLUMNS:
            raise ExhaustedError
        self._work.begin(0.3)
        self._number += 1
        level, monitor = self._march(self._problem, self._section, mesh)
        if level.reached < 1:
            self.failed.append(level)
            raise BreakdownError(level.reached)
        self._growth, self._unit = monitor.growth(), float(level.sizes.max())
        # An unknown that is smaller than the errors may be only their noise, so no size is taken to be below that.
        self._sizes = (level.sizes / self._unit).clip(min(level.residual, 1))
        level.indicators = {
            "residual": level.residual * self._least_gain,
            "conditions": float(monitor.errors[MISSES].max()),
            "steps": monitor.tolerance / 10,
            "mesh": 0.0 if self._is_complete else math.inf,
        }
        if history.levels:
            level.difference = self.distance(last := history.levels[-1], level)
            expected = min(max(level.residual / (last.residual + 1e-300), _FASTEST), 0.5)
            expected = expected if self._problem.is_smooth else RATE_IF_ROUGH
            level.rate = cautious_rate(expected, level.difference, last.difference)
            # The difference does not measure the error of a cell that is unchanged, so such a march cannot be final.
            level.indicators["unchanged"] = (
                2 * self._search.tolerance * any(each in mesh for each in last.trajectory.cells)
            )
        return level

    def _march(self, problem: BoundaryProblem, flat: BoundaryProblem, cells: list[Cell]) -> tuple[Marched, Monitor]:
        start, tolerance = Start(problem), max(min(3 * self._goal, 1e-3) * 0.6**self._number, self._goal / 100, 1e-13)
        method, ridge = method_for(problem, 10 * tolerance), min(self._search.tolerance / 400, 1e-6)

        monitor: Monitor | None = None

        def watch(operations: float) -> None:
            self._work.spend(operations)
            self._work.note(monitor.reached if monitor else 0.0, space.size)

        points = start.sample(64)
        slopes = [each(points, start.derivatives(points, each))[1] for each in problem.equations]
        units = balanced_units(problem, slopes, self._sizes, self._search.tolerance)
        space = OnCellsInTime(start, flat, cells, self._sizes, units, ridge, method, watch)
        projected, misfits = zip(*(_projected(start, cell, ridge) for cell in cells), strict=True)
        initial = Layout(cells, len(self._sizes)).joined(projected)
        monitor = Monitor(start, space, initial[:, :1], tolerance, self._unit, self._growth)
        (march := ImplicitMarch(start, space, initial, method, self._number, monitor)).run(math.inf)
        residuals = np.maximum(monitor.errors[RESIDUALS], (misfits / self._sizes).max(axis=1) * monitor.first_weight)
        for place, axis in enumerate(problem.space):
            unresolved_term = [
                march.growth_rate.unresolved_term(axis, 2 * cell.box.radius[place], cell.degrees[place])
                for cell in cells
            ]
            residuals = np.maximum(residuals, unresolved_term)
        trajectory = Trajectory(cells, monitor.dense_output(), start.axis)
        return Marched(trajectory, problem, residuals, monitor.reached, monitor.has_exploded), monitor

    def again(self, problem: BoundaryProblem, level: Marched) -> Trajectory | None:
        """The solution of a nearby problem on the same cells."""
        self._work.most = self._work.spent + _MOST_WORK
        self._work.begin(0)
        try:
            found = self._march(problem, section(Start(problem)), list(level.trajectory.cells))[0]
        except ExhaustedError:
            return None
        return found.trajectory if found.reached == 1 else None

    def distance(self, earlier: Marched, later: Marched) -> float:
        apart = np.abs(later.values - earlier.trajectory.on_product(*later.compared)).max(axis=(1, 2))
        return float(np.nan_to_num(apart / later.sizes, nan=np.inf).max())

    def goal(self, level: Marched) -> float:
        return self._goal

    def refine(self, mesh: list[Cell], history: History[Marched]) -> list[Cell] | None:
        """The next cells. Far from the goal only the worst cells are refined. Near it all are, so that the difference
        between marches measures the error."""
        if not (level := history.latest):
            return None if self._blow_up() else list(map(raised, mesh))
        # The last difference measures the error of the previous march, and so calibrates the error per unit residual.
        gain = level.difference / (history.levels[-2].residual + 1e-300) if history.levels[1:] else 1.0
        likely, aim = (
            max(gain * level.residual, level.indicators["conditions"], level.indicators["residual"]),
            self._goal / np.clip(gain, self._least_gain, 30),
        )
        coefficients = level.trajectory.coefficients(level.compared[1])
        largest = [np.abs(each).max(axis=2) / self._sizes[:, None] for each in coefficients]
        found = adapted(self._section, mesh, largest, level.residuals, aim, _MOST_WHOLE)
        if len(found) == 1 and found != mesh and likely > _FAR * self._goal:
            # A single cell that is far from the goal is refined twice, as the march in between would only fall short.
            return [raised(found[0])] if raised(found[0]).size * len(self._sizes) <= _MOST_WHOLE / 2 else found
        is_near = likely < 2 * self._goal or found == mesh
        return [raised(cell) if cell in mesh and is_near else cell for cell in found]

    def _blow_up(self) -> Shortfall | None:
        return blow_up(self._problem, [each.reached for each in self.failed], any(f.has_exploded for f in self.failed))

    def shortfall(self, history: History[Marched]) -> Shortfall:
        if found := stopped_by(history.reason) or (not history.best and self._blow_up()):
            return found
        if history.reason is Reason.TOO_LARGE or not self._is_complete:
            return TOO_FINE if self._is_complete else INCOMPLETE
        return Shortfall(
            Reason.STAGNATED,
            "Finer cells stopped helping, as they do at a re-entrant corner, at a jump in a condition, or where small "
            "errors grow fast; smooth that, shorten the time, or ask for a larger tolerance.",
        )


def _projected(start: Start, cell: Cell, ridge: float) -> tuple[Array, Array]:
    """The least-squares projection of the initial values on a cell, with a Gauss rule that follows the walls and the
    values' kinks. Returns the coefficients (unknowns * size, orders in time) and each unknown's root mean square
    misfit."""
    points, weights = cell.integrals(initial_levels(start))
    values = start.values(np.insert(points, start.axis, start.first, axis=1))
    roots, columns = np.sqrt(weights)[:, None], values.reshape(len(points), -1)
    matrix = np.vstack([roots * cell.values(points), np.diag(cell.ridge(ridge))])
    triangle = np.linalg.qr(np.hstack([matrix, np.pad(roots * columns, ((0, cell.size), (0, 0)))]), "r")[: cell.size]
    found = scipy.linalg.solve_triangular(*np.hsplit(triangle, [cell.size]), check_finite=False)
    misfits = np.linalg.norm(matrix[: len(points)] @ found - roots * columns, axis=0)[:: values.shape[2]]
    return found.reshape(cell.size, *values.shape[1:]).swapaxes(0, 1).reshape(-1, values.shape[2]), misfits
