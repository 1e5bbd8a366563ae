"""The linear part L of an equation that acts on each core of a train separately, and so can be solved exactly.

L is a constant plus a sum over the axes of b(x) d/dx + a(x) d^2/dx^2, with b linear and a quadratic. Such terms do not
raise a polynomial's degree. They are exact for Brownian, lognormal, Ornstein-Uhlenbeck, square-root and Jacobi states.
"""

import math
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import cosine_table, interpolation_matrix, nodes
from qpinn.polynomials.train import TensorTrain


class Propagator(NamedTuple):
    """The operator L. `drift` and `diffusion` (3, states) are the coefficients of b and a in powers of the distance
    from `centre`, and `growth` is the constant."""

    centre: Array
    drift: Array
    diffusion: Array
    growth: float

    @classmethod
    def fit(cls, points: Array, drift: Array, diffusion: Array, growth: Array) -> "Propagator":
        """Fit L by least squares to the equation's own coefficients at points (N, states)."""
        centre, scale = points.mean(axis=0), points.std(axis=0) + 1e-300
        powers = ((points - centre) / scale).T[..., None] ** np.arange(3)

        def fitted(values: Array, count: int) -> Array:
            found = (np.linalg.pinv(powers[..., :count]) @ values.T[..., None])[..., 0].T
            return np.pad(found / scale ** np.arange(count)[:, None], ((0, 3 - count), (0, 0)))

        return cls(centre, fitted(drift, 2), fitted(diffusion, 3), float(growth.mean()))

    def _matrices(self, train: TensorTrain) -> Array:
        """For each axis, the matrix of its term of L on the train's Chebyshev coefficients."""
        count, radius = max(train.degrees) + 1, train.box.radius[:, None]
        _, first, second = cosine_table(nodes(count), count - 1, 2)
        powers = (train.box.from_unit(nodes(count)[:, None]) - self.centre).T ** np.arange(3)[:, None, None]
        drift, diffusion = ((each[..., None] * powers).sum(axis=0) for each in (self.drift, self.diffusion))
        at_nodes = (drift / radius)[..., None] * first.T + (diffusion / radius**2)[..., None] * second.T
        return np.triu(interpolation_matrix(count).T @ at_nodes)

    def advanced(self, train: TensorTrain, time: float) -> TensorTrain:
        """exp(time L) applied to the train."""
        if not time:
            return train
        first, *others = map(_applied, exponentials(time * self._matrices(train)), train.cores)
        return TensorTrain(train.box, [np.exp(time * self.growth) * first, *others])

    def __call__(self, train: TensorTrain) -> TensorTrain:
        """L applied to the train. The bonds double: the second half of each carries the products in which one axis's
        term has already been applied."""
        cores = []
        for matrix, core in zip(self._matrices(train), train.cores, strict=True):
            count, before, after = core.shape
            cores.append(both := np.zeros((count, 2 * before, 2 * after)))
            both[:, :before, :after] = both[:, before:, after:] = core
            both[:, :before, after:] = _applied(matrix, core)
        first = np.array([[1, self.growth]])
        cores[0], cores[-1] = first @ cores[0], cores[-1][..., 1:]
        return TensorTrain(train.box, cores)


def exponentials(matrices: Array) -> Array:
    """The exponentials of many small matrices, by scaling and squaring a Taylor series. SciPy's routine would loop over
    them."""
    squarings = max(math.frexp(float(np.abs(matrices).sum(axis=-1).max()))[1] + 3, 0)
    scaled = result = matrices / 2**squarings
    # Work with the exponential less the identity, as adding that would round away its digits.
    for order in range(10, 1, -1):
        result = scaled + scaled @ result / order
    for _ in range(squarings):
        result = 2 * result + result @ result
    return np.asarray(result + np.eye(matrices.shape[-1]))


def _applied(matrix: Array, core: Array) -> Array:
    return (matrix[: len(core), : len(core)] @ core.reshape(len(core), -1)).reshape(core.shape)
