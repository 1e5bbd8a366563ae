"""The coordinate in which a solution is smooth up to the edge of a state's domain.

Near an edge at distance d, the solution inherits the powers of d that the equation's coefficients have. Whole powers
need no change. Half powers become whole in sqrt(d). Any other, and any pole, becomes smooth in log(d).
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache

import numpy as np

from qpinn.problems.domain import Axis, hammersley
from qpinn.problems.evolution import Evolution
from qpinn.solving.marching.region import find_region

_WHOLE, _HALF, _OTHER, _PROPORTIONAL = range(4)
_TIMES = np.array([1.0, 0.7, 0.4, 0.1])
# Each distance is this share of the one before.
_RATIO = 0.1
_NEAREST = 1e-8
# A state that is this rare halfway to an edge does not feel it.
_UNREACHED = 16.0


def smooth_axes(evolution: Evolution, chosen: Iterable[int]) -> list[Axis]:
    """For the chosen states of an equation whose coordinates are the variables themselves."""
    region, axes = cache(lambda: find_region(evolution)), []
    for axis in chosen:
        state = evolution.states[axis]
        kinds = [_WHOLE, _WHOLE]
        for side, (edge, end) in enumerate(zip(state.edges, state.wanted, strict=True)):
            kind = _kind(evolution, axis, side) if np.isfinite(edge) else _WHOLE
            if kind == _PROPORTIONAL or (kind and region()[axis].rarity(np.array((edge + end) / 2)) < _UNREACHED):
                kinds[side] = kind
        if _HALF in kinds and _OTHER not in kinds:
            # A root at one closed edge suggests one at the other, behind a larger whole power. It does no harm.
            kinds = [kind or _HALF * region()[axis].is_closed(side) for side, kind in enumerate(kinds)]
        origins = [edge for edge, kind in zip(state.edges, kinds, strict=True) if kind]
        # A logarithm cannot hold a range that reaches the edge.
        root = max(kinds) == _HALF or bool(set(origins) & set(state.wanted))
        origin, far = [*origins, None, None][:2]
        axes.append(replace(state.axis, origin=origin, far=far, root=root))
    return axes


def _kind(evolution: Evolution, axis: int, side: int) -> int:
    low, high = np.array([state.wanted for state in evolution.states]).T
    others = low + (high - low) * hammersley(len(_TIMES), len(low), np.random.default_rng(0))
    edge, points = evolution.states[axis].edges[side], np.tile(others, (3, 1, 1))
    points[..., axis] = edge + ((high, low)[side][axis] - edge) * _NEAREST / _RATIO ** np.arange(3)[:, None]
    with np.errstate(all="ignore"):
        prepared = evolution.prepare(np.tile(_TIMES, 3), points.reshape(-1, len(low)))
        rate, slopes = evolution.rate(prepared, np.zeros((len(evolution.orders), 3 * len(_TIMES))))
        near, middle, far = np.vstack([rate, slopes]).reshape(-1, 3, len(_TIMES)).swapaxes(0, 1)
        powers = np.log((middle - near) / (far - middle)) / np.log(_RATIO)
        powers[~(np.abs(middle - near) > 1e-13 * np.abs(near))] = 1
    # Noise that dies as fast as d itself never reaches the edge, and spreads evenly in log(d).
    place = evolution.order(axis, axis)
    if place is not None and (near[1 + place] < _RATIO**1.5 * middle[1 + place]).all():
        return _PROPORTIONAL
    if (np.abs(powers - np.maximum(powers.round(), 1)) < 0.1).all():
        return _WHOLE
    return _HALF if ((np.abs(powers - 0.5) < 0.1) | (powers > 0.9)).all() else _OTHER
