"""The first stage of a solve: an accurate classical solution, by the method that suits the problem.

Each method is imported when it is chosen, as a command should not wait for the others.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from qpinn.arrays import Array
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.fields import Field
from qpinn.solving.request import Request
from qpinn.solving.search import Search, WarmStart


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
    from qpinn.solving.constants import solve_with_constants
    from qpinn.solving.systems import Unknowns, near_zero, solve_conditions

    is_fitted = fit and search.problem.constants
    search, start, inherent_error, reason = (
        solve_with_constants(search) if is_fitted else (search, solve_conditions(search), 0.0, "")
    )
    if isinstance(start, Unknowns):
        inherent_error, reason = max((inherent_error, reason), (start.inherent_error, start.reason))
        warnings = list(near_zero(search, [each.answers for each in start.starts]))
        return Found(search, start.starts[0], inherent_error, reason, start.starts[1:], warnings)
    if isinstance(start, WarmStart) and start.inherent_error > inherent_error:
        inherent_error, reason = start.inherent_error, start.advice
    return Found(search, start, inherent_error, reason)
