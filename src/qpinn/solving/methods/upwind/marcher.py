"""March an equation with a constraint on one state, refining one source of error at a time."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.indices import with_neighbours
from qpinn.problems.evolution import ConstrainedEvolution, EvolvingProblem
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import SLOWEST, error_left
from qpinn.solving.adaptivity.loop import History, adapt
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import Shortfall
from qpinn.solving.found import Found
from qpinn.solving.grids.advice import is_an_answer, shortfall_of
from qpinn.solving.grids.cost import Cost
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.march import March
from qpinn.solving.grids.marched import Marched
from qpinn.solving.grids.reader import Reader
from qpinn.solving.grids.resolution import Mesh, Resolution
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.methods.upwind.differences import REACH, DifferenceRule
from qpinn.solving.methods.upwind.pieces import UpwindPartition
from qpinn.solving.methods.upwind.stepper import UpwindOperator, UpwindStepper
from qpinn.solving.stepping.stops import find_stops
from qpinn.solving.truncation.region import Extent, find_region

# The share of the tolerance that the march may use. The rest is for the pieces, where more terms cost far less than
# another march.
_SHARE = 0.8
# The spacing and the step tolerance before any refinement. A tolerance that is 8 times smaller halves the steps.
_SPACING, _STEP_TOLERANCE = 0.2, 3e-3
_FIRST_DEGREE, _MOST_DEGREE = 3, 24


@dataclass(frozen=True, eq=False)
class _Sizes:
    """A mesh: the number of times that the `steps` and the `spacing` have been halved, and along the other states the
    polynomial's `degrees` and any spline's `mesh`."""

    steps: int
    spacing: int
    degrees: Array
    mesh: Mesh | None = None
    refined: str = "steps"
    """What is finer than in the march before: 'steps', 'spacing' or 'others'."""


def solve(search: Search) -> Found:
    problem = search.problem
    assert isinstance(problem, EvolvingProblem)
    assert isinstance(problem.evolution, ConstrainedEvolution)
    marcher = UpwindMarcher(search, problem, problem.evolution)
    history = adapt(marcher, search)
    march, shortfall = history.best, shortfall_of(problem.evolution, history, marcher.region)
    if not (march and is_an_answer(march, shortfall)):
        return Found.nothing(search, shortfall)
    marched = marcher.marched(march, shortfall)
    return Found(marched.search, [marched])


class UpwindMarcher:
    """The upwind `Method`, with finite differences along the constrained state.

    If exactly one other state moves, it gets a spline, as limits on the controls put kinks along it. All the rest share
    one polynomial. Each march refines one thing, so that its difference from the last measures the error from that
    alone.
    """

    name, patience = "march", math.inf

    def __init__(self, search: Search, problem: EvolvingProblem, evolution: ConstrainedEvolution) -> None:
        self._search, self._problem, self._evolution = search, problem, evolution
        self._goal, self._cost, self._reader = (
            _SHARE * search.tolerance,
            Cost(search, evolution),
            Reader(search, problem),
        )
        self._stops, self.region = find_stops(evolution), self._own_region(None)
        moving = [axis for axis in evolution.moving if axis != evolution.constrained]
        self._splined = moving if len(moving) == 1 else []
        self._smooth = sorted(
            set(range(len(evolution.states))) - {*self._splined, *evolution.discrete, evolution.constrained}
        )
        self._differences: dict[str, list[float]] = {
            "others": [0.0] * (not self._smooth + self._splined),
            "spacing": [],
            "steps": [0.0] * evolution.is_steady,
        }

    def _own_region(self, solved: Trajectory | None) -> list[Extent]:
        """The region that the states reach, but with the evolution's `covered` interval along the constrained state."""
        evolution = self._evolution
        region, state = find_region(evolution, solved), evolution.states[evolution.constrained]
        places = np.transpose([state.wanted, evolution.covered])
        region[evolution.constrained] = Extent(state, places, np.array([[0, 1.0]] * 2), np.ones((2, 2)), np.zeros(2))
        return region

    def _grid(self, sizes: _Sizes) -> tuple[Resolution, Grid]:
        evolution, axis = self._evolution, self._evolution.constrained
        spacing = _SPACING / 2**sizes.spacing
        # Truncation causes an error in proportion to exp(-margin), so the ends move outward as the spacing falls.
        margin = 1 - 2 * math.log(spacing)
        span = evolution.fine[0] - margin, evolution.fine[1] + margin
        rule = DifferenceRule(self.region[axis], evolution.fine, span, spacing)
        indices = np.zeros((1, len(evolution.states)), int)
        for _ in range(sizes.degrees.max(initial=0)):
            indices = with_neighbours(indices, np.eye(indices.shape[1], dtype=int)[self._smooth])
            indices = indices[(indices[:, self._smooth] / sizes.degrees).sum(axis=1) <= 1 + 1e-9]
        resolution = Resolution(
            indices, {axis: None, **dict.fromkeys(self._splined, sizes.mesh)}, discrete=evolution.discrete
        )
        breaks = resolution.breaks(self.region, 2 - math.log(self._goal))
        del breaks[axis]
        return resolution, resolution.grid(evolution, self.region, breaks, (axis, rule))

    def initial(self) -> _Sizes:
        # With no other state the overhead of calls dominates, so the first spacing may as well be finer.
        return _Sizes(0, int(not self._smooth + self._splined), np.full(len(self._smooth), _FIRST_DEGREE))

    def solve(self, mesh: _Sizes, history: History[March]) -> March:
        (resolution, grid), cost = self._grid(mesh), self._cost
        rule: Any = grid.splines[self._evolution.constrained]
        cost.begin_banded(grid.size, REACH * grid.size // len(rule))
        stepper = UpwindStepper(grid, UpwindOperator(grid, self._evolution, rule), cost.watch)
        trajectory = stepper.march(_STEP_TOLERANCE / 8**mesh.steps, self._stops)
        march = March(resolution, trajectory, self._reader.answers(trajectory), work=cost.work)
        cost.finish()
        if history.levels:
            march.residual = march.difference = self.distance(history.levels[-1], march)
            self._differences[mesh.refined].append(march.difference)
        elif np.isfinite(march.answers).all():
            self.region = self._own_region(trajectory)
        together = sum(map(_error_left, self._differences.values()))
        march.indicators = {"all refinements": together, "steps": trajectory.step_error}
        return march

    def distance(self, earlier: March, later: March) -> float:
        return distance(earlier.answers, later.answers)

    def goal(self, level: March) -> float:
        return self._goal

    def refine(self, mesh: _Sizes, history: History[March]) -> _Sizes | None:
        """Refine a source of error that has not been measured yet, or else the one with the largest error."""
        if not (march := history.latest):
            is_first = not history.levels and history.stalled_solves == 1
            return replace(mesh, steps=1, spacing=mesh.spacing + 1) if is_first else None
        if len(history.levels) > 1 and march.difference > 10 * history.levels[-2].error:
            # Refinement has become unstable. No march can be trusted, but the earlier ones are likelier to be right.
            for each in history.levels:
                each.error = math.inf if each is march else max(each.error, march.difference)
            return None
        if march.trajectory.step_error > 0.1:
            return None
        self._check_reach(history.levels[::-2][2::-1])
        differences = self._differences
        refined = max(differences, key=lambda name: (not differences[name], _error_left(differences[name])))
        if refined == "others":
            mesh = self._widened(mesh, march)
        else:
            # A steady solution has no error from its time steps, but is only as accurate as their tolerance.
            steps = mesh.steps + (refined == "steps" or self._evolution.is_steady)
            mesh = replace(mesh, steps=steps, spacing=mesh.spacing + (refined == "spacing"))
        return replace(mesh, refined=refined) if mesh.degrees.max(initial=0) <= _MOST_DEGREE else None

    def _widened(self, sizes: _Sizes, march: March) -> _Sizes:
        """The mesh refined along the other states: more elements where the state usually is, and higher degrees along
        the axes whose two highest terms matter most."""
        trajectory, tails, mesh = march.trajectory, [], None
        for along, degree in zip(trajectory.grid.leja.indices.T, sizes.degrees, strict=True):
            kept = np.repeat(along < degree - 1, trajectory.grid.size // len(along))[:, None]
            shorter = replace(trajectory, series=[kept * series for series in trajectory.series])
            tails.append(distance(self._reader.answers(shorter), march.answers))
        for rule in (trajectory.grid.splines[axis] for axis in self._splined):
            weights = rule.extent.weight((rule.breaks[1:] + rule.breaks[:-1]) / 2)
            mesh = rule.breaks, np.append(0, np.cumsum(1.1 + 0.6 * weights))
        matters = np.array(tails) >= min(self._goal / 8, math.inf if mesh else max(tails))
        return replace(sizes, degrees=sizes.degrees + np.maximum(sizes.degrees // 3, 2) * matters, mesh=mesh)

    def _check_reach(self, marches: list[March]) -> None:
        """Raise `ExhaustedError` if the work would run out during the next march, or before further ones reach the
        goal."""
        works, errors = [each.work for each in marches], [each.error for each in marches]
        if 2 * works[-1] > self._cost.total.left or self._cost.is_out_of_reach(works, errors, self._goal):
            raise ExhaustedError

    def marched(self, march: March, shortfall: Shortfall) -> Marched:
        profile = self._reader.sensitivity_profile(march.trajectory, self._evolution.constrained)

        def partition(own: Marched) -> UpwindPartition:
            return UpwindPartition(
                own.trajectory, profile, own.time_axis, own.box, own.allowance, own.search.test_points.points
            )

        return Marched(self._search, self._problem, march, shortfall, profile.sensitivities[0], partition)


def _error_left(differences: list[float]) -> float:
    """The error left from one source, extrapolated from the differences that its refinements made.

    Beside a kink, errors are of first order and erratic. So the rate is averaged over two refinements, and a difference
    that fell faster than second order allows is taken to be a coincidence.
    """
    *earlier, last = [each for each in differences[-3:-1] if 0 < each < math.inf] + (differences[-1:] or [math.inf])
    if not earlier:
        return last
    return error_left(max(last, earlier[-1] / 4), min(max((last / earlier[0]) ** (1 / len(earlier)), 0.5), SLOWEST))
