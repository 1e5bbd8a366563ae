"""Why a result misses its tolerance."""

import math
from typing import NamedTuple

from qpinn.solution.diagnostics import Reason


class Shortfall(NamedTuple):
    """A reason for missing the tolerance, with `advice` that gives the cause and what to try.

    In a method's result, `error` is one that the problem itself may add, however well the discretisation has converged.
    In `building` and `verdict`, it becomes the solution's total error.
    """

    reason: Reason
    advice: str
    error: float = 0.0

    def of(self, error: float) -> "Shortfall":
        return self._replace(error=error)


NONE = Shortfall(Reason.CONVERGED, "")
ROUNDING = Shortfall(
    Reason.STAGNATED, "Rounding errors allow no more digits in this problem; ask for a larger tolerance."
)
UNDETERMINED = Shortfall(
    Reason.ILL_POSED,
    "The solution is undetermined: others fit the equations as well, to within rounding. Add a condition, or data.",
)
BACKWARD = Shortfall(
    Reason.ILL_POSED,
    "The problem is ill-posed: ever shorter ripples in its data grow ever faster, so rounding errors destroy the "
    "solution. Check the signs in the equation, and the side on which it starts.",
    math.inf,
)
NARROW = Shortfall(Reason.STAGNATED, "A source or a front is too narrow for one polynomial; widen it.")
_STOPPED = {
    Reason.CANCELLED: "The solve was interrupted, and this is its best result so far.",
    Reason.TIME_LIMIT: "The time limit stopped the solve; allow more time or a larger tolerance.",
}


def stopped_by(reason: Reason | None) -> Shortfall | None:
    """The shortfall for a solve that was cancelled or ran out of time, or None for any other reason.

    It takes precedence over other diagnoses, as a solve that was cut short has shown nothing about its equation.
    """
    return Shortfall(reason, _STOPPED[reason]) if reason is not None and reason in _STOPPED else None


def largest(*shortfalls: Shortfall) -> Shortfall:
    return max(shortfalls, key=lambda each: each.error)
