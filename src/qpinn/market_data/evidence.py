"""Gathers the evidence for classifying a column: its signs, the words in its title, and robust statistics."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from qpinn.arrays import Array
from qpinn.market_data.columns import Column
from qpinn.market_data.series import FREQUENCIES, frequency_of
from qpinn.market_data.titles import Hints, hints_in, subject_of

# The fewest values from which `Evidence.is_persistent` can be trusted.
ENOUGH = 25


def without_extremes(values: Array) -> Array:
    """Winsorise the values by 5% at each end."""
    ordered, cut = np.sort(values), len(values) // 20
    return values.clip(ordered[cut], ordered[-1 - cut]) if len(values) else values


@dataclass(frozen=True)
class Evidence:
    column: Column
    values: "pd.Series[float]"

    @property
    def name(self) -> str:
        return self.column.name

    @cached_property
    def known(self) -> Array:
        return self.values.dropna().to_numpy()

    @cached_property
    def periods_per_year(self) -> int:
        return FREQUENCIES[frequency_of(self.values.dropna().index.to_numpy())][1]

    @property
    def counted_per_year(self) -> float:
        """The number of values in a year. For daily data it is measured, as they may or may not include weekends."""
        days = np.diff(self.values.dropna().index.to_numpy()) / np.timedelta64(1, "D")
        is_daily = self.periods_per_year == FREQUENCIES["daily"][1] and len(days) > 0
        return float(365.25 / days[days <= np.median(days) + 6].mean()) if is_daily else self.periods_per_year

    @cached_property
    def hints(self) -> Hints:
        return hints_in(f"{self.column.title} {self.column.remarks}")

    @cached_property
    def subject(self) -> str | None:
        """What the column holds, if not a risky asset (see `subject_of`). Its name decides; failing that, a heading
        above it does, except that a heading cannot make it cash."""
        subject, heading = subject_of(self.name), subject_of(self.column.remarks)
        if self.column.field in ("adjusted", "close", "return"):
            # The name may come from the file's name, whose words are less reliable, so only these subjects count.
            return subject if subject in ("cash", "a volatility index", "a yield") else None
        if self.column.origin is not None:
            heading = subject_of(self.column.title)
        return subject or (None if heading == "cash" else heading)

    @cached_property
    def in_percent(self) -> bool:
        return self.column.in_percent or self.hints.percent

    @property
    def is_constant(self) -> bool:
        return len(self.known) > 3 and np.ptp(self.known) == 0

    @property
    def is_positive(self) -> bool:
        return bool((self.known > 0).mean() >= 0.95)

    @property
    def is_whole(self) -> bool:
        return bool((self.known % 1 == 0).all())

    @cached_property
    def is_persistent(self) -> bool:
        """Whether the series is persistent: each value stays near the last, as prices do and returns do not."""
        ranks = pd.Series(self.known).rank()
        return bool(ranks.diff().std() < 0.8 * ranks.std())

    @cached_property
    def steps(self) -> float:
        """The standard deviation of its winsorised log returns, if it is read as a price."""
        logs = np.log(self.known[self.known > 0])
        return float(without_extremes(np.diff(logs)).std()) if len(logs) > 1 else 0.0

    @property
    def volatility(self) -> float:
        """The annual volatility, if it is read as a price."""
        return float(self.steps * self.periods_per_year**0.5)

    @property
    def is_return_like(self) -> bool:
        """Whether it looks like returns: over 15% of the values are negative, and it is not clearly persistent."""
        return bool((self.known < 0).mean() > 0.15) and not (self.is_persistent and len(self.known) >= ENOUGH)
