"""March on ever finer lattices, and estimate each one's error from a march on every other point."""

import math
import time
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import VALUE
from qpinn.problems.singular import SingularProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.adaptivity.loop import BreakdownError, History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.methods.singular.lattice import Lattice, controlled_lines, fitting_spacing
from qpinn.solving.methods.singular.meshes import Meshes
from qpinn.solving.methods.singular.samples import (
    Sampled,
    edge_lines,
    sample_edges,
    sample_value,
    three_point_stencil,
    value_lines,
    widest,
)
from qpinn.solving.methods.singular.stepper import LatticeStepper

# The limit on work, in updates of one lattice point: about a minute.
_MOST_WORK = 5e9
# The share of the tolerance that the march may use. The rest is for fitting the pieces.
_SHARE = 0.65
_FIRST_SPACING = 1 / 40
_MOST_POINTS = 4_000_000


@dataclass(eq=False)
class March(Level):
    """The sampled fields of one march, whose first axis is s. Its `difference` is from the march on every other
    point."""

    spacing: float
    fields: dict[str, Sampled]


class LatticeRefiner:
    """The `Method` for singular control. Its mesh is the lattice's spacing."""

    name, patience = "march", math.inf

    def __init__(self, search: Search, problem: SingularProblem) -> None:
        self._search, self._problem, self._equation = search, problem, problem.equation
        # The first march should be quick, so it gets only part of the work.
        self.meshes, self._work = Meshes(problem, search.tolerance), Work(search, _MOST_WORK / 8)
        self._goal = _SHARE * search.tolerance

    def initial(self) -> float:
        return _FIRST_SPACING

    def solve(self, mesh: float, history: History[March]) -> March:
        began = time.monotonic()
        try:
            march = self._checked(mesh)
        except FloatingPointError:
            raise BreakdownError from None
        self._seconds, self._is_adapted = time.monotonic() - began, bool(history.levels)
        return march

    def distance(self, earlier: March, later: March) -> float:
        return self._difference([earlier, later])

    def goal(self, level: March) -> float:
        """The error to reach. It is zero for the first march, whose times and points are not yet adapted to the
        edges."""
        return self._goal if self._is_adapted else 0.0

    def refine(self, mesh: float, history: History[March]) -> float | None:
        if not (march := history.latest):
            return None
        work, seconds_left = self._work, self._search.budget.seconds_left
        work.most, work.reserve = _MOST_WORK, min(2 * self.meshes.states**2, seconds_left / 4)
        by_work, by_time = work.left / march.work, (seconds_left - work.reserve) / self._seconds
        least = (max(min(by_work, by_time), 1e-9) / 1.2) ** (-1 / self._power)
        # If the tolerance is out of reach even at second order, a little more accuracy is not worth a long wait.
        if least > 0.85 or (march.error * least**2 > self._search.tolerance and march.work > _MOST_WORK / 10):
            raise ExhaustedError(Reason.TIME_LIMIT if by_time < by_work else Reason.TOO_LARGE)
        self.meshes.adapt([sampled for name, sampled in march.fields.items() if name != VALUE])
        # A large reduction is made in two refinements, so that the first shows how far the second must go.
        ratio = float(np.clip(0.85 * self._goal / march.error, least, 0.8))
        return float(march.spacing * max(ratio if ratio > 0.3 else ratio**0.5, 0.25, least))

    def _checked(self, wanted: float) -> March:
        """A march at about the `wanted` spacing, with its difference from a march on every other point.

        With an uncontrolled state, a third march has the fine spacing but the coarse times and points of that state. It
        separates their error, which is of nearly second order, from the error of the spacing.
        """
        spacing, marches, spent = fitting_spacing(self._equation, 2 * wanted) / 2, [], [self._work.spent]
        for own, stride in [(2, 2), *[(1, 2)] * len(self.meshes.region), (1, 1)]:
            marches.append(self._march(own * spacing, *self.meshes.at(spacing, stride)))
            spent.append(self._work.spent)
        # Estimate the power of 1/spacing at which the work grows. It rises as the time steps come to dominate the work.
        self._power = min(math.log2((spent[-1] - spent[-2]) / (spent[1] - spent[0])) + 0.7, 2 + self.meshes.states)
        march = marches[-1]
        march.size, march.work = self._size, spent[-1] - spent[0]
        march.difference = max(self._difference(marches), self._rounding(march))
        if not math.isfinite(march.difference):
            raise FloatingPointError
        return march

    def _difference(self, marches: list[March]) -> float:
        return float(np.max([self._error(name, marches) for name in marches[0].fields]))

    def _error(self, name: str, marches: list[March]) -> float:
        """The estimated error of one field in the finest of these marches.

        Beside a limit or a corner an edge converges at first order, so a difference that persists in time equals the
        finer march's error. A brief one, as an edge passes lattice points, is mostly the coarser's, and counts for
        less.
        """
        coarse = marches[0].fields[name]
        changes = np.diff([each.fields[name].at(coarse.lines) for each in marches], axis=0)
        gaps = (changes[0] + changes[1:].sum(axis=0) / 2) * self.meshes.checked(coarse)
        error = np.maximum(np.abs(three_point_stencil(gaps).mean(axis=0)), 0.7 * np.abs(gaps)).max()
        return float(error) * (self._equation.sensitivity if name == VALUE else 1)

    def _rounding(self, march: March) -> float:
        """The error of edges that could only be rounded to a lattice point, which two marches may happen to share.

        Placing a moving edge between points needs two points ahead of it, and a value that is smooth across them. The
        first fails next to the limit that its control moves towards, and the second in the instant after a date.
        """
        largest = 0.0
        for names, limits in zip(self._problem.edge_names, self._equation.limits, strict=True):
            for name, ahead in zip(names, limits[::-1], strict=True):
                edge = march.fields[name]
                is_rounded = np.abs(edge.values - ahead) < 2 * march.spacing
                is_rounded[1:][self.meshes.follows_date(edge.lines[0])] = True
                moves = np.abs(three_point_stencil(edge.values) - edge.values).max(axis=0)
                largest = max(largest, float((moves * is_rounded * self.meshes.checked(edge)).max()))
        return min(largest, march.spacing / 2)

    def _march(self, spacing: float, spans: list[Array], others: list[Array]) -> March:
        """March on one lattice. `others` holds the points of any uncontrolled state, in its coordinate."""
        evolution, names = self._problem.evolution, [name for pair in self._problem.edge_names for name in pair]
        lines = [state.axis.value(line) for state, line in zip(evolution.states, others, strict=True)]
        lattice = Lattice(self._equation, [*lines, *controlled_lines(self._equation, spacing)], spacing)
        self._size = math.prod(lattice.shape)
        if self._size > _MOST_POINTS:
            raise ExhaustedError
        stepper, values, edges = LatticeStepper(lattice, self._watch), [], []
        for times in spans:
            found = []
            for _ in stepper.march(times, evolution.is_autonomous or self._is_constant(lattice, times)):
                values.append(sample_value(lattice, stepper.values))
                found.append(sample_edges(lattice, stepper.window, stepper.edges, stepper.corners))
            # A median over three times removes isolated errors at a corner, and leaves a monotone edge unchanged.
            edges.append(np.median(three_point_stencil(np.array(found)), axis=0) if len(names) > 2 else np.array(found))
        for before, after in pairwise(edges):
            after[0] = widest(before[-1], after[0])
        along, stacked = np.concatenate([times[1:] for times in spans]), np.concatenate(edges)
        fields = {
            VALUE: Sampled([along, *others, *value_lines(lattice)[len(others) :]], np.array(values), np.zeros(()))
        }
        for name, own in zip(names, stacked.swapaxes(0, 1), strict=True):
            fields[name] = Sampled([along, *(others or edge_lines(lattice))], own[:, 0], own[:, 1])
        return March(spacing, fields)

    def _is_constant(self, lattice: Lattice, times: Array) -> bool:
        corners = np.ix_(*(line[:: max(len(line) // 7, 1)] for line in lattice.lines))

        def coefficients(time: float) -> Array:
            source, drift, covariance = self._equation.diffusion(time, corners)
            return np.concatenate([each.ravel() for each in (source, *drift, *chain(*covariance))])

        middles = (coefficients((a + b) / 2) for a, b in pairwise(times[1:]))
        return all(np.array_equal(a, b) for a, b in pairwise(middles))

    def _watch(self, reached: float, work: float) -> None:
        self._work.spend(work)
        self._work.note(reached, self._size)
