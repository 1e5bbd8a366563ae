"""The interface of a backend, which runs circuits, and the exact and PennyLane backends. See also `qiskit_backend`."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qpinn.arguments import checked
from qpinn.arrays import Array
from qpinn.circuits import export
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import LAYOUTS
from qpinn.circuits.gates import has_resets
from qpinn.circuits.statevector import batches, refuse_too_wide
from qpinn.errors import InputError, choose, quoted
from qpinn.extras import extra
from qpinn.values.reader import seed_of, whole_number

# The most shots of one circuit. Simulators that draw shots one by one hold them all in memory, and IBM accepts no more
# in one job.
MOST_DRAWN_SHOTS = 10**7


class Task(NamedTuple):
    """A circuit to run several times: a row of its input angles for each run, and each run's shots (None if exact)."""

    circuit: Circuit
    rows: Array
    shots: Array | None


Estimates = tuple[Array, Array]
"""The estimate of <Z> from each run, and the variance of each estimate."""


@dataclass
class Usage:
    """A count of the work that a backend has done.

    Attributes:
        circuits: The number of circuits run.
        shots: The total number of shots. It is 0 if the expectations were exact.
        two_qubit_gates: The most two-qubit gates in any one circuit, after transpiling. It is None unless the backend
            counts them, as `QiskitBackend` does.
    """

    circuits: int = 0
    shots: int = 0
    two_qubit_gates: int | None = None

    def since(self, earlier: "Usage") -> "Usage":
        """Return the circuits and shots added since an `earlier` copy of this count was taken."""
        return Usage(self.circuits - earlier.circuits, self.shots - earlier.shots, self.two_qubit_gates)


class Backend(ABC):
    """The base class of backends, which run circuits and estimate the expectation of Z on qubit 0.

    Give a backend to `Solution.measure` or to `Trainer`. To write your own, subclass this and implement `run`.

    Args:
        shots: The number of measurements of each circuit, at most `most_shots`. By default there are none, and the
            expectations are exact. In the layouts 'fused' and 'split', or with `mitigate`, this is the mean number:
            circuits that affect the answers more get more shots.
        seed: Fixes the random numbers from which shots are drawn.
        layout: How a model is written as gates. In 'compact', all chains of a register share their signal rotations.
            In 'paper', every gate of every chain is controlled. In 'fused', each chain is multiplied out classically
            at the point. In 'split', the terms are also summed classically, which gives many very short circuits.
        mitigate: Whether to correct the scale and the offset of `<Z>` for a device's noise. The correction comes from
            two more circuits of the same shape, whose true values are 1 and -1.

    Attributes:
        shots, layout, mitigate: The settings above.
        usage: The running totals of what `Solution.measure` and `Trainer` have run on this backend. It has `circuits`,
            `shots` and `two_qubit_gates`. The last is the most in any one circuit, or None if the backend does not
            count them. A direct call of `run` does not add to the circuits or the shots.
        most_shots: The most shots that one circuit may have: 10 million, unless a subclass changes it.

    Raises:
        InputError: If a setting cannot be used.
    """

    most_shots = MOST_DRAWN_SHOTS

    @checked()
    def __init__(
        self, *, shots: int | None = None, seed: int = 0, layout: str = "compact", mitigate: bool = False
    ) -> None:
        self.shots = None if shots is None else whole_number("shots", shots, 1, self.most_shots)
        self.layout = choose("layout", layout, LAYOUTS)
        if not isinstance(mitigate, bool | np.bool):
            raise InputError(f"mitigate: {quoted(mitigate)} is not True or False. Give one.")
        self.mitigate, self.usage = bool(mitigate), Usage()
        self._seed = seed_of(seed)
        self._rng = np.random.default_rng(self._seed)

    @abstractmethod
    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        """Run a circuit once for each row of angles, with `shots` shots each, and return the estimates of `<Z>`.

        Args:
            circuit: The circuit to run.
            input_angles: An array (runs, inputs). Column j is the angle of the circuit's input j, usually
                `arccos(u_j)`. `Circuit.input_angles` gives a row from the variables' values.

        Returns:
            An array (runs,) of the expectation of Z on qubit 0, before the circuit's `scale` and `shift`.
        """

    def run_all(self, tasks: Sequence[Task]) -> list[Estimates]:
        """Run several circuits, and return two arrays for each: its runs' estimates of `<Z>`, and their variances.

        By default this calls `run` once for each task and each number of shots. Override it to submit them together.

        Args:
            tasks: Tuples of a circuit, its input angles (runs, inputs), and each run's shots or None.
        """
        found = []
        for circuit, rows, shots in tasks:
            means, variances = np.empty((2, len(rows)))
            for count in [None] if shots is None else np.unique(shots).tolist():
                own, usual = slice(None) if shots is None else shots == count, self.shots
                try:
                    self.shots = count
                    means[own] = self.run(circuit, rows[own])
                    variances[own] = self.variance(means[own])
                finally:
                    self.shots = usual
            found.append((means, variances))
        return found

    def variance(self, expectations: Array) -> Array:
        """Return the variance of each of these estimates of `<Z>`, from `shots` shots. Without shots it is zero."""
        return shot_variance(expectations, self.shots)

    def settings(self) -> dict[str, Any]:
        """Return the settings that affect the results, as a dict. A sweep uses them to detect a changed backend."""
        return {"shots": self.shots, "seed": self._seed, "layout": self.layout, "mitigate": self.mitigate}

    def restart(self, run: int) -> None:
        """Reseed the shots from the backend's seed and the number `run`, so that a training run can be repeated."""
        self._rng = np.random.default_rng([self._seed, run])

    def _next_seed(self) -> int:
        return int(self._rng.integers(2**31 - 1))

    def _drawn(self, exact: Array, shots: Any) -> Array:
        return exact if shots is None else 2 * (self._rng.binomial(shots, ((1 + exact) / 2).clip(0, 1)) / shots) - 1


def shot_variance(expectations: Array, shots: Any) -> Array:
    """Return the variance of each <Z> estimated from `shots`, or zero without shots.

    The mean is shrunk slightly towards zero, so the variance is positive even if every shot gave the same outcome.
    """
    return 0 * expectations if shots is None else (1 - (expectations * (shots / (shots + 2))) ** 2) / shots


def unbiased_variance(expectations: Array, variances: Array, shots: Any) -> Array:
    """Replace the `variances` that came from `shot_variance` by unbiased estimates. Those that an Estimator reported
    itself are kept."""
    is_counted = variances == shot_variance(expectations, shots)
    return np.where(is_counted, (1 - expectations**2) / np.maximum(shots - 1, 1), variances)


def require_backend(backend: Any) -> Backend:
    if not isinstance(backend, Backend):
        raise InputError(f"backend: {quoted(backend)} is not a backend. Give one, such as circuits.QiskitBackend().")
    return backend


class ExactBackend(Backend):
    """A noiseless backend that computes `<Z>` exactly. Any shots are drawn from the exact probability.

    The circuits of the paper's models are evaluated from their angles, with no state vector, so they may have any
    number of qubits. Other circuits are simulated on a state vector. It needs no extra package.

    Args:
        shots: The number of measurements of each circuit, up to 1e18. By default the expectations are exact.
        seed, layout, mitigate: As for `Backend`.
    """

    most_shots = 10**18

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        return self._drawn(circuit.expectations(input_angles), self.shots)


class CountingBackend(ExactBackend):
    """A backend that simulates nothing. It is used to count, in `usage`, the circuits and shots that a job needs."""

    @classmethod
    def like(cls, other: Backend | None) -> "CountingBackend":
        return cls(shots=other.shots, layout=other.layout, mitigate=other.mitigate) if other else cls()

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        # Mitigation needs its two reference circuits to give 1 and -1. They differ only in the last angle, 0 or pi.
        return np.cos(input_angles[:, -1:].sum(axis=1))


class PennyLaneBackend(Backend):
    """A backend that runs circuits on a PennyLane device. It needs the extra `pennylane`.

    Args:
        device: A device from `qml.device`, whose wires include 0 to n - 1 for a circuit of n qubits. By default it is
            `default.qubit`, for up to 24 qubits, or `default.mixed` for a circuit with resets, for up to 12.
        shots: The number of measurements of each circuit. By default it is the device's own. If the device has none,
            the expectations are exact.
        seed, layout, mitigate: As for `Backend`.

    Raises:
        InputError: If `device` is not a PennyLane device, or a setting cannot be used.
    """

    @checked()
    def __init__(
        self,
        device: Any = None,
        *,
        shots: int | None = None,
        seed: int = 0,
        layout: str = "compact",
        mitigate: bool = False,
    ) -> None:
        self._qml = qml = extra("pennylane")
        if not (device is None or isinstance(device, qml.devices.Device | qml.devices.LegacyDevice)):
            raise InputError(f"device: {quoted(device)} is not a PennyLane device. Make one with qml.device.")
        own = getattr(device, "shots", None)
        shots = getattr(own, "total_shots", own) if shots is None else shots
        super().__init__(shots=shots, seed=seed, layout=layout, mitigate=mitigate)
        self._device = device

    def settings(self) -> dict[str, Any]:
        """Return the settings that affect the results. They include the device's transforms, which hold its noise."""
        transforms: Any = getattr(self._device, "preprocess_transforms", tuple)()
        return super().settings() | {"device": [self._device, *((each.args, each.kwargs) for each in transforms)]}

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        qml, device = self._qml, self._device
        is_mixed = device is None and has_resets(circuit.gates)
        if device is None:
            refuse_too_wide(circuit.qubits, noisy=is_mixed)
            name = "default.mixed" if is_mixed else "default.qubit"
            device = qml.device(name, wires=circuit.qubits, seed=self._next_seed())
        elif device.wires is not None and not set(range(circuit.qubits)) <= set(device.wires):
            raise InputError(f"device: the circuit needs the wires 0 to {circuit.qubits - 1}. Give a device with them.")
        gates = circuit.in_cnots().gates

        def measure(angles: Array) -> Any:
            export.queue_in_pennylane(gates, angles, is_mixed=is_mixed)
            return qml.expval(qml.PauliZ(0))

        def node(angles: Array) -> Any:
            return qml.set_shots(qml.QNode(measure, self._reseeded(device), diff_method=None), self.shots)(angles)

        if has_resets(gates) or all(gate.input is None for gate in gates):
            return np.array([node(row) for row in input_angles], float)
        size = max(circuit.qubits, (self.shots or 0).bit_length())
        return np.concatenate([np.ravel(node(input_angles[rows].T)) for rows in batches(len(input_angles), size)])

    def _reseeded(self, device: Any) -> Any:
        """Return the device, or a copy with a fresh key if a JAX key seeds it. Such a simulator restarts from its key
        in every run, and would draw the same shots each time."""
        if self.shots is None or getattr(device, "_prng_key", None) is None:
            return device
        import jax

        device = copy.copy(device)
        device._prng_seed = device._prng_key = jax.random.fold_in(device._prng_key, self._next_seed())
        return device
