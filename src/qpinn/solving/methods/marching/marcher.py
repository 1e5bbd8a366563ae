"""Collocation on a sparse grid with Radau time steps, refining the points, the domain and the steps together."""

import math

import numpy as np

from qpinn.errors import InputError
from qpinn.limits import MAX_MARCH_BYTES
from qpinn.problems.evolution import EvolvingProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.loop import PATIENCE, History
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.adaptivity.work import MOST_WORK
from qpinn.solving.grids.advice import shortfall_of
from qpinn.solving.grids.cost import Cost
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.march import March
from qpinn.solving.grids.marched import Marched
from qpinn.solving.grids.reader import Reader
from qpinn.solving.grids.resolution import MOST_SPLINES, Resolution
from qpinn.solving.methods.marching.adaptation import Adaptation
from qpinn.solving.methods.marching.estimate import Convergence, compare
from qpinn.solving.methods.marching.indicators import Indicators
from qpinn.solving.methods.marching.pieces import GridPartition
from qpinn.solving.methods.marching.stepper import OnGrid
from qpinn.solving.stepping.stops import find_stops
from qpinn.solving.truncation.region import SCANNED_POINTS, find_region

# The share of the tolerance that the march may use; the rest is for dropping small terms afterwards. A slow march gets
# the larger share, as keeping more terms is cheaper than marching again.
_SHARE, _SHARE_IF_SLOW = 0.7, 0.85
_SLOW_WORK = MOST_WORK / 300
# The least factor by which the action grows in each march, so that the domain widens even if the action is misjudged.
_WIDENING = 1.2
_LEAST_STAGES = 4


class Marcher:
    """The `Method` that marches an `Evolution` on a sparse grid. `region` is where its states are estimated to go."""

    name, patience = "march", float(PATIENCE)

    def __init__(self, search: Search, problem: EvolvingProblem) -> None:
        self._search, self._problem, self._evolution = search, problem, problem.evolution
        self._goal, self.cost = _SHARE * search.tolerance, Cost(search, self._evolution)
        self._refuse_too_large(SCANNED_POINTS * len(self._evolution.moving))
        self._reader = Reader(search, problem)
        self._sensitivities = self._reader.sensitivities()
        self._stops, self.region = find_stops(self._evolution), find_region(self._evolution)
        self._last = self.initial()
        self._step_tolerance, self._action, self._is_settled = math.inf, 0.0, False

    def _refuse_too_large(self, points: int) -> None:
        if (needed := self.cost.bytes_for(points)) > MAX_MARCH_BYTES:
            raise InputError(
                f"The problem is too large: with {len(self._evolution.states)} variables besides time, the smallest "
                f"solve that can check itself needs {needed / 1e9:.1f} GB, and the limit is {MAX_MARCH_BYTES / 1e9:g}. "
                "Remove some, or couple fewer of them."
            )

    def _adaptation(self, history: History[March]) -> Adaptation:
        return Adaptation(self._evolution, self.region, self._action, self._sensitivities, self._goal, history)

    def initial(self) -> Resolution:
        return Resolution.of_degree(self._evolution, 2)

    def solve(self, mesh: Resolution, history: History[March]) -> March:
        self._last, stages = mesh, self._tighten(mesh, history.best)
        breaks = mesh.breaks(self.region, self._action)
        # Fewer stages need more steps but less memory.
        stages = max(min(stages, self.cost.most_points() // mesh.size(breaks) // 2 * 2), _LEAST_STAGES)
        if (points := mesh.size(breaks) * stages) > self.cost.most_points() or mesh.is_too_fine(breaks):
            if len(history.levels) < 2 and history.breakdown is None:
                self._refuse_too_large(points)
            raise ExhaustedError
        last = history.levels[-1] if history.levels else None
        march = self._march(mesh, mesh.grid(self._evolution, self.region, breaks), stages, last)
        compare(march, history, self._convergence(march, history))
        return march

    def distance(self, earlier: March, later: March) -> float:
        return distance(earlier.answers, later.answers)

    def goal(self, level: March) -> float:
        return max(_SHARE_IF_SLOW * self._search.tolerance if level.work > _SLOW_WORK else self._goal, level.rounding)

    def refine(self, mesh: Resolution, history: History[March]) -> Resolution | None:
        """The next resolution. If more points of the same kind have stopped helping, it switches to splines, and the
        count of stalled solves restarts."""
        march = history.latest
        following = self._after_success(march, history) if march else self._after_failure(mesh, history)
        if (
            following
            and following.is_of_a_kind_with(mesh)
            and (history.stalled_solves >= PATIENCE or self._oscillates(history))
        ):
            following = self._adaptation(history).stabilised(following)
        if following and not following.is_of_a_kind_with(mesh):
            history.stalled_solves = 0
        return following

    def _after_success(self, march: March, history: History[March]) -> Resolution | None:
        if self._evolution.is_steady and march.trajectory.step_error > 1:
            return None
        alike = [each for each in history.levels[-3:] if each.is_like(march.resolution)]
        if self.cost.is_out_of_reach([each.work for each in alike], [each.error for each in alike], self._goal):
            raise ExhaustedError
        self._follow(march)
        return self._adaptation(history).after_success(self.cost.most_points() // _LEAST_STAGES)

    def _after_failure(self, mesh: Resolution, history: History[March]) -> Resolution | None:
        breaks = mesh.breaks(self.region, self._action)
        self._step_tolerance, self._action = 2 * self._step_tolerance, self._action / _WIDENING
        return self._adaptation(history).after_failure(mesh, breaks)

    def _oscillates(self, history: History[March]) -> bool:
        """Whether the last polynomial oscillates at a kink, which higher degrees only make worse."""
        march, best = history.latest, History(history.levels[:-1]).best
        return bool(
            march
            and best
            and march.residual > 10 * best.residual
            and self._convergence(march, history) is Convergence.SLOW
        )

    def is_too_rough(self, history: History[March]) -> bool:
        """Whether convergence is limited by a lack of smoothness in too many states for splines to be affordable."""
        last = self._last
        is_rough = (
            not self._evolution.is_smooth
            or self._adaptation(history).axes_with_breakpoints(last)
            or last.caps is not None
        )
        has_stalled = len(last.meshes) == MOST_SPLINES or history.reason in (Reason.CONVERGED, Reason.STAGNATED)
        return len(self._evolution.moving) >= MOST_SPLINES and bool(is_rough or has_stalled)

    def shortfall(self, history: History[March]) -> Shortfall:
        return shortfall_of(self._evolution, history, self.region, is_too_rough=self.is_too_rough(history))

    def marched(self, march: March, shortfall: Shortfall) -> Marched:
        def partition(own: Marched) -> GridPartition:
            return GridPartition(own.trajectory, self._sensitivities, own.time_axis, own.box, own.allowance)

        return Marched(self._search, self._problem, march, shortfall, self._sensitivities[0], partition)

    def _tighten(self, resolution: Resolution, best: March | None) -> int:
        """Tighten the step tolerance and widen the domain, so that their errors are well below that of the points.
        Returns the number of Radau stages."""
        is_rough = bool(resolution.meshes) or not self._evolution.is_smooth
        expected = min(best.error, best.residual, 1) if best else float(is_rough)
        aim = max(self._goal, expected * (1e-3 if is_rough else 1e-5))
        # Once steps are far more accurate than the goal, they need only differ from those of the last march.
        self._step_tolerance = min(self._step_tolerance, aim) / (2 if self._step_tolerance > self._goal / 10 else 1.15)
        self._action = max(_WIDENING * self._action, 2 - math.log(aim))
        # About one stage for each digit is quickest, but a kink that moves limits the order.
        pairs = math.ceil(-math.log10(self._step_tolerance) / 2.2)
        # On a small grid the overhead of calls dominates, and more stages allow longer steps with fewer calls.
        pairs += not is_rough and len(resolution.indices) < 500
        return 2 * min(max(pairs, 2), 3 if is_rough and expected > self._goal else 5)

    def _march(self, resolution: Resolution, grid: Grid, stages: int, last: March | None) -> March:
        cost, first_step = self.cost, self._first_step(grid, last)
        cost.begin(grid, stages, self._most_passes(resolution, last))
        is_steady = self._evolution.is_steady
        system = OnGrid(grid, stages, self._step_tolerance, self._sensitivities, cost.watch)
        trajectory = system.steady(first_step / 100) if is_steady else system.trajectory(first_step, self._stops)
        answers = self._reader.answers(trajectory)
        indicators = Indicators(trajectory, self._sensitivities, cost.total.spend)
        residual, tails = indicators.residual(self._action, self._search.rng), indicators.tails(resolution)
        cost.finish()
        return March(resolution, trajectory, answers, tails, cost.passes, residual=residual, work=cost.work)

    def _convergence(self, march: March, history: History[March]) -> Convergence:
        """How the error is expected to fall. It counts as steady only where the residual confirms that, or where
        another march would be slow."""
        splines, evolution = march.resolution.meshes, self._evolution
        has_moving_kinks = not evolution.is_smooth and not splines.keys() >= set(evolution.moving)
        if has_moving_kinks or self._adaptation(history).axes_with_breakpoints(march.resolution):
            return Convergence.SLOW
        if not evolution.is_smooth or any(evolution.states[axis].breakpoints for axis in splines):
            return Convergence.UNEVEN
        is_borne_out = march.residual < self._goal / 100 and not splines
        return Convergence.STEADY if is_borne_out or march.work > _SLOW_WORK else Convergence.UNEVEN

    def _most_passes(self, resolution: Resolution, last: March | None) -> int:
        """The number of passes over the grid after which a march is abandoned as unstable.

        An unstable polynomial causes ever shorter steps long before they fail. Splines get a higher limit, and a costly
        march a lower one.
        """
        usual = last.passes if last else 200 + 10 * len(self._stops)
        if resolution.meshes.keys() >= set(self._evolution.moving):
            return 6 * usual + 5000
        if last and last.is_like(resolution) and last.work > MOST_WORK / 1000:
            return 3 * usual + 30
        return 6 * usual + (1000 if last and not last.is_like(resolution) else 200)

    def _first_step(self, grid: Grid, last: March | None) -> float:
        """Near the singular end of a log coordinate the implicit step has two solutions, so start with a short step."""
        logarithms = (rule for rule in grid.splines.values() if rule.extent.state.axis.is_logarithmic)
        resolving = (1 / (1 + rule.extent.diffusion(rule.points).max()) for rule in logarithms)
        return min([0.8 * last.trajectory.times[1] if last else 0.1, *resolving])

    def _follow(self, march: March) -> None:
        """Recompute the region from this solution's own drift, unless the region has settled or the residual is so
        large that the solution is meaningless."""
        if (self._is_settled and not march.resolution.meshes) or not march.residual < np.abs(march.answers).max() + 1:
            return
        before, self.region = self.region, find_region(self._evolution, march.trajectory, self.region)
        old, new = (np.reshape([extent.within(8.0) for extent in each], (-1, 2)) for each in (before, self.region))
        self._is_settled = bool((np.abs(new - old) <= 0.05 * np.diff(new)).all())
