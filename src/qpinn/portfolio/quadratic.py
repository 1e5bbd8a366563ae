"""The best portfolio within limits: many quadratic programmes at once, solved to rounding error.

At each state the weights solve a quadratic programme. Linear limits are handled exactly by block principal pivoting
(`pivoting`). Where that cycles, an interior-point method (`interior`) finds which limits bind. With many assets, the
alternating direction method of multipliers (`splitting`) makes the first guess. A cap on volatility or on tracking
error adds to the risk aversion, about cash or about the benchmark, by a multiplier that a search in one dimension
finds.
"""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.limits import Limits, rows_of, times
from qpinn.portfolio.pivoting import FEW, Optimum, pivot

_MOST_STEPS = 100
# A cache of one entry: the fingerprints of the last batch of large programmes, and their solutions.
_latest = [(b"", np.zeros(0))]


def best_within(matrix: Array, reward: Array, limits: Limits | None) -> Array:
    """For each row of `reward`, the p within the limits that maximises reward.p - p.matrix.p/2.

    `matrix` (N or 1, n, n) is positive definite. If no p meets the limits, the caps are given up first and then the
    rows, each by as little as possible.
    """
    size = reward.shape[1]
    if limits is None:
        return reward / matrix[:, 0] if size == 1 else np.linalg.solve(matrix, reward[..., None])[..., 0]
    if size == 1:
        return _within_an_interval(reward / matrix[:, 0], limits)
    if size <= FEW:
        return optimum(matrix, reward, limits).point
    # A constant market gives the same programme at every state and time step, so duplicates are solved once.
    marks = _fingerprints(matrix, reward, *limits[:5], *(part for cap in limits.caps for part in cap))
    marks, first, back = np.unique(marks, return_index=True, return_inverse=True)
    key, points = _latest[0]
    if key != (own := marks.tobytes()):
        points = optimum(rows_of(matrix, first), reward[first], limits.at(first)).point
        _latest[0] = own, points
    return points[back]


def _within_an_interval(point: Array, limits: Limits) -> Array:
    for cap in limits.caps:
        reach = cap.radius[:, None] / np.sqrt(cap.matrix[:, 0])
        point = point.clip(cap.centre - reach, cap.centre + reach)
    for row, floor, ceiling in zip(limits.rows.swapaxes(0, 1), limits.floors.T, limits.ceilings.T, strict=True):
        point = np.divide((row * point).clip(floor[:, None], ceiling[:, None]), row, out=point, where=row != 0)
    return point.clip(limits.low, limits.high)


def _fingerprints(*arrays: Array) -> Array:
    """A hash of each state's entries, by a random linear combination. Equal hashes mean equal entries, to rounding."""
    rng, total = np.random.default_rng(0), np.zeros(1)
    for array in filter(np.size, arrays):
        width = array.shape[-1] if array.ndim > 1 else 1
        each = (array if array.strides[0] else array[:1]).reshape(-1, array[0].size // width, width)
        # The end of a limit may be infinite. A large stand-in would round away small differences in the other entries.
        each, weights = each if array.ndim == 3 else np.arctan(each), rng.random(width)
        total = total + (np.einsum("njk,k->nj", each, weights) * rng.random(each.shape[1])).sum(axis=1)
    return total


def optimum(matrix: Array, reward: Array, limits: Limits, guess: Optimum | None = None) -> Optimum:
    """As `best_within`, but the result also says which limits bind.

    With a cap's Lagrange multiplier, the objective becomes a weighted mean of the original one and minus the squared
    distance from the cap's centre. At the optimum, that squared distance is piecewise linear in the square of the
    original objective's share, so a secant search finds the share in a few steps.
    """
    if not limits.caps:
        return pivot(matrix, reward, limits, guess)
    cap, others = limits.caps[0], limits._replace(caps=limits.caps[1:])
    found, pull = optimum(matrix, reward, others, guess), times(cap.matrix, cap.centre)

    def excess(states: Array, squares: Array) -> Array:
        share, own = np.sqrt(squares)[:, None], rows_of(cap.matrix, states)
        if cap.matrix is not matrix:
            own = own + share[..., None] * (rows_of(matrix, states) - own)
        blend, inner = share * reward[states] + (1 - share) * pull[states], others.at(states)
        for whole, part in zip(found, optimum(own, blend, inner, found.at(states)), strict=True):
            whole[states] = part
        return (cap.at(states).distance(found.point[states]) / cap.radius[states]) ** 2 - 1

    over = (cap.distance(found.point) / cap.radius) ** 2 - 1
    if (states := np.flatnonzero(over > 0)).size:
        _find_roots(excess, states, over[states])
    return found


def _find_roots(function: Callable[[Array, Array], Array], states: Array, at_one: Array) -> None:
    """Find the roots of increasing functions on [0, 1], one for each state, by the Anderson-Bjorck regula falsi.

    Nothing is returned: the last call of `function` for each state is at its root, or at 0 if it has none.
    """
    old, new, old_value = np.ones(len(states)), np.zeros(len(states)), at_one
    value = function(states, new)
    is_open = value < 0
    for _ in range(_MOST_STEPS):
        states, old, new, old_value, value = (each[is_open] for each in (states, old, new, old_value, value))
        if not len(states):
            return
        place = (old * value - new * old_value) / (value - old_value)
        found = function(states, place)
        crossed, damping = found * value < 0, 1 - found / value
        old_value = np.where(crossed, value, old_value * np.where(damping > 0.1, damping, 0.1))
        old, new, value = np.where(crossed, new, old), place, found
        is_open = (np.abs(value) > 1e-13) & (np.abs(new - old) > 1e-13 * new)
