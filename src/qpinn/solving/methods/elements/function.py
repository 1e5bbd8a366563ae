"""A solution on elements: splines in space and, if it evolves, a Legendre series in time on each step."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qpinn.arrays import Array, along
from qpinn.polynomials.splines import SplineBasis
from qpinn.solving.stepping.dense_output import DenseOutput

_NUMBERS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class ElementFunction:
    """`series` has shape (steps, coefficients, Legendre terms). `times` are the ends of the steps, in the order
    marched, and `time` is the index of the time input.

    A system stores the coefficients of one unknown after another, and is evaluated through its `parts`.
    """

    bases: Mapping[int, SplineBasis]
    series: Array
    time: int | None = None
    times: Array | None = None

    @property
    def parts(self) -> list["ElementFunction"]:
        count = self.series.shape[1] // math.prod(basis.size for basis in self.bases.values())
        return [replace(self, series=each) for each in np.split(self.series, count, axis=1)]

    def of_all(self, points: Array) -> Array:
        """The values of all unknowns, with shape (points, unknowns)."""
        return np.column_stack([part(points) for part in self.parts])

    def breaks(self, axis: int) -> Array:
        return self.bases[axis].breaks if self.times is None or axis != self.time else np.sort(self.times)

    @property
    def _output(self) -> DenseOutput:
        """The coefficients as a function of time. A steady solution is a single step with a constant series."""
        return DenseOutput(np.arange(2.0) if self.times is None else self.times, self.series)

    def __call__(self, points: Array) -> Array:
        width = self.series.shape[2] * np.prod([basis.degree + 1 for basis in self.bases.values()])
        return np.concatenate(
            [self._at(some) for some in np.array_split(points, 1 + len(points) * width // _NUMBERS_AT_ONCE)]
        )

    def _at(self, points: Array) -> Array:
        columns, table = np.zeros((len(points), 1), int), np.ones((len(points), 1))
        for axis, basis in self.bases.items():
            own, (values,) = basis.local(points[:, axis])
            columns = (columns[:, :, None] * basis.size + own[:, None]).reshape(len(points), -1)
            table = (table[:, :, None] * values[:, None]).reshape(len(points), -1)
        steps, terms = self._output.locate(points[:, self.time or 0])
        return np.asarray(np.einsum("plk,pl,pk->p", self.series[steps[:, None], columns], table, terms))

    def on_grid(self, lines: Sequence[Array]) -> Array:
        """The values on the tensor-product grid of `lines`, which holds the coordinates along each input."""
        values = self._output(np.zeros(1) if self.time is None else lines[self.time])
        values = values.reshape(-1, *(basis.size for basis in self.bases.values()))
        for place, (axis, basis) in enumerate(self.bases.items(), 1):
            matrix = basis.matrix(lines[axis])
            values = along(matrix.toarray() if len(self.bases) > 1 else matrix, values, place)
        return values[0] if self.time is None else np.moveaxis(values, 0, self.time)

    def lines(self, low: Sequence[float], high: Sequence[float], most: int) -> list[Array]:
        """The coordinates of a grid in a box, with up to `most` along each input, dense where elements or steps are."""
        lines = []
        for axis, ends in enumerate(zip(low, high, strict=True)):
            breaks = np.unique(np.append(self.breaks(axis), np.linspace(*ends, 5)).clip(*ends))
            count = min(most, 11 * len(breaks))
            # The last point is just inside, as a solution may jump where two boxes meet.
            places = np.interp(np.linspace(0, len(breaks) - 1, count), np.arange(len(breaks)), breaks)
            lines.append(np.minimum(places, ends[1] - 1e-13 * (ends[1] - ends[0])))
        return lines


def element_errors(
    bases: Mapping[int, SplineBasis], coefficients: Array, weights: Mapping[int, Array]
) -> dict[int, Array]:
    """The error indicators along each axis: the size of each element's highest term, maximised over the other axes with
    their `weights`."""
    tensor, errors = coefficients.reshape([-1, *(basis.size for basis in bases.values())]), {}
    for place, (axis, basis) in enumerate(bases.items(), 1):
        sizes = np.abs(along(basis.tails, tensor, place))
        for other_place, other in enumerate(bases):
            if other != axis:
                sizes *= weights[other].reshape(-1, *[1] * (len(bases) - other_place - 1))
        errors[axis] = np.moveaxis(sizes, place, 0).reshape(len(basis.breaks) - 1, -1).max(axis=1)
    return errors
