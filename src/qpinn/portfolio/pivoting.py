"""Many quadratic programmes with linear limits at once, solved exactly by block principal pivoting.

The method guesses which limits bind (the active set), solves the equations for that guess, and changes every part of
the guess that the solution contradicts. It is fast, but can cycle (Judice and Pires, 1994). An interior-point method
then supplies a better guess. Large programmes take their first guess from ADMM, in `splitting`.
"""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.interior import cholesky_solver, interior_point
from qpinn.portfolio.limits import LARGE, Limits, rows_of
from qpinn.portfolio.splitting import guesses

_SLACK = 1e-11
# Regularisation: a row may be violated by this much per unit of its multiplier, so that the equations have a solution
# even if too many rows are guessed to bind.
_REGULARISATION = 1e-12
# A programme is taken to cycle after this many rounds with no fall in the number of violations.
_TRIES = 4
_NUMBERS_AT_ONCE = 4_000_000

FEW = 8
"""The most variables for which the pattern of binding bounds fits in one byte."""


class Optimum(NamedTuple):
    point: Array  # (N, n)
    prices: Array
    """The rows' multipliers (N, k): positive at a ceiling, and negative at a floor."""
    sides: Array
    """For each variable and then each row (N, n + k): -1 at its lower limit, 0 if free, and 1 at its upper limit."""

    def at(self, states: Array) -> "Optimum":
        return Optimum(*(part[states] for part in self))


def pivot(matrix: Array, reward: Array, limits: Limits, guess: Optimum | None = None) -> Optimum:
    """For each row of `reward`, the p that maximises reward.p - p.matrix.p/2 within the limits other than caps.

    `matrix` (N or 1, n, n) is positive definite, and `guess` is the optimum of a similar programme. If the limits' rows
    contradict each other, they are violated by as little as possible.
    """
    is_large = len(matrix) == 1 and len(matrix[0]) > 3 * FEW and (limits.rows == limits.rows[0]).all()
    found = _by_blocks(matrix, reward, limits, guess) if guess or not is_large else None
    if is_large and (found is None or np.isnan(found.point).any()):
        found = _from_guesses(matrix, reward, limits)
    assert found
    cycling = np.flatnonzero(np.isnan(found.point[:, 0]) & np.isfinite(reward + limits.rows.sum(axis=1)).all(axis=1))
    for start in range(0, len(cycling), step := max(1, _NUMBERS_AT_ONCE // matrix[0].size)):
        some = cycling[start : start + step]
        own = rows_of(matrix, some), reward[some], limits.at(some)
        near = Optimum(*interior_point(*own))
        exact = _by_blocks(*own, near)
        for whole, rough, polished in zip(found, near, exact, strict=True):
            whole[some] = np.where(np.isnan(exact.point[:, :1]), rough, polished)
    return found


def _from_guesses(matrix: Array, reward: Array, limits: Limits) -> Optimum:
    """Pivot from ever better ADMM guesses. With many variables and no guess, pivoting is slow or cycles."""
    rough = (Optimum(*each) for each in guesses(matrix[0], reward, limits))
    found = _by_blocks(matrix, reward, limits, next(rough))
    while (some := np.flatnonzero(np.isnan(found.point[:, 0]))).size and (guess := next(rough, None)):
        for whole, part in zip(found, _by_blocks(matrix, reward[some], limits.at(some), guess.at(some)), strict=True):
            whole[some] = part
    return found


def _by_blocks(matrix: Array, reward: Array, limits: Limits, guess: Optimum | None) -> Optimum:
    """Run block principal pivoting. The point is NaN for each programme that cycles."""
    count, size = reward.shape
    # The arrays are transposed to put the states last, so that every operation runs along the long axis.
    low, high = np.vstack([limits.low.T, limits.floors.T]), np.vstack([limits.high.T, limits.ceilings.T])
    sides, likely = np.zeros(low.shape, np.int8), np.zeros(limits.floors.T.shape)
    if guess:
        sides = guess.sides.T * np.isfinite(np.where(guess.sides.T < 0, low, high))
        likely = np.nan_to_num(guess.prices.T)
    data = [np.ascontiguousarray(part) for part in (reward.T, limits.rows.transpose(1, 2, 0), low, high, likely)]
    sides = np.where(low >= high, np.int8(1), sides)
    found, last_sides, states = np.full(low.shape, np.nan), sides.copy(), np.arange(count)
    fewest, tries, is_open = np.full(count, len(low) + 1), np.zeros(count, int), np.isfinite(data[0]).all(axis=0)
    while True:
        if not is_open.all():
            kept = np.flatnonzero(is_open)
            states, sides, fewest, tries = states[kept], sides.take(kept, axis=1), fewest[kept], tries[kept]
            data = [each.take(kept, axis=-1) for each in data]
        if not len(states):
            break
        solved, better = _try(rows_of(matrix, states), sides, *data)
        violations = (better != sides).sum(axis=0)
        found[:, states], last_sides[:, states] = np.where(violations > 0, np.nan, solved), sides
        tries, fewest = np.where(violations < fewest, 0, tries + 1), np.minimum(fewest, violations)
        sides, is_open = better, (violations > 0) & (tries < _TRIES)
    return Optimum(np.clip(found[:size].T, limits.low, limits.high), found[size:].T, last_sides.T)


def _try(
    matrix: Array, sides: Array, reward: Array, rows: Array, low: Array, high: Array, likely: Array
) -> tuple[Array, Array]:
    """One round of pivoting: the optimum and multipliers if the guess `sides` were right, and the corrected guess.

    States are the last axis. Where the binding rows are linearly dependent, the multipliers chosen are those nearest to
    `likely`.
    """

    def applied(vectors: Array) -> Array:
        return matrix[0] @ vectors if len(matrix) == 1 else np.einsum("nij,jn->in", matrix, vectors)

    size, binds = len(reward), sides != 0
    ends = np.where(sides < 0, low, np.where(sides > 0, high, 0.0))
    solved = _solve_free(matrix, ~binds[:size], np.concatenate([(reward - applied(ends[:size]))[None], rows]))
    point, responses = ends[:size] + solved[0], solved[1:]
    excess = np.einsum("kin,in->kn", rows, point) - ends[size:]
    lengths = np.einsum("kin,kin->kn", rows, rows) + 1e-100
    softness = _REGULARISATION * lengths * size / np.einsum("nii->n", matrix)
    prices = _multipliers(np.einsum("kin,lin->kln", rows, responses), softness, excess, likely, binds[size:])
    point = point - np.einsum("kn,kin->in", prices, responses)
    slopes = np.vstack([reward - applied(point) - np.einsum("kn,kin->in", prices, rows), prices])
    values, slack = np.vstack([point, np.einsum("kin,in->kn", rows, point)]), np.ones_like(slopes)
    slack[size:] = np.sqrt(lengths)
    scale = _SLACK * (np.abs(reward) + np.abs(ends[:size])).max(axis=0) + 1e-15
    if_free = (values > high + scale * slack).astype(np.int8) - (values < low - scale * slack)
    if_held = sides * ~((sides * slopes * slack < -scale) & (low < high))
    return np.vstack([point, prices]), if_held + if_free * ~binds


def _multipliers(response: Array, softness: Array, excess: Array, likely: Array, binds: Array) -> Array:
    """The multipliers that remove the binding rows' `excess`. A second solve removes the regularisation's error."""
    if len(binds) < 2:
        inverse = binds / (np.einsum("kkn->kn", response) + softness)
        return np.asarray(inverse * (excess + softness * inverse * (excess + softness * likely)))
    system = response * (binds & binds[:, None]) + np.eye(len(binds))[..., None] * np.where(binds, softness, 1)
    for _ in range(2):
        likely = np.linalg.solve(system.transpose(2, 0, 1), (binds * (excess + softness * likely)).T[..., None])[
            ..., 0
        ].T
    return likely


def _solve_free(matrix: Array, free: Array, targets: Array) -> Array:
    """Solve each system on its free variables, for right-hand sides `targets` (columns, n, N). The rest are zero."""
    (size, count), targets = free.shape, targets * free
    if len(matrix) == 1:
        # Nearby states usually have the same binding bounds, and can then share one factorisation.
        _, first, group = np.unique(_patterns(free), return_index=True, return_inverse=True)
    else:
        first = group = np.arange(count)
    if size <= FEW and len(first) < count / 4:
        inverses = np.linalg.inv(_restricted(matrix, free.T[first]))
        return np.einsum("ijn,kjn->kin", inverses.transpose(1, 2, 0).take(group, axis=2), targets)
    if size >= LARGE or len(first) < count / 4:
        for state, members in zip(first, np.split(group.argsort(), np.bincount(group).cumsum()), strict=False):
            own = np.flatnonzero(free[:, state])
            block, places = matrix[min(state, len(matrix) - 1)][np.ix_(own, own)], (slice(None), own[:, None], members)
            solve = cholesky_solver(block) if size >= LARGE else np.linalg.inv(block).__matmul__
            given = targets[places].swapaxes(0, 1)
            targets[places] = (
                solve(given.reshape(len(own), len(targets) * len(members))).reshape(given.shape).swapaxes(0, 1)
            )
        return targets
    for start in range(0, count, step := max(1, _NUMBERS_AT_ONCE // size**2)):
        rows = slice(start, start + step)
        systems = _restricted(matrix if len(matrix) == 1 else matrix[rows], free.T[rows])
        targets[..., rows] = np.linalg.solve(systems, targets[..., rows].T).T
    return targets


def _patterns(free: Array) -> Array:
    """Each column of booleans packed into one sortable value."""
    if len(free) <= FEW:
        return (2 ** np.arange(len(free), dtype=np.uint8)[:, None] * free).sum(axis=0, dtype=np.uint8)
    packed = np.ascontiguousarray(np.packbits(free, axis=0).T)
    return packed.view(f"V{packed.shape[1]}").ravel()


def _restricted(matrix: Array, free: Array) -> Array:
    """For each row of `free`, the matrix with the rows and columns of the fixed variables taken from the identity."""
    return np.where(free[:, None] & free[:, :, None], matrix, np.eye(free.shape[1]))
