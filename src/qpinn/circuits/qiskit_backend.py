"""The Qiskit backend, which runs circuits on a Sampler or an Estimator, or on Aer with optional noise."""

import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qpinn.arguments import checked
from qpinn.arrays import Array
from qpinn.circuits import aer
from qpinn.circuits.backends import Backend, Estimates, Task, shot_variance
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.devices import find_device, router, two_qubit_gates, with_free_angles
from qpinn.circuits.primitives import Primitive
from qpinn.errors import InputError, quoted
from qpinn.extras import extra
from qpinn.values.quantities import PROBABILITY
from qpinn.values.reader import read


class _Compiled(NamedTuple):
    """A transpiled circuit. `places` gives, for each of its parameters, the index of that rotation in the original."""

    program: Any
    places: list[int]


class QiskitBackend(Backend):
    """A backend that runs circuits with Qiskit. It needs the extra `qiskit`.

    By default it simulates them on Aer, and draws any shots from the exact probability. Aer takes up to 24 qubits, or
    12 with noise or resets. Give at most one of `sampler`, `estimator`, `noise` and `device`.

    Args:
        sampler: Any Qiskit Sampler or Estimator (V2), such as one for a real device. A Sampler needs `shots`. An
            Estimator is asked for a precision of `1/sqrt(shots)`.
        estimator: Another name for `sampler`.
        transpile: A function that turns a `QuantumCircuit` of CNOTs and one-qubit gates into one that the target can
            run, such as `pass_manager.run`. It is called once for all circuits that differ only in their angles. By
            default circuits are transpiled only for a `device`.
        noise: The depolarising probability of each two-qubit gate on Aer. One-qubit gates get a tenth of it.
        device: The name of one of IBM's device models, such as 'torino', to simulate on Aer with its gate and readout
            errors. It needs the extra `devices`, but no account.
        shots, seed, layout, mitigate: As for `Backend`.

    Raises:
        InputError: If the settings conflict, or one cannot be used.
    """

    @checked()
    def __init__(
        self,
        sampler: Any = None,
        *,
        estimator: Any = None,
        transpile: Callable[[Any], Any] | None = None,
        noise: float = 0.0,
        device: str | None = None,
        shots: int | None = None,
        seed: int = 0,
        layout: str = "compact",
        mitigate: bool = False,
    ) -> None:
        super().__init__(shots=shots, seed=seed, layout=layout, mitigate=mitigate)
        noise = read("noise", noise, PROBABILITY)
        given = {"sampler": sampler, "estimator": estimator, "noise": noise or None, "device": device}
        if len(named := [name for name, each in given.items() if each is not None]) > 1:
            raise InputError(f"{' and '.join(named)}: only one can run the circuits. Give one of them.")
        if not (transpile is None or callable(transpile)):
            raise InputError(f"transpile: {quoted(transpile)} is not a function. Give one, such as pass_manager.run.")
        self._qiskit, primitive = extra("qiskit"), estimator if sampler is None else sampler
        self._primitive = None if primitive is None else Primitive(primitive, seed)
        if self._primitive and not self._primitive.is_estimator and shots is None:
            raise InputError("sampler: it needs shots. Give them.")
        self._noise, self._device = noise, None if device is None else find_device(device)
        self._transpile = transpile or (router(self._device) if self._device else None)
        self._compiled: dict[Any, _Compiled] = {}

    def run(self, circuit: Circuit, input_angles: Array) -> Array:
        shots = None if self.shots is None else np.full(len(input_angles), self.shots)
        return self._run_together([Task(circuit, input_angles, shots)])[0][0]

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"noise": self._noise, "device": getattr(self._device, "name", None)}

    def restart(self, run: int) -> None:
        super().restart(run)
        if self._primitive:
            self._primitive.restart(self._seed, run)

    def run_all(self, tasks: Sequence[Task]) -> list[Estimates]:
        # If a subclass overrides `run`, every circuit must go through it, so the tasks are not batched.
        return self._run_together(tasks) if type(self).run is QiskitBackend.run else super().run_all(tasks)

    def _run_together(self, tasks: Sequence[Task]) -> list[Estimates]:
        programs = [(*self._program(circuit, rows), shots) for circuit, rows, shots in tasks]
        if self._primitive:
            try:
                return self._primitive.run(programs)
            except self._qiskit.exceptions.QiskitError as error:
                reason = " ".join(str(error.message).split()).rstrip(".")
                remedy = " A device needs its own gates: give transpile=generate_preset_pass_manager(3, device).run."
                is_unsupported = re.search("(?i)not supported|instruction|target", reason) and not self._transpile
                raise InputError(
                    f"sampler: it could not run the circuits, and said: {reason}.{remedy * bool(is_unsupported)}"
                ) from error
        found = []
        for program, values, shots in programs:
            means = self._drawn(aer.expectations(program, values, self._noise, self._device), shots)
            found.append((means, shot_variance(means, shots)))
        return found

    def _program(self, circuit: Circuit, rows: Array) -> tuple[Any, Array]:
        """Return the transpiled Qiskit circuit and its parameter values for each row. Circuits that differ only in
        their angles share one cached transpilation."""
        gates = circuit.in_cnots().gates
        rotations = [gate for gate in gates if gate.is_rotation]
        if (shape := (circuit.qubits, *((gate.name, gate.qubits) for gate in gates))) not in self._compiled:
            is_measured = not (self._primitive and self._primitive.is_estimator)
            program = with_free_angles(gates, circuit.qubits, measure=is_measured)
            try:
                program = self._transpile(program) if self._transpile else program
            except self._qiskit.transpiler.TranspilerError as error:
                raise InputError(f"transpile: it failed, with {quoted(error.message)}. Check its target.") from None
            if not isinstance(program, self._qiskit.QuantumCircuit):
                raise InputError(f"transpile: it returned {quoted(program)}. It must return the circuit.")
            self._compiled[shape] = _Compiled(program, [each.index for each in program.parameters])
            self.usage.two_qubit_gates = max(self.usage.two_qubit_gates or 0, two_qubit_gates(program))
        program, places = self._compiled[shape]
        values = np.empty((len(rows), len(places)))
        for column, place in enumerate(places):
            values[:, column] = rotations[place].angle_at(rows.T)
        return program, values
