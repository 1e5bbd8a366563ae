"""Central finite differences on a lattice. The mixed derivative uses the diagonal that matches its coefficient's
sign."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.singular.lattice import Lattice

Direction = tuple[int, ...]


class Stencil(NamedTuple):
    """The discretised equation: dF/ds = `source` + the sum of `weights[k]` times F at the flat `offsets[k]`.

    Euler steps are stable up to a length of 1/`speed`. `noise` is half of each state's variance over the squared
    spacing.
    """

    offsets: Array
    weights: Array
    source: Array
    speed: Array
    noise: list[Array]


def linearised(lattice: Lattice, time: float, values: Array) -> Stencil:
    """The stencil of the equation, linearised about these values. It is zero at points outside the limits."""
    equation, axes = lattice.equation, range(values.ndim)
    source, drift, covariance = equation.diffusion(time, lattice.mesh)
    slopes = [np.gradient(values, line, axis=axis) for axis, line in enumerate(lattice.lines)]
    weights: dict[Direction, Array] = defaultdict(lambda: np.zeros(lattice.shape))
    spacings, speed = [_spacings(each) for each in lattice.mesh], np.zeros(lattice.shape)
    for axis, (below, above, is_inside) in enumerate(spacings):
        tilt = equation.risk_sensitivity * sum(covariance[axis][other] * slopes[other] for other in axes)
        source, own, variance = source - tilt * slopes[axis] / 2, drift[axis] + tilt, covariance[axis][axis]
        if axis not in lattice.controlled:
            # Add the least artificial diffusion that keeps both weights non-negative. A share needs none, as its drift
            # vanishes where its variance does.
            variance = np.maximum(variance, np.maximum(own * above, -own * below))
        # At an end the diffusion is dropped, and so is a drift that points outward.
        up = np.where(is_inside, (variance + own * below) / (below + above), own.clip(0) * (below == np.inf)) / above
        down = np.where(is_inside, (variance - own * above) / (below + above), (-own).clip(0) * (above == np.inf))
        weights[lattice.direction(axis, 0)] += up
        weights[lattice.direction(axis, 1)] += down / below
        speed += up + down / below
    for first, second in combinations(axes, 2):
        mixed = covariance[first][second] * spacings[first][2] * spacings[second][2]
        for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
            along, across = lattice.direction(first, 1 - i), lattice.direction(second, 1 - j)
            if (corner := (mixed if i == j else -mixed).clip(0) / (2 * spacings[first][i] * spacings[second][j])).any():
                weights[2 * i - 1, 2 * j - 1] += corner
                weights[along] -= corner
                weights[across] -= corner
    _reflect(lattice, weights)
    weights[(0,) * len(axes)] = -sum(weights.values(), np.zeros(lattice.shape))
    allowed, offsets = lattice.is_allowed, np.array(list(weights)) @ [*lattice.shape[1:], 1]
    rows = np.where(allowed, list(weights.values()), 0).reshape(len(offsets), -1)
    noise = [covariance[axis][axis] / (2 * lattice.spacing**2) for axis in axes]
    return Stencil(offsets, rows, np.where(allowed, source, 0).ravel(), speed, noise)


def _reflect(lattice: Lattice, weights: dict[Direction, Array]) -> None:
    """Correct the weights next to a limit, in place.

    A point past a limit holds the value after a forced control, which would in effect put the limit half a spacing too
    far out. So the second difference across the limit is rescaled to put it in the right place, or is dropped if the
    states would not cross that limit anyway.
    """
    moves = []
    for direction, own in weights.items():
        last = np.nonzero(lattice.is_allowed & (lattice.room(direction) < 1))
        room = np.broadcast_to(lattice.room(direction, forced=True), lattice.shape)[last]
        moves.append((direction, last, own[last] * ((room < 1) / (0.5 + room) - 1)))
    for direction, last, extra in moves:
        weights[direction][last] += extra
        weights[tuple(-each for each in direction)][last] += extra


def _spacings(line: Array) -> tuple[Array, Array, Array]:
    """The distances to the point below and to the point above, which are infinite at the ends; and whether both
    exist."""
    steps = np.diff(line.ravel(), prepend=-np.inf, append=np.inf)
    below, above = steps[:-1].reshape(line.shape), steps[1:].reshape(line.shape)
    return below, above, np.isfinite(below + above)
