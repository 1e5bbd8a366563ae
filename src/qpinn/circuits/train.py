"""Build the circuit of a tensor train: a Hadamard test of its cores in turn, each block-encoded on a bond register.

A core sum_j A_j T_j(x) is applied as a linear combination of unitaries. An index register holds j with a probability
proportional to the norm |A_j|, and T_j comes from j applications of the paper's signal operator. With the SVD A_j =
|A_j| U S V', the orthogonal U and V act on the bond register, and S rotates one more qubit. Only the part of the state
in which all these ancillas have returned to zero contributes to the test qubit's coherence. They can therefore be reset
and reused, and no outcome is discarded.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import CNOTS_BUILT_AT_ONCE, TEST, preparation
from qpinn.circuits.gates import DeferredGates, Gate, selecting
from qpinn.circuits.rotations import angles_of, matrices_of, rotation_gates

Shapes = Sequence[tuple[int, ...]]
"""The shape of each core: (degree + 1, bond before, bond after)."""


class EncodedCore(NamedTuple):
    """The block encoding of one core. For each degree j it holds the norm |A_j|, and the angles of U, S and V."""

    weights: Array
    left: Array
    singular: Array
    right: Array

    @classmethod
    def of(cls, core: Array) -> Self:
        size = 2 ** _widths(core.shape)[1]
        lefts, sizes, rights = np.linalg.svd(np.pad(core, [(0, 0), *((0, size - each) for each in core.shape[1:])]))
        (left, first), (right, second) = (
            map(np.array, zip(*map(angles_of, each), strict=True)) for each in (lefts, rights.swapaxes(1, 2))
        )
        shares = first * second * sizes / sizes[:, :1].clip(1e-300)
        return cls(sizes[:, 0], left, 2 * np.arccos(shares.clip(-1, 1)), right)

    def decoded(self) -> Array:
        """Return the core that these angles encode, padded to the size of its bond register."""
        sizes = self.weights[:, None, None] * np.cos(self.singular / 2)[:, None]
        return np.asarray(matrices_of(self.left) * sizes @ matrices_of(self.right).swapaxes(1, 2))


def _widths(shape: tuple[int, ...]) -> tuple[int, int]:
    """Return the numbers of qubits in a core's index register and in its bond register."""
    return (shape[0] - 1).bit_length(), (max(shape[1:]) - 1).bit_length()


def train_qubits(shapes: Shapes, *, resets: bool) -> int:
    """Count the test qubit, the bond register and the ancillas: an index register, a signal qubit and a qubit for the
    singular values. Each core has its own ancillas, unless `resets` lets all cores share them."""
    indices, bonds = np.transpose(list(map(_widths, shapes)))
    return int(1 + bonds.max() + (np.max if resets else np.sum)(indices + 2))


def train_cnots(shapes: Shapes) -> int:
    """Count the circuit's CNOTs. A multiplexed rotation has one for each state of its controls."""
    total = 0
    for index, bond in map(_widths, shapes):
        prepare, layers = max(2**index - 2, 0), 2**bond - 1
        total += 2 * prepare + 4 * index + 2 * layers * 2 ** (index + bond) + 2 ** (1 + index + bond)
    return total


def train_circuit(cores: Sequence[EncodedCore], *, resets: bool) -> Circuit:
    shapes = [(*core.singular.shape, core.singular.shape[1]) for core in cores]
    bond = range(1, 1 + max(_widths(shape)[1] for shape in shapes))
    roles = [["signal", "singular", *(f"degree {k}" for k in range(_widths(shape)[0]))] for shape in shapes]
    own = [max(roles, key=len)] if resets else [[f"x{j + 1} {role}" for role in each] for j, each in enumerate(roles)]
    firsts = bond.stop + np.cumulative_sum(list(map(len, own)), include_initial=True)

    def gates() -> Iterator[Gate]:
        yield Gate("h", (0,))
        for axis, core in enumerate(cores):
            ancillas = range(first := int(firsts[0 if resets else axis]), first + len(roles[axis]))
            yield from _core_gates(core, axis, bond[len(bond) - _widths(shapes[axis])[1] :], ancillas)
            yield from (Gate("reset", (qubit,)) for qubit in ancillas if resets and axis < len(cores) - 1)
        yield Gate("h", (0,))

    cnots, angles = train_cnots(shapes), sum(part.size for core in cores for part in core)
    is_small = cnots <= CNOTS_BUILT_AT_ONCE
    return Circuit(
        gates=tuple(gates()) if is_small else DeferredGates(gates, {"ry": angles}, {"cx": cnots, "ry": cnots}),
        wires=("test", *(f"bond {place}" for place in range(len(bond))), *(name for each in own for name in each)),
        variables=tuple(f"x{axis + 1}" for axis in range(len(cores))),
        parameters=angles,
        scale=math.prod(float(core.weights.sum()) for core in cores),
    )


def _core_gates(core: EncodedCore, axis: int, bond: range, ancillas: range) -> Iterator[Gate]:
    """Yield the gates of one core. The bond register holds a row vector, so the gates apply the core's transpose."""
    (signal, singular), index = ancillas[:2], ancillas[2:]
    prepare = list(preparation(core.weights, index, in_full=True))
    controls = [TEST + selecting(index, degree) for degree in range(len(core.weights))]
    yield from prepare
    for bit, qubit in enumerate(reversed(index)):
        yield Gate("rx", (signal,), -2.0 * 2**bit, axis, (*TEST, (qubit, 1)))
    yield from rotation_gates(core.left, bond, controls, inverse=True)
    for own, angles in zip(controls, core.singular.tolist(), strict=True):
        yield from (Gate("ry", (singular,), a, None, own + selecting(bond, state)) for state, a in enumerate(angles))
    yield from rotation_gates(core.right, bond, controls, inverse=False)
    yield from (gate._replace(angle=-gate.angle) for gate in reversed(prepare))
