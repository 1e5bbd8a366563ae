"""Marches on finer and finer lattices, each checked against one on every other point, until they agree."""

import math
import time
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import VALUE
from qpinn.problems.singular import SingularProblem
from qpinn.solution.storage import Step
from qpinn.solving.marching.budget import SECONDS_BETWEEN_NOTES, ExhaustedError
from qpinn.solving.search import Search
from qpinn.solving.singular.lattice import Lattice, controlled_lines, fitting_spacing
from qpinn.solving.singular.meshes import Meshes
from qpinn.solving.singular.samples import (
    Sampled,
    edge_lines,
    sample_edges,
    sample_value,
    three_point_stencil,
    value_lines,
)
from qpinn.solving.singular.stepper import Stepper

# In points stepped: about a minute.
_MOST_WORK = 5e9
# Of the tolerance; the rest is for the pieces.
_SHARE = 0.65
_FIRST_SPACING = 1 / 40
_MOST_POINTS = 4_000_000


class March(NamedTuple):
    """The first line of each field is s. `error` is its largest difference from the march on every other point."""

    spacing: float
    fields: dict[str, Sampled]
    error: float = math.inf


class Refiner:
    """`best` is None if even the first march fails. If it falls short, `is_late` blames the time limit."""

    def __init__(self, search: Search, problem: SingularProblem) -> None:
        self._search, self._problem, self._equation = search, problem, problem.equation
        self.meshes, self._spent, self._noted = Meshes(problem), 0.0, time.monotonic()
        self._reserve, self.is_late = 0.0, False
        self.best: March | None = None

    def run(self) -> None:
        goal, spacing = _SHARE * self._search.tolerance, _FIRST_SPACING
        while True:
            # The first march's times and lines know nothing of the edges.
            began, before, is_adapted = time.monotonic(), self._spent, bool(self.best)
            try:
                self.best = best = self._checked(spacing)
            except (ExhaustedError, FloatingPointError):
                return
            if best.error <= goal and is_adapted:
                return
            work, seconds = self._spent - before, time.monotonic() - began
            self._reserve = min(2 * self.meshes.states**2, self._search.seconds_left / 4)
            by_work, by_time = (_MOST_WORK - self._spent) / work, (self._search.seconds_left - self._reserve) / seconds
            self.is_late, least = by_time < by_work, (max(min(by_work, by_time), 1e-9) / 1.2) ** (-1 / self._power)
            # Out of reach even at second order, a little more accuracy is not worth a long wait.
            if least > 0.85 or (best.error * least**2 > self._search.tolerance and work > _MOST_WORK / 10):
                return
            # A long way is gone in two moves, as the first tells the second how far.
            ratio = float(np.clip(0.85 * goal / (best.error + 1e-300), least, 0.8))
            spacing = best.spacing * max(ratio if ratio > 0.3 else ratio**0.5, 0.25, least)
            self.meshes.adapt([sampled for name, sampled in best.fields.items() if name != VALUE])

    def _checked(self, wanted: float) -> March:
        """A march, after one on every other point. With a state that is not controlled, one between them tells its
        error, which is of nearly second order, from that of the spacing."""
        spacing, marches, spent = fitting_spacing(self._equation, 2 * wanted) / 2, [], [self._spent]
        for own, stride in [(2, 2), *[(1, 2)] * len(self.meshes.region), (1, 1)]:
            marches.append(self._march(own * spacing, *self.meshes.at(spacing, stride)))
            spent.append(self._spent)
        # The work grows ever more steeply, as the steps come to outweigh the rest.
        self._power = min(math.log2((spent[-1] - spent[-2]) / (spent[1] - spent[0])) + 0.7, 2 + self.meshes.states)
        error = float(np.max([self._error(name, marches) for name in marches[0].fields]))
        if not math.isfinite(error):
            raise FloatingPointError
        self._search.record("march", self._size, math.nan, error)
        return marches[-1]._replace(error=error)

    def _error(self, name: str, marches: list[March]) -> float:
        """Beside a limit or a corner an edge is of first order, so a lasting difference is the finer march's error.
        One that comes and goes, as an edge passes points, is mostly the coarser's."""
        coarse = marches[0].fields[name]
        changes = np.diff([each.fields[name].at(coarse.lines) for each in marches], axis=0)
        gaps = (changes[0] + changes[1:].sum(axis=0) / 2) * self.meshes.judged(coarse)
        error = np.maximum(np.abs(three_point_stencil(gaps).mean(axis=0)), 0.7 * np.abs(gaps)).max()
        return float(error) * (self._equation.sensitivity if name == VALUE else 1)

    def _march(self, spacing: float, spans: list[Array], others: list[Array]) -> March:
        """`others` are the lines of the states that are not controlled, in their coordinates."""
        evolution, names = self._problem.evolution, [name for pair in self._problem.edge_names for name in pair]
        lines = [state.axis.value(line) for state, line in zip(evolution.states, others, strict=True)]
        lattice = Lattice(self._equation, [*lines, *controlled_lines(self._equation, spacing)], spacing)
        self._size = math.prod(lattice.shape)
        if self._size > _MOST_POINTS:
            raise ExhaustedError
        stepper, values, edges = Stepper(lattice, self._watch), [], []
        for times in spans:
            found = []
            for _ in stepper.march(times, evolution.is_autonomous or self._is_constant(lattice, times)):
                values.append(sample_value(lattice, stepper.values))
                found.append(sample_edges(lattice, stepper.window, stepper.edges, stepper.corners))
            # A median drops the lone misreadings of a corner, and leaves an edge that moves one way as it is.
            edges.append(np.median(three_point_stencil(np.array(found)), axis=0) if len(names) > 2 else np.array(found))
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
        self._spent += work
        self.is_late = bool(self.best) and (self._search.interrupted or self._search.seconds_left < self._reserve)
        # The first march should be quick, and without it there is no answer.
        if self.is_late or self._spent > _MOST_WORK / (1 if self.best else 8):
            raise ExhaustedError
        if time.monotonic() > self._noted + SECONDS_BETWEEN_NOTES:
            self._noted = time.monotonic()
            self._search.tell(Step(f"march, {reached:.0%} done", self._size, None, None))
