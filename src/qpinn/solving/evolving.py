"""Solve an evolving problem by marching and, where kinks in many states slow that down, by least squares too.

Least squares needs no stable steps, and is much the quicker where each kink involves few of the states. Which will win
cannot be told in advance, so the two take turns, and the one with the smaller error gets most of the work.
"""

import math
from dataclasses import replace

from qpinn.problems.evolution import ConstrainedEvolution, EvolvingProblem
from qpinn.solving.least_squares.refinement import NEWTON, Refinement
from qpinn.solving.marched import Marched
from qpinn.solving.marching.budget import MOST_WORK
from qpinn.solving.marching.constrained import ConstrainedMarcher
from qpinn.solving.marching.marcher import Marcher
from qpinn.solving.marching.residual import all_at_once
from qpinn.solving.search import Search, WarmStart, distance

# About four deviations of a normal state.
_LEAST_ACTION = 8.0
# The one that leads may do this many times the work of the other.
_LEAD = 10
# A round of least squares costs this much of a march's work for each coefficient squared.
_WORK_A_PAIR = 40


def solve_evolution(search: Search, problem: EvolvingProblem) -> tuple[Search, Marched | WarmStart]:
    """The more accurate solution, and the search about the problem with the clock that it uses."""
    if isinstance(problem.evolution, ConstrainedEvolution):
        constrained = ConstrainedMarcher(search, problem, problem.evolution)
        constrained.run()
        marched = Marched(search, problem, constrained)
        return marched.search, marched
    marcher, series = Marcher(search, problem), None
    while not (marcher.is_finished or (series and series.error <= search.tolerance)):
        marcher.advance()
        is_slow = marcher.is_finished or marcher.work > MOST_WORK / 200
        # Least squares cannot look past its box, where some jumps land.
        is_slow &= not problem.evolution.landings
        if is_slow and not marcher.is_met and marcher.is_too_rough and marcher.best.error < 1 and search.has_time():
            series = series or _Series(Marched(search, problem, marcher), problem, marcher)
            series.take_turn()
    marched = Marched(search, problem, marcher)
    if series:
        marched.error = max(marched.error, distance(series.best.answers, marched.answers) - series.error)
        if series.error < marched.error:
            return series.search, WarmStart(series.best.fit, series.error, marched.advice)
    return marched.search, marched


class _Series:
    """A Chebyshev series over all of time, on the region and with the clock that the marches so far suggest."""

    def __init__(self, marched: Marched, problem: EvolvingProblem, marcher: Marcher) -> None:
        self.search, self._marcher = marched.search, marcher
        action = max(_LEAST_ACTION, -math.log(self.search.tolerance))
        own, self._other = (
            all_at_once(problem.evolution, marcher.region, marched.clock, action=each) for each in (action, action + 4)
        )
        self._series = Refinement(self.search, own, self.search.tolerance / 2, "coefficients")
        self._work, self._box_error, self._is_checked = 0.0, math.inf, False

    @property
    def best(self) -> WarmStart:
        return self._series.best

    @property
    def error(self) -> float:
        """Unknown until the series is finished. The march is a check too, though its own error may be understated."""
        march = self._marcher.best
        return max(self.best.error, self._box_error, distance(self.best.answers, march.answers) / 3 - march.error)

    def take_turn(self) -> None:
        series, marcher = self._series, self._marcher
        if self._is_checked:
            return
        # The next round takes about three times as long as the last, and so does its check.
        while not series.is_finished and self.search.seconds_left > 6 * series.seconds:
            share = _LEAD if self.best.error < marcher.best.error else 1
            if self._work > share * marcher.work and not marcher.is_finished:
                return
            series.advance()
            self._work += _WORK_A_PAIR * series.fit.model.size**2
        # There are no side conditions, so the same terms are solved again, from nothing, on another box.
        model = self.best.fit.model
        zero = replace(model, box=self._other.box).moved(-model.coefficients)
        check = self.search.assess(self.search.train(zero, self._other, NEWTON).model, self._other)
        self._box_error, self._is_checked = self.best.fit.distance(check.answers), True
