"""In words: how a market was estimated, and what its user should doubt."""

import numpy as np

from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.predictors import Predictors
from qpinn.calibration.priors import SHARPE
from qpinn.market_data.account import listed
from qpinn.market_data.history import History

# Annual figures that few assets pass for long, and that a wrong unit or a wrong kind passes by far.
_HIGHEST_DRIFT, _VOLATILITIES = 1.0, (0.002, 1.5)


def on_the_method(whole: History, estimates: Estimates, mandate: Mandate, method: Method) -> list[str]:
    history = estimates.history
    notes = [
        f"Estimated from {len(history.dates)} {history.frequency} returns, {history.dates[0].date()} to "
        f"{history.dates[-1].date()}."
    ]
    limits = ["The portfolio is long-only; lift that with --allow-short."] * (not mandate.allow_short)
    limits += ["It does not borrow; lift that with --max-invested."] * (mandate.max_invested == 1)
    limits += [f"No weight is over {100 * mandate.max_weight:g}%."] * bool(np.isfinite(mandate.max_weight))
    notes += [" ".join(limits)] * bool(limits)
    if estimates.covariance_shrinkage:
        notes.append(f"Correlations are shrunk {estimates.covariance_shrinkage:.0%} toward their mean.")
    if method.careful:
        notes.append(
            f"Drifts are shrunk {estimates.mean_shrinkage:.0%} of the way to those at which equal weights are best and "
            f"have a Sharpe ratio of {SHARPE}."
        )
        notes += ["The predictors' small-sample bias is corrected."] * bool(estimates.predictors)
    if short := [name for name, own in zip(history.assets, history.returns.T, strict=True) if np.isnan(own).any()]:
        notes.append(f"{listed(short)} cover part of the dates. The others keep their whole history, and inform them.")
    unusable = whole.unusable()
    for reason in dict.fromkeys(unusable.values()):
        notes.append(f"Left out {', '.join(name for name in unusable if unusable[name] == reason)}: {reason}.")
    if method.expected:
        drifts = "average drifts" if estimates.predictors else "drifts"
        notes.append(
            f"The {drifts} of {listed(list(method.expected))} are as --expect says"
            f"{', and the others move with them' * (method.careful and len(history.assets) > len(method.expected))}. "
            "The backtest ignores that, as it was not known then."
        )
    return notes


def doubts(estimates: Estimates, method: Method) -> list[str]:
    history, found = estimates.history, []
    growth = np.nanmean(history.returns, axis=0) * history.periods_per_year
    odd = (np.abs(growth) > _HIGHEST_DRIFT) | (estimates.volatility != estimates.volatility.clip(*_VOLATILITIES))
    if names := [
        f"{history.assets[k]} (log return {growth[k]:.1%} a year, volatility {estimates.volatility[k]:.1%})"
        for k in np.flatnonzero(odd)
    ]:
        found.append(
            f"Few assets have figures like those of {listed(names, 5)}. Check the unit and kind: see --values."
        )
    if fit := estimates.predictors:
        found += [doubt for k in range(len(fit.names)) if (doubt := _on_a_predictor(fit, k, method))]
    if method.stochastic_volatility and not estimates.volatility_factor:
        found.append("These returns do not show that volatility varies, at the 5% level, so it is kept constant.")
    return found


def _on_a_predictor(fit: Predictors, place: int, method: Method) -> str | None:
    """Weak, if no asset's slope is two standard errors from zero once its bias is taken out."""
    best = np.abs(fit.t_statistics[place]).argmax()
    statistic = float(fit.t_statistics[place, best])
    share = float(fit.bias[place, best] / (fit.fitted_slopes[place, best] or 1))
    if abs(statistic) * (1 - max(share, 0)) >= 2:
        return None
    which = "t-statistic" if len(fit.joint_r_squared) == 1 else "largest t-statistic"
    text = f"The evidence for the predictor {fit.formulas[place]} is weak: its {which} is {statistic:.1f}"
    if share < 0.1:
        return f"{text}."
    advice = "" if method.careful else " --careful corrects that."
    return f"{text}, and small-sample bias is {share:.0%} of its slope.{advice}"
