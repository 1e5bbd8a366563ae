"""The answers of a march at the probes."""

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.evolution import PROBES_A_TIME, EvolvingProblem
from qpinn.solving.marching.radau import Trajectory
from qpinn.solving.search import Search


class Reader:
    def __init__(self, search: Search, problem: EvolvingProblem) -> None:
        self._probes, self._evolution = search.probes, problem.evolution
        points = self._probes.points
        self._times = (1 - problem.clock.value(points[:, 0])).clip(1e-12, 1)
        self._points = points[:, 1:].reshape(len(points) // PROBES_A_TIME, PROBES_A_TIME, -1)
        self._orders = tuple(order[1:] for order in self._probes.orders)
        self._rows = len(self._orders) + len(self._evolution.landings)

    def _convert(self, derivatives: Array) -> Array:
        return self._probes.convert(derivatives.reshape(len(derivatives), -1) / self._times)

    def answers(self, trajectory: Trajectory) -> Array:
        return self._convert(trajectory(self._times[::PROBES_A_TIME], self._points, self._orders))

    def sensitivities(self) -> Array:
        """The largest change in the answers for a unit of each of the equation's derivatives."""
        nudge, zero = 1e-7, np.zeros((self._rows, len(self._times)))
        plain, found = self._convert(zero), {}
        for order, row in zip(self._orders, np.eye(len(zero)), strict=False):
            found[order] = np.nan_to_num(np.abs(self._convert(zero + nudge * row[:, None]) - plain)).max() / nudge
        return np.array([found.get(order, 0.0) for order in self._evolution.orders])
