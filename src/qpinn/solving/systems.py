"""The solution of a system, or of a problem with walls: on elements where they suit, and else on cells."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solving.bounded import OnElements, fault_at_start, fits_elements
from qpinn.solving.cells.discretisation import Discretisation
from qpinn.solving.cells.mesh import first_cells
from qpinn.solving.cells.refiner import ZERO, CellRefiner
from qpinn.solving.cells.solution import OnCells
from qpinn.solving.elements.attempts import Attempt
from qpinn.solving.elements.pairing import paired
from qpinn.solving.elements.refiner import Refiner
from qpinn.solving.elements.start import Start
from qpinn.solving.missing_conditions import missing_conditions
from qpinn.solving.search import Search

# Enough for a picture of a solution that cannot be trusted.
_ROUGH = 1e-2


@dataclass(frozen=True)
class Unknowns:
    """A start for each. The problem itself may add an `inherent_error`, for the `reason` given.

    `again` gives the values (unknowns, N) at points of a nearby problem's solution, or NaN if it finds none.
    """

    starts: Sequence[OnElements | OnCells]
    again: Callable[[BoundaryProblem, Array], Array]
    inherent_error: float = 0.0
    reason: str = ""


def solve_system(search: Search, problem: BoundaryProblem) -> Unknowns:
    data = search.problem.data()
    own = paired(problem) if problem.is_system and fits_elements(problem) else None
    if own is None or (data and (data.weight or (problem.open_sides and not search.problem.constants))):
        return _on_cells(search, problem)
    if own.time and missing_conditions(own, Start(own).derivatives, own.open_sides):
        return _on_cells(search, problem)
    if own.time and (fault := fault_at_start(own)):
        return _on_cells(search, problem, fault)
    refiner = Refiner(search, own, () if own.time else _guesses(search, problem))
    attempt = refiner.run()
    if not attempt or (not attempt.reached and search.has_time()):
        return _on_cells(search, problem)

    def again(nearby: BoundaryProblem, points: Array) -> Array:
        function = refiner.again(paired(nearby) or own)
        return function.of_all(points).T if function else _nothing(problem, points)

    starts = [OnElements(search, own, refiner, attempt, k) for k in range(len(problem.equations))]
    return Unknowns(starts, again, *(_contradiction(Start(own), attempt) if own.time else (0.0, "")))


def _guesses(search: Search, problem: BoundaryProblem) -> list[Callable[[Array], Array]]:
    """For Newton's method on elements: a short series that fits the equations, and those from which that started."""
    discretisation = Discretisation(search, problem, None)
    guesses = discretisation.guesses(first_cells(problem)[0])
    functions = [discretisation.first(guesses).function, *guesses]
    return [lambda points, own=own: own(points).T for own in functions]  # type: ignore[misc]


def near_zero(search: Search, answers: Sequence[Array]) -> Iterator[str]:
    """A warning for each unknown of a system that may be too small for its own size to be its unit."""
    for name, own in zip(search.problem.fields, answers, strict=True) if len(answers) > 1 else ():
        if 0 < (size := float(np.abs(own).max())) <= max(1e-6, search.tolerance / ZERO):
            yield (
                f"'{name}' is only {size:.0e} of the size that the problem implies for it, and counts as zero. Its "
                "error is judged against that size, so its own digits may all be wrong."
            )


def _nothing(problem: BoundaryProblem, points: Array) -> Array:
    return np.full((len(problem.equations), len(points)), np.nan)


def _contradiction(start: Start, attempt: Attempt) -> tuple[float, str]:
    """How far an unknown starts from an initial condition that it did not need."""
    points = start.sample(64)
    points[:, start.axis] = start.first
    for unknown in start.given if start.problem.judged == start.problem.box else ():
        given, found = start.values(points)[:, unknown, 0], attempt.function.parts[unknown](points)
        if (apart := float(np.abs(given - found).max() / max(np.abs(given).max(), 1))) > 3 * attempt.error:
            name = start.problem.names[unknown]
            return apart, f"There is no solution: the equations contradict the initial value of '{name}'. Remove it."
    return 0.0, ""


def _on_cells(search: Search, problem: BoundaryProblem, fault: str = "") -> Unknowns:
    """Data are left out unless the conditions leave something open, or the user has given them a weight."""
    data = search.problem.data()
    refiner = CellRefiner(search, problem, data if data and data.weight else None)
    lacking = missing_conditions(problem, refiner.last.function.derivatives)
    if data and not data.weight and (lacking or refiner.last.is_undetermined):
        refiner = CellRefiner(search, problem, data)
    fault = fault or _fault(problem, "" if data else lacking)
    refiner.goal = max(refiner.goal, _ROUGH * bool(fault))
    solved = refiner.run()

    def again(nearby: BoundaryProblem, points: Array) -> Array:
        function = refiner.again(nearby)
        return function(points) if function else _nothing(problem, points)

    equations, advice = None if problem.is_system else search.problem.equations, refiner.advice()
    starts = [OnCells(search, solved, k, advice, equations) for k in range(len(problem.equations))]
    return Unknowns(starts, again, np.inf if fault else 0.0, fault)


def _fault(problem: BoundaryProblem, lacking: str) -> str:
    if any(each.is_interface for each in problem.conditions):
        return "A coefficient jumps inside diff. That is followed only for one unknown on a box; smooth it out."
    if lacking and problem.time and (problem.open_sides or not problem.is_on_box):
        return f"{lacking} A side may be open only with no walls, and where no derivative along it couples unknowns."
    return lacking
