"""Tests whether the entangling layer is worth its gates, by comparing both circuit models' errors at equal CNOTs."""

import time
from functools import cache
from typing import Any

import numpy as np

from qpinn.catalogue import read_problem
from qpinn.problems.base import Problem
from qpinn.reports.page import Page, Section, Table
from qpinn.reports.studies import Plot, curves_plot, keep
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.choice import find
from qpinn.solving.fitting.budgeted import BudgetFitter
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.request import check_request
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.merton import PaperProblem
from qpinn.studies.statistics import geometric_interval, grouped, interval_text

_BUDGETS = {
    "fixed-volatility": (24, 32, 40, 56),
    "volatility-input": (48, 72, 112, 160),
    "predictable": (32, 48, 72, 112),
    "log-volatility": (32, 48, 72, 112),
}
_MODELS = ("inspired", "qpinn")
_TOLERANCE = 1e-9


@cache
def _solved(name: str) -> tuple[Problem, WarmStart]:
    is_papers = name in ("fixed-volatility", "volatility-input")
    problem = (
        PaperProblem(volatility_input=name == "volatility-input", well_scaled=True) if is_papers else read_problem(name)
    )
    found = find(Search(problem, _TOLERANCE, 0))
    return found.search.problem, found.warm_start()


def _run(problem: str, model: str, budget: int, seed: int) -> Record:
    with np.errstate(all="ignore"):
        (posed, start), began = _solved(problem), time.perf_counter()
        # The warm start holds its answers at the test points of seed 0, so the search must have the same points.
        search = Search(posed, _TOLERANCE, 0)
        search.rng = np.random.default_rng([seed, budget])
        fit, gap = BudgetFitter(search, start, check_request(posed, model, None, None, "warm", None, budget)).run()
    cost, shape = fit.model.circuit("compact").in_cnots().cost(), fit.model.shape
    return {
        "error": start.error + gap,
        "cnots": cost.gates["cx"],
        "rank": shape.rank,
        "degrees": list(shape.degrees),
        "couplings": len(getattr(fit.model, "couplings", ())),
        "scale": cost.scale,
        "seconds": time.perf_counter() - began,
    }


class EntanglementStudy(NamedStudy):
    usual_runs = 6

    def jobs(self) -> list[Job]:
        return [
            Job(
                f"{name}-{model}-{budget}-{seed}",
                _run,
                {"problem": name, "model": model, "budget": budget, "seed": seed},
            )
            for seed in range(self.runs)
            for name, budgets in _BUDGETS.items()
            for budget in budgets
            for model in _MODELS
        ]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        problems: dict[str, Any] = {
            name: {"budgets": {str(n): _compared(own) for n, own in grouped(runs, "budget").items()}} | _gains(runs)
            for name, runs in grouped(records, "problem").items()
        }
        summary = {"problems": problems} | _gains(records)
        curves = {
            name: {m: {int(n): own[m]["error"] for n, own in each["budgets"].items()} for m in _MODELS}
            for name, each in problems.items()
        }
        plot = Plot(
            curves_plot(curves, ["CNOTs allowed"] * len(curves), "largest error"), "With 95% confidence intervals."
        )
        words = [
            verdict(summary),
            "Each run is the search of solve --max-cnots, with as many candidates and steps for both models. It fits "
            "circuits to an accurate classical solution, and the error is the largest difference from that: in the "
            f"value and, for a market, in the weight. Figures are geometric means over {self.runs} seeds. The scale is "
            "the factor on <Z>, and the shots for a given error grow as its square.",
        ]
        section = Section("Results", words, tables=self.tables(summary), plots=keep({"errors": plot}, files))
        files["report.html"] = Page("What the entangling layer buys", [], [section]).html()
        return summary | {"verdict": verdict(summary)}

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        rows = [
            [f"{name}, {budget}", *(interval_text(own[m]["error"]) for m in _MODELS), f"{own['qpinn']['couplings']:g}"]
            for name, each in summary["problems"].items()
            for budget, own in each["budgets"].items()
        ]
        gains = [
            [name, *(interval_text(each[key], ".2g") for key in ("gain", "scale_ratio"))]
            for name, each in (summary["problems"] | {"All": summary}).items()
        ]
        return [
            Table(["Problem", "Error: inspired / qpinn", "Scale: qpinn / inspired"], gains),
            Table(["Problem, CNOTs", "Error of inspired", "Error of qpinn", "Its couplings"], rows),
        ]


def _compared(runs: list[Record]) -> dict[str, Any]:
    return _gains(runs) | {
        model: {key: geometric_interval([run[key] for run in own]) for key in ("error", "scale", "seconds")}
        | {"couplings": float(np.median([run["couplings"] for run in own]))}
        for model, own in grouped(runs, "model").items()
    }


def _gains(runs: list[Record]) -> dict[str, list[float]]:
    """Return the factors by which the layer reduces the error and increases the scale, each as a geometric mean with
    its confidence interval. Each seed counts as one trial."""

    def ratio(key: str, over: str) -> list[float]:
        trials = (
            [np.log(r[key]) * (1 if r["model"] == over else -1) for r in own] for own in grouped(runs, "seed").values()
        )
        return geometric_interval([np.exp(2 * np.mean(each)) for each in trials])

    return {"gain": ratio("error", "inspired"), "scale_ratio": ratio("scale", "qpinn")}


def verdict(summary: dict[str, Any]) -> str:
    _, low, high = gain = summary["gain"]
    finding = "helps" if low > 1 else "hurts" if high < 1 else "makes no difference that these seeds can show"
    return (
        f"The layer {finding}: at equal CNOTs, the error without it is {interval_text(gain, '.2g')} times that with it."
    )
