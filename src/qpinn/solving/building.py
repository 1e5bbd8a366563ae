"""Turn a method's solution into the model that was asked for, and add up the error.

A field is one unknown function. It is stored as pieces, each a box with one model. Ordinarily the solution is cut into
as few pieces as the tolerance allows, and each is converted with no training. A piece with no low rank is then
compressed to a series or a tensor train. If the request fixes the size or a random start, one piece is trained.

A field's error is the method's estimate plus the "gap": the distance of the final model from the method's answers. The
solution's error is the largest over the fields, or `Found.inherent` if that is larger.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpinn.models import CounterpartModel
from qpinn.models.series import SeriesModel
from qpinn.models.shared import SharedCounterpart
from qpinn.solution.diagnostics import Reason
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.choice import find
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.fitting.fitter import MOST_POLISHED, Fitter
from qpinn.solving.found import Found, Start
from qpinn.solving.pieces.compression import compressed, needs_compression
from qpinn.solving.pieces.conversion import convert
from qpinn.solving.pieces.terms import Terms
from qpinn.solving.request import Request

_BEYOND_SMALL_CIRCUITS = 1e-5


class Built(NamedTuple):
    """The models of a solve, with their total error in `shortfall.error`. `fields` is empty if nothing was found.

    `extension` is the first field before compression, which simulated paths need beyond the ranges.
    """

    found: Found
    fields: dict[str, Field]
    residual: float
    shortfall: Shortfall
    extension: Field | None = None


def build(search: Search, request: Request) -> Built:
    found = find_fitted(search) if request.max_cnots is None else _find_finer(search)
    if not found.starts:
        return Built(found, {}, np.inf, found.fault)
    search, starts = found.search, found.starts
    wholes, gaps, residuals = zip(*(_field(search, start, request) for start in starts), strict=True)
    fields, gaps = zip(
        *(_compress(search, request, *each) for each in zip(starts, wholes, gaps, strict=True)), strict=True
    )
    worst, gap = max(zip(starts, gaps, strict=True), key=lambda pair: pair[0].error + pair[1])
    named = dict(zip(search.problem.fields, fields, strict=True))
    extension = wholes[0] if search.problem.is_simulated and wholes[0] is not fields[0] else None
    return Built(found, named, max(residuals), _shortfall(found, worst, gap, request), extension)


def find_fitted(search: Search) -> Found:
    """Solve the problem, first fitting any unknown constants to its data."""
    if not search.problem.constants:
        return find(search)
    from qpinn.solving.constants import solve_with_constants

    return solve_with_constants(search)


def _find_finer(search: Search) -> Found:
    """Solve to a tighter tolerance, as the best circuit within a CNOT budget may beat the one that was asked for.

    Half of the time is kept for fitting the circuit.
    """
    tolerance = min(search.tolerance, search.problem.usual_tolerance or _BEYOND_SMALL_CIRCUITS)
    found = find_fitted(search.within(search.budget.share(0.5), tolerance).about(search.problem, tolerance))
    return found._replace(search=found.search.within(search.budget, search.tolerance))


def _field(search: Search, start: Start, request: Request) -> tuple[Field, float, float]:
    """Convert or train one field. Returns the field, its distance from the start's answers, and its residual."""
    if not isinstance(start, WarmStart):
        if not request.needs_training:
            field, gap = start.field(request)
            # An entangling layer starts at zero and does nothing until it is trained, so train small models.
            is_polished = len(field.pieces) == 1 == len(search.problem.fields) and start.can_be_polished
            if not (is_polished and field.largest.has_layer and field.size <= MOST_POLISHED):
                return field, gap, start.residual
        start = start.warm_start()
    if not request.needs_training and (long := _long_series(search, start, request)):
        return long, 0.0, start.fit.residual
    if request.max_cnots:
        from qpinn.solving.fitting.budgeted import BudgetFitter

        fit, gap = BudgetFitter(search, start, request).run()
        return Field.of(fit.model), gap, fit.residual
    fit = Fitter(search, start, request).run()
    return Field.of(fit.model), fit.distance(start.answers), fit.residual


def _long_series(search: Search, start: WarmStart, request: Request) -> Field | None:
    """The least-squares series as a field that is still to be compressed, or None if it reduces to a few products."""
    if not isinstance(series := start.fit.model, SeriesModel) or len(series.box) < 3:
        return None
    indices, budget = series.support.indices, start.fit.unit * search.allowance(start.error) / 50
    kept = np.abs(series.coefficients) >= min(budget / 10, np.abs(series.coefficients).max())
    factors = [np.eye(max(degree, 1) + 1) for degree in indices.max(axis=0)]
    classical = request if request.model.has_layer else replace(request, model=CounterpartModel)
    if not needs_compression(
        convert(classical, series.box, Terms(factors, indices[kept], series.coefficients[kept], budget))
    ):
        return None
    return Field(
        (Piece(series.box, SharedCounterpart.from_factors(series.box, factors, indices, series.coefficients)),)
    )


def _compress(search: Search, request: Request, start: Start, field: Field, gap: float) -> tuple[Field, float]:
    """Compress any pieces of the field that have no low rank. Returns the field, and `gap` plus the error so added."""
    if not any(needs_compression(piece.model) for piece in field.pieces):
        return field, gap
    error = min(start.error + gap, 1)
    allowance = search.tolerance - error if error < search.tolerance else error / 5
    field, added = compressed(search, field, allowance, as_circuit=request.model.is_circuit)
    search.record("compression", field.size, np.nan, start.error + gap + added)
    return field, gap + added


def _shortfall(found: Found, start: Start, gap: float, request: Request) -> Shortfall:
    """The total error, with its main cause. `gap` is the model's distance from the start's answers."""
    error, inherent = start.error + gap, found.inherent
    stopped = stopped_by(found.search.budget.reason_to_stop())
    if inherent.error > min(error, found.search.tolerance):
        # An infinite error follows from the form of the problem. A finite one was measured, perhaps by a solve that was
        # cut short, so a time limit or an interruption is reported as the cause instead.
        return (inherent if inherent.error == np.inf else stopped or inherent).of(max(inherent.error, error))
    return (stopped or (start.shortfall if start.error >= gap else _of_the_model(start, request))).of(error)


def _of_the_model(start: Start, request: Request) -> Shortfall:
    if request.max_cnots:
        advice = (
            f"The budget of {request.max_cnots} CNOTs limits the accuracy; raise that, or ask for a larger tolerance."
        )
        return Shortfall(Reason.TOO_LARGE, advice)
    if request.fixed:
        advice = "This model does not grow; give it more qubits or layers, try another seed, or ask for less."
        return Shortfall(Reason.TOO_LARGE, advice)
    if request.rank or request.degrees:
        advice = "The fixed rank or degree limits the accuracy; raise them, or leave them out so that they grow."
        return Shortfall(Reason.TOO_LARGE, advice)
    if request.random_start:
        advice = "Training from a random start stalled; try another seed, or the default model and its warm start."
        return Shortfall(Reason.STAGNATED, advice)
    if isinstance(start, WarmStart):
        advice = "The solution needs more terms than a circuit may have; ask for a larger tolerance."
        return Shortfall(Reason.TOO_LARGE, advice)
    return Shortfall(
        Reason.STAGNATED,
        "The solution is more accurate than polynomial pieces can follow, past its kinks or rounding errors; ask for a "
        "larger tolerance or narrower ranges.",
    )
