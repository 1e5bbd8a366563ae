"""The part of a report that answers "what if".

Every position of the sliders is evaluated here, as `qpinn eval` would, and the page only looks the answers up. So it
needs no second implementation of any problem, and shows no interpolated figure.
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

# With Plotly's 2 MB and the maps of a PDE, these numbers keep a page under 3.2 MB.
_MOST_NUMBERS = 120_000
# Points times the model's parameters, which keeps the tables to about a tenth of a second.
_MOST_WORK = 1e8
_STOP_COUNTS = (101, 71, 51, 41, 31, 21, 15, 11)


@dataclass(frozen=True)
class Answer:
    """Reads the answer under these keys, such as 'allocation' and an asset's name. Equal ones share a table."""

    keys: tuple[str | int, ...]

    def __call__(self, answers: Answers, at: Point) -> Array:
        return np.asarray(reduce(getitem, self.keys, answers))  # type: ignore[arg-type]


class Quantity(NamedTuple):
    """What `read` takes from the answers at some points: a share, shown with `digits` decimals of a percent; or a
    number, shown with so many significant digits. If `times` names a slider, it is multiplied by that."""

    read: Callable[[Answers, Point], Array]
    is_share: bool
    digits: int
    times: str | None = None


class Curve(NamedTuple):
    """A line in a chart. If `is_filled`, so is the gap to the line before it."""

    name: str
    quantity: Quantity
    colour: str = COLOURS[0]
    dash: str = "solid"
    is_filled: bool = False
    in_legend: bool = True


@dataclass(frozen=True)
class WhatIf:
    """Each of `charts` is drawn along the first slider, and along the one that was moved last.

    `is_answered` tells the points that have an answer, and `unanswered` is shown at the others. A `scale` is a last
    slider on which nothing depends but the quantities that name it. `maps` are drawn over the two sliders `plane`.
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
    """As a share of each quantity's largest value. No finer digit is shown."""

    @property
    def controls(self) -> list[Slider]:
        return [*self.sliders, *filter(None, [self.scale])]

    def to_data(self) -> dict[str, Any]:
        """What the template reads. Its `lookup` is for `what_if.js`."""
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
        """As many sliders as can move together with the first, and then as many stops as there is room for."""
        room, others = min(_MOST_NUMBERS / columns, _MOST_WORK / self.solution.model.size), len(self.sliders) - 1
        ladder = [[slider.stops(count) for slider in self.controls] for count in _STOP_COUNTS]
        for together in range(others, 0, -1) if others else [0]:
            for stops in ladder:
                first, *rest = map(len, stops[: len(self.sliders)])
                if first * _sum_of_products(rest, together) <= room:
                    return together, stops
        return min(others, 1), ladder[-1]

    def _table(self, group: Sequence[int], stops: list[Array], columns: list[Callable[..., Array]]) -> list[Any]:
        """Each column on the grid of a group of sliders, with the others where they start."""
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
    """Over all ways of choosing `count` of the sizes."""
    return math.fabs(np.atleast_1d(np.poly(sizes))[count])
