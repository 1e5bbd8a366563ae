"""Build the circuit of a sparse Chebyshev series, sum_k c_k prod_j T_n(x_j), where n depends on k and j.

An index register holds each k with the probability |c_k| / sum |c|. Under its control, one qubit for each input is
rotated by n arccos x_j, so that its <X> is T_n(x_j). The mean parity of those qubits is the series divided by sum |c|.
Unlike the scale of the paper's registers, this scale does not double with each input. The index is only sampled, so a
classical computer could draw the same outcomes.
"""

from collections.abc import Iterator

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import CNOTS_BUILT_AT_ONCE, preparation
from qpinn.circuits.gates import DeferredGates, Gate, cnot, selecting


def series_qubits(terms: int, inputs: int, *, resets: bool) -> int:
    return (terms - 1).bit_length() + (min(inputs, 2) if resets else inputs)


def series_cnots(terms: int, inputs: int) -> int:
    """Return the CNOTs of the circuit at a fixed point. They prepare the index, rotate each input's qubit, and compute
    the parity."""
    states = 2 ** (terms - 1).bit_length()
    return ((inputs + 1) * states - 2) * (terms > 1) + inputs - 1


def series_circuit(weights: Array, terms: Array, *, resets: bool) -> Circuit:
    """Return the circuit of the series whose degrees are `terms` (count, inputs). With `resets`, all inputs but the
    first reuse one qubit."""
    count, inputs = terms.shape
    index = range(1, 1 + (count - 1).bit_length())

    def gates() -> Iterator[Gate]:
        controls = [selecting(index, number) for number in range(count)]
        yield from preparation(weights, index, in_full=True)
        for axis, degrees in enumerate(terms.T.tolist()):
            qubit = (index.stop + (axis - 1) * (not resets)) if axis else 0
            yield Gate("h", (qubit,))
            yield from (Gate("rz", (qubit,), float(n), axis, own) for n, own in zip(degrees, controls, strict=True))
            if axis:
                yield cnot(0, qubit)
                yield from [Gate("reset", (qubit,))] * (resets and axis < inputs - 1)
            else:
                yield from (Gate("rz", (0,), np.pi, None, controls[k]) for k in np.flatnonzero(weights < 0))
        yield Gate("h", (0,))

    cnots, signals = (
        series_cnots(count, inputs),
        ["signal"] if resets else [f"x{j + 1} signal" for j in range(1, inputs)],
    )
    native = {Gate("rz", (0,), controls=selecting(index, 0)).label: count * inputs}
    is_small = cnots <= CNOTS_BUILT_AT_ONCE
    return Circuit(
        gates=tuple(gates()) if is_small else DeferredGates(gates, native, {"cx": cnots, "rz": cnots}),
        wires=("test", *(f"term {place}" for place in range(len(index))), *signals[: inputs - 1]),
        variables=tuple(f"x{axis + 1}" for axis in range(inputs)),
        parameters=count,
        scale=float(np.abs(weights).sum()),
    )
