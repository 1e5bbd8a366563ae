"""Solve for one unknown with conditions on a box: on spline elements if possible, and otherwise by least squares.

Least squares over the whole box gets extra checks here: its residual on narrow features and at the peaks of the
formulas counts as error, and with open sides its answers on two boxes of different sizes must agree.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.problems.base import Term
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import NARROW, Shortfall
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.fitting.series import Series
from qpinn.solving.fitting.views import residual_at
from qpinn.solving.found import Found
from qpinn.solving.methods.elements.posedness import SINGULAR, fault_at_start
from qpinn.solving.methods.elements.refiner import NO_ROOT
from qpinn.solving.methods.elements.sides import OpenAxis
from qpinn.solving.methods.elements.solution import on_elements
from qpinn.solving.methods.least_squares.warm_start import find_warm_start, found_from
from qpinn.solving.stepping.start import Start

# The most space axes for elements: those with derivatives in a steady problem, and those of any kind. Beyond the first
# limit the sparse LU factors are too large, and only time-stepping can do without them.
_MOST_FACTORISED, _MOST_AXES = 2, 3
_INTERFACE = Shortfall(
    Reason.STAGNATED,
    "A coefficient jumps inside diff. That is followed only with one condition for each order, and in up to two "
    "variables besides time; smooth it out.",
    np.inf,
)
_OPEN = Shortfall(
    Reason.ILL_POSED,
    "The answer depends on how far past the open sides it is solved; give them conditions, or use up to two variables "
    "besides time.",
)


def fits_elements(problem: BoundaryProblem) -> bool:
    moving = sum(problem.orders[axis] > 0 for axis in problem.space)
    return (moving <= _MOST_FACTORISED or bool(problem.time)) and len(problem.space) <= _MOST_AXES


def solve(search: Search, problem: BoundaryProblem) -> Found:
    if problem.time and (fault := fault_at_start(problem)):
        rough = find_warm_start(search.about(search.problem, max(search.tolerance, 1e-4)))
        return found_from(search, replace(rough, shortfall=fault))
    if not (fits_elements(problem) and (problem.time or problem.is_steady)):
        return found_from(search, _by_least_squares(search, problem))
    guess = _first_guess(search)
    found, attempt = on_elements(search, problem, () if problem.time else [guess])
    if not found:
        start = _by_least_squares(search, problem)
        # Least squares converges even if the problem has no solution, but its residual then stays large.
        if not attempt and start.fit.residual > search.tolerance / 100:
            start = replace(start, shortfall=NO_ROOT.of(max(start.shortfall.error, 1.0)))
        elif attempt and not any(problem.orders[axis] for axis in problem.space):
            start = replace(start, shortfall=SINGULAR)
        return found_from(search, start)
    # If the elements fell short for lack of memory or through rounding, try least squares: a smooth solution may need
    # only a short series.
    (own,) = found.starts
    is_limited = (
        own.shortfall.reason is Reason.TOO_LARGE and len(problem.space) > 1 and not problem.time
    ) or own.error < 1e-9
    if own.error > search.tolerance and is_limited and search.budget.has_time():
        start = _by_least_squares(search, problem)
        error = max(start.error, start.shortfall.error, start.fit.distance(own.answers) - 3 * own.error)
        if error < min(own.error, 1e-2):
            return found_from(search, replace(start, error=error))
    return found


def _by_least_squares(search: Search, problem: BoundaryProblem) -> WarmStart:
    boxes = _open_ends(problem, search.tolerance)
    start = _on_two_boxes(search, problem, boxes) if boxes else find_warm_start(search, problem)
    if any(each.is_interface for each in problem.conditions):
        return replace(start, shortfall=_INTERFACE)
    terms = [term for term in search.problem.equations().terms if term.name != "data"]
    missed = max(check(problem, start, term) for term in terms for check in (_missed, _missed_at_peaks))
    if missed > max(start.error, start.shortfall.error, search.tolerance):
        return replace(start, shortfall=NARROW.of(missed))
    return start


def _missed(problem: BoundaryProblem, start: WarmStart, term: Term) -> float:
    """The error implied by the residual near the problem's narrow features, which the fit's points may have missed."""
    if not any(problem.features):
        return 0.0
    rng = np.random.default_rng(0)
    points = term.sample(4096, rng)[0].copy()
    # Only the coordinates that vary are changed, so that a boundary condition's points stay on its face.
    for axis in np.flatnonzero(np.ptp(points, axis=0)):
        if features := problem.features[axis]:
            centres, widths = np.array(features)[rng.integers(len(features), size=len(points))].T
            near = centres + widths * rng.normal(size=len(points))
            points[:, axis] = near.clip(problem.box.low[axis], problem.box.high[axis])
    with np.errstate(all="ignore"):
        residuals = np.nan_to_num(residual_at(term, start.fit.model, points), posinf=0, neginf=0)
    # If the fit resolved the feature, the residual there is short waves, which the equation damps. If it missed the
    # feature, the largest residual counts in full.
    usual, largest = float(np.sqrt(np.mean(residuals**2))), float(np.abs(residuals).max())
    return min((largest if usual > 100 * start.fit.residual else usual / 100) / start.fit.unit, 1.0)


def _missed_at_peaks(problem: BoundaryProblem, start: WarmStart, term: Term) -> float:
    """The error implied by the residual at the peaks of the formulas, or 0 if the fit has resolved them.

    In many variables, even a wide bump can lie far from all the points of a fit.
    """
    if not len(problem.peaks):
        return 0.0
    # Beyond an open side, skip peaks on the edge of the fit's box, where the fit gives the residual little weight.
    box, sample = start.fit.model.box, term.sample(64, np.random.default_rng(0))[0]
    further = np.nan_to_num(box.to_unit(problem.landmarks.peaks(box))) if problem.open_sides else problem.peaks[:0]
    points = np.vstack([problem.peaks, box.from_unit(further[np.abs(further).max(axis=1) < 0.99])])
    points = np.where(np.ptp(sample, axis=0) > 0, points, sample[0])
    with np.errstate(all="ignore"):
        largest = np.abs(np.nan_to_num(residual_at(term, start.fit.model, points), posinf=0, neginf=0)).max()
    return min(float(largest) / start.fit.unit, 1.0) * (largest > 100 * start.fit.residual)


def _first_guess(search: Search) -> Callable[[Array], Array]:
    """A starting point for Newton's method: a short Chebyshev series, fitted by Levenberg-Marquardt.

    Its damped steps converge from further away than Newton's do. The fit also raises `InputError` if a formula is not
    defined on the box.
    """
    series = Series(search.quiet(), search.problem.equations(), 1.0, "guess")
    series.solve(series.initial(), History())
    model = series.fit.model
    return lambda points: model(points, (order_of(points.shape[1]),))[0]


def _open_ends(problem: BoundaryProblem, tolerance: float) -> list[tuple[Box, Callable[[Array], Array]]]:
    """Two boxes that extend beyond the open sides, the second further, each with a weight function for the residual."""
    if not problem.open_sides:
        return []
    start = Start(problem)
    opened = {axis: OpenAxis(start, axis) for axis in dict(problem.open_sides)}

    def weight(points: Array) -> Array:
        return np.prod([each.extent.weight(points[:, axis]) for axis, each in opened.items()], axis=0) ** (
            1 / len(opened)
        )

    boxes: list[tuple[Box, Callable[[Array], Array]]] = []
    for action in 1 - np.log(tolerance) + np.array([0, 4]):
        ends = np.transpose([problem.box.low, problem.box.high])
        for axis, each in opened.items():
            ends[axis] = each.ends(action, 1.1)
        boxes.append((Box.of(*ends.T), weight))
    return boxes


def _on_two_boxes(
    search: Search, problem: BoundaryProblem, boxes: list[tuple[Box, Callable[[Array], Array]]]
) -> WarmStart:
    """Fit on both boxes, and report a shortfall if the answers differ by more than the first fit's error.

    Least squares imposes no condition on an open side, so the answers must not depend on where the box ends.
    """
    first, second = (find_warm_start(search, problem, search.problem.widened_equations(*each)) for each in boxes)
    apart = first.fit.distance(second.answers)
    return first if apart <= first.error else replace(first, shortfall=_OPEN.of(max(apart, first.shortfall.error)))
