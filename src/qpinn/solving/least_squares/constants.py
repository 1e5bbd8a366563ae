"""Fit a problem's unknown constants to its data."""

import numpy as np

from qpinn.arrays import Array
from qpinn.models.base import Model
from qpinn.problems.base import Problem
from qpinn.solving.least_squares.collocation import Collocation
from qpinn.solving.least_squares.levenberg import Descent, Schedule
from qpinn.solving.least_squares.warm_start import find_warm_start
from qpinn.solving.search import Search

_ROUNDS = 4
_SOLVE = Schedule(steps=30, damping=1e-14, patience=2, gain=1e-6)
# The data's noise, not the solve, limits how well a constant is known.
_TOLERANCE = 1e-6


def fit_constants(search: Search) -> tuple[Problem, bool]:
    """The problem with its constants fitted, and whether they settled.

    The series that suits the first guess may not suit the result, so it is found afresh until they stop moving.
    """
    problem = search.problem
    for _ in range(_ROUNDS):
        model = find_warm_start(search.about(problem, max(search.tolerance, _TOLERANCE))).fit.model
        fitted, change = _project(search, problem, model)
        if not search.has_time():
            break
        problem = fitted
        if change < 1e-3:
            return problem, True
    return problem, False


def _project(search: Search, problem: Problem, model: Model) -> tuple[Problem, float]:
    """Variable projection: solve the equations for each trial of the constants, and minimise the residual left."""
    from scipy.optimize import least_squares

    start = np.array(list(problem.constants.values()))
    units = np.where(start == 0, 1.0, np.abs(start))

    def moved(change: Array) -> Problem:
        return problem.with_constants(dict(zip(problem.constants, (start + change * units).tolist(), strict=True)))

    def residual(change: Array) -> Array:
        collocation = Collocation(moved(change).equations(), model, np.random.default_rng(search.seed))
        left = collocation.residual(Descent(model, collocation, _SOLVE).run(search.has_time).model)
        return np.where(np.isfinite(left), left, 1.0)

    def slopes(change: Array) -> Array:
        return np.column_stack(
            [(residual(change + h) - residual(change - h)) / 2e-4 for h in 1e-4 * np.eye(len(start))]
        )

    # Short first steps keep a constant such as a diffusion from jumping through zero.
    change = least_squares(residual, 0 * start, slopes, x_scale=0.3, gtol=None, ftol=1e-10, xtol=1e-6, max_nfev=30).x
    return moved(change), float(np.abs(change).max())
