"""A household's income, bills and lump sums, and the floor that they put under its wealth."""

from functools import cached_property
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.breakpoints import switches
from qpinn.formulas.expressions import Node, add, apply, multiply, subtract
from qpinn.portfolio.calendar import Calendar
from qpinn.portfolio.floor import Floor, floor_before
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.investor import Context, annuity
from qpinn.portfolio.market import Market, State, column, columns, require
from qpinn.portfolio.regimes import joined
from qpinn.portfolio.specification import REGIME, PortfolioSpec

# The spacing of the floor's knots, in years. Linear interpolation is then off by a few millionths of a year's bills.
_KNOTS_APART = 0.04
_SURVEYED = 2048


class Flows:
    """A household's cash flows. `risky` is the income that the level multiplies, and `sure` is all other income less
    essential spending. The "surplus" is the wealth above the floor.

    The flows are `scalable` if doubling both wealth and the level doubles all spending.
    """

    def __init__(self, spec: PortfolioSpec, context: Context, market: Market, others: list[Node]) -> None:
        """`others` are the problem's remaining formulas, whose breakpoints in time are included in `dates`."""
        assert spec.income
        self._regimes, self._rate, survey = context.regimes, market.rate, context.survey
        self.horizon = float(column(context.horizon, survey)[0])
        given = {"income.fixed": spec.income.fixed, "investor.essential": spec.investor.essential}
        self.fixed, self.essential = (context.formula(source or 0.0, key, "t", REGIME) for key, source in given.items())
        for key, formula in zip(given, (self.fixed, self.essential), strict=True):
            require(np.isfinite(column(formula, survey)), survey, key, "it has no finite value", "Change it.")
        require(column(self.essential, survey) >= 0, survey, "investor.essential", "it is negative", "Change it.")
        self.payments = self._read_payments(spec, context)
        formulas = self._regimes.in_each([self.fixed, self.essential, *others])
        found = Calendar.of_switches(switches(formulas), context.horizon, survey).dates
        dates = [
            date for date in found if isinstance(date, float) and all(abs(date - at) > 1e-7 for at in self.payments)
        ]
        self._stated = np.unique([0.0, *dates, *self.payments, self.horizon])
        times = np.union1d(np.linspace(0, self.horizon, _SURVEYED), (self._stated[1:] + self._stated[:-1]) / 2)
        is_billed = bool((self.at(market.income, times) < 0).any())
        if is_billed and spec.income.volatility is not None:
            raise InputError(
                "income.amount: with a volatility, a bill could grow past any savings. Move it to income.fixed."
            )
        self.scalable = not (is_billed or self.payments or self.fixed != 0 or self.essential != 0)
        self.has_level = self.scalable or spec.income.volatility is not None
        self.risky = market.income if self.has_level else 0.0
        self.sure = add(subtract(self.fixed, self.essential), 0.0 if self.has_level else market.income)
        self._has_floor = bool((self.at(self.sure, times) < 0).any()) or min(self.payments.values(), default=0) < 0

    def _read_payments(self, spec: PortfolioSpec, context: Context) -> dict[float, float]:
        payments: dict[float, float] = {}
        for number, payment in enumerate(spec.payments, 1):
            key = f"payments[{number}]"
            at, amount = (context.formula(getattr(payment, name), f"{key}.{name}") for name in ("at", "amount"))
            assert isinstance(at, float)
            assert isinstance(amount, float)
            if not 1e-6 < at < self.horizon - 1e-6:
                raise InputError(
                    f"{key}.at: {at:g} is not between today and the horizon, {self.horizon:g} years on. Give the years "
                    "from today, and count what is paid today in the wealth."
                )
            payments[at] = payments.get(at, 0.0) + amount
        return payments

    def states(self, times: Array) -> State:
        """The states for every combination of one of `times` and a regime."""
        count = max(len(self._regimes.names), 1)
        regimes = {REGIME: np.tile(np.arange(float(count)), len(times))} if self._regimes.axes else {}
        return {"t": np.repeat(times, count)} | regimes

    def at(self, formula: Node, times: Array) -> Array:
        """A formula's value at each time in each regime: shape (times, regimes)."""
        return column(formula, self.states(times)).reshape(len(times), -1)

    def to_surplus(self, state: State, freed: Array) -> Array:
        """The money a year that flows into the surplus, when the floor releases `freed` a year."""
        return (column(self.sure, state) + freed).clip(0) + state.get(LEVEL, 1) * column(self.risky, state)

    def switching(self, times: Array) -> Array:
        """The rates of switching between regimes: shape (times, from, to)."""
        rates = [each for row in self._regimes.rates for each in row] or [0.0]
        return columns(rates, {"t": times}).reshape(len(times), *[max(len(self._regimes.names), 1)] * 2)

    @cached_property
    def floors(self) -> list[Floor]:
        """The floor on each interval between dates, or an empty list if there is no floor.

        The floor is the least wealth that meets all later bills with cash alone, if the risky income falls to zero and
        the regimes take their worst course.
        """
        found, later = [], np.zeros(max(len(self._regimes.names), 1))
        for first, last in reversed(list(pairwise(self._stated.tolist()))) if self._has_floor else ():
            knots = np.linspace(first, last, 2 + int((last - first) / _KNOTS_APART))
            middles, length = (knots[1:] + knots[:-1]) / 2, knots[1] - knots[0]
            rates, moves = self.at(self._rate, middles), self.switching(middles) > 0
            reaches = np.linalg.matrix_power(moves | np.eye(len(later), dtype=bool), len(later))
            incomes = self.at(self.sure, middles) * annuity(rates, length)
            due = later - self.payments.get(last, 0.0)
            found.append(floor_before(due, knots, np.exp(-rates * length), incomes, reaches))
            later = found[-1].values[0]
        return found[::-1]

    def floor_at(self, state: State) -> Array:
        """The floor at each state. On the date of a payment, it is the floor after that payment."""
        times, floor = state["t"], np.zeros(len(state["t"]))
        if not self.floors:
            return floor
        regimes, spans = state.get(REGIME, floor).round(), self._stated.searchsorted(times, "right") - 1
        for span in np.unique(spans[(spans >= 0) & (spans < len(self.floors))]):
            knots, values, _ = self.floors[span]
            for regime, own in enumerate(values.T):
                rows = (spans == span) & (regimes == regime)
                floor[rows] = np.interp(times[rows], knots, own)
        return floor

    @cached_property
    def floor(self) -> Node:
        """The floor as a formula in t and the regime, for use in circuits' inputs."""

        def own(regime: int) -> Node:
            parts = []
            for knots, values, _ in (each for each in self.floors if each.values[:, regime].any()):
                since, until = (apply("step", subtract("t", float(end))) for end in knots[[0, -1]])
                table = np.column_stack([knots, values[:, regime]]).ravel().tolist()
                parts.append(multiply(subtract(since, until), ("interp", "t", *table)))
            return add(*parts)

        return joined([own(regime) for regime in range(max(len(self._regimes.names), 1))])

    @cached_property
    def dates(self) -> Array:
        """All dates from today to the horizon, including the floor's kinks, at which the surplus's income jumps."""
        return np.unique(np.concatenate([self._stated, *(each.kinks for each in self.floors)]))
