"""Dated series that know what they are."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

# Each frequency with the longest typical gap in days, its periods a year, and its pandas period.
FREQUENCIES = {
    "daily": (4, 252, "D"),
    "weekly": (10, 52, "W"),
    "monthly": (45, 12, "M"),
    "quarterly": (135, 4, "Q"),
    "annual": (np.inf, 1, "Y"),
}


@dataclass(frozen=True)
class Series:
    """`values` are in the file's units, by ascending date, with NaN where missing. Returns are `values * unit`.

    `kind` is 'price', 'return', 'rate' (a yield in percent a year) or 'level'. `role` is 'asset' for those
    invested in by default, 'risk-free', or 'other'.
    """

    name: str
    kind: str
    values: "pd.Series[float]"
    role: str = "other"
    unit: float = 1.0
    is_excess: bool = False
    """Whether the returns come on top of a risk-free rate that the file does not give."""

    def log_returns(self) -> "pd.Series[float]":
        known = self.values.dropna()
        return known.apply(np.log).diff().iloc[1:] if self.kind == "price" else pd.Series(np.log1p(self.unit * known))

    def summary(self) -> dict[str, Any]:
        known = self.values.dropna()
        facts = {"name": self.name, "kind": self.kind, "role": self.role, "observations": len(known)}
        facts |= {
            "first": known.index[0].date().isoformat(),
            "last": known.index[-1].date().isoformat(),
            "mean_level": float(known.mean()),
        }
        if self.kind in ("price", "return") and len(returns := self.log_returns()):
            facts |= {
                "mean_log_return": float(returns.mean()),
                "std_log_return": float(returns.std()) if len(returns) > 1 else None,
            }
        return facts


@dataclass(frozen=True)
class MarketData:
    frequency: str
    series: list[Series]
    dropped: list[str] = field(default_factory=list)

    def summary(self) -> dict[str, Any]:
        return {
            "frequency": self.frequency,
            "series": [each.summary() for each in self.series],
            "dropped": self.dropped,
        }


def frequency_of(dates: Any) -> str:
    gap = np.median(np.diff(np.unique(dates)) / np.timedelta64(1, "D")) if len(set(dates)) > 1 else 1
    return next(name for name, (longest, *_) in FREQUENCIES.items() if gap <= longest)
