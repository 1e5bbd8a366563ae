"""Draw a circuit diagram with Matplotlib."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qpinn.circuits.circuit import Circuit
from qpinn.circuits.drawing import captions, columns
from qpinn.circuits.gates import Gate
from qpinn.reports.figures import literal, render

_COLUMNS_PER_ROW = 24
_MOST_WIRES_DRAWN = 90
_INCHES = (0.5, 0.42)
_INK = "#1d2733"


def diagram(circuit: Circuit, most_wires: int = _MOST_WIRES_DRAWN) -> Figure:
    """Draw a circuit. A filled control dot means that the gate acts if that qubit is 1, and an open dot if it is 0.

    A long circuit wraps into several rows, and is cut off when they would hold more than `most_wires` wires in all.
    """
    layers, note = columns(circuit.gates, circuit.qubits)
    rows = [layers[start : start + _COLUMNS_PER_ROW] for start in range(0, len(layers), _COLUMNS_PER_ROW)]
    if len(rows) > (most := max(1, most_wires // circuit.qubits)):
        rows = rows[:most]
        note = f"{len(circuit.gates) - sum(len(layer) for row in rows for layer in row):,} more gates follow."
    width, pitch = len(rows[0]), circuit.qubits + 0.8
    figure = Figure(((width + 3.5) * _INCHES[0], (len(rows) * pitch + 0.4) * _INCHES[1]))
    panel = figure.add_axes((0, 0, 1, 1), xlim=(-3.2, width + 0.3), ylim=(len(rows) * pitch - 0.4, -0.8))
    panel.set_axis_off()
    for number, row in enumerate(rows):
        top = number * pitch
        panel.hlines([top + q for q in range(circuit.qubits)], -0.6, len(row) - 0.4, color="#8994a1", linewidth=0.8)
        for qubit, wire in enumerate(circuit.wires):
            panel.text(-0.8, top + qubit, literal(wire), ha="right", va="center", fontsize=8)
        for place, layer in enumerate(row):
            for gate in layer:
                _draw(panel, gate, place, top)
    panel.text(0, len(rows) * pitch - 0.7, note or "Measure Z on the test qubit.", fontsize=8, color="#55616f")
    return figure


def _draw(panel: Axes, gate: Gate, x: float, top: float) -> None:
    panel.plot([x, x], [top + min(gate.qubits), top + max(gate.qubits)], color=_INK, linewidth=0.9)
    for qubit, value in gate.controls:
        panel.plot(x, top + qubit, "o", color=_INK, markerfacecolor=_INK if value else "white", markersize=5)
    fill = "#fbe3cf" if gate.name == "rx" else "#d9f0e6" if len(gate.targets) > 1 else "#dcebf7"
    box = {"boxstyle": "round,pad=0.25", "facecolor": fill, "edgecolor": _INK, "linewidth": 0.6}
    for qubit, (name, angle) in zip(gate.targets, captions(gate), strict=True):
        panel.text(x, top + qubit, f"{name}\n{angle}".strip(), ha="center", va="center", fontsize=7, bbox=box)


def diagram_file(circuit: Circuit, kind: str, most_wires: int = _MOST_WIRES_DRAWN) -> bytes:
    """The diagram as the bytes of a file, where `kind` is 'png', 'svg' or 'pdf'."""
    return render(diagram(circuit, most_wires), kind)
