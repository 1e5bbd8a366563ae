"""The sections of a PDE's report."""

from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.pde.problem import PDE
from qpinn.problems.domain import box_of, probe_points
from qpinn.reports.function import slices
from qpinn.reports.page import Section, Table
from qpinn.solution.solution import Solution


def exact_error(solution: Solution) -> float | None:
    """The largest distance from a PDE's `exact` formula, relative to its size, where the error is judged."""
    problem = solution.problem
    if not isinstance(problem, PDE) or problem.exact is None:
        return None
    axes = problem.judged_ranges()
    points = probe_points(box_of(axes), 4096, np.random.default_rng(1))
    at = {axis.name: axis.value(column) for axis, column in zip(axes, points.T, strict=True)}
    exact = problem.exact_value(at)
    known = np.isfinite(exact)
    return (
        float(np.abs(solution.value(at) - exact)[known].max() / (np.abs(exact[known]).max() or 1))
        if known.any()
        else None
    )


def pde_sections(solution: Solution, problem: PDE) -> list[Section]:
    keys = problem.to_dict()
    rows = [["Equation", keys["pde"]["equation"]]]
    for condition in keys.get("conditions", ()):
        place = condition["at"]
        where = (
            "the boundary"
            if place == "boundary"
            else "".join(f"{k} = {' and '.join(f'{e:g}' for e in v)}" for k, v in place.items())
        )
        rows.append([f"At {where}", condition.get("equation", "periodic")])
    rows += [[name, f"from {low:g} to {high:g}"] for name, (low, high) in problem.ranges.items()]
    rows += [[name, f"{value:g}"] for name, value in problem.spec.parameters.items() if isinstance(value, float)]
    rows += [[name, f"{value:.6g}, fitted to the data"] for name, value in problem.constants.items()]
    if problem.quality:
        rows += [
            [f"Standard error of {name}", f"{error:.2g}"] for name, error in problem.quality.standard_errors.items()
        ]
        rows.append(["Misfit to the data", f"{problem.quality.misfit:.2g}, as a root mean square"])
    sections = [
        Section("The problem", tables=[Table(["Unknown", problem.spec.pde.unknown], rows, numeric=False)]),
        Section("Solution", plots=[slices(problem, solution.value, "The solution")]),
    ]
    if problem.has_equations:
        equation = problem.equations().terms[0]

        def residual(at: dict[str, Any]) -> Array:
            grids = dict(zip(at, np.broadcast_arrays(*at.values()), strict=True))
            with np.errstate(all="ignore"):
                points = problem.model_points({name: grid.ravel() for name, grid in grids.items()})
                flat = equation.linearize(equation.prepare(points), solution.field(points, equation.orders))[0]
            return flat.reshape(next(iter(grids.values())).shape)

        sections.append(
            Section(
                "Residual",
                plots=[slices(problem, residual, "The equation's scaled residual, on points that training never saw")],
            )
        )
    if (error := exact_error(solution)) is not None:
        plot = slices(
            problem, lambda at: solution.value(at) - problem.exact_value(at), "The solution less the exact one"
        )
        sections.append(
            Section("Error", [f"The largest error is {error:.1e} of the exact solution's size."], plots=[plot])
        )
    return sections
