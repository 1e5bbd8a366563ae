"""What the marches of one solve may spend. All but the time limit are counts, so that a seed fixes the result."""

import math
import time
from typing import Any

import numpy as np

from qpinn.limits import MAX_MARCH_BYTES
from qpinn.problems.evolution import Evolution
from qpinn.solution.storage import Step
from qpinn.solving.marching.gmres import MOST_ITERATIONS
from qpinn.solving.marching.grid import Grid
from qpinn.solving.marching.radau import UnstableError
from qpinn.solving.search import Search

MOST_WORK = 3e9
"""In numbers computed on grids: about a minute and a half."""

# A pass over the smallest grid takes as long as this many numbers.
_OVERHEAD = 10_000
SECONDS_BETWEEN_NOTES = 0.5


class ExhaustedError(Exception):
    """The time or the work allowed has run out."""


class Budget:
    """`work` is that of the present march, in which `passes` over the grid were made."""

    def __init__(self, search: Search, evolution: Evolution) -> None:
        self._search, self._orders = search, evolution.rows
        self.spent = self.work = self._reserve = 0.0
        self.passes = 0
        middle = np.array([np.mean(state.wanted) for state in evolution.states])
        two, three = (_bytes(evolution.prepare(np.ones(count), np.tile(middle, (count, 1)))) for count in (2, 3))
        # The derivatives, their changes and the slopes; the Krylov basis; the steps so far; and the equation's own.
        self._bytes_a_point = 8 * (4 * self._orders + MOST_ITERATIONS + 20) + three - two

    def bytes_for(self, points: int) -> int:
        return points * self._bytes_a_point

    def most_points(self) -> int:
        return MAX_MARCH_BYTES // self._bytes_a_point

    def begin(self, grid: Grid, stages: int, most_passes: float) -> None:
        tables = sum(len(rule) ** 2 for rule in grid.splines.values())
        self._start(grid.size, grid.size * stages * self._orders + tables / 4 + _OVERHEAD, most_passes)

    def begin_banded(self, size: int, band: int) -> None:
        """For a march whose every pass factors a matrix with so many diagonals on each side."""
        if 8 * size * (6 * band + 40 * self._orders) > MAX_MARCH_BYTES / 2:
            raise ExhaustedError
        self._start(size, size * (4 * self._orders + band * (0.5 + band / 200)) + 2 * _OVERHEAD, math.inf)

    def _start(self, size: int, cost: float, most_passes: float) -> None:
        self._size, self._cost, self._most_passes = size, cost, most_passes
        self.passes, self.work = 0, 0.0
        self._began = self._noted = self._stepped = time.monotonic()

    def watch(self, reached: float) -> None:
        """Count one pass, at this share of the march."""
        self.passes, self.work, self.spent = self.passes + 1, self.work + self._cost, self.spent + self._cost
        self.check_time()
        if self.spent > MOST_WORK:
            raise ExhaustedError
        if self.passes > self._most_passes:
            raise UnstableError(reached)
        self._stepped = now = time.monotonic()
        if now > self._noted + SECONDS_BETWEEN_NOTES:
            self._noted = now
            self._search.tell(Step(f"march, {reached:.0%} done", self._size, None, None))

    def check_time(self) -> None:
        if not self._search.has_time(self._reserve):
            raise ExhaustedError

    def finish(self) -> None:
        """Later marches must leave time to turn this one into a model.

        That takes about a third of the time of its steps, and four times that of reading it since.
        """
        now = time.monotonic()
        self._reserve = (self._stepped - self._began) / 3 + 4 * (now - self._stepped)

    def is_out_of_reach(self, works: list[float], errors: list[float], goal: float) -> bool:
        """Whether marches have become slow and, even at twice their rate of progress, would run out before the goal."""
        if len(works) < 3 or works[-1] < MOST_WORK / 20 or not errors[0] < math.inf:
            return False
        rate = math.log(errors[0] / errors[-1]) / max(math.log(works[-1] / works[0]), 0.1)
        return 2 * rate * math.log(max(MOST_WORK - self.spent, 1) / works[-1]) < math.log(errors[-1] / goal)


def _bytes(data: Any) -> int:
    if isinstance(data, dict):
        return sum(map(_bytes, data.values()))
    return sum(map(_bytes, data)) if isinstance(data, tuple) else getattr(data, "nbytes", 0)
