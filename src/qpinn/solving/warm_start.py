"""Solve for Chebyshev coefficients, raising degrees and widening the box until the answers stop moving."""

from dataclasses import dataclass

import numpy as np

from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.solving.levenberg import Schedule
from qpinn.solving.search import ROUNDING_ERROR, Fit, Search
from qpinn.solving.selection import grown

_GROWTH = (1.1, 1.8)
_MOST_COEFFICIENTS = 3200
_NEWTON = Schedule(steps=30, damping=1e-14, patience=2)
_ONE_STEP = Schedule(steps=1, damping=1e-14)
# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5


@dataclass(frozen=True)
class WarmStart:
    """The best series found, and an estimate of the error in its answers."""

    fit: Fit[SeriesModel]
    error: float


def find_warm_start(search: Search) -> WarmStart:
    """Refine on one box, then check the result against a wider box, and move on to that one if they differ."""
    equations = search.problem.equations()
    first_degree = {1: 6, 2: 5, 3: 4, 4: 3}.get(len(equations.box), 2)
    current = _refine(search, SeriesModel.zero(equations.box, first_degree), equations)
    for widening in range(1, search.problem.widenings + 1):
        if not search.has_time():
            # The box is unchecked, so nothing can be claimed.
            return WarmStart(current.fit, max(current.error, 2 * search.tolerance))
        equations = search.problem.equations(widening)
        model = search.train(current.fit.model.zeroed_on(equations.box), equations, _ONE_STEP, current.fit.model).model
        wider = _refine(search, model, equations, rival=current)
        shift = current.fit.distance(wider.fit.answers)
        error = max(current.error, shift)
        if error <= _SHARE * search.tolerance or wider.error > error / 2:
            return WarmStart(current.fit, error)
        current = wider if widening < search.problem.widenings else WarmStart(wider.fit, error)
    return current


def _refine(search: Search, model: SeriesModel, equations: Equations, rival: WarmStart | None = None) -> WarmStart:
    """Grow the series until its error is small enough, it confirms `rival`, or growth stops paying."""
    goal = _SHARE * search.tolerance
    best = previous = None
    size_at_last_gain, error_at_last_gain = model.size, np.inf
    while True:
        descent = search.train(model, equations, _NEWTON)
        fit = search.assess(descent.model, equations)
        error = np.inf if previous is None else estimate_error(previous, fit)
        if rival is not None and (shift := fit.distance(rival.fit.answers)) <= max(goal, rival.error):
            search.record("wider box", fit, shift)
            return WarmStart(fit, min(error, max(shift, rival.error)))
        search.record("coefficients" if rival is None else "wider box", fit, error)
        if best is None or error <= best.error:
            best = WarmStart(fit, error)
        if error < 0.7 * error_at_last_gain:
            size_at_last_gain, error_at_last_gain = model.size, error
        # Far from convergence the answers wander, so a small series gets more room to prove itself.
        size_limit = min(max(3 * size_at_last_gain, 600 * (best.error > 1e-6)), _MOST_COEFFICIENTS)
        if error <= goal or _GROWTH[0] * model.size > size_limit or not search.has_time():
            return best
        least, most = (min(int(factor * model.size) + 4, _MOST_COEFFICIENTS) for factor in _GROWTH)
        previous, model = fit, grown(descent, least, most)
        del descent  # Its Jacobian is large.
        if model.size == previous.model.size:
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
