"""Evaluate chains, the one-qubit sequences of quantum signal processing, and their derivatives in the phases.

A chain U applies Rz(a_0), then S(x) and Rz(a_j) for j = 1..L, to a qubit that starts in |+>. Here Rz(a) = exp(-i a Z/2)
and S(x) = Rx(-2 phi), where x = cos(phi). The functions take phases a of shape (chains, L + 1) and angles phi of shape
(M,). A chain's amplitudes are <+|s><s|U|+> for s = 0 and 1, which sum to <+|U|+>.
"""

from collections.abc import Iterator

import numpy as np

from qpinn.arrays import Array, namespace


def _partial_products(phases: Array, angles: Array) -> Iterator[tuple[Array, Array]]:
    """Yield the first column (top, bottom) of the unitary after each phase. In SU(2) it determines the matrix."""
    turns = namespace(phases).exp(-0.5j * phases)
    cosine, sine = np.cos(angles)[None], 1j * np.sin(angles)[None]
    top = turns[:, :1] * np.ones_like(sine)
    bottom = 0 * top
    yield top, bottom
    for step in range(1, phases.shape[1]):
        turn = turns[:, step : step + 1]
        top, bottom = turn * (cosine * top + sine * bottom), turn.conj() * (sine * top + cosine * bottom)
        yield top, bottom


def amplitudes(phases: Array, angles: Array) -> Array:
    """Return the two amplitudes of each chain at each angle: shape (2, chains, M). `phases` may be NumPy or JAX."""
    *_, (top, bottom) = _partial_products(phases, angles)
    return namespace(phases).stack([top - bottom.conj(), bottom + top.conj()]) / 2


def amplitude_gradients(phases: Array, angles: Array) -> Array:
    """The derivative of `amplitudes` in each phase: shape (2, chains, L + 1, M)."""
    tops, bottoms = (np.stack(parts, axis=1) for parts in zip(*_partial_products(phases, angles), strict=True))
    return _gradients(tops, bottoms, tops[:, -1:], bottoms[:, -1:])


def _gradients(tops: Array, bottoms: Array, top: Array, bottom: Array) -> Array:
    """Return the amplitudes' derivatives in each phase, from the first columns of the partial products and of U.

    With P the partial product that ends at a phase, the derivative of U in that phase is U P^dagger (-iZ/2) P.
    """
    diagonal, off_diagonal = np.abs(tops) ** 2 - np.abs(bottoms) ** 2, -2 * tops * bottoms
    upper, lower = diagonal + off_diagonal.conj(), off_diagonal - diagonal
    return -0.25j * np.stack([top * upper - bottom.conj() * lower, bottom * upper + top.conj() * lower])


def symmetric_chain(half: Array, degree: int, angles: Array) -> tuple[Array, Array]:
    """Return Re <+|U|+> (chains, M) for palindromic phases, and its derivative in each phase of their first `half`.

    Every gate is a symmetric matrix, so U = H^T C H, where H is the product of the first half and C is the central
    factor.
    """
    tops, bottoms = (np.stack(parts, axis=1) for parts in zip(*_partial_products(half, angles), strict=True))
    a, b, counts = tops[:, -1], bottoms[:, -1], np.full((half.shape[1], 1), 2)
    if degree % 2:
        cosine, sine = np.cos(angles), 1j * np.sin(angles)
        c, d = cosine * a + sine * b, sine * a + cosine * b
    else:
        turn, counts[-1] = np.exp(0.5j * half[:, -1:]), 1
        c, d = turn * a, turn.conj() * b
    top, bottom = a * c + b * d, a.conj() * d - b.conj() * c
    return top.real, counts * _gradients(tops, bottoms, top[:, None], bottom[:, None]).sum(axis=0).real


def lengthened(phases: Array, pairs: int) -> Array:
    """Return the phases of chains that are longer by 2 * pairs and have the same unitary, as S Rz(pi) S = Rz(pi)."""
    return np.concatenate([phases, np.tile([np.pi, -np.pi], (len(phases), pairs))], axis=1)
