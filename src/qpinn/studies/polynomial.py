"""Reproduces the paper's polynomial experiment by training, and compares that with compiling the polynomial
directly."""

from typing import Any

import numpy as np

from qpinn.formulas.expressions import evaluate
from qpinn.formulas.parser import parse
from qpinn.limits import THREADS
from qpinn.models.base import Function
from qpinn.reports.diagram import diagram
from qpinn.reports.page import Page, Section, Table
from qpinn.reports.studies import Plot, keep, loss_curves, surfaces
from qpinn.solution.storage import model_from_dict, model_to_dict
from qpinn.solving.fitting.compilation import compile_polynomial
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.protocols import POLYNOMIAL, shared_trainer
from qpinn.tables.text import as_csv

_AUTHORS = {"relative_error": 1.06e-5, "max_error": 9.01e-6}


def _on_grid(model: Function, count: int) -> tuple[Any, Any, Any, Any]:
    first, second = np.meshgrid(*[np.linspace(-1, 1, count)] * 2)
    exact = evaluate(parse(POLYNOMIAL, {"x1": "x1", "x2": "x2"}, "polynomial"), {"x1": first[:1], "x2": second[:, :1]})
    return (
        first,
        second,
        exact,
        model(np.column_stack([first.ravel(), second.ravel()]), ((0, 0),))[0].reshape(exact.shape),
    )


def _errors(model: Function) -> dict[str, float]:
    *_, exact, found = _on_grid(model, 1000)
    return {
        "relative_error": float(np.linalg.norm(found - exact) / np.linalg.norm(exact)),
        "max_error": float(np.abs(found - exact).max()),
    }


def _run(seed: int) -> Record:
    training = shared_trainer("polynomial", "inspired").run(seed)
    return {
        "parameters": training.trained_parameters,
        "loss": float(training.losses.min()),
        **_errors(training.model),
        "losses": training.losses.tolist(),
        "trained": model_to_dict(training.model),
    }


class PolynomialStudy(NamedStudy):
    threads = THREADS

    def jobs(self) -> list[Job]:
        return [Job(f"seed-{seed}", _run, {"seed": seed}) for seed in range(self.runs)]

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        lines = {"trained, best seed": summary, "compiled": summary["compiled"]}
        rows = [[name, f"{each['relative_error']:.1e}", f"{each['max_error']:.1e}"] for name, each in lines.items()]
        return [Table(["", "relative error", "largest error"], rows)]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        best = min(records, key=lambda record: record["relative_error"])
        compiled = compile_polynomial(POLYNOMIAL, "tensor", None, "monomial", None)
        compiled_errors = _errors(compiled.model)
        lines = {
            f"Trained, best of {len(records)} seeds": best,
            "Compiled": compiled_errors,
            "The paper, one seed": _AUTHORS,
        }
        lines |= {f"Seed {record['seed']}": record for record in records}
        rows = [[name, *(f"{errors[key]:.2e}" for key in _AUTHORS)] for name, errors in lines.items()]
        losses = np.array([record["losses"] for record in records])
        files["losses.csv"] = as_csv(
            ["epoch", *(f"seed-{r['seed']}" for r in records)],
            ([k, *row] for k, row in enumerate(losses.T.tolist())),
        )
        first, second, exact, trained = _on_grid(model_from_dict(best["trained"]), 49)
        grids = {"exact": exact, "trained": trained, "compiled": _on_grid(compiled.model, 49)[-1]}
        plots = {
            "surfaces": Plot(surfaces(("x1", "x2"), first, second, grids), "The polynomial and both circuits."),
            "losses": Plot(
                loss_curves({"all seeds": losses, "best seed": np.array([best["losses"]])}), "The training loss."
            ),
            "circuit-compact": Plot(diagram(compiled.circuit(gates="native")), "The compiled circuit."),
        }
        results = Table(["On a grid of 1000 x 1000", "Relative L2 error", "Largest error"], rows)
        sections = [
            Section("Results", [POLYNOMIAL, "Each seed keeps its epoch with the lowest loss."], tables=[results]),
            Section("Figures", plots=keep(plots, files)),
        ]
        files["report.html"] = Page("The paper's experiment: polynomial", [], sections).html()
        seeds = [{key: record[key] for key in ("seed", *_AUTHORS)} for record in records]
        return {key: best[key] for key in _AUTHORS} | {"compiled": compiled_errors, "authors": _AUTHORS, "seeds": seeds}
