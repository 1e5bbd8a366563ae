"""Fit a sparse Chebyshev series on one box by Levenberg-Marquardt, adding coefficients in rounds.

Each round adds the coefficients that would cut the residual most, up to `_MOST_COEFFICIENTS`. A costly series stops
early if its rate of progress could neither reach the tolerance nor gain a digit. So a tolerance that is far out of
reach can give a slightly worse answer than one that is just within reach.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import ROUNDING_ERROR
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.collocation import refuse_non_finite
from qpinn.solving.fitting.fit import Fit, Round, WarmStart, assess, train
from qpinn.solving.fitting.levenberg import Descent, Schedule
from qpinn.solving.fitting.selection import grown
from qpinn.solving.stepping.growth import amplification

NEWTON = Schedule(steps=30, damping=1e-14, patience=2, goal=ROUNDING_ERROR)

_LEAST_GROWTH, _SLOW_GROWTH, _MOST_GROWTH = 1.1, 1.3, 1.8
_MOST_COEFFICIENTS = 3200
# Above this number of coefficients a round takes seconds, so it is run only if it is likely to help.
_COSTLY = 1000
# A costly series is accepted if its error is within this factor of the goal.
_NEAR_ENOUGH = 1.6
# The least factor by which a round aims to cut the residual. A smaller cut would say little about the error of the
# round before.
_LEAST_CUT = 10


class Growth(NamedTuple):
    """The fewest and the most coefficients in the next round, and the factor `cut` by which to lower the residual."""

    least: int
    most: int
    cut: float


class Series:
    """The least-squares `Method` of the adaptive loop.

    `fit` is the latest round, which took `seconds` and lowered the residual by the factor `last_cut`. `conditions` is
    the same problem as a `BoundaryProblem`, from which the growth of errors in time is estimated.
    """

    patience = math.inf
    descent: Descent[SeriesModel]
    fit: Fit[SeriesModel]

    def __init__(
        self, search: Search, equations: Equations, goal: float, name: str, conditions: BoundaryProblem | None = None
    ) -> None:
        self._search, self._equations, self._goal, self.name = search, equations, goal, name
        self._conditions = conditions
        self._last_gain, self.last_cut, self.seconds = (0, math.inf), 1.0, 0.0

    def initial(self) -> SeriesModel | Growth:
        equations = self._equations
        model = SeriesModel.zero(equations.box, {1: 6, 2: 5, 3: 4, 4: 3}.get(len(equations.box), 2))
        if equations.start:
            model = train(self._search, model, Equations(equations.box, equations.start), NEWTON).model
        refuse_non_finite(equations, model, np.random.default_rng(0))
        return model

    def solve(self, mesh: SeriesModel | Growth, history: History[Round]) -> Round | None:
        """Fit the next round. Returns None if no new coefficient would help, or if there is no time to fit them."""
        if isinstance(mesh, Growth):
            mesh = grown(self.descent, *mesh)
            if mesh.size <= self.fit.model.size or not self._search.budget.has_time():
                return None
            del self.descent  # Its Jacobian is large.
        began, rounds = time.monotonic(), history.levels
        self.descent = train(self._search, mesh, self._equations, NEWTON)
        # The next round's first step, which cannot be interrupted, takes about as long as all of this one.
        self.seconds = time.monotonic() - began
        self.fit = fit = assess(self._search, self.descent.model, self._equations)
        level = Round.after(rounds[-1].fit if rounds else None, fit)
        before, after = (min(max(each.residual, 1e-100), 1e100) for each in ((rounds or [level])[-1], level))
        self.last_cut = before / after
        if len(rounds) > 1 and self.last_cut < 2:
            # Where progress is slow, a round can agree with the last by chance, so compare with the one before too.
            level.indicators["two rounds"] = self.distance(rounds[-2], level)
        if rounds and self._conditions:
            growth = amplification(self._conditions, lambda points, relation: fit.model(points, relation.orders))
            level.indicators["growth"] = min(growth * fit.residual_error, 1)
        return level

    def distance(self, earlier: Round, later: Round) -> float:
        return earlier.fit.distance(later.fit.answers)

    def goal(self, level: Round) -> float:
        return self._goal * (_NEAR_ENOUGH if level.size > _COSTLY else 1)

    def refine(self, mesh: SeriesModel | Growth, history: History[Round]) -> Growth | None:
        if not ((level := history.latest) and (best := history.best)):
            return None
        if len(history.levels) == 1 or level.error < 0.7 * self._last_gain[1]:
            self._last_gain = (level.size, level.error)
        # Far from convergence the error does not fall steadily, so an inaccurate series may always grow to 600 terms.
        limit = min(max(3 * self._last_gain[0], 600 * (best.error > 1e-6)), _MOST_COEFFICIENTS)
        if _LEAST_GROWTH * level.size > limit or (level.size > _COSTLY and self._is_out_of_reach(history, best)):
            return None
        if not self._search.budget.has_time(self.seconds):
            raise ExhaustedError(Reason.TIME_LIMIT)
        return self.growth(history)

    def _is_out_of_reach(self, history: History[Round], best: Round) -> bool:
        """Whether the largest series would neither gain a digit nor converge, even at 1.5 times the recent rate."""
        old, new = history.levels[-3:][0], history.levels[-1]
        if not (new.size > old.size and 0 < old.residual * new.residual < math.inf):
            return False
        rate = math.log10(old.residual / new.residual) / math.log(new.size / old.size)
        digits = 1.5 * rate * math.log(_MOST_COEFFICIENTS / new.size)
        return digits < min(1, math.log10(best.error / self._search.tolerance))

    def growth(self, history: History[Round]) -> Growth:
        """The size of the next round, with no more new coefficients than the goal needs."""
        # If the residual is concentrated on a few points, no one coefficient stands out, so force larger rounds.
        level, is_slow = history.levels[-1], len(history.levels) > 1 and self.last_cut < 2
        least, most = (
            min(int(factor * level.size) + 4, _MOST_COEFFICIENTS)
            for factor in (_SLOW_GROWTH if is_slow else _LEAST_GROWTH, _MOST_GROWTH)
        )
        # The estimate is about the previous round's true error. Scale it by the fall in the residual since then.
        return Growth(least, most, max(_LEAST_CUT, 5 * (level.error / self.last_cut) / self._goal))


def best_start(history: History[Round]) -> WarmStart:
    """The best round as a warm start. There always is one, as the first round is never abandoned."""
    assert history.best
    return WarmStart(history.best.fit, history.best.error)
