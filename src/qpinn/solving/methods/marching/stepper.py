"""The equations of Radau time steps for an evolution on a grid. They are solved by Newton's method, which on an HJB
equation is policy iteration."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.stepping.control import ON_THE_WAY, SETTLED_BY
from qpinn.solving.stepping.radau import Correction, march, tableau
from qpinn.threads import in_parallel

# The rounding error relative to the solution. No step is required to be more accurate than this.
_ROUNDING = 3e-15
_POINTS_AT_ONCE = 8192


class Rate:
    """The equation's right-hand side dF/ds on a grid at several times, evaluated in blocks that fit the cache."""

    def __init__(self, grid: Grid, times: Array) -> None:
        self._evolution, self._rows = grid.evolution, max(1, _POINTS_AT_ONCE // len(times))
        self._caps = None if grid.caps is None else grid.caps[:, None]
        self._prepared: list[Any] = in_parallel(
            lambda block: grid.evolution.prepare(np.tile(times, len(block)), np.repeat(block, len(times), axis=0)),
            [grid.points[start : start + self._rows] for start in range(0, grid.size, self._rows)],
            grid.points.size * len(times),
        )

    def __call__(self, derivatives: Array) -> tuple[Array, Array]:
        """The rate (size, times), and its partial derivatives in each of the `derivatives`, with their shape."""
        rate, slopes = np.empty(derivatives.shape[1:]), np.empty(derivatives.shape)

        def fill(number: int) -> None:
            rows = slice(number * self._rows, (number + 1) * self._rows)
            block = derivatives[:, rows]
            found = self._capped(self._prepared[number], block.reshape(len(block), -1))
            rate[rows], slopes[:, rows] = found[0].reshape(block.shape[1:]), found[1].reshape(block.shape)

        in_parallel(fill, range(len(self._prepared)), derivatives.size)
        return rate, slopes

    def _capped(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        if self._caps is None:
            return self._evolution.rate(prepared, derivatives)
        within = derivatives.clip(-self._caps, self._caps)
        rate, slopes = self._evolution.rate(prepared, within)
        return rate + np.einsum("on,on->n", slopes, derivatives - within), slopes


class OnGrid:
    """An evolution on a grid as a `Semidiscrete` system, whose steps may cause an error of `tolerance` in the answers.

    `sensitivities` gives the error in the answers per unit of each derivative that the equation takes. `watch` is
    called with the time reached before each pass over the grid, and may raise to stop.
    """

    is_smooth, longest_step = True, math.inf

    def __init__(
        self, grid: Grid, stages: int, tolerance: float, sensitivities: Array, watch: Callable[[float], None]
    ) -> None:
        self.grid, self.method, self.tolerance, self.watch = grid, tableau(stages), tolerance, watch
        self.size, self.has_dates, self._sensitivities = grid.size, bool(grid.evolution.dates), sensitivities
        self.state = np.zeros((grid.size, 1))

    def error(self, derivatives: Array) -> float:
        return self.grid.error(derivatives, self._sensitivities)

    def equations(self, now: float, length: float, times: Array) -> "_Stages":
        return _Stages(self, now, length, times)

    def trajectory(self, length: float, stops: list[float]) -> Trajectory:
        """March from a first step of this `length`. A step ends at each of the `stops`, the last of which is 1."""
        ends, _, series, errors, _ = zip(*march(self, length, stops), strict=True)
        return Trajectory(self.grid, np.append(0, ends), list(series), max(errors))

    def steady(self, length: float) -> Trajectory:
        """March until the solution stops changing. The error is estimated as its last rate of change times the time
        marched so far."""
        before, left = self.state, math.inf
        for step in march(self, length, [SETTLED_BY], ON_THE_WAY):
            before, left = self.state, self.error(self.grid.inputs(self.state - before)) * step.end / step.length
            if step.end > 1 and left <= step.allowed:
                break
        return Trajectory.constant(self.grid, self.state, left)


class _Stages:
    """The `StageEquations` of one step. The Jacobian at the first Newton iterate preconditions all the iterations."""

    def __init__(self, system: OnGrid, now: float, length: float, times: Array) -> None:
        self._system, self._reached, self._length = system, min(now, 1), length
        self._rate, self._differentiate = Rate(system.grid, times), system.method.differentiate / length
        self._derivatives: Array | None = None

    def correct(self, changes: Array) -> Correction | None:
        system, grid, method = self._system, self._system.grid, self._system.method
        system.watch(self._reached)
        derivatives = grid.inputs(system.state + changes) if self._derivatives is None else self._derivatives
        values, slopes = self._rate(derivatives)
        if not np.isfinite(values).all():
            return None
        if self._derivatives is None:
            self._precondition = grid.preconditioner(slopes[..., len(method.times) // 2], method.shifts / self._length)

        def operator(vector: Array) -> Array:
            system.watch(self._reached)
            return vector @ self._differentiate - grid.project(np.einsum("onk,onk->nk", slopes, grid.inputs(vector)))

        target, weights = grid.project(values) - changes @ self._differentiate, grid.unknown_weights.clip(1e-4)[:, None]
        correction, unsolved = method.solve(operator, self._precondition, target, weights)
        corrected = grid.inputs(correction)
        self._derivatives = np.add(derivatives, corrected, out=derivatives)
        rounding = _ROUNDING * system.error(derivatives[..., -1:])
        return Correction(changes + correction, system.error(corrected), unsolved, system.tolerance, rounding)

    def expand(self, changes: Array) -> tuple[Array, float]:
        system = self._system
        series = changes @ system.method.to_legendre
        series[:, :1] += system.state
        return series, system.error(system.grid.inputs(series[:, -1:]))

    def commit(self, changes: Array) -> None:
        self._system.state = self._system.state + changes[:, -1:]
