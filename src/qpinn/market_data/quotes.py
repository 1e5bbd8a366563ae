"""Converts quoted yields to continuously compounded rates.

The conventions are those of the notes to the Federal Reserve's release H.15, and of the Treasury's pages of interest
rates.
"""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.market_data.publishers import canonical

_DAYS = {"W": 7, "M": 91 / 3, "Y": 364}


class Quote(NamedTuple):
    """A convention for quoting yields: `words` describe it, and `earned` maps yields as fractions to annual log
    returns."""

    words: str
    earned: Callable[[Array], Array]


def quote_of(title: str) -> Quote:
    name = canonical(title)
    if bill := re.fullmatch(r"[DW]?TB(\d+)(WK|YR|MS?|)(?:_\d{8})?", name):
        return _discount(int(bill[1]) * _DAYS[bill[2][:1] or "M"])
    # These are Yahoo's 13-week bill, and Goyal and Welch's bill rate, which is FRED's TB3MS.
    if name in ("^IRX", "TBL"):
        return _discount(91)
    term = re.search(r"(\d+)_?(W|M|Y)", name)
    days = int(term[1]) * _DAYS[term[2]] if term and int(term[1]) else 91
    if re.search("BANK_DISCOUNT|DISCOUNT_BASIS|BILLS?_DISCOUNT", name):
        return _discount(min(days, 364))
    if "COUPON_EQUIVALENT" in name:
        # This is simple interest for a term of up to half a year, and is compounded half-yearly for a longer one.
        return _interest("a bill's coupon equivalent", min(days, 182.5) / 365)
    if re.fullmatch(r"(DFF|FEDFUNDS|SOFR|EFFR)(_\d{8})?", name):
        return Quote("overnight interest on a year of 360 days", lambda rates: 365 * np.log1p(rates / 360))
    if re.fullmatch(r"[DW]?GS\d+(MO?|YR)?(_\d{8})?|\^(TNX|TYX|FVX)", name):
        return _interest("a yield compounded twice a year", 0.5)
    return _interest("a yield compounded once a year", 1)


def _discount(days: float) -> Quote:
    """The bank discount convention: a bill costs its face value times 1 - rate*days/360."""
    return Quote(
        f"the discount on a bill of {days:.0f} days",
        lambda rates: -np.log1p(-(rates * days / 360).clip(max=0.99)) * 365 / days,
    )


def _interest(words: str, years: float) -> Quote:
    return Quote(words, lambda rates: np.log1p(rates * years) / years)
