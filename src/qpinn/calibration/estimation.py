"""Estimates a market's annual drifts, volatilities and correlations, and any factors or regimes, from a history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qpinn.arrays import Array, is_definite
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.moments import moments
from qpinn.calibration.predictors import Predictors, fit_predictors, unused_name
from qpinn.calibration.priors import HEDGE, Posterior, Prior, bayes_stein, equal_but_for_hedges
from qpinn.calibration.regimes import fit_regimes
from qpinn.calibration.views import View, with_views
from qpinn.calibration.volatility import SIGNIFICANT, fit_volatility
from qpinn.errors import InputError, choose
from qpinn.market_data.history import History


@dataclass(frozen=True, kw_only=True)
class Method:
    """The options of an estimation. `expected` holds drifts that the user gives in place of their estimates."""

    careful: bool
    shrink_means: bool
    shrink_covariance: float | None
    stochastic_volatility: bool
    expected: Mapping[str, float]
    views: Sequence[View] = ()
    regimes: int = 1

    @property
    def is_ragged(self) -> bool:
        """Whether each asset keeps its own span of dates."""
        return self.careful and self.regimes == 1


def estimate(history: History, mandate: Mandate, method: Method) -> Estimates:
    """Estimate the market. An asset's drift is its annualised expected log return plus half its variance."""
    history = history.investable()
    mandate = mandate.on(history.assets)
    count, per_year = len(history.assets), history.periods_per_year
    rate, table, predictors = float(history.cash.mean() * per_year), history.returns, None
    if history.formulas:
        predictors, shocks = fit_predictors(history, corrected=method.careful)
        explained = (history.predictors[:, 0] - predictors.centre) @ predictors.fitted_slopes
        table = np.column_stack([table - history.cash[:, None] + rate / per_year - explained, shocks])
    if (still := np.nanstd(table[:, :count], axis=0) < 1e-10).any():
        raise InputError(
            f"assets: {history.assets[still.argmax()]} has no risk in these dates. Leave it out with --exclude."
        )
    found = moments(table, count, 1 + len(history.formulas), method.shrink_covariance)
    deviation = np.sqrt(found.covariance.diagonal())
    correlation = (found.covariance / np.outer(deviation, deviation)).clip(-1, 1)
    np.fill_diagonal(correlation, 1)
    _check_distinct(correlation[:count, :count], history.assets)
    covariance, errors = found.covariance[:count, :count] * per_year, found.errors[:count, :count] * per_year**2
    if method.careful and correlation[:count, :count].min() < HEDGE:
        # Take the errors from simple returns. A drift is a mean simple return, and an inverse fund mirrors its original
        # far more closely in simple returns than in log returns.
        simple = moments(np.expm1(table[:, :count]), count, 1 + len(history.formulas), method.shrink_covariance)
        errors = simple.errors * per_year**2
    means = found.mean[:count] - _lognormal_drift_bias(table[:, :count])
    premiums = Posterior(means * per_year + covariance.diagonal() / 2 - rate, errors, 0.0)
    portfolio, prior = mandate.benchmark_weights, None
    if portfolio is None:
        portfolio = equal_but_for_hedges(correlation[:count, :count], premiums.mean)
    if method.careful:
        premiums = (prior := Prior(covariance, portfolio)).premiums(
            premiums.mean, errors, is_broad=bool(mandate.benchmark)
        )
    timing, timing_errors = np.zeros(count), np.zeros((count, count))
    if predictors:
        predictors, timing_errors = _slope_errors(predictors, errors, history, prior)
        timing = (predictors.today - predictors.centre) @ predictors.slopes * per_year
    if method.shrink_means:
        today, shrinkage = bayes_stein(premiums.mean + timing, covariance, len(table) / per_year)
        premiums = Posterior(today - timing, errors, shrinkage)
    if method.expected or method.views:
        rate = history.latest_rate
        premiums = _with_beliefs(premiums, history.assets, method, rate)
    estimates = Estimates(
        history=history,
        mandate=mandate,
        prior_portfolio=portfolio,
        rate=rate,
        drift=rate + premiums.mean + timing,
        errors=premiums.errors + timing_errors,
        volatility=deviation[:count] * per_year**0.5,
        correlation=correlation,
        covariance_shrinkage=found.shrinkage,
        mean_shrinkage=premiums.shrinkage,
        predictors=predictors,
        volatility_factor=None,
    )
    if method.regimes > 1:
        shocks, own = estimates.shocks(history), correlation[:count, :count]
        regimes = fit_regimes(shocks, method.regimes, per_year, own, prior, has_factors=bool(predictors))
        return replace(estimates, regimes=regimes) if regimes.evidence > 0 else estimates
    return _with_volatility_factor(estimates) if method.stochastic_volatility else estimates


def _lognormal_drift_bias(returns: Array) -> Array:
    """Return the amount to subtract from each mean log return so that the drift is not overstated.

    Adding half the variance gives the log of the mean gross return only if log returns are about normal; after one
    near-total loss it gives too much. The result is the part of that excess beyond a tenth of a standard error.
    """
    growths = np.exp(returns - np.nanmean(returns, axis=0))
    excess = np.nanvar(returns, axis=0, ddof=1) / 2 - np.log(np.nanmean(growths, axis=0))
    error = np.nanstd(growths, axis=0) / np.sqrt(np.isfinite(returns).sum(axis=0))
    return np.asarray((excess - error / 10).clip(0))


def _check_distinct(correlation: Array, names: list[str]) -> None:
    if not is_definite(correlation, 1e-9):
        mixes = np.linalg.eigh(correlation)[1]
        parts = [names[k] for k in np.argsort(-np.abs(mixes[:, 0]))[:5] if abs(mixes[k, 0]) > 1e-3]
        raise InputError(
            f"assets: some are redundant, as a mix of {', '.join(parts)} never moves. Leave one out with --exclude, or "
            "use --shrink-covariance."
        )


def _slope_errors(fit: Predictors, errors: Array, history: History, prior: Prior | None) -> tuple[Predictors, Array]:
    """Return the fit with its slopes shrunk by any prior, and the covariance that their errors add to today's
    drifts."""

    def errors_along(move: Array) -> Array:
        factors = np.sqrt(np.einsum("j,njk,k->n", move, fit.information, move))
        return errors * np.outer(factors, factors)

    gap = fit.today - fit.centre
    if not prior or len(errors) == 1:
        return fit, errors_along(gap)
    # Express each slope as annual premium per standard deviation of the predictor, which is the prior's scale.
    spread, per_year = history.predictors[:, 0].std(axis=0), history.periods_per_year
    shrunk = [
        prior.slopes(slopes * size * per_year, errors_along(move))
        for slopes, size, move in zip(fit.slopes, spread, np.diag(spread), strict=True)
    ]
    added = np.tensordot((gap / spread) ** 2, [each.errors for each in shrunk], 1)
    return replace(fit, slopes=np.array([each.mean for each in shrunk]) / (spread[:, None] * per_year)), added


def _with_beliefs(premiums: Posterior, assets: list[str], method: Method, rate: float) -> Posterior:
    """Update the premiums with the user's views and expected drifts. An expected drift is a view with no error.

    Unless the method is `careful`, an expected drift does not change the other assets' drifts.
    """
    places = [assets.index(choose("expect", name, assets)) for name in method.expected]
    sure = [View(f"{name} = {drift:g}", {name: 1.0}, drift, 0.0) for name, drift in method.expected.items()]
    if not method.careful:
        is_sure = np.isin(np.arange(len(assets)), places)
        premiums = premiums._replace(errors=np.where(is_sure | is_sure[:, None], np.diag(is_sure), premiums.errors))
    found = with_views(premiums, [*sure, *method.views], assets, rate)
    found.mean[places], found.errors[places], found.errors[:, places] = [view.value - rate for view in sure], 0, 0
    return found


def _with_volatility_factor(estimates: Estimates) -> Estimates:
    """Add a stochastic volatility factor, if its likelihood ratio against constant volatility is significant at 5%."""
    history, count = estimates.history, len(estimates.drift)
    shocks, index = history.returns - np.nanmean(history.returns, axis=0), estimates.index_shocks(history.returns)
    factor = fit_volatility(unused_name("log_volatility", history.assets), shocks, index, history.periods_per_year)
    if factor.likelihood_ratio < SIGNIFICANT:
        return estimates
    # The factor's shock is correlated with the other shocks only through the equally weighted index.
    with_index = estimates.correlation[:, :count] @ estimates.volatility / estimates.covariance.sum() ** 0.5
    cross = factor.process.leverage * with_index[None]
    correlation = np.block([[estimates.correlation, cross.T], [cross, np.ones((1, 1))]])
    return replace(estimates, correlation=correlation, volatility_factor=factor)
