"""Approximate optima of large quadratic programmes, by the alternating direction method of multipliers (ADMM).

The programmes share their matrix and their rows, so one factorisation serves many steps of all of them.
"""

from collections.abc import Iterator

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.interior import cholesky_solver
from qpinn.portfolio.limits import Limits

_ROUNDS, _STEPS = 5, 30
# The usual over-relaxation factor; and the penalty on a row relative to that on a bound, which is large because there
# are few rows and each involves all the variables.
_RELAXATION, _OF_ROWS = 1.6, 100.0


def guesses(matrix: Array, reward: Array, limits: Limits) -> Iterator[tuple[Array, Array, Array]]:
    """Yield ever better estimates of an `Optimum`: its point, multipliers and sides. `matrix` has the shape (n, n)."""
    size, lengths = len(matrix), np.linalg.norm(limits.rows[0], axis=1) + 1e-100
    rows, scales = limits.rows[0] * _OF_ROWS**0.5 / lengths[:, None], _OF_ROWS**0.5 / lengths
    low, high = np.hstack([limits.low, limits.floors * scales]), np.hstack([limits.high, limits.ceilings * scales])
    # A guess needs few digits, and single precision halves the time.
    matrix, reward, rows, low, high = (each.astype(np.float32) for each in (matrix, reward, rows, low, high))
    values, multipliers = np.zeros_like(low).clip(low, high), np.zeros_like(low)
    metric, penalty = np.eye(size, dtype=np.float32) + rows.T @ rows, (unit := matrix.trace() / size)
    for number in range(_ROUNDS):
        solve = cholesky_solver(matrix + penalty * metric)
        for _ in range(_STEPS):
            pull = penalty * values - multipliers
            point = solve((reward + pull[:, :size] + pull[:, size:] @ rows).T).T
            free = values + _RELAXATION * (np.hstack([point, point @ rows.T]) - values) + multipliers / penalty
            values = free.clip(low, high)
            multipliers = penalty * (free - values)
        if number:
            yield values[:, :size], multipliers[:, size:] * scales, np.sign(multipliers).astype(np.int8)
        # Primal and dual steps are balanced when the penalty is about the ratio of the multipliers to the variables.
        ratio = np.linalg.norm(multipliers[:, :size]) / (np.linalg.norm(values[:, :size]) + 1e-30)
        penalty = np.clip(ratio / 3, unit / 10, 1e3 * unit)
