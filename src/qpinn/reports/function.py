"""Plots of a function on a box, and the report of a compiled one."""

from collections.abc import Callable
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from qpinn.problems.approximation import Approximation
from qpinn.problems.base import Problem
from qpinn.reports.figures import literal, panels
from qpinn.reports.page import Plot, Section
from qpinn.solution.solution import Solution

if TYPE_CHECKING:
    from qpinn.pde.walls import Walls

_SLICES = 2
_GRID = 80


def function_sections(solution: Solution, problem: Approximation) -> list[Section]:
    given = "given from Python" if problem.text is None else str(problem.text)
    words = f"A function of {', '.join(problem.inputs)}, each from -1 to 1: {given}."
    return [Section("The function", [words], plots=[slices(problem, solution.value, "The value")])]


def slices(
    problem: Problem,
    function: Callable[[dict[str, Any]], Any],
    caption: str,
    walls: "Walls | None" = None,
    title: str = "",
) -> Plot:
    """A function along its one variable, or over pairs of variables with the others at a typical point."""
    ranges, centre, shaped = problem.ranges, problem.typical_point, walls.variables if walls else []
    if walls and shaped:
        function = partial(walls.inside_only, function)
    if len(ranges) == 1:
        ((name, ends),) = ranges.items()
        figure, (panel,) = panels(1)
        panel.plot(x := np.linspace(*ends, 10 * _GRID), function({name: x}))
        panel.set(xlabel=literal(name), ylabel=literal(title))
        return Plot(figure, f"{caption}.")
    lines = {name: np.linspace(*ends, _GRID * (1 + bool(shaped))) for name, ends in ranges.items()}
    pairs = sorted(combinations(ranges, 2), key=lambda pair: -len({*pair} & {*shaped}))[:_SLICES]
    figure, axes = panels(len(pairs))
    for panel, (across, up) in zip(axes, pairs, strict=True):
        at = centre | {across: lines[across][None], up: lines[up][:, None]}
        mesh = panel.pcolormesh(lines[across], lines[up], np.ma.masked_invalid(function(at)), rasterized=True)
        figure.colorbar(mesh, label=literal(title))
        panel.set(xlabel=literal(across), ylabel=literal(up))
        if walls and shaped and np.nanmin(level := walls.level(at)) < 0 < np.nanmax(level):
            panel.contour(lines[across], lines[up], level, [0], colors="black", linewidths=1.5)
            is_plane = {across, up} <= {*shaped} and 0.1 < np.ptp(ranges[across]) / np.ptp(ranges[up]) < 10
            panel.set_aspect("equal" if is_plane else "auto")
    others = f", with the other variables {'inside the domain' if shaped else 'in the middle of their ranges'}"
    return Plot(figure, caption + others * (len(ranges) > 2) + ".")
