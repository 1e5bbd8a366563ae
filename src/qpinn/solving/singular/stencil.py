"""Central differences on a lattice, with the mixed derivative along the diagonal that its sign favours."""

from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.singular.lattice import Lattice


class Stencil(NamedTuple):
    """dF/ds = `source` + the sum of `weights[k]` times F at the flat `offsets[k]`. Euler's steps are stable up to
    a length of 1/`speed`. `noise` is each state's half variance, in the squares of a spacing."""

    offsets: Array
    weights: Array
    source: Array
    speed: Array
    noise: list[Array]


def linearised(lattice: Lattice, time: float, values: Array) -> Stencil:
    """The equation about these values. It is zero where the limits allow no point."""
    equation, axes = lattice.equation, range(values.ndim)
    source, drift, covariance = equation.diffusion(time, lattice.mesh)
    slopes = [np.gradient(values, line, axis=axis) for axis, line in enumerate(lattice.lines)]
    strides = [int(np.prod(lattice.shape[axis + 1 :])) for axis in axes]
    weights: dict[int, Array] = defaultdict(lambda: np.zeros(lattice.shape))
    spacings, speed = [_spacings(each) for each in lattice.mesh], np.zeros(lattice.shape)
    for axis, (below, above, is_inside) in enumerate(spacings):
        tilt = equation.risk_sensitivity * sum(covariance[axis][other] * slopes[other] for other in axes)
        source, own, variance = source - tilt * slopes[axis] / 2, drift[axis] + tilt, covariance[axis][axis]
        if axis not in lattice.controlled:
            # The least noise that keeps both weights positive. A share's drift dies with its noise, and needs none.
            variance = np.maximum(variance, np.maximum(own * above, -own * below))
        # At an end the noise is dropped, and so is a drift that points outward.
        up = np.where(is_inside, (variance + own * below) / (below + above), own.clip(0) * (below == np.inf)) / above
        down = np.where(is_inside, (variance - own * above) / (below + above), (-own).clip(0) * (above == np.inf))
        weights[strides[axis]] += up
        weights[-strides[axis]] += down / below
        speed += up + down / below
    for first, second in combinations(axes, 2):
        mixed = covariance[first][second] * spacings[first][2] * spacings[second][2]
        for i, j in ((0, 0), (0, 1), (1, 0), (1, 1)):
            along, across = (2 * i - 1) * strides[first], (2 * j - 1) * strides[second]
            if (corner := (mixed if i == j else -mixed).clip(0) / (2 * spacings[first][i] * spacings[second][j])).any():
                weights[along + across] += corner
                weights[along] -= corner
                weights[across] -= corner
    weights[0] = -sum(weights.values(), np.zeros(lattice.shape))
    allowed, offsets = lattice.is_allowed, sorted(weights)
    rows = np.where(allowed, [weights[offset] for offset in offsets], 0).reshape(len(offsets), -1)
    noise = [covariance[axis][axis] / (2 * lattice.spacing**2) for axis in axes]
    return Stencil(np.array(offsets), rows, np.where(allowed, source, 0).ravel(), speed, noise)


def _spacings(line: Array) -> tuple[Array, Array, Array]:
    """To the point below and to that above, which are infinite at the ends; and whether both exist."""
    steps = np.diff(line.ravel(), prepend=-np.inf, append=np.inf)
    below, above = steps[:-1].reshape(line.shape), steps[1:].reshape(line.shape)
    return below, above, np.isfinite(below + above)
