"""Build the paper's circuits from their phases. Each circuit is a Hadamard test on qubit 0."""

from collections.abc import Iterable, Iterator, Sequence, Sized
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qpinn.arguments import LIST, Kind, checked
from qpinn.arrays import Array, finite_array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.gates import Controls, DeferredGates, Gate, selecting, signal
from qpinn.circuits.lowering import cnots_for
from qpinn.errors import InputError, choose, quoted

LAYOUTS = ("compact", "paper", "fused", "split")
UNFUSED_LAYOUTS = LAYOUTS[:2]
"""The layouts that run the chains gate by gate. Only these can leave the inputs free."""
# The gates of a circuit with more CNOTs than this are built only on demand. Building this many takes about a second.
CNOTS_BUILT_AT_ONCE = 100_000
TEST: Controls = ((0, 1),)


class PauliRotation(NamedTuple):
    """One gate of the entangling layer of `tensor_circuit`: the rotation `exp(-i angle P/2)` about a Pauli word P.

    Attributes:
        paulis: The word P, with a letter 'x', 'y' or 'z' for each of `qubits`, such as 'zz' or 'xy'.
        qubits: The distinct register qubits that it acts on. With inputs counted from 0, qubit 2j is the selector of
            input j, and qubit 2j + 1 is its signal.
        angle: The angle, in radians.
    """

    paulis: str
    qubits: tuple[int, ...]
    angle: float


def _tuples(length: int, words: str) -> Kind:
    """Return the argument check for a list of tuples of this `length`. An iterator can be read only once, so its
    entries are not checked."""

    def holds(given: Any) -> bool:
        parts = () if isinstance(given, Iterator) else given
        return LIST.holds(given) and all(isinstance(part, Sized) and len(part) == length for part in parts)

    return Kind(holds, words)


@checked()
def chain(phases: Any) -> Circuit:
    """Return the circuit of one chain of quantum signal processing, which computes `Re <+|U(x1)|+>`.

    The chain U applies `Rz(phases[0])`, and then `S(x1)` and `Rz(phase)` for each further phase. Here
    `Rz(a) = exp(-i a Z/2)` and `S(x) = Rx(-2 arccos x)`. The circuit's one variable, `x1`, lies in [-1, 1].

    Args:
        phases: A vector of L + 1 angles for the degree L, such as one row of the result of `chain_phases`.

    Raises:
        InputError: If `phases` is not a vector of finite numbers.
    """
    return product_of_chains([phases])


@checked(phases=LIST)
def product_of_chains(phases: Sequence[Any]) -> Circuit:
    """Return the circuit that computes `Re prod_j <+|U_j(x_j)|+>`, with one `chain` and one qubit for each input.

    Args:
        phases: A vector of phases for each input. Their lengths may differ. The variables are `x1`, `x2` and so on.

    Raises:
        InputError: If `phases` is not a list of vectors of finite numbers.
    """
    return sum_of_chain_products([1.0], [phases])


@checked(phases=Kind(lambda terms: LIST.holds(terms) and all(map(LIST.holds, terms)), "a list of lists of chains"))
def sum_of_chain_products(weights: Any, phases: Sequence[Sequence[Any]]) -> Circuit:
    """Return the circuit that computes `Re sum_i weights[i] prod_j <+|U_ij(x_j)|+>`, where each U is a `chain`.

    If each chain computes a power of its input, this is the paper's sum of monomials. The terms are prepared with
    amplitudes that follow their weights, so their number need not be a power of two.

    Args:
        weights: A vector with one weight, of either sign, for each term.
        phases: `phases[i][j]` is the vector of phases of term i's chain for input j.

    Returns:
        A circuit in the variables `x1`, `x2` and so on. Its `scale` is the sum of the weights' magnitudes.

    Raises:
        InputError: If there is not one term for each weight, or the terms have different numbers of chains.
    """
    weights = finite_array(weights, "weights", 1)
    terms = [[finite_array(each, "phases", 1) for each in term] for term in phases]
    if len(terms) != len(weights) or not terms[0] or len({len(term) for term in terms}) != 1:
        raise InputError("phases: give one term for each weight, and in each term one chain for each input.")
    index = range(1, 1 + (len(weights) - 1).bit_length())
    body = [
        gate
        for number, (weight, term) in enumerate(zip(weights, terms, strict=True))
        for axis, each in enumerate(term)
        for gate in _chain(_signed(each, weight, axis), index.stop + axis, axis, TEST + selecting(index, number))
    ]
    wires = [f"x{axis + 1}" for axis in range(len(terms[0]))]
    return _hadamard_test(weights, body, wires, len(wires), sum(each.size for term in terms for each in term))


@checked(registers=_tuples(2, "a list of pairs of phases"), layer=_tuples(3, "a list of PauliRotations"))
def tensor_circuit(
    weights: Any, registers: Sequence[tuple[Any, Any]], *, layer: Iterable[Any] = (), layout: str = "compact"
) -> Circuit:
    """Return the paper's tensor-decomposed circuit, which computes `Re sum_r weights[r] prod_j z_rj(x_j)`.

    Each input has a register of two qubits. Its selector qubit chooses between a short and a long `chain` on its signal
    qubit, and z is the mean of `<+|U|+>` over the two. `register_phases` finds the phases for given polynomials. The
    formula holds as written if there is no `layer`.

    Args:
        weights: A vector (R,) of the terms' weights, of either sign. One weight gives the rank-one circuit. One weight
            and one register give a polynomial in one variable, on three qubits.
        registers: For each input, a pair of the phases of its short chains (R, L) and of its long chains (R, L + 1).
            The degree L may differ between inputs.
        layer: The entangling layer, as `PauliRotation`s that follow the chains, in time order.
        layout: 'compact' shares each signal rotation S among all chains of a register. 'paper' controls every gate of
            every chain, which takes many more CNOTs.

    Returns:
        A circuit in the variables `x1`, `x2` and so on. Its `scale` is the sum of the weights' magnitudes.

    Raises:
        InputError: If the shapes do not agree, a rotation does not fit the registers, or the layout is unknown.
    """
    choose("layout", layout, UNFUSED_LAYOUTS)
    weights = finite_array(weights, "weights", 1)
    pairs = [(finite_array(short, "phases", 2), finite_array(long, "phases", 2)) for short, long in registers]
    if not pairs or any(len(s) != len(weights) or long.shape != (len(s), s.shape[1] + 1) for s, long in pairs):
        raise InputError(
            f"registers: give, for each input, phases of the shapes (R, L) and (R, L + 1), with R = {len(weights)}."
        )
    index = range(1, 1 + (len(weights) - 1).bit_length())
    terms = [TEST + selecting(index, number) for number in range(len(weights))]
    register = _compact_register if layout == "compact" else _paper_register
    body: list[Gate] = []
    for axis, (short, long) in enumerate(pairs):
        chains = [np.array([_signed(row, w, axis) for row, w in zip(c, weights, strict=True)]) for c in (short, long)]
        body += register(chains, terms, index.stop + 2 * axis, axis)
    rotations = [_layer_gate(PauliRotation(*rotation), index.stop, 2 * len(pairs)) for rotation in layer]
    parameters = sum(short.size + long.size for short, long in pairs) + len(rotations)
    return _hadamard_test(weights, body + rotations, _register_wires(len(pairs)), len(pairs), parameters)


def deferred_tensor_circuit(
    weights: Array, registers: Sequence[tuple[Array, Array]], terms: Array, layout: str
) -> Circuit:
    """Return the `tensor_circuit` in which term r uses row `terms[r, j]` of register j's phases. If it is large, its
    gates are built only on demand."""

    def build() -> Circuit:
        own = [(short[rows], long[rows]) for (short, long), rows in zip(registers, terms.T, strict=True)]
        return tensor_circuit(weights, own, layout=layout)

    rank, steps = len(weights), sum(long.shape[1] for _, long in registers)
    controls, phases = 2 + (rank - 1).bit_length(), rank * (2 * steps - len(registers))
    # The compact layout has one multiplexed rotation for each step's phases. The paper's layout controls every phase
    # and every S separately.
    signals = phases - 2 * rank * len(registers) if layout == "paper" else 0
    cnots = (phases + signals) * cnots_for(controls) if signals else (4 * steps + 1) * 2 ** (controls - 2)
    if cnots <= CNOTS_BUILT_AT_ONCE:
        return build()
    native = {f"c{controls}rz": phases} | ({f"c{controls}rx": signals} if signals else {})
    outline = _hadamard_test(weights[:1], [], _register_wires(len(registers)), len(registers), 0)
    return replace(
        outline,
        gates=DeferredGates(lambda: build().gates, native, {"cx": cnots, "rz": cnots}),
        wires=("test", *(f"term {place}" for place in range(controls - 2)), *outline.wires[1:]),
        parameters=phases + rank,
        scale=float(np.abs(weights).sum()),
    )


def _register_wires(inputs: int) -> list[str]:
    return [f"x{axis + 1} {role}" for axis in range(inputs) for role in ("selector", "signal")]


def _signed(phases: Array, weight: float, axis: int) -> Array:
    """Apply a negative weight's sign with no extra gate, by adding 2 pi to input 0's first phase: Rz(a + 2 pi) =
    -Rz(a)."""
    return phases + 2 * np.pi * (weight < 0 and axis == 0) * (np.arange(len(phases)) == 0)


def _chain(phases: Array, qubit: int, axis: int, controls: Controls) -> Iterator[Gate]:
    for step, phase in enumerate(phases.tolist()):
        if step:
            yield signal(qubit, axis, controls)
        yield Gate("rz", (qubit,), phase, controls=controls)


def _paper_register(chains: list[Array], terms: list[Controls], selector: int, axis: int) -> Iterator[Gate]:
    for number, term in enumerate(terms):
        for value, phases in enumerate(chains):
            yield from _chain(phases[number], selector + 1, axis, (*term, (selector, value)))


def _compact_register(chains: list[Array], terms: list[Controls], selector: int, axis: int) -> Iterator[Gate]:
    """Yield the gates of one register in the compact layout, where all chains share uncontrolled S gates.

    In the idle branch, where the test qubit is 0, pairs of S cancel: Rz(-pi) S Rz(pi) S = 1.
    """
    qubit, degree = selector + 1, chains[0].shape[1]
    for step in range(degree + 1):
        unpaired = step == degree and degree % 2 == 1
        if step and not unpaired:
            yield signal(qubit, axis)
        if step == degree:
            # The last S must act on the long chain but not the short one. For an even degree it also acts on the idle
            # branch, to complete a pair.
            yield signal(qubit, axis, (*TEST, (selector, int(unpaired))), inverse=not unpaired)
        idle = 0.0 if step == 0 or unpaired else np.pi if step % 2 else -np.pi
        if idle:
            yield Gate("rz", (qubit,), idle)
        for number, term in enumerate(terms):
            for value, phases in enumerate(chains):
                phase = float(phases[number, step]) if step < phases.shape[1] else 0.0
                if phase != idle:
                    yield Gate("rz", (qubit,), phase - idle, controls=(*term, (selector, value)))


def _layer_gate(rotation: PauliRotation, first: int, count: int) -> Gate:
    word, qubits = str(rotation.paulis).lower(), tuple(rotation.qubits)
    if not word or set(word) - set("xyz") or not len(word) == len(qubits) == len(set(qubits) & set(range(count))):
        raise InputError(
            f"layer: {quoted(rotation)} needs a letter x, y or z for each of its distinct qubits, 0 to {count - 1}."
        )
    angle = float(finite_array(rotation.angle, "layer", 0))
    return Gate("r" + word, tuple(first + qubit for qubit in qubits), angle, controls=TEST)


def preparation(weights: Array, index: range, *, in_full: bool = False) -> Iterator[Gate]:
    """Yield the gates that prepare the amplitudes sqrt(|weight| / sum |weights|) on the `index` qubits, by splitting
    the probability one qubit at a time.

    With `in_full`, rotations by zero are kept, so that k qubits take 2^k - 2 CNOTs whatever the weights.
    """
    shares = np.pad(np.abs(weights), (0, 2 ** len(index) - len(weights)))
    for level, qubit in enumerate(index):
        for branch, (zero, one) in enumerate(shares.reshape(2**level, 2, -1).sum(axis=2)):
            if one or in_full:
                angle = float(2 * np.arctan2(np.sqrt(one), np.sqrt(zero)))
                yield Gate("ry", (qubit,), angle, controls=selecting(index[:level], branch))


def _hadamard_test(weights: Array, body: list[Gate], wires: list[str], inputs: int, angles: int) -> Circuit:
    index = range(1, 1 + (len(weights) - 1).bit_length())
    opening = [Gate("h", (qubit,)) for qubit in (0, *range(index.stop, index.stop + len(wires)))]
    return Circuit(
        gates=(*opening, *preparation(weights, index), *body, Gate("h", (0,))),
        wires=("test", *(f"term {place}" for place in range(len(index))), *wires),
        variables=tuple(f"x{axis + 1}" for axis in range(inputs)),
        # A single weight is a classical factor, not a parameter of the circuit.
        parameters=angles + (len(weights) if len(weights) > 1 else 0),
        scale=float(np.abs(weights).sum()),
    )
