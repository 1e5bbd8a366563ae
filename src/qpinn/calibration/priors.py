"""Premiums pulled toward a prior, by as much as the data are weak. All figures are annual."""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.mandate import Mandate

SHARPE = 0.5
"""A broad market's Sharpe ratio over decades, and the prior's one constant. Equal weights are expected to earn it, give
or take as much. All departures from them are unlikely to add as much again: it is two deviations of their size."""


class Posterior(NamedTuple):
    """`errors` is the covariance of the true values around `mean`. `shrinkage` is a share of the way to the prior."""

    mean: Array
    errors: Array
    shrinkage: float


def bayes_stein(drift: Array, covariance: Array, years: float) -> tuple[Array, float]:
    """Jorion's estimator: toward the drift of the portfolio of least variance."""
    weights = np.linalg.solve(covariance, np.ones(len(drift)))
    gap = drift - weights @ drift / weights.sum()
    shrinkage = float((len(drift) + 2) / (len(drift) + 2 + years * gap @ np.linalg.solve(covariance, gap)))
    return drift - shrinkage * gap, shrinkage


def careful_premiums(premiums: Array, errors: Array, covariance: Array, mandate: Mandate) -> Posterior:
    """Toward the premiums at which this investor would hold equal weights, and those earn the usual Sharpe ratio.

    Where a limit keeps the investor from holding as much as that warrants, the rest of the premium is shared equally
    and not by beta. Otherwise the prior itself would pile into the assets of highest beta.
    """
    split = _Split(errors, covariance)
    risk, (level, variance) = split.risk, split.level(premiums)

    def prior(sharpe: float) -> Array:
        exposure = min(sharpe / (mandate.risk_aversion * risk), mandate.exposures(len(premiums))[1])
        priced = exposure * mandate.risk_aversion * risk
        return priced * split.loadings + (sharpe - priced) * risk

    trust = SHARPE**2 / (SHARPE**2 + variance)
    centre = prior(SHARPE + trust * (level - SHARPE))
    departures, spread = split.departures(premiums - centre)
    mean = centre + departures
    gaps = np.linalg.solve(np.linalg.cholesky(covariance), np.column_stack([mean, prior(SHARPE)]) - premiums[:, None])
    moved, whole = np.linalg.norm(gaps, axis=0)
    spread += trust * variance * np.outer(split.loadings, split.loadings)
    return Posterior(mean, spread, float(min(moved / (whole + 1e-300), 1)))


def careful_slopes(slopes: Array, errors: Array, covariance: Array) -> Posterior:
    """A predictor's effect on the assets as a whole is kept. Its differences among them are shrunk as premiums are."""
    split = _Split(errors, covariance)
    level, variance = split.level(slopes)
    departures, spread = split.departures(slopes)
    spread += variance * np.outer(split.loadings, split.loadings)
    return Posterior(level * split.loadings + departures, spread, 0.0)


def given(known: Posterior, places: list[int], values: Array) -> Posterior:
    """With some values known exactly. The others follow, as far as their errors go together."""
    block = known.errors[np.ix_(places, places)]
    gain = np.linalg.lstsq(block, known.errors[places], rcond=1e-10)[0].T
    mean, errors = known.mean + gain @ (values - known.mean[places]), known.errors - gain @ known.errors[places]
    mean[places], errors[places], errors[:, places] = values, 0, 0
    return Posterior(mean, errors, known.shrinkage)


class _Split:
    """Premiums as a Sharpe ratio of equal weights times `loadings`, plus departures from that.

    The departures' prior is normal, with the square of the residual correlations as its shape, so that near twins
    cannot differ much. Its size k, the Sharpe ratio that they add, is half-normal; the most probable k is used.
    """

    def __init__(self, errors: Array, covariance: Array) -> None:
        self.risk = float(covariance.mean() ** 0.5)
        self.loadings = covariance.mean(axis=1) / self.risk
        self._whitening = np.linalg.inv(np.linalg.cholesky(errors))
        self._common = self._whitening @ self.loadings
        shape = (covariance - np.outer(self.loadings, self.loadings)) / np.sqrt(covariance.diagonal())
        size = np.sum(shape * np.linalg.solve(covariance, shape)) ** 0.5
        self._shape = shape / size if len(covariance) > 1 else 0 * shape

    def level(self, values: Array) -> tuple[float, float]:
        """The common part by generalised least squares, and its variance."""
        information = float(self._common @ self._common)
        return float(self._common @ self._whitening @ values) / information, 1 / information

    def departures(self, values: Array) -> tuple[Array, Array]:
        """At the most probable k; and their errors' covariance, over all k."""
        common = self._common / np.linalg.norm(self._common)
        rest = self._whitening - np.outer(common, common @ self._whitening)
        left, sizes, right = np.linalg.svd(rest @ self._shape)
        seen, directions = left.T @ rest @ values, self._shape @ right.T
        variances = (SHARPE * np.linspace(0, 4, 801)[:, None]) ** 2
        total = 1 + variances * sizes**2
        log_density = -((seen**2 / total + np.log(total)).sum(axis=1) + variances[:, 0] / (SHARPE / 2) ** 2) / 2
        density = np.exp(log_density - log_density.max())
        density /= density.sum()
        means = variances * sizes * seen / total
        best = means[density.argmax()]
        spread = np.diag(density @ (variances / total)) + (means - best).T * density @ (means - best)
        return directions @ best, directions @ spread @ directions.T
