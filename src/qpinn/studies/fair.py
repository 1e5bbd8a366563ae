"""Compares the four models with the same optimiser, points and parameter budget, from well-scaled starts."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from qpinn.catalogue import read_problem
from qpinn.models import MODELS
from qpinn.models.base import Function
from qpinn.problems.base import Problem
from qpinn.reports.page import Page, Section, Table
from qpinn.reports.studies import Plot, interval_plot, keep
from qpinn.solving.solver import solve_problem
from qpinn.studies.equal_terms import TRAIN, WARM_UP, descend, largest
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.merton import PaperProblem
from qpinn.studies.statistics import geometric_interval, grouped, interval_text, summarise

# Each problem's parameter budget, and the proportions in which a model's degree is divided among the inputs.
_PROBLEMS = {"fixed-volatility": (40, (3, 1)), "volatility-input": (64, (3, 1, 1.5)), "predictable": (48, (2, 1))}
_POINTS = 256
_STRUCTURES = (1, 2, 3, 4)
_QUESTIONS = {"entangling layer": ("qpinn", "inspired"), "phases": ("inspired", "counterpart")}
_MEASURES = {"error": "Value error", "allocation_error": "Allocation error", "seconds": "Seconds"}


@cache
def _posed(name: str) -> tuple[Problem, Callable[[Function], dict[str, float]]]:
    """The problem, and the function that gives a model's errors."""
    if name != "predictable":
        paper = PaperProblem(volatility_input=name == "volatility-input", well_scaled=True)
        return paper, paper.errors
    problem = read_problem(name)
    times, sharpes = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 10, 50), np.linspace(-0.1, 0.7, 50)))
    at = {"t": times, "x": np.ones_like(times), "sharpe": sharpes}
    readout, accurate = problem.readout(at), solve_problem(problem, tol=1e-11, model="counterpart").evaluate(at)

    def errors(model: Function) -> dict[str, float]:
        answers = readout(model)
        return {
            "error": float(np.linalg.norm(answers["value"] - accurate["value"]) / np.linalg.norm(accurate["value"])),
            "allocation_error": float(
                np.median(np.abs(answers["allocation"]["stock"] - accurate["allocation"]["stock"]))
            ),
        }

    return problem, errors


def _run(problem: str, model: str, seed: int) -> Record:
    posed, errors = _posed(problem)
    equations, (budget, shares) = posed.equations(), _PROBLEMS[problem]
    began, fits = time.perf_counter(), []
    for structure in _STRUCTURES:
        if start := largest(model, structure, shares, equations.box, seed, lambda each: each.size <= budget):
            if isinstance(posed, PaperProblem):
                _, start = descend(start, posed.payoff_equations(), WARM_UP, seed, _POINTS)
            else:
                # In this problem the model's output is a rate of return, so start at the size of one.
                start = replace(start, scale=0.05)
            fits.append((*descend(start, equations, TRAIN, seed, _POINTS), structure))
    seconds = time.perf_counter() - began
    loss, best, structure = min(fits, key=lambda fit: fit[0])
    return {
        "parameters": best.size,
        "structure": structure,
        "loss": loss,
        **errors(best),
        "seconds": seconds,
        "cnots": best.cnots,
    }


class FairStudy(NamedStudy):
    def jobs(self) -> list[Job]:
        return [
            Job(f"{problem}-{model}-{seed}", _run, {"problem": problem, "model": model, "seed": seed})
            for seed in range(self.runs)
            for problem in _PROBLEMS
            for model in MODELS
        ]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        problems = {name: _compare(grouped(group, "model")) for name, group in grouped(records, "problem").items()}
        words = (
            f"Every model is trained by Levenberg-Marquardt on the same {_POINTS} points a term, from a random start. "
            "A run tries ranks 1 to 4 (depths, for the network), each as large as the parameter budget allows, and "
            f"keeps the lowest training loss. Figures are geometric means over {self.runs} seeds, with 95% confidence "
            "intervals. Seconds cover all four tries."
        )
        intervals = {name: {m: s["intervals"] for m, s in each["models"].items()} for name, each in problems.items()}
        plot = Plot(
            interval_plot(intervals, dict(list(_MEASURES.items())[:2])), "Errors, with 95% confidence intervals."
        )
        results, ratios = _tables(problems)
        sections = [
            Section("Results", [words], tables=[results], plots=keep({"errors": plot}, files)),
            Section(
                "Two questions",
                ["Ratios of errors, paired by seed. Below 1, the first model is better."],
                tables=[ratios],
            ),
        ]
        files["report.html"] = Page("A fair comparison of the four models", [], sections).html()
        return {
            "models": {name: summarise(group) for name, group in grouped(records, "model").items()},
            "problems": problems,
        }

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        return list(_tables(summary["problems"]))


def _compare(runs: dict[str, list[Record]]) -> dict[str, Any]:
    def column(model: str, key: str) -> Any:
        return np.array([run[key] for run in runs[model]])

    models = {
        name: summarise(group)
        | {"intervals": {key: geometric_interval(column(name, key)) for key in _MEASURES}}
        | {"cnots": None if group[0]["cnots"] is None else geometric_interval(column(name, "cnots"))}
        for name, group in runs.items()
    }
    ratios = {
        question: {key: geometric_interval(column(first, key) / column(second, key)) for key in list(_MEASURES)[:2]}
        for question, (first, second) in _QUESTIONS.items()
    }
    return {"models": models, "ratios": ratios}


def _tables(problems: dict[str, Any]) -> tuple[Table, Table]:
    results = [
        [
            f"{problem}, {name}",
            str(model["parameters"]),
            *(interval_text(model["intervals"][key], ".2f" if key == "seconds" else ".1e") for key in _MEASURES),
            f"{model['cnots'][0]:.0f}" if model["cnots"] else "",
        ]
        for problem, each in problems.items()
        for name, model in each["models"].items()
    ]
    ratios = [
        [
            f"{problem}: {' / '.join(_QUESTIONS[question])}",
            *(interval_text(ratio, ".3g") for ratio in each["ratios"][question].values()),
        ]
        for question in _QUESTIONS
        for problem, each in problems.items()
    ]
    return Table(["Problem, model", "Parameters", *_MEASURES.values(), "CNOTs"], results), Table(
        ["Ratio", *list(_MEASURES.values())[:2]], ratios
    )
