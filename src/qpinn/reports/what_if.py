"""The "What if" part of a report, in which sliders choose the point at which the solution is shown.

The solution is evaluated here at every position of the sliders, as `qpinn eval` would, and the page only looks the
answers up. So the page needs no second implementation of any problem, and shows no interpolated figure.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import combinations
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Answers
from qpinn.reports.charts import COLOURS, filled, label, packed
from qpinn.reports.sliders import Slider
from qpinn.solution.solution import Solution

Point = Mapping[str, Array]

# The most numbers in the lookup tables. With Plotly's 2 MB and a PDE's heat maps, a page then stays under 3.2 MB.
_MOST_NUMBERS = 120_000
# The limit on the number of points times the model's parameters. It keeps the evaluation to about a tenth of a second.
_MOST_WORK = 1e8
_STOP_COUNTS = (101, 71, 51, 41, 31, 21, 15, 11)


@dataclass(frozen=True)
class Answer:
    """A callable that picks one answer by its nested keys, such as ('allocation', an asset's name).

    Instances with the same keys compare equal, and so share one column of the lookup tables.
    """

    keys: tuple[str | int, ...]

    def __call__(self, answers: Answers, at: Point) -> Array:
        return np.asarray(reduce(getitem, self.keys, answers))  # type: ignore[arg-type]


class Quantity(NamedTuple):
    """A figure to show, which `read` computes from the answers at some points.

    A share is shown as a percentage with `digits` decimals, and any other number with `digits` significant digits. If
    `times` names a slider, the figure is multiplied by that slider's value.
    """

    read: Callable[[Answers, Point], Array]
    is_share: bool
    digits: int
    times: str | None = None


class Curve(NamedTuple):
    """A line in a chart. If `is_filled`, the area between it and the previous line is shaded."""

    name: str
    quantity: Quantity
    colour: str = COLOURS[0]
    dash: str = "solid"
    is_filled: bool = False
    in_legend: bool = True


@dataclass(frozen=True)
class WhatIf:
    """Sliders, and the figures, table and charts that follow them.

    Each of `charts` is drawn twice: against the first slider, and against whichever other slider was moved last. `maps`
    are heat maps over the two sliders that `plane` names. `is_answered` gives a mask of the points that have an answer,
    and the text `unanswered` is shown at the others. `scale` is an extra slider that needs no evaluations: it only
    multiplies the quantities whose `times` names it.
    """

    solution: Solution
    sliders: Sequence[Slider]
    highlights: Mapping[str, Quantity]
    charts: Mapping[str, Sequence[Curve]]
    header: Sequence[str] = ()
    rows: Sequence[tuple[str, Sequence[Quantity | None]]] = ()
    scale: Slider | None = None
    maps: Mapping[str, Quantity] = field(default_factory=dict)
    plane: Sequence[str] = ()
    is_answered: Callable[[Point], Array] | None = None
    unanswered: str = "The solution has no finite answer here."
    error: float = 0.0
    """The solution's error, as a fraction of each quantity's largest value. Digits finer than this are not shown."""

    @property
    def controls(self) -> list[Slider]:
        return [*self.sliders, *filter(None, [self.scale])]

    def to_data(self) -> dict[str, Any]:
        """The data for the HTML template. `what_if.js` reads the entry `lookup`."""
        lookup = self._lookup()
        return {
            "controls": [(slider.name, slider.label) for slider in self.controls],
            "highlights": list(self.highlights),
            "header": self.header,
            "rows": [name for name, _ in self.rows],
            "unanswered": self.unanswered,
            "limit": len(lookup["tables"]) > 1 and _limit(lookup["together"]),
            "lookup": lookup,
        }

    def _lookup(self) -> dict[str, Any]:
        names, columns = [slider.name for slider in self.controls], dict[Callable[..., Array], int]()

        def described(quantity: Quantity | None) -> dict[str, Any] | None:
            return quantity and {
                "column": columns.setdefault(quantity.read, len(columns)),
                "isShare": quantity.is_share,
                "digits": quantity.digits,
                "times": quantity.times and names.index(quantity.times),
            }

        def drawn(curve: Curve) -> dict[str, Any]:
            style = {"line": {"color": curve.colour, "dash": curve.dash, "width": 1 + (curve.dash == "solid")}}
            fill = filled(curve.colour, "tonexty") if curve.is_filled else {}
            trace = {"name": label(curve.name), "showlegend": curve.in_legend, **style, **fill}
            return {"quantity": described(curve.quantity), "trace": trace}

        shown = {
            "cells": [*map(described, self.highlights.values()), *(described(q) for _, row in self.rows for q in row)],
            "charts": [{"title": label(title), "curves": list(map(drawn, own))} for title, own in self.charts.items()],
            "maps": [{"title": label(title), "quantity": described(own)} for title, own in self.maps.items()],
        }
        together, stops = self._grid(len(columns))
        groups = [(0, *others) for others in combinations(range(1, len(self.sliders)), together)]
        return shown | {
            "sliders": [
                {
                    "label": label(slider.label),
                    "stops": own.tolist(),
                    "start": int(own.searchsorted(slider.start)),
                    "offset": slider.offset,
                    "names": list(slider.names),
                    "ticks": list(map(label, slider.names)),
                    "isGeometric": slider.is_geometric,
                    "isScale": slider is self.scale,
                }
                for slider, own in zip(self.controls, stops, strict=True)
            ],
            "together": together,
            "error": self.error,
            "plane": [names.index(name) for name in self.plane],
            "tables": {",".join(map(str, group)): self._table(group, stops, list(columns)) for group in groups},
        }

    def _grid(self, columns: int) -> tuple[int, list[Array]]:
        """Choose how many sliders besides the first can be away from their starts at once, and each slider's stops.

        Within the limits on size and work, more sliders are preferred to more stops.
        """
        room, others = min(_MOST_NUMBERS / columns, _MOST_WORK / self.solution.model.size), len(self.sliders) - 1
        ladder = [[slider.stops(count) for slider in self.controls] for count in _STOP_COUNTS]
        for together in range(others, 0, -1) if others else [0]:
            for stops in ladder:
                first, *rest = map(len, stops[: len(self.sliders)])
                if first * _sum_of_products(rest, together) <= room:
                    return together, stops
        return min(others, 1), ladder[-1]

    def _table(self, group: Sequence[int], stops: list[Array], columns: list[Callable[..., Array]]) -> list[Any]:
        """Evaluate each column on the grid of stops of the sliders in `group`, with the others at their starts."""
        grids = np.meshgrid(*(stops[k] for k in group), indexing="ij")
        start = self.solution.problem.typical_point | {slider.name: slider.start for slider in self.sliders}
        at = {name: np.full(grids[0].size, value) for name, value in start.items()}
        at |= {self.sliders[k].name: grid.ravel() for k, grid in zip(group, grids, strict=True)}
        table = np.full((len(columns), grids[0].size), np.nan)
        with np.errstate(all="ignore"):
            kept = self.is_answered(at) if self.is_answered else np.ones(grids[0].size, bool)
            at = {name: values[kept] for name, values in at.items()}
            answers = self.solution.problem.readout(at).of(self.solution.fields)
            for row, read in zip(table, columns, strict=True):
                row[kept] = read(answers, at)
        return [packed(row) for row in table]


def unless_converged(solution: Solution) -> list[str]:
    warning = "The solve did not converge. These figures may be far from true."
    return [warning] * (solution.status != "converged")


def _limit(together: int) -> str:
    others = "one of the others" if together == 1 else f"{together} of the others"
    return (
        f"This page holds the answers for the first slider with {others} at a time. Moving a further one resets the "
        "earliest. The command qpinn eval answers for any point."
    )


def _sum_of_products(sizes: Sequence[int], count: int) -> float:
    """The sum of the products of `count` of the sizes, over all choices: the elementary symmetric polynomial."""
    return math.fabs(np.atleast_1d(np.poly(sizes))[count])
