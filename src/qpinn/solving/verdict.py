"""Assemble the `Solution`, with its status, its reason and its message."""

from dataclasses import replace

import numpy as np

from qpinn.arrays import Box
from qpinn.models import CounterpartModel, Shape
from qpinn.problems.base import Problem, Ranges
from qpinn.solution.diagnostics import Diagnostics, Reason, unchecked_boxes
from qpinn.solution.fields import Field
from qpinn.solution.solution import Solution
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.misfit import with_misfit

# The error that is stored when there is no estimate, as after a single level. Infinity is not valid JSON.
UNKNOWN_ERROR = 1e9


def conclude(
    search: Search,
    fields: dict[str, Field],
    residual: float,
    shortfall: Shortfall,
    init: str,
    seconds: float,
    answered: Ranges | None = None,
) -> Solution:
    """Build the solution, which has converged if `shortfall.error`, its total error, is within the tolerance.

    The shortfall's reason is reported only if it is not. With no `fields` the solution has no answers, and with
    `answered` it has none outside that box.
    """
    error, converged = float(min(shortfall.error, UNKNOWN_ERROR)), shortfall.error <= search.tolerance
    problem, misfits = search.problem, list[str]()
    if fields and not answered:
        problem, misfits = with_misfit(problem, fields, max(search.tolerance, 2 * error))
    verdict = (
        f"within the tolerance of {search.tolerance:g}."
        if converged
        else f"short of the tolerance of {search.tolerance:g}. {shortfall.advice}"
    )
    diagnostics = Diagnostics(
        status="converged" if converged else "not_converged",
        message=f"The estimated error is {f'{error:.1e}' if error < UNKNOWN_ERROR else 'unknown'}, {verdict}",
        tolerance=search.tolerance,
        error_estimate=error,
        residual=min(residual, UNKNOWN_ERROR),
        init=init,
        history=search.history,
        warnings=[*search.problem.implausible, *search.problem.warnings(), *misfits],
        interrupted=search.budget.is_cancelled,
        reason=Reason.CONVERGED if converged else shortfall.reason,
        unchecked=unchecked_boxes(search.problem, converged=converged),
        answered=(answered or {}) if fields else None,
    )
    return Solution.of(problem, fields or _placeholders(problem), diagnostics, seed=search.seed, seconds=seconds)


def _placeholders(problem: Problem) -> dict[str, Field]:
    """Zero models for a failed solve, since a solution must have models. They are never evaluated."""

    def zero(inputs: int) -> Field:
        box, shape = Box.of([-1] * inputs, [1] * inputs), Shape(1, (1,) * inputs)
        return Field.of(replace(CounterpartModel.random(box, shape, np.random.default_rng(0)), scale=0.0))

    return {name: zero(len(problem.inputs_of(name))) for name in problem.fields}
