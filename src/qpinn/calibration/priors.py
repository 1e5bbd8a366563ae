"""Bayesian shrinkage of estimated risk premiums, by Black-Litterman or Bayes-Stein. All figures are annual."""

from typing import NamedTuple

import numpy as np
import scipy

from qpinn.arrays import Array

SHARPE = 0.5
"""A broad market's Sharpe ratio over decades, and the prior mean for the prior's portfolio. It also sets the prior's
standard deviations: see `Prior` and `Prior.premiums`."""

FEES = 0.005
"""The standard deviation of funds' yearly fees. Any asset's drift may depart from the prior by about this much, however
closely it tracks other assets."""

HEDGE = -0.8
"""The correlation below which one asset is taken to be a hedge of another, such as its inverse fund."""


class Posterior(NamedTuple):
    """An estimate. `errors` is the covariance of the true values around `mean`, and `shrinkage` is the fraction of the
    way from the sample to the prior that `mean` has moved."""

    mean: Array
    errors: Array
    shrinkage: float


def bayes_stein(drift: Array, covariance: Array, years: float) -> tuple[Array, float]:
    """Shrink the drifts toward that of the minimum-variance portfolio, by Jorion's Bayes-Stein estimator. Return them,
    and the fraction of shrinkage."""
    weights = np.linalg.solve(covariance, np.ones(len(drift)))
    gap = drift - weights @ drift / weights.sum()
    shrinkage = float((len(drift) + 2) / (len(drift) + 2 + years * gap @ np.linalg.solve(covariance, gap)))
    return drift - shrinkage * gap, shrinkage


def equal_but_for_hedges(correlation: Array, premiums: Array) -> Array:
    """Return equal weights, the prior's portfolio when there is no benchmark, leaving out hedges.

    Nobody holds both a fund and its inverse. Of a pair correlated below `HEDGE`, the one that is negatively correlated
    with the other assets is left out, or else the one that has earned less.
    """
    is_held = np.ones(len(premiums), bool)
    for pair in np.argwhere(np.triu(correlation < HEDGE)):
        if is_held[pair].all():
            is_held[pair] = False
            is_held[max(pair, key=lambda k: (np.sign(correlation[k] @ is_held), premiums[k]))] = True
    return is_held / is_held.sum()


class Prior:
    """A Black-Litterman prior: the premiums are those at which `portfolio` is optimal, plus two normal departures.

    One departure is each asset's own, with the standard deviation `FEES`. The other has a covariance shaped as the
    square of the residual correlations, so that near twins share it. Its size k, the Sharpe ratio that it adds, is
    half-normal with the scale `SHARPE` / 2, so it is unlikely to add as much as the portfolio earns.
    """

    def __init__(self, covariance: Array, portfolio: Array) -> None:
        risk = float(portfolio @ covariance @ portfolio) ** 0.5
        self._root, self._loadings = np.linalg.cholesky(covariance), covariance @ portfolio / risk
        shape = (covariance - np.outer(self._loadings, self._loadings)) / np.sqrt(covariance.diagonal())
        self._shape = shape @ shape.T / np.sum(self._whitened(shape) ** 2) if len(shape) > 1 else 0 * shape
        # This is P P', where the projection P removes the effect of the assets' own departures on the portfolio.
        shared = np.outer(self._loadings, (portfolio - self._loadings * (portfolio @ portfolio) / risk / 2) / risk)
        self._own = np.eye(len(shape)) - shared - shared.T

    def _whitened(self, values: Array) -> Array:
        return np.asarray(scipy.linalg.solve_triangular(self._root, values, lower=True))

    def premiums(self, values: Array, errors: Array, *, is_broad: bool) -> Posterior:
        """Return the posterior of the premiums, from their sample `values` and the covariance `errors` of those.

        The prior on the portfolio's Sharpe ratio has the mean and the standard deviation `SHARPE`, which is the weight
        of 4 years of data. A benchmark (`is_broad`) is known to be nearer that mean than a few assets are, so its
        standard deviation is halved, which is the weight of 16 years.
        """
        centre = SHARPE * self._loadings
        mean, spread = self._updated(values - centre, errors, SHARPE / (1 + is_broad), FEES)
        moved, whole = (np.linalg.norm(self._whitened(each - values)) for each in (centre + mean, centre))
        return Posterior(centre + mean, spread, float(min(moved / (whole + 1e-300), 1)))

    def slopes(self, values: Array, errors: Array) -> Posterior:
        """Return the posterior of a predictor's slopes. Their effect on the portfolio is kept, and their differences
        among the assets are shrunk."""
        return Posterior(*self._updated(values, errors, 1000 * SHARPE, 0.0), 0.0)

    def differences(self, values: Array, errors: Array) -> Posterior:
        """Return the posterior of the differences between a regime's premiums and the average. Their prior mean is
        zero."""
        return Posterior(*self._updated(values, errors, SHARPE, 0.0), 0.0)

    def _updated(self, seen: Array, errors: Array, level: float, own: float) -> tuple[Array, Array]:
        """Return the posterior mean and covariance, integrated over k, of a vector with a prior mean of zero that is
        observed as `seen`, with the covariance `errors`.

        `level` is the prior standard deviation of the portfolio's Sharpe ratio, and `own` that of each asset's own
        departure.
        """
        fixed = errors + level**2 * np.outer(self._loadings, self._loadings) + own**2 * self._own
        sizes, directions = scipy.linalg.eigh(self._shape, fixed)
        variances, scores = (SHARPE * np.linspace(0, 4, 201)[:, None]) ** 2, seen @ directions
        shares = 1 / (1 + variances * sizes.clip(0))
        log_density = -((scores**2 * shares - np.log(shares)).sum(axis=1) + variances[:, 0] / (SHARPE / 2) ** 2) / 2
        density = np.exp(log_density - log_density.max())
        density /= density.sum()
        noise, share = errors @ directions, density @ shares
        apart = (shares - share) * scores @ noise.T
        return seen - noise @ (share * scores), errors - noise * share @ noise.T + apart.T * density @ apart


def given(known: Posterior, rows: Array, values: Array, deviations: Array) -> Posterior:
    """Condition a normal posterior on observations of `rows @ mean`, with these `values` and standard `deviations`.

    Entries that no row involves change too, as far as their errors are correlated with those that are observed.
    """
    shared = rows @ known.errors
    gain = np.linalg.lstsq(shared @ rows.T + np.diag(deviations**2), shared, rcond=1e-12)[0].T
    return Posterior(known.mean + gain @ (values - rows @ known.mean), known.errors - gain @ shared, known.shrinkage)
