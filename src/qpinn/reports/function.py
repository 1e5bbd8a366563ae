"""The sections of the report of a compiled polynomial."""

from itertools import combinations, islice

import numpy as np

from qpinn.problems.approximation import Approximation
from qpinn.reports.figures import literal, panels
from qpinn.reports.page import Plot, Section
from qpinn.solving.solution import Solution

_SLICES = 4
_GRID = 80


def function_sections(solution: Solution, problem: Approximation) -> list[Section]:
    given = "given from Python" if problem.text is None else str(problem.text)
    words = f"A function of {', '.join(problem.inputs)}, each from -1 to 1: {given}."
    return [Section("The function", [words], plots=[slices(solution)])]


def slices(solution: Solution) -> Plot:
    """The value along its one variable, or over pairs of variables with the others in the middle of their ranges."""
    ranges, centre = solution.problem.ranges, solution.problem.typical_point
    lines = {name: np.linspace(*ends, _GRID) for name, ends in ranges.items()}
    if len(ranges) == 1:
        ((name, ends),) = ranges.items()
        figure, (panel,) = panels(1)
        panel.plot(x := np.linspace(*ends, 10 * _GRID), solution.value({name: x}))
        panel.set(xlabel=literal(name), ylabel="value")
        return Plot(figure, "The model's value.")
    pairs = list(islice(combinations(ranges, 2), _SLICES))
    figure, axes = panels(len(pairs))
    for panel, (across, up) in zip(axes, pairs, strict=True):
        values = solution.value(centre | {across: lines[across][None], up: lines[up][:, None]})
        figure.colorbar(panel.pcolormesh(lines[across], lines[up], values, rasterized=True))
        panel.set(xlabel=literal(across), ylabel=literal(up))
    return Plot(
        figure,
        "The model's value" + ", with the other variables in the middle of their ranges" * (len(ranges) > 2) + ".",
    )
