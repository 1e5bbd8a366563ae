"""Solve a system, or a problem with walls or a source that jumps along a curve.

The methods are tried in this order: spline elements, time-stepping on cells, and least squares on cells over the whole
domain.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Problem
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import COUNTS_AS_ZERO, Reason
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import NONE, Shortfall
from qpinn.solving.bounded import fits_elements
from qpinn.solving.found import Found
from qpinn.solving.methods.cells.discretisation import Discretisation
from qpinn.solving.methods.cells.marcher import CellMarcher
from qpinn.solving.methods.cells.mesh import first_cells
from qpinn.solving.methods.cells.refiner import ZERO, CellRefiner
from qpinn.solving.methods.cells.section import can_be_marched
from qpinn.solving.methods.cells.solution import OnCells
from qpinn.solving.methods.elements.attempts import Attempt
from qpinn.solving.methods.elements.pairing import paired
from qpinn.solving.methods.elements.posedness import fault_at_start
from qpinn.solving.methods.elements.solution import on_elements
from qpinn.solving.missing_conditions import missing_conditions
from qpinn.solving.stepping.breakdown import reached_part
from qpinn.solving.stepping.start import Start, in_order

# The error to aim at once the problem is known to have a fault: enough for a plot of a solution that is not trusted.
_ROUGH = 1e-2


def solve(search: Search, problem: BoundaryProblem) -> Found:
    found = _on_elements(search, problem) or _marched_on_cells(search, problem) or _on_cells(search, problem)
    return found._replace(warnings=list(_near_zero(search, [start.answers for start in found.starts])))


def _on_elements(search: Search, problem: BoundaryProblem) -> Found | None:
    data = search.problem.data()
    own = paired(problem) if problem.is_system and fits_elements(problem) and not problem.needs_cells else None
    if own is None or (data and (data.weight or (problem.open_sides and not search.problem.constants))):
        return None
    if own.time and missing_conditions(own, Start(own).derivatives, own.open_sides):
        return None
    if own.time and (fault := fault_at_start(own)):
        return _on_cells(search, problem, fault)
    found, attempt = on_elements(search, own, () if own.time else _guesses(search, problem))
    return found._replace(fault=_contradiction(Start(own), attempt)) if found and attempt and own.time else found


def _guesses(search: Search, problem: BoundaryProblem) -> list[Callable[[Array], Array]]:
    """Starting points for Newton's method on elements: a short series fitted to the equations, then its own guesses."""
    discretisation = Discretisation(search, problem, None)
    guesses = discretisation.guesses(first_cells(problem)[0])
    functions = [discretisation.first(guesses).function, *guesses]
    return [lambda points, own=own: own(points).T for own in functions]  # type: ignore[misc]


def _near_zero(search: Search, answers: Sequence[Array]) -> Iterator[str]:
    """Yield a warning for each unknown of a system that is so small that its error is not relative to its own size."""
    for name, own in zip(search.problem.fields, answers, strict=True) if len(answers) > 1 else ():
        if 0 < (size := float(np.abs(own).max())) <= max(1e-6, search.tolerance / ZERO):
            yield (
                f"'{name}' is only {size:.0e} of the size that the problem implies for it, and {COUNTS_AS_ZERO}. Its "
                "error is measured against that size, so its own digits may all be wrong."
            )


def _contradiction(start: Start, attempt: Attempt) -> Shortfall:
    """A shortfall if an unknown that needed no initial condition was given one, and the solution contradicts it."""
    points = start.sample(64)
    points[:, start.axis] = start.first
    for unknown in start.given if start.problem.checked == start.problem.box else ():
        given, found = start.values(points)[:, unknown, 0], attempt.function.parts[unknown](points)
        if (apart := float(np.abs(given - found).max() / max(np.abs(given).max(), 1))) > 3 * attempt.error:
            name = start.problem.names[unknown]
            advice = f"There is no solution: the equations contradict the initial value of '{name}'. Remove it."
            return Shortfall(Reason.NO_SOLUTION, advice, apart)
    return NONE


def _marched_on_cells(search: Search, problem: BoundaryProblem) -> Found | None:
    """Solve by time-stepping on cells. None if all times must be fitted at once, as with data or a moving wall."""
    data, own = search.problem.data(), in_order(problem) if can_be_marched(problem) else None
    if not own or (data and data.weight) or not Start(own).is_determined:
        return None
    if _fault(own, missing_conditions(own, Start(own).derivatives)):
        return None
    if fault := fault_at_start(own):
        return _on_cells(search, problem, fault)
    history = adapt(marcher := CellMarcher(search, own), search)
    level, shortfall = (
        history.best or max(marcher.failed, key=lambda each: each.reached, default=None),
        marcher.shortfall(history),
    )
    if not (level and level.reached):
        return Found.nothing(search, shortfall)

    def again(nearby: Problem, points: Array) -> Array:
        changed = nearby.boundary_problem()
        function = (ordered := changed and in_order(changed)) and marcher.again(ordered, level)
        return function(points) if function else np.full((len(starts), len(points)), np.nan)

    reached, answered = (own, None) if level.reached == 1 else reached_part(own, level.trajectory.output.times)
    starts = [OnCells(search, reached, level.trajectory, k, level, shortfall) for k in range(len(own.equations))]
    return Found(search, starts, again, answered=answered)


def _on_cells(search: Search, problem: BoundaryProblem, fault: Shortfall | None = None) -> Found:
    """Solve by least squares on cells, over the whole domain at once.

    Data are used only if the conditions leave the solution undetermined, or if the user has given the data a weight.
    """
    data = search.problem.data()
    refiner = CellRefiner(search, problem, data if data and data.weight else None)
    lacking = missing_conditions(problem, refiner.last.function.derivatives)
    if data and not data.weight and (lacking or refiner.last.is_undetermined):
        refiner = CellRefiner(search, problem, data)
    fault = fault or _fault(problem, "" if data else lacking)
    refiner.least_error = max(refiner.least_error, _ROUGH * bool(fault))
    history = adapt(refiner, search)
    solved, count = refiner.result(history), len(problem.equations)

    def again(nearby: Problem, points: Array) -> Array:
        own = nearby.boundary_problem()
        function = own and refiner.again(own, solved)
        return function(points) if function else np.full((count, len(points)), np.nan)

    shortfall = refiner.shortfall(solved, history)
    starts = [OnCells(search, problem, solved.function, k, solved, shortfall) for k in range(count)]
    return Found(search, starts, again, fault or NONE)


def _fault(problem: BoundaryProblem, lacking: str) -> Shortfall | None:
    if any(each.is_interface for each in problem.conditions):
        advice = "A coefficient jumps inside diff. That is followed only for one unknown on a box; smooth it out."
        return Shortfall(Reason.STAGNATED, advice, np.inf)
    if lacking and problem.time and (problem.open_sides or not problem.is_on_box):
        lacking += " A side may be open only with no walls, and where no derivative along it couples unknowns."
    return Shortfall(Reason.ILL_POSED, lacking, np.inf) if lacking else None
