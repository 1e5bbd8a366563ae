"""Whether a column holds prices, returns, yields or levels, and in which unit."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from qpinn.errors import InputError
from qpinn.market_data.layouts import is_shiller
from qpinn.market_data.series import FREQUENCIES, MarketData, Series, frequency_of
from qpinn.tables.dated import DatedTable

_FRENCH_FACTORS = {"SMB", "HML", "RMW", "CMA", "MOM", "WML", "ST_REV", "LT_REV"}
_GOYAL_WELCH_KINDS = {
    **dict.fromkeys(("CRSP_SPVW", "CRSP_SPVWX", "RET", "RETX", "RFREE", "LTR", "CORPR"), "return"),
    **dict.fromkeys(("INDEX", "PRICE"), "price"),
}
_FRED_YIELDS = re.compile(r"DTB\d+\w*|DGS\d+\w*|GS\d+M?|TB\d+(MS|YR)|DFF|FEDFUNDS|SOFR|EFFR|\^IRX")
_FRED_LEVELS = re.compile(r"V[IX]X?\w*CLS|CPI[AL]\w+|UNRATE|GDP\w*|T10Y\w+|D?BAA|D?AAA|INDPRO|PAYEMS")
_FRED_PRICES = re.compile(r"SP500|DJ[ICTU]A|NASDAQ\w+|WILL\w+|NIKKEI225|CB[A-Z]{3}USD|BAML\w+TRIV")


def _canonical(name: str) -> str:
    return re.sub(r"[-\s.]+", "_", name.upper())


def publisher_of(table: DatedTable, names: list[str]) -> str | None:
    upper = set(map(_canonical, names))
    if "MKT_RF" in upper or re.search("this file was created|weighted returns", table.preamble):
        return "french"
    if {"D12", "E12"} <= upper or {"RFREE", "CRSP_SPVW"} <= upper:
        return "goyal-welch"
    return "shiller" if is_shiller(names) else "fred" if table.date_title == "observation_date" else None


def classify(
    raw: dict[str, "pd.Series[float]"],
    told: str | None,
    publisher: str | None,
    priced: set[str],
    in_percent: set[str],
    dropped: list[str],
) -> MarketData:
    """`told` is what the user says the values are. The sets name the columns that the file marks so."""
    dropped += [f"{name}: it has no values" for name, values in raw.items() if not values.count()]
    if not (raw := {name: values for name, values in raw.items() if values.count()}):
        raise InputError("it has dates, but no column of numbers. Check the separator and the download.")
    longest = max(raw.values(), key=lambda values: values.count())
    frequency = frequency_of(longest.dropna().index.to_numpy())
    kinds = {name: _kind(name, values.dropna(), told, publisher, name in priced) for name, values in raw.items()}
    unit = 0.01 if told == "percent" else 1.0
    if told is None and (returns := [raw[name] for name in raw if kinds[name] == "return" and name not in in_percent]):
        # Data libraries switch to fractions when they are loaded and saved again, so the sizes decide there too.
        unit = (
            1.0
            if publisher == "goyal-welch"
            else _unit(returns, frequency, usual=0.01 if publisher == "french" else None)
        )
    series = [
        Series(name, kinds[name], values, _role(name, kinds[name], publisher), 0.01 if name in in_percent else unit)
        for name, values in raw.items()
    ]
    if publisher == "french":
        series = _with_total_returns(series)
    series = [_without_impossible_values(each, dropped) for each in series]
    if missing := {each.name: count for each in series if (count := int(each.values.isna().sum()))}:
        dropped.append(
            "missing values: " + ", ".join(f"{count} in {name}" for name, count in list(missing.items())[:12])
        )
    return MarketData(frequency, series, dropped)


def _without_impossible_values(series: Series, dropped: list[str]) -> Series:
    name, values = series.name, series.values
    bad = values <= 0 if series.kind == "price" else values * series.unit <= -1
    if series.kind not in ("price", "return") or not bad.any():
        return series
    if bad.mean() > 0.05:
        raise InputError(
            f"{name}: {values[bad].iloc[0]:g} cannot be a {series.kind}. Say what the numbers are with --values."
        )
    dropped.append(f"{name}: {bad.sum()} impossible values, the first on {values.index[int(bad.argmax())].date()}")
    return replace(series, values=values.mask(bad))


def _kind(name: str, known: "pd.Series[float]", told: str | None, publisher: str | None, titled_price: bool) -> str:
    if told:
        return {"prices": "price", "levels": "level"}.get(told, "return")
    name = _canonical(name)
    if _FRED_YIELDS.fullmatch(name):
        return "rate"
    if publisher == "french" or name == "RF":
        return "return"
    if publisher == "goyal-welch":
        return _GOYAL_WELCH_KINDS.get(name, "level")
    if publisher == "shiller":
        return "price" if name == "P" else "level"
    if _FRED_LEVELS.fullmatch(name) or (publisher == "fred" and not _FRED_PRICES.fullmatch(name)):
        return "level"
    if titled_price:
        return "price"
    positive, wanders = known[known > 0], known.diff().std() < 0.8 * known.std()
    if len(positive) < 0.95 * len(known):
        return "level" if wanders and len(known) > 24 else "return"
    if len(known) > 24 and not wanders and (abs(known.mean() - 1) < 0.05 or positive.apply(np.log).diff().std() > 0.3):
        raise InputError(
            f"{name} is positive like a price, but jumps like a return. Say which with --values prices, "
            "returns, percent or levels."
        )
    return "price"


def _unit(returns: list["pd.Series[float]"], frequency: str, usual: float | None) -> float:
    """By the largest yearly volatility that the numbers would have as fractions."""
    volatility = np.nanmax([0, *(each.std() for each in returns)]) * FREQUENCIES[frequency][1] ** 0.5
    if volatility > 3 or any((each <= -1).sum() > 1 for each in returns):
        return 0.01
    if volatility < 1:
        return 1.0
    if usual is None:
        raise InputError(
            "the returns could be percentages or fractions. Say which with --values percent or --values returns."
        )
    return usual


def _role(name: str, kind: str, publisher: str | None) -> str:
    name = _canonical(name)
    if kind == "rate" or (kind == "return" and name in ("RF", "RFREE")):
        return "risk-free"
    if publisher == "goyal-welch":
        return "asset" if name in ("CRSP_SPVW", "RET") else "other"
    return "other" if kind == "level" or (publisher == "french" and name in _FRENCH_FACTORS) else "asset"


def _with_total_returns(series: list[Series]) -> list[Series]:
    """The library's factors are excess returns. Held on top of cash, each earns RF as well."""
    cash = next((each.values for each in series if _canonical(each.name) == "RF"), None)

    def total(factor: Series) -> Series:
        if cash is None:
            return replace(factor, is_excess=True)
        name = "market" if _canonical(factor.name) == "MKT_RF" else factor.name
        return replace(factor, name=name, values=factor.values + cash)

    return [total(each) if _canonical(each.name) in {"MKT_RF", *_FRENCH_FACTORS} else each for each in series]
