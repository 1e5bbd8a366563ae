"""Steps in time for an equation with a constraint on one state: upwind differences along it, and backward differences
of second order in time. Each step is solved by policy iteration, with one banded matrix for all states."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import lapack

from qpinn.arrays import Array
from qpinn.problems.evolution import ConstrainedEvolution
from qpinn.solving.marching.differences import REACH, DifferenceRule
from qpinn.solving.marching.gmres import gmres
from qpinn.solving.marching.grid import Grid
from qpinn.solving.marching.radau import FORCING, NEAR_A_DATE, SETTLED_BY, StepSizeController, Trajectory, UnstableError

_NEWTON_ITERATIONS = 40
# Backward differences turn unstable if steps grow by more than 1 + sqrt(2).
_GROWTH = 2.0
_GAUSS = legendre.leggauss(3)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_GAUSS, 2))


class UpwindOperator:
    """The equation on values (points of the rule, lines), where the lines are the points of the other states."""

    def __init__(self, grid: Grid, evolution: ConstrainedEvolution, rule: DifferenceRule) -> None:
        self.evolution, self.rule, leja, axis = evolution, rule, grid.leja, evolution.constrained
        self.shape = count, lines = len(rule), len(leja)
        self._points = grid.points.reshape(lines, count, -1).swapaxes(0, 1).reshape(grid.size, -1)
        self._is_lowest = np.arange(grid.size) < lines
        newton = leja.to_newton(leja.project(np.eye(lines)))
        parts = [grid.smooth_part(order) for order in evolution.orders]
        self._across = np.array([leja.to_values(leja.derivative(part, newton)) for part in parts])
        self._along = np.array([order[axis] for order in evolution.orders])
        self._stencils = np.array([*rule.central, rule.ahead, rule.behind])
        self._landings = [
            (
                leja.landed(grid.smooth_maps(landing))(newton),
                *rule.moved(float(landing[axis](np.zeros(1))[0]) if axis in landing else 0.0),
            )
            for landing in evolution.landings
        ]
        self._band = REACH * lines

    def prepare(self, time: float) -> Any:
        return self.evolution.prepare(np.full(len(self._points), time), self._points)

    def inputs(self, values: Array) -> Array:
        """The equation's rows, and then the slopes ahead and behind: shape (rows + 2, points * lines)."""
        along = np.concatenate([values[None], self.rule.apply(self._stencils[1:], values)])
        rows = along[self._along]
        if self.shape[1] > 1:
            rows = rows @ self._across.swapaxes(1, 2)
        landed = [np.einsum("nw,nwl->nl", w, values[columns]) @ across.T for across, columns, w in self._landings]
        return np.array([*rows, *landed, *along[3:]]).reshape(-1, values.size)

    def rate(self, prepared: Any, inputs: Array) -> tuple[Array, Array]:
        return self.evolution.upwind_rate(prepared, inputs, self._is_lowest)

    def solver(self, slopes: Array, shift: float) -> Callable[[Array], Array]:
        """Solves (shift - J) x = target, where J has these slopes. A jump's reach along the rule is left out."""
        (count, lines), band, orders = self.shape, self._band, len(self._along)
        slopes = slopes.reshape(-1, count, lines)
        # Entry [i, l, d] couples line l at point i with the unknown d - band places further on.
        rows = np.zeros((count, lines, 2 * band + 1))
        own, every = np.arange(lines)[:, None], np.arange(lines)
        for order in range(3):
            chosen = np.flatnonzero(self._along == order)
            block = np.einsum("rnl,rlk->nlk", slopes[chosen], self._across[chosen])
            for slope, (across, _, _) in zip(slopes[orders:-2] if not order else (), self._landings, strict=False):
                block += slope[..., None] * across
            for offset in (-1, 0, 1) if order else (0,):
                weights = self._stencils[order][:, REACH + offset, None, None]
                rows[:, own, band + offset * lines + every - own] += weights * block
            # Only the first point's stencil reaches further, and there the lines hardly feel each other's slopes.
            rows[0, :, -1] += self._stencils[order][0, -1] * block[0].diagonal()
        rows[..., ::lines] += np.einsum("snl,snw->nlw", slopes[-2:], self._stencils[3:])
        rows[..., band] -= shift
        # These rows are the columns of the transpose, as LAPACK stores them.
        packed = np.zeros((count * lines, 3 * band + 1))
        packed[:, band:] = -rows.reshape(len(packed), -1)
        factors, pivots, _ = lapack.dgbtrf(packed.T, band, band, overwrite_ab=True)
        return lambda target: lapack.dgbtrs(factors, band, band, target, pivots, trans=1)[0]


class UpwindStepper:
    """Marches on one grid. `watch` is told the time reached before each pass over the grid, and may raise to stop."""

    def __init__(self, grid: Grid, operator: UpwindOperator, watch: Callable[[float], None]) -> None:
        self._grid, self._operator, self._watch = grid, operator, watch
        self._evolution, points = operator.evolution, operator.rule.points
        low, high = self._evolution.fine[0] + 1, operator.rule.extent.state.wanted[1]
        # An error far below the range is a small amount of the quantity itself.
        along = np.exp(np.minimum(points - low, 0) + np.minimum(high - points, 0) / 4)
        across = grid.weights.reshape(-1, len(points)).max(axis=1)
        self._weights = np.outer(along, across).ravel()
        self._slope, self._curvature = (self._evolution.order(*[self._evolution.constrained] * k) for k in (1, 2))

    def _error(self, changes: Array, sensitivities: Array, least_weight: float = 0.0) -> float:
        """The largest in the answers that these changes in the inputs would cause."""
        own, slope = sensitivities * np.abs([changes[0], changes[self._slope]])
        weights = self._weights.clip(least_weight)
        return float(np.maximum(weights * own, (weights**2).clip(least_weight) * slope).max())

    def march(self, tolerance: float, stops: list[float]) -> Trajectory:
        """With steps whose own errors stay below `tolerance`. They start afresh at each of `stops`."""
        is_steady, first = self._evolution.is_steady, 1e-3 * tolerance**0.5
        controller = StepSizeController(first, [SETTLED_BY] if is_steady else stops, 3)
        past, times, series = [(0.0, np.zeros(self._operator.shape))], [0.0], []
        while controller.is_running:
            length = controller.propose(_GROWTH * (past[-1][0] - past[-2][0]) if len(past) > 1 else first)
            if (found := self._step(past, controller.now + length, tolerance)) is None:
                controller.fail()
                continue
            values, error, change = found
            if not controller.judge(error * (len(past) > 2), max(tolerance, 1e-3 * is_steady)):
                continue
            past = [*past[-2:], (controller.now, values)]
            if is_steady:
                left = change * controller.now / length
                if (controller.now > 1 and left < tolerance / 10) or not controller.is_running:
                    return Trajectory.constant(self._grid, self._unknowns(values[None]), left)
                continue
            within = np.array([_through(past, controller.now + length * (node - 1) / 2) for node in _GAUSS])
            series.append(self._unknowns(within) @ _TO_LEGENDRE.T)
            times.append(controller.now)
            past = past[-1:] if controller.is_at_stop and controller.now in self._evolution.dates else past
        if controller.now < stops[-1] or is_steady:
            raise UnstableError(min(controller.now, 1))
        return Trajectory(self._grid, np.array(times), series, 0.0)

    def _unknowns(self, values: Array) -> Array:
        """The grid's (size, columns), from values (columns, points, lines)."""
        return self._grid.project(np.ascontiguousarray(values.T).reshape(self._grid.size, -1))

    def _step(
        self, past: list[tuple[float, Array]], time: float, tolerance: float
    ) -> tuple[Array, float, float] | None:
        """The values at `time`, their estimated error, and their change. None if Newton's method fails."""
        operator, (now, start) = self._operator, past[-1]
        length = time - now
        # The polynomial through the new values and the last two has the slope shift * (values - start) - carried.
        shift, carried = 1 / length, 0.0 * start.ravel()
        if len(past) > 1:
            span = time - past[-2][0]
            shift, carried = shift + 1 / span, (start - past[-2][1]).ravel() / (now - past[-2][0]) * length / span
        prepared = operator.prepare(time - min(NEAR_A_DATE, length / 1000) * bool(self._evolution.dates))
        sensitivities, guess = self._evolution.local_sensitivities(prepared), _through(past, time)
        values = guess.copy()
        inputs = first = operator.inputs(values)
        for _ in range(_NEWTON_ITERATIONS):
            self._watch(min(now, 1))
            rate, slopes = operator.rate(prepared, inputs)
            move = self._newton(slopes, shift, rate + carried - shift * (values - start).ravel())
            if not np.isfinite(move).all():
                return None
            # The value is an exponential of F, so a long move would overshoot.
            values += (move / np.maximum(np.abs(move) * sensitivities[0] / 2, 1)).reshape(values.shape)
            inputs, before = operator.inputs(values), inputs
            # Even where it hardly counts, a point must have the right sign of its slope, or it spoils its neighbours.
            moved = np.abs(inputs - before)
            moved[self._slope] += moved[self._curvature] * (self._weights > 0.5)
            if self._error(moved, sensitivities, tolerance / 2) < tolerance / 30:
                change = self._error(operator.inputs(values - start), sensitivities) if self._evolution.is_steady else 0
                return values, self._error(inputs - first, sensitivities) / 4, change
        return None

    def _newton(self, slopes: Array, shift: float, target: Array) -> Array:
        operator = self._operator
        solve = operator.solver(slopes, shift)
        if not self._evolution.landings:
            return solve(target)

        def applied(move: Array) -> Array:
            return solve(shift * move - (slopes * operator.inputs(move.reshape(operator.shape))).sum(axis=0))

        return gmres(applied, solve(target), FORCING)[0]


def _through(past: list[tuple[float, Array]], time: float) -> Array:
    """The polynomial through these times and values."""
    known, last = [each for each, _ in past], past[-1][1]
    weights = (math.prod((time - other) / (own - other) for other in known if other != own) for own in known[:-1])
    return last + sum(weight * (values - last) for weight, (_, values) in zip(weights, past, strict=False))
