"""Reproduces the paper's two HJB experiments."""

import math
from typing import Any

import numpy as np

from qpinn.limits import THREADS
from qpinn.models import EntangledModel
from qpinn.reports.diagram import diagram
from qpinn.reports.page import Page, Section, Table, Verdict
from qpinn.reports.studies import Plot, keep, loss_curves, slice_plot, surfaces
from qpinn.solution.storage import model_from_dict, model_to_dict
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.merton import PaperProblem, exact_value
from qpinn.studies.protocols import shared_trainer
from qpinn.studies.statistics import grouped, summarise
from qpinn.tables.text import as_csv

# The results printed by Wang, Lisser, Sreekumar and Toffano: the mean and standard deviation of the loss, and then
# those of the error.
AUTHORS = {
    "fixed-volatility": {
        "qpinn": (2.6e-3, 9.6e-3, 2.6e-2, 5.3e-2),
        "inspired": (3.1e-3, 9.8e-3, 3.2e-2, 5.8e-2),
        "mlp": (8.8e-4, 7.3e-4, 4.9e-2, 2.1e-2),
        "counterpart": (7.8e-1, 2.3e-1, 3.5e-1, 4.5e-2),
    },
    "volatility-input": {
        "qpinn": (3.5e-4, 1.5e-4, 1.1e-1, 9.7e-2),
        "inspired": (5.9e-4, 4.7e-4, 7.0e-2, 5.8e-2),
        "mlp": (1.0e-3, 6.3e-4, 5.8e-2, 2.2e-2),
        "counterpart": (1.6e-1, 6.5e-2, 7.5e-1, 8.8e-2),
    },
}
AUTHORS_RUNS = {"fixed-volatility": 30, "volatility-input": 10}


def _run(experiment: str, model: str, seed: int) -> Record:
    training = shared_trainer(experiment, model).run(seed)
    assert isinstance(training.problem, PaperProblem)
    return {
        "parameters": training.trained_parameters,
        "loss": float(training.losses[-1]),
        **training.problem.errors(training.model),
        "losses": training.losses.tolist(),
        "trained": model_to_dict(training.model),
    }


class PaperStudy(NamedStudy):
    threads = THREADS

    def __init__(self, name: str, runs: int | None) -> None:
        super().__init__(name, runs or AUTHORS_RUNS[name])

    def jobs(self) -> list[Job]:
        return [
            Job(f"{model}-{seed}", _run, {"experiment": self.name, "model": model, "seed": seed})
            for seed in range(51, 51 + 100 * self.runs, 100)
            for model in AUTHORS[self.name]
        ]

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        return [table(summary["models"])]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        runs = grouped(records, "model")
        models = {name: self._beside_authors(name, summarise(group)) for name, group in runs.items()}
        curves = {name: np.array([run["losses"] for run in group]) for name, group in runs.items()}
        header = [f"{record['model']}-{record['seed']}" for record in records]
        files["losses.csv"] = as_csv(["epoch", *header], zip(range(2000), *(r["losses"] for r in records), strict=True))
        misses = [name for name, summary in models.items() if abs(summary["standard_errors_from_authors"]) > 3]
        verdict = Verdict(
            not misses,
            f"Not reproduced for {', '.join(misses)}." if misses else "Reproduced.",
            f"The test is a mean error within three standard errors of the authors', over {self.runs} runs.",
        )
        words = (
            "Mean ± deviation over runs. The error is the relative L2 distance from the exact value. The allocation "
            "error is the median over the grid and the runs; the true allocation is 0.95 at a volatility of 0.2."
        )
        losses = Plot(loss_curves(curves), "The geometric mean of the loss, with one geometric deviation each way.")
        plots = {"losses": losses} | self._first_run({name: group[0] for name, group in runs.items()})
        sections = [Section("Results", [words], tables=[table(models)]), Section("Figures", plots=keep(plots, files))]
        files["report.html"] = Page(f"The paper's experiment: {self.name}", [verdict], sections).html()
        return {"models": models}

    def _beside_authors(self, model: str, ours: dict[str, Any]) -> dict[str, Any]:
        theirs = dict(zip(("loss_mean", "loss_std", "error_mean", "error_std"), AUTHORS[self.name][model], strict=True))
        spread = math.sqrt(ours["error_std"] ** 2 / self.runs + theirs["error_std"] ** 2 / AUTHORS_RUNS[self.name])
        return ours | {
            "authors": theirs,
            "standard_errors_from_authors": (ours["error_mean"] - theirs["error_mean"]) / spread,
        }

    def _first_run(self, records: dict[str, Record]) -> dict[str, Plot]:
        models = {name: model_from_dict(record["trained"]) for name, record in records.items()}
        inputs, line = len(models["qpinn"].box), np.linspace(0.01, 0.99, 49)
        wealth, time = np.meshgrid(line, line)
        points = np.column_stack([wealth.ravel(), time.ravel(), np.full(wealth.size, 0.15)][:inputs])
        values = {"exact": exact_value(points)} | {name: m(points, ((0,) * inputs,))[0] for name, m in models.items()}
        grids = {name: value.reshape(wealth.shape) for name, value in values.items()}
        where = " at a volatility of 0.15" * (inputs == 3)
        plots = {
            "surfaces": Plot(
                surfaces(("x", "t"), wealth, time, grids), f"The first run's values{where}, with their errors."
            ),
            "slice": Plot(
                slice_plot(line, {n: g[len(line) // 2] for n, g in grids.items()}), f"The slice t = 0.5{where}."
            ),
        }
        entangled = models["qpinn"]
        assert isinstance(entangled, EntangledModel)
        for layout in ("paper", "compact"):
            circuit = entangled.circuit(layout).with_input_names(("x", "t", "sigma")[:inputs])
            plots[f"circuit-{layout}"] = Plot(diagram(circuit), f"The first run's QPINN in the {layout} layout.")
        return plots


def table(models: dict[str, dict[str, Any]]) -> Table:
    def spread(figures: dict[str, Any], name: str) -> str:
        return f"{figures[f'{name}_mean']:.1e} ± {figures[f'{name}_std']:.1e}"

    header = [
        "Model",
        "Parameters",
        "Loss",
        "Authors' loss",
        "Error",
        "Authors' error",
        "Gap in s.e.",
        "Allocation error",
    ]
    rows = [
        [
            name,
            str(ours["parameters"]),
            *(spread(figures, what) for what in ("loss", "error") for figures in (ours, ours["authors"])),
            f"{ours['standard_errors_from_authors']:+.1f}",
            f"{ours['allocation_error']:.2f}",
        ]
        for name, ours in models.items()
    ]
    return Table(header, rows)
