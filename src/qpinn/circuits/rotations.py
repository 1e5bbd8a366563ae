"""Decompose real orthogonal matrices on a few qubits into layers of multiplexed rotations about Y.

By the cosine-sine decomposition (Mottonen and others, 2004), a matrix of size R = 2^q has R - 1 layers L_k of R/2
angles. A layer rotates one qubit, by a different angle for each state of the other qubits.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.circuits.gates import Controls, Gate, selecting


def _bits(size: int) -> list[int]:
    """Return the bit of the basis state that each layer rotates, counted from the least significant."""
    return [(layer & -layer).bit_length() - 1 for layer in range(1, size)]


def angles_of(matrix: Array) -> tuple[Array, Array]:
    """Return the angles (R - 1, R/2) of the layers, and the signs (R,), such that matrix = L_1 L_2 ... diag(signs)."""
    if (half := len(matrix) // 2) == 0:
        return np.zeros((0, 0)), np.sign(matrix[0])
    if half == 1:
        turn = np.arctan2(matrix[1, 0], matrix[0, 0])
        return np.array([[2 * turn]]), np.array([1, np.sign(np.cos(turn) * matrix[1, 1] - np.sin(turn) * matrix[0, 1])])
    lefts, turns, rights = scipy.linalg.cossin(matrix, half, half, separate=True)
    before, signs = zip(*map(angles_of, lefts), strict=True)
    # Move the signs to the right, past the middle layer. This reverses each rotation whose two signs differ.
    after, last = zip(*(angles_of(own[:, None] * each) for own, each in zip(signs, rights, strict=True)), strict=True)
    return np.vstack([np.hstack(before), 2 * turns * signs[0] * signs[1], np.hstack(after)]), np.concatenate(last)


def matrices_of(angles: Array) -> Array:
    """Return the product of layers L_1 L_2 ... for each of several sets of angles (count, R - 1, R/2)."""
    count, size = len(angles), angles.shape[1] + 1
    found = np.tile(np.eye(size), (count, 1, 1))
    for bit, layer in zip(_bits(size), angles.swapaxes(0, 1), strict=True):
        pairs = found.reshape(count, size, -1, 2, 2**bit)
        cosine, sine = (each(layer / 2).reshape(count, 1, -1, 2**bit) for each in (np.cos, np.sin))
        zero, one = pairs[..., 0, :], pairs[..., 1, :]
        found = np.stack([cosine * zero + sine * one, cosine * one - sine * zero], axis=3).reshape(found.shape)
    return found


def rotation_gates(
    angles: Array, qubits: Sequence[int], controls: Sequence[Controls], *, inverse: bool
) -> Iterator[Gate]:
    """Yield the gates that apply each matrix, or with `inverse` its transpose, under its own `controls`. The first of
    `qubits` is the most significant bit."""
    layers = list(zip(_bits(angles.shape[1] + 1), angles.swapaxes(0, 1).tolist(), strict=True))
    for bit, layer in layers if inverse else reversed(layers):
        target = qubits[-1 - bit]
        others = [selecting([q for q in qubits if q != target], state) for state in range(len(layer[0]))]
        for own, row in zip(controls, layer, strict=True):
            for state, angle in zip(others, row, strict=True):
                yield Gate("ry", (target,), -angle if inverse else angle, None, own + state)
