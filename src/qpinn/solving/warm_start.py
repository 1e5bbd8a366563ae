"""Solve for Chebyshev coefficients, raising degrees and widening the box until the answers stop moving."""

from dataclasses import replace

import numpy as np

from qpinn.errors import located
from qpinn.models.series import SeriesModel
from qpinn.problems.base import Equations
from qpinn.solving.collocation import refuse_non_finite
from qpinn.solving.levenberg import Schedule
from qpinn.solving.products import grow_products
from qpinn.solving.search import Search, WarmStart, estimate_error
from qpinn.solving.selection import grown

_GROWTH = (1.1, 1.8)
_MOST_COEFFICIENTS = 3200
_NEWTON = Schedule(steps=30, damping=1e-14, patience=2)
_ONE_STEP = Schedule(steps=1, damping=1e-14)
# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5
_NUDGE = 1e-2
# With this many inputs and coefficients, a few products may do better than a longer series.
_TRY_PRODUCTS = (4, 300)


def find_warm_start(search: Search) -> WarmStart:
    """Refine on one box, then check the result against a wider box, and move on to that one if they differ."""
    equations = search.problem.equations()
    first_degree = {1: 6, 2: 5, 3: 4, 4: 3}.get(len(equations.box), 2)
    model = SeriesModel.zero(equations.box, first_degree)
    if equations.start:
        model = search.train(model, replace(equations, terms=equations.start), _NEWTON).model
    with located(search.problem.source):
        refuse_non_finite(equations, model, np.random.default_rng(0))
    current = _refine(search, model, equations)
    if search.problem.may_be_undetermined and current.error < _NUDGE / 100 and search.has_time():
        return _test_uniqueness(search, current)
    for widening in range(1, search.problem.widenings + 1):
        if not search.has_time():
            # The box is unchecked, so nothing can be claimed.
            return WarmStart(current.fit, max(current.error, 2 * search.tolerance))
        equations = search.problem.equations(widening)
        assert isinstance(current.fit.model, SeriesModel)
        model = search.train(current.fit.model.zeroed_on(equations.box), equations, _ONE_STEP, current.fit.model).model
        wider = _refine(search, model, equations, rival=current)
        shift = current.fit.distance(wider.fit.answers)
        error = max(current.error, shift)
        if error <= _SHARE * search.tolerance or wider.error > error / 2:
            return WarmStart(current.fit, error)
        current = wider if widening < search.problem.widenings else WarmStart(wider.fit, error)
    return current


def _test_uniqueness(search: Search, start: WarmStart) -> WarmStart:
    """Nudge the solution and solve again. What the equations do not pin down stays where it was put."""
    model = start.fit.model
    nudge = search.rng.normal(size=model.size) * _NUDGE
    if isinstance(model, SeriesModel):
        nudge *= 0.5 ** model.support.indices.sum(axis=1)
    again = search.assess(search.train(model.moved(nudge), start.fit.equations, _NEWTON).model, start.fit.equations)
    shift = start.fit.distance(again.answers)
    if (
        search.has_time()
        and shift > max(_NUDGE / 100, 10 * start.error)
        and again.residual < max(10 * start.fit.residual, 1e-12)
    ):
        return WarmStart(start.fit, 1.0, undetermined=True)
    return start


def _refine(search: Search, model: SeriesModel, equations: Equations, rival: WarmStart | None = None) -> WarmStart:
    """Grow the series until its error is small enough, it confirms `rival`, or growth stops paying."""
    goal = _SHARE * search.tolerance
    best = previous = None
    products_tried = len(equations.box) < _TRY_PRODUCTS[0] or search.problem.widenings > 0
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
        if model.size > _TRY_PRODUCTS[1] and not products_tried:
            products_tried = True
            if products := grow_products(search, fit, goal):
                return products
        least, most = (min(int(factor * model.size) + 4, _MOST_COEFFICIENTS) for factor in _GROWTH)
        previous, model = fit, grown(descent, least, most)
        del descent  # Its Jacobian is large.
        if model.size == previous.model.size or not search.has_time():
            return best
