"""Compute the exact <Z> of a Qiskit circuit's measured qubit on Aer, with or without a noise model."""

from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.devices import used_qubits
from qpinn.circuits.statevector import refuse_too_wide
from qpinn.errors import InputError
from qpinn.extras import extra

_RUNS_AT_ONCE = 2048


def expectations(program: Any, values: Array, noise: float, device: Any) -> Array:
    """Return <Z> for each row of parameter `values`. Only the qubits in use are simulated, so the program may be as
    wide as a device."""
    gates, used = [each for each in program.data if each.name != "barrier"], used_qubits(program)
    is_noisy = bool(noise or device) or any(each.name == "reset" for each in gates)
    refuse_too_wide(len(used), noisy=is_noisy)
    narrow, measured = extra("qiskit").QuantumCircuit(len(used)), []
    for each in gates:
        qubits = [used.index(program.find_bit(qubit).index) for qubit in each.qubits]
        if each.name == "measure":
            measured = qubits
        else:
            narrow.append(each.operation, qubits)
    if not measured:
        raise InputError("transpile: it removed the measurement. It must keep it.")
    model, readout = (
        _device_noise(device, narrow, used, measured[0]) if device else (_depolarising(narrow, noise), np.eye(2))
    )
    method = "density_matrix" if is_noisy else "statevector"
    simulator = extra("qiskit_aer").AerSimulator(method=method, noise_model=model)
    narrow.save_probabilities(measured)
    found = []
    for start in range(0, len(values), _RUNS_AT_ONCE):
        block = values[start : start + _RUNS_AT_ONCE]
        binds = [dict(zip(program.parameters, block.T.tolist(), strict=True))] if block.size else None
        result = simulator.run(narrow, parameter_binds=binds, shots=1).result()
        found += [result.data(run * bool(binds))["probabilities"] for run in range(len(block))]
    return np.asarray(np.array(found) @ readout @ [1, -1])


def _depolarising(program: Any, noise: float) -> Any:
    """Return a depolarising noise model for the program's actual gates, which a transpiler may have changed."""
    errors = extra("qiskit_aer.noise")
    model = errors.NoiseModel()
    for name, size in {each.name: len(each.qubits) for each in program.data if noise}.items():
        model.add_all_qubit_quantum_error(errors.depolarizing_error(noise if size > 1 else noise / 10, size), [name])
    return model


def _device_noise(device: Any, program: Any, used: list[int], measured: int) -> tuple[Any, Array]:
    """Return Aer's gate noise model for the `used` qubits, and the readout confusion matrix of the measured one.

    A model of these qubits alone is far quicker to build than one of the whole device.
    """
    errors, whole = extra("qiskit_aer.noise"), device.target
    target = extra("qiskit.transpiler").Target(
        num_qubits=len(used), qubit_properties=[whole.qubit_properties[qubit] for qubit in used]
    )
    places: dict[str, set[tuple[int, ...]]] = {"measure": {(measured,)}}
    for each in program.data:
        places.setdefault(each.name, set()).add(tuple(program.find_bit(qubit).index for qubit in each.qubits))
    for name, every in places.items():
        physical = {own: tuple(used[qubit] for qubit in own) for own in sorted(every)}
        if not all(whole.instruction_supported(name, each) for each in physical.values()):
            raise InputError(f"transpile: it leaves a gate '{name}' that the device cannot run. Transpile for it.")
        target.add_instruction(whole.operation_from_name(name), {own: whole[name][q] for own, q in physical.items()})
    model = errors.NoiseModel()
    for name, qubits, error in errors.device.basic_device_gate_errors(target=target):
        model.add_quantum_error(error, name, qubits)
    ((_, readout),) = errors.device.basic_device_readout_errors(target=target)
    return model, np.asarray(readout.probabilities)
