"""Tests for a barren plateau, by measuring the variance of the gradient in a circuit's phases as the circuit grows.

The problem is a market of one asset, whose Sharpe ratio is the sum of any number of mean-reverting factors. Two
gradients are measured. An optimiser follows the gradient of the loss. A device must distinguish the gradient of <Z>
from shot noise, and that one differs by the circuit's classical scale.
"""

from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from qpinn.arrays import order_of
from qpinn.models import CounterpartModel, EntangledModel, Shape
from qpinn.models.base import circuit_margins
from qpinn.models.couplings import Coupling
from qpinn.portfolio.problem import Portfolio
from qpinn.reports.page import Page, Section, Table
from qpinn.reports.studies import Plot, curves_plot, keep
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.choice import find
from qpinn.solving.fitting.collocation import Collocation
from qpinn.solving.fitting.fit import Fit
from qpinn.studies.jobs import Files, Job, NamedStudy, Record
from qpinn.studies.statistics import geometric_interval, grouped, interval_text

_USUAL = {"inputs": 4, "degree": 4, "rank": 2}
_SIZES = {"inputs": (2, 3, 4, 6, 8, 12, 16, 20), "degree": (2, 4, 8, 16, 32), "rank": (1, 2, 4, 8, 16)}
_STARTS = ("random", "random, layer", "warm", "warm, layer")
_GRADIENTS = {"loss": "the loss", "output": "<Z>"}
_DRAWS, _POINTS = 8, 48
# The standard deviation of the noise that a solve adds to each phase of a warm start before training, in radians; and
# the output scale of a random start, which is the size of a rate of return.
_KICK, _SCALE = 1e-2, 0.05


@cache
def _solved(inputs: int) -> Fit[Any]:
    names, share = [f"y{j}" for j in range(1, inputs)], (inputs - 1) ** -0.5
    problem = Portfolio(
        horizon=10,
        investor={"risk_aversion": 4},
        market={"rate": 0.02, "correlations": [["stock", name, -0.5 * share] for name in names]},
        assets={"stock": {"drift": f"0.02 + 0.2*(0.3 + {share}*({' + '.join(names)}))", "volatility": 0.2}},
        factors={name: {"drift": f"-0.3*{name}", "volatility": 0.1, "range": [-0.2, 0.2]} for name in names},
    )
    search = Search(problem, 1e-4, 0)
    search.wants_products = True
    return find(search).warm_start().fit


def _start(kind: str, solved: Fit[Any], shape: Shape, rng: np.random.Generator) -> EntangledModel:
    """Return the model for this kind of start, before `_run` perturbs its phases."""
    box = solved.equations.box
    couplings: list[Coupling] | None = None if "layer" in kind else []
    if "random" in kind:
        model = EntangledModel.random(box.scaled(circuit_margins(shape.degrees)), shape, rng)
        return replace(model, scale=_SCALE).coupled(couplings)
    polynomial = solved.model.polynomial.leading(shape.rank).with_degrees(shape.degrees)
    polynomial = CounterpartModel.computing(box, polynomial).grown(shape, rng, 1e-6).polynomial
    return EntangledModel.computing(box, polynomial).coupled(couplings)


def _run(inputs: int, degree: int, rank: int, seed: int) -> Record:
    record, value = {}, (order_of(inputs),)
    with np.errstate(all="ignore"):
        solved = _solved(inputs)
    for kind in _STARTS:
        rng = np.random.default_rng([seed, inputs, degree, rank])
        start = _start(kind, solved, Shape(rank, (degree,) * inputs), rng)
        collocation = Collocation(solved.equations, start, rng, _POINTS)
        tables = start.tabulate(solved.equations.terms[0].sample(_POINTS, rng)[0], value)
        is_angle = np.concatenate([np.full(g.size, name != "weights") for name, g in start.parameters.items()])
        untrained = np.sum(collocation.residual(replace(start, scale=0.0)) ** 2)
        to_z = np.full((1, _POINTS), 1 / (start.scale * np.abs(start.weights).sum()))
        of_loss, of_output = [], []
        for _ in range(_DRAWS):
            steps = (
                rng.uniform(-2 * np.pi, 2 * np.pi, start.size) if "random" in kind else rng.normal(0, _KICK, start.size)
            )
            model = start.moved(is_angle * steps)
            of_loss.append(2 * collocation.jacobian(model)[is_angle] @ collocation.residual(model) / untrained)
            of_output.append(model.jacobian(tables, value, to_z)[is_angle])
        record[f"loss, {kind}"] = float(np.var(of_loss, axis=0, ddof=1).mean())
        record[f"output, {kind}"] = float(np.var(of_output, axis=(0, 2), ddof=1).mean())
    return record


class TrainabilityStudy(NamedStudy):
    def jobs(self) -> list[Job]:
        sizes = {tuple((_USUAL | {name: size}).values()) for name, every in _SIZES.items() for size in every}
        return [
            Job("-".join(map(str, (*own, seed))), _run, dict(zip(_USUAL, own, strict=True)) | {"seed": seed})
            for own, seed in product(sorted(sizes), range(self.runs))
        ]

    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        along = {
            name: [run for run in records if all(run[key] == size for key, size in _USUAL.items() if key != name)]
            for name in _SIZES
        }
        summary: dict[str, Any] = {
            gradient: {start: _trends(along, f"{gradient}, {start}") for start in _STARTS} for gradient in _GRADIENTS
        }
        curves = {
            f"Gradient of {title}, by {name}": {
                start: {int(size): each for size, each in own["variance"][name].items()}
                for start, own in summary[gradient].items()
            }
            for name in _SIZES
            for gradient, title in _GRADIENTS.items()
        }
        figure = curves_plot(curves, [name for name in _SIZES for _ in _GRADIENTS], "variance")
        words = [
            verdict(summary),
            "The market has one asset, and a factor for each input but time. The loss is the mean square of its HJB "
            f"equation at {_POINTS} points, over that of a zero model. A random start has uniform phases. A warm one "
            f"is the classical solution, cut to the rank and the degree, with noise of {_KICK} on each phase. "
            f"Variances are over {_DRAWS} draws, averaged over the angles, and figures are geometric means over "
            f"{self.runs} seeds. What does not vary is at {_USUAL['inputs']} inputs, degree {_USUAL['degree']} and "
            f"rank {_USUAL['rank']}.",
        ]
        plots = keep({"variances": Plot(figure, "With 95% confidence intervals.")}, files)
        section = Section("Results", words, tables=self.tables(summary), plots=plots)
        files["report.html"] = Page("Is there a barren plateau?", [], [section]).html()
        return summary | {"verdict": verdict(summary)}

    def tables(self, summary: dict[str, Any]) -> list[Table]:
        ends = [str(size) for size in (_SIZES["inputs"][0], _SIZES["inputs"][-1])]
        rows = [
            [
                f"{title}: {start}",
                *(f"{own['variance']['inputs'][size][0]:.0e}" for size in ends),
                *(interval_text(own["factor"][name], ".2f") for name in _SIZES),
            ]
            for gradient, title in _GRADIENTS.items()
            for start, own in summary[gradient].items()
        ]
        header = [
            "Gradient of what: from which start",
            *(f"At {size} inputs" for size in ends),
            "Factor for each input",
        ]
        return [Table([*header, "For twice the degree", "For twice the rank"], rows)]


def _trends(along: dict[str, list[Record]], key: str) -> dict[str, Any]:
    """Return the variance at each size, and the factor by which it changes with one more input, or with twice the
    degree or rank."""

    def factor(runs: list[Record], name: str) -> float:
        sizes = np.array([run[name] for run in runs])
        logs = np.log([max(run[key], 1e-300) for run in runs])
        return float(np.exp(np.polyfit(sizes if name == "inputs" else np.log2(sizes), logs, 1)[0]))

    factors = {
        name: geometric_interval([factor(own, name) for own in grouped(runs, "seed").values()])
        for name, runs in along.items()
    }
    variances = {
        name: {str(size): geometric_interval([run[key] for run in own]) for size, own in grouped(runs, name).items()}
        for name, runs in along.items()
    }
    # A plateau is a variance that more than halves with each input. No power law falls so fast over this range.
    return {"variance": variances, "factor": factors, "is_barren": factors["inputs"][2] < 0.5}


def verdict(summary: dict[str, Any]) -> str:
    sentences = []
    for gradient, title in _GRADIENTS.items():
        barren, free = (
            [f"'{s}'" for s, own in summary[gradient].items() if own["is_barren"] == so] for so in (True, False)
        )
        found = f"there is a barren plateau from {', '.join(barren)}" if barren else "no start has a barren plateau"
        avoided = f"It is avoided from {', '.join(free)}." if free else "No start avoids it."
        sentences.append(f"In the gradient of {title}, {found}. {avoided * bool(barren)}".strip())
    return " ".join([*sentences, "A plateau here is a variance that more than halves with each input."])
