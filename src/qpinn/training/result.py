"""The result of a training run, and its error measured against an accurate solve."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from qpinn.arguments import checked
from qpinn.arrays import Array
from qpinn.circuits.backends import Usage
from qpinn.models.base import Function, Model
from qpinn.problems.base import Problem
from qpinn.solution.diagnostics import Reason
from qpinn.solution.fields import Field
from qpinn.solution.solution import Solution
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall, largest
from qpinn.solving.building import find_fitted
from qpinn.solving.fitting.stand_in import stand_in
from qpinn.solving.request import KEPT_AS_A_SERIES
from qpinn.solving.solver import check_tolerance
from qpinn.solving.verdict import conclude
from qpinn.training.loss import fresh_residual
from qpinn.training.unknowns import Unknowns

_UNTRAINED = "Train for longer, or use qpinn.solve."


class Reference(NamedTuple):
    """An accurate solve: each field's answers at the test points of `search`, and the fitted constants."""

    search: Search
    answers: list[Array]
    constants: Mapping[str, float]
    shortfall: Shortfall
    answered: Any

    @classmethod
    def of(cls, problem: Problem, tolerance: float, seed: int) -> "Reference":
        search = Search(problem, tolerance, seed)
        search.wants_products = True
        with np.errstate(all="ignore"):
            found = find_fitted(search)
        shortfall = largest(found.inherent, *(start.shortfall.of(start.error) for start in found.starts))
        return cls(
            search, [start.answers for start in found.starts], found.search.problem.constants, shortfall, found.answered
        )

    def distance(self, models: Mapping[str, Function], constants: Mapping[str, float]) -> float:
        """Return the largest error of any model or constant against the reference. A constant's error is relative to
        its size."""
        problem = self.search.problem
        gaps = [
            distance(self.search.answers(model), answers) / problem.error_unit(answers)
            for model, answers in zip(models.values(), self.answers, strict=False)
        ]
        gaps += [
            abs(constants[name] - fitted) / (max(abs(fitted), abs(problem.constants[name]) / 100) or 1)
            for name, fitted in self.constants.items()
        ]
        return max(gaps, default=0.0)


@dataclass(frozen=True, eq=False)
class Training:
    """The result of one `Trainer.run`.

    Attributes:
        problem: The problem that was trained on, as a `Portfolio` or a `PDE`.
        model: The trained model. Its `parameters` are a dict of arrays, one for each group. In a system, it is the
            model of the first unknown.
        others: In a system, the models of the other unknowns, by name.
        losses: An array of the loss before each epoch's step, for the start that was kept. With shots, each is an
            estimate that is corrected for their noise, and may be negative.
        term_losses: Each term's weighted part of `losses`, by the term's name.
        constants: The trained values of the problem's unknown constants, by name.
        trained_parameters: The number of parameters and constants, not counting those that were frozen for good.
        seed: The run's seed.
        seconds: The run's wall-clock time, including any compilation.
        usage: The `circuits` and `shots` that the run took on the backend, or None if there was no backend.
    """

    problem: Problem
    model: Model
    losses: Array
    trained_parameters: int
    seed: int
    seconds: float
    term_losses: Mapping[str, Array] = field(default_factory=dict)
    others: Mapping[str, Model] = field(default_factory=dict)
    constants: Mapping[str, float] = field(default_factory=dict)
    usage: Usage | None = None

    @property
    def models(self) -> dict[str, Model]:
        """All the trained models, as a dict by the name of each unknown."""
        return {self.problem.fields[0]: self.model, **self.others}

    @checked()
    def solution(self, tol: float = 1e-6) -> Solution:
        """Return the trained models as a `Solution`, with their error measured against an accurate solve.

        This solves the problem again, classically. An ansatz that is a plain JAX function is replaced by a polynomial
        series, with a warning, and the error is then that of the series.

        Args:
            tol: The tolerance of the accurate solve. The solution's `status` says whether the trained models meet it.

        Raises:
            InputError: If `tol` cannot be used.
        """
        reference = Reference.of(self.problem, check_tolerance(tol), self.seed)
        search, constants = reference.search, {**self.problem.constants, **self.constants}
        kept: Mapping[str, Function] = self.models
        gap = reference.distance(kept, constants)
        if not self.model.can_be_stored:
            domain = self.problem.training_equations().box
            with np.errstate(all="ignore"):
                kept = {name: stand_in(search, model, domain, gap) for name, model in kept.items()}
            gap = reference.distance(kept, constants)
        residual = fresh_residual(self.problem, Unknowns.of(self.models, constants), self.seed)
        error = reference.shortfall.error + gap
        search.record("first-order training", sum(each.size for each in self.models.values()), residual, error)
        search.problem = self.problem.with_constants(constants)
        shortfall = largest(Shortfall(Reason.STAGNATED, _UNTRAINED, gap), reference.shortfall).of(error)
        fields = {name: Field.of(model) for name, model in kept.items()}
        solution = conclude(search, fields, residual, shortfall, "random", self.seconds, reference.answered)
        solution.diagnostics.warnings.extend([KEPT_AS_A_SERIES] * (not self.model.can_be_stored))
        return solution
