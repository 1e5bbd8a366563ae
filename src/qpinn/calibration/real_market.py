"""A plan's market, after inflation: estimated from files, or round figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qpinn.calibration.arguments import annual
from qpinn.calibration.household import Household
from qpinn.errors import InputError, choose

# Round figures after inflation: cash, and the drift and the volatility of a broad fund of stocks.
_RATE, _DRIFT, _VOLATILITY = 0.015, 0.055, 0.17
_USUAL_INFLATION = 0.02

Market = tuple[dict[str, Any], list[str], list[str]]
"""Its keys in a problem, notes and warnings."""


def real_market(sources: Sequence[Any], household: Household, inflation: Any, options: Mapping[str, Any]) -> Market:
    """`options` are those of `calibrate`."""
    inflation = None if inflation is None else annual("inflation", inflation, 0.5)
    given = {name: value for name, value in options.items() if value not in (None, [], {}, ())}
    return _estimated(sources, household, inflation, given) if sources else _default(inflation, given)


def _default(inflation: float | None, options: Mapping[str, Any]) -> Market:
    if others := sorted(set(options) - {"rate", "expect"}):
        raise InputError(f"{others[0].replace('_', ' ')}: it acts on market files. Give some, or leave it out.")
    rate, drift, lost = _RATE, _DRIFT, inflation or 0.0
    if "rate" in options:
        rate = annual("rate", options["rate"], 0.5) - lost
    for name, value in options.get("expect", {}).items():
        drift = annual(f"expect {choose('expect', name, ['stocks'])}", value, 1) - lost
    notes = [
        f"With no market file, round figures are assumed: after inflation, cash earns {rate:.1%} (--rate), and stocks "
        f"{drift:.1%} on average (--expect stocks=...) with a volatility of {_VOLATILITY:.0%}. Nothing is borrowed."
    ]
    notes += ["The default market is already in today's money, so --inflation changes nothing."] * bool(
        lost and not options
    )
    stocks = {"drift": drift, "volatility": _VOLATILITY, "bounds": [0.0, 1.0]}
    return {"market": {"rate": rate}, "assets": {"stocks": stocks}}, notes, []


def _estimated(sources: Any, household: Household, inflation: float | None, options: Mapping[str, Any]) -> Market:
    from qpinn.calibration.calibration import calibrate

    if fixed := sorted(set(options) & {"allow_short", "max_invested", "careful", "horizon"}):
        raise InputError(f"{fixed[0]}: a plan sets this itself. Edit the problem that it writes.")
    found = calibrate(*sources, risk_aversion=household.risk_aversion, horizon=household.years, careful=True, **options)
    lost, estimates = _USUAL_INFLATION if inflation is None else inflation, found.estimates
    real = replace(estimates, rate=estimates.rate - lost, drift=estimates.drift - lost)
    notes = [note for note in found.assumptions if "--allow-short" not in note] + found.decisions
    notes.append(
        f"Inflation of {lost:.1%} a year is taken off all returns. For life, cash then earns {real.rate:.1%}, and "
        f"equal weights {real.drift.mean():.1%} on average (--expect sets an asset's return)."
    )
    guess = (
        f"The data are taken as nominal, with an inflation of {lost:.0%}. Give the rate of their period with "
        "--inflation, or 0 if they are real."
    )
    hope = (
        f"These data suggest {real.drift.mean():.1%} a year after inflation, against {_DRIFT:.1%} by default, and the "
        "plan counts on that for life. If it is too hopeful, so is the spending. Give returns with --expect."
    )
    warnings = [guess] * (inflation is None) + [hope] * bool(real.drift.mean() > 1.5 * _DRIFT)
    return real.problem_keys(found.mandate), notes, found.warnings + warnings
