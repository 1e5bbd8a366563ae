"""The grid of a march: a sparse Leja grid on the smooth axes, times a spline's points on each rough axis."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial

import numpy as np

from qpinn.arrays import Array, Order, Orders, order_of
from qpinn.problems.evolution import Evolution, Maps, after_jump
from qpinn.solving.grids.leja import LejaGrid
from qpinn.solving.grids.splines import SplineRule
from qpinn.threads import in_parallel

_NUMBERS_AT_ONCE = 1_000_000
# Small arrays are processed together in one pass over the Leja grid, up to this many numbers, which fit the cache.
_NUMBERS_A_PASS = 50_000


class Grid:
    """A collocation grid, with the operations on functions that a march needs.

    A function's "unknowns" are an array (size, columns): coefficients along the Leja axes, and values along the
    splines. The columns are several functions, such as the stages of a step. Values at the points have the same shape.
    """

    def __init__(
        self, evolution: Evolution, leja: LejaGrid, splines: Mapping[int, SplineRule], caps: Array | None = None
    ) -> None:
        """`caps` are sizes of F's derivatives, beyond which the equation's rate is continued linearly."""
        self.evolution, self.leja, self.splines, self.caps = evolution, leja, splines, caps
        self.smooth = [axis for axis in range(len(evolution.states)) if axis not in splines]
        self.shape = (len(leja), *map(len, splines.values()))
        self.size = math.prod(self.shape)
        rules = dict(zip(self.smooth, leja.rules, strict=True)) | dict(splines)
        self.rules = [rules[axis] for axis in sorted(rules)]
        rows, *along = np.indices(self.shape).reshape(len(self.shape), -1)
        places = dict(zip(self.smooth, leja.indices[rows].T, strict=True)) | dict(zip(splines, along, strict=True))
        self.points, weights = np.ones((2, self.size, len(rules)))
        for axis, rule in rules.items():
            self.points[:, axis] = rule.points[places[axis]]
            weights[:, axis] = rule.extent.weight(rule.points)[places[axis]]
        self.weights = weights.prod(axis=1)
        """The weight of an error at each point."""
        self.unknown_weights = weights[:, list(splines)].prod(axis=1)
        self._rows: dict[Orders, dict[Order, list[int]]] = {}

    def smooth_part(self, order: Order) -> Order:
        return tuple(order[axis] for axis in self.smooth)

    def smooth_maps(self, maps: Maps) -> Maps:
        """The jump's maps along the Leja axes, keyed by each axis's position in the Leja grid."""
        return {place: maps[axis] for place, axis in enumerate(self.smooth) if axis in maps}

    @cached_property
    def _post_jumps(self) -> list[tuple[Callable[[Array], Array], dict[int, Array]]]:
        """For each jump, its operator along the Leja axes, and its matrix along each spline whose state it changes."""
        found = []
        for maps in self.evolution.jump_maps:
            rules = enumerate(self.splines.items())
            matrices = {place: rule.continued(maps[axis](rule.points)) for place, (axis, rule) in rules if axis in maps}
            found.append((self.leja.after_jump(self.smooth_maps(maps)), matrices))
        return found

    def inputs(self, unknowns: Array) -> Array:
        """F's derivatives at the points, and then its values after jumps: shape (rows, size, columns)."""
        rows = [self.derivatives(unknowns, self.evolution.orders)]
        for across, matrices in self._post_jumps:
            values = across(self.leja.to_newton(self._by_index(unknowns)))
            for place, matrix in matrices.items():
                values = matrix @ self.along(place, values)
            rows.append(values.reshape(1, *unknowns.shape))
        return np.concatenate(rows) if self._post_jumps else rows[0]

    def inputs_at(self, unknowns: Array, points: Array, orders: Orders) -> Array:
        """The result of `at`, followed by F at the state after each jump. Beyond a spline's end, F is linear."""
        rows, states = [self.at(unknowns, points, orders)], len(self.rules)
        for maps in self.evolution.jump_maps:
            targets, cut = after_jump(maps, points), [axis for axis in self.splines if axis in maps]
            inside = after_jump({axis: partial(_clip, self.splines[axis].ends) for axis in cut}, targets)
            value, *slopes = self.at(unknowns, inside, (order_of(states), *(order_of(states, axis) for axis in cut)))
            beyond = (slope * (targets - inside)[..., axis] for slope, axis in zip(slopes, cut, strict=True))
            rows.append(sum(beyond, value)[None])
        return np.concatenate(rows)

    def along(self, place: int, array: Array) -> Array:
        """A view of the array as (before, points, after), for the spline at this position in `splines`."""
        return array.reshape(math.prod(self.shape[: place + 1]), self.shape[place + 1], -1)

    def _by_index(self, array: Array) -> Array:
        return array.reshape(len(self.leja), -1)

    def derivatives(self, unknowns: Array, orders: Orders) -> Array:
        """The derivatives at the grid's points: shape (orders, size, columns)."""
        newton, result = self.leja.to_newton(self._by_index(unknowns)), np.empty((len(orders), *unknowns.shape))
        rows = self._rows_by_part(orders)
        parts, step = list(rows), max(1, _NUMBERS_A_PASS // newton.size)

        def fill(some: list[Order]) -> None:
            together = [self.leja.derivative(part, newton) for part in some]
            found = self.leja.to_values(np.hstack(together) if len(some) > 1 else together[0])
            for part, smooth in zip(some, found.reshape(len(newton), len(some), -1).swapaxes(0, 1), strict=True):
                for row in rows[part]:
                    values = smooth
                    for place, (axis, rule) in enumerate(self.splines.items()):
                        if count := orders[row][axis]:
                            values = rule.derivative(count, self.along(place, values))
                    result[row] = values.reshape(unknowns.shape)

        in_parallel(fill, [parts[start : start + step] for start in range(0, len(parts), step)], result.size)
        return result

    def _rows_by_part(self, orders: Orders) -> dict[Order, list[int]]:
        """The positions in `orders`, grouped by their derivative along the Leja axes."""
        if orders not in self._rows:
            rows = self._rows[orders] = {}
            for row, order in enumerate(orders):
                rows.setdefault(self.smooth_part(order), []).append(row)
        return self._rows[orders]

    def error(self, derivatives: Array, sensitivities: Array) -> float:
        """The largest error in the answers that these errors in the derivatives (orders, size, columns) would cause."""
        sizes = sensitivities @ np.abs(derivatives[: len(sensitivities)]).reshape(len(sensitivities), -1)
        return float((self.weights[:, None] * sizes.reshape(self.size, -1)).max())

    def project(self, values: Array) -> Array:
        """The unknowns of the function with these values at the points."""
        return self.leja.project(self._by_index(values)).reshape(values.shape)

    def at(self, unknowns: Array, points: Array, orders: Orders) -> Array:
        """Each column k's derivatives at its own points `points[k]` (P, states). Returns shape (orders, columns, P)."""
        columns, count = points.shape[:2]
        result = np.empty((len(orders), columns, count))
        newton = self.leja.to_newton(self._by_index(unknowns)).reshape(*self.shape, columns)
        for start in range(0, columns, step := max(1, _NUMBERS_AT_ONCE // (self.size * count))):
            some = slice(start, start + step)
            result[:, some] = self._at(newton[..., some], points[some], orders)
        return result

    def _at(self, newton: Array, points: Array, orders: Orders) -> Array:
        columns, count = points.shape[:2]
        flat = points.reshape(columns * count, -1)
        basis = self.leja.newton_basis(flat[:, self.smooth]).reshape(-1, columns, count).transpose(1, 2, 0)
        parts = {part: place for place, part in enumerate(dict.fromkeys(map(self.smooth_part, orders)))}
        coefficients = np.array([self.leja.derivative(part, self._by_index(newton)) for part in parts])
        coefficients = coefficients.reshape(len(parts), len(self.leja), -1, columns).transpose(3, 1, 0, 2)
        contracted = basis @ np.ascontiguousarray(coefficients).reshape(columns, len(self.leja), -1)
        contracted = contracted.reshape(len(flat), len(parts), -1)
        tables = {
            axis: rule.table(flat[:, axis], max(order[axis] for order in orders)) for axis, rule in self.splines.items()
        }
        result = []
        for order in orders:
            values = contracted[:, parts[self.smooth_part(order)]]
            for axis, table in tables.items():
                values = table[order[axis], :, None] @ values.reshape(len(flat), table.shape[-1], -1)
            result.append(values.reshape(columns, count))
        return np.array(result)

    @cached_property
    def _terms(self) -> list[list[int | None]]:
        """For each axis, the positions of its first and second derivative in the equation's orders."""
        order = self.evolution.order
        return [[order(axis), order(axis, axis)] for axis in range(len(self.rules))]

    def preconditioner(self, given: Array, shifts: Array) -> Callable[[Array], Array]:
        """An approximate solver of (shift - J) x = target, with one complex shift a column. `given` has J's slopes.

        It is an approximate factorisation: exact along the lines of each spline, and diagonal along the Leja axes,
        whose orthonormal functions are close to the eigenfunctions of a diffusion.
        """
        given = given.reshape(-1, *self.shape)
        switches = given[len(self.evolution.orders) :][: len(self.evolution.switch_maps)]
        slopes = [given[0] + switches.sum(axis=0), *given[1:]]
        moving = [axis for axis in self.splines if self._terms[axis][0] is not None]
        diagonal = np.zeros((len(self.leja), self.size // len(self.leja)))
        for axis, rule, line, degrees in zip(
            self.smooth, self.leja.rules, self.leja.lines, self.leja.indices.T, strict=True
        ):
            for order, place in enumerate(self._terms[axis], 1):
                if place is not None:
                    diagonal += rule.diagonal(order, self._by_index(slopes[place])[line])[degrees]
        if not moving:
            diagonal += self._by_index(slopes[0]).mean(axis=0)
        last = self._across_values(shifts - diagonal.reshape(-1, 1).clip(max=0), switches)
        solvers, stiffness = {}, []
        for axis in moving:
            place = 1 + list(self.splines).index(axis)
            own = [
                slopes[0] * (axis == moving[0]),
                *(0 * slopes[0] if k is None else slopes[k] for k in self._terms[axis]),
            ]
            lines = [slope.swapaxes(place, -1).reshape(-1, self.shape[place]) for slope in own]
            solvers[place] = self.splines[axis].line_solver(shifts, lines)
            shape = [-1 if other == place else 1 for other in range(len(self.shape))]
            stiffness.append(np.abs(own[2] * self.splines[axis].stiffness.reshape(shape)).reshape(-1, 1))
        # The factorisation undercorrects a wave that is stiff along two splines at once. `lack` is the missing
        # correction for the shortest waves.
        lack = shifts / (shifts + sum(stiffness)) - math.prod(shifts / (shifts + each) for each in stiffness)

        def solve(target: Array) -> Array:
            if solvers:
                given = self.derivatives(target.view(float), self.evolution.orders[:1])[0].view(complex)
                values = given.T.reshape(len(shifts), *self.shape)
                for place, line_solver in solvers.items():
                    values = line_solver(values.swapaxes(place + 1, -1)).swapaxes(place + 1, -1)
                values = np.ascontiguousarray(lack * given + values.reshape(len(shifts), -1).T * shifts ** len(solvers))
                target = self.project(values.view(float)).view(complex)
            return last(target)

        return solve

    def _across_values(self, diagonal: Array, switches: Array) -> Callable[[Array], Array]:
        """A solver for `diagonal` (size, columns) together with the switches between a discrete state's values.

        The discrete state is the last axis. The switching rates are taken at the first Leja point.
        """
        if not len(switches):
            return partial(np.multiply, 1 / diagonal)
        count, unit = self.shape[-1], np.eye(self.shape[-1])
        generator = sum(rates[:1, ..., None] * (np.roll(unit, k, axis=1) - unit) for k, rates in enumerate(switches, 1))
        inverses = np.linalg.inv(diagonal.T.reshape(-1, *self.shape, 1) * unit - generator).reshape(-1, count, count)
        return lambda target: np.ascontiguousarray(
            (inverses @ target.T.reshape(-1, count, 1)).reshape(target.T.shape).T
        )


def _clip(ends: tuple[float, float], values: Array) -> Array:
    return values.clip(*ends)
