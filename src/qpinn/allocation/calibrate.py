"""The verbs that read market data, and the checks of their arguments."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from qpinn.arguments import BY_NAME, FLAG, NAMES, checked
from qpinn.errors import InputError, choose, quoted
from qpinn.market_data.account import summary
from qpinn.market_data.files import Reading, from_frame, read_market
from qpinn.market_data.history import Selection, assemble
from qpinn.market_data.series import MarketData
from qpinn.values.quantities import (
    EXPECTED_RETURN,
    QUOTED_RATE,
    RISK_AVERSION,
    RISK_CAP,
    SHARE,
    WEIGHT,
    YEARS,
    Count,
    Figure,
    Quantity,
)
from qpinn.values.reader import Reader, explained_by, whole_number

if TYPE_CHECKING:
    from qpinn.allocation.calibration import Calibration

Names = str | Sequence[str] | None
Values = str | Mapping[str, str] | None


@checked(sheet=NAMES, exclude=NAMES)
def inspect(
    source: Any,
    *,
    date_order: str | None = None,
    decimal: str | None = None,
    values: Values = None,
    sheet: Names = None,
    exclude: Names = None,
) -> dict[str, Any]:
    """How a market file or DataFrame is read: its series and why, and what is left out. See `calibrate`."""
    return inspect_together([source], date_order, decimal, values, sheet, exclude)[0]


@checked(sheet=NAMES, exclude=NAMES)
def inspect_together(
    sources: Sequence[Any],
    date_order: str | None = None,
    decimal: str | None = None,
    values: Values = None,
    sheet: Names = None,
    exclude: Names = None,
) -> list[dict[str, Any]]:
    """As `inspect` for each, but an option may name what is in any of them."""
    reading = _reading(Reader(decimal, date_order), values, sheet, exclude)
    files = [_read(source, reading) for source in sources]
    _check_names(reading, files)
    return list(map(summary, files))


@checked(
    assets=NAMES,
    exclude=NAMES,
    predictor=NAMES,
    sheet=NAMES,
    expect=BY_NAME,
    careful=FLAG,
    stochastic_volatility=FLAG,
    allow_short=FLAG,
    shrink_means=FLAG,
    fully_invested=FLAG,
    groups=BY_NAME,
    limits=NAMES,
    benchmark=BY_NAME,
    views=NAMES,
)
def calibrate(
    *sources: Any,
    risk_aversion: Figure = 5.0,
    horizon: Figure = 10.0,
    rate: Figure | os.PathLike[str] | None = None,
    assets: Sequence[str] | None = None,
    exclude: Names = None,
    start: Any = None,
    end: Any = None,
    careful: bool = False,
    expect: Mapping[str, Figure] | None = None,
    predictor: Names = None,
    stochastic_volatility: bool = False,
    allow_short: bool = False,
    max_invested: Figure | None = 1.0,
    max_weight: Figure | None = None,
    fully_invested: bool = False,
    groups: Mapping[str, Sequence[str]] | None = None,
    limits: Names = None,
    benchmark: Mapping[str, Figure] | None = None,
    max_tracking_error: Figure | None = None,
    max_volatility: Figure | None = None,
    views: Names = None,
    regimes: Count = 1,
    shrink_means: bool = False,
    shrink_covariance: Figure | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    values: Values = None,
    sheet: Names = None,
) -> "Calibration":
    """Estimate a market from files or DataFrames.

    A figure may be text, such as '2.5%'. One that is implausible gets a warning.

    Args:
        rate: The risk-free rate a year, a column's name, or a file of yields. By default the data's own, or 2%.
        assets, exclude: The series to invest in, or those not to. By default every price and total return.
        start, end: The dates to use, as '2020', '2020-03' or '2020-03-31'.
        careful: Shrink the drifts toward a prior, use each asset's whole history, and correct the predictors' bias.
        expect: Drifts a year to use for some assets, in place of their estimates.
        predictor: A formula over the columns that forecasts returns, or several. Each becomes a mean-reverting factor.
        stochastic_volatility: Fit a volatility factor to the returns.
        allow_short, max_invested, max_weight: The limits. By default no short sales and no borrowing.
        fully_invested: Hold no cash.
        groups, limits: Lists of assets by name, and linear limits on them, such as '0.2 <= equity <= 3*bonds'.
        benchmark: Weights by asset. It is the prior of `careful`, and a rival in the backtest.
        max_tracking_error, max_volatility: Caps on risk a year, against the benchmark and in all.
        views: Beliefs about the drifts, such as 'A - B = 0.02 +- 0.01'.
        regimes: Fit so many regimes to the returns, from 2 to 4.
        shrink_means: Pull the drifts toward a common one.
        shrink_covariance: From 0 to 1. By default it is estimated for ten or more assets.
        date_order, decimal, sheet: For what is ambiguous: 'dmy' or 'mdy'; '.' or ','; and the sheets to read.
        values: What the numbers are, for all columns or by name: 'prices', 'returns', 'percent', 'levels', 'yields' or
            'percent-yields'.
    """
    from qpinn.allocation.calibration import Calibration
    from qpinn.calibration.estimation import Method
    from qpinn.calibration.mandate import Mandate
    from qpinn.calibration.regimes import MOST_REGIMES

    reader = Reader(decimal, date_order)
    mandate = Mandate(
        reader.number("risk aversion", risk_aversion, RISK_AVERSION.within(0, math.inf, "()")),
        reader.number("horizon", horizon, YEARS.within(0, math.inf, "()")),
        allow_short,
        _limit(reader, "max invested", max_invested, WEIGHT),
        # Without short sales, a cap on one asset above all of wealth is seldom meant.
        _limit(reader, "max weight", max_weight, WEIGHT if allow_short else WEIGHT.usually(0, 1.5)),
        bool(fully_invested),
        {str(name): _members(name, own) for name, own in (() if groups is None else groups.items())},
        _names(limits),
        _benchmark(benchmark, reader),
        _limit(reader, "max tracking error", max_tracking_error, RISK_CAP),
        _limit(reader, "max volatility", max_volatility, RISK_CAP),
    )
    if max_tracking_error is not None and benchmark is None:
        raise InputError("--max-tracking-error needs a benchmark. Add one, as --benchmark stocks=0.6,bonds=0.4.")
    if (regimes := whole_number("regimes", regimes, 1, MOST_REGIMES)) > 1 and stochastic_volatility:
        raise InputError("--regimes and --stochastic-volatility are two models of changing risk. Choose one.")
    if 5 <= mandate.max_weight < math.inf and mandate.max_invested < mandate.max_weight:
        advice = WEIGHT.likely_meaning(mandate.max_weight) or "Give less."
        raise InputError(f"max weight: {quoted(max_weight)} is many times all wealth. {advice}")
    if shrink_covariance is not None:
        shrink_covariance = reader.number("shrink covariance", shrink_covariance, SHARE.within(0, 1))
    if careful and shrink_means:
        raise InputError("--careful and --shrink-means are two ways to shrink the drifts. Choose one.")
    method = Method(
        careful=careful,
        shrink_means=shrink_means,
        shrink_covariance=shrink_covariance,
        stochastic_volatility=stochastic_volatility,
        expected={
            name: reader.number(f"expect {name}", drift, EXPECTED_RETURN)
            for name, drift in (() if expect is None else expect.items())
        },
        regimes=regimes,
    )
    first = None if start is None else reader.period("start", start).first
    last = None if end is None else reader.period("end", end).last
    if first and last and first > last:
        raise InputError(f"start: {first} is after the end, {last}. Give the earlier date as the start.")
    reading = _reading(reader, values, sheet, exclude)
    cash, files = _rate(rate, reader, reading), [_read(source, reading) for source in sources]
    everything = [*files, cash] if isinstance(cash, MarketData) else files
    _check_names(reading, everything)
    if both := set(_names(assets)) & set(reading.exclude):
        raise InputError(f"{both.pop()} is named by both --assets and --exclude. Name it once.")
    selection = Selection(assets=_names(assets), rate=cash, start=first, end=last, predictors=_names(predictor))
    names = [data.place for data in everything]
    with explained_by(reader.warnings):
        return Calibration(partial(assemble, files, selection), names, mandate, method, _names(views), reader)


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(map(str, [] if names is None else names))


def _members(group: str, assets: Any) -> list[str]:
    if not NAMES.holds(assets) or not (names := _names(assets)):
        raise InputError(f"group {group}: {quoted(assets)} names no assets. Give a list of them.")
    return names


def _benchmark(weights: Mapping[str, Figure] | None, reader: Reader) -> dict[str, float] | None:
    if weights is None:
        return None
    found = {str(name): reader.number(f"benchmark {name}", weight, WEIGHT) for name, weight in weights.items()}
    if not any(found.values()):
        raise InputError(
            "benchmark: it holds no asset. Give its weights; to limit the risk against cash, cap volatility."
        )
    return found


def _reading(reader: Reader, values: Values, sheet: Names, exclude: Names) -> Reading:
    told = dict(values) if isinstance(values, Mapping) else {} if values is None else {"": values}
    return Reading(
        date_order=reader.date_order, decimal=reader.decimal, values=told, sheets=_names(sheet), exclude=_names(exclude)
    )


def _read(source: Any, reading: Reading) -> MarketData:
    if isinstance(source, pd.DataFrame | pd.Series):
        return from_frame(pd.DataFrame(source), reading)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"{quoted(source)} is not market data. Give a file's path or a DataFrame.")
    return read_market(Path(source), reading)


def _check_names(reading: Reading, files: list[MarketData]) -> None:
    """A mistyped name must not pass for a choice that was followed."""
    known = [name for data in files for name in (*(each.name for each in data.series), *data.names)]
    for option, names in (("exclude", reading.exclude), ("values", filter(None, reading.values))):
        for name in names:
            choose(option, name, dict.fromkeys(known))
    sheets = {name.strip().casefold(): name for data in files for name in data.sheets}
    for name in reading.sheets:
        if name.strip().casefold() not in sheets:
            choose("sheet", name, list(sheets.values()))


def _limit(reader: Reader, key: str, value: Figure | None, kind: Quantity) -> float:
    return math.inf if value is None else reader.number(key, value, kind.within(0, math.inf, "(]"))


def _rate(rate: Any, reader: Reader, reading: Reading) -> float | str | MarketData | None:
    if rate is None or reader.is_number("rate", rate, QUOTED_RATE):
        return None if rate is None else reader.number("rate", rate, QUOTED_RATE)
    if isinstance(rate, str) and not os.path.isfile(rate) and not _is_like_a_path(rate):  # noqa: PTH113
        return rate
    by_name = {name: word for name, word in reading.values.items() if name}
    return _read(rate, replace(reading, decimal=None, values=by_name))


def _is_like_a_path(text: str) -> bool:
    """Not a title such as '3-month T.Bill'."""
    return Path(text).suffix.lower() in (".csv", ".txt", ".tsv", ".xls", ".xlsx", ".zip", ".gz", ".zst", ".parquet")
