"""The public functions that read market data, `inspect` and `calibrate`, and the checks of their arguments."""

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
    """Show how a market file or DataFrame is read, without estimating anything.

    Args:
        source: The path of a market file, or a pandas DataFrame or Series.
        date_order: 'dmy' or 'mdy', for dates that could be read either way.
        decimal: The decimal mark, '.' or ',', for numbers that could be read either way.
        values: What the numbers are, as one word for all columns or a dict by column: 'prices', 'returns', 'percent',
            'levels', 'yields' or 'percent-yields'. By default this is inferred.
        sheet: The name of a workbook's sheet to read, or a list of them.
        exclude: The name of a series not to invest in, or a list of them.

    Returns:
        A dict. `series` describes each series that was found: its `name`, `kind`, `role` and dates, and the `reason`
        for reading it so. `dropped` lists what was left out. The other keys are `frequency`, `sheet`, `notes` and
        `warnings`.

    Raises:
        InputError: If the data cannot be read, or an option names a series or a sheet that is not there.
    """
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
    """Run `inspect` on each source. An option may name a column or a sheet that is in any one of them."""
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
    """Estimate a market from price or return histories, and pose an investor's portfolio problem in it.

    Any number may be given as text, such as '2.5%'. One that is implausible gets a warning. Rates, drifts and
    volatilities are annual, and weights are shares of wealth.

    Args:
        *sources: The market data: paths of files, or pandas DataFrames or Series.
        risk_aversion: The investor's relative risk aversion. Higher is more cautious.
        horizon: The investor's horizon, in years.
        rate: The risk-free rate: a number, a column's name, or the path of a file of yields. By default it is the
            data's own, or 2% if they have none.
        assets: The names of the series to invest in. By default, every series of prices or total returns.
        exclude: The name of a series not to invest in, or a list of them.
        start, end: The first and last dates to use, as '2020', '2020-03' or '2020-03-31'. By default, all dates.
        careful: Whether to allow for estimation error. This shrinks the drifts toward a Black-Litterman prior, uses
            each asset's whole history, and corrects the predictors' small-sample bias.
        expect: A dict of drifts by asset, to use in place of their estimates.
        predictor: A formula in the columns that forecasts returns, such as `'log(D12/Index)'`, or a list of them. Each
            becomes a mean-reverting factor.
        stochastic_volatility: Whether to fit a volatility factor to the returns. It cannot be used with `regimes`.
        allow_short: Whether weights may be negative.
        max_invested: The cap on the sum of the weights. The default of 1 allows no borrowing, and None is no cap.
        max_weight: The cap on each weight, long or short. By default there is none.
        fully_invested: Whether the weights must add up to 1, so that no cash is held.
        groups: A dict from a group's name to its assets, for use in `limits` and `views`.
        limits: A linear limit on assets or groups, such as `'0.2 <= equity <= 3*bonds'`, or a list of them.
        benchmark: A dict of weights by asset. It sets the prior of `careful`, and is a rival in the backtest.
        max_tracking_error: The cap on the volatility of returns relative to the `benchmark`, which must be given.
        max_volatility: The cap on the portfolio's volatility.
        views: A belief about the drifts, or a list of them. `'A - B = 0.02 +- 0.01'` says that A's drift is 2% above
            B's, with a standard error of 1%. Without `+-`, a view is taken as certain.
        regimes: The number of market regimes to fit, from 2 to 4. The default of 1 fits none.
        shrink_means: Whether to shrink the drifts toward a common one, by Jorion's Bayes-Stein estimator. It cannot be
            used with `careful`.
        shrink_covariance: How far to shrink the correlations toward their mean, from 0 to 1. By default this is
            estimated if there are ten or more assets, or at most ten returns for each, and is otherwise 0.
        date_order: 'dmy' or 'mdy', for dates that could be read either way.
        decimal: The decimal mark, '.' or ',', for numbers that could be read either way.
        values: What the numbers are, as one word for all columns or a dict by column: 'prices', 'returns', 'percent',
            'levels', 'yields' or 'percent-yields'. By default this is inferred.
        sheet: The name of a workbook's sheet to read, or a list of them.

    Returns:
        A `Calibration`. Read its `warnings`, and call its `allocate` for weights.

    Raises:
        InputError: If the data or an option cannot be used, or if the limits contradict each other.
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
        # Without short sales, a cap on one asset that is well above 100% of wealth is probably a mistake.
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
    """Refuse any name in `exclude`, `values` or `sheet` that is in none of the files, so that a typo is not ignored."""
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
    """Whether the text ends in a data file's extension. A column's title such as '3-month T.Bill' does not."""
    return Path(text).suffix.lower() in (".csv", ".txt", ".tsv", ".xls", ".xlsx", ".zip", ".gz", ".zst", ".parquet")
