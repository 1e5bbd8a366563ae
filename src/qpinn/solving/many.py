"""Solve a problem in many variables on a tensor train, and fall back on the usual method if that does not converge."""

from functools import partial

from qpinn.errors import InputError
from qpinn.limits import MAX_PRODUCT_INPUTS
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.evolution import EvolvingProblem, MayEvolve
from qpinn.solving import bounded, evolving
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import BACKWARD, NARROW, largest
from qpinn.solving.found import Found
from qpinn.solving.methods.elements.posedness import fault_at_start
from qpinn.solving.methods.trains.corrector import TrainCorrector
from qpinn.solving.methods.trains.levels import TrainMethod
from qpinn.solving.methods.trains.marcher import TrainMarcher
from qpinn.solving.methods.trains.solution import on_a_train

# The share of the work and of the time that the train gets, if another method can be tried afterwards.
_SHARE = 1 / 3
# The largest bond dimension allowed for a portfolio that a sparse grid could also solve. Above it, the grid is better.
_BOND_FOR_FACTORS = 4


def solve(search: Search, problem: BoundaryProblem | None = None) -> Found:
    """Try a train, then the fallback if needed, and return the better result. `problem` is None for a portfolio."""
    has_fallback = len(search.problem.inputs) <= MAX_PRODUCT_INPUTS
    rival = partial(evolving.solve, search) if problem is None else partial(bounded.solve, search, problem)
    own = search.within(search.budget.share(_SHARE), search.tolerance) if has_fallback else search
    if not (method := _method(own, problem)):
        if has_fallback:
            return rival()
        raise InputError(
            f"domain: past {MAX_PRODUCT_INPUTS} inputs, an equation needs either conditions on all its sides, or just "
            "an initial value and a formula of second order that is linear in its one time derivative."
        )
    if has_fallback:
        method.work.most *= _SHARE
        method.most_bond = method.most_bond if problem else _BOND_FOR_FACTORS
    found = on_a_train(own, method)
    found = found._replace(search=found.search.within(search.budget, search.tolerance))
    if problem and not all(map(method.follows, problem.spots)):
        found = found._replace(fault=largest(found.fault, NARROW.of(1.0)))
    if not has_fallback or found.error <= search.tolerance or found.fault is BACKWARD or not search.budget.has_time():
        return found
    second = rival()
    # If neither method has an answer, the fallback gives the better diagnosis.
    return second if second.error < found.error or found.error >= 1 else found


def _method(search: Search, problem: BoundaryProblem | None) -> TrainMethod | None:
    if problem is None:
        assert isinstance(search.problem, EvolvingProblem)
        return TrainMarcher(search, search.problem.evolution, None)
    if problem.open_sides:
        evolution = search.problem.open_evolution(problem) if isinstance(search.problem, MayEvolve) else None
        return TrainMarcher(search, evolution, problem) if evolution else None
    is_closed = not fault_at_start(problem) if problem.time else problem.is_steady
    if is_closed and not any(each.is_interface for each in problem.conditions):
        return TrainCorrector(search, problem)
    return None
