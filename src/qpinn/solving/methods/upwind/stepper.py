"""Time steps for an equation with a constraint on one state.

They use upwind differences along that state, and second-order backward differences (BDF2) in time. Each step is solved
by policy iteration, with one banded matrix for all states.
"""

import math
from bisect import bisect
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array, Order
from qpinn.problems.evolution import ConstrainedEvolution, Maps
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.methods.upwind.blocks import block_solver
from qpinn.solving.methods.upwind.differences import REACH, DifferenceRule
from qpinn.solving.stepping.control import NEAR_A_DATE, ON_THE_WAY, SETTLED_BY, StepSizeController, just_before
from qpinn.solving.stepping.gmres import FORCING, gmres

_NEWTON_ITERATIONS = 40
# The largest ratio of successive steps. BDF2 is unstable if they grow by more than 1 + sqrt(2).
_GROWTH = 2.0
_GAUSS = legendre.leggauss(3)[0]
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_GAUSS, 2))


class UpwindOperator:
    """The discretised equation, on values of the shape (points of the rule, lines). There is one line along the
    constrained state for each grid point of the other states."""

    def __init__(self, grid: Grid, evolution: ConstrainedEvolution, rule: DifferenceRule) -> None:
        self.evolution, self.rule, leja, axis = evolution, rule, grid.leja, evolution.constrained
        self.shape = count, lines = len(rule), grid.size // len(rule)
        self._points = grid.points.reshape(lines, count, -1).swapaxes(0, 1).reshape(grid.size, -1)
        self._is_lowest = np.arange(grid.size) < lines
        newton = leja.to_newton(leja.project(np.eye(len(leja))))
        splines = [(other, own) for other, own in grid.splines.items() if other != axis]

        def across(order: Order) -> Array:
            smooth = leja.to_values(leja.derivative(grid.smooth_part(order), newton))
            return reduce(np.kron, (own.table(own.points, 2)[order[other]] for other, own in splines), smooth)

        def after_jump(maps: Maps) -> Array:
            tables = (own.continued(maps.get(other, np.asarray)(own.points)) for other, own in splines)
            return reduce(np.kron, tables, leja.after_jump(grid.smooth_maps(maps))(newton))

        self._across = np.array([across(order) for order in evolution.orders])
        self._along = np.array([order[axis] for order in evolution.orders])
        self._stencils = np.array([*rule.central, rule.ahead, rule.behind])
        self._post_jumps = [
            (after_jump(maps), *rule.moved(float(maps.get(axis, np.asarray)(np.zeros(1))[0])))
            for maps in evolution.jump_maps
        ]
        post_jumps = [0] * len(self._post_jumps)
        self._by_row = self._stencils[[*self._along, *post_jumps, 3, 4]]
        self._is_diagonal = np.array(
            [*(sum(order) == order[axis] for order in evolution.orders), *post_jumps, 1, 1], bool
        )
        every = np.array([*self._across, *(each for each, _, _ in self._post_jumps)])
        self._coupling = np.ascontiguousarray(every[~self._is_diagonal[:-2]].swapaxes(0, 1))

    def prepare(self, time: float) -> Any:
        return self.evolution.prepare(np.full(len(self._points), time), self._points)

    def inputs(self, values: Array) -> Array:
        """The derivatives and values after jumps that the equation takes, and then the upwind slopes from ahead and
        from behind: shape (rows + 2, points * lines)."""
        along = np.concatenate([values[None], self.rule.apply(self._stencils[1:], values)])
        rows = along[self._along]
        if self.shape[1] > 1:
            rows = rows @ self._across.swapaxes(1, 2)
        after = [np.einsum("nw,nwl->nl", w, values[columns]) @ across.T for across, columns, w in self._post_jumps]
        return np.array([*rows, *after, *along[3:]]).reshape(-1, values.size)

    def rate(self, prepared: Any, inputs: Array) -> tuple[Array, Array]:
        return self.evolution.upwind_rate(prepared, inputs, self._is_lowest)

    def solver(self, slopes: Array, shift: float) -> Callable[[Array], Array]:
        """A function that solves (shift - J) x = target, where J is the Jacobian with these `slopes`.

        J omits the displacement of a jump along the constrained state, so with such jumps this is only a
        preconditioner.
        """
        (count, lines), own = self.shape, self._is_diagonal
        slopes = slopes.reshape(-1, count, lines)
        diagonals = np.einsum("rnl,rnw->wnl", slopes[own], self._by_row[own])
        diagonals[REACH] -= shift
        # Terms that couple lines keep only the nearest neighbours. Only the first point's stencil reaches further, and
        # there the coupling through slopes is weak.
        weights = -np.einsum("rnl,rnw->wlnr", slopes[~own], self._by_row[~own, :, 1:-1])
        near = (weights @ self._coupling).swapaxes(1, 2)
        near[..., np.arange(lines), np.arange(lines)] -= diagonals[1:-1]
        return block_solver(near, -diagonals[[0, -1]])


class UpwindStepper:
    """Marches on one grid. `watch` is called with the time reached before each pass over it, and may raise to stop."""

    def __init__(self, grid: Grid, operator: UpwindOperator, watch: Callable[[float], None]) -> None:
        self._grid, self._operator, self._watch = grid, operator, watch
        self._evolution, points = operator.evolution, operator.rule.points
        low, high = self._evolution.fine[0] + 1, operator.rule.extent.state.wanted[1]
        # Errors far below the range get little weight, as they amount to little of the quantity itself.
        along = np.exp(np.minimum(points - low, 0) + np.minimum(high - points, 0) / 4)
        across = grid.weights.reshape(-1, len(points)).max(axis=1)
        self._weights = np.outer(along, across).ravel()
        self._slope, self._curvature = (self._evolution.order(*[self._evolution.constrained] * k) for k in (1, 2))

    def _error(self, changes: Array, sensitivities: Array, least_weight: float = 0.0) -> float:
        """The largest error in the answers that these changes in the equation's inputs would cause."""
        own, slope = sensitivities * np.abs([changes[0], changes[self._slope]])
        weights = self._weights.clip(least_weight)
        return float(np.maximum(weights * own, (weights**2).clip(least_weight) * slope).max())

    def march(self, tolerance: float, stops: list[float]) -> Trajectory:
        """March with local errors below `tolerance`. A step ends at each of the `stops`, and BDF2 restarts where the
        equation jumps."""
        is_steady, first = self._evolution.is_steady, 1e-3 * tolerance**0.5
        controller = StepSizeController(first, [SETTLED_BY] if is_steady else stops, 3)
        past, times, series, began = [(0.0, np.zeros(self._operator.shape))], [0.0], [], 0.0
        known = {0.0, *self._evolution.dates, 1.0}
        spans = [math.inf if {low, high} <= known else high - low for low, high in pairwise([0.0, *stops])]
        while controller.is_running:
            longest = _GROWTH * (past[-1][0] - past[-2][0]) if len(past) > 1 else first
            # Kinks travel away from a date at a speed of 1/since. The local error estimate hardly detects them, so this
            # limits the step too.
            since = math.inf if is_steady else controller.now - began + 0.005
            # A step evaluates the equation only at its end, so the span around a brief event needs several steps.
            span = spans[bisect(stops, controller.now)] if not is_steady else math.inf
            length = controller.propose(min(longest, 0.7 * tolerance ** (1 / 3) * min(since, span)))
            if (found := self._step(past, controller.now + length, tolerance)) is None:
                controller.fail()
                continue
            values, error, change = found
            if not controller.accept(error * (len(past) > 2), max(tolerance, ON_THE_WAY * is_steady)):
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
            if controller.is_at_stop and self._jumps_at(controller.now, values):
                past, began = past[-1:], controller.now
        if controller.now < stops[-1] or is_steady:
            raise BreakdownError(min(controller.now, 1))
        return Trajectory(self._grid, np.array(times), series, 0.0)

    def _jumps_at(self, time: float, values: Array) -> bool:
        if time not in self._evolution.dates:
            return False
        operator, inputs = self._operator, self._operator.inputs(values)
        before, after = (operator.rate(operator.prepare(time + side * NEAR_A_DATE), inputs)[0] for side in (-1, 1))
        return not np.allclose(before, after, rtol=1e-3, atol=1e-6)

    def _unknowns(self, values: Array) -> Array:
        """The grid's unknowns (size, columns), from values (columns, points, lines)."""
        return self._grid.project(np.ascontiguousarray(values.T).reshape(self._grid.size, -1))

    def _step(
        self, past: list[tuple[float, Array]], time: float, tolerance: float
    ) -> tuple[Array, float, float] | None:
        """Take one step, and return the values at `time`, their estimated local error, and for a steady problem the
        size of their change. None if Newton's method fails."""
        operator, (now, start) = self._operator, past[-1]
        length = time - now
        # The polynomial through the new values and the last two has the slope shift * (values - start) - carried.
        shift, carried = 1 / length, 0.0 * start.ravel()
        if len(past) > 1:
            span = time - past[-2][0]
            shift, carried = shift + 1 / span, (start - past[-2][1]).ravel() / (now - past[-2][0]) * length / span
        prepared = operator.prepare(just_before(time, length) if self._evolution.dates else time)
        sensitivities, guess = self._evolution.local_sensitivities(prepared), _through(past, time)
        values = guess.copy()
        inputs = first = operator.inputs(values)
        solve, size = None, math.inf
        for iteration in range(_NEWTON_ITERATIONS):
            self._watch(min(now, 1))
            rate, slopes = operator.rate(prepared, inputs)
            # After a small correction the next iteration only confirms convergence, so it reuses the factorisation.
            solve = solve if solve and size < tolerance and iteration % 2 else operator.solver(slopes, shift)
            correction = self._newton(solve, slopes, shift, rate + carried - shift * (values - start).ravel())
            if not np.isfinite(correction).all():
                return None
            # Damp large corrections, which would overshoot as the value is an exponential of F.
            values += (correction / np.maximum(np.abs(correction) * sensitivities[0] / 2, 1)).reshape(values.shape)
            inputs, before = operator.inputs(values), inputs
            # Points of little weight must converge too, as a slope of the wrong sign would corrupt their neighbours.
            moved = np.abs(inputs - before)
            moved[self._slope] += moved[self._curvature] * (self._weights > 0.5)
            if (size := self._error(moved, sensitivities, tolerance / 2)) < tolerance / 30:
                change = self._error(operator.inputs(values - start), sensitivities) if self._evolution.is_steady else 0
                return values, self._error(inputs - first, sensitivities) / 4, change
        return None

    def _newton(self, solve: Callable[[Array], Array], slopes: Array, shift: float, target: Array) -> Array:
        operator = self._operator
        if len(self._evolution.jump_maps) == len(self._evolution.switch_maps):
            return solve(target)

        def applied(correction: Array) -> Array:
            return solve(
                shift * correction - (slopes * operator.inputs(correction.reshape(operator.shape))).sum(axis=0)
            )

        return gmres(applied, solve(target), FORCING)[0]


def _through(past: list[tuple[float, Array]], time: float) -> Array:
    """The polynomial through the `past` times and values, evaluated at `time`."""
    known, last = [each for each, _ in past], past[-1][1]
    weights = (math.prod((time - other) / (own - other) for other in known if other != own) for own in known[:-1])
    return last + sum(weight * (values - last) for weight, (_, values) in zip(weights, past, strict=False))
