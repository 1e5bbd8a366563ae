"""Evaluate a march's answers at the test points, and their sensitivities to errors in F and its derivatives."""

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.evolution import TEST_POINTS_A_TIME, EvolvingProblem
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.grids.expansion import SensitivityProfile
from qpinn.solving.grids.trajectory import Trajectory


class Reader:
    def __init__(self, search: Search, problem: EvolvingProblem) -> None:
        self._test_points, self._evolution = search.test_points, problem.evolution
        points = self._test_points.points
        self._times = (1 - problem.time_axis.value(points[:, 0])).clip(1e-12, 1)
        self._points = points[:, 1:].reshape(len(points) // TEST_POINTS_A_TIME, TEST_POINTS_A_TIME, -1)
        self._orders = tuple(order[1:] for order in self._test_points.orders)
        self._rows = len(self._orders) + len(self._evolution.jump_maps)

    def _convert(self, derivatives: Array) -> Array:
        return self._test_points.convert(derivatives.reshape(len(derivatives), -1) / self._times)

    def answers(self, trajectory: Trajectory) -> Array:
        return self._convert(trajectory(self._times[::TEST_POINTS_A_TIME], self._points, self._orders))

    def _local_sensitivities(self, about: Array) -> Array:
        """The change in the answers at each point, for a unit change in each of F's derivatives: shape (orders, N)."""
        nudge, plain, found = 1e-7, self._convert(about), {}
        for order, row in zip(self._orders, np.eye(len(about)), strict=False):
            change = np.abs(self._convert(about + nudge * row[:, None]) - plain)
            found[order] = np.nan_to_num(change).reshape(len(self._times), -1).max(axis=1) / nudge
        return np.array([found.get(order, 0 * self._times) for order in self._evolution.orders])

    def sensitivities(self) -> Array:
        """For each of F's derivatives, the answers' largest sensitivity to it, about the solution F = 0."""
        return self._local_sensitivities(np.zeros((self._rows, len(self._times)))).max(axis=1)

    def sensitivity_profile(self, trajectory: Trajectory, axis: int) -> SensitivityProfile:
        """The largest sensitivities about this solution, and how they fall from the low end of the state `axis`."""
        about = trajectory(self._times[::TEST_POINTS_A_TIME], self._points, self._orders).reshape(self._rows, -1)
        places = self._points[..., axis].ravel()
        local = self._local_sensitivities(about)[:, (order := np.argsort(places))]
        own = local[[self._evolution.order(*[axis] * count) or 0 for count in range(3)]]
        above = np.maximum.accumulate(own[:, ::-1], axis=1)[:, ::-1] + 1e-300
        return SensitivityProfile(local.max(axis=1), axis, places[order], above / above[:, :1])
