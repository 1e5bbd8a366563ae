"""The layouts 'fused' and 'split', which exploit the fact that the inputs are classical.

At a given point, a chain of any length multiplies out to one 2 by 2 matrix. In the fused layout, each register applies
those matrices in place of its chains. In the split layout, the term and selector qubits, which act only as controls,
are also summed over classically. Each remaining circuit is a Hadamard test with one CNOT for each input.

Angles here are arrays, with an entry for each point or circuit. A qubit's state is held as its pair of amplitudes on
|+> and |->.
"""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.chains import amplitudes
from qpinn.circuits.constructions import TEST, PauliRotation, preparation
from qpinn.circuits.gates import Controls, Gate, cnot, selecting
from qpinn.errors import InputError

MOST_SUMMED = 2**16
"""The most circuits that the split layout may sum at one point."""

_MOST_FUSED_CNOTS = 10**6
_ROUNDING = 1e-13


class Products(NamedTuple):
    """The weights, phases and entangling layer that define a sum of products of chains.

    Term r runs the phases `chains[j][selector][terms[r, j]]` on input j. The layer follows the chains.
    """

    weights: Array
    chains: Sequence[Sequence[Any]]
    terms: Array
    layer: Sequence[PauliRotation] = ()

    def amplitudes(self, axis: int, angles: Array) -> Array:
        """Return the amplitudes on |0> and |1> of the state after each chain of one input, divided by sqrt(2): shape
        (2, selectors, rows, points)."""

        def of(rows: Any) -> Array:
            if isinstance(rows, np.ndarray):
                return amplitudes(rows, angles)
            return np.concatenate([amplitudes(each[None], angles) for each in rows], axis=1)

        return np.stack([of(rows) for rows in self.chains[axis]], axis=1)

    @property
    def turning(self) -> list[PauliRotation]:
        """The gates of the layer whose angle is not zero."""
        return [gate for gate in self.layer if gate.angle]

    def is_linked(self, axis: int) -> bool:
        return any(qubit // 2 == axis for gate in self.turning for qubit in gate.qubits)


def _state(amplitudes: Array) -> tuple[Array, Array]:
    return amplitudes[0] + amplitudes[1], amplitudes[0] - amplitudes[1]


def _multiplexed(plus: Array, minus: Array, qubit: int, controls: Sequence[Controls], whole: bool) -> Iterator[Gate]:
    """Yield multiplexed rotations that take |+> to each state (plus, minus), under that state's controls.

    If `whole` is false, only the amplitude on |+> is reproduced, which takes fewer rotations.
    """
    if whole:
        total, gap = -np.angle(plus), np.angle(minus) + np.pi / 2
        stages = [("rx", total - gap), ("rz", 2 * np.arctan2(np.abs(minus), np.abs(plus))), ("rx", total + gap)]
    else:
        signs = np.where(plus.real < 0, -1, 1)
        stages = [("rz", 2 * np.arctan2(np.abs(minus), signs * np.abs(plus)))]
        if np.abs(plus.imag).max() > _ROUNDING:
            stages.insert(0, ("rx", -2 * np.angle(signs * plus)))
    for name, angles in stages:
        yield from (Gate(name, (qubit,), angle, None, own) for angle, own in zip(angles, controls, strict=True))


def fused_gates(products: Products, angles: Array) -> tuple[list[Gate], list[str]]:
    """Return the gates of the fused layout for rows of input angles, and the names of the qubits."""
    weights, index = products.weights, range(1, 1 + (len(products.weights) - 1).bit_length())
    if (size := 4 * len(products.chains) << len(index)) > _MOST_FUSED_CNOTS:
        raise InputError(f"layout: fused, this circuit has over {size:,} CNOTs. Choose the layout 'split'.")
    wires = ["test", *(f"term {place}" for place in range(len(index)))]
    body: list[Gate] = []
    places: dict[int, int] = {}
    for axis, chains in enumerate(products.chains):
        selector = [len(wires)] * (len(chains) > 1)
        wires += [f"x{axis + 1} selector"] * len(selector) + [f"x{axis + 1} signal"]
        places |= {2 * axis: len(wires) - 2, 2 * axis + 1: len(wires) - 1}
        own = products.amplitudes(axis, angles[:, axis])[:, :, products.terms[:, axis]]
        own = own * np.where((weights < 0) & (axis == 0), -1, 1)[:, None]
        controls = [
            TEST + selecting(index, term) + selecting(selector, value)
            for value, term in np.ndindex(len(chains), len(weights))
        ]
        plus, minus = _state(own.reshape(2, len(controls), -1))
        body += _multiplexed(plus, minus, len(wires) - 1, controls, products.is_linked(axis))
    for word, qubits, angle in products.turning:
        body.append(Gate("r" + word, tuple(places[q] for q in qubits), angle + 0 * angles[:, 0], None, TEST))
    opening = [Gate("h", (qubit,)) for qubit in (0, *range(index.stop, len(wires)))]
    return [*opening, *preparation(weights, index), *body, Gate("h", (0,))], wires


class Split:
    """The circuits of the split layout. Their <Z>, multiplied by `weights`, add up to the sum of products.

    If there would be more than `most` circuits, that many are sampled in proportion to their weights, and `is_sampled`
    is true. A selector that the layer rotates about X or Y cannot be summed classically, and stays a qubit.
    """

    def __init__(self, products: Products, most: int = MOST_SUMMED, rng: np.random.Generator | None = None) -> None:
        self._products, layer = products, products.turning
        self._kept = {
            q // 2 for gate in layer for q, p in zip(gate.qubits, gate.paulis, strict=True) if p != "z" and not q % 2
        }
        options = [self._options(axis)[rows] for axis, rows in enumerate(products.terms.T)]
        counts = np.prod([each.sum(axis=1, dtype=float) for each in options], axis=0) * (products.weights != 0)
        shares = products.weights / np.prod([float(each.shape[1]) for each in options])
        self.is_sampled = bool(counts.sum() > most)
        if not self.is_sampled:
            rows = [
                (r, *own) for r in np.flatnonzero(counts) for own in product(*(np.flatnonzero(o[r]) for o in options))
            ]
            self._terms, *self._selectors = np.transpose(rows) if rows else np.zeros((1 + len(options), 1), int)
            self.weights = shares[self._terms] * bool(rows)
        elif rng is None:
            raise InputError(
                f"layout: split, this is a sum of {counts.sum():.3g} circuits, and the limit is {most:,}. Give "
                "shots, so that they can be sampled, or choose the layout 'compact'."
            )
        else:
            sizes = np.abs(shares) * counts
            self._terms = rng.choice(len(sizes), most, p=sizes / sizes.sum())
            self._selectors = [(o[self._terms] * (1 + rng.random((most, o.shape[1])))).argmax(axis=1) for o in options]
            self.weights = np.sign(shares[self._terms]) * sizes.sum() / most
        self._flips = _balanced(self.weights)
        self.weights = self.weights * self._flips

    def _options(self, axis: int) -> Array:
        """Return which chains of one input need to be run: shape (rows, selectors).

        If a factor is even or odd, one of its two chains is zero everywhere and can be skipped.
        """
        chains = self._products.chains[axis]
        if axis in self._kept or self._products.is_linked(axis):
            return np.ones((len(chains[0]), 1 if axis in self._kept else len(chains)), bool)
        angles = np.linspace(0, np.pi, 2 * max(map(len, chains[-1])) + 1)
        return np.asarray(np.abs(self._products.amplitudes(axis, angles).sum(axis=0)).max(axis=2).T > _ROUNDING)

    def gates(self, angles: Array) -> tuple[list[Gate], list[str]]:
        """Return the gates for rows of input angles, and the names of the qubits. In each gate's array of angles, the
        circuits of one row are adjacent."""
        products, count, inputs = self._products, len(angles), range(len(self._selectors))
        wires = [
            "test",
            *(f"x{axis + 1} signal" for axis in inputs),
            *(f"x{j + 1} selector" for j in sorted(self._kept)),
        ]
        places = {2 * j + 1: 1 + j for j in inputs} | {2 * j: wires.index(f"x{j + 1} selector") for j in self._kept}
        phase, turns, layer = self._layer(places, count)
        body: list[Gate] = []
        for axis, selectors in enumerate(self._selectors):
            own, rows = products.amplitudes(axis, angles[:, axis]).swapaxes(2, 3), products.terms[self._terms, axis]
            if axis in self._kept:
                controls = [(*TEST, (places[2 * axis], value)) for value in (0, 1)]
                body += _multiplexed(*_state(own[..., rows].reshape(2, 2, -1)), 1 + axis, controls, True)
                continue
            own = own[:, selectors, :, rows].transpose(1, 2, 0).reshape(2, -1)
            plus, minus = _state(own * np.exp(np.outer([-0.5j, 0.5j], turns[axis])))
            # Up to a phase, a reflection takes |+> to any state, and a controlled reflection needs only one CNOT. The
            # phase is applied to the test qubit.
            tilt, phase = np.arctan2(np.abs(minus), np.abs(plus)), phase + np.angle(plus)
            body += [Gate("ry", (1 + axis,), -tilt), cnot(0, 1 + axis)]
            if any(1 + axis in gate.qubits for gate in layer):
                turn = np.angle(minus) - np.angle(plus) + np.pi
                body += [Gate("ry", (1 + axis,), tilt), Gate("rx", (1 + axis,), turn)]
        opening = [Gate("h", (qubit,)) for qubit in range(len(wires))]
        return [*opening, *body, *layer, Gate("rz", (0,), np.angle(np.exp(1j * phase))), Gate("h", (0,))], wires

    def _layer(self, places: dict[int, int], count: int) -> tuple[Array, Array, list[Gate]]:
        """Return the entangling layer in three parts: the phase that it and the sign flips add to the test qubit, the
        angle of an Rz after each input's chain, and the remaining gates."""
        layer, gates = self._products.turning, []
        phase = np.tile(np.pi * (self._flips < 0), count)
        turns, is_diagonal = np.zeros((len(self._selectors), len(phase))), all(set(g.paulis) == {"z"} for g in layer)
        for word, qubits, size in layer:
            angle = size * np.tile(
                np.prod([1 - 2 * self._selectors[q // 2] * (q not in places) for q in qubits], 0), count
            )
            pairs = [(p, places[q]) for p, q in zip(word, qubits, strict=True) if q in places]
            targets = tuple(place for _, place in pairs)
            if not pairs:
                phase = phase - angle / 2
            elif not is_diagonal:
                gates.append(Gate("r" + "".join(p for p, _ in pairs), targets, angle, None, TEST))
            elif len(targets) == 1:
                turns[targets[0] - 1] += angle
            else:
                # A controlled rotation is the product of two rotations by half the angle. One acts on the signal qubits
                # alone, and so does not affect the measurement. The other is applied by computing their parity on the
                # test qubit, which already shares a CNOT with each of them.
                parity = [cnot(target, 0) for target in targets]
                gates += [*parity, Gate("rz", (0,), -angle / 2), *parity[::-1]]
        return phase, turns, gates


def _balanced(weights: Array) -> Array:
    """Return a sign for each weight such that the signed weights sum to nearly zero. A bias that is the same in every
    run then cancels."""
    signs, total = np.ones(len(weights)), 0.0
    for place in np.argsort(-np.abs(weights), kind="stable").tolist():
        signs[place] = -1 if total * weights[place] > 0 else 1
        total += signs[place] * weights[place]
    return signs
