"""Train a model on the equations, and assess its residual and its error."""

from dataclasses import dataclass
from typing import Any, Generic, Self

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Equations
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.level import SLOWEST, Level
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.fitting.collocation import Collocation, fresh_residual
from qpinn.solving.fitting.levenberg import AnyModel, Descent, Schedule

_NO_GAIN = Shortfall(
    Reason.STAGNATED,
    "Higher degrees stopped helping, as they do where a solution is not smooth or rounding errors take over; ask for a "
    "larger tolerance or narrower ranges.",
)


@dataclass(frozen=True)
class Fit(Generic[AnyModel]):
    """A model, its residual on fresh points, and its answers at the test points. Errors are relative to `unit`."""

    model: AnyModel
    equations: Equations
    residual: float
    answers: Array
    unit: float

    @property
    def residual_error(self) -> float:
        """The error that the residual suggests. Most of a residual is short waves, which the equation damps."""
        return 0.1 * self.residual / self.unit

    def distance(self, answers: Array) -> float:
        """The largest difference between this fit's answers and the given ones, relative to `unit`."""
        return distance(self.answers, answers) / self.unit


@dataclass(frozen=True)
class WarmStart:
    """The best polynomial found, with the estimated error of its answers. Training starts from it."""

    fit: Fit[Any]
    error: float
    shortfall: Shortfall = _NO_GAIN

    @property
    def answers(self) -> Array:
        return self.fit.answers


@dataclass(eq=False)
class Round(Level):
    """One least-squares fit in a sequence of growing models."""

    fit: Fit[Any]

    @classmethod
    def after(cls, coarse: Fit[Any] | None, fine: Fit[Any]) -> Self:
        """The level for the fit `fine`, with its error estimated from the previous fit, `coarse`.

        Errors are expected to fall as residuals do, so a slow fall makes the estimate larger than the last difference
        in the answers. It is smaller than that difference only if the residual fell more than a thousandfold. A
        residual that stays large counts even if the answers agree.
        """
        level = cls(fine, size=fine.model.size, residual=fine.residual)
        if coarse:
            ratio = min((fine.residual + 1e-300) / (coarse.residual + 1e-300), SLOWEST)
            # A ratio of zero means that the coarse residual was infinite, which says nothing of the rate.
            share = min(1, 1000 * ratio) or 1
            level.difference, level.rate = coarse.distance(fine.answers), max(ratio, share / (1 + share))
            level.indicators["residual"] = fine.residual_error
        return level


def assess(search: Search, model: AnyModel, equations: Equations) -> Fit[AnyModel]:
    # Use the same unseen points every time, so that residuals can be compared.
    residual = fresh_residual(equations, model, np.random.default_rng([search.seed, 1]))
    answers = search.answers(model)
    return Fit(model, equations, residual, answers, search.problem.error_unit(answers))


def train(search: Search, model: AnyModel, equations: Equations, schedule: Schedule) -> Descent[AnyModel]:
    return Descent(model, Collocation(equations, model, search.rng), schedule).run(search.budget.has_time)
