"""Fit a Chebyshev series of growing size until successive answers agree, and check that the problem is well posed.

The result is a warm start: a classical solution from which the model's parameters are set.
"""

from dataclasses import replace

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations, Problem
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.loop import History, Refinement
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import UNDETERMINED, Shortfall
from qpinn.solving.fitting.collocation import Collocation
from qpinn.solving.fitting.fit import Round, WarmStart, assess, train
from qpinn.solving.fitting.levenberg import Descent, Schedule
from qpinn.solving.fitting.series import NEWTON, Series, best_start
from qpinn.solving.found import Found
from qpinn.solving.methods.least_squares.products import grow_products
from qpinn.solving.stepping.growth import amplification, unstable

# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5
# The share where a term cannot be met exactly, as at a kink. Errors then fall unevenly, so their estimate is rougher.
_SHARE_IF_ROUGH = 0.2
_NUDGE = 1e-2
# The number of coefficients up to which a series is cheap, so that a sum of products is not tried.
_SMALL = 300
_INPUTS_FOR_PRODUCTS = 4
_NO_CUT = 1.05
_INCONSISTENT = Shortfall(
    Reason.NO_SOLUTION,
    "There is no solution: the equation and its conditions cannot all be met, and this is a compromise between them. "
    "Remove or correct a condition.",
)
_ILL_CONDITIONED = Shortfall(
    Reason.ILL_POSED,
    "The equation is so badly conditioned that a small residual can hide a large error. It may have no solution, or "
    "many; if it has one, shorten the domain.",
)
_SOLVE = Schedule(steps=30, damping=1e-14, patience=2, gain=1e-6)


def solve(search: Search) -> Found:
    return found_from(search, find_warm_start(search))


def found_from(search: Search, start: WarmStart) -> Found:
    def again(nearby: Problem, points: Array) -> Array:
        model = start.fit.model
        collocation = Collocation(nearby.equations(), model, np.random.default_rng(search.seed))
        model = Descent(model, collocation, _SOLVE).run(search.budget.has_time).model
        return np.asarray(model(points, (order_of(len(model.box)),)))

    return Found(search, [start], again)


def find_warm_start(
    search: Search, conditions: BoundaryProblem | None = None, equations: Equations | None = None
) -> WarmStart:
    equations = equations or search.problem.equations()
    goal = search.tolerance * (_SHARE if equations.can_be_met else _SHARE_IF_ROUGH)
    series = Series(search, equations, goal, "coefficients", conditions)
    start, history = _refined(search, series, goal)
    if not search.problem.may_be_undetermined:
        return start
    if conditions and (growth := amplification(conditions, lambda at, own: start.fit.model(at, own.orders))) > 1:
        grown = min(growth * start.fit.residual_error, 1)
        if grown > search.tolerance:
            return replace(start, shortfall=unstable(growth).of(grown))
    if equations.can_be_met and _is_inconsistent(search, series, history, start):
        return WarmStart(start.fit, 1.0, _INCONSISTENT)
    if start.error < _NUDGE / 100 and _is_undetermined(search, series, start):
        return WarmStart(start.fit, 1.0, UNDETERMINED)
    if series.descent.is_usable():
        # A residual is mostly short waves, which the equation damps, so the worst-case effect counts in full only as it
        # nears 1.
        effect = _amplification(series) * start.fit.residual / start.fit.unit
        if (hidden := min(max(effect / 1000, 10 * effect**2), 1.0)) > start.error:
            return replace(start, shortfall=_ILL_CONDITIONED.of(hidden))
    return start


def _is_inconsistent(search: Search, series: Series, history: History[Round], start: WarmStart) -> bool:
    """Whether the fit is a compromise between equations that conflict: the answers have converged, but two rounds in a
    row fail to reduce the residual."""

    def is_stuck() -> bool:
        return series.last_cut < _NO_CUT and series.fit.residual > max(search.tolerance / 1000, 1e-9) * series.fit.unit

    if start.error > search.tolerance or start.fit is not series.fit or not is_stuck():
        return False
    return series.solve(series.growth(history), history) is not None and is_stuck()


def _amplification(series: Series) -> float:
    """The largest change in the series per unit of change in its residual, found by inverse iteration."""
    system, direction = series.descent.system, np.random.default_rng(0).normal(size=series.fit.model.size)
    # The mean squares of products of Chebyshev polynomials.
    norms = 0.5 ** (series.fit.model.support.indices > 0).sum(axis=1)
    for _ in range(4):
        direction = system.solve(norms * direction)
        direction /= np.sqrt(norms @ direction**2)
    return 1 / (float(np.linalg.norm(direction @ system.jacobian)) + 1e-300)


def _refined(search: Search, series: Series, goal: float) -> tuple[WarmStart, History[Round]]:
    """Refine the series, and return the best fit and the history. In many inputs, if a long series converges slowly, a
    sum of a few products is tried once."""
    refinement, is_tried = Refinement(series, search), False
    refinement.advance()
    while not refinement.is_finished:
        model = series.fit.model
        if not is_tried and len(model.box) >= _INPUTS_FOR_PRODUCTS and model.size > _SMALL and series.last_cut < 10:
            is_tried = True
            if products := grow_products(search, series.fit, goal):
                return products, refinement.history
        refinement.advance()
    return best_start(refinement.history), refinement.history


def _is_undetermined(search: Search, series: Series, start: WarmStart) -> bool:
    """Whether the equations have other solutions nearby. The solution is perturbed and solved again: any part of the
    perturbation that the equations do not determine remains."""
    model, allowed = start.fit.model, max(_NUDGE / 100, 10 * start.error)
    nudge = search.rng.normal(size=model.size) * _NUDGE
    if isinstance(model, SeriesModel):
        nudge *= 0.5 ** model.support.indices.sum(axis=1)
    if start.fit is series.fit and series.descent.is_usable():
        # Steps with the last factorisation usually return to the solution, which saves factorising again.
        returned, _ = series.descent.chord_steps(model.moved(nudge))
        if start.fit.distance(search.answers(returned)) <= allowed:
            return False
    again = assess(search, train(search, model.moved(nudge), start.fit.equations, NEWTON).model, start.fit.equations)
    return (
        search.budget.has_time()
        and start.fit.distance(again.answers) > allowed
        and again.residual < max(10 * start.fit.residual, 1e-12)
    )
