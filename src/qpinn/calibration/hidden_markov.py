"""Fits a Gaussian hidden Markov model by the EM (Baum-Welch) algorithm.

Arrays may have a leading axis, to run several fits at once.
"""

from typing import NamedTuple, Self

import numpy as np

from qpinn.arrays import Array

# The EM iterations for every start; the most for the best start; and the change in log-likelihood at which they stop.
_TRIAL_ROUNDS, _MOST_ROUNDS, _SETTLED = 12, 300, 1e-3


class Chain(NamedTuple):
    transition: Array  # (..., states, states), from one period to the next
    means: Array  # (..., states, columns)
    covariances: Array  # (..., states, columns, columns)

    @classmethod
    def from_shares(cls, table: Array, shares: Array, moves: Array) -> Self:
        """The M step: estimate a chain from the state probabilities `shares` (..., periods, states) and the expected
        transition counts `moves`. Each count gets 0.1 more, so that a transition that was never seen stays possible."""
        moves = moves + 0.1
        return cls(moves / moves.sum(axis=-1, keepdims=True), *weighted_moments(table, shares))

    def _likelihoods(self, table: Array) -> tuple[Array, Array]:
        """Return each period's likelihood in each state, divided by that period's largest; and the sum of the logs of
        those divisors."""
        roots = np.linalg.cholesky(self.covariances)
        scores = (table - self.means[..., None, :]) @ np.linalg.inv(roots).swapaxes(-1, -2)
        logs = -np.einsum("...ktc,...ktc->...tk", scores, scores) / 2
        logs -= np.log(np.einsum("...ii->...i", roots)).sum(axis=-1)[..., None, :]
        largest = logs.max(axis=-1, keepdims=True)
        return np.exp(logs - largest).clip(1e-100), largest.sum(axis=(-1, -2))

    def _forecasts(self, likelihoods: Array) -> Array:
        start = np.linalg.matrix_power(self.transition, 2**16).mean(axis=-2, keepdims=True)
        return _propagated(start, likelihoods[..., None] * self.transition[..., None, :, :])

    def forecasts(self, table: Array) -> Array:
        """Return the state probabilities (periods + 1, states) of each period and of the one after the last, each given
        only the earlier periods."""
        return self._forecasts(self._likelihoods(table)[0])

    def smoothed(self, table: Array) -> tuple[Array, Array, Array]:
        """The E step, by the forward-backward algorithm. Return the state probabilities and the expected transition
        counts, given all periods, and the log-likelihood up to a constant."""
        likelihoods, scale = self._likelihoods(table)
        forward = self._forecasts(likelihoods)[..., :-1, :] * likelihoods
        steps = likelihoods[..., :0:-1, :, None] * self.transition.swapaxes(-1, -2)[..., None, :, :]
        backward = _propagated(np.ones_like(forward[..., :1, :]), steps)[..., ::-1, :]
        before, after = forward[..., :-1, :], (likelihoods * backward)[..., 1:, :]
        before = before / (before @ self.transition * after).sum(axis=-1, keepdims=True)
        moves = before.swapaxes(-1, -2) @ after * self.transition
        return _normalised(forward * backward), moves, scale + np.log(forward.sum(axis=-1)).sum(axis=-1)


def weighted_moments(table: Array, shares: Array) -> tuple[Array, Array]:
    """Return each state's mean and covariance, with the periods weighted by `shares`.

    Each covariance is shrunk toward the whole table's, which has the weight of (columns + 2) periods, so that no state
    can collapse onto a few periods.
    """
    weights, added = shares.swapaxes(-1, -2), table.shape[1] + 2
    counts = weights.sum(axis=-1, keepdims=True) + 1e-9
    means = weights @ table / counts
    squares = (weights[..., None, :] * table.T) @ table - counts[..., None] * means[..., None] * means[..., None, :]
    return means, (squares + added * np.atleast_2d(np.cov(table.T))) / (counts[..., None] + added)


def fit_chain(table: Array, states: int) -> tuple[Chain, float]:
    """Return the most likely chain from several starts, and its log-likelihood less that of a single Gaussian.

    Each start assigns periods to states by a moving average, short or long, of the first column or of its square.
    """
    first, periods = table[:, 0], len(table)
    spans = np.unique(np.geomspace(3, max(periods / 20, 4), 3).astype(int))
    signals = np.array([np.convolve(each, np.ones(span), "same") for each in (first**2, -first) for span in spans])
    ranks = signals.argsort(axis=1).argsort(axis=1) / periods
    shares = np.eye(states)[(states * ranks**2).astype(int)]
    chain = Chain.from_shares(table, shares, shares[:, :-1].swapaxes(1, 2) @ shares[:, 1:])
    chain, likelihoods = _improved(chain, table, _TRIAL_ROUNDS)
    chain, likelihood = _improved(Chain(*(part[likelihoods.argmax()] for part in chain)), table, _MOST_ROUNDS)
    single = Chain.from_shares(table, np.ones((periods, 1)), np.ones((1, 1))).smoothed(table)[2]
    return chain, float(likelihood - single)


def _improved(chain: Chain, table: Array, rounds: int) -> tuple[Chain, Array]:
    before = np.array(-np.inf)
    for _ in range(rounds):
        shares, moves, likelihood = chain.smoothed(table)
        chain = Chain.from_shares(table, shares, moves)
        if (np.abs(likelihood - before) < _SETTLED).all():
            break
        before = likelihood
    return chain, likelihood


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / rows.sum(axis=-1, keepdims=True))


def _propagated(start: Array, steps: Array) -> Array:
    """Return `start` (..., 1, states) and its products with the first 1, 2, ... of `steps`, each normalised to sum to
    1.

    This is a parallel prefix scan, which multiplies the steps in pairs, as a loop over a daily history would be slow.
    """
    count = steps.shape[-3]
    if not count:
        return _normalised(start)
    pairs = steps[..., : count - 1 : 2, :, :] @ steps[..., 1::2, :, :]
    result = np.empty((*start.shape[:-2], count + 1, start.shape[-1]))
    result[..., ::2, :] = even = _propagated(start, pairs / pairs.max(axis=(-1, -2), keepdims=True))
    result[..., 1::2, :] = _normalised(
        np.einsum("...i,...ij->...j", even[..., : (count + 1) // 2, :], steps[..., ::2, :, :])
    )
    return result
