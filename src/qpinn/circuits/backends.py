"""Where circuits run: exactly, on PennyLane, or through a Qiskit Sampler."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits import export
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import LAYOUTS
from qpinn.circuits.statevector import batches, refuse_too_wide
from qpinn.errors import InputError, choose, quoted, whole_number
from qpinn.extras import extra

# Simulators that draw shots one by one hold them all in memory.
_MOST_DRAWN_SHOTS = 10**7


class Backend(ABC):
    """Measures Z on qubit 0. A new backend implements `run`.

    With `shots` each expectation is the mean of that many measurements; without, it is exact.
    """

    most_shots = _MOST_DRAWN_SHOTS

    def __init__(self, *, shots: int | None = None, seed: int = 0, layout: str = "compact") -> None:
        self.shots = None if shots is None else whole_number("shots", shots, 1, self.most_shots)
        self.layout = choose("layout", layout, LAYOUTS)
        self._rng = np.random.default_rng(whole_number("seed", seed, 0, 2**63 - 1))

    @abstractmethod
    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        """<Z> for each row of `input_angles`, whose column j is arccos(u_j)."""

    def variance(self, expectations: Array) -> Array:
        """Of each estimate. It is not zero even if every shot gave the same outcome."""
        if self.shots is None:
            return np.zeros_like(expectations)
        return (1 - (expectations * self.shots / (self.shots + 2)) ** 2) / self.shots

    def _next_seed(self) -> int:
        return int(self._rng.integers(2**31 - 1))


class ExactBackend(Backend):
    """No noise and no state vector; shots are drawn from the exact probability."""

    most_shots = 10**18

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        exact = circuit.expectations(input_angles)
        if self.shots is None:
            return exact
        return 2 * (self._rng.binomial(self.shots, ((1 + exact) / 2).clip(0, 1)) / self.shots) - 1


class PennyLaneBackend(Backend):
    """Runs on a PennyLane device, by default `default.qubit`."""

    def __init__(self, device: Any = None, *, shots: int | None = None, seed: int = 0, layout: str = "compact") -> None:
        super().__init__(shots=shots, seed=seed, layout=layout)
        self._qml = extra("pennylane")
        self._device = device

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        qml, device = self._qml, self._device
        if device is None:
            refuse_too_wide(circuit.qubits)
            device = qml.device("default.qubit", wires=circuit.qubits, seed=self._next_seed())
        gates = circuit.in_cnots().gates

        def measure(angles: Array) -> Any:
            export.queue_in_pennylane(gates, angles)
            return qml.expval(qml.PauliZ(0))

        node = qml.set_shots(qml.QNode(measure, device, diff_method=None), self.shots)
        size = max(circuit.qubits, (self.shots or 0).bit_length())
        return np.concatenate([np.ravel(node(input_angles[rows].T)) for rows in batches(len(input_angles), size)])


class QiskitBackend(Backend):
    """Runs through a Qiskit Sampler (V2), by default Aer's.

    Args:
        sampler: Any Sampler, such as that of a device. It needs `shots`.
        transpile: Turns a circuit of CNOTs and one-qubit gates into one that the sampler accepts.
        noise: For Aer, the depolarising probability of each CNOT. One-qubit gates get a tenth of it.
    """

    def __init__(
        self,
        sampler: Any = None,
        *,
        transpile: Callable[[Any], Any] | None = None,
        noise: float = 0.0,
        shots: int | None = None,
        seed: int = 0,
        layout: str = "compact",
    ) -> None:
        super().__init__(shots=shots, seed=seed, layout=layout)
        if not 0 <= noise <= 1:
            raise InputError(f"noise: {quoted(noise)} is not a probability. Give one from 0 to 1.")
        if sampler is not None and (noise or shots is None):
            raise InputError("sampler: it brings its own noise and needs shots. Give shots, and no noise.")
        self._qiskit = extra("qiskit")
        self._aer = extra("qiskit_aer") if sampler is None else None
        self._sampler, self._transpile, self._noise = sampler, transpile, noise

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        if self._sampler is None:
            refuse_too_wide(circuit.qubits, noisy=self._noise > 0)
        angles = self._qiskit.circuit.ParameterVector("phi", input_angles.shape[1])
        program = export.to_qiskit(circuit.in_cnots().gates, circuit.qubits, angles)
        # A constant factor leaves its input out of the circuit.
        input_angles = input_angles[:, [angle.index for angle in program.parameters]]
        if self.shots is None:
            return self._exact(program, input_angles)
        program.add_register(self._qiskit.ClassicalRegister(1, "test"))
        program.measure(0, 0)
        program = self._transpile(program) if self._transpile else program
        ones = []
        for rows in batches(len(input_angles), self.shots.bit_length()):
            job = self._next_sampler().run([(program, input_angles[rows])], shots=self.shots)
            ones.append(job.result()[0].data.test.bitcount().sum(axis=-1))
        return 1 - 2 * np.concatenate(ones) / self.shots

    def _next_sampler(self) -> Any:
        if self._sampler is not None:
            return self._sampler
        options = {"backend_options": self._aer_options()}
        return extra("qiskit_aer.primitives").SamplerV2(seed=self._next_seed(), options=options)

    def _exact(self, program: Any, input_angles: Array) -> Array:
        assert self._aer is not None
        program.save_probabilities([0])
        bound = [program.assign_parameters(row) for row in input_angles]
        result = self._aer.AerSimulator(**self._aer_options()).run(bound, shots=1).result()
        return np.array([np.dot(result.data(run)["probabilities"], [1, -1]) for run in range(len(bound))])

    def _aer_options(self) -> dict[str, Any]:
        if not self._noise:
            return {"method": "statevector"}
        noise = extra("qiskit_aer.noise")
        model = noise.NoiseModel()
        model.add_all_qubit_quantum_error(noise.depolarizing_error(self._noise, 2), ["cx"])
        model.add_all_qubit_quantum_error(noise.depolarizing_error(self._noise / 10, 1), ["h", "rx", "ry", "rz"])
        return {"method": "density_matrix", "noise_model": model}


BACKENDS: dict[str, type[Backend]] = {"exact": ExactBackend, "pennylane": PennyLaneBackend, "qiskit": QiskitBackend}


def named_backend(name: str, *, shots: int | None, seed: int, layout: str, noise: float) -> Backend:
    choose("backend", name, list(BACKENDS))
    if name == "qiskit":
        return QiskitBackend(noise=noise, shots=shots, seed=seed, layout=layout)
    if noise:
        raise InputError(f"noise: the backend '{name}' has no noise model. Choose the backend 'qiskit'.")
    return BACKENDS[name](shots=shots, seed=seed, layout=layout)
