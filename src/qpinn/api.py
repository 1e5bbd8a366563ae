"""The verbs of the Python interface."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Any

from qpinn.arguments import FUNCTION, NAMES, PATH, TEXT, Kind, checked, instance
from qpinn.catalogue import DEFAULT_EXAMPLE, build_problem, read_problem
from qpinn.errors import InputError, quoted
from qpinn.limits import MAX_PATHS, MAX_RUNS
from qpinn.problems.base import Problem
from qpinn.solution.diagnostics import Step
from qpinn.solution.solution import Solution, answered_part
from qpinn.solution.storage import read_solution
from qpinn.values.quantities import Count, Figure
from qpinn.values.reader import seed_of, whole_number
from qpinn.writing import write_files

if TYPE_CHECKING:
    from qpinn.allocation.allocation import Allocation
    from qpinn.models.kinds import ModelKind
    from qpinn.planning.plan import Plan
    from qpinn.training.trainer import Trainer
    from qpinn.verification.verification import Verification

PathLike = str | os.PathLike[str]

_REPORTED = Kind(
    lambda each: isinstance(getattr(each, "solution", each), Solution), "a solution, an allocation or a plan"
)


class _Default(float):
    """Told apart from the same number given by a caller."""


_USUAL_TOLERANCE = _Default(1e-6)


def as_problem(problem: Problem | PathLike) -> Problem:
    if isinstance(problem, Problem):
        return problem
    if not isinstance(problem, str | os.PathLike):
        raise InputError(f"problem: {quoted(problem)} is not a problem. Give one, a file's path or an example's name.")
    return read_problem(problem)


@checked(progress=FUNCTION, couplings=NAMES, cancel=Kind(lambda each: isinstance(each, Event), "a threading.Event"))
def solve(
    problem: Problem | PathLike = DEFAULT_EXAMPLE,
    *,
    tol: Figure | None = _USUAL_TOLERANCE,
    model: "str | ModelKind" = "inspired",
    rank: Count | None = None,
    degree: int | Sequence[int] | None = None,
    init: str = "warm",
    couplings: Iterable[str] | None = None,
    max_cnots: Count | None = None,
    seed: Count = 0,
    time_limit: Figure | None = None,
    progress: Callable[[Step], None] | None = None,
    cancel: Event | None = None,
) -> Solution:
    """Solve a problem, given as an object, a file's path or an example's name.

    Args:
        tol: The error wanted over the problem's ranges: relative in the value, absolute in each weight. With an
            income or trading costs, which give fewer digits, the default is from 1e-3 to 1e-2.
        model: 'inspired', 'qpinn', 'counterpart', 'mlp', 'dqc', 'fourier', or an `ansatz`.
        rank: The number of product terms. By default, as many as `tol` needs.
        degree: The degree in every input, or one for each. By default, as high as `tol` needs.
        init: 'warm' turns solved coefficients into the model's parameters; 'random' trains them from scratch.
        couplings: For 'qpinn', the qubits that the entangling layer joins, as in ['t:y', 't.signal:z.selector'].
        max_cnots: Gives the most accurate circuit found within so many, in the compact layout. It chooses the rank,
            the degrees and, for 'qpinn', the couplings; any that are given are those to choose from.
        seed: Fixes every random choice.
        time_limit: Seconds after which the solve stops with its best result.
        progress: Called with each line of the history as it is made.
        cancel: Set it, from any thread, to end the solve with its best result.

    Returns:
        The best solution found, even if it misses `tol`: look at its `status` and its `reason`.

    Raises:
        InputError: If the problem or an option cannot be used.
    """
    problem = as_problem(problem)
    from qpinn.solving.solver import solve_problem

    return solve_problem(
        problem,
        tol=problem.usual_tolerance or _USUAL_TOLERANCE if tol is None or tol is _USUAL_TOLERANCE else tol,
        model=model,
        rank=rank,
        degree=degree,
        init=init,
        couplings=couplings,
        max_cnots=max_cnots,
        seed=seed,
        time_limit=time_limit,
        progress=progress,
        cancel=cancel,
        interruptible=True,
    )


@checked(variables=Kind(lambda each: NAMES.holds(each) and all(map(TEXT.holds, each)), "a list of names"))
def compile(
    polynomial: Any,
    *,
    construction: str = "tensor",
    variables: Sequence[str] | None = None,
    basis: str = "monomial",
    tol: Figure | None = None,
) -> Solution:
    """A solution whose circuit computes a polynomial on [-1, 1]^D, found with no training.

    Args:
        polynomial: A formula; an array of coefficients with one axis for each input; a dict with 'factors', one
            array (rank, degree + 1) for each input, and optionally 'weights'; or a function of arrays to approximate.
        construction: 'tensor' for a sum of products of low rank, or 'monomials'.
        variables: The inputs' names. By default a formula's own, x for a function, and otherwise x1, x2, ...
        basis: What arrays hold the coefficients of: 'monomial' or 'chebyshev'.
        tol: The error allowed, relative to the polynomial's size. By default 1e-12, or 5e-13 times a high degree.
    """
    from qpinn.solving.fitting.compilation import compile_polynomial

    return compile_polynomial(polynomial, construction, variables, basis, tol)


@checked(out=PATH, scheduler=TEXT, progress=FUNCTION)
def study(
    name: str,
    out: PathLike,
    *,
    runs: Count | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Run 'fixed-volatility', 'volatility-input', 'polynomial', 'fair', 'rivals', 'entanglement' or 'trainability',
    and return its summary.

    Args:
        out: The folder for the runs, figures and report. Runs already in it are not repeated.
        runs: Seeds for each model. By default the paper's number; or six for 'entanglement', or ten.
        scheduler: The address of a Dask scheduler to run on.
        progress: Called with the number of runs finished, and of runs in all.
    """
    from qpinn.studies.jobs import named_study, run_study

    runs = None if runs is None else whole_number("runs", runs, 1, MAX_RUNS)
    return run_study(named_study(name, runs), Path(out), scheduler, progress)


@checked(out=PATH, scheduler=TEXT, progress=FUNCTION)
def sweep(
    problem: Problem | PathLike,
    out: PathLike,
    *,
    models: "Sequence[str | ModelKind]" = ("inspired",),
    ranks: Sequence[int | None] = (None,),
    degrees: Sequence[int | None] = (None,),
    runs: Count = 5,
    tol: Figure = 1e-6,
    init: str = "warm",
    trainers: "Sequence[Trainer] | Mapping[str, Trainer] | None" = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> dict[str, Any]:
    """Solve a problem for every mix of model, rank and degree, over `runs` seeds. See `solve` and `study`.

    Args:
        trainers: Run these on the problem instead, and measure each result against an accurate solve. They are named
            by a dict's keys, or else after their models.
    """
    problem, runs = as_problem(problem), whole_number("runs", runs, 1, MAX_RUNS)
    from qpinn.studies.jobs import run_study
    from qpinn.studies.sweep import Sweep, TrainerSweep

    if trainers is not None:
        if (models, ranks, degrees, init) != (("inspired",), (None,), (None,), "warm"):
            raise InputError("trainers: each has its own model, size and start. Leave out those of the sweep.")
        return run_study(TrainerSweep(problem, trainers, runs=runs, tol=tol), Path(out), scheduler, progress)
    plan = Sweep(problem, models=models, ranks=ranks, degrees=degrees, runs=runs, tol=tol, init=init)
    return run_study(plan, Path(out), scheduler, progress)


@checked(solution=instance(Solution, "a solution, such as qpinn.load reads"), progress=FUNCTION)
def verify(
    solution: Solution,
    at: Mapping[str, float] | None = None,
    *,
    paths: Count = 2048,
    steps: Count | None = None,
    seed: Count = 0,
    progress: Callable[[str], None] | None = None,
) -> "Verification":
    """Bound a portfolio's value at one point, by default today, and compare it with a simulation of the policy."""
    point = solution.point((answered_part(solution) or solution).problem.typical_point if at is None else at)
    paths, seed = whole_number("paths", paths, 16, MAX_PATHS), seed_of(seed)
    steps = None if steps is None else whole_number("steps", steps, 4, MAX_PATHS)
    from qpinn.verification.verification import verify_solution

    return verify_solution(solution, point, paths, steps, seed, progress or (lambda _: None))


@checked(solution=_REPORTED, path=PATH, verification=Kind(lambda each: hasattr(each, "verdict"), "one of verify"))
def report(
    solution: "Solution | Allocation | Plan", path: PathLike, *, verification: "Verification | None" = None
) -> Path:
    """Write the self-contained HTML report of a solution, an allocation from market data or a plan, to `path`."""
    from qpinn.reports.solution import report_page

    write_files({Path(path): report_page(solution, verification).html()})
    return Path(path)


@checked(folder=PATH)
def load(folder: PathLike) -> Solution:
    """Read back a saved solution, from its folder or its `solution.json`."""
    stored = read_solution(Path(folder))
    problem = build_problem(stored.kind, stored.problem, folder)
    if stored.fields.keys() != set(problem.fields):
        problem = problem.by_its_equation()
    problem.adopt_frame(stored.frame)
    return Solution.of(problem, stored.fields, stored.diagnostics_for(problem), stored.seed, extension=stored.extension)
