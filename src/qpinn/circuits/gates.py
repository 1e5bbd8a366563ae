"""Gates and lists of gates, in which every circuit is written."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from qpinn.errors import InputError
from qpinn.limits import MAX_GATES

Counts = dict[str, int]
Controls = tuple[tuple[int, int], ...]
"""Control qubits, each with the value, 0 or 1, on which the gate acts."""


class Gate(NamedTuple):
    """One gate of a circuit, with any controls. It is a named tuple.

    Attributes:
        name: 'h', 'x', 'reset', or 'r' followed by a Pauli word P, as in 'rz' or 'rzz', for the rotation
            `exp(-i a P/2)`. A CNOT is an 'x' with one control.
        targets: The qubits that it acts on. A rotation has one for each letter of its word.
        angle: The rotation's angle a, in radians, if `input` is None. To stand for many circuits that differ only in
            their angles, it may be an array.
        input: The number j of one of the circuit's input angles, usually `phi_j = arccos(u_j)`. The rotation's angle
            is then `angle * phi_j`.
        controls: Pairs of a control qubit and the value, 0 or 1, that it must have for the gate to act.
    """

    name: str
    targets: tuple[int, ...]
    angle: Any = 0.0
    input: int | None = None
    controls: Controls = ()

    @property
    def is_rotation(self) -> bool:
        """Whether the gate is a rotation, and so has an angle."""
        return self.name[0] == "r" and self.name != "reset"

    @property
    def qubits(self) -> tuple[int, ...]:
        """All the gate's qubits: its controls, then its targets."""
        return (*(qubit for qubit, _ in self.controls), *self.targets)

    @property
    def label(self) -> str:
        """The gate's name, prefixed with its number of controls, as in 'cx', 'ccrz' or 'c4rx'."""
        count = len(self.controls)
        return ("c" * count if count < 3 else f"c{count}") + self.name

    def angle_at(self, input_angles: Any) -> Any:
        """Return the rotation's angle. Entry j of `input_angles` is `phi_j`, as a number, an array or a symbol."""
        if self.input is None:
            return self.angle
        return input_angles[self.input] if self.angle == 1 else self.angle * input_angles[self.input]


class DeferredGates(Sequence[Gate]):
    """A gate list so long that it is built only when its gates are read.

    `counts` holds the approximate numbers of its commonest gates, by label.
    """

    def __init__(self, build: Callable[[], Iterable[Gate]], counts: Counts, in_cnots: Counts) -> None:
        self._build, self.counts, self._in_cnots = build, counts, in_cnots

    def then(self, change: Callable[[Sequence[Gate]], Iterable[Gate]], *, lowers: bool) -> "DeferredGates":
        return DeferredGates(lambda: change(self._gates), self._in_cnots if lowers else self.counts, self._in_cnots)

    @cached_property
    def _gates(self) -> tuple[Gate, ...]:
        if (size := sum(self.counts.values())) > MAX_GATES:
            raise InputError(
                f"This circuit has about {size:,} gates, and no more than {MAX_GATES:,} can be written out. "
                "Solve with a larger tolerance or a fixed rank, or use native gates in the compact layout."
            )
        return tuple(self._build())

    def __len__(self) -> int:
        return len(self._gates)

    def __getitem__(self, place: Any) -> Any:
        return self._gates[place]

    def __iter__(self) -> Iterator[Gate]:
        return iter(self._gates)


def cnot(control: int, target: int) -> Gate:
    return Gate("x", (target,), controls=((control, 1),))


def signal(qubit: int, axis: int, controls: Controls = (), *, inverse: bool = False) -> Gate:
    """Return the signal operator S(u) = Rx(-2 arccos u) for the input numbered `axis`."""
    return Gate("rx", (qubit,), 2.0 if inverse else -2.0, axis, controls)


def selecting(qubits: Sequence[int], number: int) -> Controls:
    """Return the controls that select the basis state `number` of these qubits. The first is the most significant."""
    return tuple(
        (qubit, number >> place & 1) for place, qubit in zip(reversed(range(len(qubits))), qubits, strict=True)
    )


def has_resets(gates: Iterable[Gate]) -> bool:
    return any(gate.name == "reset" for gate in gates)


def depth(gates: Iterable[Gate]) -> int:
    """Return the length of the longest path through the gates. A control occupies its qubit, as a target does."""
    reached: Counter[int] = Counter()
    for gate in gates:
        qubits = gate.qubits
        level = 1 + max(reached[qubit] for qubit in qubits)
        for qubit in qubits:
            reached[qubit] = level
    return max(reached.values(), default=0)
