"""Choose for each state a coordinate in which the solution is smooth up to the edges of the state's domain.

At a distance d from an edge, the solution inherits the powers of d that the equation's coefficients have. Whole powers
need no change. Half powers become whole in sqrt(d), or in an arcsine between two such edges. Any other power, and any
pole, becomes smooth in log(d).
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.domain import Axis, hammersley
from qpinn.problems.evolution import Evolution
from qpinn.solving.truncation.region import find_region

_WHOLE, _HALF, _OTHER, _PROPORTIONAL = range(4)
_TIMES = np.array([1.0, 0.7, 0.4, 0.1])
# The ratio of successive distances from an edge at which the coefficients are sampled.
_RATIO = 0.1
_NEAREST = 1e-8
# An edge is ignored if the action (see `region`) halfway to it is at least this, as the state almost never gets there.
_UNREACHED = 16.0


def smooth_axes(evolution: Evolution, chosen: Iterable[int]) -> list[Axis]:
    """The axes of the chosen states, in their smooth coordinates. `evolution` must be in untransformed variables."""
    region, axes = cache(lambda: find_region(evolution)), []
    for axis in chosen:
        state = evolution.states[axis]
        kinds = [_WHOLE, _WHOLE]
        for side, (edge, end) in enumerate(zip(state.edges, state.wanted, strict=True)):
            kind = _kind(evolution, axis, side) if np.isfinite(edge) else _WHOLE
            if kind == _PROPORTIONAL or (kind and region()[axis].action(np.array((edge + end) / 2)) < _UNREACHED):
                kinds[side] = kind
        origins = [edge for edge, kind in zip(state.edges, kinds, strict=True) if kind]
        # A logarithm cannot cover a range that includes the edge itself, so a square root is used there too.
        root = max(kinds) == _HALF or bool(set(origins) & set(state.wanted))
        origin, far = [*origins, None, None][:2]
        axes.append(replace(state.axis, origin=origin, far=far, root=root))
    return axes


def _coefficients(evolution: Evolution, axis: int, side: int, distances: Array) -> Array:
    """The rate and its slopes near an edge. `distances` are fractions of the way to the range's far end."""
    low, high = np.array([state.wanted for state in evolution.states]).T
    others = low + (high - low) * hammersley(len(_TIMES), len(low), np.random.default_rng(0))
    edge, points = evolution.states[axis].edges[side], np.tile(others, (len(distances), 1, 1))
    points[..., axis] = edge + ((high, low)[side][axis] - edge) * distances[:, None]
    prepared = evolution.prepare(np.tile(_TIMES, len(distances)), points.reshape(-1, len(low)))
    rate, slopes = evolution.rate(prepared, np.zeros((evolution.rows, len(distances) * len(_TIMES))))
    return np.vstack([rate, slopes]).reshape(-1, len(distances), len(_TIMES)).swapaxes(0, 1)


def _powers(near: Array, middle: Array, far: Array, noise: Array) -> Array:
    """Estimate the power of the distance from values at three distances. A change below `noise` counts as linear."""
    return np.where(np.abs(middle - near) > noise, np.log((middle - near) / (far - middle)) / np.log(_RATIO), 1)


def _kind(evolution: Evolution, axis: int, side: int) -> int:
    distances = _NEAREST / _RATIO ** np.arange(6)
    with np.errstate(all="ignore"):
        table = _coefficients(evolution, axis, side, distances)
        near, middle, far = table[:3]
        powers = _powers(near, middle, far, 1e-13 * np.abs(near))
        # A power of 3/2 is masked by a linear term, but shows as a power of 1/2 in the slopes.
        near_slope, *slopes = np.diff(table[2:], axis=0) / np.diff(distances[2:])[:, None, None]
        hidden = _powers(near_slope, slopes[0], slopes[1], 1e-7 * (np.abs(near) + np.abs(near_slope)))
    # If the volatility vanishes in proportion to d, the state never reaches the edge, and diffuses evenly in log(d).
    place = evolution.order(axis, axis)
    if place is not None and (near[1 + place] < _RATIO**1.5 * middle[1 + place]).all():
        return _PROPORTIONAL
    if (np.abs(powers - np.maximum(powers.round(), 1)) < 0.1).all():
        return _HALF if (np.abs(hidden - 0.5) < 0.1).any() else _WHOLE
    # A small square root added to a linear term looks like a power between the two. So eliminate each half power in
    # turn, by Richardson extrapolation, and see whether anything is left.
    for power in np.arange(len(distances) - 1) / 2:
        table = table[:-1] - _RATIO**power * table[1:]
    is_half = np.abs(table[0]) < np.abs(middle - near) / 100
    return _HALF if (is_half | (powers > 0.9)).all() else _OTHER
