"""The time-stepped solution of an evolving problem, and its conversion to a model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from qpinn.arrays import Array
from qpinn.limits import MAX_RANK
from qpinn.models import CounterpartModel
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.fitting.collocation import fresh_residual
from qpinn.solving.fitting.fit import Fit, WarmStart
from qpinn.solving.grids.march import March
from qpinn.solving.grids.time_transformation import best_time_axis
from qpinn.solving.pieces.conversion import convert
from qpinn.solving.pieces.terms import Part, Terms
from qpinn.solving.request import Request
from qpinn.solving.truncation.residual import all_at_once


class Partition(Protocol):
    unresolved: float
    """The pieces' error between the test points, where that is known to be larger than at them."""

    def whole(self) -> Terms: ...

    def pieces(self, misses: Callable[[list[Part]], Array], has_time: Callable[[float], bool]) -> list[Part]: ...


class Marched:
    """A march as a `Discretised`. `search` holds the problem with the best time transformation, `time_axis`.

    `partition` builds the method's own `Partition` from this object's `box` and `allowance`.
    """

    can_be_polished = True

    def __init__(
        self,
        search: Search,
        problem: EvolvingProblem,
        march: March,
        shortfall: Shortfall,
        sensitivity: float,
        partition: Callable[["Marched"], Partition],
    ) -> None:
        self.shortfall = shortfall
        self.answers, self.error, self.residual = march.answers, march.error, march.residual
        # A march with an unconfirmed error may still be as accurate as its residual, so the pieces keep that accuracy.
        likely = min(self.error, max(self.residual, min(self.error, 1) / 100), 1.0)
        self.allowance = max(search.tolerance - self.error, likely / (10 if self.error < search.tolerance else 2))
        self.trajectory = trajectory = march.trajectory.as_model()
        self.time_axis = time_axis = best_time_axis(trajectory, self.allowance / sensitivity)
        self.search = (
            search
            if time_axis == problem.time_axis
            else search.about(problem.with_time_axis(time_axis), search.tolerance)
        )
        grid = trajectory.grid
        limits = {axis: rule.ends for axis, rule in grid.splines.items()}
        self._equations = all_at_once(problem.evolution, [rule.extent for rule in grid.rules], time_axis, limits)
        self.box = self._equations.box
        self._partition = partition(self)

    def field(self, request: Request) -> tuple[Field, float]:
        """Convert to the requested model, in as many pieces as needed. Returns it with its distance from `answers`."""

        def build(request: Request, parts: list[Part]) -> Field:
            return Field(tuple(Piece(box, convert(request, box, terms)) for box, terms in parts))

        def misses(parts: list[Part]) -> Array:
            # While the pieces are being chosen, use Chebyshev coefficients in place of circuit angles.
            found = self.search.answers(build(replace(request, model=CounterpartModel), parts))
            return (
                np.nan_to_num(np.abs(found - self.answers), nan=np.inf)
                .reshape(len(self.search.test_points.points), -1)
                .max(axis=1)
            )

        field = build(request, self._partition.pieces(misses, self.search.budget.has_time))
        gap = max(distance(self.search.answers(field), self.answers), self._partition.unresolved)
        self.search.record("pieces", field.size, self.residual, self.error + gap)
        return field, gap

    def warm_start(self) -> WarmStart:
        """The solution as one sum of products, to start training from and to measure the trained model against."""
        polynomial = self._partition.whole().products.leading(MAX_RANK)
        model = CounterpartModel.computing(self._equations.box, polynomial)
        residual = fresh_residual(self._equations, model, np.random.default_rng([self.search.seed, 1]))
        return WarmStart(Fit(model, self._equations, residual, self.answers, 1.0), self.error, self.shortfall)
