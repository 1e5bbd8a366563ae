"""Track the work and the memory that marches on a grid take."""

import math
import time
from typing import Any

import numpy as np

from qpinn.limits import MAX_MARCH_BYTES
from qpinn.problems.evolution import Evolution
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.grids.grid import Grid
from qpinn.solving.stepping.gmres import MOST_ITERATIONS

# The fixed cost of a pass over a grid, however small, in the units of `Work`.
_OVERHEAD = 10_000


class Cost:
    """`total` counts the work of all marches, and `passes` the passes that the present one has made over its grid."""

    def __init__(self, search: Search, evolution: Evolution) -> None:
        self.total, self._orders = Work(search), evolution.rows
        self.passes, self._cost = 0, 0.0
        middle = np.array([np.mean(state.wanted) for state in evolution.states])
        two, three = (_bytes(evolution.prepare(np.ones(count), np.tile(middle, (count, 1)))) for count in (2, 3))
        # Memory at each point: the derivatives, their changes and the slopes; the Krylov basis; the steps so far; and
        # the equation's prepared arrays.
        self._bytes_a_point = 8 * (4 * self._orders + MOST_ITERATIONS + 20) + three - two

    def bytes_for(self, points: int) -> int:
        return points * self._bytes_a_point

    def most_points(self) -> int:
        return MAX_MARCH_BYTES // self._bytes_a_point

    def begin(self, grid: Grid, stages: int, most_passes: float) -> None:
        tables = sum(len(rule) ** 2 for rule in grid.splines.values())
        self._start(grid.size, grid.size * stages * self._orders + tables / 4 + _OVERHEAD, most_passes)

    def begin_banded(self, size: int, band: int) -> None:
        """Start a march in which every pass factorises a banded matrix, with `band` diagonals on each side."""
        if 8 * size * (6 * band + 40 * self._orders) > MAX_MARCH_BYTES / 2:
            raise ExhaustedError
        self._start(size, size * (4 * self._orders + band * (0.5 + band / 200)) + 2 * _OVERHEAD, math.inf)

    def _start(self, size: int, cost: float, most_passes: float) -> None:
        self._size, self._cost, self._most_passes = size, cost, most_passes
        self.passes = 0
        self._began = self._stepped = time.monotonic()

    @property
    def work(self) -> float:
        """The work of the present march."""
        return self.passes * self._cost

    def watch(self, reached: float) -> None:
        """Count one pass, at the fraction `reached` of the march. Raises `BreakdownError` after too many passes."""
        self.passes += 1
        self.total.spend(self._cost)
        if self.passes > self._most_passes:
            raise BreakdownError(reached)
        self._stepped = time.monotonic()
        self.total.note(reached, self._size)

    def finish(self) -> None:
        """End a march, and reserve the time that later marches must leave for turning this one into a model.

        That takes about a third of the time of its steps, plus four times the time spent evaluating it since.
        """
        now = time.monotonic()
        self.total.reserve = (self._stepped - self._began) / 3 + 4 * (now - self._stepped)

    def is_out_of_reach(self, works: list[float], errors: list[float], goal: float) -> bool:
        """Whether marches have become slow, and even at twice their rate of progress would run out of work too soon."""
        if len(works) < 3 or works[-1] < self.total.most / 20 or not errors[0] < math.inf:
            return False
        rate = math.log(errors[0] / errors[-1]) / max(math.log(works[-1] / works[0]), 0.1)
        return 2 * rate * math.log(max(self.total.left, 1) / works[-1]) < math.log(errors[-1] / goal)


def _bytes(data: Any) -> int:
    if isinstance(data, dict):
        return sum(map(_bytes, data.values()))
    return sum(map(_bytes, data)) if isinstance(data, tuple) else getattr(data, "nbytes", 0)
