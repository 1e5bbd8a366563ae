"""The first stage of a solve: an accurate classical solution, by the method that suits the problem.

Each method is imported when it is chosen, as a command should not wait for the others.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Protocol

from qpinn.arrays import Array
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.fields import Field
from qpinn.solving.request import Request
from qpinn.solving.search import Search, WarmStart

if TYPE_CHECKING:
    from qpinn.solving.bounded import OnElements
    from qpinn.solving.systems import Unknowns


class Discretised(Protocol):
    """A solution on a method's own points. Its `answers` at the probes have an estimated `error`."""

    answers: Array
    error: float
    residual: float
    advice: str
    can_be_polished: bool
    """Whether training on the residual may improve its model."""

    def field(self, request: Request) -> tuple[Field, float]:
        """In as many pieces as it needs, with its distance from the answers."""

    def warm_start(self) -> WarmStart:
        """One sum of products from which to train."""


Start = WarmStart | Discretised


class Found(NamedTuple):
    """An accurate solution that is not yet a model, and the search about the problem in the form that it solves.

    The problem itself may add an `inherent_error`, for the `reason` given. A system has `others`, one for each further
    unknown.
    """

    search: Search
    start: Start
    inherent_error: float = 0.0
    reason: str = ""
    others: Sequence[Start] = ()
    warnings: Sequence[str] = ()


def find_start(search: Search, *, fit: bool = True) -> Found:
    """Without `fit`, unknown constants keep their guesses."""
    if isinstance(search.problem, EvolvingProblem):
        from qpinn.solving.evolving import solve_evolution

        return Found(*solve_evolution(search, search.problem))
    if fit and search.problem.constants:
        from qpinn.solving.constants import solve_with_constants

        return _found(*solve_with_constants(search))
    return _found(search, solve_conditions(search), 0.0, "")


def solve_conditions(search: Search) -> "OnElements | WarmStart | Unknowns":
    """Any problem that is not marched as a portfolio is."""
    problem = search.problem.boundary_problem()
    if problem and (problem.is_system or not problem.is_on_box):
        from qpinn.solving.systems import solve_system

        return solve_system(search, problem)
    from qpinn.solving.bounded import solve_bounded

    return solve_bounded(search, problem)


def _found(search: Search, start: "OnElements | WarmStart | Unknowns", inherent_error: float, reason: str) -> Found:
    from qpinn.solving.bounded import OnElements

    if isinstance(start, OnElements):
        return Found(search, start, inherent_error, reason)
    if isinstance(start, WarmStart):
        if start.inherent_error > inherent_error:
            inherent_error, reason = start.inherent_error, start.advice
        return Found(search, start, inherent_error, reason)
    from qpinn.solving.systems import near_zero

    (first, *others), worst = start.starts, max((inherent_error, reason), (start.inherent_error, start.reason))
    return Found(search, first, *worst, others, list(near_zero(search, [each.answers for each in start.starts])))
