"""Simulate a gate list on a state vector. This is slow, but independent of the models' own fast evaluation."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array, namespace
from qpinn.circuits.gates import Gate, has_resets
from qpinn.errors import InputError
from qpinn.limits import MAX_SIMULATED_QUBITS

_AMPLITUDES_AT_ONCE = 2**20


def refuse_too_wide(qubits: int, *, noisy: bool = False) -> None:
    """Raise an error if there are too many qubits to simulate. Noise or resets need a density matrix, which is as large
    as the state vector of twice as many qubits."""
    limit = MAX_SIMULATED_QUBITS // 2 if noisy else MAX_SIMULATED_QUBITS
    if qubits > limit:
        gibibytes = 16 * 2.0 ** (qubits * (1 + noisy) - 30)
        raise InputError(
            f"The circuit has {qubits} qubits, and simulating it{' with noise or resets' * noisy} needs "
            f"{gibibytes:.3g} GiB; the limit is {limit} qubits. Use the backend 'exact', which needs no state "
            "vector, or a device."
        )


def batches(count: int, qubits: int) -> list[slice]:
    """Split `count` runs into slices, each small enough to simulate at once."""
    size = max(1, _AMPLITUDES_AT_ONCE >> qubits)
    return [slice(start, start + size) for start in range(0, count, size)]


def apply_paulis(state: Array, word: str, axes: Sequence[int]) -> Array:
    """Apply a Pauli word along these `axes` of a state that has one axis of length 2 for each qubit."""
    for pauli, axis in zip(word, axes, strict=True):
        if pauli != "z":
            state = namespace(state).flip(state, axis)
        if pauli != "x":
            signs = np.array([1, -1] if pauli == "z" else [-1j, 1j])
            state = state * signs.reshape([2 if each == axis else 1 for each in range(state.ndim)])
    return state


def expectations(
    gates: Sequence[Gate], qubits: int, input_angles: Array, observable: Sequence[tuple[float, str]] = ((1.0, "z"),)
) -> Array:
    """Return the observable's expectation for each row of `input_angles`.

    The observable is a weighted sum of Pauli words, with 'i' for the identity. By default it is Z on qubit 0.
    """
    refuse_too_wide(qubits)
    if has_resets(gates):
        raise InputError("A circuit with resets has no state vector. Run it on Qiskit or PennyLane.")
    found = np.zeros(len(input_angles))
    for rows in batches(len(input_angles), qubits):
        state = _run(gates, qubits, input_angles[rows])
        for weight, word in observable:
            turned = apply_paulis(state, word.replace("i", ""), [k for k, pauli in enumerate(word) if pauli != "i"])
            found[rows] += weight * (state.conj() * turned).real.sum(axis=tuple(range(qubits)))
    return found


def _run(gates: Sequence[Gate], qubits: int, input_angles: Array) -> Array:
    state = np.zeros((2,) * qubits + (len(input_angles),), complex)
    state[(0,) * qubits] = 1
    for gate in gates:
        where: list[Any] = [slice(None)] * qubits
        for qubit, value in gate.controls:
            where[qubit] = slice(value, value + 1)
        part = state[tuple(where)]
        if gate.is_rotation:
            half = gate.angle_at(input_angles.T) / 2
            part[...] = np.cos(half) * part - 1j * np.sin(half) * apply_paulis(part, gate.name[1:], gate.targets)
        elif gate.name == "h":
            part[...] = (apply_paulis(part, "x", gate.targets) + apply_paulis(part, "z", gate.targets)) / np.sqrt(2)
        else:
            part[...] = apply_paulis(part, "x", gate.targets).copy()
    return state
