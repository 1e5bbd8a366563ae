"""How a solve went, and why it ended."""

import math
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import Literal

from qpinn.problems.base import Problem, Ranges

COUNTS_AS_ZERO = "counts as zero"
"""A phrase that identifies the warning about an unknown so small that its own digits may be wrong."""


class Reason(StrEnum):
    """Why a solve ended."""

    CONVERGED = auto()
    """The estimated error is within the tolerance."""
    TIME_LIMIT = auto()
    """The time limit ran out. Allow more time, or a larger tolerance."""
    CANCELLED = auto()
    """The solve was cancelled by Ctrl-C, or from another thread."""
    TOO_LARGE = auto()
    """More accuracy would take more memory, work or gates than are allowed. Narrow the ranges, or ask for less."""
    STAGNATED = auto()
    """Refining stopped helping, as it does at a singularity or at rounding errors. Ask for a larger tolerance."""
    BLOW_UP = auto()
    """The solution becomes infinite, or forms a shock, within the domain. End the domain before that."""
    ILL_POSED = auto()
    """There are many solutions, or small changes in the data make large ones. Add or change a condition."""
    NO_SOLUTION = auto()
    """The equations and conditions cannot all be met. Remove or correct one."""


@dataclass(frozen=True)
class Step:
    """One line of a solve's history. `error` is None until there are two fits to compare."""

    stage: str
    parameters: int
    residual: float | None
    error: float | None


@dataclass(frozen=True)
class Diagnostics:
    """How a solve went.

    `residual` is the weighted root mean square residual at points that were not used in training. With finite
    differences, it is the difference in the answers between the last two refinements.
    """

    status: Literal["converged", "not_converged"]
    message: str
    tolerance: float
    error_estimate: float
    residual: float
    init: str
    history: list[Step]
    warnings: list[str] = field(default_factory=list)
    interrupted: bool = False
    reason: Reason | None = None
    """None only for an unconverged solution read from a file of format 1 or 2, which stores no reason."""
    unchecked: list[Ranges] = field(default_factory=list)
    """The boxes where the error is not known to be within the tolerance: everywhere, if the solve did not converge."""
    answered: Ranges | None = field(default_factory=dict)
    """The box that has answers, which may end before a blow-up. It is {} for the whole domain, and None for nowhere."""
    is_regression: bool = False
    """Whether the models were fitted to the classical solution by regression, although they had a random start."""

    @property
    def trained_on(self) -> str:
        """'equations' if no parameter was derived from the classical solution, and otherwise 'classical solution'."""
        return "equations" if self.init == "random" and not self.is_regression else "classical solution"


def unchecked_boxes(problem: Problem, *, converged: bool) -> list[Ranges]:
    """The boxes for `Diagnostics.unchecked`. Each gives a range for every variable whose range is finite."""
    whole = {name: ends for name, ends in problem.ranges.items() if math.isfinite(ends[1])}
    return [whole | box for box in problem.unchecked()] if converged else [whole]
