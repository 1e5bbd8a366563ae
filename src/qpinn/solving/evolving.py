"""Solve an evolving problem by time-stepping and, if kinks in many states slow that down, by least squares too.

Least squares has no stability limit, and is much quicker where each kink involves few of the states. It is tried only
with three or more moving states. Which method will be more accurate cannot be told in advance, so the two take turns,
and each is a check on the other's error. Least squares is also checked by solving again on a wider box.
"""

import math
from dataclasses import replace

from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.loop import History, Refinement
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import NONE, stopped_by
from qpinn.solving.adaptivity.work import MOST_WORK
from qpinn.solving.fitting.fit import WarmStart, assess, train
from qpinn.solving.fitting.series import NEWTON, Series, best_start
from qpinn.solving.found import Found
from qpinn.solving.grids.advice import is_an_answer
from qpinn.solving.grids.march import March
from qpinn.solving.methods.marching.marcher import Marcher
from qpinn.solving.truncation.residual import all_at_once

# The least action (see `truncation.region`) that the box covers: four standard deviations of a normal state.
_LEAST_ACTION = 8.0
# While least squares has the smaller error, it may do this many times the work of the marches; otherwise, as much.
_LEAD = 10
# The cost of a round of least squares, in the units of a march's work, divided by its number of coefficients squared.
_WORK_A_PAIR = 40


def solve(search: Search) -> Found:
    """Return the more accurate of the two solutions. Its `search` has the time transformation that it uses."""
    problem = search.problem
    assert isinstance(problem, EvolvingProblem)
    marcher, rival = Marcher(search, problem), None
    marching = Refinement(marcher, search)
    while not (marching.is_finished or (rival and rival.error <= search.tolerance)):
        marching.advance()
        if _needs_a_rival(problem, marcher, marching.history):
            rival = rival or _LeastSquaresAlternative(problem, marcher, marching.history)
            rival.take_turn()
    march, shortfall = marching.history.best, marcher.shortfall(marching.history)
    if not (march and is_an_answer(march, shortfall)):
        return Found.nothing(search, shortfall)
    marched = marcher.marched(march, shortfall)
    if rival:
        marched.error = max(marched.error, distance(rival.best.answers, marched.answers) - rival.error)
        if rival.error < marched.error:
            return Found(rival.search, [WarmStart(rival.best.fit, rival.error, marched.shortfall)])
    return Found(marched.search, [marched])


def _needs_a_rival(problem: EvolvingProblem, marcher: Marcher, history: History[March]) -> bool:
    # A least-squares model cannot be evaluated outside its box, where the state after a jump may lie.
    if problem.evolution.jump_maps or history.reason is Reason.CONVERGED or stopped_by(history.reason):
        return False
    is_slow = history.reason is not None or marcher.cost.total.spent > MOST_WORK / 200
    return bool(is_slow and marcher.is_too_rough(history) and history.best and history.best.error < 1)


class _LeastSquaresAlternative:
    """The least-squares method: a Chebyshev series over all of time, on the march's region and time transformation."""

    def __init__(self, problem: EvolvingProblem, marcher: Marcher, marches: History[March]) -> None:
        self._marching, self._marches = marcher.cost.total, marches
        marched = marcher.marched(self._march, NONE)
        self.search = marched.search
        action = max(_LEAST_ACTION, -math.log(self.search.tolerance))
        own, self._other = (
            all_at_once(problem.evolution, marcher.region, marched.time_axis, action=each)
            for each in (action, action + 4)
        )
        self._series = Series(self.search, own, self.search.tolerance / 2, "coefficients")
        self._refinement = Refinement(self._series, self.search)
        self._refinement.advance()
        self._work, self._box_error, self._is_checked = 0.0, math.inf, False

    @property
    def best(self) -> WarmStart:
        return best_start(self._refinement.history)

    @property
    def _march(self) -> March:
        assert self._marches.best
        return self._marches.best

    @property
    def error(self) -> float:
        """The series' estimated error, which is infinite until it has been checked on the wider box.

        Its distance from the march counts too, but only in part, as the march's own error may be understated.
        """
        apart = distance(self.best.answers, self._march.answers)
        return max(self.best.error, self._box_error, apart / 3 - self._march.error)

    def take_turn(self) -> None:
        series, refinement = self._series, self._refinement
        if self._is_checked:
            return
        # The next round takes about three times as long as the last, and so does the check on the wider box.
        while not refinement.is_finished and self.search.budget.seconds_left > 6 * series.seconds:
            share = _LEAD if self.best.error < self._march.error else 1
            if self._work > share * self._marching.spent and self._marches.reason is None:
                return
            refinement.advance()
            self._work += _WORK_A_PAIR * series.fit.model.size**2
        # There are no boundary conditions, so check the box: fit the same polynomials again, from zero, on a wider one.
        model = self.best.fit.model
        zero = replace(model, box=self._other.box).moved(-model.coefficients)
        check = assess(self.search, train(self.search, zero, self._other, NEWTON).model, self._other)
        self._box_error, self._is_checked = self.best.fit.distance(check.answers), True
