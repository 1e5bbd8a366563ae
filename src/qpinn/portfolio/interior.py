"""Quadratic programmes by Mehrotra's interior-point method: slower than pivoting, but sure to converge."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.portfolio.limits import LARGE, Limits, times

_MOST_STEPS = 60
# Regularisation: a limit may be violated by this much per unit of its multiplier, so that equalities and contradictory
# limits need no special care.
_REGULARISATION = 1e-11
# The mean product of slack and multiplier at which to stop. The binding limits can then be told from the rest.
_GAP = 1e-15


def interior_point(matrix: Array, reward: Array, limits: Limits) -> tuple[Array, Array, Array]:
    """The point, multipliers and sides of an `Optimum`, accurate to about seven digits."""
    size, unit = reward.shape[1], np.einsum("nii->n", matrix)[:, None] / reward.shape[1]
    lengths = np.linalg.norm(limits.rows, axis=2) + 1e-100
    rows, matrix, reward = limits.rows / lengths[..., None], matrix / unit[..., None], reward / unit
    # Each limit is sign * value + slack = end, where the values are the variables and the rows' sums.
    signs = np.array([-1.0, 1.0])[:, None, None]
    ends = signs * [
        np.hstack([limits.low, limits.floors / lengths]),
        np.hstack([limits.high, limits.ceilings / lengths]),
    ]
    exists = np.isfinite(ends)
    ends, count = np.where(exists, ends, 0), exists.sum(axis=(0, 2)).clip(1)[:, None]

    def signed_values(point: Array) -> Array:
        return signs * np.hstack([point, times(rows, point)])

    def force(multipliers: Array) -> Array:
        net = multipliers[1] - multipliers[0]
        return net[:, :size] + times(rows.swapaxes(1, 2), net[:, size:])

    def gap(slacks: Array, multipliers: Array) -> Array:
        return (slacks * multipliers).sum(axis=(0, 2))[:, None] / count

    def newton(products: Array) -> tuple[Array, Array, Array, Array]:
        """The Newton step that would lower each slack times its multiplier by `products`.

        Returns the changes in the point, the slacks and the multipliers, and the longest feasible step length.
        """
        pull = exists * (multipliers * missed - products) / give
        move = solve(slope - force(pull))
        more = pull + stiffness * signed_values(move)
        wider = exists * (_REGULARISATION * more - missed - signed_values(move))
        shrinking = np.maximum(-wider / slacks, -more / (multipliers + ~exists)).max(axis=(0, 2))
        return move, wider, more, 1 / shrinking.clip(1)[:, None]

    point, slacks, multipliers = np.zeros_like(reward), np.ones_like(ends), exists * 1.0
    for _ in range(_MOST_STEPS):
        missed = exists * (signed_values(point) + slacks - ends - _REGULARISATION * multipliers)
        slope, give = reward - times(matrix, point) - force(multipliers), slacks + _REGULARISATION * multipliers
        now, largest = gap(slacks, multipliers), np.abs(missed).max(axis=(0, 2))[:, None]
        if not (is_open := (now > _GAP) | (largest > 1e-10)).any():
            break
        total = (stiffness := multipliers / give).sum(axis=0)
        system = matrix + (rows.swapaxes(1, 2) * total[:, None, size:]) @ rows
        np.einsum("nii->ni", system)[:] += total[:, :size]
        solve = _solver(system)
        _, wider, more, length = newton(slacks * multipliers)
        centring = gap(slacks + length * wider, multipliers + length * more) ** 3 / (now**2 + 1e-300)
        move, wider, more, length = newton(slacks * multipliers + wider * more - centring)
        length = 0.995 * length * is_open
        point, slacks, multipliers = point + length * move, slacks + length * wider, multipliers + length * more
    net = multipliers[1] - multipliers[0]
    sides = np.sign(net) * (multipliers > slacks).any(axis=0)
    return point.clip(limits.low, limits.high), unit * net[:, size:] / lengths, np.nan_to_num(sides).astype(np.int8)


def _solver(systems: Array) -> Callable[[Array], Array]:
    if systems.shape[1] < LARGE:
        return lambda targets: np.linalg.solve(systems, targets[..., None])[..., 0]
    solvers = list(map(cholesky_solver, systems))
    return lambda targets: np.array([solve(target) for solve, target in zip(solvers, targets, strict=True)])


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """A function that solves systems with this positive definite matrix. The matrix is overwritten."""
    factors = scipy.linalg.cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return partial(scipy.linalg.cho_solve, factors, check_finite=False)
