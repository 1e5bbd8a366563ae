"""Why a solution on cells is no more accurate, and what to try."""

import numpy as np

from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import describe_point
from qpinn.solving.cells.newton import Solved
from qpinn.solving.search import UNDETERMINED

# As shares of the box: a cell that marks a local trouble, and the distance from which the rest is reported.
_SMALL, _AWAY = 1 / 30, 1 / 10


def advice_on(problem: BoundaryProblem, best: Solved, is_exhausted: bool) -> str:
    if best.is_undetermined:
        if best.level > 1e-3:
            return "There is no solution, or there are many: the conditions leave a mode free. Add or change one."
        return UNDETERMINED
    if best.level < 1e-12:
        return "Rounding errors allow no more digits in this problem; ask for a larger tolerance."
    moving, count = np.flatnonzero(problem.orders), len(problem.conditions) + len(problem.constraints)
    if len(moving) == 1 and not problem.geometry.walls and count > problem.own_orders.sum() and best.ratio > 0.8:
        return f"There is no solution: its {count} conditions are too many, and cannot all be met. Remove one."
    worst = [cell for cell, own in zip(best.function.cells, best.residuals, strict=True) if own > best.level / 10]
    if best.moves is not None and all((cell.reach < _SMALL * problem.box.radius).any() for cell in worst):
        centre, radius = best.function.cells[int(best.residuals.argmax())].extent.centre, problem.box.radius
        rounded = np.round(centre, 2 - int(np.floor(np.log10(radius.min())))) + 0.0
        place = {axis.name: np.array([axis.value(each)]) for axis, each in zip(problem.axes, rounded, strict=True)}
        points = best.function.checked[0]
        far = np.all(
            [(np.abs(points - c.box.centre) > c.box.radius + 2 * _AWAY * radius).any(axis=1) for c in worst], 0
        )
        return (
            (
                f"The error is largest near {describe_point(place, 0)}, as it is at a re-entrant corner, a jump in a "
                "condition or a thin layer; smooth that, or ask for a larger tolerance."
            )
            + f" A tenth of the box from such places, the answers last moved by {best.moves[far].max(initial=0):.0e}."
            * bool(far.any())
        )
    if problem.judged != problem.box:
        return "A condition has a kink or a jump, or contradicts another, so the solution converges slowly; smooth it."
    if best.ratio > 0.8 and best.bound > 0.1 and not is_exhausted:
        return (
            "There may be no solution: a residual remains however fine the mesh, and this is a compromise. Check that "
            "the equations and conditions can all be met; or weaken a nonlinear term, or widen a slit."
        )
    return "The finest detail of the solution needs more points than memory and time allow; ask for a larger tolerance."
