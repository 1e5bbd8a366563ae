"""Data libraries whose columns have fixed meanings."""

import re
from collections.abc import Sequence
from dataclasses import replace

from qpinn.market_data.series import Series

_FACTORS = {"SMB", "HML", "RMW", "CMA", "MOM", "UMD", "WML", "ST_REV", "LT_REV", "R_ME", "R_IA", "R_ROE", "R_EG"}
_MARKET, _CASH = ("MKT_RF", "MKTRF", "R_MKT"), ("RF", "R_F")
_FRED_YIELDS = re.compile(r"DTB\d+\w*|DGS\d+\w*|GS\d+M?|TB\d+(MS|YR)|DFF|FEDFUNDS|SOFR|EFFR|\^IRX")
_FRED_LEVELS = re.compile(r"V[IX]X?\w*CLS|CPI[AL]\w+|UNRATE|GDP\w*|T10Y\w+|D?BAA|D?AAA|INDPRO|PAYEMS")
_FRED_PRICES = re.compile(r"SP500|DJ[ICTU]A|NASDAQ\w+|WILL\w+|NIKKEI225|CB[A-Z]{3}USD|BAML\w+TRIV")
# Each library's price and its dividends a year.
_SHILLER = ({"P", "D", "E", "CPI"}, {"SP500", "DIVIDEND", "EARNINGS", "CONSUMER_PRICE_INDEX"})

Meaning = tuple[str, str, str]
"""A column's kind and role, and the reason."""


def canonical(name: str) -> str:
    return re.sub(r"[-\s.]+", "_", name.upper())


def publisher_of(titles: Sequence[str], preamble: str = "", date_title: str = "") -> str | None:
    upper = set(map(canonical, titles))
    if (
        upper & set(_MARKET[:2])
        or {"R_F", "R_MKT"} <= upper
        or re.search("this file was created|weighted returns", preamble)
    ):
        return "french"
    if {"D12", "E12"} <= upper or {"RFREE", "CRSP_SPVW"} <= upper:
        return "goyal-welch"
    if any(columns <= upper for columns in _SHILLER):
        return "shiller"
    return "fred" if date_title.lower() == "observation_date" else None


def has_own_columns(titles: Sequence[str]) -> bool:
    """Whether titles such as 'price' and 'ret' are a library's series, and no security's fields."""
    return publisher_of(titles) in ("goyal-welch", "shiller")


def meaning(name: str, publisher: str | None, *, is_small: bool) -> Meaning | None:
    """`is_small` if the values could be a yield in percent."""
    name = canonical(name)
    if _FRED_YIELDS.fullmatch(name):
        return "rate", "risk-free", "a known yield"
    if publisher == "french":
        role = "risk-free" if name in _CASH else "other" if name in _FACTORS else "asset"
        return "return", role, "a long-short factor" if role == "other" else "a factor library's layout"
    if publisher == "goyal-welch":
        role = {"CRSP_SPVW": "asset", "RET": "asset", "RFREE": "risk-free"}.get(name, "other")
        returns = role != "other" or name in ("CRSP_SPVWX", "RETX", "LTR", "CORPR")
        kind = "return" if returns else "price" if name in ("INDEX", "PRICE") else "level"
        return (
            kind,
            role,
            "Goyal and Welch's layout" + ", where only the market's total return is held" * (role == "other"),
        )
    if publisher == "shiller":
        is_price = name in ("P", "SP500")
        return ("price", "asset", "Shiller's layout") if is_price else ("level", "other", "Shiller's layout")
    # AAA is a ticker too.
    if _FRED_LEVELS.fullmatch(name) and (is_small or name[-3:] not in ("AAA", "BAA")):
        return "level", "other", "a FRED series that cannot be bought"
    if publisher == "fred" and not _FRED_PRICES.fullmatch(name):
        return "level", "other", "a FRED series that is not a known price"
    return None


def is_long_yield(name: str) -> bool:
    return re.fullmatch(r"D?GS([2-9]|\d\d)", canonical(name)) is not None


def with_total_returns(series: list[Series], publisher: str | None) -> list[Series]:
    if publisher == "french":
        return _with_cash(series)
    return _with_dividends(series) if publisher == "shiller" else series


def _with_cash(series: list[Series]) -> list[Series]:
    """The library's factors are excess returns. Held on top of cash, each earns RF as well."""
    cash = next((each for each in series if canonical(each.name) in _CASH), None)

    def total(factor: Series) -> Series:
        if cash is None:
            return replace(factor, is_excess=True, reason=f"{factor.reason}; the rate in use is added")
        name = "market" if canonical(factor.name) in _MARKET else factor.name
        values = factor.values + cash.values * (cash.unit / factor.unit)
        return replace(factor, name=name, values=values, reason=f"{factor.reason}; RF is added")

    return [total(each) if canonical(each.name) in {*_MARKET, *_FACTORS} else each for each in series]


def _with_dividends(series: list[Series]) -> list[Series]:
    """Shiller's dividends are a year's, on each month's row."""
    by_name = {canonical(each.name): each for each in series}
    price, dividends = by_name.get("P", by_name.get("SP500")), by_name.get("D", by_name.get("DIVIDEND"))
    if price is None or dividends is None or price.kind != "price":
        return series
    paid = dividends.values.where(dividends.values > 0) / price.periods_per_year
    if not (returns := (price.values + paid) / price.values.shift() - 1).count():
        return series
    column = f"{price.name} and {dividends.name}"
    total = Series("total return", "return", returns, "asset", column=column, reason="Shiller's price and dividends")
    alone = replace(price, role="other", reason="it leaves dividends out")
    return [*(alone if each is price else each for each in series), total]
