"""Represent many circuits that differ only in some angles as one circuit, with those angles as its inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.gates import Gate
from qpinn.circuits.lowering import lowered


class Runs(NamedTuple):
    """A circuit, and a row of its input angles for each run."""

    circuit: Circuit
    rows: Array

    @classmethod
    def of(cls, gates: Sequence[Gate], wires: Sequence[str]) -> "Runs":
        """Return the runs of a Hadamard test in which some angles are arrays, with an entry for each run.

        The circuit's <Z> must be 1 when all those angles are zero. The last input is a phase on the test qubit.
        """
        count = max(np.size(gate.angle) for gate in gates)
        if gates[-2][:2] != ("rz", (0,)):
            gates = [*gates[:-1], Gate("rz", (0,), np.zeros(count)), gates[-1]]
        columns: list[Array] = []

        def slotted(gate: Gate) -> Gate:
            if not np.ndim(gate.angle):
                return gate
            columns.append(gate.angle)
            return gate._replace(angle=1.0, input=len(columns) - 1)

        slots = tuple(map(slotted, lowered(gates)))
        names = tuple(f"x{place + 1}" for place in range(len(columns)))
        return cls(Circuit(gates=slots, wires=tuple(wires), variables=names, parameters=0), np.transpose(columns))

    @classmethod
    def whole(cls, circuit: Circuit, input_angles: Array) -> "Runs":
        """Return the runs of an unfused circuit at these input angles, in the form that `references` needs.

        Every rotation that depends on an input, is controlled by the test qubit or acts on it becomes an input.
        """
        ones = np.ones(len(input_angles))
        gates = [
            gate._replace(angle=gate.angle_at(input_angles.T) * ones, input=None)
            if gate.input is not None or (0, 1) in gate.controls or (gate.is_rotation and gate.targets == (0,))
            else gate
            for gate in circuit.gates
        ]
        return cls.of([*gates[:-1], Gate("rz", (0,), 0 * ones), gates[-1]], circuit.wires)

    @property
    def references(self) -> Array:
        """The two rows of angles at which a circuit made by `of` has a <Z> of 1 and of -1. Mitigation runs them."""
        return np.outer([0, np.pi], np.eye(self.rows.shape[1])[-1])


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the rows that differ by more than rounding, in order of first appearance, and the index of each original
    row among them."""
    keys = np.ascontiguousarray(np.column_stack([rows.round(12) + 0.0, np.zeros(len(rows))]))
    _, first, places = np.unique(keys.view(f"V{8 * keys.shape[1]}").ravel(), return_index=True, return_inverse=True)
    order = np.argsort(first)
    return rows[first[order]], np.argsort(order)[places]
