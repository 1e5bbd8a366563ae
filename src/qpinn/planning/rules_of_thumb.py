"""Simple rules for investing and for spending, followed as a sensible person would follow them."""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.planning.cash_flows import CashFlows
from qpinn.planning.household import Household
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.market import State
from qpinn.portfolio.specification import REGIME

WITHDRAWAL_RATE = 0.04
_A_YEAR = 48

SpendingRule = Callable[[State, Array, Array], Array]
"""A rule that returns each life's spending a year, given its state, its income after bills and what the plan would
spend."""


def hundred_minus_age(household: Household, assets: list[str], setting: Setting, policy: Policy) -> Array:
    """Return the exposures of holding 100 minus age percent in stocks, and the rest in bonds.

    If the assets are not just stocks and bonds, that share is held in the plan's own mix, and the rest in cash. Any
    reserve for bills stays in cash.
    """
    share = ((100 - household.age - household.years + setting.remaining) / 100).clip(0, 1)[:, None]
    if sorted(assets) == ["bonds", "stocks"]:
        return np.where(np.array(assets) == "stocks", share, 1 - share) * setting.market.volatility
    weights = policy.choice.exposure / setting.market.volatility + 1e-12
    return np.asarray(weights * share / weights.sum(axis=1, keepdims=True) * setting.market.volatility)


class FixedWithdrawal:
    """The 4% rule, which spends as the plan does until retirement.

    It then sets aside enough for the bills and for the years before each pension starts. Each year it spends the full
    pensions, and a fixed 4% of the other savings at retirement and of any later windfall.
    """

    def __init__(self, household: Household, flows: CashFlows) -> None:
        self._household = household
        self._draw: Array | None = None
        self._times = times = np.linspace(household.years_of_work, household.years, _A_YEAR * int(household.years))
        self._shortfalls = np.array(
            [
                flows.at([*flows.pensions(each.alive, have_begun=True), *flows.bills(each)], times)
                - flows.at(flows.pensions(each.alive), times)
                for each in flows.situations
            ]
        )
        later = [(years, amount) for years, amount in household.lump_sums if years > times[0]]
        self._windfalls = [(years, amount) for years, amount in later if amount > 0]
        self._aside = np.cumsum(self._shortfalls[:, ::-1], axis=1)[:, ::-1] * (times[1] - times[0])
        self._aside -= sum(amount * (times < years) for years, amount in later if amount < 0)

    def __call__(self, state: State, income: Array, planned: Array) -> Array:
        if (now := float(state["t"][0])) < self._times[0]:
            return planned
        place = state.get(REGIME, 0 * income).astype(int), self._times[:-1].searchsorted(now)
        aside, wealth = self._aside[place], state["x"]
        if self._draw is None:
            self._draw = WITHDRAWAL_RATE * (wealth - aside).clip(0)
        draw = self._draw + WITHDRAWAL_RATE * sum(amount for years, amount in self._windfalls if years <= now)
        # If the savings fall short of what was set aside, they are spread over the years that need them.
        covered = (wealth / (aside + 1e-300)).clip(max=1)
        spent = income + covered * self._shortfalls[place] + draw * (covered == 1)
        # If the rule would leave only the essentials, or nothing, assume that the household spends as the plan does.
        essential = self._household.essential
        return np.where(spent > essential, spent, planned)


def saving_more(household: Household, amount: float) -> SpendingRule:
    """Return the rule that saves `amount` a year more than the plan would, until retirement."""
    return lambda state, income, planned: planned - amount * (state["t"] < household.years_of_work)


def saving_exactly(household: Household, amount: float) -> SpendingRule:
    """Return the rule that saves exactly `amount` a year until retirement, and then spends as the plan would."""
    return lambda state, income, planned: np.where(state["t"] < household.years_of_work, income - amount, planned)
