"""Sweeps over a user's own problem: solves it with several models and sizes, or trains it with several trainers, for
several seeds each."""

import re
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache, partial
from itertools import product
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from qpinn.catalogue import build_problem
from qpinn.errors import InputError, quoted
from qpinn.models.kinds import KINDS, ModelKind, is_ansatz, kind_of
from qpinn.pde.specification import PYTHON_FUNCTION
from qpinn.problems.base import Problem
from qpinn.reports.page import Page, Section, Table, cautions
from qpinn.reports.studies import Plot, interval_plot, keep
from qpinn.solving.solver import check_request, check_tolerance, solve_problem
from qpinn.solving.verdict import UNKNOWN_ERROR
from qpinn.studies import fingerprints
from qpinn.studies.jobs import Files, Job, Record, Study
from qpinn.studies.statistics import geometric_interval, grouped, interval_text
from qpinn.values.quantities import Figure

if TYPE_CHECKING:
    from qpinn.training.result import Reference
    from qpinn.training.trainer import Trainer

_SIZES = {"parameters": "Parameters", "qubits": "Qubits", "cnots": "CNOTs", "circuits": "Circuits run"}


class _Sweep(Study):
    """The base of both sweeps. A job that depends on the user's Python code has the code's digest in its name, so it
    runs again if the code changes."""

    title: str

    def __init__(self, problem: Problem, runs: int, tol: Figure) -> None:
        self._problem, self._runs, self._tol = problem, runs, check_tolerance(tol)
        self._keys = {"kind": problem.kind, "keys": problem.to_dict()}

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        settings: dict[str, Any] = {
            name: {
                **{key: max(run.get(key) or 0 for run in runs) or None for key in _SIZES},
                "converged": sum(run["status"] == "converged" for run in runs),
                "runs": len(runs),
                **{key: geometric_interval([run[key] for run in runs]) for key in ("error_estimate", "seconds")},
                "trained_on": runs[-1].get("trained_on"),
            }
            for name, runs in grouped(records, "setting").items()
        }
        plot = Plot(
            interval_plot({"": settings}, {"error_estimate": "Estimated error", "seconds": "Seconds"}), "By setting."
        )
        words = f"Geometric means over {self._runs} seeds, with 95% confidence intervals."
        section = Section("Results", [words], tables=[table(settings)], plots=keep({"errors": plot}, files))
        diverged = (run for run in records if run["status"] == "diverged")
        warnings = [
            *self._problem.implausible,
            *(
                f"{quoted(r['setting'])} diverged with seed {r['seed']}. Its error counts as {UNKNOWN_ERROR:.0e}."
                for r in diverged
            ),
        ]
        files["report.html"] = Page(self.title, cautions(warnings), [section]).html()
        return {"settings": settings, "warnings": warnings}


def table(settings: dict[str, Any]) -> Table:
    sizes = [key for key in _SIZES if any(each[key] for each in settings.values())]
    rows = [
        [
            name,
            *(f"{s[key]:,}" if s[key] else "" for key in sizes),
            s["trained_on"] or "",
            f"{s['converged']} of {s['runs']}",
            interval_text(s["error_estimate"]),
            interval_text(s["seconds"], ".2f"),
        ]
        for name, s in settings.items()
    ]
    return Table(
        ["Setting", *map(_SIZES.__getitem__, sizes), "Trained on", "Converged", "Estimated error", "Seconds"], rows
    )


def setting_name(model: str, rank: int | None, degree: int | None) -> str:
    return model + f"-rank{rank}" * bool(rank) + f"-degree{degree}" * bool(degree)


def _job_name(setting: str, seed: int, code: Sequence[Any]) -> str:
    if not code:
        return f"{setting}-{seed}"
    return f"{re.sub('[^A-Za-z0-9]+', '-', setting)[:40]}-{fingerprints.digest([setting, *code])}-{seed}"


def _listed(option: str, given: Any) -> list[Any]:
    """Return an option as a list, even if it is one value. NumPy's numbers become Python's, so that JSON can hold
    them."""
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values or not all(each is None or isinstance(each, str | Real) or is_ansatz(each) for each in values):
        raise InputError(f"{option}: {quoted(given)} is not a list of names or numbers. Give at least one.")
    return [each.item() if isinstance(each, np.generic) else each for each in values]


def _solve(
    built: Problem | None, ansatz: ModelKind | None, problem: dict[str, Any], setting: str, model: str, **options: Any
) -> Record:
    built = built or build_problem(problem["kind"], problem["keys"], "sweep")
    solution = solve_problem(built, model=ansatz or model, **options)
    summary, history = solution.summary(), solution.diagnostics.history
    record = {
        key: summary[key] for key in ("status", "error_estimate", "parameters", "qubits", "trained_on", "seconds")
    }
    # If an ansatz is a plain function, the solution holds a series instead, so count its parameters from the history.
    own = {"parameters": history[-1].parameters} if ansatz and history and not summary["qubits"] else {}
    return record | own | {"cnots": solution.model.cnots}


class Sweep(_Sweep):
    title = "A sweep over models and sizes"

    def __init__(
        self,
        problem: Problem,
        *,
        models: Sequence[str | ModelKind],
        ranks: Sequence[int | None],
        degrees: Sequence[int | None],
        runs: int,
        tol: Figure,
        init: str,
    ) -> None:
        super().__init__(problem, runs, tol)
        self._shared = {"problem": self._keys, "tol": self._tol, "init": init}
        models, ranks, degrees = map(_listed, ("models", "ranks", "degrees"), (models, ranks, degrees))
        names = [kind_of(each).name for each in models if is_ansatz(each)]
        if clashes := [name for name in names if name in KINDS or names.count(name) > 1]:
            raise InputError(f"models: two are called {quoted(clashes[0])}. Give each ansatz a name of its own.")
        # The network and an ansatz have no rank or degree, so each runs once whatever they are.
        self._settings = dict.fromkeys(
            (m, None, None) if m == "mlp" or is_ansatz(m) else (m, r, d) for m, r, d in product(models, ranks, degrees)
        )
        for model, rank, degree in self._settings:
            check_request(problem, model, rank, degree, init, None)

    @property
    def identity(self) -> dict[str, Any]:
        return {"study": "sweep", **self._shared}

    def jobs(self) -> list[Job]:
        jobs, problem = list[Job](), self._problem
        built = problem if PYTHON_FUNCTION in repr(self._keys) else None
        of_problem = list(fingerprints.of_problem(problem)) if built else []
        for model, rank, degree in self._settings:
            ansatz, name = (None, model) if isinstance(model, str) else (model, model.name)
            code = of_problem.copy()
            if ansatz:
                code += fingerprints.of_model(ansatz.start(problem.range_box(), None, None, np.random.default_rng(0)))
            setting = setting_name(name, rank, degree)
            options = {"setting": setting, "model": name, "rank": rank, "degree": degree}
            jobs += [
                Job(
                    _job_name(setting, seed, code),
                    partial(_solve, built, ansatz),
                    options | {"seed": seed} | self._shared,
                )
                for seed in range(self._runs)
            ]
        return sorted(jobs, key=lambda job: job.arguments["seed"])


@lru_cache(maxsize=1)
def _reference(problem: Problem, tolerance: float) -> "Reference":
    from qpinn.training.result import Reference

    return Reference.of(problem.by_its_equation(), tolerance, 0)


def _train(trainer: "Trainer", problem: Problem, tolerance: float, setting: str, seed: int) -> Record:
    from qpinn.training.trainer import DivergedError

    began, reference = time.perf_counter(), _reference(problem, tolerance)
    try:
        training = trainer.run(seed)
    except DivergedError:
        return {"status": "diverged", "error_estimate": UNKNOWN_ERROR, "seconds": time.perf_counter() - began}
    model, usage = training.model, training.usage
    error = min(reference.shortfall.error + reference.distance(training.models, training.constants), UNKNOWN_ERROR)
    return {
        "status": "converged" if error <= reference.search.tolerance else "not_converged",
        "error_estimate": error,
        "loss": float(training.losses[-1]),
        **{"parameters": training.trained_parameters, "qubits": model.qubits, "cnots": model.cnots},
        **{"circuits": usage and usage.circuits, "shots": usage and usage.shots},
        "trained_on": "equations",
        "seconds": training.seconds,
    }


def _named(trainers: Any) -> dict[str, "Trainer"]:
    """Return the trainers by name: a dict's keys, or else the names of their models."""
    from qpinn.training.trainer import Trainer

    every = list(trainers) if isinstance(trainers, Iterable) else [trainers]
    if isinstance(trainers, Mapping):
        every = list(trainers.values())
    if not every or not all(isinstance(each, Trainer) for each in every):
        raise InputError(f"trainers: {quoted(trainers)} is not a list or a dict of Trainers. Give at least one.")
    if isinstance(trainers, Mapping):
        return {str(name): each for name, each in trainers.items()}
    named = {kind_of(each.model).name: each for each in every if not callable(each.model)}
    if len(named) < len(every):
        raise InputError("trainers: their models' names do not tell them apart. Give a dict from names to trainers.")
    return named


class TrainerSweep(_Sweep):
    title = "A sweep over trainers"

    def __init__(self, problem: Problem, trainers: Any, *, runs: int, tol: Figure) -> None:
        def marks(problem: Problem) -> tuple[Any, str]:
            return problem.to_dict(), fingerprints.digest(fingerprints.of_problem(problem.by_its_equation()))

        super().__init__(problem, runs, tol)
        self._trainers, own = _named(trainers), marks(problem)
        for name, each in self._trainers.items():
            if marks(each.problem) != own:
                raise InputError(f"trainers: {quoted(name)} is for another problem. Give all of them the sweep's.")

    @property
    def identity(self) -> dict[str, Any]:
        return {"study": "sweep", "problem": self._keys, "tol": self._tol, "init": "trainers"}

    def jobs(self) -> list[Job]:
        codes = {name: list(fingerprints.of_trainer(each)) for name, each in self._trainers.items()}
        return [
            Job(
                _job_name(name, seed, codes[name]),
                partial(_train, each, self._problem, self._tol),
                {"setting": name, "seed": seed},
            )
            for name, each in self._trainers.items()
            for seed in range(self._runs)
        ]
