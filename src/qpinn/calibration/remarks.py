"""Writes the notes on how a market was estimated, and the warnings about the estimates."""

import numpy as np

from qpinn.calibration.estimates import Estimates
from qpinn.calibration.estimation import Method
from qpinn.calibration.predictors import Predictors
from qpinn.calibration.priors import SHARPE
from qpinn.market_data.account import listed
from qpinn.market_data.history import LEAST_RETURNS, History


def on_the_method(whole: History, estimates: Estimates, method: Method) -> list[str]:
    history, mandate = estimates.history, estimates.mandate
    notes = [
        f"Estimated from {len(history.dates)} {history.frequency} returns, {history.dates[0].date()} to "
        f"{history.dates[-1].date()}."
    ]
    mean, last = history.periods_per_year * history.cash.mean(), history.latest_rate
    rate = f"The rate is {estimates.rate:.2%} a year"
    varies = np.ptp(history.cash) > 1e-12
    if varies and (method.expected or method.views):
        option = "--expect" if method.expected else "--view"
        rate += f", the latest, as {option} is about the future. Premiums were measured over a mean of {mean:.2%}"
    elif varies:
        rate += f", the history's mean; the latest is {last:.2%}. The weights depend on the premiums over it alone"
    notes.append(f"{rate}.")
    limits = ["The portfolio is long-only; lift that with --allow-short."] * (not mandate.allow_short)
    limits += ["It does not borrow; lift that with --max-invested."] * (
        mandate.max_invested == 1 > mandate.fully_invested
    )
    limits += ["It is fully invested."] * mandate.fully_invested
    limits += [f"No weight is over {100 * mandate.max_weight:g}%."] * bool(np.isfinite(mandate.max_weight))
    notes += [" ".join(limits)] * bool(limits)
    if estimates.covariance_shrinkage:
        notes.append(f"Correlations are shrunk {estimates.covariance_shrinkage:.0%} toward their mean.")
    if factors := estimates.factors:
        notes += [f"In the problem, {name} is {formula}." for name, formula in factors.definitions.items()]
    if method.careful:
        notes += _on_the_prior(estimates)
        notes += ["The predictors' small-sample bias is corrected."] * bool(estimates.predictors)
    if short := [name for name, own in zip(history.assets, history.returns.T, strict=True) if np.isnan(own).any()]:
        notes.append(f"The data of {listed(short)} cover part of the dates. The other assets keep their whole history.")
    unusable = whole.unusable()
    for reason in dict.fromkeys(unusable.values()):
        notes.append(f"Left out {', '.join(name for name in unusable if unusable[name] == reason)}: {reason}.")
    if method.expected:
        drift = "average drift" if estimates.predictors else "drift"
        notes.append(
            f"--expect sets the {drift} of {listed(list(method.expected))}"
            f"{', and the others follow' * (method.careful and len(history.assets) > len(method.expected))}. "
            "The backtest ignores that, as it was not known then."
        )
    when = "on average" if estimates.regimes else "today"
    for view in method.views:
        found = sum(weight * estimates.drift[history.assets.index(name)] for name, weight in view.coefficients.items())
        outcome = f" With the other evidence, it comes to {found:.2%} {when}." * bool(view.deviation)
        notes.append(f"The drifts take in the view '{view.text}'.{outcome} The backtest ignores it.")
    if regimes := estimates.regimes:
        chances = (f"{name} {chance:.0%}" for name, chance in zip(regimes.names, regimes.today, strict=True))
        notes.append(
            f"Today's regime is not seen. Its chances are {', '.join(chances)}, and the weights are the best for that "
            "mixture. The saved solution takes the regime as seen."
        )
    return notes


def _on_the_prior(estimates: Estimates) -> list[str]:
    weights, has_benchmark = estimates.prior_portfolio, estimates.mandate.benchmark is not None
    sharpe = weights @ (estimates.drift - estimates.rate) / (weights @ estimates.covariance @ weights) ** 0.5
    name = "the benchmark" if has_benchmark else "equal weights"
    notes = [
        f"Drifts are shrunk {estimates.mean_shrinkage:.0%} toward those at which {name} would be best for the market. "
        f"The Sharpe ratio of {name} is pulled toward {SHARPE}, and is {sharpe:.2f}."
    ]
    if hedges := [
        name for name, own in zip(estimates.history.assets, weights, strict=True) if not (own or has_benchmark)
    ]:
        notes.append(f"Those equal weights leave out {listed(hedges)}, as a hedge of another asset.")
    return notes


def _on_unmeasured_correlations(estimates: Estimates) -> list[str]:
    assets, known = estimates.history.assets, np.isfinite(estimates.history.returns).astype(float)
    shared = known.T @ known
    pairs = [
        f"{assets[a]} and {assets[b]} ({shared[a, b]:.0f} returns shared; taken as {estimates.correlation[a, b]:.2f})"
        for a, b in np.argwhere(np.triu(shared < LEAST_RETURNS, 1))
    ]
    return [
        f"The data cannot give the correlation of {listed(pairs, 3)}. If it is higher, the weights are riskier than "
        "they seem. Add a series that spans both, or set it in the file that calibrate writes."
    ] * bool(pairs)


def doubts(estimates: Estimates, method: Method) -> list[str]:
    history, count, found = estimates.history, len(estimates.drift), _on_unmeasured_correlations(estimates)
    twins = np.argwhere(np.triu(estimates.correlation[:count, :count] > 0.998, 1))
    if pairs := [f"{history.assets[a]} and {history.assets[b]}" for a, b in twins]:
        found.append(f"These move as one: {listed(pairs, 3)}. If a pair is one security, --exclude one of it.")
    if fit := estimates.predictors:
        found += [
            doubt for k in range(len(fit.names)) if (doubt := _on_a_predictor(fit, k, history.periods_per_year, method))
        ]
    if method.stochastic_volatility and not estimates.volatility_factor:
        found.append("These returns do not show that volatility varies, at the 5% level, so it is kept constant.")
    if method.regimes > 1 and not estimates.regimes:
        found.append(f"These returns do not show {method.regimes} regimes, by Schwarz's criterion, so one is used.")
    return found


def _on_a_predictor(fit: Predictors, place: int, per_year: float, method: Method) -> str | None:
    """Return a warning if a predictor is weak or suspiciously good.

    It is weak if its most significant slope, less its bias, is under two standard errors from zero. It is suspect if
    that slope is over five, and timing the market by it would add a Sharpe ratio over 1.
    """
    best = np.abs(fit.t_statistics[place]).argmax()
    statistic = float(fit.t_statistics[place, best])
    share = float(fit.bias[place, best] / (fit.fitted_slopes[place, best] or 1))
    if abs(statistic) > 5 and fit.r_squared[place, best] * per_year > 1:
        return (
            f"The predictor {fit.formulas[place]} explains {fit.r_squared[place, best]:.0%} of the next return, which "
            "is too good. Check that each value was known on its date, and that no price is an average."
        )
    if abs(statistic) * (1 - max(share, 0)) >= 2:
        return None
    which = "t-statistic" if len(fit.joint_r_squared) == 1 else "largest t-statistic"
    text = f"The evidence for the predictor {fit.formulas[place]} is weak: its {which} is {statistic:.1f}"
    if share < 0.1:
        return f"{text}."
    advice = "" if method.careful else " --careful corrects that."
    return f"{text}, and small-sample bias is {share:.0%} of its slope.{advice}"
