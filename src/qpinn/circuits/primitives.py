"""Submit circuits as jobs to a user's Qiskit Sampler or Estimator, and read the results."""

import logging
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from qpinn.circuits.backends import Estimates, shot_variance
from qpinn.circuits.job_limits import Part, Program, pack
from qpinn.errors import InputError, quoted
from qpinn.extras import extra

# The attribute paths at which Qiskit's, Aer's and IBM's primitives keep a simulator's seed. The last path leads to the
# simulator that a primitive wraps.
_SEEDS = (
    "_seed",
    "options.seed_simulator",
    "options.run_options.seed_simulator",
    "options.simulator.seed_simulator",
    "_backend._options._fields.seed_simulator",
)


class Primitive:
    def __init__(self, primitive: Any, seed: int) -> None:
        kinds, self._primitive = extra("qiskit.primitives"), primitive
        if isinstance(primitive, type) or not callable(getattr(primitive, "run", None)) or hasattr(primitive, "target"):
            raise InputError(f"sampler: {quoted(primitive)} is not a Sampler or an Estimator. Give one of Qiskit's V2.")
        self.is_estimator = isinstance(primitive, kinds.BaseEstimatorV2)
        self._seeds = list(_seeds_of(primitive))
        self.restart(seed)

    def restart(self, *seeds: int) -> None:
        self._rng = np.random.default_rng([*seeds, *(abs(own[name]) for own, name in self._seeds)])

    def run(self, programs: Sequence[Program]) -> list[Estimates]:
        found = [(np.empty(len(values)), np.empty(len(values))) for _, values, _ in programs]
        waiting: deque[tuple[list[Part], int | None, Any]] = deque()
        # Some simulators restart from their seed for each program of a job, so seeded programs are sent one to a job.
        packed = pack(programs, one_program_a_job=bool(self._seeds))
        try:
            # Every job is submitted before any is waited for, unless each needs a seed of its own.
            for parts, shots in packed:
                waiting.append((parts, shots, self._submit(programs, parts, shots)))
            while waiting:
                parts, shots, job = waiting[0]
                for (place, rows), result in zip(parts, job.result(), strict=True):
                    found[place][0][rows], found[place][1][rows] = self._read(result, shots)
                waiting.popleft()
        finally:
            _cancel([job for _, _, job in waiting])
        return found

    def _submit(self, programs: Sequence[Program], parts: list[Part], shots: int | None) -> Any:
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
        # A simulator may add noise at the requested precision, yet report a standard error of zero.
        errors, precision = np.ravel(result.data.stds), result.metadata.get("target_precision") or 0.0
        return np.ravel(result.data.evs), np.where(errors > 0, errors, precision) ** 2

    @contextmanager
    def _fresh_seed(self) -> Iterator[None]:
        """Replace the primitive's fixed seeds by fresh ones for the duration of one job.

        A simulator with a fixed seed draws the same numbers in every job, or even in every run. The errors of the runs
        would then not be independent, which the error bars assume.
        """
        kinds, usual = extra("qiskit.primitives"), [own[name] for own, name in self._seeds]
        takes_generator = isinstance(self._primitive, kinds.StatevectorSampler | kinds.StatevectorEstimator)
        try:
            for own, name in self._seeds:
                own[name] = self._rng if takes_generator else int(self._rng.integers(2**31 - 1))
            yield
        finally:
            for (own, name), seed in zip(self._seeds, usual, strict=True):
                own[name] = seed


def _cancel(jobs: list[Any]) -> None:
    """Cancel the jobs left after a failure or Ctrl-C, which would be charged for and never read. Log a warning for any
    that may still run."""
    left = []
    for job in jobs:
        try:
            job.cancel()
        except Exception:
            # Providers refuse to cancel a job that has ended, and each raises its own type of exception.
            with suppress(Exception):
                left += [] if job.in_final_state() else [str(job.job_id())]
    if left:
        logging.getLogger("qpinn").warning("These jobs could not be cancelled, and may yet run: %s.", ", ".join(left))


def _seeds_of(primitive: Any) -> Iterator[tuple[dict[str, Any], str]]:
    """Yield each fixed seed of the primitive, as the dict that holds it and its key."""
    for *parents, name in (path.split(".") for path in _SEEDS):
        owner = primitive
        for parent in parents:
            owner = getattr(owner, parent, None)
        held = owner if isinstance(owner, dict) else getattr(owner, "__dict__", {})
        if isinstance(held.get(name), int | np.integer):
            yield held, name


def _first_z(program: Any) -> Any:
    """Return the observable Z on the qubit that was qubit 0 before transpiling."""
    qubit = program.layout.final_index_layout()[0] if program.layout else 0
    return extra("qiskit.quantum_info").SparsePauliOp.from_sparse_list([("Z", [qubit], 1)], program.num_qubits)
