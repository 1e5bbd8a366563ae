"""Diagnosis of a solution on cells that missed its tolerance: the likely cause, and what to try."""

import numpy as np

from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import describe_point
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.shortfall import ROUNDING, UNDETERMINED, Shortfall
from qpinn.solving.methods.cells.newton import Solved

# As fractions of the box: the width below which a cell indicates a local singularity, and the distance from such cells
# beyond which the error is reported separately.
_SMALL, _AWAY = 1 / 30, 1 / 10

INCOMPLETE = Shortfall(
    Reason.TOO_LARGE, "The domain has more corners, narrow features or parts than the mesh can resolve; remove some."
)
TOO_FINE = Shortfall(
    Reason.TOO_LARGE,
    "The finest detail of the solution needs more points than memory and time allow; ask for a larger tolerance.",
)


def shortfall_of(problem: BoundaryProblem, best: Solved, is_exhausted: bool) -> Shortfall:
    if best.is_undetermined:
        # If the source excites the undetermined mode, either a residual remains or the solution is huge.
        if best.residual > 1e-3 or np.abs(best.function.checked[1]).max() > 1e3:
            advice = (
                "There is no solution, or there are many: the conditions leave a mode free, as at a resonance, or it "
                "grows too fast in time. Add or change a condition."
            )
            return Shortfall(Reason.ILL_POSED, advice)
        return UNDETERMINED
    if best.residual < 1e-12:
        return ROUNDING
    moving, count = np.flatnonzero(problem.orders), len(problem.conditions) + len(problem.constraints)
    if len(moving) == 1 and not problem.geometry.walls and count > problem.own_orders.sum() and best.ratio > 0.8:
        advice = f"There is no solution: its {count} conditions are too many, and cannot all be met. Remove one."
        return Shortfall(Reason.NO_SOLUTION, advice)
    worst = [cell for cell, own in zip(best.function.cells, best.residuals, strict=True) if own > best.residual / 10]
    if best.differences is not None and all((cell.reach < _SMALL * problem.box.radius).any() for cell in worst):
        centre, radius = best.function.cells[int(best.residuals.argmax())].extent.centre, problem.box.radius
        rounded = np.round(centre, 2 - int(np.floor(np.log10(radius.min())))) + 0.0
        place = {axis.name: np.array([axis.value(each)]) for axis, each in zip(problem.axes, rounded, strict=True)}
        points = best.function.checked[0]
        far = np.all(
            [(np.abs(points - c.box.centre) > c.box.radius + 2 * _AWAY * radius).any(axis=1) for c in worst], 0
        )
        advice = (
            f"The error is largest near {describe_point(place, 0)}, as it is at a re-entrant corner, a jump in a "
            "condition or a thin layer; smooth that, or ask for a larger tolerance."
        )
        if far.any():
            advice += (
                f" A tenth of the box from such places, the answers last moved by {best.differences[far].max():.0e}."
            )
        return Shortfall(Reason.STAGNATED, advice)
    if problem.checked != problem.box:
        advice = (
            "A condition has a kink or a jump, or contradicts another, so the solution converges slowly; smooth it."
        )
        return Shortfall(Reason.STAGNATED, advice)
    if best.ratio > 0.8 and best.bound > 0.1 and not is_exhausted:
        return Shortfall(
            Reason.NO_SOLUTION,
            "There may be no solution: a residual remains however fine the mesh, and this is a compromise. Check that "
            "the equations and conditions can all be met; or weaken a nonlinear term, or widen a slit.",
        )
    return TOO_FINE
