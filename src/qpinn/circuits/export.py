"""Export a gate list as OpenQASM, as a Qiskit circuit, or as PennyLane operations."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qpinn.circuits.gates import Gate, has_resets
from qpinn.circuits.lowering import lowered
from qpinn.errors import InputError, choose
from qpinn.extras import extra

FORMATS = ("qasm3", "qasm2", "braket")


def to_qasm(gates: Sequence[Gate], qubits: int, comment: str, format: str, measure: bool) -> str:
    """Return the gates as OpenQASM text, which holds only numbers and never a user's names.

    In every format except 'qasm3', the gates are first rewritten as CNOTs and one-qubit gates.
    """
    lines = {
        "qasm3": ["OPENQASM 3.0;", 'include "stdgates.inc";'],
        "qasm2": ["OPENQASM 2.0;", 'include "qelib1.inc";'],
        # Braket has the gates built in, and cannot find an included file.
        "braket": ["OPENQASM 3.0;"],
    }[choose("format", format, FORMATS)] + [f"// {comment}"]
    if format == "braket" and has_resets(gates):
        raise InputError("format: Braket's OpenQASM has no reset. Ask for the circuit without resets.")
    gates = gates if format == "qasm3" else lowered(gates)
    for name in sorted({gate.name for gate in gates if len(gate.targets) > 1}):
        wires = [f"w{place}" for place in range(len(name) - 1)]
        body = [_statement(gate, wires) for gate in lowered([Gate(name, tuple(range(len(wires))), 1.0, 0)])]
        lines.append(f"gate pauli_{name[1:]}(theta) {', '.join(wires)} {{ {' '.join(body)} }}")
    wires = [f"q[{qubit}]" for qubit in range(qubits)]
    body = [_statement(gate, wires) for gate in gates]
    body = [line.replace("cx ", "cnot ") for line in body] if format == "braket" else body
    if format == "qasm2":
        register, bit, reading = f"qreg q[{qubits}];", "creg c[1];", "measure q[0] -> c[0];"
    else:
        register, bit, reading = f"qubit[{qubits}] q;", "bit[1] c;", "c[0] = measure q[0];"
    return "\n".join([*lines, register, *[bit] * measure, *body, *[reading] * measure, ""])


def _statement(gate: Gate, wires: Sequence[str]) -> str:
    if gate.label == "cx":
        return f"cx {wires[gate.qubits[0]]}, {wires[gate.qubits[1]]};"
    groups = {
        word: [q for q, value in gate.controls if value == wanted] for word, wanted in (("ctrl", 1), ("negctrl", 0))
    }
    modifiers = "".join(f"{word}({len(group)}) @ " for word, group in groups.items() if group)
    name = gate.name if len(gate.targets) == 1 else f"pauli_{gate.name[1:]}"
    angle = f"({_number(gate.angle)})" if gate.input is None else "(theta)"
    operands = ", ".join(wires[qubit] for qubit in (*groups["ctrl"], *groups["negctrl"], *gate.targets))
    return f"{modifiers}{name}{angle if gate.is_rotation else ''} {operands};"


def _number(value: float) -> str:
    """Format a float for QASM. OpenQASM 2 needs a decimal point before any exponent."""
    text = repr(float(value))
    return text if "." in text else text.replace("e", ".0e")


def to_qiskit(gates: Sequence[Gate], qubits: int, input_angles: Sequence[Any], *, measure: bool = False) -> Any:
    """Return the gates as a `QuantumCircuit`. A rotation with controls or with several targets becomes a named block,
    defined by its decomposition into CNOTs and one-qubit gates."""
    circuit = extra("qiskit").QuantumCircuit(qubits)
    for gate in gates:
        if len(gate.qubits) > 1 and gate.is_rotation:
            count = len(gate.controls)
            local = gate._replace(
                targets=tuple(range(count, len(gate.qubits))),
                controls=tuple((place, value) for place, (_, value) in enumerate(gate.controls)),
            )
            block = to_qiskit(lowered([local]), len(gate.qubits), input_angles)
            block.name = f"{gate.label}_block"
            circuit.append(block.to_gate(), gate.qubits)
        elif gate.is_rotation:
            getattr(circuit, gate.name)(gate.angle_at(input_angles), *gate.targets)
        else:
            getattr(circuit, gate.label)(*gate.qubits)
    if measure:
        circuit.add_register(extra("qiskit").ClassicalRegister(1, "test"))
        circuit.measure(0, 0)
    return circuit


def queue_in_pennylane(gates: Sequence[Gate], input_angles: Any, *, is_mixed: bool = False) -> None:
    """Apply the gates inside a PennyLane quantum function. A reset becomes a mid-circuit measurement, or a channel if
    the device holds a density matrix (`is_mixed`)."""
    qml = extra("pennylane")
    fixed = {"h": qml.Hadamard, "cx": qml.CNOT}
    fixed["reset"] = partial(qml.ResetError, 1.0, 0.0) if is_mixed else partial(qml.measure, reset=True)
    rotations = {"rx": qml.RX, "ry": qml.RY, "rz": qml.RZ}
    for gate in gates:
        if not gate.is_rotation:
            fixed[gate.label](wires=gate.qubits)
            continue
        angle = gate.angle_at(input_angles)
        if gate.name in rotations:
            operation = rotations[gate.name](angle, wires=gate.targets)
        else:
            operation = qml.PauliRot(angle, gate.name[1:].upper(), wires=gate.targets)
        if gate.controls:
            controls, values = zip(*gate.controls, strict=True)
            qml.ctrl(operation, controls, control_values=values)
