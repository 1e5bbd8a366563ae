"""Tensor-decomposed polynomials."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial.chebyshev import chebval

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import cosine_table, interpolation_matrix, nodes, stretch


def row_products(matrices: Iterable[Array]) -> Array:
    """Return the row-wise Kronecker product: in each row, every product of one entry from each matrix. The last
    matrix's column varies fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), matrices)


@dataclass(frozen=True, eq=False)
class TensorPolynomial:
    """p(x) = sum_r prod_j p_rj(x_j) on [-1, 1]^D.

    `factors[j]` has shape (rank, degree_j + 1); its row r holds the Chebyshev coefficients of p_rj.
    """

    factors: tuple[Array, ...]

    @property
    def rank(self) -> int:
        return len(self.factors[0])

    @property
    def degrees(self) -> tuple[int, ...]:
        return tuple(factor.shape[1] - 1 for factor in self.factors)

    def __call__(self, points: Array) -> Array:
        terms = np.ones((self.rank, len(points)))
        for factor, x in zip(self.factors, points.T, strict=True):
            terms *= factor @ cosine_table(x, factor.shape[1] - 1, 0)[0]
        return terms.sum(axis=0)

    def term_sizes(self) -> Array:
        """The norm of each term's coefficient tensor."""
        return np.prod([np.linalg.norm(factor, axis=1) for factor in self.factors], axis=0)

    def leading(self, rank: int) -> "TensorPolynomial":
        """The `rank` largest terms, largest first."""
        kept = np.argsort(-self.term_sizes(), kind="stable")[:rank]
        return TensorPolynomial(tuple(factor[kept] for factor in self.factors))

    def with_degrees(self, degrees: Sequence[int]) -> "TensorPolynomial":
        """Each factor cut, or padded with zeros, to the given degree."""
        return TensorPolynomial(
            tuple(
                np.pad(factor, ((0, 0), (0, degree)))[:, : degree + 1]
                for factor, degree in zip(self.factors, degrees, strict=True)
            )
        )

    def trimmed(self) -> "TensorPolynomial":
        """Drop the highest degrees of each input, where their coefficients are only rounding errors."""
        sizes, degrees = self.term_sizes(), []
        for factor in self.factors:
            shares = np.abs(factor) / np.maximum(np.linalg.norm(factor, axis=1, keepdims=True), 1e-300)
            degrees.append(int(np.flatnonzero(sizes @ shares > 1e-15 * sizes.sum()).max(initial=0)))
        return self.with_degrees(degrees)

    def plus(self, other: "TensorPolynomial") -> "TensorPolynomial":
        degrees = np.maximum(self.degrees, other.degrees).tolist()
        pairs = zip(self.with_degrees(degrees).factors, other.with_degrees(degrees).factors, strict=True)
        return TensorPolynomial(tuple(np.concatenate(pair) for pair in pairs))

    def times(self, other: "TensorPolynomial") -> "TensorPolynomial":
        factors = []
        for own, theirs in zip(self.factors, other.factors, strict=True):
            count = own.shape[1] + theirs.shape[1] - 1
            left, right = (chebval(nodes(count), factor.T) for factor in (own, theirs))
            factors.append((left[:, None] * right).reshape(-1, count) @ interpolation_matrix(count))
        return TensorPolynomial(tuple(factors))

    def balanced(self) -> "TensorPolynomial":
        """The same polynomial, with all factors of a term equal in norm."""
        norms = np.array([np.linalg.norm(factor, axis=1) for factor in self.factors])
        norms[:, (norms == 0).any(axis=0)] = 1
        gains = np.exp(np.log(norms).mean(axis=0)) / norms
        return TensorPolynomial(tuple(f * gain[:, None] for f, gain in zip(self.factors, gains, strict=True)))

    def stretched(self, factors: Array) -> "TensorPolynomial":
        """The polynomial x -> p(factors * x)."""
        return TensorPolynomial(tuple(stretch(f, by) for f, by in zip(self.factors, factors, strict=True)))
