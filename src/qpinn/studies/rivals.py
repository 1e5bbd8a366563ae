"""Compares the paper's models with the quantum PINNs that it argues against, at equal parameters and at equal CNOTs."""

import time
from dataclasses import replace
from functools import cache
from itertools import cycle, islice, product
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Box
from qpinn.catalogue import read_problem
from qpinn.models.base import Model
from qpinn.models.kinds import KINDS, RIVALS
from qpinn.pde.problem import PDE
from qpinn.problems.base import Problem
from qpinn.reports.page import Page, Section, Table
from qpinn.reports.studies import Plot, interval_plot, keep
from qpinn.solving.verdict import UNKNOWN_ERROR
from qpinn.studies.equal_terms import TRAIN, WARM_UP, descend, largest
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.merton import PaperProblem
from qpinn.studies.statistics import geometric_interval, grouped
from qpinn.training.result import Reference


class _Contest(NamedTuple):
    """One problem's budgets. `shares` divide a product's degree among the inputs, and each term has `points` points."""

    parameters: int
    cnots: int
    shares: tuple[float, ...]
    points: int = 256


_CONTESTS = {
    "oscillator": _Contest(32, 60, (1,), 64),
    "heat": _Contest(48, 80, (1, 1)),
    "burgers": _Contest(64, 120, (1, 2)),
    "merton": _Contest(64, 120, (3, 1, 1.5)),
    "drift": _Contest(80, 120, (1, 2, 1, 1)),
    "logistic": _Contest(100, 120, (2, 1, 1, 1, 1, 1), 512),
}
_BUDGETS = {"parameters": "Equal parameters", "cnots": "Equal CNOTs"}
_CIRCUITS = ("inspired", "qpinn", *RIVALS)
_TRIALS, _SCREEN, _FINISH = 3, replace(TRAIN, steps=15), replace(TRAIN, steps=85)
# The limit on a rival's qubits, as in the rivals' own papers. Each qubit doubles the cost of simulating the state.
_MOST_QUBITS = 6


def _problem(name: str) -> Problem:
    start = {"t": 0}
    if name == "oscillator":
        return PDE(
            pde={"equation": "u_tt + 1.6*u_t + 64.64*u = 0"},
            domain={"t": [0, 0.9]},
            conditions=[{"at": start, "equation": "u = 1"}, {"at": start, "equation": "u_t = -0.8"}],
        )
    if name == "drift":
        return PDE(
            pde={"equation": "u_t + c*u_x = k*u_xx"},
            domain={"t": [0, 1], "x": [0, 3]},
            parameters={"c": [0.5, 1.5], "k": [0.1, 0.5]},
            conditions=[{"at": at, "equation": "u = exp(-k*t)*sin(x - c*t)"} for at in (start, {"x": [0, 3]})],
        )
    if name == "logistic":
        return PDE(
            pde={"equation": "u_t = r*u*(1 - u/k) - h*u*cos(w*t)"},
            domain={"t": [0, 2]},
            parameters={"r": [1, 2], "k": [1, 2], "h": [0, 0.5], "w": [1, 2], "a": [0.2, 0.6]},
            conditions=[{"at": start, "equation": "u = a"}],
        )
    return PaperProblem(volatility_input=True, well_scaled=True) if name == "merton" else read_problem(f"pde-{name}")


@cache
def _reference(name: str) -> Reference:
    return Reference.of(_problem(name), 1e-5 if name == "logistic" else 1e-9, 0)


def _starts(problem: str, domain: Box, budget: str, name: str, seed: int) -> list[Model]:
    """Return `_TRIALS` random starts, each of another structure (see `largest`). If fewer structures fit the budget,
    they are repeated with other seeds."""
    contest, structures = _CONTESTS[problem], [1, 2, 3]
    if name in RIVALS:
        structures = [k for k in ([2, 4, 6] if len(domain) == 1 else structures) if k * len(domain) <= _MOST_QUBITS]

    def fits(model: Model) -> bool:
        return model.size <= contest.parameters if budget == "parameters" else (model.cnots or 0) <= contest.cnots

    def start(structure: int, trial: int) -> Any:
        return largest(name, structure, contest.shares, domain, _TRIALS * seed + trial, fits)

    possible = [each for each in structures if start(each, 0)]
    return [start(each, trial) for trial, each in enumerate(islice(cycle(possible), _TRIALS))]


def _run(problem: str, budget: str, model: str, seed: int) -> Record:
    reference, points = _reference(problem), _CONTESTS[problem].points
    equations = (posed := reference.search.problem).training_equations()
    starts, began = _starts(problem, equations.box, budget, model, seed), time.perf_counter()
    if isinstance(posed, PaperProblem):
        starts = [descend(each, posed.payoff_equations(), WARM_UP, seed, points)[1] for each in starts]
    _, best = min((descend(each, equations, _SCREEN, seed, points) for each in starts), key=lambda fit: fit[0])
    loss, best = descend(best, equations, _FINISH, seed, points)
    sizes = {"parameters": best.size, "qubits": best.qubits, "cnots": best.cnots}
    error = min(reference.distance({"value": best}, {}), UNKNOWN_ERROR)
    return sizes | {"loss": loss, "error": error, "seconds": time.perf_counter() - began}


class RivalsStudy(NamedStudy):
    def jobs(self) -> list[Job]:
        """List the jobs with each model's seeds adjacent, as those share its compiled code."""
        names = "problem", "budget", "model", "seed"
        return [
            Job("-".join(map(str, each)), _run, dict(zip(names, each, strict=True)))
            for each in product(_CONTESTS, _BUDGETS, KINDS, range(self.runs))
            if each[1] == "parameters" or each[2] in _CIRCUITS
        ]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        problems: dict[str, Any] = {
            name: {"inputs": len(_CONTESTS[name].shares)}
            | {
                budget: _compare(own, getattr(_CONTESTS[name], budget))
                for budget, own in grouped(runs, "budget").items()
            }
            for name, runs in grouped(records, "problem").items()
        }
        errors = {
            name: {
                model: {budget: each[budget]["models"].get(model, {}).get("error", [np.nan] * 3) for budget in _BUDGETS}
                for model in KINDS
            }
            for name, each in problems.items()
        }
        words = (
            f"Every model gets {_TRIALS} random starts, each of another rank, depth or number of qubits, and as large "
            f"as the budget allows. Each is trained for {_SCREEN.steps} steps of Levenberg-Marquardt on the same "
            f"points, and the one with the lowest loss for {_FINISH.steps} more. The error is the largest distance "
            f"from an accurate solve, as a geometric mean over {self.runs} seeds. It is all classical, with no shots."
        )
        plot = Plot(interval_plot(errors, _BUDGETS), "Errors, with 95% confidence intervals.")
        summary: dict[str, Any] = {"problems": problems, "verdict": _verdict(problems)}
        paragraphs = [summary["verdict"], words]
        section = Section("Results", paragraphs, tables=self.tables(summary), plots=keep({"errors": plot}, files))
        files["report.html"] = Page("The paper's models and their rivals", [], [section]).html()
        return summary

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        rows = [
            [
                f"{name}, {each['inputs']} input{'s' * (each['inputs'] > 1)}",
                f"{each[budget]['budget']} {unit}",
                *(f"{own['error'][0]:.1e}" if (own := each[budget]["models"].get(m)) else "" for m in KINDS),
                each[budget]["best_circuit"],
            ]
            for budget, unit in zip(_BUDGETS, ("parameters", "CNOTs"), strict=True)
            for name, each in summary["problems"].items()
        ]
        return [Table(["Problem", "Budget", *KINDS, "Best circuit"], rows)]


def _compare(records: list[Record], budget: int) -> dict[str, Any]:
    models: dict[str, Any] = {
        name: {key: max(run[key] or 0 for run in runs) or None for key in ("parameters", "qubits", "cnots")}
        | {key: geometric_interval([run[key] for run in runs]) for key in ("error", "seconds")}
        for name, runs in grouped(records, "model").items()
    }
    return {"budget": budget, "models": models, "best_circuit": min(_CIRCUITS, key=lambda name: models[name]["error"])}


def _verdict(problems: dict[str, Any]) -> str:
    def wins(budget: str) -> int:
        return sum(each[budget]["best_circuit"] not in RIVALS for each in problems.values())

    def is_classical(models: dict[str, Any]) -> bool:
        return min(models, key=lambda name: models[name]["error"]) not in _CIRCUITS

    classical = sum(is_classical(each["parameters"]["models"]) for each in problems.values())
    return (
        f"There are {len(problems)} problems. The paper's circuits are the best circuit on {wins('parameters')} of "
        f"them at equal parameters, and on {wins('cnots')} at equal CNOTs. At equal parameters, a classical model "
        f"beats every circuit on {classical} of them."
    )
