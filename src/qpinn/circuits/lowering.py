"""Rewrite a gate list in CNOTs and one-qubit gates, exactly, global phase included."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import groupby, pairwise

import numpy as np

from qpinn.circuits.gates import Controls, Gate, cnot
from qpinn.errors import InputError
from qpinn.limits import MAX_GATES


def lowered(gates: Iterable[Gate]) -> list[Gate]:
    # Consecutive rotations of one qubit about one axis, with the same control qubits, form one multiplexed rotation.
    runs = [list(run) for _, run in groupby(gates, key=lambda gate: (gate.name, gate.qubits, gate.input))]
    if (
        size := 2 * sum(min(2 ** len(r[0].controls), len(r) * cnots_for(len(r[0].controls))) for r in runs)
    ) > MAX_GATES:
        raise InputError(
            f"In CNOTs this circuit has about {size:,} gates, and the limit is {MAX_GATES:,}. "
            "Use the compact layout or native gates."
        )
    return [gate for run in runs for gate in _lower(run)]


@cache
def cnots_for(controls: int) -> int:
    """Return the CNOTs of one rotation with this many controls, by the cheaper of `_multiplex` and `_halve_controls`.
    The count grows as the square of `controls`."""
    if controls < 5:
        return 2**controls
    return 2 * cnots_for(controls // 2) + 2 * cnots_for(controls - controls // 2)


def _lower(run: Sequence[Gate]) -> Iterator[Gate]:
    first = run[0]
    if not first.is_rotation or (len(first.targets) == 1 and not first.controls):
        yield from run
    elif len(first.targets) > 1:
        for gate in run:
            yield from _lower_pauli_rotation(gate)
    elif first.name == "rx":
        yield Gate("h", first.targets)
        yield from _lower([gate._replace(name="rz") for gate in run])
        yield Gate("h", first.targets)
    elif 2 ** len(first.controls) <= len(run) * cnots_for(len(first.controls)):
        yield from _multiplex(run)
    else:
        for gate in run:
            yield from _halve_controls(gate)


def _multiplex(run: Sequence[Gate]) -> Iterator[Gate]:
    """Yield a multiplexed Ry or Rz, which has an angle for each state of its k controls, using 2^k CNOTs.

    A CNOT reverses the sense of the rotations after it. Visiting every parity of the controls in Gray-code order
    therefore sums the Walsh series of the angles.
    """
    first = run[0]
    controls = [qubit for qubit, _ in first.controls]
    shape = max(np.shape(gate.angle) for gate in run)
    angles = np.zeros((2,) * len(controls) + shape)
    for gate in run:
        angles[tuple(value for _, value in gate.controls)] += gate.angle
    for axis in range(len(controls)):
        low, high = angles.take(0, axis), angles.take(1, axis)
        angles = np.stack([low + high, low - high], axis) / 2
    walsh = list(angles.reshape(2 ** len(controls), -1)) if shape else angles.ravel().tolist()
    codes = [step ^ step >> 1 for step in range(len(walsh))]
    for code, following in pairwise([*codes, 0]):
        if not isinstance(walsh[code], float) or walsh[code]:
            yield Gate(first.name, first.targets, walsh[code], first.input)
        yield cnot(controls[-(code ^ following).bit_length()], first.targets[0])


def _halve_controls(gate: Gate) -> Iterator[Gate]:
    """Decompose a controlled rotation into rotations that each have half of its controls.

    Four rotations by a quarter of the angle, of alternating sign, are separated by flips of the target, which the two
    halves of the controls apply in turn. The quarters add up if both halves are satisfied, and cancel otherwise.
    """
    middle = len(gate.controls) // 2
    halves: tuple[Controls, Controls] = gate.controls[:middle], gate.controls[middle:]
    for step in range(4):
        yield gate._replace(angle=gate.angle / (-4 if step % 2 else 4), controls=())
        # Rx(pi) equals X up to a phase, which the later Rx(-pi) cancels.
        yield from _lower([Gate("rx", gate.targets, np.pi if step < 2 else -np.pi, controls=halves[step % 2])])


def _lower_pauli_rotation(gate: Gate) -> Iterator[Gate]:
    """Decompose a rotation about a Pauli word: change each Pauli's basis to Z, compute the parity on the last target,
    apply the controlled Rz there, and undo the first two steps."""
    turns = {"x": Gate("h", ()), "y": Gate("rx", (), np.pi / 2)}
    before = [turns[p]._replace(targets=(q,)) for p, q in zip(gate.name[1:], gate.targets, strict=True) if p in turns]
    before += [cnot(*pair) for pair in pairwise(gate.targets)]
    yield from before
    yield from _lower([gate._replace(name="rz", targets=gate.targets[-1:])])
    yield from (step._replace(angle=-step.angle) for step in reversed(before))
