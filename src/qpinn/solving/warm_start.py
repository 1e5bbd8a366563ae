"""Solve for Chebyshev coefficients, raising degrees and widening the box until the answers stop moving."""

from qpinn.models.series import SeriesModel
from qpinn.solving.products import grow_products
from qpinn.solving.refinement import NEWTON, Refinement
from qpinn.solving.search import ROUNDING_ERROR, Search, WarmStart

# The share of the tolerance that this stage aims at; the rest is for dropping small terms afterwards.
_SHARE = 0.5
# Where a term cannot be met, as at a kink, errors fall unevenly and their estimate is rougher.
_SHARE_IF_ROUGH = 0.2
# An error of up to this share still leaves room for dropping terms.
_PASSABLE = 0.8
_NUDGE = 1e-2
# Smaller series cost little, and their answers are too rough to tell one box from another.
_SMALL = 300
# Two series differ clearly if by this many times their errors.
_CLEAR = 3
_INPUTS_FOR_PRODUCTS = 4


def find_warm_start(search: Search) -> WarmStart:
    equations = search.problem.equations()
    goal = search.tolerance * (_SHARE if equations.can_be_met else _SHARE_IF_ROUGH)
    series = Refinement(search, equations, goal, "coefficients")
    if search.problem.widenings:
        return _on_widening_boxes(search, series, goal)
    start = _on_one_box(search, series, goal)
    if search.problem.may_be_undetermined and start.error < _NUDGE / 100 and _is_undetermined(search, series, start):
        return WarmStart(start.fit, 1.0, undetermined=True)
    return start


def _on_one_box(search: Search, series: Refinement, goal: float) -> WarmStart:
    """In many inputs, a few products may do better than a long series that gains slowly."""
    untried = len(series.fit.model.box) >= _INPUTS_FOR_PRODUCTS
    while not series.is_finished:
        if untried and series.fit.model.size > _SMALL and series.last_cut < 10:
            untried = False
            if products := grow_products(search, series.fit, goal):
                return products
        series.advance()
    return series.best


def _on_widening_boxes(search: Search, series: Refinement, goal: float) -> WarmStart:
    """A series on the next wider box follows the first as it grows, and takes over if their answers truly differ."""
    widening, wider, passable = 1, None, _PASSABLE * search.tolerance
    # Until the box has been checked, nothing can be claimed.
    shift = 2 * search.tolerance
    while True:
        if (series.is_finished or series.fit.model.size > _SMALL) and search.has_time():
            wider = wider or Refinement(search, search.problem.equations(widening), goal, "wider box")
            is_accurate = series.best.error <= passable
            shift = _follow(wider, series, near=goal if is_accurate else _CLEAR * series.best.error)
            if shift > goal and _truly_differ(series.best, wider.best, shift):
                if widening == search.problem.widenings:
                    return WarmStart(wider.best.fit, shift)
                series, wider, widening = wider, None, widening + 1
                continue
            if is_accurate and shift > passable:
                # Too far apart to pass, but too rough to blame the box: ask more of both.
                series.goal = wider.goal = min(series.goal, shift / 2 / _CLEAR)
                if series.is_finished and not wider.is_finished:
                    continue
        if series.is_finished:
            return WarmStart(series.best.fit, max(series.best.error, shift))
        series.advance()


def _truly_differ(start: WarmStart, wider: WarmStart, shift: float) -> bool:
    """A rough series can stand still by chance, so its error is also judged by its residual."""
    by_residual = start.error * wider.fit.residual / max(start.fit.residual, ROUNDING_ERROR)
    return shift > _CLEAR * max(start.error, wider.error, min(by_residual, 10 * wider.error))


def _follow(wider: Refinement, series: Refinement, near: float) -> float:
    """Grow `wider` until it agrees with `series` or is accurate enough to disagree. The distance between them."""
    start = series.best
    while True:
        shift = min(start.fit.distance(fit.answers) for fit in (wider.fit, wider.best.fit))
        if shift <= near or _truly_differ(start, wider.best, shift) or wider.is_finished:
            return shift
        wider.advance(guide=series)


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
