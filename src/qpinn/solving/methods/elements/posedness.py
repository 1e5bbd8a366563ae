"""Checks, at the initial time, for signs that an evolving problem has no solution or more than one."""

import math

from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.shortfall import BACKWARD, Shortfall
from qpinn.solving.methods.elements.sides import OpenSides
from qpinn.solving.stepping.start import Start

SINGULAR = Shortfall(
    Reason.ILL_POSED,
    "The solution may be undetermined, or not exist: at its start or on its way, the equation cannot be solved "
    "smoothly for its highest derivative. Keep the domain clear of that point.",
    math.inf,
)


def fault_at_start(problem: BoundaryProblem) -> Shortfall | None:
    starts = [start for k in range(len(problem.equations)) if (start := Start(problem, k)).order]
    if starts[0].is_ambiguous():
        advice = (
            "The solution is undetermined: its initial conditions have more than one solution. Give the one you mean."
        )
        return Shortfall(Reason.ILL_POSED, advice, math.inf)
    if any(start.is_singular() for start in starts):
        return SINGULAR
    for axis in dict(problem.open_sides):
        opened = OpenSides(problem, axis)
        opened.closures(opened.ends(20.0, 1.1), False)
        if any(part.is_unbounded for part in opened.parts):
            return Shortfall(
                Reason.ILL_POSED,
                f"The solution is undetermined: a density that keeps its mass is infinite where the diffusion of "
                f"{problem.axes[axis].name} ends. Give that side a condition, a little inside.",
                math.inf,
            )
    return BACKWARD if any(start.is_ill_posed() for start in starts) else None
