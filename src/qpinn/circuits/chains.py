"""A chain: Rz(a_0), then S(x) and Rz(a_j) for j = 1..L, on one qubit that starts in |+>.

Rz(a) = exp(-i a Z/2) and S(x) = Rx(-2 phi), where x = cos(phi). The functions here take phases of shape
(chains, L + 1) and angles phi of shape (M,). Their amplitudes are <+|s><s|U|+> for s = 0 and 1, which sum to <+|U|+>.
"""

from collections.abc import Iterator

import numpy as np

from qpinn.arrays import Array, namespace


def _partial_products(phases: Array, angles: Array) -> Iterator[tuple[Array, Array]]:
    """The first column (top, bottom) of the unitary after each phase; in SU(2) it fixes the whole."""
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
    """Shape (2, chains, M). Works on NumPy and JAX phases."""
    *_, (top, bottom) = _partial_products(phases, angles)
    return namespace(phases).stack([top - bottom.conj(), bottom + top.conj()]) / 2


def amplitude_gradients(phases: Array, angles: Array) -> Array:
    """The derivative of `amplitudes` in each phase: shape (2, chains, L + 1, M)."""
    tops, bottoms = (np.stack(parts, axis=1) for parts in zip(*_partial_products(phases, angles), strict=True))
    return _gradients(tops, bottoms, tops[:, -1:], bottoms[:, -1:])


def _gradients(tops: Array, bottoms: Array, top: Array, bottom: Array) -> Array:
    """With P the product up to a phase, the derivative of U is U P^dagger (-iZ/2) P."""
    diagonal, off_diagonal = np.abs(tops) ** 2 - np.abs(bottoms) ** 2, -2 * tops * bottoms
    upper, lower = diagonal + off_diagonal.conj(), off_diagonal - diagonal
    return -0.25j * np.stack([top * upper - bottom.conj() * lower, bottom * upper + top.conj() * lower])


def symmetric_chain(half: Array, degree: int, angles: Array) -> tuple[Array, Array]:
    """Re <+|U|+> (chains, M) for phases that read the same backward, and its derivative in each of their first `half`.

    Every gate is a symmetric matrix, so U = H^T C H for the first half's product H and what lies at the centre.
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
    """The same unitary from a chain longer by 2 * pairs, since S Rz(pi) S = Rz(pi)."""
    return np.concatenate([phases, np.tile([np.pi, -np.pi], (len(phases), pairs))], axis=1)
