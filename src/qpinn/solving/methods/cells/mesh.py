"""The mesh of cells: the initial cells, the faces where they meet, and hp-refinement (higher degrees or a split)."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.geometry import Geometry, within
from qpinn.solving.methods.cells.cell import Cell, indices_of
from qpinn.solving.methods.cells.vertices import re_entrant_corners

# For one, two, three and more inputs: the initial degree, the most coefficients of a cell that is alone, and the most
# coefficients of a cell among others.
_FIRST, _WHOLE, _PART = (10, 8, 6, 4), (80, 1900, 1800, 1800), (36, 190, 460, 700)
_MOST_COLUMNS, _MOST_FIRST_CELLS = 2400, 200
# Raising the degrees multiplies the number of coefficients by about this factor.
_GROWTH = 1.5
# A narrow feature affects the solution out to this many of its widths.
_SPREAD = 3
# A solution counts as smooth if each added degree multiplies its residual by less than this. The second value is for a
# non-smooth equation. It is stricter, as beside a jump the residual falls just as fast at low degrees.
_DECAY, _DECAY_IF_ROUGH = 0.8, 0.6
# As fractions of the box: the narrowest cell, and the narrowest that is still split after `_FRUITLESS` splits have
# failed to halve its residual.
_NARROWEST, _NARROW, _FRUITLESS = 1e-10, 2e-4, 6

RATE_IF_ROUGH, GAIN_IF_ROUGH = 0.55, 5.0
"""For an equation with a jump or an obstacle. The first is the ratio of errors when cells are `raised`, given that the
error falls as the inverse square of the degree. The second is the error per unit residual, which is large as the
residual is a mean over the shortest waves alone."""


class Joint(NamedTuple):
    """The face `box` on which two cells, given by their indices, meet. Across a periodic boundary, `shift` moves the
    face to the second cell's side."""

    first: int
    second: int
    axis: int
    box: Box
    shift: Array


def _pick(table: tuple[int, ...], inputs: int) -> int:
    return table[min(inputs, len(table)) - 1]


def _cell(geometry: Geometry, tile: Box, searched: Box, reach: Array, degrees: tuple[int, ...]) -> Cell | None:
    """A cell whose box is shrunk to the domain's part of `searched`, or None if that part is empty."""
    ends = np.array([searched.low, searched.high])
    if geometry.walls:
        known = np.vstack([geometry.survey.inside, geometry.survey.ends])
        ends = np.vstack([geometry.outline(searched).ends, known[within(searched, known)]])
    if not len(ends):
        return None
    extent = Box.of(ends.min(axis=0), ends.max(axis=0))
    # The margin covers any of the domain that lies between the outline's sample lines.
    box = Box.of(np.maximum(extent.low - reach / 16, searched.low), np.minimum(extent.high + reach / 16, searched.high))
    return Cell(geometry, tile, box, extent, reach, degrees)


def _halves(cell: Cell, axis: int, edge: float) -> list[Cell]:
    found = []
    for tile, box in zip(cell.tile.cut(axis, edge), cell.box.cut(axis, edge), strict=True):
        reach = np.where(np.arange(len(box)) == axis, box.radius, np.maximum(cell.box.radius, cell.reach / 2))
        if part := _cell(cell.geometry, tile, box, reach, cell.degrees):
            found.append(part)
    return found if len(found) == 2 else [cell]


def first_cells(problem: BoundaryProblem) -> tuple[list[Cell], bool]:
    """The initial cells, and whether they are complete.

    The box is cut at breakpoints, at re-entrant corners and between separate parts of the domain, and is graded towards
    narrow features. If that needs too many cells, the result is one cell and False.
    """
    geometry, box, spots = problem.geometry, problem.box, _spots(problem)
    degree = max(_pick(_FIRST, len(box)) - 2 * (len(box) > 7), max(problem.orders) + (len(box) < 8))
    whole = _cell(geometry, box, box, box.radius, (degree,) * len(box))
    assert whole
    # A domain may be far smaller than its box.
    whole = _cell(geometry, box, whole.box, whole.box.radius, whole.degrees) or whole
    pending, cells, vertices = [whole], list[Cell](), re_entrant_corners(geometry)
    while pending:
        if len(pending) + len(cells) > _MOST_FIRST_CELLS:
            return [whole], False
        cut = _first_cut(problem, spots, vertices, cell := pending.pop(0))
        parts = _halves(cell, *cut) if cut else [cell]
        (pending if len(parts) > 1 else cells).extend(parts)
    return cells, True


def _spots(problem: BoundaryProblem) -> list[Box]:
    """A box around each narrow feature that reaches into the domain."""
    found, box = [], problem.box
    for spot in problem.spots:
        ends = np.array([box.low, box.high])
        for axis, (centre, width) in spot.items():
            ends[:, axis] = np.clip([centre - _SPREAD * width, centre + _SPREAD * width], *ends[:, axis])
        if len(problem.geometry.outline(around := Box.of(*ends), 9).ends):
            found.append(around)
    return found


def _first_cut(
    problem: BoundaryProblem, spots: Sequence[Box], vertices: Sequence[Array], cell: Cell
) -> tuple[int, float] | None:
    extent, parts = cell.extent, problem.geometry.parts
    for axis, (middle, radius) in enumerate(zip(extent.centre, extent.radius, strict=True)):
        if inside := [each for each in problem.breakpoints[axis] if abs(each - middle) < radius * (1 - 1e-6)]:
            return axis, inside[len(inside) // 2]
    for vertex in vertices:
        offsets = np.abs(vertex - extent.centre) - extent.radius
        if (offsets <= 1e-6 * cell.reach).all() and (offsets < -0.02 * cell.reach).any():
            return (axis := int((offsets / cell.reach).argmin())), float(vertex[axis])
    for spot in spots:
        excess = extent.radius / spot.radius
        if (np.abs(spot.centre - extent.centre) < spot.radius + extent.radius).all() and excess.max() > 2:
            return int(excess.argmax()), float(extent.centre[excess.argmax()])
    # Cut between separate parts. One polynomial would carry values across the gap, even to a part that the conditions
    # leave undetermined.
    if len(parts) > 1 and len(held := [own for part in parts if len(own := part[within(cell.box, part)])]) > 1:
        first, second = sorted(held, key=len)[-2:]
        starts, stops = (
            np.maximum(first.min(axis=0), second.min(axis=0)),
            np.minimum(first.max(axis=0), second.max(axis=0)),
        )
        if (gaps := (starts - stops) / problem.box.radius).max() > 0:
            return int(gaps.argmax()), float((starts + stops)[gaps.argmax()] / 2)
        return (axis := int((extent.radius / problem.box.radius).argmax())), float(extent.centre[axis])
    return None


def joints(problem: BoundaryProblem, cells: Sequence[Cell]) -> Iterator[Joint]:
    lows, highs = np.array([cell.box.low for cell in cells]), np.array([cell.box.high for cell in cells])
    low, high = np.maximum(lows[:, None], lows), np.minimum(highs[:, None], highs)
    for axis in range(len(problem.axes)):
        overlap = np.delete(low < high, axis, axis=2).all(axis=2)
        ends, along = (problem.box.low[axis], problem.box.high[axis]), np.arange(len(problem.axes)) == axis
        around = (highs[:, None, axis] == ends[1]) & (lows[:, axis] == ends[0]) & (axis in problem.periodic)
        for meet, shift in ((highs[:, None, axis] == lows[:, axis], 0), (around, ends[0] - ends[1])):
            for first, second in np.argwhere(overlap & meet).tolist():
                box = Box.of(*(np.where(along, highs[first], each[first, second]) for each in (low, high)))
                yield Joint(first, second, axis, box, shift * along)


def raised(cell: Cell, is_chosen: Array | None = None) -> Cell:
    """The cell with higher degrees. Each rises by at least 2, to get past the zero coefficients of an odd or even
    function, and by more along the chosen axes."""
    is_chosen = np.ones(len(cell.degrees), bool) if is_chosen is None else is_chosen
    steps = np.maximum(np.round(np.array(cell.degrees) * (_GROWTH ** (1 / is_chosen.sum()) - 1) * is_chosen), 2)
    return replace(cell, degrees=tuple(int(each) for each in cell.degrees + steps), known={})


def is_singular(problem: BoundaryProblem, cell: Cell) -> bool:
    """Whether the cell is taken to hold a singularity, and is split no further. With one input only the width limit
    applies, as a thin layer then costs few cells."""
    width = float((cell.reach / problem.box.radius).min())
    return width < _NARROWEST or (width < _NARROW and cell.stalled_splits[1] >= _FRUITLESS and len(cell.reach) > 1)


def adapted(
    problem: BoundaryProblem,
    cells: Sequence[Cell],
    coefficients: Sequence[Array],
    residuals: Array,
    aim: float,
    most_columns: int = _MOST_COLUMNS,
) -> list[Cell]:
    """The cells after refining those whose residuals are among the largest and above half of the `aim`."""
    found, alone = [], aim if len(cells) == 1 else None
    for cell, own, residual in zip(cells, coefficients, residuals, strict=True):
        is_marked = residual > max(aim / 2, residuals.max() / (10 if problem.is_smooth else 4))
        found += _refined(problem, cell, own, residual, alone, most_columns) if is_marked else [cell]
    return found


def _refined(
    problem: BoundaryProblem, cell: Cell, coefficients: Array, residual: float, aim: float | None, most_columns: int
) -> list[Cell]:
    """Refine one cell: raise its degrees while its residual falls geometrically, as for a smooth solution, and
    otherwise split it (the hp strategy of Melenk and Wohlmuth).

    The highest terms of its `coefficients` (unknowns, size) choose the axes. `aim` is the residual wanted if this is
    the only cell, and otherwise None.
    """
    inputs, highest = len(cell.degrees), cell.shares.sum(axis=1) > 1 - 2 / min(cell.degrees) + 1e-9
    tails = np.sqrt((coefficients[:, highest] ** 2).sum(axis=0) @ cell.shares[highest] ** 2)
    higher, decay = raised(cell, ~(tails < 0.6 * tails.max())), (residual / cell.before[0]) ** (1 / cell.before[1])
    most = min(_pick(_WHOLE if aim else _PART, inputs), most_columns / len(coefficients))
    pays = decay < (_DECAY if problem.is_smooth else _DECAY_IF_ROUGH)
    if aim and problem.is_smooth:
        # A single polynomial gives a single circuit, so let it reach the degree at which its error starts to fall.
        room = max(cell.degrees) * ((most / cell.size) ** (1 / inputs) - 1)
        pays = (
            cell.size < most / (2.5 if most_columns == _MOST_COLUMNS else 8)
            or residual * min(decay, 1) ** max(room, 0) < 10 * aim
        )
    if pays and higher.size <= most:
        return [replace(higher, before=(residual, max(np.subtract(higher.degrees, cell.degrees))))]
    parts, tails = [cell], np.nan_to_num(tails + 1e-300, nan=1) * (cell.extent.radius > cell.reach / 8)
    for axis in np.argsort(-tails)[:3]:
        if tails[axis] > 0.3 * tails.max():
            parts = [half for part in parts for half in _halves(part, axis, part.extent.centre[axis])]
    if len(parts) == 1:
        return [replace(cell, reach=np.maximum(cell.extent.radius, cell.reach / 4))]
    degrees = _lowered(
        cell.degrees,
        min(most, _pick(_PART, inputs)) / (1.2 if decay < _DECAY and problem.is_smooth else 4),
        problem.orders,
    )
    stalled_splits = (
        (residual, 0) if residual < cell.stalled_splits[0] / 2 else (cell.stalled_splits[0], cell.stalled_splits[1] + 1)
    )
    # A split reduces the residual by less than a factor of 4 at a corner, and by far more where the solution is smooth.
    # So it counts as the rise in degree that would give that factor.
    before = (residual if cell.size <= 2 * len(indices_of(degrees)) else math.inf, math.log(4) / -math.log(_DECAY))
    return [replace(part, degrees=degrees, before=before, stalled_splits=stalled_splits, known={}) for part in parts]


def _lowered(degrees: tuple[int, ...], size: float, orders: Sequence[int]) -> tuple[int, ...]:
    least = np.minimum(degrees, np.add(orders, 3).clip(_pick(_FIRST, len(degrees))))
    while len(indices_of(degrees)) > size and (degrees > least).any():
        degrees = tuple(np.maximum(np.multiply(degrees, 0.9).astype(int), least).tolist())
    return degrees
