"""Write an evolution equation as one residual over all of time, for least squares and for training models."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.problems.base import Equations, Term
from qpinn.problems.domain import Axis, hammersley, toward_ends
from qpinn.problems.evolution import Evolution, after_jump
from qpinn.solving.truncation.region import Region

# The action (see `region`) up to which a model covers the states. Simulated paths seldom go further.
_COVERED = 10.0


def all_at_once(
    evolution: Evolution,
    region: Region,
    time_axis: Axis,
    limits: Mapping[int, tuple[float, float]] | None = None,
    action: float = _COVERED,
) -> Equations:
    """The equations over all of time, on a box that covers the states up to `action`.

    `limits` gives, for some of the states, ends that the box must not pass.
    """
    ends = [np.clip(e.covering(action), *(limits or {}).get(axis, (None, None))) for axis, e in enumerate(region)]
    ends.insert(0, time_axis.coordinate(np.array([0.0, 1.0])))
    box = Box.of(*np.transpose(ends))
    return Equations(box, (_Residual(evolution, region, time_axis, box),))


class _Prepared(NamedTuple):
    equation: Any
    times: Array
    time_slope: Array
    scale: Array


class _Residual(Term):
    """The residual rate - dF/ds, where F = s * model, scaled to the units of the error in the answers."""

    def __init__(self, evolution: Evolution, region: Region, time_axis: Axis, box: Box) -> None:
        self._evolution, self._region, self._time_axis, self._box = evolution, region, time_axis, box
        self.name = evolution.name
        self.orders = (*((0, *order) for order in evolution.orders), order_of(len(box), 0))

    def _weight(self, axis: int, unit: Array) -> Array:
        """The residual's weight along one state: the square root of the state's density.

        It is reduced where the diffusion is faster than on the range, as a residual does less harm there.
        """
        extent, points = self._region[axis], self._box.centre[1 + axis] + self._box.radius[1 + axis] * unit
        usual = extent.diffusions[:, 0].max() + 1e-300
        return extent.weight(points) * usual / np.maximum(extent.diffusion(points), usual)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Hammersley points and their weights, by importance sampling.

        With many states, the product of the weights would leave few points that count, so most of each weight goes into
        the sampling density. An unweighted share remains, enough for each point to spread widely along about one axis.
        Without it, nothing would constrain the model near the edges of the box.
        """
        uniform = hammersley(count, len(self._box), rng).clip(1e-3, 1 - 1e-3)
        weights, grid, moving = np.ones(count), np.linspace(0, 1, 513), self._evolution.moving
        for axis in moving:
            squares, even = self._weight(axis, toward_ends(grid)) ** 2, 1 / len(moving)
            density = even + (1 - even) * squares / squares.mean()
            cumulative = np.append(0, np.cumsum(density[1:] + density[:-1]))
            uniform[:, 1 + axis] = drawn = np.interp(uniform[:, 1 + axis], cumulative / cumulative[-1], grid)
            weights *= self._weight(axis, toward_ends(drawn)) / np.sqrt(np.interp(drawn, grid, density))
        points = self._box.from_unit(toward_ends(uniform))
        for axis, values in self._evolution.discrete.items():
            points[:, 1 + axis] = np.floor(values * uniform[:, 1 + axis])
        return points, weights

    def post_jumps(self, points: Array) -> list[Array]:
        """The states after each jump, clipped to the box because a model cannot be evaluated outside it."""
        found = (np.column_stack([points[:, 0], after_jump(maps, points[:, 1:])]) for maps in self._evolution.jump_maps)
        return [each.clip(self._box.low, self._box.high) for each in found]

    def prepare(self, points: Array) -> _Prepared:
        shares = self._time_axis.value(points[:, 0]).clip(0, 1) * (not self._evolution.is_steady)
        equation = self._evolution.prepare(1 - shares, points[:, 1:])
        return _Prepared(equation, 1 - shares, self._time_axis.slopes(shares)[0], self._evolution.sensitivity(equation))

    def linearize(self, prepared: _Prepared, derivatives: Array) -> tuple[Array, Array]:
        last, moves = len(self.orders) - 1, not self._evolution.is_steady
        rate, slopes = self._evolution.rate(prepared.equation, prepared.times * np.delete(derivatives, last, axis=0))
        along_time = moves * prepared.times * prepared.time_slope
        slopes = np.insert(prepared.times * slopes, last, along_time, axis=0)
        slopes[0] -= moves
        residual = rate + along_time * derivatives[last] - moves * derivatives[0]
        return prepared.scale * residual, prepared.scale * slopes
