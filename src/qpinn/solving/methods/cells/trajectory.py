"""A solution on cells at all times of a march, and its conversion to polynomial pieces."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qpinn.arrays import Array, Box
from qpinn.polynomials.chebyshev import nodes
from qpinn.problems.boundary import BoundaryProblem, is_unchecked_time
from qpinn.problems.geometry import within
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.function import Layout, located, trimmed
from qpinn.solving.pieces.partition import by_cutting
from qpinn.solving.pieces.terms import Fitted, Terms
from qpinn.solving.stepping.dense_output import DenseOutput

# The highest degree in time of a piece, and the most pieces into which a cell is cut in a checked span of time and in
# an unchecked one.
_DEGREE, _MOST_PIECES, _MOST_ROUGH_PIECES = 40, 24, 2
# The fraction of a piece's allowed error that the fit in time may use. The rest is for truncating to a few products.
_SHARE = 0.5
_SHARES_OF_A_STEP = np.array([0.02, 0.15, 0.4, 0.7, 1.0])


@dataclass(frozen=True, eq=False)
class Trajectory:
    """`time` is the index of time among the inputs. The `cells` divide the other inputs."""

    cells: Sequence[Cell]
    output: DenseOutput
    time: int

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.cells, self.output.series.shape[1] // sum(cell.size for cell in self.cells))

    def coefficients(self, times: Array) -> list[Array]:
        """The coefficients of each cell at these times, with shape (unknowns, size, times)."""
        return self.layout.split(self.output(times).T)

    def times(self, low: float, high: float, unchecked_times: Sequence[tuple[float, float]] = ()) -> Array:
        """Test times between `low` and `high`: several in each step, and one just inside each end of a checked span, as
        the solution may jump there."""
        ends, near = self.output.times, 1e-11 * (high - low)
        edges = [low, high, *(edge for begun, ended in unchecked_times for edge in (begun - near, ended + near))]
        return np.unique(
            np.append(ends[:-1, None] + np.outer(np.diff(ends), _SHARES_OF_A_STEP), edges).clip(low + near, high - near)
        )

    def __call__(self, points: Array) -> Array:
        """The values at N points, with shape (unknowns, N)."""
        found, places = np.zeros((self.layout.unknowns, len(points))), np.delete(points, self.time, axis=1)
        for number, rows in located(self.cells, places):
            own = self.output._replace(series=self.output.series[:, self.layout.of_cells[number]])(
                points[rows, self.time]
            )
            table = self.cells[number].values(places[rows])
            found[:, rows] = np.einsum("nus,ns->un", own.reshape(len(rows), len(found), -1), table)
        return found

    def on_product(self, places: Array, times: Array) -> Array:
        """The values at every pair of a point in space and a time, with shape (unknowns, places, times)."""
        found, coefficients = np.zeros((self.layout.unknowns, len(places), len(times))), self.coefficients(times)
        for number, rows in located(self.cells, places):
            found[:, rows] = self.cells[number].values(places[rows]) @ coefficients[number]
        return found

    def pieces(
        self, problem: BoundaryProblem, unknown: int, allowance: float, has_time: Callable[[float], bool]
    ) -> Iterator[tuple[Box, Box, Terms, Array]]:
        whole, checked = (Box((box.low[self.time],), (box.high[self.time],)) for box in (problem.box, problem.checked))
        edges = np.unique([*whole.low, *whole.high, *checked.low, *checked.high, *np.ravel(problem.unchecked_times)])
        edges = edges[within(whole, edges[:, None])]
        for number, cell in enumerate(self.cells):
            output = self.output._replace(series=self.output.series[:, self.layout.span(number, unknown)])
            fit = partial(replace(self, cells=[cell], output=output)._fit, cell.values(cell.checks), _SHARE * allowance)
            for span in map(Box.of, np.c_[edges[:-1]], np.c_[edges[1:]]):
                is_checked = (
                    within(checked, span.centre[None])[0]
                    and not is_unchecked_time(problem.unchecked_times, span.centre)[0]
                )
                most = _MOST_PIECES + len(problem.breakpoints[self.time]) if is_checked else _MOST_ROUGH_PIECES
                for piece in by_cutting([span], fit, partial(self._cut, problem), _SHARE * allowance, most, has_time):
                    tile, box = (self._with_time(each, piece.box) for each in (cell.tile, cell.box))
                    dense = np.moveaxis(cell.dense(piece.coefficients), 0, self.time)
                    # Test each point in space at one time, and the point with the largest error at all times.
                    times = self.times(piece.box.low[0], piece.box.high[0])
                    places = np.vstack([cell.checks, np.tile(cell.checks[piece.worst], (len(times), 1))])
                    checks = np.insert(places, self.time, np.resize(times, len(places)), axis=1)
                    yield (
                        tile,
                        box,
                        trimmed(box, dense, allowance),
                        checks[within(problem.checked, checks) & is_checked],
                    )

    def _with_time(self, box: Box, span: Box) -> Box:
        return Box.of(np.insert(box.low, self.time, span.low), np.insert(box.high, self.time, span.high))

    def _fit(self, table: Array, allowance: float, span: Box) -> Fitted:
        """Fit the coefficients of a single cell and unknown by a Chebyshev series in time, of the lowest degree whose
        error is allowed at the points of `table`. The result's `worst` is the index of the point with the largest
        error."""
        unit, checks = nodes(3 * _DEGREE // 2), self.times(span.low[0], span.high[0])
        series = np.linalg.lstsq(chebvander(unit, _DEGREE), self.output(span.from_unit(unit)))[0]
        terms, basis = series @ table.T, chebvander(span.to_unit(checks), _DEGREE)
        # The terms that are dropped may add up to half of the allowance.
        count = max(int((np.abs(terms[::-1]).cumsum(axis=0).max(axis=1, initial=0) > allowance / 2).sum()), 2)
        errors = np.abs(basis[:, :count] @ terms[:count] - self.output(checks) @ table.T).max(axis=0)
        return Fitted(span, series[:count], float(errors.max()), int(errors.argmax()))

    def _cut(self, problem: BoundaryProblem, piece: Fitted) -> Sequence[Box]:
        """Cut a piece in time: at a breakpoint, or else so that both parts have equally many steps."""
        (middle,), (reach,) = piece.box.centre, piece.box.radius * (1 - 1e-6)
        for places in (problem.breakpoints[self.time], self.output.times):
            if inside := [each for each in places if abs(each - middle) < reach]:
                return piece.box.cut(0, float(inside[len(inside) // 2]))
        return piece.box.cut(0, middle)
