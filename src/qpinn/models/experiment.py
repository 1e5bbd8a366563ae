"""Plan and run the circuits from which a backend estimates a model's derivatives. Each distinct one is sent once."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.circuits.backends import Backend, ExactBackend, Task, unbiased_variance
from qpinn.circuits.fusion import MOST_SUMMED, Split, fused_gates
from qpinn.circuits.runs import Runs, distinct_rows
from qpinn.errors import InputError
from qpinn.models.circuit import CircuitFunction
from qpinn.models.variational import VariationalModel

# With shots, a split layout that has more circuits than this is sampled, and not summed in full.
_MOST_WITH_SHOTS = 4096
_ANGLES_AT_ONCE = 4_000_000
_LEAST_SHOTS = 32


class LinearOutputs(NamedTuple):
    """Outputs that are linear in a circuit's values: `shifts + weights @ values`.

    The values are those of the model's scaled core at each row of `angles` (runs, inputs), and `weights` has the shape
    (outputs, runs). `places` are the indices of these outputs among all those of the experiment.
    """

    model: CircuitFunction
    angles: Array
    weights: "scipy.sparse.csr_array"
    places: Array
    shifts: Array


def points_at_once(model: CircuitFunction, backend: Backend) -> int:
    """Return how many points can be measured at once, so that their circuits' angles fit in memory."""
    if isinstance(model, VariationalModel):
        # A second derivative shifts each pair of encodings both ways.
        size = len(model.template.angles) * (1 + 2 * len(model.template.encodings)) ** 2
        return max(_ANGLES_AT_ONCE // (size + 1), 1)
    rank, degrees = model.shape.rank, model.shape.degrees
    size = len(degrees) * (1 + sum(2 * degree + 1 for degree in degrees))
    if backend.layout == "split":
        size *= 3 * min(rank << len(degrees), MOST_SUMMED)
    elif backend.layout == "fused" or backend.mitigate:
        size *= 8 * rank * (3 if backend.layout == "fused" else 1 + max(degrees))
    return max(_ANGLES_AT_ONCE // size, 1)


class _Batch:
    """The distinct runs of one model. `matrix` maps their <Z> to the outputs."""

    def __init__(self, model: CircuitFunction, wanted: Sequence[LinearOutputs], outputs: int, backend: Backend) -> None:
        angles, places = distinct_rows(np.concatenate([each.angles for each in wanted]))
        rule = scipy.sparse.block_diag([each.weights for each in wanted], "coo")
        rows = np.concatenate([each.places for each in wanted])[rule.row]
        self._rule = scipy.sparse.csr_array((model.scale * rule.data, (rows, places[rule.col])), (outputs, len(angles)))
        runs, self._weights, self._is_sampled = _expanded(model, angles, backend)
        distinct, self._places = distinct_rows(runs.rows)
        of_angles = np.repeat(np.arange(len(angles)), len(self._weights))
        sums = scipy.sparse.csr_array((np.tile(self._weights, len(angles)), (of_angles, self._places)))
        self.matrix, self.circuit = self._rule @ sums, runs.circuit
        self.rows = np.vstack([distinct, runs.references]) if backend.mitigate else distinct
        self._is_mitigated = backend.mitigate

    def slopes(self, outputs: Array) -> "scipy.sparse.csr_array":
        """Return the derivative of each output in each run's <Z>, with any two reference runs last.

        `outputs` is roughly this batch's contribution to the outputs, which the references' derivatives depend on.
        """
        if not self._is_mitigated:
            return self.matrix
        ends = -(self.matrix.sum(axis=1)[:, None] + outputs[:, None] * [1, -1]) / 2
        return scipy.sparse.hstack([self.matrix, ends], "csr")

    def read(self, means: Array, variances: Array) -> Array:
        """Return this batch's contribution to the outputs, after any mitigation. Set `self.variances` to the runs'
        variances, rescaled by the mitigation."""
        self.variances = variances
        if self._is_mitigated:
            scale, offset = (means[-2] - means[-1]) / 2, (means[-2] + means[-1]) / 2
            if not scale > max(2 * np.sqrt(variances[-2:].sum()), 1e-6):
                raise InputError(
                    f"mitigate: the reference circuits keep {max(scale, 0):.1%} of their signal, too little to tell "
                    "from noise. Give more shots, less noise, or a shorter layout."
                )
            means, self.variances = (means[:-2] - offset) / scale, variances / scale**2
        self._means = means
        return np.asarray(self.matrix @ means)

    def draws(self) -> Array | None:
        """Return each sampled circuit's contribution to the outputs less the mean contribution: shape (outputs, draws).
        Return None if the circuits were not sampled."""
        if not self._is_sampled:
            return None
        parts = self._rule @ (self._means[self._places].reshape(-1, len(self._weights)) * self._weights)
        return np.asarray(parts - parts.mean(axis=1, keepdims=True))


def _expanded(model: CircuitFunction, angles: Array, backend: Backend) -> tuple[Runs, Array, bool]:
    """Expand rows of input angles into runs in the backend's layout.

    Return the runs, the weights that sum one row's runs to the model's core, and whether the runs were sampled.
    """
    if isinstance(model, VariationalModel) and backend.mitigate:
        raise InputError(f"mitigate: the model '{model.name}' has no reference circuits. Leave it out.")
    if backend.layout == "split":
        is_exact = backend.shots is None
        split = Split(model.products()) if is_exact else Split(model.products(), _MOST_WITH_SHOTS, backend._rng)
        runs = Runs.of(*split.gates(angles))
        if len(runs.circuit.gates) == 3 * runs.circuit.qubits:
            # With no entangling layer, the circuit's <Z> is just a product of cosines.
            runs = runs._replace(circuit=replace(runs.circuit, fast_path=lambda rows: np.cos(rows).prod(axis=1)))
        return runs, split.weights, split.is_sampled
    total = np.abs(model.weights).sum(keepdims=True)
    # On the exact backend without mitigation, fusing changes nothing, so run the chains, which need no state vector.
    if backend.layout == "fused" and (backend.mitigate or type(backend) is not ExactBackend):
        return Runs.of(*fused_gates(model.products(), angles)), total, False
    circuit = model.circuit("paper" if backend.layout == "paper" else "compact")
    return Runs.whole(circuit, angles) if backend.mitigate else Runs(circuit, angles), total, False


class Experiment:
    """A set of runs on a backend, which estimates a vector of `outputs` numbers as `wanted` describes them."""

    def __init__(self, backend: Backend, wanted: Sequence[LinearOutputs], outputs: int) -> None:
        self._backend, self._shifts = backend, np.zeros(outputs)
        by_model: dict[int, list[LinearOutputs]] = {}
        for each in wanted:
            by_model.setdefault(id(each.model), []).append(each)
            self._shifts[each.places] = each.shifts
        self._batches = [_Batch(own[0].model, own, outputs, backend) for own in by_model.values()]

    @property
    def shares_shots(self) -> bool:
        backend = self._backend
        return backend.shots is not None and (backend.mitigate or backend.layout in ("fused", "split"))

    def run(
        self,
        sensitivities: "scipy.sparse.csr_array | None" = None,
        expected: Array | None = None,
        *,
        unbiased: bool = False,
    ) -> Array:
        """Run the circuits, and return the outputs.

        Two arguments guide how the shots are shared among the runs. `sensitivities` (answers, outputs) holds the
        derivatives of the final answers in the outputs, and `expected` holds the outputs' approximate values. With
        `unbiased`, the estimated variances are unbiased but may be zero, so they do not suit an error bar.
        """
        backend, batches = self._backend, self._batches
        counts = np.cumsum([len(batch.rows) for batch in batches])
        shots = None if backend.shots is None else np.full(counts[-1], backend.shots)
        if self.shares_shots:
            cores = np.zeros_like(self._shifts) if expected is None else expected - self._shifts
            slopes = scipy.sparse.hstack([b.slopes(cores * (abs(b.matrix).sum(axis=1) > 0)) for b in batches], "csr")
            slopes = slopes if sensitivities is None else sensitivities @ slopes
            shots = share_shots(np.sqrt(slopes.power(2).sum(axis=0)), backend.shots or 0, backend.most_shots)
        each = [None] * len(batches) if shots is None else np.split(shots, counts[:-1])
        found = backend.run_all([Task(b.circuit, b.rows, own) for b, own in zip(batches, each, strict=True)])
        if unbiased and shots is not None:
            found = [(own[0], unbiased_variance(*own, count)) for own, count in zip(found, each, strict=True)]
        backend.usage.circuits += int(counts[-1])
        backend.usage.shots += 0 if shots is None else sum(shots.tolist())
        self._parts = [batch.read(*own) for batch, own in zip(batches, found, strict=True)]
        return np.asarray(self._shifts + sum(self._parts))

    def covariance(self, size: int) -> Array:
        """Return the covariance of the outputs at each point, after `run`: shape (points, size, size).

        The outputs must be ordered as `size` groups, each with one output for every point.
        """
        count, batches = len(self._shifts) // size, self._batches
        slopes = scipy.sparse.hstack(
            [batch.slopes(part) for batch, part in zip(batches, self._parts, strict=True)], "csr"
        )
        variances, groups = np.concatenate([b.variances for b in batches]), np.arange(size * count).reshape(size, -1)
        rows, covariance = [slopes[each] for each in groups], np.zeros((count, size, size))
        for i, j in zip(*np.triu_indices(size), strict=True):
            covariance[:, i, j] = covariance[:, j, i] = rows[i].multiply(rows[j]) @ variances
        for draws in (each.reshape(size, count, -1) for batch in batches if (each := batch.draws()) is not None):
            covariance += np.einsum("inm,jnm->nij", draws, draws)
        return covariance


def share_shots(influences: Array, mean: int, most: int) -> Array:
    """Return each run's shots, in proportion to its influence. This minimises the sum of the answers' variances.

    Each count is `mean` times a power of two, as all runs in one job must have the same count. That rounding raises the
    error by about 2%.
    """
    influences, least = np.nan_to_num(influences, posinf=0), min(mean, _LEAST_SHOTS)
    if not influences.any():
        return np.full(len(influences), mean)
    levels = np.log2((influences / influences.mean()).clip(1e-3))

    def counts(lift: float) -> Array:
        return np.floor(mean * np.exp2(np.floor(levels + lift))).clip(least, most)

    # Take the largest lift for which the total of the shots stays within the budget.
    lift = next(each for each in (*np.linspace(1, -1, 33), -np.inf) if counts(each).sum() <= mean * len(levels))
    return counts(lift).astype(np.int64)
