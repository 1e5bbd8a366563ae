"""Diagnosis of time-stepping that broke down before the end of the time range."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Ranges
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import box_of
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.stepping.start import Start


def blow_up(problem: BoundaryProblem, breakdowns: Sequence[float], has_exploded: bool) -> Shortfall | None:
    """A report that the solution blows up, if the last two marches broke down at the same time, to within 2%. The mesh
    is then not the cause. `breakdowns` are the fractions of the time range that the failed marches reached."""
    if len(breakdowns) < 2 or abs(breakdowns[-1] - breakdowns[-2]) > 0.02 * breakdowns[-1]:
        return None
    start = Start(problem)
    axis = problem.axes[start.axis]
    place = f"{axis.name} = {float(axis.value(start.first + start.duration * max(breakdowns[-2:]))):.4g}"
    return Shortfall(
        Reason.BLOW_UP,
        f"There is no solution past {place}: it grows without bound. End before that."
        if has_exploded
        else f"The solution cannot be followed past {place}, where it grows without bound, forms a shock, or leaves "
        "the equation no longer smooth. End the domain before that.",
    )


def reached_part(problem: BoundaryProblem, times: Array) -> tuple[BoundaryProblem, Ranges]:
    """The problem cut down to the time span of these step ends, and that span as a range of the time variable."""
    assert problem.time
    axes, axis = list(problem.axes), problem.axes[problem.time[0]]
    first, last = axis.value(np.sort(times[[0, -1]])).tolist()
    axes[problem.time[0]] = axis = replace(axis, low=max(first, axis.low), high=min(last, axis.high))
    return replace(problem, axes=tuple(axes), checked=box_of(axes)), {axis.name: (axis.low, axis.high)}
