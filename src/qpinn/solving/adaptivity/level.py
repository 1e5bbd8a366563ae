"""A level is one solve on one mesh. This module estimates its error from the difference between successive levels."""

import math
from dataclasses import dataclass, field

ROUNDING_ERROR = 1e-14
"""The rounding error of evaluating a model. No error estimate is smaller."""

SLOWEST = 0.8
"""The largest ratio of successive differences that is extrapolated. Slower convergence counts as stagnation."""


@dataclass(eq=False, kw_only=True)
class Level:
    """The result of one solve on one mesh. Each method's subclass adds the solution, and the loop sets `error`."""

    size: int = 0
    residual: float = math.inf
    work: float = 0.0
    difference: float = math.inf
    """The largest difference between its answers and those of the level that it refines; infinite at first."""
    rate: float = 0.5
    """The expected ratio of each later difference to the one before it."""
    indicators: dict[str, float] = field(default_factory=dict)
    """Error indicators by name: estimates of errors that `difference` may miss."""
    error: float = math.inf

    def estimate(self) -> float:
        """The largest of the extrapolated differences, the indicators and rounding; infinite if any is NaN."""
        signs = [error_left(self.difference, self.rate), *self.indicators.values(), ROUNDING_ERROR]
        return math.inf if any(map(math.isnan, signs)) else float(max(signs))


def error_left(difference: float, rate: float) -> float:
    """The sum of all later differences, if each is `rate` times the one before: a geometric series."""
    return difference * rate / (1 - rate)


def cautious_rate(expected: float, difference: float, before: float) -> float:
    """The `expected` rate, but at least the square root of the observed rate, and at most `SLOWEST`.

    So a later refinement is credited with no more than half as many digits as the last one gained.
    """
    return min(max(expected, math.sqrt(difference / before) if 0 < before < math.inf else 0), SLOWEST)
