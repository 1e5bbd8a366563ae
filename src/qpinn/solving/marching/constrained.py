"""March an equation with a constraint on one state, on finer and finer grids, until the answers stand still."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.indices import with_neighbours
from qpinn.problems.evolution import ConstrainedEvolution, EvolvingProblem
from qpinn.solving.marching.budget import MOST_WORK, Budget, ExhaustedError
from qpinn.solving.marching.differences import REACH, DifferenceRule
from qpinn.solving.marching.estimate import March
from qpinn.solving.marching.grid import Grid
from qpinn.solving.marching.radau import Trajectory, UnstableError
from qpinn.solving.marching.reader import Reader
from qpinn.solving.marching.region import Extent, find_region
from qpinn.solving.marching.resolution import Mesh, Resolution
from qpinn.solving.marching.stops import find_stops
from qpinn.solving.marching.upwind import UpwindOperator, UpwindStepper
from qpinn.solving.search import Search, distance

_SHARE = 0.7
# Of the first march. A tolerance that is 8 times smaller halves the steps.
_SPACING, _STEP_TOLERANCE = 0.2, 3e-3
_FIRST_DEGREE, _MOST_DEGREE = 3, 24


@dataclass(frozen=True, eq=False)
class _Sizes:
    """How often the `steps` and the `spacing` are halved; and along other states, `degrees` or a spline's `mesh`."""

    steps: int
    spacing: int
    degrees: Array
    mesh: Mesh | None = None


class ConstrainedMarcher:
    """Differences run along the constrained state. If one other state moves, it gets a spline, as limits put kinks
    along it; all the rest share one polynomial. What it gives is as for `Marcher`."""

    is_too_rough = False

    def __init__(self, search: Search, problem: EvolvingProblem, evolution: ConstrainedEvolution) -> None:
        self._search, self._evolution, self.goal = search, evolution, _SHARE * search.tolerance
        self._budget, self._reader = Budget(search, evolution), Reader(search, problem)
        self._stops, self.region = find_stops(evolution), self._own_region(None)
        moving = [axis for axis in evolution.moving if axis != evolution.constrained]
        self._splined = moving if len(moving) == 1 else []
        self._smooth = sorted(set(range(len(evolution.states))) - {*self._splined, evolution.constrained})
        self.failure: float | None = None
        self.is_too_large = False
        self._progress: list[tuple[float, float]] = []
        resolution, grid = self._grid(_Sizes(0, 0, np.ones(len(self._smooth), int)))
        zero = Trajectory.constant(grid, np.zeros((grid.size, 1)), math.inf)
        self.best = March(resolution, zero, self._reader.answers(zero))

    def _own_region(self, solved: Trajectory | None) -> list[Extent]:
        """Along the constrained state, the model covers what the evolution asks for."""
        evolution = self._evolution
        region, state = find_region(evolution, solved), evolution.states[evolution.constrained]
        places = np.transpose([state.wanted, evolution.covered])
        region[evolution.constrained] = Extent(state, places, np.array([[0, 1.0]] * 2), np.ones((2, 2)), np.zeros(2))
        return region

    def _grid(self, sizes: _Sizes) -> tuple[Resolution, Grid]:
        evolution, axis = self._evolution, self._evolution.constrained
        spacing = _SPACING / 2**sizes.spacing
        # The grid's ends cost an error in proportion to their distance, and so must move as other errors fall.
        margin = 1 - 2 * math.log(spacing)
        span = evolution.fine[0] - margin, evolution.fine[1] + margin
        rule = DifferenceRule(self.region[axis], evolution.fine, span, spacing)
        indices = np.zeros((1, len(evolution.states)), int)
        for _ in range(sizes.degrees.max(initial=0)):
            indices = with_neighbours(indices, np.eye(indices.shape[1], dtype=int)[self._smooth])
            indices = indices[(indices[:, self._smooth] / sizes.degrees).sum(axis=1) <= 1 + 1e-9]
        resolution = Resolution(indices, {axis: None, **dict.fromkeys(self._splined, sizes.mesh)})
        breaks = resolution.breaks(self.region, 2 - math.log(self.goal))
        del breaks[axis]
        return resolution, resolution.grid(evolution, self.region, breaks, (axis, rule))

    def _march(self, sizes: _Sizes) -> March:
        (resolution, grid), budget = self._grid(sizes), self._budget
        rule: Any = grid.splines[self._evolution.constrained]
        budget.begin_banded(grid.size, REACH * grid.size // len(rule))
        stepper = UpwindStepper(grid, UpwindOperator(grid, self._evolution, rule), budget.watch)
        trajectory = stepper.march(_STEP_TOLERANCE / 8**sizes.steps, self._stops)
        march = March(resolution, trajectory, self._reader.answers(trajectory))
        budget.finish()
        return march

    def _widened(self, sizes: _Sizes, march: March) -> _Sizes:
        """With more elements where the state usually is, and higher degrees where the highest two matter most."""
        trajectory, tails, mesh = march.trajectory, [], None
        for along, degree in zip(trajectory.grid.leja.indices.T, sizes.degrees, strict=True):
            kept = np.repeat(along < degree - 1, trajectory.grid.size // len(along))[:, None]
            shorter = replace(trajectory, series=[kept * series for series in trajectory.series])
            tails.append(distance(self._reader.answers(shorter), march.answers))
        for rule in (trajectory.grid.splines[axis] for axis in self._splined):
            weights = rule.extent.weight((rule.breaks[1:] + rule.breaks[:-1]) / 2)
            mesh = rule.breaks, np.append(0, np.cumsum(1.1 + 0.6 * weights))
        matters = np.array(tails) >= min(self.goal / 8, math.inf if mesh else max(tails))
        return replace(sizes, degrees=sizes.degrees + np.maximum(sizes.degrees // 3, 2) * matters, mesh=mesh)

    def run(self) -> None:
        try:
            self._refine()
        except ExhaustedError:
            self.is_too_large = True
        self.sensitivity_profile = self._reader.sensitivity_profile(self.best.trajectory, self._evolution.constrained)
        self.sensitivities = self.sensitivity_profile.sensitivities

    def _refine(self) -> None:
        """Each march refines one thing, so that its move measures the error from that: the largest, or else the next
        that is unknown. The errors peak in different places, and are added in squares."""
        evolution, last, refined = self._evolution, None, "steps"
        is_alone = len(evolution.states) == 1
        # A single line costs little more than its calls, so its points may as well be closer.
        sizes = _Sizes(0, int(is_alone), np.full(len(self._smooth), _FIRST_DEGREE))
        moves: dict[str, list[float]] = {
            "others": [0.0] * is_alone,
            "spacing": [],
            "steps": [0.0] * evolution.is_steady,
        }
        while sizes.degrees.max(initial=0) <= _MOST_DEGREE:
            try:
                march = self._march(sizes)
            except UnstableError as failure:
                is_final, self.failure = self.failure is not None or last, failure.reached
                if is_final:
                    return
                sizes = replace(sizes, steps=1, spacing=sizes.spacing + 1)
                continue
            if last:
                march.residual = distance(march.answers, last.answers)
                moves[refined].append(march.residual)
            elif np.isfinite(march.answers).all():
                self.region = self._own_region(march.trajectory)
            errors = {name: _error_left(own) for name, own in moves.items()}
            self.failure, march.error = None, max(math.hypot(*errors.values()), march.trajectory.step_error)
            self._search.record("march", march.trajectory.grid.size, march.residual, march.error)
            if last and march.residual > 10 * last.error:
                # Refining has turned unstable. Neither march can be trusted, but the earlier is likelier to be right.
                last.error = march.residual
                return
            self.best = last = march
            if march.error <= self.goal or march.trajectory.step_error > 0.1 or self._is_out_of_reach(march):
                return
            refined = max(errors, key=lambda name: (not moves[name], errors[name]))
            if refined == "others":
                sizes = self._widened(sizes, march)
            else:
                # A steady solution has no error from its steps, but is found only to their tolerance.
                steps = sizes.steps + (refined == "steps" or evolution.is_steady)
                sizes = replace(sizes, steps=steps, spacing=sizes.spacing + (refined == "spacing"))

    def _is_out_of_reach(self, march: March) -> bool:
        """Whether the next march would run out before its end, or more of them before the goal."""
        self._progress.append((self._budget.work, march.error))
        works, errors = map(list, zip(*self._progress[::-2][2::-1], strict=True))
        is_last = self._budget.spent + 2 * works[-1] > MOST_WORK
        self.is_too_large = is_last or self._budget.is_out_of_reach(works, errors, self.goal)
        return self.is_too_large


def _error_left(moves: list[float]) -> float:
    """Beside a kink, errors are of first order and erratic. So their rate is taken over two moves, and a move below
    the second order's is so by chance."""
    *earlier, last = [move for move in moves[-3:-1] if 0 < move < math.inf] + (moves[-1:] or [math.inf])
    if not earlier:
        return last
    ratio = min(max((last / earlier[0]) ** (1 / len(earlier)), 0.5), 0.8)
    return max(last, earlier[-1] / 4) * ratio / (1 - ratio)
