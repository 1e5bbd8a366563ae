"""One attempt: a solve of the problem on the current meshes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.splines import SplineBasis
from qpinn.problems.base import size_of
from qpinn.problems.boundary import BoundaryProblem, Condition
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.methods.elements.function import ElementFunction, element_errors
from qpinn.solving.methods.elements.mesh import AxisMesh, Weights
from qpinn.solving.methods.elements.sides import OpenSides
from qpinn.solving.methods.elements.stages import Collocation
from qpinn.solving.methods.elements.steady import solve_steady
from qpinn.solving.methods.elements.system import System
from qpinn.solving.stepping.implicit import ImplicitMarch, method_for
from qpinn.solving.stepping.monitor import NO_GROWTH, Monitor
from qpinn.solving.stepping.start import Start

# Indexed by the number of axes in space: the fewest and most Gauss points in an element, and the initial number of
# elements along an axis.
_POINTS, _ELEMENTS = ((0, 0), (8, 10), (6, 10), (5, 7)), (0, 4, 2, 2)
_POINTS_AT_KINKS = 4
_MOST_COEFFICIENTS = 600_000
# The fixed cost of one call, as the number of matrix entries that take as long to process.
_OVERHEAD = 12_000


@dataclass(eq=False)
class Attempt(Level):
    """The result of one solve.

    `errors` are the error indicators of the elements along each axis, `tolerance` is that of the time steps, and
    `reached` is the fraction of the time range that was completed. `response`, `rounding` and `is_solved` come from
    `Steady`.
    """

    function: ElementFunction
    errors: dict[int, Array]
    tolerance: float
    reached: float = 1.0
    is_unstable: bool = False
    has_exploded: bool = False
    response: ElementFunction | None = None
    rounding: float = 0.0
    is_solved: bool = True
    unit: Array | float = 1.0
    """The size of each unknown."""

    def __post_init__(self) -> None:
        # Collocation leaves no residual at its own points, so the largest of the highest terms, in space or in time, is
        # reported as the residual.
        self.size, self.residual = self.function.series.shape[1], max(self.of_elements, self.tolerance, 1e-15)

    @cached_property
    def of_elements(self) -> float:
        return max((float(each.max()) for each in self.errors.values()), default=0.0)


class Discretisation:
    """The meshes of a problem, the solves on them, and the count of their work.

    Errors are relative to `unit`, the size of the answers, once that is known. In a system `unit` is the size of the
    largest unknown, and `units` holds each unknown's size as a fraction of it.
    """

    def __init__(self, search: Search, problem: BoundaryProblem) -> None:
        self._search, self.work, self.unit = search, Work(search), math.inf
        self._monitor: Monitor | None = None
        self._size, self._growth = 0, NO_GROWTH
        axes, self.units = len(problem.space), np.ones(len(problem.equations))
        self._opened = opened = {axis: OpenSides(problem, axis) for axis in dict(problem.open_sides)}
        # Few elements of a high degree make small systems, if the solution is smooth enough to need many digits.
        count = (
            int(np.clip(2 - math.log10(search.tolerance), *_POINTS[axes])) if problem.is_smooth else _POINTS_AT_KINKS
        )
        self.meshes = {
            axis: AxisMesh(
                problem,
                axis,
                opened.get(axis),
                count,
                _ELEMENTS[axes] if problem.orders[axis] or axis in problem.periodic else 1,
            )
            for axis in problem.space
        }

    def _watch(self, work: float) -> None:
        self.work.spend(work + _OVERHEAD)
        self.work.note(self._monitor.reached if self._monitor else 0.0, self._size)

    def _system(self, problem: BoundaryProblem, tolerance: float, number: int) -> tuple[System, list[Condition]]:
        bases: dict[int, SplineBasis] = {}
        conditions = []
        for axis, mesh in self.meshes.items():
            bases[axis], own = mesh.discretise(problem, 2 - math.log(min(tolerance, self._search.tolerance)), number)
            conditions += own
        if len(problem.equations) * math.prod(basis.size for basis in bases.values()) > _MOST_COEFFICIENTS:
            raise ExhaustedError
        system = System(problem.equations, conditions, bases, problem.time[0] if problem.time else None)
        if not (system.can_be_factorised or (problem.time and len(bases) > 1)):
            raise ExhaustedError
        self._size = system.size
        for rows in system.equations:
            time_scaling = np.prod(
                [mesh.time_scaling(bases[a], rows.points[:, a]) for a, mesh in self.meshes.items()], axis=0
            )
            rows.time_scaling = time_scaling if np.any(time_scaling != 1) else None
        return system, conditions

    def steady(
        self,
        problem: BoundaryProblem,
        tolerance: float,
        guess: ElementFunction | None,
        firsts: Sequence[Callable[[Array], Array]],
    ) -> Attempt | None:
        """Solve a steady problem by Newton's method, starting from the previous solution `guess`, and then from each of
        `firsts`, which map points to values (points, unknowns). Returns None if every start fails."""
        system, inputs = self._system(problem, tolerance, 0)[0], len(problem.axes)
        found = None
        for start in (*([guess.of_all] if guess else ()), *firsts):
            own = solve_steady(problem, system, system.project(start, inputs).T.reshape(-1, 1), self._watch)
            found = own if not found or (own and own.is_solved) else found
            if found and found.is_solved:
                break
        if not found:
            return None
        function, response = (ElementFunction(system.bases, each[None]) for each in found[:2])
        unit = size_of(found.coefficients)
        errors = Weights(system.bases, self.meshes, self.units).errors(found.coefficients / unit)
        return Attempt(
            function,
            errors,
            0.0,
            response=response,
            rounding=found.rounding / unit,
            is_solved=found.is_solved,
        )

    def refine_everywhere(self, problem: BoundaryProblem) -> None:
        for mesh in self.meshes.values():
            basis = mesh.discretise(problem, 0.0, 0)[0]
            mesh.refine(basis, np.ones(len(basis.breaks) - 1), 1.0, 2, 2, is_final=False)

    def response_errors(self, attempt: Attempt) -> dict[int, Array]:
        assert attempt.response
        bases, coefficients = attempt.response.bases, attempt.response.series
        weights = {axis: np.ones(basis.size) for axis, basis in bases.items()}
        return element_errors(bases, coefficients / np.abs(coefficients).max(), weights)

    def march(self, problem: BoundaryProblem, aim: float, number: int, too_large: float) -> Attempt:
        """March in time, with steps whose highest term is below `aim`. The march is abandoned once the error indicator
        of an element exceeds `too_large`."""
        start, (system, conditions) = Start(problem), self._system(problem, aim, number)
        tolerance = min(aim, 1e-3 * 0.7**number)
        method = method_for(problem, tolerance)
        space = Collocation(
            start, system, conditions, Weights(system.bases, self.meshes, self.units), method, self._watch
        )
        state = np.vstack(np.hsplit(system.project(start.values, len(problem.axes)), len(problem.equations)))
        self._monitor = monitor = Monitor(start, space, state[:, :1], tolerance, self.unit, self._growth)
        # If the first mesh cannot even resolve the initial values, skip the march. They show most of the refinement
        # that is needed.
        if too_large == math.inf or number or not monitor.largest_error > 3 * aim:
            (stepped := ImplicitMarch(start, space, state, method, number, monitor)).run(too_large)
            for axis, basis in system.bases.items():
                unresolved_term = stepped.growth_rate.unresolved_term(axis, np.diff(basis.breaks), basis.degree)
                monitor.errors[axis] = np.maximum(monitor.errors[axis], unresolved_term)
        if monitor.reached == 1:
            self._growth = monitor.growth()
            for each in self._opened.values():
                each.allow_for(float(self._growth[1][0]))
        times, series = monitor.dense_output()
        function = ElementFunction(system.bases, series, start.axis, times)
        return Attempt(function, monitor.errors, tolerance, monitor.reached, monitor.is_unstable, monitor.has_exploded)
