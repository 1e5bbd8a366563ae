"""Choose the gauge of a tensor train that minimises the scale of its circuit.

A gauge is an invertible matrix D_k at each cut between cores. In any gauge, the cores D_(k-1)^-1 G_k D_k give the same
function. The circuit's scale is the product, over the cores, of the sum of the spectral norms of a core's matrices.
"""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.train import TensorTrain

# The powers of the Schatten norms that stand in for the spectral norm, which has no gradient where the largest singular
# value is repeated, as it is near the optimum. Each power has its own minimisation, which starts from the gauge that
# the previous one found.
_POWERS = (4, 8, 16, 64)
# Each minimisation may take _ENTRIES / (entries in the cores) iterations, clipped to the range _ITERATIONS.
_ITERATIONS, _ENTRIES = (30, 150), 1_000_000


def scale_of(train: TensorTrain) -> float:
    return float(np.exp(sum(np.log(_norm(core)) for core in train.cores)))


def _norm(core: Array) -> float:
    return float(np.linalg.norm(core, 2, (1, 2)).sum()) or 1.0


def with_least_scale(train: TensorTrain, has_time: Callable[[], bool]) -> TensorTrain:
    """Return the train in the gauge of least scale that is found, in which every core but the last has a scale of 1.

    The train must come in the gauge that `TensorTrain.rounded` leaves it in.
    """
    # Start from the gauge that gives each side of a cut the square roots of its singular values.
    rights, gauges = np.ones((1, 1)), [np.ones((1, 1))]
    for core in train.cores[:0:-1]:
        rights = (core @ rights @ core.swapaxes(1, 2)).sum(axis=0)
        gauges.insert(0, np.diag((np.diag(rights) / (rights[0, 0] or 1) + 1e-40) ** 0.25))
    train = _in_gauge(train, [np.ones((1, 1)), *gauges])
    for power in _POWERS if max(train.bonds) > 1 else ():
        train = _in_gauge(train, _optimal_gauges(train, power, has_time))
    return train


def _in_gauge(train: TensorTrain, gauges: list[Array]) -> TensorTrain:
    cores, carried = [], 1.0
    for core, before, after in zip(train.cores, gauges, gauges[1:], strict=False):
        core = carried * np.linalg.inv(before) @ core @ after
        cores.append(core / (carried := _norm(core)))
    return TensorTrain(train.box, [*cores[:-1], carried * cores[-1]])


def _schatten(matrices: Array, power: int) -> tuple[Array, Array, Array]:
    """Return the Schatten norm of each M, and (M M^T)^(power/2) and (M^T M)^(power/2), both scaled to unit trace."""
    sizes = np.sqrt(np.einsum("kab,kab->k", matrices, matrices)) + 1e-150
    unit = matrices / sizes[:, None, None]
    turned = np.ascontiguousarray(unit.swapaxes(1, 2))
    left, right = (np.linalg.matrix_power(square, power // 2) for square in (unit @ turned, turned @ unit))
    traces = np.einsum("kaa->k", left)[:, None, None] + 1e-300
    return sizes * traces[:, 0, 0] ** (1 / power), left / traces, right / traces


def _optimal_gauges(train: TensorTrain, power: int, has_time: Callable[[], bool]) -> list[Array]:
    """Return the gauges that minimise the logarithm of the scale in this Schatten norm, by L-BFGS over D = exp(S) with
    S symmetric."""
    from scipy.optimize import minimize

    size, count = max(train.bonds), len(train.cores)
    owners = np.repeat(np.arange(count), [len(core) for core in train.cores])
    matrices = np.vstack([np.pad(core, [(0, 0), *((0, size - n) for n in core.shape[1:])]) for core in train.cores])
    firsts = np.searchsorted(owners, np.arange(count))

    def exponentials(flat: Array) -> tuple[Array, Array, Array, Array]:
        logs, axes = np.linalg.eigh(flat.reshape(count + 1, size, size))
        logs, turned = logs.clip(-30, 30), axes.swapaxes(1, 2)
        return axes * np.exp(logs[:, None]) @ turned, axes * np.exp(-logs[:, None]) @ turned, logs, axes

    def objective(flat: Array) -> tuple[float, Array]:
        gauges, inverses, logs, axes = exponentials(flat)
        norms, left, right = _schatten(inverses[owners] @ matrices @ gauges[owners + 1], power)
        sums = np.bincount(owners, norms) + 1e-300
        shares, slopes = (norms / sums[owners])[:, None, None], np.zeros_like(gauges)
        slopes[1:-1] = np.add.reduceat(shares * right, firsts)[:-1] - np.add.reduceat(shares * left, firsts)[1:]
        # Apply the derivative of the matrix exponential, in the eigenbasis of S.
        gaps = np.abs(logs[:, None] - logs[:, :, None]) + 1e-9
        slopes = axes @ (axes.swapaxes(1, 2) @ slopes @ axes * np.sinh(gaps) / gaps) @ axes.swapaxes(1, 2)
        return float(np.log(sums).sum()), slopes.ravel()

    def stop(_: Array) -> None:
        if not has_time():
            raise StopIteration

    options = {"maxiter": int(np.clip(_ENTRIES / matrices.size, *_ITERATIONS)), "ftol": 1e-5}
    found = minimize(
        objective, np.zeros((count + 1) * size**2), method="L-BFGS-B", jac=True, callback=stop, options=options
    )
    return [gauge[:bond, :bond] for gauge, bond in zip(exponentials(found.x)[0], train.bonds, strict=True)]
