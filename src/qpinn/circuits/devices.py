"""Look up IBM's device models, which come with qiskit-ibm-runtime, and transpile circuits for them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

from qpinn.circuits import export
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.gates import Gate
from qpinn.errors import InputError, choose
from qpinn.extras import extra

_RECENT = ("torino", "fez", "marrakesh")


def find_device(name: str) -> Any:
    """Return the device model with a name such as 'torino', 'ibm_torino' or 'fake_torino'."""
    models = extra("qiskit_ibm_runtime.fake_provider")
    classes = {
        each.removeprefix("Fake").removesuffix("V2").lower(): getattr(models, each)
        for each in dir(models)
        if each.startswith("Fake") and "Backend" not in each
    }
    short = name.lower().removeprefix("ibm_").removeprefix("fake_") if isinstance(name, str) else name
    # An error message shows only the first few names, so the recent devices are listed first.
    return _built(classes[choose("device", short, sorted(classes, key=lambda each: each not in _RECENT))])


@cache
def _built(kind: type) -> Any:
    return kind()


def router(device: Any) -> Callable[[Any], Any]:
    """Return a function that transpiles a circuit for the device. It prefers the qubits with the best calibration, and
    uses no more qubits than it must."""
    preset = partial(extra("qiskit").generate_preset_pass_manager, 3, seed_transpiler=0)
    manager = preset(device)

    def route(program: Any) -> Any:
        if program.num_qubits > device.num_qubits:
            raise InputError(
                f"device: it has {device.num_qubits} qubits, and the circuit needs {program.num_qubits}. Choose "
                "another."
            )
        if len(used := used_qubits(routed := manager.run(program))) <= program.num_qubits:
            return routed
        # Routing has swapped through extra qubits, and each would make a noisy simulation four times as large. Route
        # again on a connected patch of just as many qubits as the circuit has.
        links = device.coupling_map.graph.to_undirected()
        patch = [max(used, key=lambda qubit: len({*links.neighbors(qubit)} & {*used}))]
        for qubit in patch:
            patch += sorted({*links.neighbors(qubit)} - {*patch})[: program.num_qubits - len(patch)]
        edges = [
            [a, b] for a, first in enumerate(patch) for b, second in enumerate(patch) if links.has_edge(first, second)
        ]
        return manager.run(preset(coupling_map=edges, basis_gates=["cx", "rz", "sx"]).run(program))

    return route


def used_qubits(program: Any) -> list[int]:
    return sorted({program.find_bit(q).index for each in program.data if each.name != "barrier" for q in each.qubits})


def with_free_angles(gates: Sequence[Gate], qubits: int, *, measure: bool) -> Any:
    """Return the Qiskit circuit with a free parameter for every rotation's angle, so that circuits which differ only in
    their angles share one transpilation."""
    count = sum(gate.is_rotation for gate in gates)
    numbers, angles = iter(range(count)), extra("qiskit").circuit.ParameterVector("a", count)
    free = [gate._replace(angle=1.0, input=next(numbers)) if gate.is_rotation else gate for gate in gates]
    return export.to_qiskit(free, qubits, angles, measure=measure)


def two_qubit_gates(program: Any) -> int:
    return int(program.size(lambda each: len(each.qubits) == 2 and each.name != "barrier"))


def routed_cost(circuit: Circuit, name: str) -> dict[str, Any]:
    """Return the circuit's size after routing on the device, with free angles and a measurement, as a backend runs
    it."""
    device = find_device(name)
    program = router(device)(with_free_angles(circuit.in_cnots().gates, circuit.qubits, measure=True))
    return {
        "name": device.name.removeprefix("fake_"),
        "qubits": len(used_qubits(program)),
        "two_qubit_gates": two_qubit_gates(program),
        "depth": program.depth(),
        "gates": dict(sorted(program.count_ops().items())),
    }
