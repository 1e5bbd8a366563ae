"""Pack runs of circuits into jobs that keep within the limits on IBM's page "Job limits"."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.backends import MOST_DRAWN_SHOTS
from qpinn.circuits.devices import two_qubit_gates

Program = tuple[Any, Array, Array | None]
"""A Qiskit circuit, a row of its parameters' values for each run, and each run's shots."""

Part = tuple[int, Array]
"""The index of a program, and the indices of those of its rows that go into one job."""

_MOST_INSTRUCTIONS = 26_800_000
"""The most control-system instructions on any one qubit in a job. A circuit counts once for each parameter row."""
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "sx": 2, "x": 2, "measure": 10, "reset": 17}
# The instructions to initialise a qubit in each run, and for a gate that is not listed above. Such a gate on one qubit
# becomes at most three rz and two sx.
_INITIALISATION, _ONE_QUBIT, _TWO_QUBITS = 50, 7, 5
# Limits on gate counts. IBM's page states them per circuit in one place and per job in another, so they are applied per
# job, which is the stricter reading.
_MOST_GATES, _MOST_TWO_QUBIT_GATES = {"rz": 30_000_000, "sx": 20_000_000}, 5_000_000
# The most runs in a job, as a simulator holds a whole job in memory.
_MOST_RUNS = 100_000


def pack(programs: Sequence[Program], *, one_program_a_job: bool = False) -> Iterator[tuple[list[Part], int | None]]:
    """Yield the parts of each job, and the number of shots that all its runs share.

    A run that exceeds the limits by itself gets its own job, as another provider may accept it.
    """
    counts = [np.zeros(len(values), int) if shots is None else shots for _, values, shots in programs]
    shares = [_share_of_a_job(program) for program, _, _ in programs]
    for shots in np.unique(np.concatenate(counts)).tolist():
        parts: list[Part] = []
        room = 1.0
        for place, own in enumerate(counts):
            rows, size = np.flatnonzero(own == shots), min(max(shots / MOST_DRAWN_SHOTS, shares[place]), 1)
            while len(rows):
                if not (fitting := int(room / size + 1e-9)) or (parts and one_program_a_job):
                    yield parts, shots or None
                    parts, room = [], 1.0
                    continue
                parts.append((place, rows[:fitting]))
                rows, room = rows[fitting:], room - size * len(rows[:fitting])
        yield parts, shots or None


def _share_of_a_job(program: Any) -> float:
    """Return the fraction of a job that one run of the program uses, under whichever limit is the tightest."""
    load: Counter[Any] = Counter()
    for each in program.data:
        cost = _INSTRUCTIONS.get(each.name, _ONE_QUBIT if len(each.qubits) == 1 else _TWO_QUBITS)
        for qubit in each.qubits:
            load[qubit] += cost
    # An Estimator adds the measurement itself.
    gates = program.count_ops()
    busiest = max(load.values(), default=0) + _INITIALISATION + _INSTRUCTIONS["measure"] * ("measure" not in gates)
    return max(
        busiest / _MOST_INSTRUCTIONS,
        two_qubit_gates(program) / _MOST_TWO_QUBIT_GATES,
        *(gates.get(name, 0) / most for name, most in _MOST_GATES.items()),
        1 / _MOST_RUNS,
    )
