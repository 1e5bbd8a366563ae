"""The main functions of the Python interface."""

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
    """A default value, which can be told apart by identity from the same number given by a caller."""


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
    """Solve a portfolio problem or a PDE, and return the solution as a circuit model.

    Args:
        problem: A `Portfolio` or a `PDE`, the path of a problem file, or the name of a built-in example.
        tol: The error allowed over the problem's ranges: relative in the value, and absolute in each weight. The
            default is 1e-6, but looser where fewer digits can be had: from 1e-3 to 1e-2 with an income or trading
            costs, and 1e-4 for a portfolio or 1e-5 for a PDE with more than 32 inputs.
        model: The model that holds the solution: 'inspired', 'qpinn', 'counterpart', 'mlp', 'dqc', 'fourier', or one
            made by `ansatz`.
        rank: The number of product terms. By default, as many as `tol` needs.
        degree: The polynomial degree in every input, or a list with one for each. By default, as high as `tol` needs.
        init: 'warm' converts the classical solution's coefficients to the model's parameters. 'random' trains the
            parameters from a random start.
        couplings: For 'qpinn', the qubits that the entangling layer joins, as in `['t:y', 't.signal:z.selector']`.
        max_cnots: A budget of CNOT gates, counted in the compact layout. The result is the most accurate circuit found
            within it. The search chooses the rank, the degrees and, for 'qpinn', the couplings, so leave out `rank`,
            `degree` and `init`. Any `couplings` that are given are those to choose from.
        seed: The seed of every random choice.
        time_limit: The seconds after which the solve stops with its best result. By default there is no limit.
        progress: A function that is called with each step of the solve's history as it is made.
        cancel: An event. Set it, from any thread, to end the solve with its best result.

    Returns:
        The best `Solution` found, even if it misses `tol`. Check its `status` and its `reason`.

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
    """Build a circuit that computes a polynomial on [-1, 1]^D directly, with no training.

    Args:
        polynomial: A formula; an array of coefficients with one axis for each input; a function of arrays, which is
            approximated; or a dict with 'factors' and optionally 'weights', where 'factors' holds an array of shape
            (rank, degree + 1) for each input.
        construction: 'tensor' builds a sum of products of low rank, and 'monomials' a sum of monomials.
        variables: The inputs' names. By default they are a formula's own, x for a function, and otherwise x1, x2, ...
        basis: The basis of any arrays of coefficients: 'monomial' or 'chebyshev'.
        tol: The error allowed, relative to the polynomial's largest absolute value. By default it is 1e-12, or 5e-13
            times the highest degree if that is more.

    Returns:
        A `Solution` whose value is the polynomial. Its `status` says whether the circuit meets `tol`.

    Raises:
        InputError: If the polynomial or an option cannot be used.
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
    """Run one of the built-in studies, and write its results to a folder.

    Args:
        name: The study. 'fixed-volatility', 'volatility-input' and 'polynomial' reproduce the paper's experiments.
            'fair' compares its models under equal conditions, and 'rivals' compares them with other quantum PINNs.
            'entanglement' tests whether the entangling layer is worth its gates, and 'trainability' tests for a
            barren plateau.
        out: The folder for the runs, the figures and `report.html`. Runs that are already in it are not repeated.
        runs: The number of seeds for each model. By default it is 30 for 'fixed-volatility', as in the paper, 6 for
            'entanglement', and otherwise 10.
        scheduler: The address of a Dask scheduler to run on. By default the study runs on this machine.
        progress: A function that is called after each run with the number finished and the number in all.

    Returns:
        The study's summary as a dict, which is also written to `summary.json`.

    Raises:
        InputError: If an argument cannot be used, or if `out` holds a different study.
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
    """Solve a problem for every combination of model, rank and degree, with several seeds, and compare the results.

    Args:
        problem: A `Portfolio` or a `PDE`, the path of a problem file, or the name of a built-in example.
        out: The folder for the runs, the figures and `report.html`. Runs that are already in it are not repeated.
        models, ranks, degrees: The values to try for `model`, `rank` and `degree` of `solve`. A rank or a degree of
            None is chosen by the solver.
        runs: The number of seeds for each combination.
        tol, init: As for `solve`.
        trainers: A list or a dict of `Trainer` objects to run on the problem instead. Each result is measured against
            a solve to `tol`. They are named by the dict's keys, or else after their models. Leave out `models`,
            `ranks`, `degrees` and `init` if you give these.
        scheduler: The address of a Dask scheduler to run on. By default the sweep runs on this machine.
        progress: A function that is called after each run with the number finished and the number in all.

    Returns:
        A summary dict, which is also written to `summary.json`. Its `settings` give, for each combination or trainer,
        the model's size and the number of runs that converged. Their `error_estimate` and `seconds` are each a list of
        the geometric mean and the two ends of its 95% confidence interval.

    Raises:
        InputError: If an argument cannot be used, or if `out` holds a sweep of another problem, `tol` or `init`.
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
    """Check a portfolio's solved value at one point, by simulating its policy and by bounding the true value.

    Args:
        solution: The solution of a portfolio problem.
        at: The point to check, as a value for each variable by name. By default, today.
        paths: The number of paths to simulate, from 16 to 1,000,000.
        steps: The approximate number of time steps in the finest run. By default the steps are refined as needed.
        seed: The seed of the simulation.
        progress: A function that is called with a line of text at the start of each stage.

    Returns:
        A `Verification`, whose `verdict` is 'verified', 'rejected' or 'inconclusive'.

    Raises:
        InputError: If the solution is not a portfolio's, or if the point or an option cannot be used.
    """
    point = solution.point((answered_part(solution) or solution).problem.typical_point if at is None else at)
    paths, seed = whole_number("paths", paths, 16, MAX_PATHS), seed_of(seed)
    steps = None if steps is None else whole_number("steps", steps, 4, MAX_PATHS)
    from qpinn.verification.verification import verify_solution

    return verify_solution(solution, point, paths, steps, seed, progress or (lambda _: None))


@checked(solution=_REPORTED, path=PATH, verification=Kind(lambda each: hasattr(each, "verdict"), "one of verify"))
def report(
    solution: "Solution | Allocation | Plan", path: PathLike, *, verification: "Verification | None" = None
) -> Path:
    """Write a report as one self-contained HTML file.

    Args:
        solution: The `Solution`, `Allocation` or `Plan` to report on.
        path: The file to write. If a file there was edited, or was not written by qpinn, it is kept under another name.
        verification: A result of `verify` to include.

    Returns:
        The path of the report.

    Raises:
        InputError: If the file cannot be written.
    """
    from qpinn.reports.solution import report_page

    write_files({Path(path): report_page(solution, verification).html()})
    return Path(path)


@checked(folder=PATH)
def load(folder: PathLike) -> Solution:
    """Read a saved solution.

    Args:
        folder: The folder in which it was saved, or the path of its `solution.json`.

    Returns:
        The `Solution`, with its problem.

    Raises:
        InputError: If there is no saved solution there, or it cannot be read.
    """
    stored = read_solution(Path(folder))
    problem = build_problem(stored.kind, stored.problem, folder)
    if stored.fields.keys() != set(problem.fields):
        problem = problem.by_its_equation()
    problem.adopt_frame(stored.frame)
    return Solution.of(problem, stored.fields, stored.diagnostics_for(problem), stored.seed, extension=stored.extension)
