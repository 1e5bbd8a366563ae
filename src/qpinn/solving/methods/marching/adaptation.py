"""Choose the resolution of the next march: more points of the same kind, or splines where a polynomial fails.

One polynomial on Leja points is tried first: it is exact in linear problems, and its cost grows only as a power of the
number of states. An axis on which it meets a kink, stalls or turns unstable gets a spline instead.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.evolution import Evolution
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.grids.march import March
from qpinn.solving.grids.resolution import MOST_SPLINES, Resolution
from qpinn.solving.methods.marching.indicators import Indicators
from qpinn.solving.truncation.region import Region

# A stalled polynomial is replaced by splines only if they need at most this many times its number of points.
_MOST_SPLINE_GROWTH = 20
# The most points with which splines may start. A larger grid would be too costly to refine.
_MOST_SPLINE_POINTS = 50_000


@dataclass(frozen=True, eq=False)
class Adaptation:
    """Chooses the next resolution from the marches so far. The domain is the part of `region` that the states reach
    with a probability of at least exp(-`action`)."""

    evolution: Evolution
    region: Region
    action: float
    sensitivities: Array
    goal: float
    history: History[March]

    @property
    def marches(self) -> list[March]:
        return self.history.levels

    def after_success(self, most_points: int) -> Resolution:
        march = self.marches[-1]
        following = self._with_splines_if_needed(march) or self._refined(march, most_points)
        # If the state drifts off an end, linear extrapolation there can sustain a false solution, so reflect it.
        away = {axis for axis in march.resolution.meshes if any(map(self.region[axis].runs_away, (0, 1)))}
        return replace(following, reflecting=following.reflecting | away)

    def after_failure(self, resolution: Resolution, breaks: Mapping[int, Array]) -> Resolution | None:
        """The resolution to try after an unstable march, or None. The remedies are, in order: a capped gradient,
        splines, splines with reflecting ends, and finer elements."""
        if capped := self._capped(resolution):
            return capped
        if (safer := self.stabilised(resolution)) or not breaks:
            return safer
        if set(self.evolution.moving) - set(breaks) and self.marches and self.marches[-1].is_like(resolution):
            # The same splines were stable before, so the instability comes from the polynomial along the other axes.
            return None
        if not resolution.reflecting.issuperset(breaks):
            return replace(resolution, reflecting=frozenset(breaks))
        return resolution.with_halved_elements(breaks)

    def _capped(self, resolution: Resolution) -> Resolution | None:
        """This resolution with the gradient capped, somewhat above the best march's largest where the states usually
        are. None if that does not apply; with few states, splines are the safer remedy."""
        best, moving = self.history.best, self.evolution.moving
        if (
            not best
            or resolution.caps is not None
            or len(moving) < MOST_SPLINES
            or resolution.meshes.keys() >= set(moving)
        ):
            return None
        grid, orders = best.trajectory.grid, self.evolution.orders
        derivatives = grid.derivatives(best.trajectory.unknowns(np.linspace(0.25, 1, 4)), orders)
        largest = np.abs(derivatives[:, grid.weights > 0.1]).max(axis=(1, 2))
        caps = np.where(np.sum(orders, axis=1) == 1, 1.5 * largest, np.inf)
        return replace(resolution, caps=np.append(caps, np.full(len(self.evolution.jump_maps), np.inf)))

    def _with_splines_if_needed(self, march: March) -> Resolution | None:
        resolution, evolution = march.resolution, self.evolution
        if kinked := self.axes_with_breakpoints(resolution):
            if len(kinked) + len(resolution.meshes) <= MOST_SPLINES:
                return resolution.with_splines(kinked)
        elif march.residual < self.goal / 100 and not resolution.meshes:
            # The polynomial is accurate enough, so the next march need only check the time steps and the domain.
            return resolution
        # With kinks in one or two states, splines cost little and a polynomial would converge very slowly.
        if not evolution.is_smooth and not resolution.meshes and 0 < len(evolution.moving) < MOST_SPLINES:
            return self.stabilised(resolution)
        # Test for a stall. A march's error is known only after the next march, so progress in its residual counts too.
        alike = [each for each in self.marches[-3:-1] if each.is_like(resolution)]
        if alike and march.error > alike[-1].error / 4 and march.residual > alike[-1].residual / 4:
            return self.stabilised(resolution, _MOST_SPLINE_GROWTH * march.trajectory.grid.size)
        return None

    def _refined(self, march: March, most_points: int) -> Resolution:
        grid, tails, goal = march.trajectory.grid, march.tails, self.goal
        # The difference measures the error of the march before, so scale it by the fall in the residual.
        likely = march.difference * min(march.residual / (self.marches[-2:][0].residual + 1e-300), 1)
        if grid.smooth:
            likely *= min(tails.residual / (march.residual + 1e-300), 1)
        if march.residual > max(goal, 10 * tails.residual):
            # Where the highest terms are far below the residual, they say little about what is missing.
            goal *= min(100 * tails.margin / march.residual, 1)
        return march.resolution.refined(grid, tails, likely, goal, most_points)

    def axes_with_breakpoints(self, resolution: Resolution) -> list[int]:
        """The axes without a spline whose state can reach a breakpoint, or the end of its log coordinate.

        A log coordinate also has long tails, for which a spline is cheaper if that state is the only one that moves.
        """
        moving, found = self.evolution.moving, []
        for axis, extent in enumerate(self.region):
            meets_breakpoint = (extent.action(np.array(extent.state.breakpoints)) < self.action).any()
            is_logarithm = extent.state.axis.is_logarithmic and axis in moving
            meets_end = is_logarithm and (len(moving) == 1 or max(map(extent.exit_probability, (0, 1))) > self.goal)
            if (meets_breakpoint or meets_end) and axis not in resolution.meshes:
                found.append(axis)
        return found

    def stabilised(self, resolution: Resolution, most_points: float = math.inf) -> Resolution | None:
        """This resolution with more splines, or None if there is no room for them.

        They go on the states that move. If those are too many, or already have splines, they go on the axes with the
        largest residuals.
        """
        axes = [axis for axis in self.evolution.moving if axis not in resolution.meshes]
        room = MOST_SPLINES - len(resolution.meshes)
        if self.marches and not 0 < len(axes) < room:
            last = self.marches[-1]
            residuals = Indicators(last.trajectory, self.sensitivities).along_axes(self.action)
            worst = max(last.residual * bool(resolution.meshes), *residuals.values(), 0.0)
            least = max(worst / 100, self.goal)
            rough = [axis for axis, size in residuals.items() if axis not in resolution.meshes and size > least]
            axes = rough if len(rough) <= room and (rough or resolution.meshes) else axes
        if not 0 < len(axes) <= room:
            return None
        safer = resolution.with_splines(axes)
        size = safer.size(safer.breaks(self.region, self.action))
        return safer if size <= min(most_points, _MOST_SPLINE_POINTS) else None
