"""Trigonometric polynomials of degree L in phi = arccos x, which is what a chain of L signals computes.

The basis is cos(k phi) for k = 0..L, then sin(k phi) for k = 1..L.
"""

from functools import cache

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import cosine_table, sine_table


def fourier_table(x: Array, degree: int, derivatives: int) -> Array:
    """The basis and its derivatives in x: shape (derivatives + 1, 2L + 1, points)."""
    return np.concatenate([cosine_table(x, degree, derivatives), sine_table(x, degree, derivatives)], axis=1)


def table_at_angles(angles: Array, degree: int) -> Array:
    """The values alone, at any phi; past pi these have no x."""
    turns = np.outer(np.arange(degree + 1), angles)
    return np.concatenate([np.cos(turns), np.sin(turns[1:])])[None]


@cache
def fourier_transform(degree: int) -> tuple[Array, Array]:
    """2L + 1 angles, and the matrix M such that (samples at them) @ M are coefficients in the basis."""
    count = 2 * degree + 1
    turns = 2 * np.pi * (np.outer(np.arange(count), np.arange(1, degree + 1)) % count) / count
    transform = np.hstack([np.full((count, 1), 0.5), np.cos(turns), np.sin(turns)]) * 2 / count
    return 2 * np.pi * np.arange(count) / count, transform
