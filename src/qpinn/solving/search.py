"""What the stages of one solve share: random numbers, the measure of error, the clock and the record."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic

import numpy as np

from qpinn.arrays import Array
from qpinn.models.base import Model
from qpinn.problems.base import Equations, Problem
from qpinn.solving.collocation import Collocation, fresh_residual
from qpinn.solving.levenberg import AnyModel, Descent, Schedule
from qpinn.solving.storage import Step

# No estimate goes below the rounding error of evaluating a model.
ROUNDING_ERROR = 1e-14


@dataclass(frozen=True)
class Fit(Generic[AnyModel]):
    """A model, its residual on fresh points, and its answers in the gauge's units."""

    model: AnyModel
    equations: Equations
    residual: float
    answers: Array

    def distance(self, answers: Array) -> float:
        """The largest difference from other answers."""
        with np.errstate(invalid="ignore"):
            gap = float(np.abs(self.answers - answers).max())
        return gap if np.isfinite(gap) else np.inf


class Search:
    """Every budget but the user's time limit is a count, so that a seed fixes the result on any machine load."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        seed: int,
        time_limit: float | None,
        progress: Callable[[Step], None] | None,
    ) -> None:
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self.problem = problem
        self.tolerance = tolerance
        self.rng = np.random.default_rng(seed)
        self.history: list[Step] = []
        self.seed = seed
        self._gauge = problem.gauge(self.rng)
        self._progress = progress

    def has_time(self) -> bool:
        return time.monotonic() < self._deadline

    def answers(self, model: Model) -> Array:
        with np.errstate(all="ignore"):
            return self._gauge(model)

    def assess(self, model: AnyModel, equations: Equations) -> Fit[AnyModel]:
        # The same unseen points every time make residuals comparable.
        residual = fresh_residual(equations, model, np.random.default_rng([self.seed, 1]))
        return Fit(model, equations, residual, self.answers(model))

    def train(
        self, model: AnyModel, equations: Equations, schedule: Schedule, about: Model | None = None
    ) -> Descent[AnyModel]:
        return Descent(model, Collocation(equations, model, self.rng, about), schedule).run(self.has_time)

    def record(self, stage: str, fit: Fit[AnyModel], error: float) -> None:
        residual, estimate = (float(number) if np.isfinite(number) else None for number in (fit.residual, error))
        self.history.append(Step(stage, fit.model.size, residual, estimate))
        if self._progress:
            self._progress(self.history[-1])
