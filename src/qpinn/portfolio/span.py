"""A state variable's solving interval, and how much the residual counts along it."""

from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.domain import Axis


@dataclass(frozen=True)
class Span:
    """`core` is the part of the axis, in its coordinate, on which the residual has full weight."""

    axis: Axis
    core: tuple[float, float]
    deviations: tuple[float, float]
    """How many standard deviations lie between the core and each end."""
    stiffening: float = 0.0
    """The rate at which the equation's coefficients grow below the core, which the weight cancels."""

    def weight(self, coordinate: Array) -> Array:
        """About the square root of the state's density, relative to the core."""
        ends = self.axis.coordinate(np.array([self.axis.low, self.axis.high]))
        exponent = np.zeros_like(coordinate)
        for end, edge, deviations in zip(ends, self.core, self.deviations, strict=True):
            if end != edge:
                exponent += (deviations * np.maximum((coordinate - edge) / (end - edge), 0)) ** 2
        return np.exp(-exponent / 4 - self.stiffening * np.maximum(self.core[0] - coordinate, 0))
