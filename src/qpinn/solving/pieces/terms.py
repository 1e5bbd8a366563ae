"""A polynomial piece before it becomes a model."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.polynomials.decomposition import decompose, from_core, tucker
from qpinn.polynomials.indices import distinct
from qpinn.polynomials.tensor import TensorPolynomial


@dataclass(frozen=True, eq=False)
class Terms:
    """The polynomial sum_k weights[k] prod_j p_j[indices[k, j]]. `factors[j]` has each p_j's Chebyshev series."""

    factors: list[Array]
    indices: Array
    weights: Array
    budget: float
    """The error allowed for dropping terms. The factors are scaled so that dropping a term costs about its weight."""

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(max(factor.shape[1] - 1, 1) for factor in self.factors)

    def least_rank(self) -> int:
        """A quick, low estimate of the rank of `products`.

        That decomposition factorises one matrix on the two longest axes for each distinct index on the other axes.
        """
        others = np.argsort(self.indices.max(axis=0), kind="stable")[:-2]
        return len(distinct(self.indices[:, others])[0]) // 2

    @cached_property
    def products(self) -> TensorPolynomial:
        return from_core(decompose(self.indices, self.weights, negligible=self.budget / 2), self.factors)


def keeping_the_shape(allowance: float, answers: Array) -> float:
    """Reduce the allowance to a thirtieth of the answers' spread, so that a small wave on a large constant is kept.

    It is not reduced below 1e-10 of the answers' size, as variation so small may be noise.
    """
    return float(min(allowance, max(np.ptp(answers) / 30, 1e-10 * np.abs(answers).max()) or allowance))


Part = tuple[Box, Terms]


class Fitted(NamedTuple):
    """Chebyshev coefficients on a box, with their largest error. `worst` is the axis to cut first."""

    box: Box
    coefficients: Array
    error: float
    worst: int

    def terms(self, allowance: float) -> Terms:
        budget = allowance / 50
        core, factors = tucker(self.coefficients, budget / 2)
        kept = np.abs(core) >= min(budget / 10, np.abs(core).max())
        return Terms(factors, np.argwhere(kept), core[kept], budget)
