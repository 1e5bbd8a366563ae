"""An investor with cash flows, for whom the value and the policy are approximated as separate fields."""

from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, add, apply, multiply
from qpinn.portfolio.flows import Flows
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.investor import Investor, Preferences, Valuation
from qpinn.portfolio.market import State, column
from qpinn.portfolio.power_utility import PowerInvestor
from qpinn.problems.domain import Axis


class Baseline(NamedTuple):
    aversion: Array
    weight: Array
    floor: Array
    surplus: Array
    leverage: Array
    needs: Array
    essential: Array


class HouseholdInvestor(Investor):
    """An investor with cash flows. The value is weight * U(z exp(f)), for the surplus z of wealth above the floor.

    With the needs n, spending c brings the utility n U((c - essential)/n). So the certainty equivalent z exp(f) is
    spending above essentials, per unit of needs.
    """

    feature, has_income, is_homothetic = "an income", True, True

    def __init__(self, own: PowerInvestor, flows: Flows, wealth: Axis) -> None:
        self.own, self.flows, self.wealth_axis, self.aversion = own, flows, wealth, own.aversion
        self.consumes, self.spends_all, self.is_perpetual, self.varies = own.consumes, own.spends_all, False, own.varies
        self.discount, self.bequest, self.mortality, self.needs = own.discount, own.bequest, own.mortality, own.needs

    def above_floor(self, state: State) -> tuple[Array, Array]:
        """The floor and the surplus. The surplus is kept positive, as a simulated path may end just below the floor."""
        floor = self.flows.floor_at(state)
        return floor, np.maximum(state.get("x", floor + 1) - floor, 1e-12 * floor + 1e-100)

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> Baseline:
        aversion, needs, essential = (column(each, state) for each in (self.aversion, self.needs, self.flows.essential))
        (floor, surplus), weight = self.above_floor(state), self.own.weight(state, remaining)
        return Baseline(aversion, weight, floor, surplus, 1 + floor / surplus, needs, essential)

    def preferences(self, baseline: Baseline, rate: Array, f: Array, slope: Array) -> Preferences:
        return Preferences(1 - baseline.aversion, rate)

    def valuation(self, baseline: Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        """The valuation without consumption, which comes from a field of its own."""
        exponent, level = 1 - baseline.aversion, np.log(baseline.surplus) + f
        gain = baseline.weight * np.exp(exponent * level)
        return Valuation(np.where(exponent == 0, gain * level, gain / exponent), np.exp(level), gain, None)

    def switch(self, baseline: Any, f: Array, changes: Array) -> tuple[Array, Array]:
        return self.own.switch(baseline, f, changes)

    def utility(self, state: State, amount: Array) -> Array:
        return self.own.utility(state, amount)

    def flow(self, state: State, valuation: Valuation, spent: Array) -> tuple[Array, Array]:
        hazard, needs = column(self.mortality, state), column(self.needs, state)
        above = (spent - column(self.flows.essential, state)).clip(1e-12 * spent)
        enjoyed = needs * self.utility(state, above / needs) if self.consumes else 0
        return enjoyed + self.bequeathed(state, hazard), column(self.discount, state) + hazard

    def income(self, state: State) -> Array:
        flows = self.flows
        return state.get(LEVEL, 1) * column(flows.risky, state) + column(add(flows.sure, flows.essential), state)

    def reserve(self, state: State, remaining: Array) -> Array:
        return self.flows.floor_at({**state, "t": self.flows.horizon - remaining})

    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        baseline = self.baseline(state, remaining)
        weight, exponent = float(baseline.weight[0]), float(1 - baseline.aversion[0])
        level = add(float(np.log(baseline.surplus[0])), f)
        return (
            multiply(weight / exponent, apply("exp", multiply(exponent, level)))
            if exponent
            else multiply(weight, level)
        )
