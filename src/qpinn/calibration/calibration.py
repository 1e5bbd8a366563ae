"""The verbs that read market data, and the checks of their arguments."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from qpinn.arguments import BY_NAME, FLAG, NAMES, NUMBER, Kind, checked
from qpinn.calibration.arguments import annual, number
from qpinn.errors import InputError, choose, quoted
from qpinn.market_data.account import summary
from qpinn.market_data.files import Reading, from_frame, read_market
from qpinn.market_data.history import Selection, assemble
from qpinn.market_data.series import MarketData

if TYPE_CHECKING:
    from qpinn.calibration.allocation import Calibration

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
    reading = _reading(date_order, decimal, values, sheet, exclude)
    data = _read(source, reading)
    _check_names(reading, [data])
    return summary(data)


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
    max_invested=Kind(lambda each: each is None or NUMBER.holds(each), "a number or None"),
    max_weight=NUMBER,
    shrink_covariance=NUMBER,
)
def calibrate(
    *sources: Any,
    risk_aversion: float = 5.0,
    horizon: float = 10.0,
    rate: float | str | os.PathLike[str] | None = None,
    assets: Sequence[str] | None = None,
    exclude: Names = None,
    start: Any = None,
    end: Any = None,
    careful: bool = False,
    expect: Mapping[str, float] | None = None,
    predictor: Names = None,
    stochastic_volatility: bool = False,
    allow_short: bool = False,
    max_invested: float | None = 1.0,
    max_weight: float | None = None,
    shrink_means: bool = False,
    shrink_covariance: float | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    values: Values = None,
    sheet: Names = None,
) -> "Calibration":
    """Estimate a market from files or DataFrames.

    Args:
        rate: The risk-free rate a year, a column's name, or a file of yields. By default the data's own, or 2%.
        assets, exclude: The series to invest in, or those not to. By default every price and total return.
        start, end: The dates to use, as '2020', '2020-03' or '2020-03-31'.
        careful: Shrink the drifts toward a prior, use each asset's whole history, and correct the predictors' bias.
        expect: Drifts a year to use for some assets, in place of their estimates.
        predictor: A formula over the columns that forecasts returns, or several. Each becomes a mean-reverting factor.
        stochastic_volatility: Fit a volatility factor to the returns.
        allow_short, max_invested, max_weight: The limits. By default no short sales and no borrowing.
        shrink_means: Pull the drifts toward a common one.
        shrink_covariance: From 0 to 1. By default it is estimated for ten or more assets.
        date_order, decimal, sheet: For files that are ambiguous: 'dmy' or 'mdy'; '.' or ','; and the sheets to read.
        values: What the numbers are, for all columns or by name: 'prices', 'returns', 'percent', 'levels', 'yields' or
            'percent-yields'.
    """
    from qpinn.calibration.allocation import Calibration
    from qpinn.calibration.estimation import Method
    from qpinn.calibration.mandate import Mandate

    mandate = Mandate(
        _positive("risk aversion", risk_aversion),
        _positive("horizon", horizon),
        allow_short,
        _limit("max invested", max_invested),
        _limit("max weight", max_weight),
    )
    if 5 <= mandate.max_weight < math.inf and mandate.max_invested < mandate.max_weight:
        raise InputError(f"max weight: {quoted(max_weight)} is many times all wealth. Write 35% as 0.35.")
    if shrink_covariance is not None and not 0 <= shrink_covariance <= 1:
        raise InputError(f"shrink covariance: {quoted(shrink_covariance)} is not a share. Give a number from 0 to 1.")
    if careful and shrink_means:
        raise InputError("--careful and --shrink-means are two ways to shrink the drifts. Choose one.")
    method = Method(
        careful=careful,
        shrink_means=shrink_means,
        shrink_covariance=shrink_covariance,
        stochastic_volatility=stochastic_volatility,
        expected={
            name: annual(f"expect {name}", drift, 1) for name, drift in ({} if expect is None else expect).items()
        },
    )
    reading = _reading(date_order, decimal, values, sheet, exclude)
    files, cash = [_read(source, reading) for source in sources], _rate(rate, reading)
    everything = [*files, cash] if isinstance(cash, MarketData) else files
    _check_names(reading, everything)
    if both := set(_names(assets)) & set(reading.exclude):
        raise InputError(f"{both.pop()} is named by both --assets and --exclude. Name it once.")
    selection = Selection(assets=_names(assets), rate=cash, start=start, end=end, predictors=_names(predictor))
    names = [data.place for data in everything]
    return Calibration(partial(assemble, files, selection), names, mandate, method)


def _names(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(map(str, [] if names is None else names))


def _reading(date_order: str | None, decimal: str | None, values: Values, sheet: Names, exclude: Names) -> Reading:
    told = dict(values) if isinstance(values, Mapping) else {} if values is None else {"": values}
    return Reading(date_order=date_order, decimal=decimal, values=told, sheets=_names(sheet), exclude=_names(exclude))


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


def _positive(option: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{option}: {quoted(value)} is not a positive number. Give one.")
    return float(value)


def _limit(option: str, value: float | None) -> float:
    return math.inf if value in (None, math.inf) else _positive(option, value)


def _rate(rate: Any, reading: Reading) -> float | str | MarketData | None:
    if rate is None or number(rate) is not None:
        return None if rate is None else annual("rate", rate, 0.5)
    if isinstance(rate, str) and not os.path.isfile(rate) and not _is_like_a_path(rate):  # noqa: PTH113
        return rate
    by_name = {name: word for name, word in reading.values.items() if name}
    return _read(rate, replace(reading, decimal=None, values=by_name))


def _is_like_a_path(text: str) -> bool:
    """Not a title such as '3-month T.Bill'."""
    return Path(text).suffix.lower() in (".csv", ".txt", ".tsv", ".xls", ".xlsx", ".zip", ".gz", ".parquet")
