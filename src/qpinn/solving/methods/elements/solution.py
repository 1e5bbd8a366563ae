"""The entry point for solving on elements, and the conversion of the solution to a field of pieces."""

from collections.abc import Callable, Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.limits import MAX_RANK
from qpinn.models import CounterpartModel
from qpinn.problems.approximation import fitting_equations
from qpinn.problems.base import Problem
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.fitting.collocation import fresh_residual
from qpinn.solving.fitting.fit import Fit, WarmStart
from qpinn.solving.found import Found
from qpinn.solving.methods.elements.attempts import Attempt
from qpinn.solving.methods.elements.pairing import paired
from qpinn.solving.methods.elements.pieces import ElementPartition
from qpinn.solving.methods.elements.refiner import ElementRefiner
from qpinn.solving.pieces.conversion import convert
from qpinn.solving.pieces.terms import keeping_the_shape
from qpinn.solving.request import Request
from qpinn.solving.stepping.breakdown import reached_part
from qpinn.solving.stepping.start import Start

_MOST_PIECES = 200


class OnElements:
    """One `unknown` of an attempt, as a `Discretised`."""

    can_be_polished = True

    def __init__(
        self, search: Search, problem: BoundaryProblem, attempt: Attempt, shortfall: Shortfall, unknown: int = 0
    ) -> None:
        self.search, function = search, attempt.function.parts[unknown]
        self._fitting_equations = fitting_equations(problem.geometry, function) if problem.is_system else None
        self.answers = search.answers(lambda points, _: function(points)[None])
        self.error, self.residual, self.shortfall = attempt.error, attempt.residual, shortfall
        self._unit = search.problem.error_unit(self.answers)
        # An incomplete march has no error estimate, so the accuracy of its finished part is taken from its highest
        # terms.
        likely = self.error if attempt.reached == 1 else max(attempt.residual, search.tolerance)
        allowance = max(search.tolerance - self.error, min(likely, 1e-2) / 2)
        # The pieces need not be much more accurate than the solution on elements.
        self._allowance = keeping_the_shape(self._unit * max(allowance, 1e-13), self.answers)
        self._most_pieces = _MOST_PIECES + sum(map(len, (*problem.breakpoints, *problem.features)))
        start = Start(problem) if problem.time and problem.checked != problem.box else None
        initial = (lambda points: start.values(points)[:, unknown, 0]) if start and start.orders[unknown] else None
        self._partition = ElementPartition(problem, function, self._allowance, self._unit, initial)

    def field(self, request: Request) -> tuple[Field, float]:
        """The field, in as many pieces as it needs, and its relative distance from the solution on elements."""
        fits, error = self._partition.pieces(
            self._most_pieces if self.error < 0.1 else _MOST_PIECES // 10, self.search.budget.has_time
        )
        field = Field(tuple(Piece(fit.box, convert(request, fit.box, fit.terms(self._allowance))) for fit in fits))
        gap = max(error, distance(self.search.answers(field), self.answers)) / self._unit
        self.search.record("pieces", field.size, self.residual, self.error + gap)
        return field, gap

    def warm_start(self) -> WarmStart:
        """A single sum of products from which to train, with the answers against which to measure the result."""
        equations, whole = self._fitting_equations or self.search.problem.equations(), self._partition.whole()
        model = CounterpartModel.computing(whole.box, whole.terms(self._allowance).products.leading(MAX_RANK))
        residual = fresh_residual(equations, model, np.random.default_rng([self.search.seed, 1]))
        return WarmStart(Fit(model, equations, residual, self.answers, self._unit), self.error, self.shortfall)


def on_elements(
    search: Search, problem: BoundaryProblem, guesses: Sequence[Callable[[Array], Array]]
) -> tuple[Found | None, Attempt | None]:
    """Solve adaptively on elements. Returns what was found, and the attempt that it comes from.

    The first is None if no time step could be taken, or if Newton's method finds no steady solution.
    """
    refiner = ElementRefiner(search, problem, guesses)
    history = adapt(refiner, search)
    if not ((attempt := refiner.result(history)) and attempt.reached):
        search.budget.check()
        return None, attempt

    def again(nearby: Problem, points: Array) -> Array:
        own = nearby.boundary_problem()
        function = own and refiner.again((problem.is_system and paired(own)) or own)
        return function.of_all(points).T if function else np.full((len(starts), len(points)), np.nan)

    shortfall, times = refiner.shortfall(attempt, history), attempt.function.times
    reached, answered = (problem, None) if attempt.reached == 1 or times is None else reached_part(problem, times)
    starts = [OnElements(search, reached, attempt, shortfall, k) for k in range(len(problem.equations))]
    return Found(search, starts, again, answered=answered), attempt
