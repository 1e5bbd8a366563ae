"""Convert a finite-difference solution into polynomial pieces.

Such a solution has faint kinks everywhere, so its Chebyshev coefficients say little about the error of dropping them.
Each piece is therefore raised in degree, or cut, until it agrees with the march at its own test points.
"""

import time
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.domain import Axis
from qpinn.solving.grids.discrete import boxes_by_value
from qpinn.solving.grids.expansion import Expansion, SensitivityProfile
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.pieces.partition import partition
from qpinn.solving.pieces.terms import Part, Terms
from qpinn.solving.stepping.stops import find_stops

# The degrees tried in turn along the constrained state. Other inputs get half of each.
_DEGREES = (24, 36, 54, 80, 120, 160)
_MOST_PIECES = 24
# The share of the allowance that a piece may use at the test points, as its error between them may be larger.
_SHARE = 0.6
# A distance below the range, in the constrained state, and the error allowed to pieces beyond it. Only simulated paths
# read those pieces, and sharp fronts pass through them.
_MARGIN, _ROUGH = 0.7, 3e-3


class _Plan(NamedTuple):
    box: Box
    degree_index: int


class UpwindPartition:
    """The `Partition` of an upwind march. The pieces are checked at the `test_points`, in the model's coordinates."""

    unresolved = 0.0

    def __init__(
        self,
        trajectory: Trajectory,
        sensitivity_profile: SensitivityProfile,
        time_axis: Axis,
        box: Box,
        allowance: float,
        test_points: Array,
    ) -> None:
        evolution, self._axis = trajectory.grid.evolution, 1 + sensitivity_profile.axis
        self._box, self._allowance, self._test_points = box, allowance, test_points
        self._dates = time_axis.coordinate(1 - np.array(find_stops(evolution)))
        self._first = [_Plan(each, 0) for each in boxes_by_value(evolution, box)]
        self._floor = evolution.states[sensitivity_profile.axis].wanted[0] - _MARGIN

        @cache
        def terms(plan: _Plan) -> Terms:
            degree = _DEGREES[plan.degree_index]
            expansion = Expansion(
                trajectory,
                sensitivity_profile.sensitivities,
                time_axis,
                plan.box,
                allowance,
                degree // 2,
                sensitivity_profile,
                degree,
            )
            return expansion.terms(_ROUGH if self._is_below(plan.box) else allowance / 3 / 1.3**plan.degree_index)

        self._terms = terms

    def _is_below(self, box: Box) -> bool:
        return bool(box.high[self._axis] < self._floor + 1e-9)

    def whole(self) -> Terms:
        return self._terms(_Plan(self._box, len(_DEGREES) - 1))

    def pieces(self, misses: Callable[[list[Part]], Array], has_time: Callable[[float], bool]) -> list[Part]:
        """Pieces whose errors at the test points, given by `misses`, are within the allowance if time and their number
        permit."""
        found, first = np.zeros(0), time.monotonic()

        def errors_of(plans: list[_Plan]) -> list[float]:
            nonlocal found
            found = misses([(plan.box, self._terms(plan)) for plan in plans])
            return [float(found[self._is_inside(plan.box)].max(initial=0)) for plan in plans]

        def refined(plan: _Plan, _: float) -> list[_Plan]:
            own = found * self._is_inside(plan.box)
            return self._refined(plan, *(self._test_points[own > share * self._allowance] for share in (_SHARE, 8)))

        def may_go_on(reserve: float) -> bool:
            """Whether to refine further. The first rounds are quick and gain much, so they run even if time is up."""
            return time.monotonic() < first + 0.5 or has_time(reserve)

        allowance = _SHARE * self._allowance
        most = len(self._first) * (_MOST_PIECES + len(self._dates))
        plans = partition(self._first, errors_of, refined, allowance, most, may_go_on)
        return [(plan.box, self._terms(plan)) for plan in plans]

    def _is_inside(self, box: Box) -> Array:
        return np.asarray((np.abs(self._test_points - box.centre) <= box.radius * (1 + 1e-9)).all(axis=1))

    def _refined(self, plan: _Plan, bad: Array, far: Array) -> list[_Plan]:
        """The plans that replace one, given the test points at which its error is too large (`bad`) and far too large
        (`far`).

        Higher degrees come first, so that a smooth solution stays one piece. If `far` points persist, a date is the
        likely cause, and the piece is cut there sooner.
        """
        box, degree_index = plan
        dates = self._dates[np.abs(self._dates - box.centre[0]) < box.radius[0] * (1 - 1e-9)]
        if len(dates) and degree_index >= (2 if len(far) else 4):
            date = dates[np.abs(dates - np.median((far if len(far) else bad)[:, 0])).argmin()]
            return [_Plan(half, degree_index - 1) for half in box.cut(0, float(date))]
        if degree_index >= 4 and box.low[self._axis] + 1e-9 < self._floor:
            return [
                _Plan(half, own) for half, own in zip(box.cut(self._axis, self._floor), (2, degree_index), strict=True)
            ]
        if degree_index + 1 < len(_DEGREES):
            return [_Plan(box, degree_index + 1)]
        # The solution changes fastest just before a date, where the backward march starts, so cut nearer that end if
        # the errors are there.
        is_near_end = np.median(bad[:, 0]) > box.high[0] - box.radius[0] / 2
        return [_Plan(half, degree_index - 1) for half in box.cut(0, box.centre[0] + is_near_end * box.radius[0] / 2)]
