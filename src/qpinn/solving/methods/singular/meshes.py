"""The times at which a march is sampled, and the points of the uncontrolled state if there is one.

Both are denser where the edges of the last march changed faster.
"""

import math
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.singular import SingularProblem
from qpinn.solving.methods.singular.lattice import Lattice
from qpinn.solving.methods.singular.samples import Sampled, three_point_stencil
from qpinn.solving.stepping.stops import find_stops
from qpinn.solving.truncation.region import find_region

_SCANNED = 2001
# Limits between neighbouring points of the uncontrolled state: the change in an edge, and the distance as a share of
# the state's usual spread. Both are multiplied by the square root of the spacing, as their errors are of second order.
_MOVE, _STEP = 0.35, 0.45
# How many times closer than that distance the points may be. An edge is steeper than this resolves only just after the
# start, before diffusion has any effect.
_CLOSEST = 6


class Meshes:
    """Chooses the sampled times and the uncontrolled state's points, and adapts them to each march's edges.

    `lag` is roughly the time s after which control is first worth its cost. Edges move fastest within that time of the
    start or of a date.
    """

    def __init__(self, problem: SingularProblem, tolerance: float) -> None:
        self._tolerance = tolerance
        evolution, self._equation = problem.evolution, problem.equation
        self.region, self._stops = find_region(evolution), [0.0, *find_stops(evolution)]
        self.states = len(self.region) + len(self._equation.limits)
        self._times_before, self._travel, self._at_kinks = np.array([0.0, 1.0]), np.zeros(2), np.zeros(2)
        self._steepness: tuple[Array, Array] = np.zeros(1), np.zeros(1)
        lines = [each.state.axis.value(np.linspace(*each.state.wanted, 9)) for each in self.region]
        lattice = Lattice(self._equation, [*lines, *[np.linspace(0, 1, 9)] * len(self._equation.limits)], 1 / 8)
        source, lags = self._equation.diffusion(1e-12, lattice.mesh).source, [1.0]
        for axis, (cost, _) in zip(lattice.controlled, lattice.costs(np.zeros(lattice.shape)), strict=True):
            lags.append(float(np.diff(cost, axis=axis).max() / np.abs(np.diff(source, axis=axis)).max()))
        self.lag = max(min(lag for lag in lags if lag > 0), 1e-9)

    def checked(self, sampled: Sampled) -> Array:
        """A mask, which broadcasts to the samples, of those within the uncontrolled state's range or next to it."""
        if not self.region:
            return np.ones((), bool)
        (low, high), line = self.region[0].state.wanted, sampled.lines[1]
        is_near = (np.append(line[1:], np.inf) > low) & (np.append(-np.inf, line[:-1]) < high)
        return is_near.reshape(-1, *[1] * (len(sampled.lines) - 2))

    def follows_date(self, times: Array) -> Array:
        """For each of the `times` but the first, whether there is a date between it and the one before."""
        return np.asarray(np.diff(np.searchsorted(self._stops, times)) > 0)

    def adapt(self, edges: list[Sampled]) -> None:
        times, values = edges[0].lines[0], np.array([each.values for each in edges])
        moves = np.abs(np.diff(values * self.checked(edges[0]), axis=1)).swapaxes(0, 1).reshape(len(times) - 1, -1)
        # A jump of an edge at a date needs no extra times to resolve it.
        moves[self.follows_date(times)] = 0
        around = three_point_stencil(moves)
        at_kinks = around.max(axis=0) * (moves > 1e-9) * (around.min(axis=0) < 1e-9)
        self._times_before = times
        self._travel, self._at_kinks = (np.append(0, np.cumsum(each.max(axis=1))) for each in (moves, at_kinks))
        if self.region:
            line = edges[0].lines[1]
            slopes = np.abs(np.diff(values, axis=2)).max(axis=(0, 1)) / np.diff(line)
            self._steepness = (
                (line[1:] + line[:-1]) / 2,
                three_point_stencil(three_point_stencil(slopes).max(axis=0)).mean(axis=0),
            )

    def at(self, spacing: float, stride: int) -> tuple[list[Array], list[Array]]:
        """The sampled times of each span between stops, and a list with the points of any uncontrolled state. A
        `stride` of 2 gives those of the coarser march, on every other point."""
        spans = []
        for start, end in pairwise(self._stops):
            times = self._times(start, end, spacing)
            # The first sample stands for the instant after a date. At s = 0 all controls may be equally good, so there
            # it is taken later.
            first = start + (times[1] - start) * (1e-3 if start else 0.3)
            spans.append(np.insert(times[::stride], 1, first))
        return spans, [self._line(spacing, stride)] if self.region else []

    def _times(self, start: float, end: float, spacing: float) -> Array:
        """The sampled times of one span. The equation is linearised once between two of them, so they are close enough
        for that error to be at most of the order of the spacing."""
        scan = start + np.unique([np.linspace(0, end - start, _SCANNED), np.geomspace(1e-9, end - start, _SCANNED)])
        scan = scan[scan <= end]
        count = (np.log(scan - start + self.lag / 2) / 2 + 3 * scan) / spacing**0.5
        # An edge has a kink where it leaves a limit. Between two times, a piece could be wrong there by a quarter of
        # the distance that the edge moves.
        of_edges = self._travel / min(spacing**0.5 / 4, 3 * spacing) + self._at_kinks / (3 * self._tolerance)
        times = _evenly(scan, count + np.interp(scan, self._times_before, of_edges))
        times[-1] = end
        return times

    def _line(self, spacing: float, stride: int) -> Array:
        """The points of the uncontrolled state. They reach further as the spacing falls, and less far in the coarser
        march, so that the difference between the two includes the error of truncation."""
        extent, action = self.region[0], 3 - 2 * math.log(spacing)
        (start, end), (low, high) = extent.covering(action), extent.within(2.0)
        scan = np.linspace(start, end, _SCANNED)
        least, noise = 1 / (_STEP * (high - low)), np.sqrt(np.nan_to_num(extent.diffusion(scan)))
        density = np.maximum(np.interp(scan, *self._steepness) / _MOVE, least) / (1 + extent.action(scan) / 2)
        # The stable time step shrinks as the square of the density times the volatility. Cap the density, so that the
        # tails do not set that step.
        is_usual = (scan >= low) & (scan <= high)
        most = min((density * noise)[is_usual].max(), _CLOSEST * least * np.median(noise[is_usual]))
        density = np.fmin(density, most / noise if most else np.inf)
        line = _evenly(scan, np.cumsum(density) * (scan[1] - scan[0]) / spacing**0.5)[::stride]
        low, high = extent.covering(action - 3 * (stride - 1))
        first, last = np.searchsorted(line, low, "right") - 1, np.searchsorted(line, high)
        return line[max(first, 0) : last + 1]


def _evenly(scan: Array, counts: Array) -> Array:
    """Points at which `counts`, a function given on `scan`, rises by equal steps of at most 1. The number of steps is
    even."""
    steps = 2 * max(math.ceil((counts[-1] - counts[0]) / 2), 3)
    return np.interp(np.linspace(counts[0], counts[-1], steps + 1), counts, scan)
