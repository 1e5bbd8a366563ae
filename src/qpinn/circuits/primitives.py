"""Jobs for a user's Sampler or Estimator, within a provider's limits."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.circuits.backends import MOST_DRAWN_SHOTS, Estimates, shot_variance
from qpinn.circuits.devices import two_qubit_gates
from qpinn.errors import InputError, quoted
from qpinn.extras import extra

Program = tuple[Any, Array, Array | None]
"""A Qiskit circuit, a row of its parameters' values for each run, and each run's shots."""

_Part = tuple[int, Array]
"""The place of a program, and some of its rows."""

# In one job, as IBM allows.
_MOST_TWO_QUBIT_GATES = 5_000_000
# Where Qiskit's, Aer's and IBM's primitives keep a simulator's seed.
_SEEDS = ("_seed", "options.seed_simulator", "options.run_options.seed_simulator", "options.simulator.seed_simulator")


class Primitive:
    def __init__(self, primitive: Any, seed: int) -> None:
        kinds, self._primitive = extra("qiskit.primitives"), primitive
        if isinstance(primitive, type) or not callable(getattr(primitive, "run", None)) or hasattr(primitive, "target"):
            raise InputError(f"sampler: {quoted(primitive)} is not a Sampler or an Estimator. Give one of Qiskit's V2.")
        self.is_estimator = isinstance(primitive, kinds.BaseEstimatorV2)
        self._seeds = list(_seeds_of(primitive))
        self._rng = np.random.default_rng([seed, *(abs(own[name]) for own, name in self._seeds)])

    def run(self, programs: Sequence[Program]) -> list[Estimates]:
        found = [(np.empty(len(values)), np.empty(len(values))) for _, values, _ in programs]
        # Every job is submitted before any is waited for, unless each needs a seed of its own.
        jobs = [(parts, shots, self._submit(programs, parts, shots)) for parts, shots in _jobs(programs)]
        for parts, shots, job in jobs:
            for (place, rows), result in zip(parts, job.result(), strict=True):
                found[place][0][rows], found[place][1][rows] = self._read(result, shots)
        return found

    def _submit(self, programs: Sequence[Program], parts: list[_Part], shots: int | None) -> Any:
        with self._fresh_seed():
            if self.is_estimator:
                pubs = [(programs[k][0], _first_z(programs[k][0]), programs[k][1][rows]) for k, rows in parts]
                job = self._primitive.run(pubs, precision=shots and shots**-0.5)
            else:
                job = self._primitive.run([(programs[k][0], programs[k][1][rows]) for k, rows in parts], shots=shots)
            if self._seeds:
                job.result()
        return job

    def _read(self, result: Any, shots: int | None) -> Estimates:
        if not self.is_estimator:
            means = 1 - 2 * result.data.test.bitcount().mean(axis=-1)
            return means, shot_variance(means, shots)
        # A simulator may add noise of the precision asked for, and report none.
        errors, precision = np.ravel(result.data.stds), result.metadata.get("target_precision") or 0.0
        return np.ravel(result.data.evs), np.where(errors > 0, errors, precision) ** 2

    @contextmanager
    def _fresh_seed(self) -> Iterator[None]:
        """A simulator with a fixed seed draws the same numbers in every job, or even in every run. Their errors would
        then not be independent, as the error bars take them to be."""
        kinds, usual = extra("qiskit.primitives"), [own[name] for own, name in self._seeds]
        takes_generator = isinstance(self._primitive, kinds.StatevectorSampler | kinds.StatevectorEstimator)
        try:
            for own, name in self._seeds:
                own[name] = self._rng if takes_generator else int(self._rng.integers(2**31 - 1))
            yield
        finally:
            for (own, name), seed in zip(self._seeds, usual, strict=True):
                own[name] = seed


def _seeds_of(primitive: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Each fixed seed, as a dict and its key."""
    for *parents, name in (path.split(".") for path in _SEEDS):
        owner = primitive
        for parent in parents:
            owner = getattr(owner, parent, None)
        held = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
        if isinstance(held.get(name), int | np.integer):
            yield held, name


def _first_z(program: Any) -> Any:
    """Z on the qubit that was the first before transpiling."""
    qubit = program.layout.final_index_layout()[0] if program.layout else 0
    return extra("qiskit.quantum_info").SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], program.num_qubits)


def _jobs(programs: Sequence[Program]) -> Iterator[tuple[list[_Part], int | None]]:
    """As few as the limits allow. All runs of one job have the same shots."""
    counts = [np.zeros(len(values), int) if shots is None else shots for _, values, shots in programs]
    gates = [two_qubit_gates(program) for program, _, _ in programs]
    for shots in np.unique(np.concatenate(counts)).tolist():
        parts: list[_Part] = []
        room = 1.0
        for place, own in enumerate(counts):
            rows = np.flatnonzero(own == shots)
            size = min(max(shots / MOST_DRAWN_SHOTS, gates[place] / _MOST_TWO_QUBIT_GATES, 1e-5), 1)
            while len(rows):
                if not (fitting := int(room / size + 1e-9)):
                    yield parts, shots or None
                    parts, room = [], 1.0
                    continue
                parts.append((place, rows[:fitting]))
                rows, room = rows[fitting:], room - size * len(rows[:fitting])
        yield parts, shots or None
