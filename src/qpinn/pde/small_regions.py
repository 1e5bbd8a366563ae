"""Find small regions in which a switch has one sign, such as a round heater, which a sample of points could miss.

A switch is a subexpression whose change of sign causes a kink or a jump. The search is branch and bound with interval
arithmetic.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, evaluate, multiply
from qpinn.formulas.intervals import enclose
from qpinn.problems.domain import Axis, box_of
from qpinn.problems.peaks import FEW, peak_of

# The fraction of the domain's volume below which a region is small. A first solve has a few hundred points, clustered
# towards the sides, so a larger region contains some of them.
_SMALL = 1 / 10
# The number of times that each axis is halved, which reaches about a millionth of its length.
_DEPTH = 20
# The most boxes kept in each round. Those with the highest values at their centres are preferred.
_MOST_BOXES = 2048
# The distances at which to look for a region's edge, as fractions of an axis.
_DISTANCES = np.geomspace(0.5**_DEPTH, 1, 200)

Region = tuple[Array, Array]
"""A point inside a region, and the region's half-width through that point along each axis, in the axes' coordinates."""


@lru_cache(maxsize=256)
def small_regions(switch: Node, axes: tuple[Axis, ...]) -> list[Region]:
    """The small regions in which the switch is positive, and those in which it is negative."""
    signed, radius = (switch, multiply(-1.0, switch)), box_of(list(axes)).radius
    regions = (_around(point, formula, axes) for formula in signed for point in _where_positive(formula, axes))
    return [(centre, widths) for centre, widths in regions if np.prod(widths / radius) < _SMALL]


def _values(formula: Node, axes: tuple[Axis, ...], points: Array) -> Array:
    return np.asarray(evaluate(formula, {axis.name: axis.value(own) for axis, own in zip(axes, points.T, strict=True)}))


def _around(point: Array, formula: Node, axes: tuple[Axis, ...]) -> Region:
    """The positive region around a point. The point moves to the middle of its chord along each axis in turn."""
    box, widths = box_of(list(axes)), []
    for place, along in enumerate(np.eye(len(axes))):
        reaches = []
        for side, end in ((-1, box.low[place]), (1, box.high[place])):
            distances = np.append(0, np.minimum(2 * box.radius[place] * _DISTANCES, abs(end - point[place])))
            is_inside = _values(formula, axes, point + side * distances[:, None] * along) > 0
            reaches.append(distances[np.logical_and.accumulate(is_inside).sum() - 1])
        point = point + along * (reaches[1] - reaches[0]) / 2
        widths.append(max(sum(reaches) / 2, box.radius[place] * _DISTANCES[0]))
    return point, np.array(widths)


def _where_positive(formula: Node, axes: tuple[Axis, ...]) -> Iterator[Array]:
    """Yield a point in each connected region where the formula is positive, by branch and bound.

    The boxes that may contain positive values are halved, until each group of touching boxes has one that is positive
    throughout.
    """
    box, count = box_of(list(axes)), len(axes)
    if count > FEW:
        # Bisection is too slow in this many variables, so find only the region around the maximum.
        point = peak_of(formula, axes)
        yield from [point] * bool(_values(formula, axes, point[None])[0] > 0)
        return
    cells, sides = np.zeros((1, count), int), 2 * box.radius
    for halvings in range(1, _DEPTH * count + 1):
        along = np.arange(count) == halvings % count
        cells, sides = np.vstack([cells * (1 + along), cells * (1 + along) + along]), sides / (1 + along)
        centres = box.low + (cells + 0.5) * sides
        ends = {
            axis.name: tuple(np.sort([axis.value(own - side / 2), axis.value(own + side / 2)], axis=0))
            for axis, own, side in zip(axes, centres.T, sides, strict=True)
        }
        low, high = enclose(formula, ends)
        values = _values(formula, axes, centres)
        kept = np.argsort(-np.where(high > 0, np.nan_to_num(values), -np.inf))[: min((high > 0).sum(), _MOST_BOXES)]
        cells, centres, is_inside = cells[kept], centres[kept], low[kept] > 0
        if is_inside.any():
            groups = _connected(cells)
            # The boxes are sorted by value, so the first of each group is its highest.
            found, firsts = np.unique(groups[is_inside], return_index=True)
            yield from centres[is_inside][firsts]
            cells = cells[~np.isin(groups, found)]
        if not len(cells):
            return


def _connected(cells: Array) -> Array:
    """The index of each cell's connected component, where cells that touch are connected."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    pairs = KDTree(cells).query_pairs(1, p=np.inf, output_type="ndarray")
    touching = coo_array((np.ones(len(pairs)), pairs.T), shape=(len(cells),) * 2)
    return np.asarray(csgraph.connected_components(touching, directed=False)[1])
