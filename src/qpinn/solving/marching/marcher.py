"""March again and again, with other points, a wider domain and shorter steps, until the answers stand still."""

import math

import numpy as np

from qpinn.errors import InputError
from qpinn.limits import MAX_MARCH_BYTES
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solving.marching.adaptation import Adaptation
from qpinn.solving.marching.budget import MOST_WORK, Budget, ExhaustedError
from qpinn.solving.marching.estimate import Convergence, March, best_of, set_errors
from qpinn.solving.marching.evidence import Evidence
from qpinn.solving.marching.grid import Grid
from qpinn.solving.marching.radau import Stepper, Trajectory, UnstableError
from qpinn.solving.marching.reader import Reader
from qpinn.solving.marching.region import SCANNED_POINTS, find_region
from qpinn.solving.marching.resolution import MOST_SPLINES, Resolution
from qpinn.solving.marching.stops import find_stops
from qpinn.solving.search import Search

# This many marches in a row that fail, or do not halve the error, end the search.
_PATIENCE = 4
# Of the tolerance; the rest is for dropping small terms afterwards. To keep more of those is cheaper than a slow march.
_SHARE, _SHARE_IF_SLOW = 0.7, 0.85
_SLOW_WORK = MOST_WORK / 300
# A factor on the action, so that the domain grows even where that is misjudged.
_WIDENING = 1.2


class Marcher:
    """`failure` is the time at which the last march broke down, if it did."""

    def __init__(self, search: Search, problem: EvolvingProblem) -> None:
        self._search, self._evolution, self.goal = search, problem.evolution, _SHARE * search.tolerance
        self._budget = Budget(search, self._evolution)
        self._refuse_too_large(SCANNED_POINTS * len(self._evolution.moving))
        self._reader = Reader(search, problem)
        self.sensitivities = self._reader.sensitivities()
        self._stops, self.region = find_stops(self._evolution), find_region(self._evolution)
        self._marches: list[March] = []
        self._last = Resolution.of_degree(len(self._evolution.states), 2)
        self._first = self._last
        self._next: Resolution | None = self._first
        self._step_tolerance, self._action = math.inf, 0.0
        self._is_settled, self._fruitless = False, 0
        self.failure: float | None = None
        self.is_met = self.is_too_large = False

    def _refuse_too_large(self, points: int) -> None:
        if (needed := self._budget.bytes_for(points)) > MAX_MARCH_BYTES:
            raise InputError(
                f"The problem is too large: with {len(self._evolution.states)} variables besides time, the smallest "
                f"solve that can check itself needs {needed / 1e9:.1f} GB, and the limit is {MAX_MARCH_BYTES / 1e9:g}. "
                "Remove some, or couple fewer of them."
            )

    @property
    def _adaptation(self) -> Adaptation:
        return Adaptation(self._evolution, self.region, self._action, self.sensitivities, self.goal, self._marches)

    @property
    def is_too_rough(self) -> bool:
        """Whether what holds it back is roughness in more states than splines can afford."""
        last = self._last
        is_rough = not self._evolution.is_smooth or self._adaptation.cornered(last) or last.caps is not None
        has_stalled = len(last.meshes) == MOST_SPLINES or (self.is_finished and not self.is_too_large)
        return len(self._evolution.moving) >= MOST_SPLINES and bool(is_rough or has_stalled)

    @property
    def is_finished(self) -> bool:
        return self._next is None

    @property
    def work(self) -> float:
        return self._budget.spent

    def advance(self) -> None:
        """Make the next march."""
        assert self._next is not None
        self._last = resolution = self._next
        try:
            following = self._attempt(resolution)
        except ExhaustedError:
            following, self.is_too_large = None, True
        if following and self._fruitless >= _PATIENCE and following.is_of_a_kind_with(resolution):
            following = self._adaptation.stabilised(following)
        if following and not following.is_of_a_kind_with(resolution):
            self._fruitless = 0
        self._next = following

    @property
    def best(self) -> March:
        """The march with the least error. If none was finished, the solution is taken as zero."""
        if best := best_of(self._marches):
            return best
        grid = self._first.grid(self._evolution, self.region, {})
        zero = Trajectory.constant(grid, np.zeros((grid.size, 1)), math.inf)
        return March(self._first, zero, self._reader.answers(zero))

    def _attempt(self, resolution: Resolution) -> Resolution | None:
        """March once, and choose the next resolution, if there is to be one."""
        best, stages = best_of(self._marches), self._tighten(resolution)
        breaks = resolution.breaks(self.region, self._action)
        if (points := resolution.size(breaks) * stages) > self._budget.most_points() or resolution.is_too_fine(breaks):
            if len(self._marches) < 2 and self.failure is None:
                self._refuse_too_large(points)
            raise ExhaustedError
        try:
            march = self._march(resolution, resolution.grid(self._evolution, self.region, breaks), stages)
        except UnstableError as failure:
            self.failure, self._fruitless = failure.reached, self._fruitless + 1
            self._step_tolerance, self._action = 2 * self._step_tolerance, self._action / _WIDENING
            return self._adaptation.after_failure(resolution, breaks)
        self.failure = None
        self._fruitless = self._fruitless + 1 if march.error >= (best.error if best else math.inf) / 2 else 0
        if best and march.residual > 10 * best.residual and self._convergence(march) is Convergence.SLOW:
            # Once a polynomial rings at a kink, higher degrees only ring more.
            self._fruitless = _PATIENCE
        enough = _SHARE_IF_SLOW * self._search.tolerance if march.work > _SLOW_WORK else self.goal
        self.is_met = march.error <= max(enough, march.rounding)
        if self.is_met or (self._evolution.is_steady and march.trajectory.step_error > 1):
            return None
        alike = [each for each in self._marches[-3:] if each.is_like(resolution)]
        if self._budget.is_out_of_reach([each.work for each in alike], [each.error for each in alike], self.goal):
            raise ExhaustedError
        self._follow(march)
        return self._adaptation.after_success(self._budget.most_points())

    def _tighten(self, resolution: Resolution) -> int:
        """Set the steps and the domain for an error well below that of the points, and return the stages of a step."""
        best, is_rough = best_of(self._marches), bool(resolution.meshes) or not self._evolution.is_smooth
        expected = min(best.error, best.residual, 1) if best else float(is_rough)
        aim = max(self.goal, expected * (1e-3 if is_rough else 1e-5))
        self._step_tolerance = min(self._step_tolerance, aim) / 2
        self._action = max(_WIDENING * self._action, 2 - math.log(aim))
        # About one stage for each digit is quickest, but a kink that moves limits the order.
        pairs = math.ceil(-math.log10(self._step_tolerance) / 2.2)
        # A small grid costs little more than its calls, and longer steps make fewer of those.
        pairs += not is_rough and len(resolution.indices) < 500
        return 2 * min(max(pairs, 2), 3 if is_rough and expected > self.goal else 5)

    def _march(self, resolution: Resolution, grid: Grid, stages: int) -> March:
        budget = self._budget
        budget.begin(grid, stages, self._most_passes(resolution))
        stepper = Stepper(grid, stages, self.sensitivities, budget.watch)
        if self._evolution.is_steady:
            trajectory = stepper.settle(self._step_tolerance, self._first_step(grid) / 100)
        else:
            trajectory = stepper.march(self._step_tolerance, self._first_step(grid), self._stops)
        answers = self._reader.answers(trajectory)
        evidence = Evidence(trajectory, self.sensitivities, budget.check_time)
        residual, tails = evidence.residual(self._action, self._search.rng), evidence.tails(resolution)
        budget.finish()
        march = March(resolution, trajectory, answers, residual, tails, budget.work, budget.passes)
        set_errors(march, self._marches, self._convergence(march))
        self._marches.append(march)
        self._search.record("march", grid.size, residual, march.error)
        return march

    def _convergence(self, march: March) -> Convergence:
        """It counts as steady only where the residual bears it out, or where another march would be slow."""
        splines, evolution = march.trajectory.grid.splines, self._evolution
        has_moving_kinks = not evolution.is_smooth and not splines.keys() >= set(evolution.moving)
        if has_moving_kinks or self._adaptation.cornered(march.resolution):
            return Convergence.SLOW
        if not evolution.is_smooth or any(rule.extent.state.corners for rule in splines.values()):
            return Convergence.UNEVEN
        is_borne_out = march.residual < self.goal / 100 and not splines
        return Convergence.STEADY if is_borne_out or march.work > _SLOW_WORK else Convergence.UNEVEN

    def _most_passes(self, resolution: Resolution) -> int:
        """An unstable polynomial shows itself by ever shorter steps, long before they fail.

        Splines get more room, and a march that is costly to abandon gets less.
        """
        last = self._marches[-1] if self._marches else None
        usual = last.passes if last else 200 + 10 * len(self._stops)
        if resolution.meshes.keys() >= set(self._evolution.moving):
            return 6 * usual + 5000
        if last and last.is_like(resolution) and last.work > MOST_WORK / 1000:
            return 3 * usual + 30
        return 6 * usual + (1000 if last and not last.is_like(resolution) else 200)

    def _first_step(self, grid: Grid) -> float:
        """Deep in a logarithm the equation has two roots. Only a step that resolves the start finds the right one."""
        logarithms = (rule for rule in grid.splines.values() if rule.extent.state.axis.is_logarithmic)
        resolving = (1 / (1 + rule.extent.diffusion(rule.points).max()) for rule in logarithms)
        return min([0.8 * self._marches[-1].trajectory.times[1] if self._marches else 0.1, *resolving])

    def _follow(self, march: March) -> None:
        """Move the region to where this solution's own drift takes the states, unless it is no solution at all."""
        if (self._is_settled and not march.resolution.meshes) or not march.residual < np.abs(march.answers).max() + 1:
            return
        before, self.region = self.region, find_region(self._evolution, march.trajectory, self.region)
        old, new = (np.reshape([extent.within(8.0) for extent in each], (-1, 2)) for each in (before, self.region))
        self._is_settled = bool((np.abs(new - old) <= 0.05 * np.diff(new)).all())
