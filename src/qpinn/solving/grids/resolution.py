"""The number of points that a march has along each axis, and how to refine it.

The smooth axes share one polynomial, whose degrees grow where its highest terms matter. A rough axis has a spline
instead, whose elements end on breakpoints and are refined where the error arises.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.indices import closed_downward, distinct, keys, with_neighbours
from qpinn.problems.evolution import Evolution
from qpinn.solving.grids.discrete import DiscreteRule
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.leja import LejaGrid, LejaRule
from qpinn.solving.grids.splines import POINTS, SplineRule
from qpinn.solving.truncation.region import Extent, Region

MOST_SPLINES = 3
"""The most axes that may have splines. A full tensor product of more would cost too much."""

# Each refinement aims to cut the error by this factor.
_GAIN = 30
# The least factor by which a refined spline's elements shrink along a moving state, so that two marches share no point.
_LEAST_REFINEMENT = 1.15
# The density of the first elements, by the number of splines. It falls because their numbers of elements multiply.
_FINENESS = (1.0, 1.0, 0.7, 0.3)
# Below this number of points a march's time is mostly call overhead, so its grid may as well grow faster.
_SMALL = 100
# Limits for one axis: a spline's tables are dense matrices, and a polynomial of higher degree loses digits to rounding.
_MOST_ELEMENTS, _MOST_DEGREE = 200, 60

Mesh = tuple[Array, Array]
"""Places along an axis, and the cumulative number of elements that is wanted up to each."""


@dataclass(frozen=True, eq=False)
class Tails:
    """Indicators of a march's truncation error in space, in the units of the error in the answers."""

    coefficients: Array
    """The size of each term of the Leja grid."""
    margin: float
    """The largest size among the highest terms: those with no higher neighbour along any axis."""
    elements: dict[int, Array]
    """The error from each element of each spline."""
    residual: float
    """The largest residual between the splines' points, which is the part of the residual that they explain."""

    @property
    def along_splines(self) -> float:
        return max((float(each.max()) for each in self.elements.values()), default=0.0)


@dataclass(frozen=True, eq=False)
class Resolution:
    """The mesh of a march. `indices` (count, states) are the Leja axes' degrees; axes in `meshes` have splines."""

    indices: Array
    meshes: Mapping[int, Mesh | None] = field(default_factory=dict)
    reflecting: frozenset[int] = frozenset()
    """The splines with reflecting ends. That is less accurate than a linear continuation, but always stable."""
    caps: Array | None = None
    """Limits on the gradient. Without them, its squared error can outgrow diffusion at a polynomial's far points."""
    turn: bool = False
    """Alternates between marches, so that even a domain that can grow no further differs from one march to the next."""
    discrete: Mapping[int, int] = field(default_factory=dict)
    """The number of values of each discrete state, as in `Evolution.discrete`."""

    @classmethod
    def of_degree(cls, evolution: Evolution, degree: int) -> "Resolution":
        steps = np.delete(np.eye(len(evolution.states), dtype=int), list(evolution.discrete), axis=0)
        indices = np.zeros((1, len(evolution.states)), int)
        for _ in range(degree):
            indices = with_neighbours(indices, steps)
        return cls(indices, discrete=evolution.discrete)

    @property
    def _smooth(self) -> list[int]:
        return [axis for axis in range(self.indices.shape[1]) if axis not in {*self.meshes, *self.discrete}]

    def breaks(self, region: Region, action: float) -> dict[int, Array]:
        """For each spline, the ends of its elements, which cover its state up to this action."""
        fineness = _FINENESS[len(self.meshes)]
        return {
            axis: _breaks(region[axis], self._ends(region[axis], action), fineness, self.meshes[axis])
            for axis in sorted(self.meshes)
        }

    def _ends(self, extent: Extent, action: float) -> list[float]:
        """The ends of a spline. Where a log coordinate is cut off near its edge is arbitrary, so `turn` varies that."""
        ends, state = extent.covering(action), extent.state
        for side, (edge, own) in enumerate(zip(state.edges, state.wanted, strict=True)):
            if ends[side] == edge and state.axis.is_logarithmic and self.turn and extent.is_closed(side):
                ends[side] += (own - edge) / 10
        return ends

    def is_of_a_kind_with(self, other: "Resolution") -> bool:
        return self.meshes.keys() == other.meshes.keys() and (self.caps is None) == (other.caps is None)

    def size(self, breaks: Mapping[int, Array]) -> int:
        along_splines = math.prod(POINTS * (len(each) - 1) for each in breaks.values())
        return len(self.indices) * along_splines * math.prod(self.discrete.values())

    def is_too_fine(self, breaks: Mapping[int, Array]) -> bool:
        return any(len(each) > _MOST_ELEMENTS for each in breaks.values()) or self.indices.max(initial=0) > _MOST_DEGREE

    def grid(self, evolution: Evolution, region: Region, breaks: Mapping[int, Array], *last: tuple[int, Any]) -> Grid:
        """Build the grid. `last` pairs an axis with a rule of its own, to use in place of a spline."""
        rules = [LejaRule(region[axis], int(self.indices[:, axis].max())) for axis in self._smooth]
        splines = {}
        for axis, each in breaks.items():
            closures = [
                _closure(region[axis], side, each[-side], reflects=axis in self.reflecting, turn=self.turn)
                for side in (0, 1)
            ]
            splines[axis] = SplineRule(region[axis], each, closures if axis in evolution.moving else None)
        others: dict[int, Any] = {axis: DiscreteRule(region[axis]) for axis in self.discrete} | dict(last)
        return Grid(evolution, LejaGrid(rules, self.indices[:, self._smooth]), splines | others, self.caps)

    def refined(self, grid: Grid, tails: Tails, error: float, goal: float, most: int) -> "Resolution":
        """The next resolution, refined where `tails` shows the error to arise.

        The degrees that matter rise by a quarter, and by at least two, since every other coefficient of an even
        function is zero. A rise of one may do if two would give more than `most` points. `error` is the error that is
        attributed to the splines.
        """
        of_splines = max(tails.along_splines, min(error, 1))
        target, meshes = max(of_splines / _GAIN, tails.margin / _GAIN**2, min(goal, of_splines) / 4), {}
        for axis, rule in ((axis, grid.splines[axis]) for axis in sorted(self.meshes)):
            # Errors fall as about the fourth power of an element's width across a kink, and slower beside a breakpoint.
            beside = np.convolve(np.isin(rule.breaks, rule.extent.state.breakpoints), [1, 1], "valid") > 0
            excess = tails.elements[axis] / (tails.along_splines + 1e-300) * of_splines / (target + 1e-300)
            counts = excess ** np.where(beside, 1 / 2, 1 / 4)
            # Along a parameter, all elements need to shrink only if a kink moves, as it then passes through every one.
            least = _LEAST_REFINEMENT if axis in grid.evolution.moving else 1 if grid.evolution.is_smooth else 1.5
            counts = counts.clip(least if counts.max() > 1 else 1)
            if len(self.meshes) == MOST_SPLINES:
                # With three splines the growth is cubed, so limit it: a march that is too costly to run checks nothing.
                counts = np.maximum(counts * min(_LEAST_REFINEMENT / counts.mean(), 1), 1)
            meshes[axis] = rule.breaks, np.append(0, np.cumsum(counts))
        order = np.argsort(tails.coefficients)
        matters = np.cumsum(tails.coefficients[order] ** 2) >= (goal / _GAIN) ** 2
        if meshes:
            matters &= tails.coefficients[order] >= target / _GAIN
        indices = kept = closed_downward(np.vstack([0 * self.indices[0], self.indices[order[matters]]]))
        steps = np.eye(indices.shape[1], dtype=int)[self._smooth]
        for added in range(6):
            is_small = len(indices) * grid.size < _SMALL * len(self.indices)
            if len(indices) * len(steps) >= 40 * most or (added >= 2 and not is_small):
                break
            wider = with_neighbours(indices, steps)
            if added == 1 and len(wider) * grid.size > most * len(self.indices) and self._falls_steadily(tails):
                break
            indices = wider
        if kept.max(initial=0) // 4 > 2:
            # Scaling the indices up adds no cross terms between axes that do not interact.
            indices = closed_downward(np.vstack([indices, kept + kept // 4]))
        # Sort the indices, so that the rows that a pass over the grid combines are near each other in memory.
        indices = indices[np.lexsort(indices.T)] if steps.size else indices
        return replace(self, indices=indices, meshes=meshes, turn=not self.turn)

    def _falls_steadily(self, tails: Tails) -> bool:
        """Whether the terms of the last four total degrees decrease in turn. Those of an even function do not."""
        sizes = np.bincount(self.indices.sum(axis=1), tails.coefficients**2)[-4:]
        return len(sizes) == 4 and bool((np.diff(sizes) < 0).all())

    def margin(self) -> Array:
        """For each index, whether it has no higher neighbour along any Leja axis."""
        own = keys(self.indices)
        steps = keys(np.eye(self.indices.shape[1], dtype=int)[self._smooth])
        return np.asarray(~np.isin(own + steps[:, None], own).any(axis=0) & bool(self._smooth))

    def with_splines(self, axes: list[int]) -> "Resolution":
        indices = self.indices.copy()
        indices[:, axes] = 0
        return replace(self, indices=distinct(indices)[0], meshes={**self.meshes, **dict.fromkeys(axes)})

    def with_halved_elements(self, breaks: Mapping[int, Array]) -> "Resolution":
        return replace(self, meshes={axis: (each, 2.0 * np.arange(len(each))) for axis, each in breaks.items()})


def _breaks(extent: Extent, ends: list[float], fineness: float, mesh: Mesh | None) -> Array:
    """The ends of a spline's elements, which equidistribute `mesh` and include every breakpoint.

    There are at least about `fineness` elements for every two standard deviations of the state.
    """
    (low, high), (first, last), state = ends, extent.within(1.0), extent.state
    fixed = [low, *(place for place in state.breakpoints if low < place < high), high]
    places = np.unique(np.concatenate([fixed, extent.places.ravel(), mesh[0] if mesh else []]).clip(low, high))
    spread = 2 * np.arcsinh((2 * places - first - last) / (last - first))
    deviations = np.sqrt(2 * extent.action(places).clip(max=100))
    counts = fineness * bool(extent.places.shape[1] > 1) * np.maximum(np.diff(spread), np.abs(np.diff(deviations)) / 2)
    counts = counts + 1e-3 * np.diff(spread)
    total = np.append(0, np.cumsum(np.maximum(counts, np.diff(np.interp(places, *mesh))) if mesh else counts))
    breaks = [low]
    for span in pairwise(fixed):
        start, stop = np.interp(span, places, total)
        inner = np.linspace(start, stop, 1 + max(math.ceil(stop - start - 0.2), 1 + (len(fixed) == 2)))[1:-1]
        breaks += [*np.interp(inner, total, places), span[1]]
    return np.array(breaks)


def _closure(extent: Extent, side: int, end: float, *, reflects: bool, turn: bool) -> int:
    """The order of the derivative that is set to zero at one end of a spline.

    Where the axis is merely truncated, the solution continues linearly (2), unless the end `reflects` the state (1). At
    an edge where the diffusion vanishes the equation needs no condition, so only the highest derivative is dropped; but
    in a square-root coordinate the solution is even (1). Nothing is known beyond any other edge, so successive marches
    alternate between 1 and 2 to show the effect of the choice.
    """
    axis = extent.state.axis
    if end == extent.state.edges[side] and not extent.is_closed(side):
        return 1 if turn else 2
    if end != extent.state.edges[side] or axis.is_logarithmic:
        return 1 if reflects else 2
    return 1 if axis.root and (axis.far is not None or end == 0) else POINTS + 1
