"""Measure a weighted sum of Pauli words with a backend, which can only measure Z on qubit 0."""

from collections.abc import Iterable, Sequence

import numpy as np

from qpinn.circuits.constructions import TEST, preparation
from qpinn.circuits.gates import Gate, cnot, selecting

Observable = tuple[tuple[float, str], ...]
"""Pairs of a weight and a Pauli word. A word has 'i', 'x', 'y' or 'z' for every qubit, and is not all 'i'."""

Wired = tuple[tuple[Gate, ...], tuple[str, ...]]
"""Gates, and the names of their wires."""


def measuring_word(gates: Sequence[Gate], word: str) -> Wired:
    """Append gates that compute the word's parity on one of its qubits, and renumber that qubit as qubit 0."""
    first, *others = qubits = [qubit for qubit, pauli in enumerate(word) if pauli != "i"]
    turns = {"x": Gate("h", ()), "y": Gate("rx", (), np.pi / 2)}
    ending = [turns[word[qubit]]._replace(targets=(qubit,)) for qubit in qubits if word[qubit] in turns]
    places = list(range(len(word)))
    places[0], places[first] = first, 0
    return _moved([*gates, *ending, *(cnot(each, first) for each in others)], places), tuple(f"q{k}" for k in places)


def measuring_sum(gates: Sequence[Gate], observable: Observable) -> Wired:
    """Return one circuit whose <Z> is the observable's expectation divided by the sum of its weights' magnitudes.

    With several words, it is a Hadamard test in which an index register selects a word in proportion to its weight.
    """
    weights, qubits = np.array([weight for weight, _ in observable]), len(observable[0][1])
    if len(weights) == 1:
        own, wires = measuring_word(gates, observable[0][1])
        return (*own, *[Gate("rx", (0,), np.pi)] * bool(weights[0] < 0)), wires
    index = range(1, 1 + (len(weights) - 1).bit_length())
    # A rotation by pi about a word equals the word times -i. The Rz on the test qubit cancels that factor.
    words = [
        Gate(
            "r" + word.replace("i", ""),
            tuple(index.stop + qubit for qubit, pauli in enumerate(word) if pauli != "i"),
            float(np.copysign(np.pi, weight)),
            controls=TEST + selecting(index, number),
        )
        for number, (weight, word) in enumerate(observable)
    ]
    test = [Gate("h", (0,)), *preparation(weights, index), *words, Gate("rz", (0,), np.pi / 2), Gate("h", (0,))]
    wires = "test", *(f"term {place}" for place in range(len(index))), *(f"q{qubit}" for qubit in range(qubits))
    return (*_moved(gates, range(index.stop, index.stop + qubits)), *test), wires


def _moved(gates: Iterable[Gate], places: Sequence[int]) -> tuple[Gate, ...]:
    return tuple(
        gate._replace(
            targets=tuple(places[qubit] for qubit in gate.targets),
            controls=tuple((places[qubit], value) for qubit, value in gate.controls),
        )
        for gate in gates
    )
