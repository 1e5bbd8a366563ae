"""March an equation with a constraint on one state, on finer and finer grids, until the answers stand still."""

import math
from dataclasses import replace

import numpy as np

from qpinn.arrays import Array
from qpinn.limits import MAX_MARCH_BYTES
from qpinn.polynomials.indices import with_neighbours
from qpinn.problems.evolution import ConstrainedEvolution, EvolvingProblem
from qpinn.solving.marching.budget import MOST_WORK, Budget, ExhaustedError
from qpinn.solving.marching.differences import REACH, DifferenceRule
from qpinn.solving.marching.estimate import March
from qpinn.solving.marching.grid import Grid
from qpinn.solving.marching.leja import LejaGrid, LejaRule
from qpinn.solving.marching.radau import Trajectory, UnstableError
from qpinn.solving.marching.reader import Reader
from qpinn.solving.marching.region import Extent, find_region
from qpinn.solving.marching.resolution import Resolution
from qpinn.solving.marching.stops import find_stops
from qpinn.solving.marching.upwind import UpwindOperator, UpwindStepper
from qpinn.solving.search import Search, distance

_SHARE = 0.7
# Of the first grid. Each level halves the spacing and the steps, whose errors are of second order.
_SPACING, _STEP_TOLERANCE = 0.2, 3e-3
_FIRST_DEGREE, _MOST_DEGREE = 3, 24


class ConstrainedMarcher:
    """Differences run along the constrained state, and one polynomial along all others. The rest is as `Marcher`."""

    is_too_rough = False

    def __init__(self, search: Search, problem: EvolvingProblem, evolution: ConstrainedEvolution) -> None:
        self._search, self._evolution, self.goal = search, evolution, _SHARE * search.tolerance
        self._budget, self._reader = Budget(search, evolution), Reader(search, problem)
        self._stops, self.region = find_stops(evolution), self._own_region(None)
        self._smooth = [axis for axis in range(len(evolution.states)) if axis != evolution.constrained]
        self.failure: float | None = None
        self.is_too_large = False
        self._progress: list[tuple[float, float]] = []
        grid = self._grid(0, np.ones(len(self._smooth), int))
        self.best = self._read(Trajectory.constant(grid, np.zeros((grid.size, 1)), math.inf))

    def _own_region(self, solved: Trajectory | None) -> list[Extent]:
        """Along the constrained state, the model covers what the evolution asks for."""
        evolution = self._evolution
        region, state = find_region(evolution, solved), evolution.states[evolution.constrained]
        places = np.transpose([state.wanted, evolution.covered])
        region[evolution.constrained] = Extent(state, places, np.array([[0, 1.0]] * 2), np.ones((2, 2)), np.zeros(2))
        return region

    def _grid(self, level: int, degrees: Array) -> Grid:
        evolution, spacing = self._evolution, _SPACING / 2**level
        # The grid's ends cost an error in proportion to their distance, and so must move as other errors fall.
        margin = 1 - 2 * math.log(spacing)
        span = evolution.fine[0] - margin, evolution.fine[1] + margin
        rule = DifferenceRule(self.region[evolution.constrained], evolution.fine, span, spacing)
        indices = np.zeros((1, len(degrees)), int)
        for _ in range(degrees.max(initial=0)):
            indices = with_neighbours(indices, np.eye(len(degrees), dtype=int))
            indices = indices[(indices / degrees).sum(axis=1) <= 1 + 1e-9]
        if 8 * len(rule) * len(indices) ** 2 * (6 * REACH + 2) > MAX_MARCH_BYTES / 2:
            raise ExhaustedError
        rules = [LejaRule(self.region[axis], int(degree)) for axis, degree in zip(self._smooth, degrees, strict=True)]
        return Grid(evolution, LejaGrid(rules, indices), {evolution.constrained: rule})  # type: ignore[dict-item]

    def _read(self, trajectory: Trajectory) -> March:
        resolution = Resolution.of_degree(len(self._evolution.states), 0)
        return March(resolution, trajectory, self._reader.answers(trajectory))

    def _march(self, level: int, degrees: Array) -> March:
        grid, budget = self._grid(level, degrees), self._budget
        operator = UpwindOperator(grid, self._evolution, grid.splines[self._evolution.constrained])  # type: ignore[arg-type]
        budget.begin_banded(grid)
        trajectory = UpwindStepper(grid, operator, budget.watch).march(_STEP_TOLERANCE / 8**level, self._stops)
        march = self._read(trajectory)
        budget.finish()
        return march

    def _tails(self, march: March, degrees: Array) -> Array:
        """For each other state, what its two highest degrees add to the answers."""
        trajectory, tails = march.trajectory, []
        for along, degree in zip(trajectory.grid.leja.indices.T, degrees, strict=True):
            kept = np.repeat(along < degree - 1, trajectory.grid.shape[1])[:, None]
            shorter = replace(trajectory, series=[kept * series for series in trajectory.series])
            tails.append(distance(self._reader.answers(shorter), march.answers))
        return np.array(tails)

    def run(self) -> None:
        self._refine()
        self.sensitivities, self.emphasis = self._reader.emphasis(self.best.trajectory, self._evolution.constrained)

    def _refine(self) -> None:
        """Each march refines either the differences and steps, or the polynomial, so that its move measures that."""
        level, degrees, last = 0, np.full(len(self._smooth), _FIRST_DEGREE), None
        of_differences, of_degrees, is_finer = math.inf, 0.0, True
        moves: list[float] = []
        while True:
            try:
                march = self._march(level, degrees)
            except ExhaustedError:
                self.is_too_large = True
                return
            except UnstableError as failure:
                if self.failure is not None or not is_finer:
                    return
                self.failure, level, last = failure.reached, level + 1, None
                continue
            self.failure, tails = None, self._tails(march, degrees)
            march.move = distance(march.answers, last.answers) if last else math.inf
            if is_finer:
                of_differences = _error_left(moves := [*moves, march.move])
            else:
                of_degrees = march.move
            of_degrees = max(of_degrees, tails.max(initial=0))
            march.error = max(of_differences + of_degrees, march.trajectory.step_error)
            march.residual = min(march.move, 1e9)
            self._search.record("march", march.trajectory.grid.size, march.move, march.error)
            self.best = march if march.error <= self.best.error or is_finer else self.best
            if march.error <= self.goal or march.trajectory.step_error > 0.1 or self._is_hopeless(march):
                return
            if not last and self._smooth and np.isfinite(march.answers).all():
                self.region = self._own_region(march.trajectory)
            last, is_finer = march, of_degrees <= self.goal / 2 or of_degrees < of_differences / 2 < math.inf
            if is_finer:
                level += 1
                continue
            degrees = degrees + np.maximum(degrees // 3, 2) * (tails >= min(self.goal / 4, tails.max()))
            if degrees.max() > _MOST_DEGREE:
                return

    def _is_hopeless(self, march: March) -> bool:
        """Whether the next march would run out before its end, or more of them before the goal."""
        self._progress.append((self._budget.work, march.error))
        works, errors = map(list, zip(*self._progress[-3:], strict=True))
        self.is_too_large = self._budget.spent + 3 * works[-1] > MOST_WORK or self._budget.is_hopeless(
            works, errors, self.goal
        )
        return self.is_too_large


def _error_left(moves: list[float]) -> float:
    """Beside a kink, errors are of first order and erratic. So their rate is taken over two levels, and a move below
    the second order's is so by chance."""
    *earlier, last = [move for move in moves[-3:-1] if 0 < move < math.inf] + moves[-1:]
    if not earlier:
        return last
    ratio = min(max((last / earlier[0]) ** (1 / len(earlier)), 0.5), 0.8)
    return max(last, earlier[-1] / 4) * ratio / (1 - ratio)
