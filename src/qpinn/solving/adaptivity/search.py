"""The context that the stages of one solve share."""

import copy
from collections.abc import Callable
from typing import Self

import numpy as np

from qpinn.arrays import Array, Orders
from qpinn.problems.base import Problem
from qpinn.solution.diagnostics import Step
from qpinn.solving.adaptivity.budget import Budget


def distance(first: Array, second: Array) -> float:
    """The largest difference between two sets of answers. It is infinite if any answer is not finite."""
    with np.errstate(invalid="ignore"):
        gap = float(np.abs(first - second).max())
    return gap if np.isfinite(gap) else np.inf


class Search:
    """The context of one solve: its problem, tolerance, random numbers, budget and history.

    Every error is measured on the "answers": the results that the user asked for, evaluated at `test_points`.
    """

    wants_products = False
    """Whether the method must be able to give its result as one sum of products, from which to train."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        seed: int,
        budget: Budget | None = None,
        progress: Callable[[Step], None] | None = None,
    ) -> None:
        self.problem, self.tolerance, self.seed, self.budget = problem, tolerance, seed, budget or Budget()
        self.rng = np.random.default_rng(seed)
        self.history: list[Step] = []
        self.test_points = problem.test_points(self.rng)
        self._progress = progress

    def about(self, problem: Problem, tolerance: float) -> Self:
        """A copy with this tolerance, for a version of the problem with other constants or coordinates."""
        turned = self.within(self.budget, tolerance)
        turned.problem, turned.test_points = problem, problem.test_points(np.random.default_rng(self.seed))
        return turned

    def within(self, budget: Budget, tolerance: float) -> Self:
        other = copy.copy(self)
        other.budget, other.tolerance = budget, tolerance
        return other

    def quiet(self, share: float = 1.0) -> Self:
        """A copy that records no history and reports no progress, and has this share of the remaining time."""
        other = self.within(self.budget.share(share), self.tolerance)
        other.history, other._progress = [], None
        return other

    def answers(self, model: Callable[[Array, Orders], Array]) -> Array:
        with np.errstate(all="ignore"):
            return self.test_points(model)

    def allowance(self, error: float) -> float:
        """How far a model may be from a classical solution with this error: the rest of the tolerance.

        It is at least a fifth of the error, since matching an inaccurate solution more closely is wasted effort.
        """
        return max(self.tolerance - error, error / 5)

    def record(self, stage: str, size: int, residual: float, error: float) -> None:
        self.history.append(Step(stage, size, *(float(x) if np.isfinite(x) else None for x in (residual, error))))
        self.tell(self.history[-1])

    def tell(self, step: Step) -> None:
        if self._progress:
            self._progress(step)
