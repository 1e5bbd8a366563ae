"""From a marched solution to as few pieces as the tolerance allows."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.domain import Axis
from qpinn.solving.marching.expansion import TIME_DEGREE, Expansion, Terms, time_basis
from qpinn.solving.marching.radau import Trajectory

Part = tuple[Box, Terms]

_ROUNDS = 6


def best_clock(trajectory: Trajectory, allowance: float) -> Axis:
    """Time itself, or a logarithm of it if the solution changes so fast at its start that this saves many degrees."""
    grid, end = trajectory.grid, (*trajectory.grid.evolution.dates, 1.0)[0]
    mix = np.random.default_rng(0).normal(size=(4, grid.size)) * grid.unknown_weights**8
    sketch = replace(trajectory, series=[mix @ series for series in trajectory.series])

    def degrees_needed(clock: Axis) -> float:
        basis, times = time_basis(clock, *clock.coordinate(np.array([1 - end, 1.0])))
        sizes = np.abs(sketch.combined(basis.weighted * basis.weights / times, times)).max(axis=0)
        tails = np.log(np.cumsum(sizes[::-1]) / allowance + 1e-300)
        if tails[1] <= 0:
            return float((tails > 0).sum())
        # No degree is enough, so the decay is carried on.
        return float(TIME_DEGREE * tails[-1] / (tails[-1] - tails[1] + 1e-9))

    plain = Axis("t", 0, 1)
    if (usual := degrees_needed(plain)) <= TIME_DEGREE / 3:
        return plain
    tried = {clock: degrees_needed(clock) for clock in (replace(plain, origin=1 + 10.0**-k) for k in range(1, 8))}
    best = min(tried, key=tried.__getitem__)
    return best if tried[best] < 0.75 * usual else plain


class Cutter:
    """Cuts `box` at dates and corners first, and then in halves."""

    def __init__(self, trajectory: Trajectory, sensitivities: Array, clock: Axis, box: Box, allowance: float) -> None:
        evolution = trajectory.grid.evolution
        self._box, self._allowance = box, allowance
        self._corners = [clock.coordinate(1 - np.array(evolution.dates)), *(s.corners for s in evolution.states)]
        self._expansion = cache(lambda box: Expansion(trajectory, sensitivities, clock, box, allowance))

    def whole(self) -> Terms:
        """One piece, however well that does."""
        return self._expansion(self._box).terms(self._allowance / 100)

    def pieces(self, gap: Callable[[list[Part]], float], has_time: Callable[[float], bool]) -> list[Part]:
        """Pieces whose `gap` from the march is well within the allowance, or the closest found.

        The coefficients only suggest the error of dropping them, so their budget falls until the answers agree.
        Each round may halve a box once more.
        """
        allowance = self._allowance
        budget, least = allowance / 8, math.inf
        best: list[Part] = []
        for halvings in range(_ROUNDS):
            began, parts = time.monotonic(), []
            for expansion in self._resolved(self._box, 4 * budget, halvings):
                # Compiling the pieces may take a few times as long as finding them.
                if best and not has_time(3 * (time.monotonic() - began)):
                    return best
                parts.append((expansion.box, expansion.terms(budget)))
            found = gap(parts)
            if best and found > 0.9 * least:
                break
            best, least = parts, found
            if found <= 0.7 * allowance:
                break
            budget *= np.clip(allowance / 3 / found, 0.2, 0.5)
        return best

    def _resolved(self, box: Box, allowed: float, halvings: int) -> Iterator[Expansion]:
        expansion = self._expansion(box)
        axis, error = expansion.least_resolved()
        middle, reach = box.centre[axis], box.radius[axis] * (1 - 1e-9)
        corners = [corner for corner in self._corners[axis] if abs(corner - middle) < reach]
        if error <= max(allowed, expansion.rounding) or not (corners or halvings):
            yield expansion
            return
        edge = min(corners, key=lambda corner: abs(corner - middle), default=middle)
        for half in box.cut(axis, float(edge)):
            yield from self._resolved(half, allowed, halvings - (not corners))
