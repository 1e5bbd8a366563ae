"""A portfolio problem with cash flows, in the form that the method of endogenous grids takes."""

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import add, multiply
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.household import HouseholdInvestor
from qpinn.portfolio.market import State, column
from qpinn.portfolio.quadratic import best_within
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.saving import Rates, SavingModel

_LEVELS = (0.5, 2.0)
# The default `investor.margin`, as a share of the highest floor.
_MARGIN = 0.02


class LifeCycle(SavingModel):
    def __init__(self, spec: PortfolioSpec, dynamics: Dynamics, investor: HouseholdInvestor) -> None:
        assert spec.income
        self._dynamics, self._investor, self._flows = dynamics, investor, (flows := investor.flows)
        self.horizon, self.dates, self.spends = flows.horizon, flows.dates, investor.consumes
        last = np.array([self.horizon * (1 - 1e-9)])
        self.aversion, self.final = float(flows.at(investor.aversion, last)[0, 0]), flows.at(investor.bequest, last)[0]
        self.wanted, self.start = (spec.investor.wealth[0], spec.investor.wealth[1]), spec.investor.start
        highest = max((float(each.values.max()) for each in flows.floors), default=0)
        self.margin = spec.investor.margin or _MARGIN * highest
        self.least = min(max(self.wanted[0] - highest, self.margin), self.wanted[0])
        if self.start and (today := self.start - self.floor(np.zeros(1))[0, 0]) > 0:
            self.least = min(self.least, today)
        low, high = spec.income.levels or _LEVELS
        self.levels = None if flows.scalable or not flows.has_level else (low, high)
        risk = dynamics.market.at(dynamics.survey(128)).income
        self.is_hedged = risk is not None and bool(risk.with_assets.any())
        self._last_income = float((flows.at(add(flows.sure, flows.risky), last)).clip(0).mean())

    def rates(self, times: Array) -> Rates:
        investor, flows, market = self._investor, self._flows, self._dynamics.market
        formulas = (
            flows.sure,
            flows.risky,
            investor.needs,
            flows.essential,
            market.rate,
            market.income_volatility or 0.0,
        )
        switching, lost = flows.switching(times), flows.at(add(investor.discount, investor.mortality), times)
        decay = switching - (switching.sum(axis=2) + lost)[..., None] * np.eye(lost.shape[1])
        bequest = flows.at(multiply(investor.mortality, investor.bequest), times)
        return Rates(*(flows.at(each, times) for each in formulas), bequest, decay)  # type: ignore[call-arg]

    def floor(self, times: Array) -> Array:
        return self._flows.floor_at(self._flows.states(times)).reshape(len(times), -1)

    def paid(self, date: float) -> float:
        return self._flows.payments.get(date, 0.0)

    def markets(self, times: Array) -> Array:
        market, hedged = self._dynamics.market, self.is_hedged
        own = [
            each
            for key, each in market.formulas.items()
            if key != "income.amount" and (hedged or key != "income.volatility")
        ]
        varying = [each for each in (*own, *self._dynamics.constraints.formulas) if not isinstance(each, float)]
        return np.stack([self._flows.at(each, times) for each in (0.0, *varying)], axis=-1)

    def best_portfolios(self, time: float, regime: int, aversions: Array, elasticities: Array) -> tuple[Array, Array]:
        state = {
            name: np.full(len(aversions), each[regime]) for name, each in self._flows.states(np.array([time])).items()
        }
        market, constraints = self._dynamics.market.at(state), self._dynamics.constraints
        shared = market.income.with_assets if market.income else 0.0
        hedge = self.aversion * elasticities * (market.income.volatility if market.income else 0.0)
        reward = (market.sharpe - hedge[:, None] * shared) / aversions[:, None]
        exposure = best_within(
            market.asset_correlation, reward, constraints.at(state, market.risk) if constraints.exist else None
        )
        moments = (exposure * market.sharpe).sum(axis=1), market.variance(exposure), (exposure * shared).sum(axis=1)
        return exposure / market.volatility, np.array(moments)

    def log_scale(self, times: Array, surplus: Array) -> Array:
        left = self.horizon - times
        return np.asarray(
            np.log((surplus + self._last_income * left) / (left + self.final.mean() ** (1 / self.aversion)))
        )

    def has_nothing_coming(self, state: State, floor: Array) -> Array:
        """Whether the surplus gains no income at these states."""
        flows = self._flows
        return np.asarray(((floor > 0) | (column(flows.sure, state) <= 0)) & (column(flows.risky, state) <= 0))
