"""The solve: check the options, find a warm start, train the model asked for, and give a verdict."""

import numbers
import time
from collections.abc import Callable, Iterable, Sequence

from qpinn.errors import InputError, choose, located, quoted, whole_number
from qpinn.limits import MAX_DEGREE, MAX_RANK, MAX_TRAINED_PARAMETERS
from qpinn.models import MODELS, CounterpartModel, EntangledModel, InspiredModel, MLPModel, TrainableModel
from qpinn.models.couplings import parse_couplings
from qpinn.problems.base import Problem
from qpinn.solution.solution import Solution
from qpinn.solution.storage import Diagnostics, Step
from qpinn.solving.constants import fit_constants
from qpinn.solving.fitting import Fitter, Request
from qpinn.solving.search import ROUNDING_ERROR, Fit, Search, WarmStart
from qpinn.solving.warm_start import find_warm_start

# What is reported when two fits cannot be compared at all; infinity is not valid JSON.
_UNKNOWN_ERROR = 1e9


def solve_problem(
    problem: Problem,
    *,
    tol: float,
    model: str = "inspired",
    rank: int | None = None,
    degree: int | Sequence[int] | None = None,
    init: str = "warm",
    couplings: Iterable[str] | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: Callable[[Step], None] | None = None,
) -> Solution:
    """See `qpinn.solve`."""
    began = time.perf_counter()
    check_tolerance(tol)
    if time_limit is not None and not (isinstance(time_limit, numbers.Real) and float(time_limit) > 0):
        raise InputError(f"time limit: {quoted(time_limit)} is not a positive number of seconds. Give one.")
    request = check_request(problem, model, rank, degree, init, couplings)
    with located(problem.source):
        problem.check_posed()
    search = Search(problem, float(tol), whole_number("seed", seed, 0, 2**63 - 1), time_limit, progress)
    with search.interruptible():
        if problem.constants:
            problem, settled = fit_constants(search)
            search = search.about(problem, search.tolerance)
        start = find_warm_start(search)
        if problem.constants and not settled:
            start = WarmStart(start.fit, 1.0, undetermined=True)
        fitter = Fitter(search, start, request)
        fit = fitter.run()
    error, init = fitter.error(fit), "random" if request.random_start else "warm"
    return conclude(search, fit, error, init, _advice(search, start, request, error), time.perf_counter() - began)


def conclude(
    search: Search, fit: Fit[TrainableModel], error: float, init: str, advice: str, seconds: float
) -> Solution:
    """A solution with its verdict. `advice` is given if the error misses the tolerance."""
    error, converged = min(error, _UNKNOWN_ERROR), error <= search.tolerance
    verdict = (
        f"within the tolerance of {search.tolerance:g}."
        if converged
        else f"short of the tolerance of {search.tolerance:g}. {advice}"
    )
    diagnostics = Diagnostics(
        status="converged" if converged else "not_converged",
        message=f"The estimated error is {error:.1e}, {verdict}",
        tolerance=search.tolerance,
        error_estimate=error,
        residual=min(fit.residual, _UNKNOWN_ERROR),
        init=init,
        history=search.history,
        warnings=search.problem.warnings(),
        interrupted=search.interrupted,
    )
    return Solution(search.problem, fit.model, diagnostics, seed=search.seed, seconds=seconds)


def check_tolerance(tol: float) -> float:
    if not isinstance(tol, numbers.Real) or not ROUNDING_ERROR <= float(tol) < 1:
        raise InputError(f"tol: {quoted(tol)} cannot be aimed at. Give a number from {ROUNDING_ERROR:g} to below 1.")
    return float(tol)


def check_request(
    problem: Problem,
    model: str,
    rank: int | None,
    degree: int | Sequence[int] | None,
    init: str,
    couplings: Iterable[str] | None,
) -> Request:
    choose("init", init, ("warm", "random"))
    kind = MODELS[choose("model", model, MODELS)]
    if kind is MLPModel and (rank is not None or degree is not None):
        raise InputError("rank and degree: the model 'mlp' has neither. Leave them out; its width grows by itself.")
    if couplings is not None and kind is not EntangledModel:
        raise InputError(f"couplings: the model '{model}' has no entangling layer. Choose the model 'qpinn'.")
    degrees = None
    if degree is not None:
        listed = list(degree) if isinstance(degree, Iterable) else [degree] * len(problem.inputs)
        if len(listed) != len(problem.inputs):
            raise InputError(f"degree: give one number, or one for each input ({', '.join(problem.inputs)}).")
        degrees = tuple(whole_number("degree", each, 1, MAX_DEGREE) for each in listed)
    if rank is not None:
        rank = whole_number("rank", rank, 1, MAX_RANK)
    size = (rank or 1) * sum(2 * each + 1 for each in degrees or [1] * len(problem.inputs))
    if size > MAX_TRAINED_PARAMETERS:
        raise InputError(
            f"rank and degree: together they ask for {size} angles, and the limit is {MAX_TRAINED_PARAMETERS}. "
            "Lower them, or leave them out."
        )
    if isinstance(couplings, str):
        couplings = [couplings]
    pairs = None if couplings is None else parse_couplings(couplings, problem.inputs)
    takes_products = issubclass(kind, InspiredModel | CounterpartModel)
    return Request(kind, rank, degrees, pairs, random_start=init == "random" or not takes_products)


def _advice(search: Search, start: WarmStart, request: Request, error: float) -> str:
    if search.interrupted:
        return "The solve was interrupted, and this is its best result so far."
    if not search.has_time():
        return "The time limit stopped the solve; allow more time or a larger tolerance."
    if start.undetermined:
        return "The solution is undetermined: others fit the equations as well. Add a condition, or data."
    if start.error > error / 2:
        return (
            "Higher degrees stopped helping, as they do where a solution is not smooth or rounding errors take over; "
            "ask for a larger tolerance or narrower ranges."
        )
    if request.rank or request.degrees:
        return "The fixed rank or degree holds it back; raise them, or leave them out so that they grow."
    if request.random_start:
        return "Training from a random start stalled; try another seed, or the default model and its warm start."
    return "The solution needs more terms than a circuit may have; ask for a larger tolerance."
