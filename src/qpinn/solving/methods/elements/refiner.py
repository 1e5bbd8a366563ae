"""The adaptive loop's method for elements. Each attempt has finer elements, shorter steps and a wider domain."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import size_of
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import cautious_rate
from qpinn.solving.adaptivity.loop import PATIENCE, BreakdownError, History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import ROUNDING, UNDETERMINED, Shortfall, stopped_by
from qpinn.solving.adaptivity.work import MOST_WORK
from qpinn.solving.methods.elements.attempts import Attempt, Discretisation
from qpinn.solving.methods.elements.function import ElementFunction
from qpinn.solving.stepping.breakdown import blow_up

# The fraction of the tolerance that the solve may use. The rest is for the error of the pieces.
_SHARE = 0.5
_MOST_GIVEN_UP = 10
_SLOW_WORK = MOST_WORK / 100
# Indexed by the number of inputs: the most points along each input at which two solutions are compared.
_COMPARED = (0, 4000, 400, 70, 25)
# The response to the test source has converged once it changes by less than this fraction between attempts.
_SETTLED = 0.3

NO_ROOT = Shortfall(
    Reason.NO_SOLUTION,
    "Newton's method finds no solution, and there may be none, as past a fold; weaken the nonlinear term.",
)
# One message covers magnified rounding errors and magnified step errors. Which is larger varies with the processor, and
# the remedy is the same.
_SENSITIVE = Shortfall(
    Reason.ILL_POSED,
    "The solution is so sensitive that it magnifies small errors, even rounding errors; shorten the domain.",
)


class Target(NamedTuple):
    """What an attempt aims for: `aim` is the size allowed for the highest terms, and `number` counts the attempts
    finished before it. The elements are not stored here, as they are refined in place."""

    aim: float
    number: int = 0


class ElementRefiner:
    """The `Method` of spline collocation. `guesses` are starting points for Newton's method in a steady problem."""

    name, patience = "elements", float(PATIENCE)

    def __init__(
        self, search: Search, problem: BoundaryProblem, guesses: Sequence[Callable[[Array], Array]] = ()
    ) -> None:
        self._search, self.problem, self._guesses, self._goal = search, problem, guesses, _SHARE * search.tolerance
        self._discretisation, self._target = Discretisation(search, problem), self.initial()
        self._failed: list[Attempt] = []
        self._latest: Attempt | None = None
        self._finished: Attempt | None = None
        self._is_settled = True

    def initial(self) -> Target:
        # With three axes in space start coarse, as a finer first mesh may leave no room for a second to check it.
        return Target(min(30 * self._goal, 1e-3 if len(self.problem.space) < 3 else 0.1))

    def solve(self, mesh: Target, history: History[Attempt]) -> Attempt | None:
        self._target, spent = mesh, self._discretisation.work.spent
        self._discretisation.work.begin(0.1)
        self._latest = attempt = self._attempt(self.problem, self._too_large())
        if attempt is None:
            raise BreakdownError
        if attempt.reached < 1:
            self._failed.append(attempt)
            if attempt.is_unstable:
                raise BreakdownError(attempt.reached)
            return None
        attempt.work, attempt.unit = (
            self._discretisation.work.spent - spent,
            self._apart(attempt.function, attempt.function)[1],
        )
        self._discretisation.unit = float(attempt.unit.max())
        # An unknown that is smaller than the highest terms may be only their noise, so no unit is below that.
        self._discretisation.units = (attempt.unit / attempt.unit.max()).clip(min(attempt.residual, 1))
        if self._finished:
            self._compare(self._finished, attempt)
        self._finished = attempt
        return attempt

    def distance(self, earlier: Attempt, later: Attempt) -> float:
        return float((self._apart(later.function, earlier.function)[0] / later.unit).max())

    def goal(self, level: Attempt) -> float:
        return self._goal

    def refine(self, mesh: Target, history: History[Attempt]) -> Target | None:
        """Refine the meshes and return the next target, or None if rounding error dominates.

        The error is assumed to fall in proportion to the highest terms. The last difference between attempts measures
        the error of the earlier one.
        """
        if not (attempt := history.latest):
            return self._after_failure(mesh)
        if len(history.levels) > 1 and attempt.rounding > min(attempt.error, 1) / 3:
            return None
        # The error is about a tenth of the highest terms. With one axis the tenth is dropped, as extra accuracy is
        # cheap there.
        residual, likely = attempt.residual, attempt.residual / (10 if len(attempt.errors) > 1 else 1)
        if len(history.levels) > 1:
            likely = attempt.difference * min(residual / history.levels[-2].residual, 1)
        aim = max(min(residual * float(np.clip(self._goal / 3 / (likely + 1e-300), 1e-4, 0.2)), mesh.aim / 2), 1e-15)
        self._refine(attempt, max(aim, 1e-13), 1.1 if self._is_settled else 1.3)
        return Target(aim, mesh.number + 1)

    def result(self, history: History[Attempt]) -> Attempt | None:
        """The attempt with the least error, or the one that got furthest. None if there is nothing to show."""
        return history.best or max(self._failed, key=lambda each: each.reached, default=None)

    def again(self, problem: BoundaryProblem) -> ElementFunction | None:
        """The solution of a nearby problem on the same meshes. None if it fails, or needs much more work."""
        work = self._discretisation.work
        work.begin(0)
        work.most = work.spent + 20 * (self._finished.work if self._finished else 0)
        try:
            attempt = self._attempt(problem, math.inf)
        except ExhaustedError:
            return None
        return attempt.function if attempt and attempt.reached == 1 else None

    def _too_large(self) -> float:
        """The error indicator at which a march is abandoned. It rises after repeated failures, since only a complete
        march shows everywhere that a moving front needs finer elements."""
        if len(self._failed) >= _MOST_GIVEN_UP:
            return math.inf
        is_strict = self.problem.is_smooth and self.problem.checked == self.problem.box
        return max(
            1e-3 if is_strict and sum(bool(each.reached) for each in self._failed) < 2 else 2e-2, 3 * self._target.aim
        )

    def _attempt(self, problem: BoundaryProblem, too_large: float) -> Attempt | None:
        if problem.time:
            return self._discretisation.march(problem, *self._target, too_large)
        last = self._finished.function if self._finished else None
        return self._discretisation.steady(problem, self._target.aim, last, self._guesses)

    def _refine(self, attempt: Attempt, aim: float, least: float) -> None:
        most = 6 / max(len(attempt.errors), 1)
        unsettled = self._discretisation.response_errors(attempt) if not self._is_settled else {}
        for axis, errors in attempt.errors.items():
            counted = np.maximum(errors, aim * unsettled.get(axis, 0) / (_SETTLED / 100))
            own = least if self.problem.orders[axis] else 1
            self._discretisation.meshes[axis].refine(
                attempt.function.bases[axis], counted, aim, own, most, is_final=attempt.reached == 1
            )

    def _after_failure(self, target: Target) -> Target:
        if (attempt := self._latest) is None:
            self._discretisation.refine_everywhere(self.problem)
            return target
        aim = target.aim / 10 if attempt.is_unstable else target.aim
        self._refine(attempt, max(aim, 1e-4 * bool(attempt.reached)), 1.3 if attempt.is_unstable else 1)
        return target._replace(aim=aim)

    def _apart(self, first: ElementFunction, second: ElementFunction) -> tuple[Array, Array]:
        """For each unknown, the largest difference between two solutions on the checked domain, and the size of the
        first solution there."""
        lines = first.lines(self.problem.checked.low, self.problem.checked.high, _COMPARED[len(self.problem.axes)])
        found = []
        for own, other in zip(first.parts, second.parts, strict=True):
            values = own.on_grid(lines)
            found.append([np.nan_to_num(np.abs(values - other.on_grid(lines)).max(), nan=np.inf), size_of(values)])
        apart, sizes = np.transpose(found)
        return apart, sizes

    def _compare(self, last: Attempt, attempt: Attempt) -> None:
        attempt.difference, gain = self.distance(last, attempt), attempt.residual / last.residual
        # Assuming that the error falls with the highest terms saves an attempt. The risk is taken only if the problem
        # is smooth and attempts are slow.
        expected = max(min(math.sqrt(gain), 0.5), 0.1) if self.problem.is_smooth and attempt.work > _SLOW_WORK else 0.5
        # A large difference means that the previous attempt was far from a solution, and says nothing of the rate.
        if attempt.difference <= 0.1:
            attempt.rate = cautious_rate(expected, attempt.difference, last.difference)
        if attempt.response and last.response:
            differences, sizes = self._apart(attempt.response, last.response)
            self._is_settled = bool(differences.max() <= _SETTLED * sizes.max())
        # The first two indicators come from the highest terms that were kept. A resolved series omits about a tenth of
        # that, so a smaller estimate would mean only that two attempts agree by chance.
        attempt.indicators = {
            "elements": attempt.of_elements / 10,
            "steps": attempt.tolerance / 10,
            "rounding": attempt.rounding,
            "unsolved": float(not (attempt.is_solved and self._is_settled)),
        }

    def shortfall(self, best: Attempt, history: History[Attempt]) -> Shortfall:
        problem = self.problem
        if stopped := stopped_by(history.reason):
            return stopped
        if not best.is_solved:
            return NO_ROOT
        if best.response and (best.rounding > 1e-3 or not self._is_settled):
            # If the source excites the singular mode, the solution is comparable in size to the test response.
            if np.abs(best.function.series).max() > 1e-4 * np.abs(best.response.series).max() > 10:
                advice = "There is no solution, to within rounding: the equation is forced at resonance."
                return Shortfall(Reason.NO_SOLUTION, advice)
            return UNDETERMINED
        if best.rounding > best.error / 3 or (best.tolerance and best.residual < 1e-13):
            return _SENSITIVE if best.error > 1e-9 else ROUNDING
        breakdowns = [each.reached for each in self._failed if each.is_unstable]
        if best.reached < 1 and (blown := blow_up(problem, breakdowns, best.has_exploded)):
            return blown
        if history.reason is Reason.TOO_LARGE or best.reached < 1:
            return Shortfall(
                Reason.TOO_LARGE,
                "The fronts, corners or fine detail need more points than memory and time allow; narrow the domain, "
                "or smooth them.",
            )
        is_magnified = any(math.inf > each.error > 1e4 * each.residual for each in (best, *history.levels[-1:]))
        if problem.time and not problem.open_sides and is_magnified:
            return _SENSITIVE
        if problem.open_sides and best.error > 100 * best.residual:
            return Shortfall(
                Reason.ILL_POSED,
                "The answer depends on what happens past an open side, where the equation or its data end or grow too "
                "fast; give that side a condition.",
            )
        return Shortfall(
            Reason.STAGNATED,
            "Finer elements stopped helping, as they do at a shock or a singular corner, or where the solution grows "
            "fast past an open side; smooth it, or give that side a condition.",
        )
