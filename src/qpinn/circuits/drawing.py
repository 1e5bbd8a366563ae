"""Lay out the gates of a circuit diagram, and draw the diagram as text."""

from collections.abc import Sequence

from qpinn.circuits.gates import Gate

MOST_COLUMNS_DRAWN = 400
_LINE_WIDTH = 120


def columns(gates: Sequence[Gate], qubits: int) -> tuple[list[list[Gate]], str]:
    """Return the gates in each column of the diagram, and a note on how many were left out if the circuit is long."""
    result: list[list[Gate]] = []
    free = [0] * qubits
    for drawn, gate in enumerate(gates):
        span = range(min(gate.qubits), max(gate.qubits) + 1)
        place = max(free[qubit] for qubit in span)
        if place == MOST_COLUMNS_DRAWN:
            return result, f"{len(gates) - drawn:,} more gates follow."
        if place == len(result):
            result.append([])
        result[place].append(gate)
        free[span.start : span.stop] = [place + 1] * len(span)
    return result, ""


def captions(gate: Gate) -> list[tuple[str, str]]:
    """Return the name and the argument to print on each target of the gate. phi_j is the arccosine of input j."""
    if not gate.is_rotation:
        return [(gate.name.upper(), "")]
    angle = f"{gate.angle:.2f}" if gate.input is None else f"{gate.angle:g}\u03c6{gate.input + 1}"
    return [(gate.name.capitalize(), angle)] * len(gate.targets)


def as_text(gates: Sequence[Gate], wires: Sequence[str]) -> str:
    layers, note = columns(gates, len(wires))
    margin = max(map(len, wires))
    folds: list[list[str]] = []
    for layer in layers:
        cells = [""] * len(wires)
        for gate in layer:
            for qubit in range(min(gate.qubits), max(gate.qubits)):
                cells[qubit] = "\u253c"
            for qubit, value in gate.controls:
                cells[qubit] = "\u25cf" if value else "\u25cb"
            for qubit, (name, angle) in zip(gate.targets, captions(gate), strict=True):
                cells[qubit] = f"{name}({angle})" if angle else name
        width = max(map(len, cells)) + 2
        if not folds or len(folds[-1][0]) + width > _LINE_WIDTH:
            folds.append([f"{wire:>{margin}} " for wire in wires])
        folds[-1] = [line + cell.center(width, "\u2500") for line, cell in zip(folds[-1], cells, strict=True)]
    return "\n\n".join(["\n".join(fold) for fold in folds] + [note] * bool(note)) + "\n"
