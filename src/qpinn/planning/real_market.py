"""Builds a plan's market, net of inflation, fees and tax, from market files or from round default figures."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from qpinn.arguments import BY_NAME
from qpinn.errors import InputError, choose, quoted
from qpinn.planning.bills import listed
from qpinn.planning.household import Household
from qpinn.values.quantities import EXPECTED_RETURN, QUOTED_RATE
from qpinn.values.reader import Reader, read

# The default market's annual returns after inflation: that of cash, that of a broad fund of stocks, and the premium of
# a fund of bonds over cash.
_RATE, _DRIFT, _TERM_PREMIUM = 0.015, 0.055, 0.007
_VOLATILITIES, _CORRELATION = {"stocks": 0.17, "bonds": 0.06}, 0.2
WITHOUT_FILES = ("rate", "expect", "assets", "decimal", "date_order")
"""The options of `calibrate` that the default market takes too."""

BEFORE_INFLATION = "before an inflation"
"""The words that identify the note which says that the given returns are nominal."""

_OF_A_MANDATE = {"fully_invested", "groups", "limits", "max_tracking_error", "max_volatility", "regimes"}


class Market(NamedTuple):
    keys: dict[str, Any]
    """The market's part of a problem's keys."""
    notes: list[str]
    warnings: list[str]


def real_market(sources: Sequence[Any], household: Household, options: Mapping[str, Any], reader: Reader) -> Market:
    """Return the market estimated from `sources`, or the default one if there are none. `options` are those of
    `calibrate`."""
    given = {name: value for name, value in options.items() if not is_left_out(value)}
    if not BY_NAME.holds(given.get("expect", {})):
        raise InputError(f"expect: {quoted(given['expect'])} names no asset. Give a dict such as {{'stocks': 0.06}}.")
    lost = household.inflation_rate if sources else household.inflation or 0.0
    # Cash has never earned 8% above inflation for long, so a plan warns at a lower rate than `calibrate` does.
    if reader.is_number("rate", given.get("rate"), QUOTED_RATE):
        given["rate"] = reader.number("rate", given["rate"], QUOTED_RATE.usually(lost - 0.08, lost + 0.08))
    found = _estimated(sources, household, lost, given, reader) if sources else _default(lost, given, reader)
    return _after_charges(found, household) if household.fee or household.tax_on_returns else found


def is_left_out(value: Any) -> bool:
    return value is None or (isinstance(value, list | dict | tuple) and not value)


def _default(lost: float, options: Mapping[str, Any], reader: Reader) -> Market:
    if others := sorted(options.keys() - WITHOUT_FILES):
        raise InputError(f"{others[0].replace('_', ' ')}: it acts on market files. Give some, or leave it out.")
    rate = read("rate", options["rate"], QUOTED_RATE) - lost if "rate" in options else _RATE
    drifts = {"stocks": _DRIFT, "bonds": rate + _TERM_PREMIUM}
    drifts = {name: drifts[choose("assets", name, drifts)] for name in listed(options.get("assets")) or drifts}
    for name, value in options.get("expect", {}).items():
        kind = EXPECTED_RETURN.usually(lost - 0.05, lost + 0.15)
        drifts[name] = reader.number(f"expect {choose('expect', name, drifts)}", value, kind) - lost
    each = (f"{name} {drift:.1%} with a volatility of {_VOLATILITIES[name]:.0%}" for name, drift in drifts.items())
    notes = [
        f"With no market file, round figures are assumed. After inflation, cash earns {rate:.1%} a year (--rate), and "
        f"on average {', and '.join(each)} (--expect). Nothing is borrowed."
    ]
    if options.keys() & {"rate", "expect"}:
        how = f"{BEFORE_INFLATION} of {lost:.1%}, which is taken off them" if lost else "after inflation"
        notes.append(f"The returns that were given are taken as {how} (--inflation).")
    assets = {
        name: {"drift": drift, "volatility": _VOLATILITIES[name], "bounds": [0.0, 1.0]}
        for name, drift in drifts.items()
    }
    pairs = {"correlations": [[*assets, _CORRELATION]]} if len(assets) > 1 else {}
    return Market({"market": {"rate": rate} | pairs, "assets": assets}, notes, [])


def _estimated(sources: Any, household: Household, lost: float, options: Mapping[str, Any], reader: Reader) -> Market:
    from qpinn.allocation.calibrate import calibrate

    if fixed := sorted(set(options) & {"allow_short", "max_invested", "careful", "horizon"}):
        raise InputError(f"{fixed[0]}: a plan sets this itself. Edit the problem that it writes.")
    if beyond := sorted(set(options) & _OF_A_MANDATE):
        raise InputError(f"{beyond[0]}: a plan does not take this. Add it to the problem that the plan writes.")
    found = calibrate(*sources, risk_aversion=household.risk_aversion, horizon=household.years, careful=True, **options)
    estimates = found.estimates
    reader.adopt(found.implausible)
    real = replace(estimates, rate=estimates.rate - lost, drift=estimates.drift - lost)
    notes = [note for note in found.assumptions if "--allow-short" not in note] + found.decisions
    notes.append(
        f"Inflation of {lost:.1%} a year is taken off all returns. For life, cash then earns {real.rate:.1%}, and "
        f"equal weights {real.drift.mean():.1%} on average (--expect sets an asset's return)."
    )
    guess = (
        f"The data are taken as nominal, with an inflation of {lost:.0%}. Give the rate of their period, or 0 if they "
        "are real (--inflation)."
    )
    hope = (
        f"These data suggest {real.drift.mean():.1%} a year after inflation, against {_DRIFT:.1%} by default, and the "
        "plan counts on that for life. If it is too hopeful, so is the spending. Give your own returns (--expect)."
    )
    warnings = [each for each in found.warnings if each not in found.implausible]
    warnings += [guess] * (household.inflation is None) + [hope] * bool(real.drift.mean() > 1.5 * _DRIFT)
    keys = real.problem_keys()
    return Market({name: keys[name] for name in ("market", "assets", "factors") if name in keys}, notes, warnings)


def _after_charges(market: Market, household: Household) -> Market:
    """Take the fee and the tax off all returns. The tax is on nominal returns after the fee, and losses get a full
    refund."""
    kept, inflation = 1 - household.tax_on_returns, household.inflation_rate
    shift = kept * (inflation - household.fee) - inflation

    def net(figure: float | str, shift: float) -> float | str:
        return f"{kept!r}*({figure}) + {shift!r}" if isinstance(figure, str) else kept * figure + shift

    keys = market.keys | {"market": market.keys["market"] | {"rate": net(market.keys["market"]["rate"], shift)}}
    keys["assets"] = {
        name: asset | {"drift": net(asset["drift"], shift), "volatility": net(asset["volatility"], 0.0)}
        for name, asset in keys["assets"].items()
    }
    fee = f"Fees take {household.fee:.2%} of all savings a year (--fee)."
    tax = (
        f"Tax takes {household.tax_on_returns:.0%} of each year's returns and refunds as much of losses "
        f"(--tax-on-returns). It is also due on the {inflation:.1%} that only makes up for inflation (--inflation)."
    )
    return Market(keys, [*market.notes, *[fee] * bool(household.fee), *[tax] * (kept < 1)], market.warnings)
