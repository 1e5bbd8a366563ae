"""Dated series, each with its kind, unit and role, and the set of them that one file holds."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# For each frequency: the longest median gap between dates in days, the periods in a year, and pandas's period code.
FREQUENCIES = {
    "daily": (4, 252, "D"),
    "weekly": (10, 52, "W"),
    "monthly": (45, 12, "M"),
    "quarterly": (135, 4, "Q"),
    "annual": (np.inf, 1, "Y"),
}


@dataclass(frozen=True)
class Series:
    """One dated series, and what it was classified as.

    `values` are in the file's units, by ascending date, with NaN where missing. As fractions, returns and yields are
    `values * unit`.

    `kind` is 'price', 'return', 'rate' (an annual yield) or 'level' (any other number). `role` is 'asset' (invested in
    by default), 'risk-free' or 'other'. `reason` explains both, and `column` is the title of the source column.
    """

    name: str
    kind: str
    values: "pd.Series[float]"
    role: str = "other"
    unit: float = 1.0
    column: str = ""
    reason: str = ""
    is_excess: bool = False
    """Whether the returns are in excess of a risk-free rate that the file does not give."""
    has_dividends: bool | None = None
    """Whether a price is adjusted for dividends, or None if the file does not show it."""
    lacks_delisting: bool = False
    """Whether the security was delisted, and its delisting return is not known."""
    months_late: int = 0
    """A statistic's publication delay, in months after the period that it describes."""
    warnings: tuple[str, ...] = ()

    @cached_property
    def frequency(self) -> str:
        return frequency_of(self.values.dropna().index.to_numpy())

    @property
    def periods_per_year(self) -> int:
        return FREQUENCIES[self.frequency][1]

    @property
    def units(self) -> str | None:
        return (
            None if self.kind in ("price", "level") else {1: "fraction", 0.01: "percent"}.get(self.unit, "basis point")
        )

    def log_returns(self) -> "pd.Series[float]":
        known = self.values.dropna()
        return (
            pd.Series(np.log(known)).diff().iloc[1:] if self.kind == "price" else pd.Series(np.log1p(self.unit * known))
        )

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
        return facts | {"unit": self.units, "column": self.column, "reason": self.reason}


@dataclass(frozen=True)
class MarketData:
    """One file's series. `notes` record other decisions of the reader, and `dropped` describes the data left out."""

    source: str
    series: list[Series]
    sheets: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)
    names: tuple[str, ...] = ()
    """The names that --exclude and --values accept."""

    @property
    def sheet(self) -> str | None:
        return ", ".join(self.sheets) or None

    @property
    def place(self) -> str:
        """The file's name and sheet, for notes. The folder is left out, as notes go into reports that are sent to
        others."""
        return Path(self.source).name + f", sheet {self.sheet}" * bool(self.sheets)

    @property
    def frequency(self) -> str:
        return max(self.series, key=lambda each: each.values.count()).frequency

    @property
    def assets(self) -> list[Series]:
        return [each for each in self.series if each.role == "asset"]


def frequency_of(dates: Any) -> str:
    gaps = np.diff(np.sort(dates, kind="stable")) / np.timedelta64(1, "D")
    gap = np.median(gaps[gaps > 0]) if gaps.any() else 1
    return next(name for name, (longest, *_) in FREQUENCIES.items() if gap <= longest)
