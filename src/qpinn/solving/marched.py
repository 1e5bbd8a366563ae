"""The solution of an evolving problem, and the models that it can become."""

from dataclasses import replace

import numpy as np

from qpinn.arrays import Array
from qpinn.limits import MAX_RANK
from qpinn.models import CounterpartModel
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.fields import Field, Piece
from qpinn.solving.conversion import convert
from qpinn.solving.least_squares.collocation import fresh_residual
from qpinn.solving.marching.advice import advice
from qpinn.solving.marching.constrained import ConstrainedMarcher
from qpinn.solving.marching.marcher import Marcher
from qpinn.solving.marching.pieces import Cutter, Part, best_clock
from qpinn.solving.marching.probed import ProbedCutter
from qpinn.solving.marching.residual import all_at_once
from qpinn.solving.request import Request
from qpinn.solving.search import Fit, Search, WarmStart, distance


class Marched:
    """The `answers` at the probes have an estimated `error`. `search` is about the problem with the best clock."""

    can_be_polished = True

    def __init__(self, search: Search, problem: EvolvingProblem, marcher: Marcher | ConstrainedMarcher) -> None:
        march = marcher.best
        self.advice = advice(marcher, march, problem.evolution)
        self.answers, self.error, self.residual = march.answers, march.error, march.residual
        # A march that could not be checked may yet be as good as its residual, so its pieces keep that much.
        likely = min(self.error, max(self.residual, min(self.error, 1) / 100), 1.0)
        self._allowance = max(search.tolerance - self.error, likely / 2)
        trajectory = march.trajectory.as_model()
        self.clock = clock = best_clock(trajectory, self._allowance / marcher.sensitivities[0])
        self.search = search if clock == problem.clock else search.about(problem.with_clock(clock), search.tolerance)
        grid = trajectory.grid
        limits = {axis: rule.ends for axis, rule in grid.splines.items()}
        self._equations = all_at_once(problem.evolution, [rule.extent for rule in grid.rules], clock, limits)
        box, probes = self._equations.box, self.search.probes.points
        self._cutter = (
            ProbedCutter(trajectory, marcher.sensitivity_profile, clock, box, self._allowance, probes)
            if isinstance(marcher, ConstrainedMarcher)
            else Cutter(trajectory, marcher.sensitivities, clock, box, self._allowance)
        )

    def field(self, request: Request) -> tuple[Field, float]:
        """In as many pieces as it needs, with its distance from the answers."""

        def build(request: Request, parts: list[Part]) -> Field:
            return Field(tuple(Piece(box, convert(request, box, terms)) for box, terms in parts))

        def misses(parts: list[Part]) -> Array:
            # Coefficients stand in for angles while the pieces are being chosen.
            found = self.search.answers(build(replace(request, model=CounterpartModel), parts))
            return (
                np.nan_to_num(np.abs(found - self.answers), nan=np.inf)
                .reshape(len(self.search.probes.points), -1)
                .max(axis=1)
            )

        field = build(request, self._cutter.pieces(misses, self.search.has_time))
        gap = max(distance(self.search.answers(field), self.answers), self._cutter.unresolved)
        self.search.record("pieces", field.size, self.residual, self.error + gap)
        return field, gap

    def warm_start(self) -> WarmStart:
        """One sum of products from which to train, and against whose answers to measure the result."""
        polynomial = self._cutter.whole().products.leading(MAX_RANK)
        model = CounterpartModel.from_polynomial(self._equations.box, polynomial)
        residual = fresh_residual(self._equations, model, np.random.default_rng([self.search.seed, 1]))
        return WarmStart(Fit(model, self._equations, residual, self.answers, 1.0), self.error, self.advice)
