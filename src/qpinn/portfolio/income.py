"""An investor with an income, against which nothing can be borrowed."""

from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, add, apply, subtract
from qpinn.portfolio.investor import Context, Investor, Preferences, Valuation
from qpinn.portfolio.market import State, column
from qpinn.portfolio.power_utility import HomotheticInvestor
from qpinn.portfolio.present_value import PresentValue
from qpinn.problems.domain import Axis

LEVEL = "level"
"""The name of the income's level: the variable by which `income.amount` is multiplied."""
UNREAD = 1.0
"""The margin in s at the low end of the model's box that is never read, as a polynomial's curvature is poor there."""

# The rate a year at which future income is discounted to give H. Any rate would do, as f makes up the difference, but
# stored solutions depend on this one.
_DISCOUNT_ON_INCOME = 0.03


class _Baseline(NamedTuple):
    own: Any
    """The baseline without income."""
    liquid: Array
    """The share x/(x + H) of total wealth that is financial wealth."""
    inflow: Array
    """Income over wealth."""
    growth: Array
    """The relative growth a year of x + H that is due to the passage of time alone."""
    leverage: Array
    sensitivity: Array


class IncomeInvestor(Investor):
    """An investor whose value is that of the investor `own` with the wealth x + H, for the present value H of income.

    Doubling both wealth and income changes no weight, so the model's input is s = log(x/level). In the HJB equation, H
    is treated as a known part of f. With regimes, H is the present value of the largest of their incomes, so that a
    switch does not change it.
    """

    feature, has_income, is_homothetic = "an income", True, True
    coordinate = subtract(apply("log", "x"), apply("log", LEVEL))

    def __init__(self, own: HomotheticInvestor, amount: Node, wealth: Axis, context: Context) -> None:
        self.own, self.amount, self.wealth_axis, self.aversion = own, amount, wealth, own.aversion
        self.consumes, self.spends_all, self.is_perpetual = own.consumes, own.spends_all, own.is_perpetual
        self.discount, self.bequest, self.mortality = own.discount, own.bequest, own.mortality
        self.needs = own.needs
        self.varies, self._most = own.varies, reduce(partial(apply, "max"), context.regimes.in_each([amount]))
        self.to_come = PresentValue(
            _DISCOUNT_ON_INCOME, self._most, 0.0, context.horizon, context.survey, "income.amount"
        )

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> _Baseline:
        wealth = state["x"] / state[LEVEL] if coordinate is None else np.exp(coordinate)
        own, amount, future = (
            self.own.baseline(state, remaining),
            column(self.amount, state),
            self.to_come(state, remaining),
        )
        growth = (_DISCOUNT_ON_INCOME * future - column(self._most, state)) / (wealth + future)
        return _Baseline(own, wealth / (wealth + future), amount / wealth, growth, own.leverage, own.sensitivity)

    def income(self, state: State) -> Array:
        return state[LEVEL] * column(self.amount, state)

    def known_part(self, baseline: _Baseline) -> tuple[Array, Array, Array]:
        return -np.log(baseline.liquid), baseline.liquid - 1, baseline.liquid * (1 - baseline.liquid)

    def scale(self, baseline: _Baseline) -> tuple[Any, Any]:
        return self.own.scale(baseline.own)

    def switch(self, baseline: _Baseline, f: Array, changes: Array) -> tuple[Array, Array]:
        return self.own.switch(baseline.own, f, changes)

    def slope_that_spends(self, baseline: _Baseline, f: Array, wanted: Array) -> Array:
        """The f_s at which the share `wanted` of wealth is spent a year. A larger f_s gives less spending."""
        if not self.consumes:
            return np.full_like(f, -np.inf)
        share = self.own.spending(baseline.own, f)[1]
        return (share / wanted) ** (1 / self.own.elasticity(baseline.own)) - 1

    def _stretch(self, baseline: _Baseline, slope: Array) -> Array:
        """1 + f_s, clipped to stay positive. It is positive in a solution, but may not be in an iterate."""
        return np.maximum(1 + slope, baseline.liquid / 1000)

    def preferences(self, baseline: _Baseline, rate: Array, f: Array, slope: Array) -> Preferences:
        aversion, (source, hazard) = baseline.own.aversion, self.own.at_death(baseline.own, f)
        # The certainty equivalent is concave in wealth, so the true aversion is at least twice this lower limit.
        least = aversion * np.maximum(1 + slope, baseline.liquid / 10) ** 2 / 2
        return Preferences(1 - aversion, (1 + slope) * rate + baseline.growth + source, -hazard, rate, 0.0, least)

    def saving(self, baseline: _Baseline, f: Array, slope: Array) -> tuple[Array, Array | float, Array]:
        if not self.consumes:
            return (1 + slope) * baseline.inflow, 0.0, baseline.inflow
        stretch = self._stretch(baseline, slope)
        source, share = self.own.spending(baseline.own, f + np.log(stretch))
        saved = baseline.inflow - share / stretch
        return source + share + (1 + slope) * saved, -share, saved

    def valuation(self, baseline: _Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        found = self.own.valuation(baseline.own, wealth, f, slope)
        if not self.consumes:
            return found
        stretch = self._stretch(baseline, slope)
        return found._replace(consumption=self.own.spending(baseline.own, f + np.log(stretch))[1] / stretch)

    def beyond(
        self, baseline: _Baseline, wealth: Array, f: Array, slope: Array, ratio: Array
    ) -> tuple[Valuation, Array]:
        """Extrapolate the certainty equivalent linearly. As wealth tends to zero, spending falls to income."""
        stretch = self._stretch(baseline, slope)
        stretch = np.where(ratio < 1, stretch.clip(max=1), stretch)
        growth = 1 + stretch * (ratio - 1)
        found, spent = self.own.valuation(baseline.own, wealth * growth, f, slope), None
        if (share := self.valuation(baseline, wealth, f, slope).consumption) is not None:
            spent = np.where(ratio < 1, share - (share - baseline.inflow).clip(0) * (1 - ratio), share * growth) / ratio
        return found._replace(consumption=spent), stretch * ratio / growth - 1

    def utility(self, state: State, amount: Array) -> Array:
        return self.own.utility(state, amount)

    def flow(self, state: State, valuation: Valuation, spent: Array) -> tuple[Array, Array]:
        return self.own.flow(state, valuation, spent)

    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        known = self.known_part(self.baseline(state, remaining))[0]
        return self.own.value_formula(state, remaining, add(f, float(known[0])))
