"""Dense output: the solution's coefficients at any time of a march, from one polynomial for each step."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array


class DenseOutput(NamedTuple):
    """`times` are the ends of the steps, in the order marched. `series` (steps, size, terms) holds the Legendre
    coefficients on each step."""

    times: Array
    series: Array

    def locate(self, times: Array) -> tuple[Array, Array]:
        """The step that holds each time, and the Legendre polynomials at that time. Beyond the ends of the march, the
        solution is held constant."""
        sign = np.sign(self.times[-1] - self.times[0])
        steps = (np.searchsorted(sign * self.times, sign * times) - 1).clip(0, len(self.series) - 1)
        local = 2 * (times - self.times[steps]) / np.diff(self.times)[steps] - 1
        return steps, legendre.legvander(local.clip(-1, 1), self.series.shape[2] - 1)

    def __call__(self, times: Array) -> Array:
        """The coefficients at these times, with shape (times, size)."""
        steps, terms = self.locate(times)
        values = np.empty((len(steps), self.series.shape[1]))
        for step in np.unique(steps):
            values[steps == step] = terms[steps == step] @ self.series[step].T
        return values
