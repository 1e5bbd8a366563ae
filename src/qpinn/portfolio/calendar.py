"""The dates on which a market or a limit changes, and the map from time to the share of the horizon that has passed.

In this module a "switch" is an expression whose change of sign gives a formula a kink or a jump, such as the argument
of `step`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.breakpoints import breakpoints, is_piecewise_linear, linear_roots, switches
from qpinn.formulas.expressions import Node, add, apply, multiply, names_in, power, subtract
from qpinn.portfolio.market import State, column

FOREVER = 1e9
"""The number of years that represents an infinite horizon."""

_SCANNED_TIMES = 8193
# As shares of the horizon: the distance within which two dates count as one, and the least length given to the interval
# between two dates that coincide.
_SAME, _INSTANT = 1e-9, 1e-14


@dataclass(frozen=True)
class Calendar:
    """The map from time to the share of the horizon that has passed.

    The share is t/T, unless a ranged parameter moves a date or the horizon. It is then piecewise linear in t, so that
    each of `dates` maps to the same one of `shares` for all values of the parameters. If dates can `cross` each other,
    today or the horizon, the k-th earliest date maps to the k-th share.
    """

    horizon: Node
    dates: tuple[Node, ...] = ()
    shares: tuple[float, ...] = ()
    cross: bool = False

    @classmethod
    def aligning(cls, formulas: Sequence[Node], horizon: Node, survey: State, factors: Iterable[str]) -> "Calendar":
        """The calendar of those dates in the formulas that fall within the horizon at some state of `survey`."""
        every, jumps = (
            [switch for switch in switches(formulas, jumps_only=only) if names_in(switch).isdisjoint(factors)]
            for only in (False, True)
        )
        calendar = cls.of_switches(every, horizon, survey)
        if all(len(names_in(crossing)) == 1 for crossing in calendar.crossings(survey)):
            return calendar
        # Two ranged dates that cross put a sharp kink across two axes. That cost is accepted only for dates at which a
        # formula jumps.
        return cls.of_switches([switch for switch in every if names_in(switch) == {"t"}] + jumps, horizon, survey)

    @classmethod
    def of_switches(cls, parts: Sequence[Node], horizon: Node, survey: State) -> "Calendar":
        last = column(horizon, survey)
        fixed = [switch for switch in parts if names_in(switch) == {"t"}]
        dates: list[Node] = [*breakpoints(fixed, "t", np.linspace(0, last.max(), _SCANNED_TIMES))]
        dates += [date for each in parts if names_in(each) > {"t"} for date in linear_roots(each, "t", survey)]
        kept: list[Node] = []
        table = [np.zeros_like(last)]
        for date in sorted(dates, key=lambda date: float(np.mean(column(date, survey) / last))):
            shares = column(date, survey) / last
            if shares.max() > _SAME and shares.min() < 1 - _SAME and np.abs(shares - table[-1]).max() > _SAME:
                kept.append(date)
                table.append(shares)
        table.append(np.ones_like(last))
        if (np.diff(table, axis=0) > _SAME).all():
            return cls(horizon, tuple(kept), tuple(float(shares[0]) for shares in table[1:-1]))
        lengths = np.diff(np.sort(np.clip(table, 0, 1), axis=0), axis=0).max(axis=1) + 1e-3
        return cls(horizon, tuple(kept), tuple((np.cumsum(lengths) / lengths.sum())[:-1].tolist()), cross=True)

    @cached_property
    def is_uniform(self) -> bool:
        return not self.dates or all(isinstance(each, float) for each in (self.horizon, *self.dates))

    def crossings(self, survey: State) -> list[Node]:
        """The differences between dates that change sign in `survey`. The solution has a kink where one does."""
        dates = [(date, column(date, survey)) for date in (0.0, *self.dates, self.horizon)] if self.cross else []
        return [subtract(a, b) for (a, x), (b, y) in combinations(dates, 2) if (x - y).min() < 0 < (x - y).max()]

    def follows(self, switch: Node, survey: State) -> bool:
        """Whether a switch in time and the parameters changes sign only on this calendar's dates."""
        last = column(self.horizon, survey)
        known = np.array([column(date, survey) for date in (0.0, *self.dates, self.horizon)]).clip(0, last)
        roots = (column(root, survey).clip(0, last) for root in linear_roots(switch, "t", survey))
        is_known = (np.abs(known - root).min(axis=0).max() <= _SAME * last.max() for root in roots)
        return "t" in names_in(switch) and is_piecewise_linear(switch, "t") and all(is_known)

    @cached_property
    def _ascending(self) -> list[Node]:
        """Formulas for today, the dates and the horizon, in ascending order."""
        if not self.cross:
            return [0.0, *self.dates, self.horizon]
        dates: list[Node] = [date for date in self.dates if isinstance(date, float)]
        for date in (date for date in self.dates if not isinstance(date, float)):
            later = [date, *(apply("max", date, each) for each in dates)]
            dates = [*(apply("min", *pair) for pair in zip(later, dates, strict=False)), later[-1]]
        return [0.0, *(_clipped(date, self.horizon) for date in dates), self.horizon]

    @cached_property
    def share(self) -> Node:
        """The share as a formula in t and the parameters. It uses `abs` if it can, which circuit libraries support."""
        if self.is_uniform:
            return multiply("t", power(self.horizon, -1.0))
        terms: list[Node] = [0.0 if self.cross else 0.5]
        for (first, last), share in zip(pairwise(self._ascending), np.diff([0, *self.shares, 1]).tolist(), strict=True):
            since, length = subtract("t", first), subtract(last, first)
            if self.cross:
                length = apply("max", length, multiply(_INSTANT, self.horizon))
                terms.append(multiply(share, _clipped(multiply(since, power(length, -1.0)), 1.0)))
            else:
                between = subtract(("abs", since), ("abs", subtract("t", last)))
                terms.append(multiply(share / 2, between, power(length, -1.0)))
        return add(*terms)

    def at(self, left: Array, parameters: State) -> tuple[Array, Array, Array | float]:
        """The time at which the share `left` of the horizon remains: t, T - t, and dt/d(share) divided by T.

        T - t is returned too because, near the horizon, computing it from t would lose digits.
        """
        horizon = column(self.horizon, state := {**parameters, "t": left})
        if self.is_uniform:
            return (1 - left) * horizon, left * horizon, 1.0
        dates = np.array([column(date, state) for date in (0.0, *self.dates, self.horizon)]).clip(0, horizon)
        dates, lefts = np.sort(dates, axis=0)[::-1], 1 - np.array([1, *self.shares[::-1], 0])
        lengths = np.maximum(-np.diff(dates, axis=0), _INSTANT * horizon)
        span = np.searchsorted(lefts[1:-1], left), np.arange(len(left))
        pace = lengths[span] / np.diff(lefts)[span[0]]
        years = pace * (left - lefts[span[0]])
        return (dates[span] - years).clip(0), (np.cumsum(lengths, axis=0) - lengths)[span] + years, pace / horizon

    def unit(self, state: State) -> Array:
        """The length in years of one unit of the solver's time."""
        return column(self.horizon, state)

    def model_factor(self, state: State) -> Array:
        """The factor that turns the model's output into f: T times the share left, so that f is zero at the horizon."""
        horizon = column(self.horizon, state)
        return horizon - state["t"] if self.is_uniform else horizon * (1 - column(self.share, state))


@dataclass(frozen=True)
class Perpetual(Calendar):
    """The calendar of an infinite horizon. Nothing depends on t, and time-stepping only leads to the steady state."""

    horizon: Node = FOREVER

    @cached_property
    def share(self) -> Node:
        return 0.0

    def at(self, left: Array, parameters: State) -> tuple[Array, Array, Array | float]:
        return np.zeros_like(left), np.full_like(left, FOREVER), 1.0

    def unit(self, state: State) -> Array:
        """100 years, which is a few times as long as it usually takes to spend wealth."""
        return column(100.0, state)

    def model_factor(self, state: State) -> Array:
        return self.unit(state)


def _clipped(node: Node, high: Node) -> Node:
    return apply("min", apply("max", node, 0.0), high)
