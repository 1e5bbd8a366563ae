"""Many small quadratic programmes at once, solved exactly."""

import numpy as np

from qpinn.arrays import Array

_SLACK = 1e-11
# Rounds without fewer violations before a programme changes one constraint at a time.
_BLOCK_TRIES = 5


def times(matrices: Array, vectors: Array) -> Array:
    """Each of N vectors multiplied by its own matrix, or all by the same one."""
    return vectors @ matrices[0].T if len(matrices) == 1 else (matrices @ vectors[..., None])[..., 0]


def best_within(matrix: Array, reward: Array, low: Array, high: Array, prices: Array, budget: Array) -> Array:
    """For each row, the p that maximises reward.p - p.matrix.p/2, with low <= p <= high and prices.p <= budget.

    `matrix` (N or 1, n, n) is positive definite, `prices` (N, n) are positive, and limits may be infinite.
    The method is block principal pivoting: guess which limits bind, solve, and flip every guess that the answer
    contradicts. Where that stops making progress it flips only the last, which cannot cycle.
    """
    count, size = reward.shape
    if size == 1:
        return np.clip(reward / matrix[:, 0], low, np.minimum(high, budget[:, None] / prices))
    result = np.full((count, size), np.nan)
    rows = np.flatnonzero(np.isfinite(reward).all(axis=1))
    # For each variable -1, 0 or 1: at its low limit, free, or at its high one. Then 1 if the budget binds.
    guess = np.zeros((count, size + 1), np.int8)
    fewest, tries = np.full(count, size + 2), np.zeros(count, int)
    for _ in range(200 + 100 * size):
        if not len(rows):
            break
        own = matrix if len(matrix) == 1 else matrix[rows]
        result[rows], better = _try(own, guess[rows], *(part[rows] for part in (reward, low, high, prices, budget)))
        wrong = better != guess[rows]
        violations = wrong.sum(axis=1)
        tries[rows] = np.where(violations < fewest[rows], 0, tries[rows] + 1)
        fewest[rows] = np.minimum(fewest[rows], violations)
        last = np.arange(size + 1) == size - wrong[:, ::-1].argmax(axis=1)[:, None]
        guess[rows] = np.where((tries[rows] < _BLOCK_TRIES)[:, None] | last, better, guess[rows])
        rows = rows[violations > 0]
    result[rows] = np.nan
    return np.clip(result, low, high)


def _try(
    matrix: Array, guess: Array, reward: Array, low: Array, high: Array, prices: Array, budget: Array
) -> tuple[Array, Array]:
    """The optimum if the guess were right, and the guess that it suggests."""
    side, spending_all = guess[:, :-1], guess[:, -1] == 1
    held = np.where(side < 0, low, np.where(side > 0, high, 0.0))
    free, per_price = _solve_free(matrix, side == 0, np.stack([reward - times(matrix, held), prices], axis=1))
    excess = (prices * (held + free)).sum(axis=1) - np.where(spending_all, budget, 0)
    # The tiny term lets the budget bind when no variable is free.
    response = (prices * per_price).sum(axis=1) + 1e-18 * (prices**2).sum(axis=1)
    shadow = np.where(spending_all, excess / response, 0.0)
    point = held + free - shadow[:, None] * per_price
    slope = reward - times(matrix, point) - shadow[:, None] * prices
    slack = _SLACK * (np.abs(reward).max(axis=1, keepdims=True) + np.abs(held).max(axis=1, keepdims=True))
    if_free = (point > high + slack).astype(np.int8) - (point < low - slack)
    if_held = np.where((side * slope < -slack) & (low < high), 0, side)
    overspent = (prices * (point - slack)).sum(axis=1) > budget
    return point, np.column_stack(
        [np.where(side == 0, if_free, if_held), np.where(spending_all, shadow >= 0, overspent)]
    )


def _solve_free(matrix: Array, free: Array, targets: Array) -> Array:
    """Solve each system on its free variables, for targets (N, 2, n); the others get zero. Shape (2, N, n)."""
    targets = targets * free[:, None]
    if len(matrix) == 1:
        # Nearby states share their binding limits, and so one factorisation.
        packed = np.ascontiguousarray(np.packbits(free, axis=1))
        _, first, group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
        if len(first) < len(free) / 4:
            for members, row in zip(np.split(group.argsort(), np.bincount(group).cumsum()[:-1]), first, strict=True):
                kept = np.ix_(free[row], free[row])
                inverse = np.zeros_like(matrix[0])
                inverse[kept] = np.linalg.inv(matrix[0][kept])
                targets[members] = (targets[members].reshape(-1, len(inverse)) @ inverse).reshape(-1, 2, len(inverse))
            return targets.swapaxes(0, 1)
    size = free.shape[1]
    for start in range(0, len(free), step := max(1, 4_000_000 // size**2)):
        rows = slice(start, start + step)
        systems = np.where(
            free[rows, None] & free[rows, :, None], matrix if len(matrix) == 1 else matrix[rows], np.eye(size)
        )
        targets[rows] = np.linalg.solve(systems, targets[rows].swapaxes(1, 2)).swapaxes(1, 2)
    return targets.swapaxes(0, 1)
