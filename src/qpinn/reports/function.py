"""Charts and sliders for a function on a box, and the report of a function that was compiled to a circuit."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from itertools import combinations
from typing import TYPE_CHECKING, Any

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.approximation import Approximation
from qpinn.problems.base import Problem
from qpinn.problems.domain import point_in_words
from qpinn.reports.charts import COLOURS, Chart, Charts, axis, heat_map, line, shade
from qpinn.reports.circuit import circuit_sections
from qpinn.reports.page import Section
from qpinn.reports.sliders import Slider
from qpinn.reports.what_if import Answer, Curve, Quantity, WhatIf, unless_converged
from qpinn.solution.influence import others_in_words, shown_variables
from qpinn.solution.solution import Solution

if TYPE_CHECKING:
    from qpinn.pde.walls import Walls

_SLICES = 2
# Candidates for the point at which a page opens, as fractions of each range. The middle is preferred. The others avoid
# the zeros of the low sine modes.
_OPENINGS = (0.5, 0.3, 0.7, 0.15)
# The most numbers stored for all the slices of one page, for one heat map, and for one line.
_MOST_NUMBERS, _MOST_IN_A_MAP, _MOST_IN_A_LINE = 50_000, 128**2, 800


def function_sections(solution: Solution, problem: Approximation) -> list[Section]:
    given = "given from Python" if problem.text is None else str(problem.text)
    words = f"A function of {', '.join(problem.inputs)}, each from -1 to 1: {given}."
    return [*value_sections(solution, problem, words), *circuit_sections(solution, opening_point(solution))]


def value_sections(solution: Solution, problem: Problem, *words: str) -> list[Section]:
    point = opening_point(solution)
    return [
        Section("The function", words, charts=[slices(solution, point, solution.value, "The value", title="value")]),
        function_what_if(solution, point, {"value": Answer(("value",))}),
    ]


def function_what_if(
    solution: Solution, centre: Mapping[str, float], answers: Mapping[str, Answer], walls: "Walls | None" = None
) -> Section:
    problem, shaped = solution.problem, walls.variables if walls else []
    shown = {name: Quantity(read, False, 6) for name, read in answers.items()}
    names = shown_variables(solution)
    sliders = [Slider(name, name, *problem.ranges[name], centre[name], name in problem.logarithmic) for name in names]
    # With two variables, another section already shows the whole heat map.
    plane = _pairs(names, shaped, skip="t")[0] if len(sliders) > 2 else ()
    outside = "This point is outside the domain, past a wall."
    what_if = WhatIf(
        solution,
        sliders,
        highlights=shown,
        charts={
            name: [Curve(name, own, colour, in_legend=False)]
            for (name, own), colour in zip(shown.items(), COLOURS, strict=False)
        },
        maps=shown if plane else {},
        plane=plane,
        error=min(solution.error_estimate, 1e-3),
        **({"is_answered": lambda at: walls.level(at) <= 0, "unanswered": outside} if walls and shaped else {}),  # type: ignore[arg-type]
    )
    how = "Move a slider to read the solution at another point. Digits finer than its estimated error are left out."
    return Section("What if", [how, *others_in_words(solution), *unless_converged(solution)], what_if=what_if)


def opening_point(solution: Solution, walls: "Walls | None" = None) -> dict[str, float]:
    """The point at which the sliders start, and through which the slices pass.

    It is the first candidate of `_OPENINGS` at which the value varies along the most axes. That is the middle, unless
    the value is constant along a line through the middle, as on an axis of antisymmetry.
    """
    problem, names = solution.problem, shown_variables(solution)
    shaped = walls.variables if walls else []
    points = [_point_at(problem, share, names, shaped) for share in _OPENINGS]
    points = [each for each in points if not (walls and shaped) or walls.level(each) <= 0] or points[:1]
    value = partial(walls.inside_only, solution.value) if walls and shaped else solution.value

    def spread(point: dict[str, float], name: str) -> float:
        values = value(point | {name: _points_along(problem, name, 12)})
        return float(np.ptp(known)) if (known := values[np.isfinite(values)]).size else 0.0

    spreads = np.array([[spread(point, name) for name in names] for point in points])
    # Count the axes along which the value varies by clearly more than the solution's error.
    curves = (spreads > 10 * min(solution.error_estimate, 1e-3) * spreads.max(initial=0)).sum(axis=1)
    return points[int(curves.argmax())]


def _point_at(problem: Problem, share: float, names: list[str], shaped: list[str]) -> dict[str, float]:
    """The point a fraction `share` along each named axis, on the axis's plotted scale, rounded to a few digits.

    Time and variables with defaults keep their typical values. At a `share` of 0.5, so do the variables `shaped`, on
    which the walls depend.
    """
    point = problem.typical_point
    for name in names:
        (low, high), is_logarithmic = problem.ranges[name], name in problem.logarithmic
        if name in ("t", *problem.defaults) or (share == 0.5 and (name in shaped or not is_logarithmic)):
            continue
        own = low * (high / low) ** share if is_logarithmic else low + share * (high - low)
        digits = 2 - math.floor(math.log10(min(own, high - low) if is_logarithmic else high - low))
        point[name] = float(np.clip(round(own, digits), low, high))
    return point


def _points_along(problem: Problem, name: str, count: int) -> Array:
    return (np.geomspace if name in problem.logarithmic else np.linspace)(*problem.ranges[name], count)


def _axis_along(problem: Problem, name: str, **settings: Any) -> dict[str, Any]:
    return axis(name, **settings, **({"type": "log", "tickformat": "~g"} if name in problem.logarithmic else {}))


def _pairs(names: list[str], shaped: list[str], skip: str | None = None) -> list[tuple[str, str]]:
    """All pairs of the variables except `skip`, starting with those on which the walls depend (`shaped`)."""
    pairs = combinations((name for name in names if name != skip), 2)
    return sorted(pairs, key=lambda pair: -len({*pair} & {*shaped}))


def slices(
    solution: Solution,
    centre: dict[str, float],
    function: Callable[[dict[str, Any]], Any],
    caption: str,
    walls: "Walls | None" = None,
    title: str = "",
    among: int = 1,
    is_rough: bool = False,
) -> Charts:
    """Plot a function of one variable as a line, or of more as heat maps over pairs, with the others at `centre`.

    `among` is the number of such plots that share the page's limit on stored numbers. `is_rough` halves the most points
    along each side of a map, for a function that is costly to evaluate.
    """
    problem = solution.problem
    ranges, shaped = shown_variables(solution), walls.variables if walls else []
    if walls and shaped:
        function = partial(walls.inside_only, function)
    if len(ranges) == 1:
        (name,) = ranges
        # Each point of a line is two doubles, which take the space of four of a map's single-precision numbers.
        x = _points_along(problem, name, min(_MOST_NUMBERS // (4 * among), _MOST_IN_A_LINE))
        return Charts(
            [Chart([line(x, function(centre | {name: x}), title)], _axis_along(problem, name), axis(title))],
            f"{caption}.",
        )
    pairs, charts = _pairs(ranges, shaped)[:_SLICES], []
    side = math.isqrt(min(_MOST_NUMBERS // (among * len(pairs)), _MOST_IN_A_MAP // (1 + 3 * is_rough)))
    for across, up in pairs:
        x, y = (_points_along(problem, name, side) for name in (across, up))
        values = np.broadcast_to(function(centre | {across: x[None], up: y[:, None]}), (side, side))
        is_plane = {across, up} <= {*shaped} and 0.1 < np.ptp(x) / np.ptp(y) < 10
        to_scale = {"scaleanchor": "x", "constrain": "domain"} if is_plane else {}
        held = {name: centre[name] for name in (*problem.wanted, *ranges) if name not in (across, up)}
        charts.append(
            Chart(
                [heat_map(x, y, values, title)],
                _axis_along(problem, across, constrain="domain"),
                _axis_along(problem, up, **to_scale),
                340,
                _shades(solution, centre, across, up),
                f"At {point_in_words(held)}" if held else "",
            )
        )
    shaded = " Where it is shaded, the error is not checked." * any(chart.shapes for chart in charts)
    return Charts(charts, f"{caption}.{shaded}")


def _shades(solution: Solution, centre: Mapping[str, float], across: str, up: str) -> list[dict[str, Any]]:
    """A shaded rectangle for each unchecked box that the plotted plane through `centre` intersects."""
    return [
        shade(box[across], box[up])
        for box in (solution.diagnostics.unchecked if solution.status == "converged" else ())
        if all(low <= centre[name] <= high for name, (low, high) in box.items() if name not in (across, up))
    ]
