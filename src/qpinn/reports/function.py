"""Plots of a function on a box, and the report of a compiled one."""

from collections.abc import Callable
from itertools import combinations, islice
from typing import Any

import numpy as np

from qpinn.problems.approximation import Approximation
from qpinn.problems.base import Problem
from qpinn.reports.figures import literal, panels
from qpinn.reports.page import Plot, Section
from qpinn.solution.solution import Solution

_SLICES = 2
_GRID = 80


def function_sections(solution: Solution, problem: Approximation) -> list[Section]:
    given = "given from Python" if problem.text is None else str(problem.text)
    words = f"A function of {', '.join(problem.inputs)}, each from -1 to 1: {given}."
    return [Section("The function", [words], plots=[slices(problem, solution.value, "The value")])]


def slices(problem: Problem, function: Callable[[dict[str, Any]], Any], caption: str) -> Plot:
    """A function along its one variable, or over pairs of variables with the others in the middle of their ranges."""
    ranges, centre = problem.ranges, problem.typical_point
    if len(ranges) == 1:
        ((name, ends),) = ranges.items()
        figure, (panel,) = panels(1)
        panel.plot(x := np.linspace(*ends, 10 * _GRID), function({name: x}))
        panel.set_xlabel(literal(name))
        return Plot(figure, f"{caption}.")
    lines = {name: np.linspace(*ends, _GRID) for name, ends in ranges.items()}
    pairs = list(islice(combinations(ranges, 2), _SLICES))
    figure, axes = panels(len(pairs))
    for panel, (across, up) in zip(axes, pairs, strict=True):
        values = function(centre | {across: lines[across][None], up: lines[up][:, None]})
        figure.colorbar(panel.pcolormesh(lines[across], lines[up], np.ma.masked_invalid(values), rasterized=True))
        panel.set(xlabel=literal(across), ylabel=literal(up))
    return Plot(figure, caption + ", with the other variables in the middle of their ranges" * (len(ranges) > 2) + ".")
