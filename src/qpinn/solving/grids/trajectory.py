"""The result of a march on a grid."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array, Orders
from qpinn.solving.grids.grid import Grid


@dataclass(frozen=True, eq=False)
class Trajectory:
    """F over all of time. `series[k]` (size, stages + 1) is its Legendre series from `times[k]` to `times[k + 1]`."""

    grid: Grid
    times: Array
    series: list[Array]
    step_error: float
    """The largest error estimate of any time step."""

    @classmethod
    def constant(cls, grid: Grid, unknowns: Array, error: float) -> "Trajectory":
        return cls(grid, np.array([0.0, 1.0]), [unknowns], error)

    def as_model(self) -> "Trajectory":
        """The trajectory for which F/s is the model: a steady solution is multiplied by s."""
        return replace(self, series=[np.tile(self.series[0] / 2, 2)]) if self.grid.evolution.is_steady else self

    def combined(self, weights: Array, times: Array) -> Array:
        """The unknowns at these times, summed with each row of `weights`: shape (size, rows)."""
        steps = (np.searchsorted(self.times, times) - 1).clip(0, len(self.series) - 1)
        local = 2 * (times - self.times[steps]) / np.diff(self.times)[steps] - 1
        table, used = legendre.legvander(local, self.series[0].shape[1] - 1), np.unique(steps)
        spread = (steps[:, None] == used)[:, :, None] * table[:, None]
        return np.hstack([self.series[step] for step in used]) @ (weights @ spread.reshape(len(times), -1)).T

    def unknowns(self, times: Array) -> Array:
        """The grid's unknowns at these times: shape (size, times)."""
        return self.combined(np.eye(len(times)), times)

    def __call__(self, times: Array, points: Array, orders: Orders) -> Array:
        """F's derivatives (orders, K, P) at K times, each with its own points (K, P, states).

        Further rows hold F at the state after each jump.
        """
        return self.grid.inputs_at(self.unknowns(times), points, orders)

    @property
    def ends(self) -> Array:
        return np.transpose([rule.ends for rule in self.grid.rules])
