"""The adaptive loop: solve, estimate the error, refine, and repeat.

It converges when a level's error is within the method's goal. It stagnates when the method has no further mesh, or
after `patience` solves in a row that break down or fail to halve the best error. It also ends when it is cancelled, or
when the time, work or memory runs out.
"""

import math
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.adaptivity.search import Search

Mesh = TypeVar("Mesh")
AnyLevel = TypeVar("AnyLevel", bound=Level)

PATIENCE = 4
"""The usual number of solves in a row that may break down or fail to halve the error.

It is small because each solve costs a few times as much as the last.
"""

# The number of recent levels, besides the best, whose errors are revised against a new one. They are the levels from
# which a method may estimate a rate of convergence.
_RECENT = 3


class BreakdownError(Exception):
    """A solve could not get beyond the fraction `reached` of its time interval."""

    def __init__(self, reached: float = 0.0) -> None:
        self.reached = reached


@dataclass(eq=False)
class History(Generic[AnyLevel]):
    levels: list[AnyLevel] = field(default_factory=list)
    latest: AnyLevel | None = None
    """The level from the last solve, or None if that solve gave none."""
    breakdown: float | None = None
    """The fraction of the time interval that the last solve covered, if it broke down."""
    stalled_solves: int = 0
    """The number of solves in a row that broke down, or did not halve the best error."""
    reason: Reason | None = None
    """Why the loop ended, once it has."""

    @property
    def best(self) -> AnyLevel | None:
        """The level that met the goal, or else the one with the least error, taking the latest in a tie."""
        if self.reason is Reason.CONVERGED:
            return self.latest
        return min(reversed(self.levels), key=lambda level: level.error, default=None)


class Method(Protocol[Mesh, AnyLevel]):
    """A discretisation that the loop can refine. `solve` and `refine` may raise `ExhaustedError`."""

    name: str
    """The name of its stage in a solve's history."""
    patience: float
    """The value of `History.stalled_solves` that ends the loop.

    It is infinite for a method whose levels are too close together for each to halve the error.
    """

    def initial(self) -> Mesh: ...

    def solve(self, mesh: Mesh, history: History[AnyLevel]) -> AnyLevel | None:
        """Solve on this mesh, or return None early if it is plainly too coarse. May raise `BreakdownError`."""

    def distance(self, earlier: AnyLevel, later: AnyLevel) -> float:
        """The largest difference between the two levels' answers."""

    def goal(self, level: AnyLevel) -> float:
        """The error at which this level is accurate enough. The rest of the tolerance is left for the model."""

    def refine(self, mesh: Mesh, history: History[AnyLevel]) -> Mesh | None:
        """The next mesh, or None if no other would help."""


class Refinement(Generic[Mesh, AnyLevel]):
    """The adaptive loop, advanced one solve at a time so that two methods can take turns."""

    def __init__(self, method: Method[Mesh, AnyLevel], search: Search) -> None:
        self._method, self._search, self._mesh = method, search, method.initial()
        self.history = History[AnyLevel]()

    @property
    def is_finished(self) -> bool:
        return self.history.reason is not None

    def advance(self) -> None:
        try:
            self.history.reason = self._step()
        except ExhaustedError as exhausted:
            self.history.reason = exhausted.reason

    def finish(self) -> History[AnyLevel]:
        while not self.is_finished:
            self.advance()
        return self.history

    def _step(self) -> Reason | None:
        method, history = self._method, self.history
        try:
            level = history.latest = method.solve(self._mesh, history)
        except BreakdownError as breakdown:
            history.latest, history.breakdown, history.stalled_solves = (
                None,
                breakdown.reached,
                history.stalled_solves + 1,
            )
        else:
            history.breakdown = None
            if level and self._add(level):
                return Reason.CONVERGED
        self._search.budget.check()
        if (mesh := method.refine(self._mesh, history)) is None or history.stalled_solves >= method.patience:
            return Reason.STAGNATED
        self._mesh = mesh
        return None

    def _add(self, level: AnyLevel) -> bool:
        """Estimate and record a new level's error, and return whether it meets the goal."""
        history, best = self.history, self.history.best
        level.error, earlier = level.estimate(), [*history.levels[-_RECENT:], *filter(None, [best])]
        history.levels.append(level)
        self._search.record(self._method.name, level.size, level.residual, level.error)
        if level.error <= self._method.goal(level):
            return True
        for each in dict.fromkeys(earlier):
            if each.error + level.error < math.inf:
                # An earlier level may have agreed with its predecessor by chance. By the triangle inequality, its error
                # is at least its distance from the new level, less the new level's error. Even if the new level is the
                # worse, their distance counts up to twice the tolerance: the earlier may stay the best, but cannot
                # claim a tolerance that the two disagree by.
                apart = self._method.distance(each, level)
                each.error = max(each.error, apart - level.error, min(apart, 2 * self._search.tolerance))
        history.stalled_solves = history.stalled_solves + 1 if best and level.error >= best.error / 2 else 0
        return False


def adapt(method: Method[Mesh, AnyLevel], search: Search) -> History[AnyLevel]:
    return Refinement(method, search).finish()
