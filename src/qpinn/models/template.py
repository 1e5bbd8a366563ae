"""A variational circuit as plain data: its gates, a formula for each angle, and its observable."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from qpinn.circuits.gates import Gate, cnot
from qpinn.circuits.observables import Observable
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, names_in, to_text
from qpinn.formulas.parser import parse
from qpinn.formulas.program import Program
from qpinn.limits import MAX_VARIATIONAL_QUBITS

Step = tuple[str, Sequence[int], Node]
"""A gate as its name ('h', 'cx', 'rx', 'ry' or 'rz'), its qubits, and the formula of its angle if it has one."""


def input_names(count: int) -> list[str]:
    return [f"u{axis}" for axis in range(count)]


def parameter_names(count: int) -> list[str]:
    return [f"p{place}" for place in range(count)]


@dataclass(frozen=True, eq=False)
class Template:
    """A variational circuit. The rotation whose `input` is k has the angle `angles[k]`, which is a formula in the
    inputs u0, u1, ... and the parameters p0, p1, ..."""

    qubits: int
    inputs: int
    parameters: int
    gates: tuple[Gate, ...]
    angles: tuple[Node, ...]
    observable: Observable

    @classmethod
    def of(cls, qubits: int, inputs: int, parameters: int, steps: Iterable[Step], observable: Observable) -> Self:
        if qubits > MAX_VARIATIONAL_QUBITS:
            raise InputError(
                f"model: the circuit has {qubits} qubits, and a state vector is trained on up to "
                f"{MAX_VARIATIONAL_QUBITS}. Use fewer, or the model 'inspired', which needs no state vector."
            )
        gates, angles = [], list[Node]()
        for name, wires, angle in steps:
            if name in ("rx", "ry", "rz") and not isinstance(angle, float):
                gates.append(Gate(name, tuple(wires), 1.0, len(angles)))
                angles.append(angle)
            else:
                gates.append(cnot(*wires) if name == "cx" else Gate(name, tuple(wires), angle))
        return cls(qubits, inputs, parameters, tuple(gates), tuple(angles), observable)

    def to_dict(self) -> dict[str, Any]:
        steps = [
            [gate.label, list(gate.qubits), gate.angle if gate.input is None else to_text(self.angles[gate.input])]
            for gate in self.gates
        ]
        sizes = {"qubits": self.qubits, "inputs": self.inputs, "parameters": self.parameters}
        return sizes | {"gates": steps, "observable": [list(term) for term in self.observable]}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        names: dict[str, Node] = {n: n for n in input_names(data["inputs"]) + parameter_names(data["parameters"])}
        steps = [(name, wires, parse(angle, names, "angle")) for name, wires, angle in data["gates"]]
        observable = tuple((float(weight), word) for weight, word in data["observable"])
        return cls.of(data["qubits"], data["inputs"], data["parameters"], steps, observable)

    @cached_property
    def program(self) -> Program:
        return Program(self.angles)

    @cached_property
    def encodings(self) -> list[int]:
        """The indices of the angles that depend on an input."""
        inputs = set(input_names(self.inputs))
        return [place for place, angle in enumerate(self.angles) if names_in(angle) & inputs]

    def named(self, inputs: Any, parameters: Any) -> dict[str, Any]:
        """Return the values of the formulas' variables, by name. `inputs` and `parameters` are indexed along their
        first axis."""
        return _Entries({"u": inputs, "p": parameters})


class _Entries(dict[str, Any]):
    """Looks up a name such as 'p3' in its array only when it is needed, since JAX would otherwise trace an indexing
    operation for every entry."""

    def __missing__(self, name: str) -> Any:
        return self[name[0]][int(name[1:])]
