"""The equation that a model equals a known function. One unknown of a system is trained on it, as it has no other."""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.problems.base import Equations, Term
from qpinn.problems.geometry import Geometry


class _Likeness(Term):
    name = "solution"

    def __init__(self, geometry: Geometry, function: Callable[[Array], Array]) -> None:
        self._geometry, self._function, self.orders = geometry, function, (order_of(len(geometry.box)),)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._geometry.draw(self._geometry.box, None, count, rng), np.ones(count)

    def prepare(self, points: Array) -> Array:
        return self._function(points)

    def linearize(self, prepared: Array, derivatives: Array) -> tuple[Array, Array]:
        return derivatives[0] - prepared, np.ones(derivatives.shape)


def likeness(geometry: Geometry, function: Callable[[Array], Array]) -> Equations:
    return Equations(geometry.box, (_Likeness(geometry, function),))
