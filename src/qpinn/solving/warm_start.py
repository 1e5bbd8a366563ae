"""Solve for Chebyshev coefficients, raising degrees and widening the box until the answers stop moving."""

from dataclasses import dataclass

import numpy as np

from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.solving.levenberg import Schedule
from qpinn.solving.search import ROUNDING_ERROR, Fit, Search

_GROWTH = 1.5
_MOST_COEFFICIENTS = 3200
_NEWTON = Schedule(steps=30, damping=1e-14, patience=2)
_ONE_STEP = Schedule(steps=1, damping=1e-14)
# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5
_FRUITLESS_ROUNDS = 3


@dataclass(frozen=True)
class WarmStart:
    """The best series found, and an estimate of the error in its answers."""

    fit: Fit[SeriesModel]
    error: float


def find_warm_start(search: Search) -> WarmStart:
    """Refine on one box, then check the result against a wider box, and move on to that one if they differ."""
    equations = search.problem.equations()
    inputs = len(equations.box)
    model = search.train(SeriesModel.zero(equations.box, min(2 * (inputs + 1) * (inputs + 2), 200)), equations, _NEWTON)
    first = search.assess(model, equations)
    search.record("coefficients", first, np.inf)
    current = _refine(search, first, "coefficients")
    for widening in range(1, search.problem.widenings + 1):
        if not search.has_time():
            return WarmStart(current.fit, max(current.error, 2 * search.tolerance))
        wider = _refine(search, _carry(search, current.fit, search.problem.equations(widening)), "wider box", current)
        shift = current.fit.distance(wider.fit.answers)
        current = WarmStart(current.fit, max(current.error, shift))
        if current.error <= _SHARE * search.tolerance or wider.error > shift / 2:
            break
        # The narrower box was the main error. Until a still wider one is tried, that shift is all we know.
        if widening == search.problem.widenings:
            return WarmStart(wider.fit, current.error)
        current = wider
    return current


def _carry(search: Search, fit: Fit[SeriesModel], equations: Equations) -> Fit[SeriesModel]:
    model = fit.model.grown(min(int(1.2 * fit.model.size), _MOST_COEFFICIENTS)).zeroed_on(equations.box)
    model = search.train(model, equations, _ONE_STEP, about=fit.model)
    return search.assess(search.train(model, equations, _NEWTON), equations)


def _refine(search: Search, fit: Fit[SeriesModel], stage: str, rival: WarmStart | None = None) -> WarmStart:
    """Grow the series until its error, or its distance from `rival`, is small enough, or growth stops paying."""
    goal = _SHARE * search.tolerance
    best = WarmStart(fit, np.inf)
    fruitless = 0
    if rival is not None:
        search.record(stage, fit, fit.distance(rival.fit.answers))
    while best.error > goal and fruitless < _FRUITLESS_ROUNDS and search.has_time():
        if rival is not None and (shift := fit.distance(rival.fit.answers)) <= max(goal, rival.error):
            return WarmStart(fit, shift)
        model = fit.model.grown(min(int(_GROWTH * fit.model.size) + 4, _MOST_COEFFICIENTS))
        if model.size < 1.15 * fit.model.size:
            break
        finer = search.assess(search.train(model, fit.equations, _NEWTON), fit.equations)
        error = estimate_error(fit, finer)
        search.record(stage, finer, error)
        # Far from convergence the answers wander, and only the residual shows progress.
        gained = error < 0.8 * best.error or (best.error > 1e-3 and model.size < 600)
        fruitless = 0 if gained else fruitless + 1
        if error <= best.error:
            best = WarmStart(finer, error)
        fit = finer
    return best


def estimate_error(coarse: Fit[SeriesModel], fine: Fit[SeriesModel]) -> float:
    """The error left in `fine`, from how far it moved the answers and how much it cut the residual.

    If errors fall as residuals do, by a ratio q, the error left is q/(1 - q) times the move. Less than the whole move
    is never claimed, and a residual that stays large counts even when the answers stand still.
    """
    if not np.isfinite(fine.residual):
        return np.inf
    ratio = min(fine.residual / max(coarse.residual, 1e-300), 0.8)
    return max(coarse.distance(fine.answers) * max(1, ratio / (1 - ratio)), 0.1 * fine.residual, ROUNDING_ERROR)
