"""Chebyshev polynomials on [-1, 1]: tables of basis functions, interpolation, and changes of basis and interval.

A table holds the functions and their derivatives at some points, in the shape (derivatives + 1, functions, points).
"""

from collections.abc import Callable, Sequence
from functools import cache
from math import comb, perm
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from qpinn.arrays import Array


def _recur(table: Array, x: Array) -> Array:
    """Fill functions 2 and up by f[k+1] = 2x f[k] - f[k-1], which cos(k phi) and sin(k phi) both obey."""
    twice_x = 2 * x
    twice_order = 2.0 * np.arange(1, len(table))[:, None]
    for k in range(2, table.shape[1]):
        row = np.multiply(table[:, k - 1], twice_x, out=table[:, k])
        row -= table[:, k - 2]
        row[1:] += twice_order * table[:-1, k - 1]
    return table


def cosine_table(x: Array, degree: int, derivatives: int) -> Array:
    """T_k(x) = cos(k arccos x) for k = 0..degree."""
    table = np.empty((derivatives + 1, max(degree, 1) + 1, len(x)))
    table[:, :2] = 0
    table[0, 0], table[0, 1] = 1, x
    table[1:2, 1] = 1
    return _recur(table, x)[:, : degree + 1]


def sine_table(x: Array, degree: int, derivatives: int) -> Array:
    """sin(k arccos x) for k = 1..degree. These have no derivative at x = -1 or 1."""
    table = np.empty((derivatives + 1, max(degree, 1) + 1, len(x)))
    table[:, 0] = 0
    root = table[:, 1]
    root[0] = np.sqrt((1 - x) * (1 + x))
    for order in range(1, derivatives + 1):
        # Leibniz's rule on root * root = 1 - x^2.
        square = -2 * x if order == 1 else -2.0 * (order == 2)
        known = sum(comb(order, k) * root[k] * root[order - k] for k in range(1, order))
        root[order] = (square - known) / (2 * root[0])
    return _recur(table, x)[:, 1 : degree + 1]


def monomial_table(x: Array, degree: int, derivatives: int) -> Array:
    """x^k for k = 0..degree."""
    return np.array(
        [[perm(k, order) * x ** max(k - order, 0) for k in range(degree + 1)] for order in range(derivatives + 1)]
    )


def nodes(count: int) -> Array:
    """The roots of T_count, descending."""
    return np.cos(np.pi * (np.arange(count) + 0.5) / count)


@cache
def interpolation_matrix(count: int) -> Array:
    """M such that (values at `nodes(count)`) @ M are Chebyshev coefficients."""
    # Reducing the angle in integers keeps full precision at high degree.
    quarter_steps = np.outer(2 * np.arange(count) + 1, np.arange(count)) % (4 * count)
    matrix = np.cos(np.pi * quarter_steps / (2 * count)) * 2 / count
    matrix[:, 0] /= 2
    return matrix


def interpolate(function: Callable[..., Any], counts: Sequence[int]) -> Array:
    """The tensor of Chebyshev coefficients that matches a function of D arrays on a grid of nodes."""
    grid = np.meshgrid(*map(nodes, counts), indexing="ij")
    tensor = np.broadcast_to(np.asarray(function(*grid), float), counts)
    for count in counts:
        tensor = np.tensordot(tensor, interpolation_matrix(count), (0, 0))
    return tensor


def to_chebyshev(coefficients: Array) -> Array:
    """From coefficients of powers to Chebyshev coefficients, along the last axis."""
    powers = np.eye(coefficients.shape[-1])
    for power in range(1, len(powers)):
        powers[power, : power + 1] = chebyshev.chebmulx(powers[power - 1, :power])
    return coefficients @ powers


def to_monomials(coefficients: Array) -> Array:
    count = coefficients.shape[-1]
    return coefficients @ np.array([np.pad(chebyshev.cheb2poly(row), (0, count))[:count] for row in np.eye(count)])


def stretch(coefficients: Array, factor: float) -> Array:
    """Coefficients of p(factor * x), for each row p."""
    return restricted(coefficients, -factor, factor)


def restricted(coefficients: Array, low: float, high: float) -> Array:
    """Return the Chebyshev coefficients of each row's series when [low, high] is mapped to [-1, 1]."""
    count = coefficients.shape[-1]
    places = (high + low) / 2 + (high - low) / 2 * nodes(count)
    return chebyshev.chebval(places, coefficients.T) @ interpolation_matrix(count)


def largest_magnitude(coefficients: Array) -> Array:
    """An upper bound on |p| over [-1, 1] for each row p, at most 0.2% above the true maximum."""
    degree = coefficients.shape[-1] - 1
    intervals = 32 * (degree + 1)
    samples = np.fft.rfft(coefficients, 2 * intervals).real
    # A trigonometric polynomial of degree L falls from its peak no faster than cos(L phi) does. That bounds how far the
    # peak can lie above the nearest sample.
    return np.abs(samples).max(axis=-1) / np.cos(np.pi * degree / (2 * intervals))
