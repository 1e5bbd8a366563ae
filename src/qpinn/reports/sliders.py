"""Choose a slider's stops (the values that it can take): round numbers, its two ends and its starting value."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array


@dataclass(frozen=True)
class Slider:
    """A slider for the problem's variable `name`. It shows the value plus `offset`, to turn a time into an age."""

    name: str
    label: str
    low: float
    high: float
    start: float
    is_geometric: bool = False
    most_stops: int = 1000
    offset: float = 0.0
    names: Sequence[str] = ()
    """The name of each stop, if the variable is discrete."""

    def stops(self, count: int) -> Array:
        """About `count` stops, in order.

        Those besides the ends and the start have few digits, so that a reader can type them into `qpinn eval`.
        """
        if self.names:
            return np.arange(float(len(self.names)))
        count, given = min(count, self.most_stops), np.unique([self.low, self.start, self.high])
        if self.is_geometric:
            gap = math.log(self.high / self.low) / (count - 1)
            found = np.array([_rounded(each, gap * each) for each in np.geomspace(self.low, self.high, count)])
            room = gap * found
        else:
            step = _round_step((self.high - self.low) / (count - 1))
            first, last = (round((end + self.offset) / step) for end in (self.low, self.high))
            found = np.array([_rounded(k * step, step / 10) for k in range(first, last + 1)]) - self.offset
            room = np.full(len(found), step)
        is_apart = np.abs(found[:, None] - given).min(axis=1) > room / 4
        return np.union1d(given, found[is_apart & (found > self.low) & (found < self.high)])


def _round_step(least: float) -> float:
    """The smallest step of at least `least` that is 1, 2, 2.5 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(power * each for each in (1, 2, 2.5, 5, 10) if power * each >= least * (1 - 1e-9))


def _rounded(value: float, precision: float) -> float:
    return round(float(value), -math.floor(math.log10(precision) + 1e-9))
