"""Approximates a solution on elements by as few polynomial pieces as the tolerance allows."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial.chebyshev import chebvander

from qpinn.arrays import Array, Box, along
from qpinn.polynomials.orthogonal import spread
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solving.methods.elements.function import ElementFunction
from qpinn.solving.pieces.partition import by_cutting
from qpinn.solving.pieces.terms import Fitted

# Indexed by the number of inputs: the highest degree of an uncut solution, the highest degree of a piece, and the most
# test points along each input.
_WHOLE, _PIECE, _CHECKED = (0, 400, 128, 56, 24), (0, 64, 48, 32, 16), (0, 2000, 200, 60, 24)
# A fit aims this many times below its allowed error, which costs only a few more degrees.
_MARGIN = 10
# For an unchecked strip: the square root of a point's least weight in an uncut fit, and the relative error allowed in a
# piece.
_LEAST_WEIGHT, _ROUGH_ERROR = 0.02, 1e-3
# Below this relative allowed error, a solution with an unchecked strip is cut into pieces that follow the kink into the
# strip. A single polynomial is off by about 1e-3 there.
_BLURRED = 4e-6
# The length of the initial instant, as a fraction of half the time range. By then a kink has diffused over about 1e-4
# of its final width, which is as much as the splines smooth it anyway.
_INSTANT = 1e-8


class _Initial(NamedTuple):
    """The exact initial `values`, with the interface and the grids of the `function` that was marched from them."""

    function: ElementFunction
    values: Callable[[Array], Array]

    def on_grid(self, lines: Sequence[Array]) -> Array:
        # Evaluate just inside the ends, as the values may jump there.
        grids = np.meshgrid(*(line + 1e-12 * (line.mean() - line) for line in lines), indexing="ij")
        return self.values(np.column_stack([grid.ravel() for grid in grids])).reshape(grids[0].shape)

    def lines(self, low: Sequence[float], high: Sequence[float], most: int) -> list[Array]:
        return self.function.lines(low, high, most)

    def breaks(self, axis: int) -> Array:
        return self.function.breaks(axis)


class ElementPartition:
    """Fits polynomial pieces to one unknown of a solution, each with an error of at most `allowance`.

    Errors are in the model's units, in which the answers have the size `unit`. `initial` gives the initial values, if
    there are any.
    """

    def __init__(
        self,
        problem: BoundaryProblem,
        function: ElementFunction | _Initial,
        allowance: float,
        unit: float,
        initial: Callable[[Array], Array] | None = None,
    ) -> None:
        self._problem, self._function, self._allowance, self._unit = problem, function, allowance, unit
        self._inputs, self._initial = len(problem.axes), initial

    def _weights(self, axis: int, points: Array) -> Array:
        """Least-squares weights along an axis, which are small in an unchecked strip. No polynomial can follow the kink
        there, and trying to would spoil the fit elsewhere."""
        weights, box, checked = np.ones(len(points)), self._problem.box, self._problem.checked
        for end, edge in ((box.low[axis], checked.low[axis]), (box.high[axis], checked.high[axis])):
            if end != edge:
                weights *= np.maximum(np.minimum(np.abs(points - end) / abs(edge - end), 1) ** 4, _LEAST_WEIGHT**2)
        return weights

    def fit(self, box: Box, counted: Box, allowance: float, highest: int) -> Fitted:
        """A polynomial on `box` with the lowest degrees, up to `highest`, whose error on `counted` is allowed."""
        ends = list(zip(box.low, box.high, strict=True))
        lines = [spread(low, high, 3 * highest // 2 + 2) for low, high in ends]
        values = coefficients = self._function.on_grid(lines)
        rows = [
            (low <= line) & (line <= high) for line, low, high in zip(lines, counted.low, counted.high, strict=True)
        ]
        # If part of the box does not count, use a wider margin, so that the error in that part is not much worse.
        margin, shortfalls = _MARGIN if box == counted else _MARGIN**2, []
        for axis, line in enumerate(lines):
            weights = np.ones(len(line)) if rows[axis].all() else self._weights(axis, line)
            own = values[np.ix_(*(np.ones_like(row) if other == axis else row for other, row in enumerate(rows)))]
            projection, shortfall = _projection(own, axis, weights, rows[axis], allowance / margin, highest)
            coefficients = along(projection, coefficients, axis)
            shortfalls.append(shortfall)
        checks = self._function.lines(counted.low, counted.high, _CHECKED[self._inputs])
        for axis, breakpoints in enumerate(self._problem.breakpoints):
            checks[axis] = np.append(
                checks[axis], [c for c in breakpoints[:500] if counted.low[axis] < c < counted.high[axis]]
            )
        fitted = coefficients
        for axis, line in enumerate(checks):
            unit = (line - box.centre[axis]) / box.radius[axis]
            fitted = along(chebvander(unit, coefficients.shape[axis] - 1), fitted, axis)
        error = float(np.abs(fitted - self._function.on_grid(checks)).max())
        return Fitted(box, coefficients, max(error, *shortfalls), int(np.argmax(shortfalls)))

    def whole(self) -> Fitted:
        """The fit by a single polynomial, whether or not it is accurate enough."""
        box, checked = self._problem.box, self._problem.checked
        usual = self.fit(box, checked, self._allowance, _PIECE[self._inputs])
        if usual.error <= self._allowance:
            return usual
        return self.fit(box, checked, self._allowance, _WHOLE[self._inputs])

    def pieces(self, most: int, has_time: Callable[[float], bool]) -> tuple[list[Fitted], float]:
        """The pieces, and their largest error on the checked domain.

        A single piece is preferred, as only an uncut solution has a circuit with free inputs.
        """
        whole, problem = self.whole(), self._problem
        is_enough = problem.checked == problem.box or self._allowance > _BLURRED * self._unit
        if whole.error <= 0.7 * self._allowance and is_enough:
            return [whole], whole.error
        checked = self._halved(self._problem.checked, self._problem.checked, self._allowance, most, has_time)
        error = max(each.error for each in checked)
        if error > self._allowance and not error < whole.error / 2:
            return [whole], whole.error
        rough = max(self._allowance, _ROUGH_ERROR * self._unit) if self._inputs > 2 else self._allowance
        for strip, counted in self._strips():
            strip, first = self._first_instant(strip, most // 10, has_time)
            checked += first + self._halved(strip, counted, rough, most // 10, has_time)
        return checked, error

    def _first_instant(self, strip: Box, most: int, has_time: Callable[[float], bool]) -> tuple[Box, list[Fitted]]:
        """Split the initial instant off a strip. Returns the rest of the strip, and pieces for that instant.

        Splines round a kink off, so these pieces are fitted to the exact initial values. An option's value at expiry is
        then its payoff.
        """
        problem, function = self._problem, self._function
        if not (self._initial and problem.time and self._inputs == 2 and isinstance(function, ElementFunction)):
            return strip, []
        axis, side = problem.time
        start = (problem.box.low, problem.box.high)[side][axis]
        if (strip.low, strip.high)[side][axis] != start:
            return strip, []
        instant, rest = strip.cut(axis, start + (1 - 2 * side) * _INSTANT * problem.box.radius[axis])[:: 1 - 2 * side]
        partitioner = ElementPartition(problem, _Initial(function, self._initial), self._allowance, self._unit)
        pieces = partitioner._halved(instant, instant, self._allowance, most, has_time)
        return (rest, pieces) if all(each.error <= self._allowance for each in pieces) else (strip, [])

    def _strips(self) -> Iterator[tuple[Box, Box]]:
        """The unchecked strips, each with the part of it, away from the kink, on which a polynomial can be accurate."""
        rest, checked = self._problem.box, self._problem.checked
        for axis in range(self._inputs):
            for side, edge in enumerate((checked.low[axis], checked.high[axis])):
                if edge != (end := (rest.low, rest.high)[side][axis]):
                    strip, rest = rest.cut(axis, edge)[:: 1 - 2 * side]
                    yield strip, strip.cut(axis, end + (edge - end) / 20)[1 - side]

    def _halved(
        self, box: Box, counted: Box, allowance: float, most: int, has_time: Callable[[float], bool]
    ) -> list[Fitted]:
        """Pieces that cover `box`, from cutting the worst piece until all are accurate. A cut is at a breakpoint, or
        else leaves equally many elements on both sides."""

        def fit(part: Box) -> Fitted:
            shared = Box.of(np.maximum(part.low, counted.low), np.minimum(part.high, counted.high))
            if (shared.radius <= 0.01 * part.radius).any():
                return self.fit(part, part, _ROUGH_ERROR * self._unit, _PIECE[self._inputs] // 2)._replace(error=0.0)
            return self.fit(part, shared, allowance, _PIECE[self._inputs])

        def cut(piece: Fitted) -> Sequence[Box]:
            return piece.box.cut(piece.worst, self._edge(piece.box, piece.worst))

        return by_cutting([box], fit, cut, 0.7 * allowance, most, has_time)

    def _edge(self, box: Box, axis: int) -> float:
        middle, reach = box.centre[axis], box.radius[axis] * (1 - 1e-6)
        breakpoints = [place for place in self._problem.breakpoints[axis] if abs(place - middle) < reach]
        breaks = [each for each in self._function.breaks(axis) if abs(each - middle) < reach]
        if breakpoints:
            return min(breakpoints, key=lambda place: abs(place - middle))
        return float(breaks[len(breaks) // 2] if breaks else middle)


def _projection(
    values: Array, axis: int, weights: Array, rows: Array, allowance: float, highest: int
) -> tuple[Array, float]:
    """The matrix from values at Chebyshev points to the fewest Chebyshev coefficients whose error on `rows` is within
    the allowance, and that error."""
    basis, triangle = np.linalg.qr(weights[:, None] * chebvander(spread(-1, 1, len(weights)), highest))
    values = np.moveaxis(values, axis, 0).reshape(len(weights), -1)
    sizes, functions, wanted = basis.T @ (weights[:, None] * values), (basis / weights[:, None])[rows], values[rows]

    def error(count: int) -> float:
        return float(np.abs(functions[:, :count] @ sizes[:count] - wanted).max())

    count = 1 + bisect_left(range(1, highest + 1), True, key=lambda count: error(count) <= allowance)
    return scipy.linalg.solve_triangular(triangle[:count, :count], basis.T[:count] * weights), error(count)
