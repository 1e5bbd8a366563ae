"""The dates on which a market or a limit changes, and the share of the horizon that has passed."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.corners import corners
from qpinn.formulas.expressions import (
    Node,
    add,
    differentiate,
    interpolation,
    multiply,
    names_in,
    power,
    substitute,
    subtract,
)
from qpinn.portfolio.market import State, column

_SCANNED_TIMES = 8193


@dataclass(frozen=True)
class Calendar:
    """The share is t/T, unless a ranged parameter moves a date or the horizon.

    It is then piecewise linear, so that each of `dates` falls on the same one of `shares` whatever the parameters.
    """

    horizon: Node
    dates: tuple[Node, ...] = ()
    shares: tuple[float, ...] = ()

    @classmethod
    def aligning(cls, switches: Sequence[Node], horizon: Node, survey: State) -> "Calendar":
        """From switches in time and the parameters: the dates that keep their order throughout `survey`."""
        last = column(horizon, survey)
        fixed = [switch for switch in switches if names_in(switch) == {"t"}]
        dates: list[Node] = [*corners(fixed, "t", np.linspace(0, last.max(), _SCANNED_TIMES))]
        for switch in switches:
            slope, others = differentiate(switch, "t"), names_in(switch) - {"t"}
            if others and slope != 0 and "t" not in names_in(slope):
                dates.append(multiply(-1.0, substitute(switch, {"t": 0.0}), power(slope, -1.0)))
        kept, before = {}, np.zeros_like(last)
        for date in sorted(dates, key=lambda date: float(np.mean(column(date, survey) / last))):
            shares = column(date, survey) / last
            if ((before + 1e-9 < shares) & (shares < 1 - 1e-9)).all():
                kept[date], before = float(shares[0]), shares
        return cls(horizon, tuple(kept), tuple(kept.values()))

    @cached_property
    def is_uniform(self) -> bool:
        return not self.dates or all(isinstance(each, float) for each in (self.horizon, *self.dates))

    @cached_property
    def share(self) -> Node:
        """As a formula in t and the parameters. It uses `abs`, which the symbols of circuit libraries support."""
        if self.is_uniform:
            return multiply("t", power(self.horizon, -1.0))
        spans = zip(pairwise([0.0, *self.dates, self.horizon]), np.diff([0, *self.shares, 1]).tolist(), strict=True)
        terms = []
        for (first, last), share in spans:
            between = subtract(("abs", subtract("t", first)), ("abs", subtract("t", last)))
            terms.append(multiply(share / 2, between, power(subtract(last, first), -1.0)))
        return add(0.5, *terms)

    @cached_property
    def _time(self) -> Node:
        if self.is_uniform:
            return multiply("t", self.horizon)
        return interpolation("t", [0.0, *self.shares, 1.0], [0.0, *self.dates, self.horizon])

    def time(self, share: Array, parameters: State) -> Array:
        return column(self._time, {**parameters, "t": share})

    def years_per_share(self, share: Array, parameters: State) -> Array:
        return column(differentiate(self._time, "t"), {**parameters, "t": share.clip(1e-13, 1 - 1e-13)})

    def model_factor(self, state: State) -> Array:
        """f over the model, which is zero at the horizon: T times the share that is left."""
        horizon = column(self.horizon, state)
        return horizon - state["t"] if self.is_uniform else horizon * (1 - column(self.share, state))
