"""Convert a sparse list of Chebyshev coefficients into a sum of products (a CP decomposition), by SVDs."""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.tensor import TensorPolynomial

MAX_DENSE_SIZE = 2_000_000
_ROUNDING = 4e-16


def decompose(indices: Array, coefficients: Array, *, negligible: float = 0.0) -> TensorPolynomial:
    """Write sum_k coefficients[k] prod_j T_{indices[k, j]}(x_j) as few products, without iteration.

    Terms smaller than `negligible` are dropped. The rank is the least possible for one or two inputs.
    """
    negligible = max(negligible, _ROUNDING * float(np.linalg.norm(coefficients)))
    candidates = [_slice_by_slice(indices, coefficients, negligible)]
    shape = tuple(int(size) for size in indices.max(axis=0) + 1)
    if len(shape) > 2 and math.prod(shape) <= MAX_DENSE_SIZE:
        dense = np.zeros(shape)
        dense[tuple(indices.T)] = coefficients
        core, bases = tucker(dense, negligible)
        kept = np.abs(core) >= min(negligible / 10, np.abs(core).max())
        rotated = _slice_by_slice(np.argwhere(kept), core[kept], negligible)
        candidates.append(from_core(rotated, bases))
    return min(map(_merged, candidates), key=lambda polynomial: polynomial.rank)


def _merged(polynomial: TensorPolynomial) -> TensorPolynomial:
    """Merge the terms that differ in only one factor, as the terms of a sum of one-input functions do."""
    factors = list(polynomial.factors)
    for axis in range(len(factors)) if len(factors) > 2 else ():
        peaks = np.array([f[np.arange(len(f)), np.abs(f).argmax(axis=1)] for f in factors])
        peaks[axis], peaks[peaks == 0] = 1, 1
        factors = [factor / peak[:, None] for factor, peak in zip(factors, peaks, strict=True)]
        _, first, group = np.unique(
            np.hstack(factors[:axis] + factors[axis + 1 :]), axis=0, return_index=True, return_inverse=True
        )
        summed = np.zeros((len(first), factors[axis].shape[1]))
        np.add.at(summed, group.ravel(), factors[axis] * peaks.prod(axis=0)[:, None])
        factors = [summed if place == axis else factor[first] for place, factor in enumerate(factors)]
    return TensorPolynomial(tuple(factors))


def tucker(tensor: Array, negligible: float) -> tuple[Array, list[Array]]:
    """Return a Tucker decomposition by truncated SVDs: a small core and, for each axis, the orthonormal rows that
    expand the core back to `tensor`."""
    bases = []
    for _ in range(tensor.ndim):
        left, sizes, _ = np.linalg.svd(tensor.reshape(len(tensor), -1), full_matrices=False)
        basis = left[:, : max(1, int((sizes > negligible).sum()))]
        tensor = np.tensordot(tensor, basis, (0, 0))
        bases.append(basis.T)
    return tensor, bases


def from_core(core: TensorPolynomial, bases: list[Array]) -> TensorPolynomial:
    """Expand a decomposition of a Tucker core to one of the whole tensor."""
    return TensorPolynomial(tuple(f @ basis[: f.shape[1]] for f, basis in zip(core.factors, bases, strict=True)))


def _slice_by_slice(indices: Array, coefficients: Array, negligible: float) -> TensorPolynomial:
    """Decompose the tensor by the SVD of each of its matrix slices. A slice fixes the index on every axis but the two
    longest."""
    shape = indices.max(axis=0) + 1
    if len(shape) == 1:
        return TensorPolynomial((np.bincount(indices[:, 0], coefficients)[None],))
    *others, row_axis, column_axis = np.argsort(shape, kind="stable")
    slices, slice_of = np.unique(indices[:, others], axis=0, return_inverse=True)
    matrices = np.zeros((len(slices), shape[row_axis], shape[column_axis]))
    matrices[slice_of.ravel(), indices[:, row_axis], indices[:, column_axis]] = coefficients
    left, sizes, right = np.linalg.svd(matrices, full_matrices=False)
    kept = sizes > negligible
    kept.flat[sizes.argmax()] = True
    which, term = np.nonzero(kept)
    factors = {axis: np.eye(shape[axis])[slices[which, place]] for place, axis in enumerate(others)}
    factors[row_axis] = left[which, :, term] * sizes[which, term, None]
    factors[column_axis] = right[which, term]
    return TensorPolynomial(tuple(factors[axis] for axis in sorted(factors)))
