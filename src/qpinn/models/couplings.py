"""The pairs of register qubits on which the entangling layer acts."""

from collections.abc import Iterable, Sequence

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.errors import InputError, quoted, suggest
from qpinn.models.network import Link, network

Coupling = tuple[int, int]
"""Two register qubits: 2j is the selector of input j, and 2j + 1 its signal."""

_ROLES = ("selector", "signal")


def default_couplings(inputs: int) -> list[Coupling]:
    """Both qubits of the first input, usually time, with both qubits of every other; one input pairs its own two."""
    return [(first, other) for other in range(2, 2 * inputs) for first in (0, 1)] or [(0, 1)]


def parse_couplings(pairs: Iterable[str], inputs: Sequence[str]) -> list[Coupling]:
    """Read pairs such as 't.signal:y.selector'. A bare input stands for both of its qubits."""
    couplings: dict[Coupling, None] = {}
    for pair in pairs:
        sides = str(pair).split(":")
        if len(sides) != 2:
            raise InputError(
                f"coupling {quoted(pair)}: write two inputs or qubits, as in 't:y' or 't.signal:y.selector'."
            )
        left, right = (_qubits(side.strip(), inputs, pair) for side in sides)
        found = [(min(a, b), max(a, b)) for a in left for b in right if a != b]
        if not found:
            raise InputError(
                f"coupling {quoted(pair)}: a qubit cannot be coupled with itself. Name two different ones."
            )
        couplings |= dict.fromkeys(found)
    # Planning the contraction refuses a graph that is too dense, before any solving.
    network(tuple(dict.fromkeys(map(link_of, couplings))), (order_of(len(inputs)),))
    return list(couplings)


def _qubits(text: str, inputs: Sequence[str], pair: str) -> list[int]:
    name, _, role = text.partition(".")
    if name not in inputs:
        raise InputError(f"coupling {quoted(pair)}: the model has no input {quoted(name)}. {suggest(name, inputs)}")
    if role and role not in _ROLES:
        raise InputError(f"coupling {quoted(pair)}: a register has no qubit {quoted(role)}. {suggest(role, _ROLES)}")
    return [2 * inputs.index(name) + place for place, known in enumerate(_ROLES) if role in ("", known)]


def link_of(pair: Coupling) -> Link:
    """The one or two registers that a coupling touches."""
    return tuple(sorted({qubit // 2 for qubit in pair}))


def parities(pair: Coupling) -> Array:
    """The eigenvalue of Z Z for each state, 2 * selector + signal, of each register in `link_of(pair)`."""
    low, high = (np.array([[1.0, 1, -1, -1], [1, -1, 1, -1]])[qubit % 2] for qubit in sorted(pair))
    return low * high if len(link_of(pair)) == 1 else np.outer(low, high)
