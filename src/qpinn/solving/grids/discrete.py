"""The grid along a discrete state, such as a regime, which has a point at each of the state's values."""

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.evolution import Evolution
from qpinn.solving.truncation.region import Extent


class DiscreteRule:
    """A discrete state's points. The grid treats it as a spline, but it has no error and is never refined."""

    def __init__(self, extent: Extent) -> None:
        self.extent, self.ends = extent, extent.state.wanted
        self.points = np.arange(self.ends[1] + 1)

    def __len__(self) -> int:
        return len(self.points)

    def table(self, points: Array, derivatives: int = 0) -> Array:
        """As `SplineRule.table`, with zero derivatives: shape (derivatives + 1, given points, own points)."""
        return np.eye(derivatives + 1)[:, :1, None] * self.continued(points)

    def continued(self, points: Array) -> Array:
        return np.asarray(np.round(points)[:, None] == self.points, float)


def boxes_by_value(evolution: Evolution, box: Box) -> list[Box]:
    """Cut a model's box so that each value of a discrete state has its own piece, and so its own circuits."""
    boxes = [box]
    for axis, count in evolution.discrete.items():
        for edge in np.arange(0.5, count - 1).tolist():
            boxes += boxes.pop().cut(1 + axis, edge)
    return boxes
