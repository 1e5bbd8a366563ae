"""The solution for one unknown with conditions on a box: on elements where they fit, and else by least squares."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.limits import MAX_RANK
from qpinn.models import CounterpartModel
from qpinn.problems.approximation import fitting_equations
from qpinn.problems.base import Term
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import hammersley
from qpinn.solution.fields import Field, Piece
from qpinn.solving.conversion import convert
from qpinn.solving.elements.attempts import Attempt
from qpinn.solving.elements.pieces import Cutter
from qpinn.solving.elements.refiner import NO_ROOT, Refiner
from qpinn.solving.elements.sides import OpenAxis, OpenSides
from qpinn.solving.elements.start import Start
from qpinn.solving.least_squares.collocation import fresh_residual
from qpinn.solving.least_squares.refinement import Refinement
from qpinn.solving.least_squares.views import residual_at
from qpinn.solving.least_squares.warm_start import find_warm_start
from qpinn.solving.request import Request
from qpinn.solving.search import Fit, Search, WarmStart, distance

# Sparse factors of a product of more splines are too large.
_MOST_MOVING, _MOST_AXES = 2, 3
_MOST_PIECES = 200
_SINGULAR = (
    "The solution may be undetermined, or not exist: at its start or on its way, the equation cannot be solved "
    "smoothly for its highest derivative. Keep the domain clear of that point."
)
_INTERFACE = (
    "A coefficient jumps inside diff. That is followed only with one condition for each order, and in up to two "
    "variables besides time; smooth it out."
)
_ILL_POSED = (
    "The problem is ill-posed: ever shorter ripples in its data grow ever faster, so rounding errors destroy the "
    "solution. Check the signs in the equation, and the side on which it starts."
)


class OnElements:
    """The `answers` at the probes have an estimated `error`. `refiner` can solve nearby problems too."""

    can_be_polished = True

    def __init__(
        self, search: Search, problem: BoundaryProblem, refiner: Refiner, attempt: Attempt, unknown: int = 0
    ) -> None:
        self.search, self.refiner, function = search, refiner, attempt.function.parts[unknown]
        self._fitting_equations = fitting_equations(problem.geometry, function) if problem.is_system else None
        self.answers = search.answers(lambda points, _: function(points)[None])
        self.error, self.residual, self.advice = attempt.error, attempt.level, refiner.advice(attempt)
        self._unit = search.problem.error_unit(self.answers)
        allowance = max(search.tolerance - self.error, min(self.error, 1e-2) / 2)
        # Pieces need not follow the ripples that the elements leave.
        self._allowance = self._unit * max(allowance, 1e-13)
        self._most_pieces = _MOST_PIECES + sum(map(len, (*problem.corners, *problem.features)))
        self._cutter = Cutter(problem, function, self._allowance, self._unit)

    def field(self, request: Request) -> tuple[Field, float]:
        """In as many pieces as it needs, with its distance from the answers."""
        fits, error = self._cutter.pieces(
            self._most_pieces if self.error < 0.1 else _MOST_PIECES // 10, self.search.has_time
        )
        field = Field(tuple(Piece(fit.box, convert(request, fit.box, fit.terms(self._allowance))) for fit in fits))
        gap = max(error, distance(self.search.answers(field), self.answers)) / self._unit
        self.search.record("pieces", field.size, self.residual, self.error + gap)
        return field, gap

    def warm_start(self) -> WarmStart:
        """One sum of products from which to train, and against whose answers to measure the result."""
        equations, whole = self._fitting_equations or self.search.problem.equations(), self._cutter.whole()
        model = CounterpartModel.from_polynomial(whole.box, whole.terms(self._allowance).products.leading(MAX_RANK))
        residual = fresh_residual(equations, model, np.random.default_rng([self.search.seed, 1]))
        return WarmStart(Fit(model, equations, residual, self.answers, self._unit), self.error, self.advice)


def fits_elements(problem: BoundaryProblem) -> bool:
    return sum(problem.orders[axis] > 0 for axis in problem.space) <= _MOST_MOVING and len(problem.space) <= _MOST_AXES


def solve_bounded(search: Search, problem: BoundaryProblem | None) -> OnElements | WarmStart:
    if problem is None:
        return find_warm_start(search)
    if problem.time and (fault := fault_at_start(problem)):
        rough = find_warm_start(search.about(search.problem, max(search.tolerance, 1e-4)))
        return replace(rough, inherent_error=np.inf, advice=fault)
    moving = sum(problem.orders[axis] > 0 for axis in problem.space)
    if not (fits_elements(problem) and (problem.time or problem.is_steady)):
        return _by_least_squares(search, problem)
    guess = _first_guess(search)
    refiner = Refiner(search, problem, () if problem.time else [guess])
    attempt = refiner.run()
    if not attempt or (not attempt.reached and search.has_time()):
        start = _by_least_squares(search, problem)
        # Least squares settles even where there is no solution, but its residual then stays.
        if not attempt and start.fit.residual > search.tolerance / 100:
            return replace(start, inherent_error=max(start.inherent_error, 1.0), advice=NO_ROOT)
        return replace(start, inherent_error=np.inf, advice=_SINGULAR) if attempt and not moving else start
    found = OnElements(search, problem, refiner, attempt)
    # A smooth solution may be a short series where products of elements run out of room, or of digits.
    is_limited = (refiner.is_exhausted and len(problem.space) > 1) or found.error < 1e-9
    if found.error > search.tolerance and is_limited and search.has_time():
        start = _by_least_squares(search, problem)
        error = max(start.error, start.inherent_error, start.fit.distance(found.answers) - 3 * found.error)
        if error < min(found.error, 1e-2):
            return replace(start, error=error)
    return found


def fault_at_start(problem: BoundaryProblem) -> str:
    starts = [start for k in range(len(problem.equations)) if (start := Start(problem, k)).order]
    if starts[0].is_ambiguous():
        return (
            "The solution is undetermined: its initial conditions have more than one solution. Give the one you mean."
        )
    if any(start.is_singular() for start in starts):
        return _SINGULAR
    for axis in dict(problem.open_sides):
        opened = OpenSides(problem, axis)
        opened.closures(opened.ends(20.0, 1.1), False)
        if any(part.is_unbounded for part in opened.parts):
            return (
                f"The solution is undetermined: a density that keeps its mass is infinite where the diffusion of "
                f"{problem.axes[axis].name} ends. Give that side a condition, a little inside."
            )
    return _ILL_POSED * any(start.is_ill_posed() for start in starts)


def _by_least_squares(search: Search, problem: BoundaryProblem) -> WarmStart:
    boxes = _open_ends(problem, search.tolerance)
    start = _on_two_boxes(search, boxes) if boxes else find_warm_start(search)
    if any(each.is_interface for each in problem.conditions):
        return replace(start, inherent_error=np.inf, advice=_INTERFACE)
    missed = _missed(problem, start, search.problem.equations().terms[0])
    if missed > max(start.error, start.inherent_error, search.tolerance):
        return replace(
            start, inherent_error=missed, advice="A source or a front is too narrow for one polynomial; widen it."
        )
    return start


def _missed(problem: BoundaryProblem, start: WarmStart, equation: Term) -> float:
    """The residual on the narrow features, which the points of a fit may all have passed by."""
    if not any(problem.features):
        return 0.0
    rng = np.random.default_rng(0)
    points = problem.box.from_unit(2 * hammersley(4096, len(problem.axes), rng) - 1)
    for axis, features in enumerate(problem.features):
        if features:
            centres, widths = np.array(features)[rng.integers(len(features), size=len(points))].T
            near = centres + widths * rng.normal(size=len(points))
            points[:, axis] = near.clip(problem.box.low[axis], problem.box.high[axis])
    with np.errstate(all="ignore"):
        residuals = np.nan_to_num(residual_at(equation, start.fit.model, points), posinf=0, neginf=0)
    return min(float(np.sqrt(np.mean(residuals**2))) / start.fit.unit / 100, 1.0)


def _first_guess(search: Search) -> Callable[[Array], Array]:
    """A short series, whose damped steps find a solution from further away than Newton's do.

    It also refuses a formula that is not defined on the box.
    """
    model = Refinement(search.quiet(), search.problem.equations(), 1.0, "guess").fit.model
    return lambda points: model(points, (order_of(points.shape[1]),))[0]


def _open_ends(problem: BoundaryProblem, tolerance: float) -> list[tuple[Box, Callable[[Array], Array]]]:
    """Two boxes that reach past the open sides, each with the weight of a residual in it."""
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


def _on_two_boxes(search: Search, boxes: list[tuple[Box, Callable[[Array], Array]]]) -> WarmStart:
    """Least squares puts no condition on an open side, so it must find the same answers on a wider box."""
    first, second = (find_warm_start(search, search.problem.widened_equations(*each)) for each in boxes)
    apart = first.fit.distance(second.answers)
    if apart <= first.error:
        return first
    advice = (
        "The answer depends on how far past the open sides it is solved; give them conditions, or use up to two "
        "variables besides time."
    )
    return replace(first, inherent_error=max(apart, first.inherent_error), advice=advice)
