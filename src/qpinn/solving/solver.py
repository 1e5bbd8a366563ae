"""The top level of a solve. All of it is classical: a circuit is only the form in which the answer is kept.

The steps are: check the options (`request`); choose a method (`choice`); solve, estimate the error and refine until the
tolerance is met or nothing more helps (`adaptivity`); cut the solution into pieces and turn each into the model that
was asked for (`building`); and report the status (`verdict`).
"""

import threading
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from qpinn.errors import located
from qpinn.formulas.expressions import evaluate
from qpinn.models import MODELS
from qpinn.models.kinds import ModelKind
from qpinn.problems.base import Problem
from qpinn.solution.diagnostics import Step
from qpinn.solution.solution import Solution
from qpinn.solving.adaptivity.budget import Budget
from qpinn.solving.adaptivity.level import ROUNDING_ERROR
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.building import Built, build
from qpinn.solving.request import KEPT_AS_A_SERIES, check_request
from qpinn.solving.verdict import conclude
from qpinn.values.quantities import POSITIVE, SECONDS, Count, Figure
from qpinn.values.reader import explained_by, read, seed_of

_SUMS_OF_PRODUCTS = [name for name, kind in MODELS.items() if kind.is_sum_of_products]

# The tightest tolerance for the method of endogenous grids, whose portfolio weights converge only at first order. Below
# it, time-stepping the HJB equation is quicker, for the problems that allow that.
_FINEST_ON_GRIDS = 1e-3


def solve_problem(
    problem: Problem,
    *,
    tol: Figure,
    model: str | ModelKind = "inspired",
    rank: Count | None = None,
    degree: int | Sequence[int] | None = None,
    init: str = "warm",
    couplings: Iterable[str] | None = None,
    max_cnots: Count | None = None,
    seed: Count = 0,
    time_limit: Figure | None = None,
    progress: Callable[[Step], None] | None = None,
    cancel: threading.Event | None = None,
    interruptible: bool = False,
) -> Solution:
    """The implementation of `qpinn.solve`, which describes the arguments.

    If `interruptible`, Ctrl-C ends the solve with its best result so far. Leave it false for a solve that is one step
    of a longer task, which would otherwise carry on with an unfinished result.
    """
    began = time.perf_counter()
    tol, limit = check_tolerance(tol), None if time_limit is None else read("time limit", time_limit, SECONDS)
    is_sized = any(each is not None for each in (rank, degree, max_cnots))
    if is_sized or str(init) != "warm" or str(model) not in _SUMS_OF_PRODUCTS or tol < _FINEST_ON_GRIDS:
        problem = problem.by_its_equation()
    request = check_request(problem, model, rank, degree, init, couplings, max_cnots)
    with explained_by(problem.implausible), located(problem.source):
        problem.check_posed()
    problem = problem.with_strips(narrow=not request.needs_training)
    budget = Budget(None if limit is None else limit - (time.perf_counter() - began), cancel)
    search = Search(problem, tol, seed_of(seed), budget, progress)
    search.wants_products = request.needs_training
    signals = budget.interruptible() if interruptible else nullcontext()
    init = "random" if request.random_start else "warm"
    # A trial step may leave the domain of a formula. It is then rejected as not finite, so NumPy need not warn.
    with signals, explained_by(problem.implausible), located(problem.source), np.errstate(all="ignore"):
        built = build(search, request)
        # The error is reported relative to the solution at the wanted time, where it may be far smaller than at other
        # times. If that alone misses the tolerance, solve again with a tighter one.
        if (ratio := _decay(built)) * built.shortfall.error > tol >= built.shortfall.error and budget.has_time():
            finer = build(search.within(budget, max(tol / ratio, ROUNDING_ERROR)), request)
            built = min(built, finer, key=lambda each: each.shortfall.error)
    found, shortfall = built.found, built.shortfall.of(ratio * built.shortfall.error)
    search, seconds = found.search.within(budget, tol), time.perf_counter() - began
    solution = conclude(search, built.fields, built.residual, shortfall, init, seconds, found.answered)
    solution, fields = replace(solution, extension=built.extension), built.fields.values()
    models = [piece.model for field in fields for piece in field.pieces]
    solution.diagnostics.warnings.extend(found.warnings)
    solution.diagnostics.warnings.extend(
        KEPT_AS_A_SERIES for each in models[:1] if request.fixed and not each.is_circuit
    )
    if request.random_start and len(problem.fields) > 1:
        solution = replace(solution, diagnostics=replace(solution.diagnostics, is_regression=True))
        solution.diagnostics.warnings.append(
            "Each unknown's model was fitted to the classical solution by regression, not trained on the equations. "
            "qpinn.Trainer trains a system on its equations."
        )
    if request.model.has_layer and not all(each.has_layer for each in models):
        solution.diagnostics.warnings.append(
            "The solution has no low rank, so its circuit is that of a series or a train, with no "
            "entangling layer. Fix the rank to train one."
        )
    return solution


def _decay(built: Built) -> float:
    """The largest ratio of a field's size over all times to its size at the wanted time.

    It is at least 1, and is 1 if no single time is wanted or the solve did not reach all times.
    """
    search, ratios = built.found.search, [1.0]
    for name, time_wanted in search.problem.wanted.items() if not built.found.answered else ():
        points, orders, problem = search.test_points.points, search.test_points.orders, search.problem
        then = points.copy()
        place = problem.inputs.index(name)
        then[:, place] = evaluate(problem.coordinates[place], {name: time_wanted})
        for field in built.fields.values():
            ratios.append(problem.error_unit(field(points, orders)) / problem.error_unit(field(then, orders)))
    return max(ratios)


def check_tolerance(tol: Figure) -> float:
    return read("tol", tol, replace(POSITIVE, example="0.001 or 1e-6").within(ROUNDING_ERROR, 1, "[)"))
