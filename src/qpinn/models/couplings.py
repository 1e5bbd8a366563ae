"""Parse the gates of the entangling layer, and tabulate the layer's effect on each state of the registers."""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import Any, NamedTuple

from qpinn.arrays import Array, namespace, order_of
from qpinn.circuits.statevector import apply_paulis
from qpinn.errors import InputError, quoted, suggest
from qpinn.models.network import Link, network

_ROLES = ("selector", "signal")


class Coupling(NamedTuple):
    """A rotation about a Pauli word. Register qubit 2j is the selector of input j, and 2j + 1 its signal."""

    qubits: tuple[int, ...]
    paulis: str = "zz"


def default_couplings(inputs: int) -> list[Coupling]:
    """Return ZZ couplings between both qubits of the first input, usually time, and both qubits of every other.

    With a single input, its own two qubits are coupled.
    """
    return [Coupling((first, other)) for other in range(2, 2 * inputs) for first in (0, 1)] or [Coupling((0, 1))]


def parse_couplings(texts: Iterable[str], inputs: Sequence[str]) -> list[Coupling]:
    """Read gates such as 't.signal:y.selector' or 't.signal:y.signal=XY'. A bare input stands for both its qubits."""
    couplings: dict[Coupling, None] = {}
    for text in texts:
        names, _, word = str(text).partition("=")
        sides = [_qubits(side.strip(), inputs, text) for side in names.split(":")]
        word = word.strip().lower() or "zz"
        if len(word) != len(sides) or set(word) - set("xyz"):
            raise InputError(
                f"coupling {quoted(text)}: write two inputs or qubits, as in 't:y' or 't.signal:y.selector', "
                "or add a Pauli letter for each, as in 't.signal:y.signal=XY'."
            )
        gates = [sorted(zip(qubits, word, strict=True)) for qubits in product(*sides) if len(set(qubits)) == len(word)]
        if not gates:
            raise InputError(f"coupling {quoted(text)}: a qubit cannot be coupled with itself. Name different ones.")
        couplings |= {Coupling(tuple(q for q, _ in gate), "".join(p for _, p in gate)): None for gate in gates}
    # Plan the contraction now, so that a coupling graph that is too dense is refused before any solving.
    network(tuple(group_by_link(list(couplings))), (order_of(len(inputs)),))
    return list(couplings)


def _qubits(side: str, inputs: Sequence[str], text: str) -> list[int]:
    name, _, role = side.partition(".")
    if name not in inputs:
        raise InputError(f"coupling {quoted(text)}: the model has no input {quoted(name)}. {suggest(name, inputs)}")
    if role and role not in _ROLES:
        raise InputError(f"coupling {quoted(text)}: a register has no qubit {quoted(role)}. {suggest(role, _ROLES)}")
    return [2 * inputs.index(name) + place for place, known in enumerate(_ROLES) if role in ("", known)]


def group_by_link(couplings: Sequence[Coupling]) -> dict[Link, list[int]]:
    """Group the gates into links, and return each link's gate indices. A link is the set of registers that one table
    covers.

    Diagonal gates commute, so each set of coupled registers can have its own small table. If any gate is not diagonal,
    all gates share one table.
    """
    links = [tuple(sorted({qubit // 2 for qubit in coupling.qubits})) for coupling in couplings]
    if any(set(coupling.paulis) != {"z"} for coupling in couplings):
        links = [tuple(sorted(set().union(*links)))] * len(links)
    return {link: [k for k, own in enumerate(links) if own == link] for link in dict.fromkeys(links)}


def link_table(link: Link, couplings: Sequence[Coupling], angles: Sequence[Any]) -> Array:
    """Return <+|layer|s> / <+|s> for each state s of the linked registers. A register's state is numbered 2 * selector
    + signal."""
    xp = namespace(angles[0])
    state = xp.ones((2, 2) * len(link), complex)
    for coupling, angle in zip(reversed(couplings), reversed(angles), strict=True):
        axes = [2 * link.index(qubit // 2) + qubit % 2 for qubit in coupling.qubits]
        state = xp.cos(angle / 2) * state + 1j * xp.sin(angle / 2) * apply_paulis(state, coupling.paulis, axes)
    return state.conj().reshape((4,) * len(link))
