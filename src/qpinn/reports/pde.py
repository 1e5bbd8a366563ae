"""The sections of a PDE's report."""

from collections.abc import Mapping
from functools import partial
from itertools import groupby
from pathlib import Path
from textwrap import shorten
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.pde.problem import PDE
from qpinn.pde.specification import PYTHON_FUNCTION, listed
from qpinn.pde.terms import OperatorTerm
from qpinn.problems.domain import MOST_NAMED, some_of
from qpinn.reports.circuit import circuit_sections
from qpinn.reports.function import function_what_if, opening_point, slices
from qpinn.reports.page import Section, Table
from qpinn.reports.what_if import Answer
from qpinn.solution.solution import Solution

_MOST_PLOTTED = 8
_LONGEST_TITLE = 80
_OF_THE_RESIDUAL = (
    "These maps put the saved solution back into the equation. The solver's own residual, under Convergence, is "
    "usually far smaller, because it is measured before small terms are dropped to shorten the circuit. Dropping them "
    "changes the derivatives much more than the values, and the tolerance is on the values."
)


def exact_error(solution: Solution) -> float | None:
    """The largest error of any unknown against its `exact` formula, relative to that formula's largest magnitude.

    It is measured at sample points of the checked domain. None if there is no formula, or the answer is incomplete.
    """
    problem, errors = solution.problem, []
    if not isinstance(problem, PDE) or problem.exact is None or not _has_all_answers(solution):
        return None
    points = problem.checked_points(4096, np.random.default_rng(1))
    at = {axis.name: axis.value(column) for axis, column in zip(problem.checked_ranges(), points.T, strict=True)}
    at |= {name: np.full(len(points), time) for name, time in problem.wanted.items()}
    for unknown in range(len(problem.unknowns)):
        if (known := np.isfinite(exact := problem.exact_value(at, unknown))).any():
            apart = np.abs(_values(solution, problem, unknown, at) - exact)[known].max()
            errors.append(float(apart / (np.abs(exact[known]).max() or 1)))
    return max(errors, default=None)


def _has_all_answers(solution: Solution) -> bool:
    return solution.diagnostics.answered in ({}, {name: (time, time) for name, time in solution.problem.wanted.items()})


def _grouped(texts: Mapping[str, str]) -> list[list[str]]:
    """Table rows of a name and its text.

    If there are over `MOST_NAMED`, consecutive names with the same text share a row, and further rows are left out.
    """
    if len(texts) <= MOST_NAMED:
        return [[name, text] for name, text in texts.items()]
    groups = ((list(names), text) for text, names in groupby(texts, texts.__getitem__))
    rows = [[" to ".join(dict.fromkeys([names[0], names[-1]])), text] for names, text in groups]
    return rows[:MOST_NAMED] + [[f"{len(rows) - MOST_NAMED} more", "in solution.json"]] * (len(rows) > MOST_NAMED)


def _values(solution: Solution, problem: PDE, unknown: int, at: dict[str, Any]) -> Array:
    answers = solution.evaluate(at)
    return np.asarray(answers["values"][problem.unknowns[unknown]] if unknown else answers["value"])


def _errors(solution: Solution, problem: PDE, unknown: int, at: dict[str, Any]) -> Array:
    return np.asarray(_values(solution, problem, unknown, at) - problem.exact_value(at, unknown))


def _residuals(solution: Solution, problem: PDE, equation: OperatorTerm, at: dict[str, Any]) -> Array:
    grids = dict(zip(at, np.broadcast_arrays(*at.values()), strict=True))
    with np.errstate(all="ignore"):
        points = problem.model_points({name: grid.ravel() for name, grid in grids.items()})
        derivatives, unknowns = np.empty((len(equation.orders), len(points))), np.array(equation.operator.unknowns)
        for unknown in np.unique(unknowns):
            orders = tuple(order for order, own in zip(equation.orders, unknowns, strict=True) if own == unknown)
            derivatives[unknowns == unknown] = solution.fields[problem.fields[unknown]](points, orders)
        flat = equation.linearize(equation.prepare(points), derivatives)[0]
    return flat.reshape(next(iter(grids.values())).shape)


def _place(at: Any) -> str:
    if isinstance(at, str):
        return "the boundary" if at == "boundary" else f"the wall {at}"
    return ", ".join(f"{name} = {' and '.join(f'{each:g}' for each in ends)}" for name, ends in at.items())


def pde_title(problem: PDE) -> str:
    """The report's title: the name of the problem's file or example, then its first equation."""
    first, *others = map(str, listed(problem.to_dict()["pde"]["equation"]))
    equation = shorten(first, _LONGEST_TITLE, placeholder=" \u2026")
    equation = f"An equation for {some_of(problem.unknowns)}" if first == PYTHON_FUNCTION else equation
    name = Path(problem.source or "").stem
    # Omit the file names that qpinn itself writes, which do not identify the problem.
    return (
        f"{name}: " * (name not in ("", "problem", "solution")) + equation + f", and {len(others)} more" * bool(others)
    )


def pde_sections(solution: Solution, problem: PDE) -> list[Section]:
    keys, count = problem.to_dict(), len(problem.unknowns)
    rows = [["Equation", each] for each in listed(keys["pde"]["equation"])]
    rows += [[f"Wall {name}", f"{formula} < 0"] for name, formula in keys.get("walls", {}).items()]
    conditions = [[f"At {_place(each['at'])}", each.get("equation", "periodic")] for each in keys.get("conditions", ())]
    rows += conditions if len(conditions) <= 2 * MOST_NAMED else _grouped(dict(conditions))
    ends = {
        name: f"{low:g}" if low == high else f"from {low:g} to {high:g}" for name, (low, high) in problem.ranges.items()
    }
    constants = {name: f"{value:g}" for name, value in problem.spec.parameters.items() if isinstance(value, float)}
    rows += _grouped(ends) + _grouped(constants)
    rows += [[name, f"{value:.6g}, fitted to the data"] for name, value in problem.constants.items()]
    if problem.quality:
        rows += [
            [f"Standard error of {name}", f"{error:.2g}"] for name, error in problem.quality.standard_errors.items()
        ]
        rows.append(["Misfit to the data", f"{problem.quality.misfit:.2g}, as a root mean square"])
    names, error = list(enumerate(problem.unknowns[:_MOST_PLOTTED])), exact_error(solution)
    point = opening_point(solution, problem.walls)
    plot = partial(
        slices,
        solution,
        point,
        walls=problem.walls,
        among=len(names) * (1 + problem.has_equations + (error is not None)),
    )
    header, of = [f"Unknown{'s' * (count > 1)}", ", ".join(problem.unknowns)], " for {}" * (count > 1)
    sections = [
        Section(
            "Solution",
            [f"These are the first {_MOST_PLOTTED} unknowns."] * (count > _MOST_PLOTTED),
            charts=[
                plot(partial(_values, solution, problem, k), f"The solution{of}".format(n), title=n) for k, n in names
            ],
        ),
        function_what_if(
            solution, point, {n: Answer(("values", n) if k else ("value",)) for k, n in names}, problem.walls
        ),
        *circuit_sections(solution, point),
        Section("The problem", tables=[Table(header, rows, numeric=False)]),
    ]
    if error is not None:
        charts = [
            plot(
                partial(_errors, solution, problem, k), f"The solution{of} less the exact one".format(n), title="error"
            )
            for k, n in names
        ]
        words = f"The largest error is {error:.1e} of the exact solution's size."
        sections.append(Section("Error", [words], charts=charts))
    # A solution that is kept at a single time has no time derivative, so its residual cannot be computed.
    if problem.has_equations and all(low < high for low, high in problem.ranges.values()):
        charts = [
            plot(
                partial(_residuals, solution, problem, equation),
                f"The saved solution's residual in {f'equation {k}' if count > 1 else 'the equation'}, scaled",
                title="residual",
                is_rough=True,
            )
            for k, equation in enumerate(problem.terms()[: len(names)], 1)
        ]
        sections.append(Section("Residual of the saved solution", [_OF_THE_RESIDUAL], charts=charts))
    return sections
