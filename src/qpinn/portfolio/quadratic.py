"""Many small quadratic programmes at once, solved exactly."""

import numpy as np

from qpinn.arrays import Array

_SLACK = 1e-11
# Rounds without fewer violations before a programme changes one constraint at a time.
_BLOCK_TRIES = 5
# The variables whose limits fit in a byte.
_FEW = 8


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
    # With the variables first, every operation runs along the long axis.
    data = [np.ascontiguousarray(part.T) for part in (reward, low, high, prices, budget)]
    result, rows = np.full((size, count), np.nan), np.arange(count)
    # For each variable -1, 0 or 1: at its low limit, free, or at its high one. Then 1 if the budget binds.
    guess = np.zeros((size + 1, count), np.int8)
    fewest, tries, is_open = np.full(count, size + 2), np.zeros(count, int), np.isfinite(data[0]).all(axis=0)
    for _ in range(200 + 100 * size):
        if not is_open.all():
            kept = np.flatnonzero(is_open)
            rows, guess, fewest, tries, *data = (a.take(kept, axis=-1) for a in (rows, guess, fewest, tries, *data))
        if not len(rows):
            break
        point, better = _try(matrix if len(matrix) == 1 else matrix[rows], guess, *data)
        wrong = better != guess
        violations = wrong.sum(axis=0)
        is_open = violations > 0
        result[:, rows] = np.where(is_open, np.nan, point)
        tries, fewest = np.where(violations < fewest, 0, tries + 1), np.minimum(fewest, violations)
        if tries.max() >= _BLOCK_TRIES:
            last = np.arange(size + 1)[:, None] == size - wrong[::-1].argmax(axis=0)
            better = np.where((tries < _BLOCK_TRIES) | last, better, guess)
        guess = better
    return np.clip(result.T, low, high)


def _try(
    matrix: Array, guess: Array, reward: Array, low: Array, high: Array, prices: Array, budget: Array
) -> tuple[Array, Array]:
    """The optimum if the guess were right, and the guess that it suggests. Vectors have the shape (n, N)."""

    def applied(vectors: Array) -> Array:
        return matrix[0] @ vectors if len(matrix) == 1 else np.einsum("nij,jn->in", matrix, vectors)

    side, spending_all = guess[:-1], guess[-1] == 1
    held = np.where(side < 0, low, np.where(side > 0, high, 0.0))
    free, per_price = _solve_free(matrix, side == 0, np.stack([reward - applied(held), prices]))
    excess = (prices * (held + free)).sum(axis=0) - np.where(spending_all, budget, 0)
    # The tiny term lets the budget bind when no variable is free.
    response = (prices * (per_price + 1e-18 * prices)).sum(axis=0)
    shadow = spending_all * excess / response
    point = held + free - shadow * per_price
    slope = reward - applied(point) - shadow * prices
    slack = _SLACK * (np.abs(reward) + np.abs(held)).max(axis=0)
    if_free = (point > high + slack).astype(np.int8) - (point < low - slack)
    if_held = side * ~((side * slope < -slack) & (low < high))
    overspent = (prices * (point - slack)).sum(axis=0) > budget
    return point, np.vstack([if_held + if_free * (side == 0), np.where(spending_all, shadow >= 0, overspent)])


def _solve_free(matrix: Array, free: Array, targets: Array) -> Array:
    """Solve each system on its free variables, for targets (2, n, N); the others get zero."""
    (size, count), targets = free.shape, targets * free
    if len(matrix) == 1:
        # Nearby states share their binding limits, and so one factorisation.
        _, first, group = np.unique(_patterns(free), return_index=True, return_inverse=True)
        if len(first) < count / 4:
            inverses = np.linalg.inv(_restricted(matrix, free.T[first]))
            if size <= _FEW:
                return np.einsum("ijn,kjn->kin", inverses.transpose(1, 2, 0).take(group, axis=2), targets)
            for members, inverse in zip(np.split(group.argsort(), np.bincount(group).cumsum()), inverses, strict=False):
                targets[..., members] = inverse @ targets[..., members]
            return targets
    for start in range(0, count, step := max(1, 4_000_000 // size**2)):
        rows = slice(start, start + step)
        systems = _restricted(matrix if len(matrix) == 1 else matrix[rows], free.T[rows])
        targets[..., rows] = np.linalg.solve(systems, targets[..., rows].T).T
    return targets


def _patterns(free: Array) -> Array:
    """One sortable value for each column."""
    if len(free) <= _FEW:
        return (2 ** np.arange(len(free), dtype=np.uint8)[:, None] * free).sum(axis=0, dtype=np.uint8)
    packed = np.ascontiguousarray(np.packbits(free, axis=0).T)
    return packed.view(f"V{packed.shape[1]}").ravel()


def _restricted(matrix: Array, free: Array) -> Array:
    """For each row of `free`, the matrix with the identity in place of the other variables."""
    return np.where(free[:, None] & free[:, :, None], matrix, np.eye(free.shape[1]))
