"""A Chebyshev series on one box, grown a round at a time."""

import math
import time

import numpy as np

from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.solving.least_squares.collocation import refuse_non_finite
from qpinn.solving.least_squares.levenberg import Descent, Schedule
from qpinn.solving.least_squares.selection import grown
from qpinn.solving.search import ROUNDING_ERROR, Fit, Search, WarmStart, estimate_error

NEWTON = Schedule(steps=30, damping=1e-14, patience=2, goal=ROUNDING_ERROR)

_LEAST_GROWTH, _SLOW_GROWTH, _MOST_GROWTH = 1.1, 1.3, 1.8
_MOST_COEFFICIENTS = 3200
# Past this size a round takes seconds, so it must be worth them.
_COSTLY = 1000
# A costly series this near its goal is left as it is.
_NEAR_ENOUGH = 1.6
# A round that cuts the residual by less would say little about the error of the one before.
_LEAST_CUT = 10


class Refinement:
    """`fit` is the latest round, which took `seconds` and has this `error`; `best` is the round with the lowest."""

    descent: Descent[SeriesModel]

    def __init__(self, search: Search, equations: Equations, goal: float, stage: str) -> None:
        self._search, self._equations, self.goal, self._stage = search, equations, goal, stage
        self._rounds: list[Fit[SeriesModel]] = []
        self._can_grow = True
        model = SeriesModel.zero(equations.box, {1: 6, 2: 5, 3: 4, 4: 3}.get(len(equations.box), 2))
        if equations.start:
            model = search.train(model, Equations(equations.box, equations.start), NEWTON).model
        refuse_non_finite(equations, model, np.random.default_rng(0))
        self._solve(model)
        self._last_gain = (model.size, math.inf)
        self.best = WarmStart(self.fit, self.error)

    def _solve(self, model: SeriesModel) -> None:
        began = time.monotonic()
        self.descent = self._search.train(model, self._equations, NEWTON)
        # The next round's first step, which cannot be interrupted, takes about as long as all of this one.
        self.seconds = time.monotonic() - began
        fit = self._search.assess(self.descent.model, self._equations)
        self.error = estimate_error(self.fit, fit) if self._rounds else math.inf
        if len(self._rounds) > 1 and fit.residual > self.fit.residual / 2:
            # Where progress is slow, one round can leave the answers still by chance.
            self.error = max(self.error, self._rounds[-2].distance(fit.answers))
        self._rounds.append(fit)
        self._search.record(self._stage, model.size, fit.residual, self.error)

    @property
    def fit(self) -> Fit[SeriesModel]:
        return self._rounds[-1]

    @property
    def last_cut(self) -> float:
        """The factor by which the last round lowered the residual."""
        before, after = (min(max(fit.residual, 1e-100), 1e100) for fit in (self._rounds[-2:][0], self.fit))
        return before / after

    @property
    def is_finished(self) -> bool:
        """Whether the goal is met, or further growth is impossible or has stopped paying."""
        size = self.fit.model.size
        # Far from convergence the answers wander, so a small series gets more room to prove itself.
        limit = min(max(3 * self._last_gain[0], 600 * (self.best.error > 1e-6)), _MOST_COEFFICIENTS)
        stalled = _LEAST_GROWTH * size > limit or (size > _COSTLY and self._is_out_of_reach())
        is_met = self.error <= self.goal * (_NEAR_ENOUGH if size > _COSTLY else 1)
        return is_met or stalled or not (self._can_grow and self._search.has_time(self.seconds))

    def _is_out_of_reach(self) -> bool:
        """Whether even half again the recent rate of progress would gain under a digit and miss the tolerance."""
        old, new = self._rounds[-3:][0], self.fit
        if not (new.model.size > old.model.size and 0 < old.residual * new.residual < math.inf):
            return False
        rate = math.log10(old.residual / new.residual) / math.log(new.model.size / old.model.size)
        digits = 1.5 * rate * math.log(_MOST_COEFFICIENTS / new.model.size)
        return digits < min(1, math.log10(self.best.error / self._search.tolerance))

    def _selected(self) -> SeriesModel:
        """The series with the new coefficients that help most, and no more of them than the goal calls for."""
        # Where the residual sits on a few points, no single coefficient stands out, and small rounds would crawl.
        is_slow = len(self._rounds) > 1 and self.last_cut < 2
        least, most = (
            min(int(factor * self.fit.model.size) + 4, _MOST_COEFFICIENTS)
            for factor in (_SLOW_GROWTH if is_slow else _LEAST_GROWTH, _MOST_GROWTH)
        )
        # `error` is about that of the round before, and errors fall as residuals do.
        likely = self.error / self.last_cut
        return grown(self.descent, least, most, cut=max(_LEAST_CUT, 5 * likely / self.goal))

    def advance(self) -> None:
        size, model = self.fit.model.size, self._selected()
        self._can_grow = model.size > size
        if not (self._can_grow and self._search.has_time()):
            return
        del self.descent  # Its Jacobian is large.
        self._solve(model)
        if self.error <= self.best.error:
            self.best = WarmStart(self.fit, self.error)
        if self.error < 0.7 * self._last_gain[1]:
            self._last_gain = (model.size, self.error)
