"""Estimates the means and covariances of series that may cover different spans of dates."""

from typing import NamedTuple

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.market_data.history import LEAST_RETURNS

# With this many assets or more, correlations are shrunk by default however long the history is.
_MANY_ASSETS = 10
# The squared correlation above which two series are twins: nearly the same asset, or an asset and its inverse.
_TWINS = 0.95


class Moments(NamedTuple):
    """Estimated moments, per period. `errors` is the covariance of the estimated `mean`."""

    mean: Array
    covariance: Array
    errors: Array
    shrinkage: float


def moments(table: Array, assets: int, fitted: int, shrinkage: float | None) -> Moments:
    """Estimate the moments by Stambaugh's method: each shorter series is regressed on the longer ones, over its own
    dates. With no NaN and no shrinkage, these are the sample moments.

    The first `assets` columns are assets, whose correlations are shrunk toward their mean by the fraction `shrinkage`.
    By default that is the fraction of their spread that is sampling noise, or zero with under ten assets and over ten
    returns for each. A shorter series is shrunk further, as the target has the weight of the same number of periods for
    all. `fitted` counts the parameters already fitted to each column, for the degrees of freedom.
    """
    known, size = np.isfinite(table), table.shape[1]
    target, intensity, typical = _target(table, assets, fitted, shrinkage)
    shares = []
    packed = np.ascontiguousarray(np.packbits(known, axis=0).T)
    _, firsts, group = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True)
    patterns = known.T[firsts]
    filled, done = table.copy(), np.zeros(0, int)
    mean, covariance, errors = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
    for index in np.argsort(-patterns.sum(axis=1), kind="stable"):
        rows, new, old = patterns[index], np.flatnonzero(group == index), len(done)
        both, count = np.concatenate([done, new]), int(rows.sum())
        centre = (part := filled[rows].take(both, axis=1)).mean(axis=0)
        part -= centre
        sample = part.T @ part / (count - fitted)
        is_ample = shrinkage is None and assets < min(_MANY_ASSETS, count / 10)
        share = 0.0 if is_ample else intensity * typical / (intensity * typical + (1 - intensity) * min(count, typical))
        shares.append(share)
        deviation = np.sqrt(sample.diagonal())
        joint = (1 - share) * sample + share * target[np.ix_(both, both)] * np.outer(deviation, deviation)
        if shrinkage is None and share and len(both) < count / 2 and deviation.all():
            joint = _within_noise(joint, sample, len(both) / count)
        # The ridge term keeps the system regular if a longer series is constant over these dates.
        slopes = np.linalg.solve(joint[:old, :old] + 1e-10 * np.diag(covariance.diagonal()[done]), joint[:old, old:])
        residual = joint[old:, old:] - joint[old:, :old] @ slopes
        mean[new] = centre[old:] + (mean[done] - centre[:old]) @ slopes
        for matrix, own in ((covariance, residual), (errors, residual / count)):
            matrix[np.ix_(done, new)] = cross = matrix[np.ix_(done, done)] @ slopes
            matrix[np.ix_(new, done)] = cross.T
            matrix[np.ix_(new, new)] = own + slopes.T @ cross
        filled[np.ix_(~rows, new)] = mean[new] + (filled[np.ix_(~rows, done)] - mean[done]) @ slopes
        done = both
    return Moments(mean, (covariance + covariance.T) / 2, (errors + errors.T) / 2, shares[0])


def _within_noise(shrunk: Array, sample: Array, ratio: float) -> Array:
    """Cap the shrunk covariance so that no portfolio's variance exceeds its sample variance by more than sampling error
    could explain. This keeps a fund as close to its constituents as it was measured to be.

    With `ratio` series per period, sampling can understate a variance by the factor (1 - sqrt(ratio))^2 (Marchenko and
    Pastur).
    """
    sizes, directions = scipy.linalg.eigh(sample, shrunk)
    mixes = shrunk @ directions
    capped = mixes * (sizes / (1 - ratio**0.5) ** 2).clip(1e-12, 1) @ mixes.T
    scales = np.sqrt(sample.diagonal() / capped.diagonal())
    return np.asarray(capped * np.outer(scales, scales))


def _originals(scores: Array, known: Array, products: Array, shared: Array) -> tuple[Array, Array]:
    """Return each series' original, and its correlation with that. The original is the first series of which it is a
    twin (see `_TWINS`), or else the series itself."""
    squares = products.diagonal()[:, None] if known.all() else scores.T**2 @ known
    sizes, originals, loadings = squares * squares.T, np.arange(len(products)), np.ones(len(products))
    for later, earlier in np.argwhere((products**2 > _TWINS * sizes) & (shared >= LEAST_RETURNS)):
        if earlier < later == originals[later] and originals[earlier] == earlier:
            originals[later] = earlier
            loadings[later] = np.clip(products[later, earlier] / sizes[later, earlier] ** 0.5, -1, 1)
    return originals, loadings


def _target(table: Array, assets: int, fitted: int, shrinkage: float | None) -> tuple[Array, float, float]:
    """Return the target correlation matrix, the shrinkage intensity, and the mean number of periods that a pair of
    assets has in common.

    In the target a twin keeps its correlation with its original, and is correlated with the others through that.
    """
    known, target = np.isfinite(table), np.eye(table.shape[1])
    if assets < 2:
        return target, 0.0, len(table)
    centred = np.where(known, table - np.nanmean(table, axis=0), 0)
    scores = centred / np.sqrt(np.einsum("ti,ti->i", centred, centred) / (known.sum(axis=0) - fitted))
    products, own = scores.T @ scores, np.s_[:assets, :assets]
    shared = np.full(products.shape, float(len(table))) if known.all() else known.T.astype(float) @ known
    originals, loadings = _originals(scores[:, :assets], known[:, :assets], products[own], shared[own])
    shared = shared.clip(fitted + 1)
    sample, is_original = products / (shared - fitted), originals == np.arange(assets)
    if is_original.sum() < 2:
        return target, shrinkage or 0.0, len(table)
    weights = shared[own] * (is_original & is_original[:, None])
    np.fill_diagonal(weights, 0)
    weights /= weights.sum()
    mean = float(np.clip(np.vdot(weights, sample[own]), 0, 1))
    if shrinkage is None:
        squares = scores[:, :assets] ** 2
        noise = np.vdot(weights, (squares.T @ squares / shared[own] - sample[own] ** 2) / shared[own])
        shrinkage = float(np.clip(noise / (np.vdot(weights, (sample[own] - mean) ** 2) + 1e-300), 0, 1))
    target[:assets, :assets] = np.where(originals[:, None] == originals, 1, mean) * np.outer(loadings, loadings)
    np.fill_diagonal(target, 1)
    target[assets:, assets:] = sample[assets:, assets:]
    return target, shrinkage, float(np.vdot(weights, shared[own]))
