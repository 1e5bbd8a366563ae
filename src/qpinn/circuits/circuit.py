"""A circuit whose <Z> on qubit 0 is a function of its inputs."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, Self

import numpy as np

from qpinn.arguments import FLAG, NUMBER, checked
from qpinn.arrays import Array, finite_array
from qpinn.circuits import drawing, export, statevector
from qpinn.circuits.fault_tolerant import FaultTolerantCost, fault_tolerant_cost
from qpinn.circuits.gates import DeferredGates, Gate, depth
from qpinn.circuits.lowering import lowered
from qpinn.errors import InputError, quoted
from qpinn.extras import extra
from qpinn.values.quantities import POSITIVE
from qpinn.values.reader import read


@dataclass(frozen=True)
class Cost:
    """The size of a circuit, as `Circuit.cost` returns it.

    Attributes:
        qubits: The number of qubits.
        depth: The length of the longest path through the gates. A control occupies its qubit, as a target does.
        gates: The number of gates of each kind, by `Gate.label`, such as 'h', 'cx' or 'c3rz'.
        parameters: The number of the model's angles and weights.
        scale: The factor that multiplies `<Z>`. The shots needed for a given error grow as its square.
        counted: False if the circuit was too large to build. `gates` then holds only the commonest kinds, from a
            formula, and `depth` is their total.
    """

    qubits: int
    depth: int
    gates: dict[str, int]
    parameters: int
    scale: float
    counted: bool = True

    @checked()
    def shots(self, error: float) -> int:
        """Return enough shots for a standard error of at most `error` in `scale * <Z>`, at any input.

        Raises:
            InputError: If `error` is not a positive number.
        """
        error = read("error", error, POSITIVE)
        return max(1, math.ceil(min(abs(self.scale) / error, 1e150) ** 2))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Circuit:
    """A quantum circuit that computes the function `scale * <Z> + shift`, where Z is measured on qubit 0.

    Get one from `Solution.circuit`, or from a construction such as `tensor_circuit`. For a solution, the function is
    its model in the solver's units, and `readout` gives the problem's value. A circuit is immutable: methods such as
    `at` return a new one. The constructor takes the attributes below, except `qubits`, as keywords.

    Attributes:
        gates: The `Gate`s, in time order. All qubits start at 0.
        wires: The name of each qubit.
        qubits: The number of qubits.
        variables: The names of the free variables. It is empty once `at` has fixed them.
        parameters: The number of the model's angles and weights.
        scale, shift: The factor on `<Z>`, and the constant that is then added.
        readout: For a solution's circuit at a point, the formula in z that turns `<Z>` into the value there.
            Otherwise None.
        weight: For one of the circuits of the layout 'split', its weight: z is the sum over those circuits of
            `weight * <Z>`. Otherwise None.
        phases: The trained values of the angles, if they were left free with `free_phases=True`. An export or
            `with_phases` can replace them. Otherwise None.
        encode: A function of a dict of the variables' values and an array module, such as `numpy`, that returns the
            inputs u in [-1, 1]. If it is None, the inputs are the variables themselves.
        angles_of: A function of the inputs u, any free phases and an array module, that returns the input angles.
            If it is None, they are `arccos(u)`.
        fast_path: A function that returns `<Z>` for rows of input angles without simulating these gates, or None.
    """

    gates: Sequence[Gate]
    wires: tuple[str, ...]
    variables: tuple[str, ...]
    parameters: int
    scale: float = 1.0
    shift: float = 0.0
    readout: str | None = None
    encode: Callable[[Mapping[str, Any], ModuleType], Sequence[Any]] | None = None
    fast_path: Callable[[Array], Array] | None = None
    weight: float | None = None
    phases: Array | None = None
    angles_of: Callable[[Sequence[Any], Any, ModuleType], list[Any]] | None = None

    @property
    def qubits(self) -> int:
        """The number of qubits."""
        return len(self.wires)

    def input_angles(self, values: Mapping[str, Any], xp: ModuleType = np, phases: Any = None) -> list[Any]:
        """Return the list of angles that the gates' `input` numbers refer to. Usually entry j is `arccos(u_j)`.

        Args:
            values: The value of each free variable, by name.
            xp: The array module to compute with, such as `numpy` or `qml.math`.
            phases: Values for any free phases. By default they are the trained ones.
        """
        return self._angles(self._inputs(values, xp), self.phases if phases is None else phases, xp)

    def _angles(self, inputs: Sequence[Any], phases: Any, xp: ModuleType) -> list[Any]:
        return self.angles_of(inputs, phases, xp) if self.angles_of else [xp.arccos(u) for u in inputs]

    def _inputs(self, values: Mapping[str, Any], xp: ModuleType) -> Sequence[Any]:
        if set(values) != set(self.variables):
            wanted = ", ".join(self.variables) or "none, being fixed at a point"
            raise InputError(f"The circuit's variables are {wanted}; it was given {', '.join(values) or 'none'}.")
        return self.encode(values, xp) if self.encode else [values[name] for name in self.variables]

    def at(self, **values: float) -> Self:
        """Return the circuit with its variables fixed at a point. Any free phases stay free.

        Args:
            values: A number for each of `variables`, by name, as in `circuit.at(x=0.5, y=1.0)`.

        Raises:
            InputError: If a variable is missing or unknown, or the point is outside the circuit's range.
        """
        if not all(map(NUMBER.holds, values.values())):
            raise InputError(f"The point {quoted(values)} is not one of numbers. Give one for each variable.")
        with np.errstate(all="ignore"):
            inputs = np.array(self._inputs(values, np), float)
        if not (np.abs(inputs) <= 1 + 1e-12).all():
            raise InputError(f"The point {quoted(values)} is outside the circuit's range. Give one inside it.")
        if self.phases is not None:
            return replace(self, variables=(), encode=lambda *_: inputs.clip(-1, 1).tolist())
        angles, fast_path = np.array(self._angles(inputs.clip(-1, 1).tolist(), None, np), float), self.fast_path
        return replace(
            self,
            gates=self._changed(
                lambda gates: (
                    g if g.input is None else g._replace(angle=float(g.angle_at(angles)), input=None) for g in gates
                )
            ),
            variables=(),
            encode=None,
            angles_of=None,
            fast_path=(lambda rows: fast_path(np.tile(angles, (len(rows), 1)))) if fast_path else None,
        )

    def with_phases(self, phases: Any = None) -> Self:
        """Return the circuit with its free phases fixed.

        Args:
            phases: A vector as long as the attribute `phases`. By default the trained values are used.

        Raises:
            InputError: If `phases` has the wrong shape, or is given for a circuit that has no free phases.
        """
        if self.phases is None and phases is None:
            return self
        given = np.asarray(self._checked(self.phases if phases is None else finite_array(phases, "phases", 1)))
        fixed = replace(self, phases=None, angles_of=lambda inputs, _, xp: self._angles(inputs, given.tolist(), xp))
        return fixed if self.variables else fixed.at()

    def _checked(self, phases: Any) -> Any:
        if self.phases is None:
            raise InputError("phases: this circuit's are fixed. Ask for it with free_phases=True.")
        if (shape := tuple(getattr(phases, "shape", None) or np.shape(phases))) != self.phases.shape:
            raise InputError(f"phases: they have the shape {shape}. Give a vector of {len(self.phases)}.")
        return phases

    def _changed(self, change: Callable[[Sequence[Gate]], Iterable[Gate]]) -> Sequence[Gate]:
        if isinstance(self.gates, DeferredGates):
            return self.gates.then(change, lowers=change is lowered)
        return tuple(change(self.gates))

    def with_input_names(self, names: Sequence[str]) -> Self:
        """Return the circuit with its variables renamed to `names`, in order, in the wires' names too."""
        return replace(self.with_wires_named(dict(zip(self.variables, names, strict=True))), variables=tuple(names))

    def with_wires_named(self, names: Mapping[str, str]) -> Self:
        """Return the circuit with words of its wires' names replaced. `names` maps each old word to a new one."""
        return replace(self, wires=tuple(" ".join(names.get(w, w) for w in wire.split()) for wire in self.wires))

    def in_cnots(self) -> Self:
        """Return the same circuit written in CNOTs and one-qubit gates only. The unitary is exactly the same.

        Raises:
            InputError: If that would take more than 5 million gates.
        """
        return replace(self, gates=self._changed(lowered))

    def cost(self) -> Cost:
        """Return the circuit's `Cost`, for its gates as they are. To count CNOTs, use `in_cnots().cost()`."""
        if isinstance(self.gates, DeferredGates):
            counts = self.gates.counts
            return Cost(self.qubits, sum(counts.values()), counts, self.parameters, self.scale, counted=False)
        counts = dict(sorted(Counter(gate.label for gate in self.gates).items()))
        return Cost(self.qubits, depth(self.gates), counts, self.parameters, self.scale)

    @checked()
    def fault_tolerant_cost(self, error: float) -> FaultTolerantCost:
        """Estimate the resources to find `scale * <Z>` by amplitude estimation, on a computer with error correction.

        Args:
            error: The largest error allowed in `scale * <Z>`.

        Returns:
            An object with the `logical_qubits`, `t_gates` and `queries` of the whole estimate. A query is one run of
            the circuit or of its inverse. It also has `t_gates_per_query`, the `rotations` to synthesise in each query,
            the `rotation_error` allowed in each, the `confidence` of keeping within `error`, and the `assumptions`.

        Raises:
            InputError: If `error` is not positive, or the circuit has resets, which cannot be run backward.
        """
        relative = max(read("error", error, POSITIVE) / (abs(self.scale) or 1), 1e-150)
        return fault_tolerant_cost(self.in_cnots().gates, self.qubits, relative)

    def expectations(self, input_angles: Array) -> Array:
        """Return the exact `<Z>` on qubit 0 for each row of `input_angles`, an array (runs, inputs).

        The method `input_angles` gives one such row from the variables' values.
        """
        if self.fast_path:
            return self.fast_path(input_angles)
        return statevector.expectations(self.gates, self.qubits, input_angles)

    def expectation(self, **values: float) -> float:
        """Return the exact `<Z>` on qubit 0 at one point, before `scale` and `shift` are applied.

        Args:
            values: A number for each of `variables`, by name. Any free phases take their trained values.

        Raises:
            InputError: If the point is not one that `at` accepts, or the circuit needs a state vector and cannot be
                simulated on one.
        """
        return float(self.with_phases().at(**values).expectations(np.zeros((1, 0)))[0])

    @checked(measure=FLAG)
    def to_qasm(self, format: str = "qasm3", *, measure: bool = False) -> str:
        """Return the circuit as OpenQASM text, with a comment that says how to turn `<Z>` into the result.

        Fix the variables first, with `at`. Any free phases take their trained values.

        Args:
            format: 'qasm3', 'qasm2', or 'braket' for OpenQASM 3 with Amazon Braket's gate names. The last two are
                written in CNOTs and one-qubit gates.
            measure: Whether to end with a measurement of qubit 0.

        Raises:
            InputError: If a variable is still free, the format is unknown, or it is 'braket' and there are resets.
        """
        if self.variables:
            raise InputError(f"QASM needs numbers for {', '.join(self.variables)}. Ask for the circuit at a point.")
        meaning = "the expectation of Z on q[0]"
        if self.weight is not None:
            meaning = f"the sum over all circuits of a weight, here {self.weight!r}, times {meaning}"
        comment = f"With z {meaning}, the result is {self.readout or f'{self.scale!r}*z + {self.shift!r}'}"
        return export.to_qasm(self.with_phases().gates, self.qubits, comment, format, bool(measure))

    @checked(measure=FLAG)
    def to_qiskit(self, *, measure: bool = False) -> Any:
        """Return the circuit as a Qiskit `QuantumCircuit`.

        It has a `Parameter` for each free variable, and a `ParameterVector` named 'phases' for any free phases.

        Args:
            measure: Whether to end with a measurement of qubit 0.

        Raises:
            InputError: If the inputs depend on the variables through a function that Qiskit's parameters lack, such as
                max or tanh. Fix the variables with `at` first.
        """
        qiskit = extra("qiskit")
        phases = None if self.phases is None else qiskit.circuit.ParameterVector("phases", len(self.phases))
        try:
            angles = self.input_angles({name: qiskit.circuit.Parameter(name) for name in self.variables}, np, phases)
        except (TypeError, AttributeError):
            raise InputError(
                "The circuit's inputs use a function, such as max or tanh, that Qiskit's parameters lack. Give a point."
            ) from None
        return export.to_qiskit(self.gates, self.qubits, angles, measure=measure)

    def to_pennylane(self) -> Callable[..., Any]:
        """Return the circuit as a PennyLane quantum function, to wrap in a `qml.QNode`.

        The function takes the free variables, in order or by name, and returns the expectation of Z on wire 0. Any free
        phases follow the variables, as one vector `phases`, and by default have their trained values. For second
        derivatives by parameter shift, give the QNode `max_diff=2`.
        """
        qml = extra("pennylane")

        def quantum_function(*ordered: Any, **named: Any) -> Any:
            values = dict(zip((*self.variables, "phases"), ordered, strict=False)) | named
            phases = (
                None if "phases" in self.variables or "phases" not in values else self._checked(values.pop("phases"))
            )
            export.queue_in_pennylane(self.gates, self.input_angles(values, qml.math, phases))
            return qml.expval(qml.PauliZ(0))

        return quantum_function

    def draw(self) -> str:
        """Return a diagram of the circuit as text. It is cut short after 400 columns of gates."""
        return drawing.as_text(self.gates, self.wires)

    def __repr__(self) -> str:
        size = sum(self.gates.counts.values()) if isinstance(self.gates, DeferredGates) else len(self.gates)
        return f"<Circuit {self.qubits} qubits, {size} gates, variables {self.variables}>"
