"""Search for a CP decomposition of lower rank than the one that `decompose` finds."""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.decomposition import from_core, tucker
from qpinn.polynomials.tensor import TensorPolynomial, row_products

_LARGEST_CORE = 5000
_RANKS_TRIED = 6
_STARTS = 3
_STEPS = 120
# The limit on the sum of the terms' norms, relative to the tensor's norm. Some tensors can be approximated ever more
# closely by ever larger terms that cancel, and such terms need more shots and lose digits.
_LARGEST_CANCELLATION = 20


def lower_rank(tensor: Array, below: int, negligible: float) -> TensorPolynomial | None:
    """A decomposition of a coefficient tensor with rank under `below` and error under `negligible`, if one is found."""
    core, bases = tucker(tensor, negligible)
    size = float(np.linalg.norm(core))
    if core.size > _LARGEST_CORE or not size:
        return None
    rng = np.random.default_rng(0)
    for rank in range(max(core.shape), min(below, max(core.shape) + _RANKS_TRIED)):
        for _ in range(_STARTS):
            found, error = _fit(core / size, rank, rng)
            if error * size <= negligible and found.term_sizes().sum() <= _LARGEST_CANCELLATION:
                return from_core(TensorPolynomial((found.factors[0] * size, *found.factors[1:])), bases)
    return None


def _fit(core: Array, rank: int, rng: np.random.Generator) -> tuple[TensorPolynomial, float]:
    """Fit a decomposition of this rank by Levenberg-Marquardt from a random start, and return it with its error.

    The normal matrix is formed from the factors' Gram matrices, without the Jacobian.
    """
    factors = [rng.normal(size=(rank, length)) / math.sqrt(length) for length in core.shape]
    axes = range(core.ndim)

    def miss(factors: list[Array]) -> Array:
        return row_products(factors).sum(axis=0).reshape(core.shape) - core

    def block(i: int, j: int) -> Array:
        others = np.prod([factors[k] @ factors[k].T for k in axes if k not in (i, j)], axis=0)
        if i == j:
            return np.kron(others, np.eye(core.shape[i]))
        return np.einsum("rs,sa,rb->rasb", others, factors[i], factors[j]).reshape(factors[i].size, -1)

    residual, damping = miss(factors), 1.0
    for _ in range(_STEPS):
        slopes = [
            row_products(factors[:i] + factors[i + 1 :]) @ np.moveaxis(residual, i, -1).reshape(-1, core.shape[i])
            for i in axes
        ]
        normal = np.block([[block(i, j) for j in axes] for i in axes])
        step = np.linalg.solve(normal + damping * np.eye(len(normal)), np.concatenate([s.ravel() for s in slopes]))
        parts = np.split(step, np.cumsum([factor.size for factor in factors])[:-1])
        moved = [factor - part.reshape(factor.shape) for factor, part in zip(factors, parts, strict=True)]
        if np.linalg.norm(reached := miss(moved)) < np.linalg.norm(residual):
            factors, residual, damping = moved, reached, max(damping / 4, 1e-10)
        elif (damping := damping * 5) > 1e4:
            break
    return TensorPolynomial(tuple(factors)), float(np.linalg.norm(residual))
