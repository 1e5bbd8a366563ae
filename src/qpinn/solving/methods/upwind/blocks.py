"""Solve block pentadiagonal systems, which couple the unknowns at each point with those at two points on either
side."""

from collections.abc import Callable

import numpy as np
import scipy

from qpinn.arrays import Array

# The block size from which block elimination is quicker than LAPACK's banded routine.
_LARGE = 16


def block_solver(near: Array, far: Array) -> Callable[[Array], Array]:
    """Factorise the matrix, and return a function that solves for a right-hand side.

    `near` (3, points, lines, lines) holds the blocks for the previous point, the point itself and the next. `far` (2,
    points, lines) holds the diagonal blocks for the points two before and two after.
    """
    return (_by_blocks if near.shape[-1] >= _LARGE else _banded)(near, far)


def _banded(near: Array, far: Array) -> Callable[[Array], Array]:
    _, count, lines = far.shape
    band, own = 2 * lines, np.arange(lines)[:, None]
    # Store the matrix by rows, which is LAPACK's band storage of its transpose, after the room needed for fill-in.
    rows = np.zeros((count, lines, 3 * band + 1))
    for offset, blocks in zip((-lines, 0, lines), near, strict=True):
        rows[:, own, 2 * band + offset + own.T - own] = blocks
    rows[..., band], rows[..., -1] = far
    factors, pivots, _ = scipy.linalg.lapack.dgbtrf(rows.reshape(count * lines, -1).T, band, band, overwrite_ab=True)
    return lambda target: scipy.linalg.lapack.dgbtrs(factors, band, band, target, pivots, trans=1)[0]


def _by_blocks(near: Array, far: Array) -> Callable[[Array], Array]:
    """Block Gaussian elimination, in place. An upwind scheme needs no pivoting between points."""
    (before, own, after), (_, count, lines) = near, far.shape
    next_one, next_two = np.zeros((2, count + 2, lines, lines))
    for i in range(count):
        before[i] -= far[0, i, :, None] * next_one[i - 2]
        pivot = own[i] - far[0, i, :, None] * next_two[i - 2] - before[i] @ next_one[i - 1]
        own[i] = scipy.linalg.lapack.dgetri(*scipy.linalg.lapack.dgetrf(pivot)[:2])[0]
        next_one[i], next_two[i] = own[i] @ (after[i] - before[i] @ next_two[i - 1]), own[i] * far[1, i]

    def solve(target: Array) -> Array:
        x = np.zeros((count + 2, lines))
        for i, row in enumerate(target.reshape(count, lines)):
            x[i] = own[i] @ (row - before[i] @ x[i - 1] - far[0, i] * x[i - 2])
        for i in reversed(range(count)):
            x[i] -= next_one[i] @ x[i + 1] + next_two[i] @ x[i + 2]
        return x[:count].ravel()

    return solve
