"""Convert a PennyLane circuit into a `Template`."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from qpinn.circuits.gates import Gate
from qpinn.circuits.lowering import lowered
from qpinn.circuits.observables import Observable
from qpinn.errors import InputError
from qpinn.extras import extra
from qpinn.formulas.tracing import UnsupportedError, traced_formulas
from qpinn.models.template import Template, input_names, parameter_names

# Global phases can be ignored once every control has been decomposed. A PhaseShift is then an Rz, and a GlobalPhase is
# no gate at all.
_NAMES = {"RX": "rx", "RY": "ry", "RZ": "rz", "PhaseShift": "rz", "Hadamard": "h", "CNOT": "cx"}
_IDLE = {"GlobalPhase", "Identity", "Barrier", "Snapshot", "WireCut"}
_EXACT_DEVICES = "default.qubit", "lightning."
_AS_A_FUNCTION = "To train it as a plain JAX function, with no gates counted, give lambda x, w: qnode(x, w)."


def tape_of(function: Callable[..., Any], *arguments: Any) -> Any:
    """Return the tape of a quantum function or a QNode. Any other function gives a tape with no measurement."""
    qml = extra("pennylane")
    if isinstance(function, qml.QNode):
        device = function.device
        if function.shots or hasattr(device, "original_device") or not device.name.startswith(_EXACT_DEVICES):
            raise InputError(
                "ansatz: the QNode's device or shots would not be used. Give its quantum function, and give the "
                "trainer backend=circuits.PennyLaneBackend(device, shots=...)."
            )
        return qml.workflow.construct_tape(function, level="user")(*arguments)
    return qml.tape.make_qscript(function)(*arguments)


def read_circuit(tape_at: Callable[[Any, Any], Any], inputs: int, parameters: int) -> tuple[Template, float]:
    """Return the circuit's template, and the coefficient of the identity in its observable. `tape_at` gives the tape
    for any inputs and parameters."""
    tapes, operations = [], list[Any]()

    def angles(*arguments: Any) -> list[Any]:
        tapes.append(tape_at(*arguments))
        operations.extend(_decomposed(tapes[0].operations))
        return [each.data[0] if each.data else 0.0 for each in operations]

    try:
        formulas = traced_formulas(angles, input_names(inputs), parameter_names(parameters))
    except UnsupportedError as error:
        raise InputError(f"ansatz: an angle uses '{error}', which a formula cannot hold. {_AS_A_FUNCTION}") from None
    labels = list(tapes[0].wires)
    wires = sorted(labels) if all(isinstance(each, int | np.integer) for each in labels) else labels
    steps = [
        (_NAMES[each.name], [wires.index(wire) for wire in each.wires], angle)
        for each, angle in zip(operations, formulas, strict=True)
    ]
    observable, constant = _observable(tapes[0].measurements, wires)
    template = Template.of(len(wires), inputs, parameters, steps, observable)
    try:
        Template.from_dict(template.to_dict())
    except (InputError, RecursionError):
        raise InputError(f"ansatz: an angle's formula is too long to store, or not finite. {_AS_A_FUNCTION}") from None
    return template, constant


def _decomposed(operations: Iterable[Any]) -> Iterator[Any]:
    for each in operations:
        if each.name in _NAMES:
            if each.data and np.size(each.data[0]) > 1:
                raise InputError(f"ansatz: {each.name} was given several angles. Give one, such as x[0].")
            yield each
        elif each.name.startswith("C(") and any(map(extra("pennylane").math.is_abstract, each.data)):
            yield from _decomposed(_controlled(each))
        elif each.name not in _IDLE:
            if not getattr(each, "has_decomposition", False):
                raise InputError(f"ansatz: {each.name} cannot be written in CNOTs and rotations. {_AS_A_FUNCTION}")
            yield from _decomposed(each.decomposition())


def _controlled(operation: Any) -> Iterator[Any]:
    """Decompose a controlled gate whose angle is being traced. PennyLane's own decomposition needs the gate's matrix,
    which is not known for such an angle."""
    qml, base = extra("pennylane"), operation.base
    wires, values = [*operation.control_wires, *base.wires], list(map(int, operation.control_values))
    if base.name == "GlobalPhase":
        yield from operation.decomposition()
    elif base.name not in ("RX", "RY", "RZ"):
        yield from (qml.ctrl(each, operation.control_wires, values) for each in base.decomposition())
    else:
        for gate in lowered([Gate(base.name.lower(), (len(values),), 1.0, 0, tuple(enumerate(values)))]):
            kind = getattr(qml, next(theirs for theirs, ours in _NAMES.items() if ours == gate.label))
            yield kind(*[gate.angle_at(base.data)] * gate.is_rotation, wires=[wires[each] for each in gate.qubits])


def _observable(measurements: list[Any], wires: list[Any]) -> tuple[Observable, float]:
    qml = extra("pennylane")
    if len(measurements) != 1 or not isinstance(measurements[0], qml.measurements.ExpectationMP):
        raise InputError("ansatz: it must return one expectation. Return qml.expval of an observable, or of a sum.")
    measured = measurements[0].obs
    if any(map(qml.math.is_abstract, measured.data)):
        raise InputError(f"ansatz: its observable depends on the inputs or the parameters. {_AS_A_FUNCTION}")
    words = measured.pauli_rep or qml.pauli_decompose(qml.matrix(measured), wire_order=measured.wires, pauli=True)
    if any(np.imag(weight) for weight in words.values()):
        raise InputError("ansatz: its observable is not Hermitian. Give its words real weights.")
    weights = {"".join(word[wire] for wire in wires).lower(): float(np.real(words[word])) for word in words}
    constant = weights.pop("i" * len(wires), 0.0)
    if not any(weights.values()):
        raise InputError("ansatz: its observable is a constant. Measure another.")
    return tuple((weight, word) for word, weight in weights.items() if weight), constant
