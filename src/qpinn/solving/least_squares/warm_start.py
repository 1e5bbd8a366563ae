"""Solve for Chebyshev coefficients, raising degrees until the answers stop moving."""

from dataclasses import replace

import numpy as np

from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.solving.least_squares.products import grow_products
from qpinn.solving.least_squares.refinement import NEWTON, Refinement
from qpinn.solving.search import UNDETERMINED, Search, WarmStart

# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5
# Where a term cannot be met, as at a kink, errors fall unevenly and their estimate is rougher.
_SHARE_IF_ROUGH = 0.2
_NUDGE = 1e-2
# Smaller series cost little.
_SMALL = 300
_INPUTS_FOR_PRODUCTS = 4
_NO_CUT = 1.05
_INCONSISTENT = (
    "There is no solution: the equation and its conditions cannot all be met, and this is a compromise between them. "
    "Remove or correct a condition."
)
_ILL_CONDITIONED = (
    "The equation is so badly conditioned that a small residual can hide a large error. It may have no solution, or "
    "many; if it has one, shorten the domain."
)


def find_warm_start(search: Search, equations: Equations | None = None) -> WarmStart:
    equations = equations or search.problem.equations()
    goal = search.tolerance * (_SHARE if equations.can_be_met else _SHARE_IF_ROUGH)
    series = Refinement(search, equations, goal, "coefficients")
    start = _refined(search, series, goal)
    if search.problem.may_be_undetermined and equations.can_be_met and _is_inconsistent(search, series, start):
        return WarmStart(start.fit, 1.0, _INCONSISTENT)
    if search.problem.may_be_undetermined and start.error < _NUDGE / 100 and _is_undetermined(search, series, start):
        return WarmStart(start.fit, 1.0, UNDETERMINED)
    if search.problem.may_be_undetermined and series.descent.is_usable():
        # A residual is mostly short waves, which the equation damps, so its full effect counts only as it nears 1.
        effect = _amplification(series) * start.fit.residual / start.fit.unit
        inherent_error = min(max(effect / 1000, 10 * effect**2), 1.0)
        return (
            replace(start, inherent_error=inherent_error, advice=_ILL_CONDITIONED)
            if inherent_error > start.error
            else start
        )
    return start


def _is_inconsistent(search: Search, series: Refinement, start: WarmStart) -> bool:
    """Whether the answers have settled on a compromise: two rounds in a row leave the residual as it was."""

    def is_stuck() -> bool:
        return series.last_cut < _NO_CUT and series.fit.residual > max(search.tolerance / 1000, 1e-9) * series.fit.unit

    if start.error > search.tolerance or start.fit is not series.fit or not is_stuck():
        return False
    size = series.fit.model.size
    series.advance()
    return series.fit.model.size > size and is_stuck()


def _amplification(series: Refinement) -> float:
    """The largest change in the series that a unit of residual can hide, by inverse iteration."""
    system, direction = series.descent.system, np.random.default_rng(0).normal(size=series.fit.model.size)
    # The mean squares of products of Chebyshev polynomials.
    norms = 0.5 ** (series.fit.model.support.indices > 0).sum(axis=1)
    for _ in range(4):
        direction = system.solve(norms * direction)
        direction /= np.sqrt(norms @ direction**2)
    return 1 / (float(np.linalg.norm(direction @ system.jacobian)) + 1e-300)


def _refined(search: Search, series: Refinement, goal: float) -> WarmStart:
    """In many inputs, a few products may do better than a long series that gains slowly."""
    untried = len(series.fit.model.box) >= _INPUTS_FOR_PRODUCTS
    while not series.is_finished:
        if untried and series.fit.model.size > _SMALL and series.last_cut < 10:
            untried = False
            if products := grow_products(search, series.fit, goal):
                return products
        series.advance()
    return series.best


def _is_undetermined(search: Search, series: Refinement, start: WarmStart) -> bool:
    """Nudge the solution and solve again. What the equations do not pin down stays where it was put."""
    model, allowed = start.fit.model, max(_NUDGE / 100, 10 * start.error)
    nudge = search.rng.normal(size=model.size) * _NUDGE
    if isinstance(model, SeriesModel):
        nudge *= 0.5 ** model.support.indices.sum(axis=1)
    if start.fit is series.fit and series.descent.is_usable():
        # The last factorisation usually leads straight back, which spares new ones.
        returned, _ = series.descent.chord_steps(model.moved(nudge))
        if start.fit.distance(search.answers(returned)) <= allowed:
            return False
    again = search.assess(search.train(model.moved(nudge), start.fit.equations, NEWTON).model, start.fit.equations)
    return (
        search.has_time()
        and start.fit.distance(again.answers) > allowed
        and again.residual < max(10 * start.fit.residual, 1e-12)
    )
