"""IBM's models of its devices, which qiskit-ibm-runtime holds locally, and what a circuit becomes on one."""

from collections.abc import Callable
from functools import cache
from typing import Any

from qpinn.circuits.circuit import Circuit
from qpinn.errors import InputError, choose
from qpinn.extras import extra


def find_device(name: str) -> Any:
    """By a name such as 'torino', 'ibm_torino' or 'fake_torino'."""
    models = extra("qiskit_ibm_runtime.fake_provider")
    classes = {
        each.removeprefix("Fake").removesuffix("V2").lower(): getattr(models, each)
        for each in dir(models)
        if each.startswith("Fake") and "Backend" not in each
    }
    short = name.lower().removeprefix("ibm_").removeprefix("fake_") if isinstance(name, str) else name
    return _built(classes[choose("device", short, classes)])


@cache
def _built(kind: type) -> Any:
    return kind()


def router(device: Any) -> Callable[[Any], Any]:
    """Transpiles for the device, onto the qubits that its calibration favours."""
    manager = extra("qiskit").generate_preset_pass_manager(3, device, seed_transpiler=0)

    def route(program: Any) -> Any:
        if program.num_qubits > device.num_qubits:
            raise InputError(
                f"device: it has {device.num_qubits} qubits, and the circuit needs {program.num_qubits}. Choose "
                "another."
            )
        return manager.run(program)

    return route


def two_qubit_gates(program: Any) -> int:
    return int(program.size(lambda each: len(each.qubits) == 2 and each.name != "barrier"))


def routed_cost(circuit: Circuit, name: str) -> dict[str, Any]:
    """Of a circuit at a point, with its measurement."""
    device = find_device(name)
    program = router(device)(circuit.in_cnots().to_qiskit(measure=True))
    used = {program.find_bit(qubit).index for each in program.data for qubit in each.qubits}
    return {
        "name": device.name.removeprefix("fake_"),
        "qubits": len(used),
        "two_qubit_gates": two_qubit_gates(program),
        "depth": program.depth(),
        "gates": dict(sorted(program.count_ops().items())),
    }
