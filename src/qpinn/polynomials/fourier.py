"""Trigonometric polynomials of degree L in phi = arccos x, which are what a chain with L signal operators computes.

The basis is cos(k phi) for k = 0..L, then sin(k phi) for k = 1..L.
"""

from functools import cache

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.chebyshev import cosine_table, sine_table

_FEW_POINTS = 512


def fourier_table(x: Array, degree: int, derivatives: int) -> Array:
    """The basis and its derivatives in x: shape (derivatives + 1, 2L + 1, points)."""
    if len(x) > _FEW_POINTS or derivatives > 2 or (derivatives and np.abs(x).max(initial=0) > 1 - 1e-4):
        return np.concatenate([cosine_table(x, degree, derivatives), sine_table(x, degree, derivatives)], axis=1)
    # Compute exp(i k phi) by doubling the number of known powers. That takes a few NumPy calls in all, where the
    # recurrence takes several for each degree.
    root, powers = np.sqrt((1 - x) * (1 + x)), np.ones((degree + 1, len(x)), complex)
    step, known = x + 1j * root, 1
    while known <= degree:
        np.multiply(powers[: min(known, degree + 1 - known)], step, out=powers[known : 2 * known])
        step, known = step * step, 2 * known
    table, k = np.empty((derivatives + 1, 2 * degree + 1, len(x))), np.arange(1, degree + 1)[:, None]
    table[:, 0], table[0, 0] = 0, 1
    cosines, sines = table[:, 1 : degree + 1], table[:, degree + 1 :]
    cosines[0], sines[0] = powers[1:].real, powers[1:].imag
    if derivatives:
        cosines[1], sines[1] = k * (sines[0] / root), -k * (cosines[0] / root)
    if derivatives > 1:
        # The cosines and the sines both obey Chebyshev's differential equation.
        table[2, 1:] = (x * table[1, 1:] - np.tile(k**2, (2, 1)) * table[0, 1:]) / root**2
    return table


def table_at_angles(angles: Array, degree: int) -> Array:
    """Return the table of the basis, with no derivatives, at angles phi. These may exceed pi, where phi is not the
    arccosine of any x."""
    turns = np.outer(np.arange(degree + 1), angles)
    return np.concatenate([np.cos(turns), np.sin(turns[1:])])[None]


@cache
def fourier_transform(degree: int) -> tuple[Array, Array]:
    """2L + 1 angles, and the matrix M such that (samples at them) @ M are coefficients in the basis."""
    count = 2 * degree + 1
    turns = 2 * np.pi * (np.outer(np.arange(count), np.arange(1, degree + 1)) % count) / count
    transform = np.hstack([np.full((count, 1), 0.5), np.cos(turns), np.sin(turns)]) * 2 / count
    return 2 * np.pi * np.arange(count) / count, transform
