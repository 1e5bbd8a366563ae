"""LU factors of sparse square matrices that share a pattern: dense if small, banded if narrow, otherwise by SuperLU."""

from collections.abc import Callable

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.threads import in_parallel

Solver = Callable[[Array], Array]

_DENSE = 50
# Banded storage is used if it holds at most this many times the number of entries. Beyond that, a sparse factorisation
# is quicker.
_MOST_FILL = 12


class Pattern:
    """A sparsity pattern, with entries at `rows` and `columns`; repeated entries are summed. `order` is a permutation
    that may bring the entries near the diagonal."""

    def __init__(self, rows: Array, columns: Array, order: Array) -> None:
        self._rows, self._columns, self._size, self._order = rows, columns, len(order), order
        self._ranks = ranks = np.argsort(order)
        offsets = ranks[rows] - ranks[columns]
        self._below, self._above = int(offsets.max()), int(-offsets.min())
        self._height = 2 * self._below + self._above + 1
        is_narrow = self._size > _DENSE and self._height * self._size <= _MOST_FILL * len(rows)
        # Indices into LAPACK's band storage, in which each column has extra room for the fill from pivoting.
        self._places = ranks[columns] * self._height + offsets + self._below + self._above if is_narrow else None

    def factorise(self, entries: Array) -> Solver:
        """Factorise one matrix for each row of `entries`. The solver returned takes one column for each matrix.

        Raises `LinAlgError` if a matrix is exactly singular, or not finite.
        """
        # Pivots are chosen by size, so first bring all rows to the same scale.
        scales = 1 / np.array([np.bincount(self._rows, each, self._size) for each in np.abs(entries)])
        if not (np.isfinite(scales).all() and scales.all()):
            raise np.linalg.LinAlgError
        entries = entries * scales[:, self._rows]
        if self._places is not None:
            solve = self._banded(entries, self._places)
        else:
            solve = self._dense(entries) if self._size <= _DENSE else self._sparse(entries)
        return lambda target: np.ascontiguousarray(solve(scales * target.T).T)

    def _dense(self, entries: Array) -> Solver:
        matrices = np.zeros((len(entries), self._size, self._size), entries.dtype)
        for matrix, own in zip(matrices, entries, strict=True):
            np.add.at(matrix, (self._rows, self._columns), own)
        inverses = np.linalg.inv(matrices)
        return lambda targets: (inverses @ targets[..., None])[..., 0]

    def _banded(self, entries: Array, places: Array) -> Solver:
        """Factorise all the matrices as one block-diagonal band, so that LAPACK is called only once."""
        band = np.zeros((len(entries), self._size * self._height), entries.dtype)
        for own, each in zip(band, entries, strict=True):
            np.add.at(own, places, each)
        factorise, solve = scipy.linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        widths = self._below, self._above
        factors, pivots, is_singular = factorise(band.reshape(-1, self._height).T, *widths, overwrite_ab=True)
        if is_singular:
            raise np.linalg.LinAlgError

        def solved(targets: Array) -> Array:
            found = solve(factors, *widths, targets[:, self._order].ravel(), pivots, overwrite_b=True)[0]
            return np.asarray(found.reshape(targets.shape)[:, self._ranks])

        return solved

    def _sparse(self, entries: Array) -> Solver:
        def factorise(own: Array) -> Solver:
            matrix = scipy.sparse.csc_array((own, (self._rows, self._columns)), (self._size, self._size))
            try:
                options = {"SymmetricMode": True}
                return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options=options).solve
            except RuntimeError:
                raise np.linalg.LinAlgError from None

        # Fill-in makes the work many times the number of entries.
        solvers = in_parallel(factorise, list(entries), 20 * entries.size)
        return lambda targets: np.array([solve(each) for solve, each in zip(solvers, targets, strict=True)])
