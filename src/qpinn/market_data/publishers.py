"""Knows the series of data libraries: FRED, the French and q-factor libraries, Goyal and Welch, and Shiller."""

import re
from collections.abc import Sequence
from dataclasses import replace

from qpinn.market_data.series import Series
from qpinn.market_data.titles import subject_of

_FACTORS = {"SMB", "HML", "RMW", "CMA", "MOM", "UMD", "WML", "ST_REV", "LT_REV", "R_ME", "R_IA", "R_ROE", "R_EG"}
_MARKET, _CASH = ("MKT_RF", "MKTRF", "R_MKT"), ("RF", "R_F")
# A FRED code may end in an underscore and a vintage's date. Any other suffix, as in DGS10_CHG, marks a transformation,
# which is another series.
_FRED_YIELDS = re.compile(
    r"([DW]TB\d+[A-Z]*|[DW]GS\d+[A-Z]*|GS\d+M?|TB\d+(MS|YR|WK)|DFF|FEDFUNDS|SOFR|EFFR)(_\d{8})?|\^IRX"
)
_FRED_SPREADS = re.compile(r"V[IX]X?\w*CLS|T10Y\w+|[DW]?BAA|[DW]?AAA")
_FRED_STATISTICS = re.compile(
    r"CPI[AL]\w+|(UNRATE|INDPRO|PAYEMS|PCEPI|PCEPILFE|M[12]SL|HOUST|UMCSENT|ICSA|PERMIT|RSAFS|CFNAI|TCU)(_\w+)?|GDP\w*"
)
_FRED_PRICES = re.compile(
    r"(SP500|DJ[ICTU]A|NASDAQ[A-Z0-9]+|WILL[A-Z0-9]+|NIKKEI225|CB[A-Z]{3}USD|BAML\w+TRIV)(_NBD\d+)?"
)
# Other market quotes, with no publication delay: averages of yields and spreads, exchange rates and commodity prices.
_FRED_QUOTES = re.compile(r"(BAML|T\d+Y|[DW]?FII|TB\d|D?EX[A-Z]{4}|D?TWEX|[DMW]COIL|WTISPLC|IRLTLT|IR3TIB|MORTGAGE)\w*")
# House prices, job openings and consumer credit are published in the second month after their period.
_FRED_SLOW = re.compile(
    r"(CSUSHPI|SPCS|JTS|TOTALSL)\w*|.*(CASE_SHILLER|HO(US|M)E_PRICE|JOB_OPENINGS|CONSUMER_CREDIT).*"
)
# Indices that their publishers give without dividends. Yahoo and Stooq start all indices with a caret.
_PRICE_INDICES = re.compile(
    r"\^.*|.*\bPRICE (INDEX|RETURNS?)\b.*|\w*RETX( AND .*)?|CRSP SPVWX|SPRTRN|MSCI .* PRICE|WILL\w+PR(FC)?|"
    r"(S ?&? ?P ?500|SPX|GSPC|DJ[ICTU]A|DJI|INDU|DOW JONES( INDUSTRIAL AVERAGE)?|NASDAQ ?(COM|100|COMPOSITE)|IXIC|NDX|"
    r"RUSSELL ?[123]000|NIKKEI ?(225)?|N225|NKY|TOPIX|FTSE ?(100|250)|UKX|CAC ?40|IBEX ?35|(EURO )?STOXX ?(50|600)|"
    r"SX5E|HANG SENG|NIFTY ?50|SENSEX)( (INDEX|PRICES?|CLOSE|HISTORICAL DATA|[DWM]))*"
)
_TOTAL_RETURN = re.compile(r".*(TOT(AL)? ?RET.*|\b(TRI?|NR|GR)\b.*)|\^(\w+TR|G?DAXI?|MDAXI|BVSP|XCMP|XNDX)\b.*")
# The titles that identify Shiller's data, in either of two spellings.
_SHILLER = ({"P", "D", "E", "CPI"}, {"SP500", "DIVIDEND", "EARNINGS", "CONSUMER_PRICE_INDEX"})

Meaning = tuple[str, str, str]
"""A column's kind, its role, and the reason for them in words."""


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
    """Whether the titles are a data library's, in which 'price' and 'ret' are series and not one security's fields."""
    return publisher_of(titles) in ("goyal-welch", "shiller")


def meaning(name: str, publisher: str | None, *, is_small: bool) -> Meaning | None:
    """Return the meaning of a known series, or None. `is_small` says that its values could be a yield in percent."""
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
    # AAA and BAA may also be tickers, so they count as bond yields only if their values are small.
    is_spread = _FRED_SPREADS.fullmatch(name) and (is_small or name[-3:] not in ("AAA", "BAA"))
    if is_spread or _FRED_STATISTICS.fullmatch(name):
        return "level", "other", "a FRED series that cannot be bought"
    if publisher == "fred" and not _FRED_PRICES.fullmatch(name) and subject_of(name) != "cash":
        return "level", "other", "a FRED series that is not a known price"
    return None


def is_price_index(name: str, title: str = "") -> bool:
    """Whether the name of a series, or the title of its column, shows that it leaves dividends out."""
    words = [canonical(each).replace("_", " ") for each in (name, title)]
    return any(map(_PRICE_INDICES.fullmatch, words)) and not any(map(_TOTAL_RETURN.fullmatch, words))


def months_late(series: Series, publisher: str | None) -> int:
    """Return the typical delay in publishing a statistic, in months after its period, rounded up; zero for any other
    series."""
    name = canonical(series.name)
    if series.values.count() < 2 or series.frequency == "daily":
        return 0
    if _FRED_SLOW.fullmatch(name):
        return 2
    # The NBER dates a recession long after it has begun.
    if name.startswith("USREC"):
        return 12
    if series.kind != "level":
        return 0
    quotes = (_FRED_YIELDS, _FRED_SPREADS, _FRED_PRICES, _FRED_QUOTES)
    is_of_fred = publisher == "fred" and not any(each.fullmatch(name.partition("_")[0]) for each in quotes)
    is_of_goyal = publisher == "goyal-welch" and name in ("IK", "I/K", "CAY")
    is_titled = _FRED_STATISTICS.fullmatch(name) or subject_of(series.name) == "an economic statistic"
    return int(bool(is_of_fred or is_of_goyal or is_titled))


def is_long_yield(name: str) -> bool:
    return re.fullmatch(r"D?GS([2-9]|\d\d)", canonical(name)) is not None


def with_total_returns(series: list[Series], publisher: str | None) -> list[Series]:
    if publisher == "french":
        return _with_cash(series)
    return _with_dividends(series) if publisher == "shiller" else series


def _with_cash(series: list[Series]) -> list[Series]:
    """Turn a factor library's excess returns into total returns by adding RF. If the file has no RF, mark them as
    excess returns, so that the rate in use is added later."""
    cash = next((each for each in series if canonical(each.name) in _CASH and each.kind == "return"), None)

    def total(factor: Series) -> Series:
        if cash is None:
            return replace(factor, is_excess=True, reason=f"{factor.reason}; the rate in use is added")
        name = "market" if canonical(factor.name) in _MARKET else factor.name
        values = factor.values + cash.values * (cash.unit / factor.unit)
        return replace(factor, name=name, values=values, reason=f"{factor.reason}; RF is added")

    factors = {*_MARKET, *_FACTORS}
    return [total(each) if canonical(each.name) in factors and each.kind == "return" else each for each in series]


def _with_dividends(series: list[Series]) -> list[Series]:
    """Add a total return series from Shiller's price and dividends. The dividend on each month's row is an annual
    one."""
    by_name = {canonical(each.name): each for each in series}
    price, dividends = by_name.get("P", by_name.get("SP500")), by_name.get("D", by_name.get("DIVIDEND"))
    if price is None or dividends is None or price.kind != "price":
        return series
    paid = dividends.values.where(dividends.values > 0) / price.periods_per_year
    if not (returns := (price.values + paid) / price.values.shift() - 1).count():
        return series
    column = f"{price.name} and {dividends.name}"
    total = Series("total return", "return", returns, "asset", column=column, reason="Shiller's price and dividends")
    alone = replace(price, role="other", reason="it leaves dividends out", has_dividends=False)
    return [*(alone if each is price else each for each in series), total]
