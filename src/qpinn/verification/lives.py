"""Simulated lives with an income, bills and lump sums."""

from collections.abc import Mapping

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.investor import annuity
from qpinn.portfolio.market import State
from qpinn.portfolio.specification import REGIME
from qpinn.portfolio.with_flows import WithFlows
from qpinn.problems.base import VALUE
from qpinn.solution.fields import Field
from qpinn.solution.solution import Solution
from qpinn.verification.paths import Paths
from qpinn.verification.simulation import Simulator, grown

# In years: the floor is read this long before a date, to get its value before any payment on that date.
_INSTANT = 1e-9


def simulator_of(solution: Solution, paths: Paths) -> Simulator:
    """The simulator that suits a solution, for a portfolio without trading costs."""
    if isinstance(paths.problem, WithFlows):
        return LifeSimulator(paths, paths.problem, solution.fields)
    return Simulator(paths, solution.wide_field)


class LifeSimulator(Simulator):
    """Simulates a household with cash flows. The floor is held in cash, and pays the bills that income does not."""

    def __init__(self, paths: Paths, problem: WithFlows, fields: Mapping[str, Field]) -> None:
        super().__init__(paths, fields[VALUE])
        self._life, self._fields, self._flows = problem, fields, problem.investor.flows

    def policy(self, state: State) -> tuple[Setting, Policy, Array]:
        setting, policy = self._life.reading(state, self._field.box).of(self._fields)
        points = self._life.points_of(state, setting.baseline.surplus)
        # Running out of savings is part of the policy, so low wealth does not count as leaving the box.
        low, high = np.array(self._field.box.low), np.array(self._field.box.high)
        low[1] = -np.inf
        return setting, policy, (np.abs(points - points.clip(low, high)) > 1e-3).any(axis=1)

    def _changes_by_switches(self, state: State, setting: Setting, policy: Policy) -> Array:
        regimes = self._dynamics.regimes
        others = ({**state, REGIME: regimes.after(shift, state[REGIME])} for shift in regimes.shifts)
        own = np.log(policy.valuation.certainty_equivalent)
        return np.array([self._life.log_equivalent(other, self._field, self._field.box) - own for other in others])

    def _inflow(self, state: State, setting: Setting, dt: float) -> tuple[Array, Array]:
        """The floor at the step's end, and the surplus's yearly inflow from income and from the falling floor."""
        rate, now, middle = setting.market.rate, state["t"], {**state, "t": state["t"] + dt / 2}
        later = self._flows.floor_at({**state, "t": now + dt - min(_INSTANT, dt / 2)})
        freed = (setting.baseline.floor * np.exp(rate * dt) - later) / annuity(-rate, np.asarray(dt))
        return later, self._flows.to_surplus(middle, freed)

    def _cash_flows(self, state: State, setting: Setting, wanted: Array, dt: float) -> tuple[Array, Array]:
        baseline, inflow = setting.baseline, self._inflow(state, setting, dt)[1]
        if not self._life.investor.consumes:
            return inflow, wanted
        # Keep at least half of the surplus if a bequest or later spending needs it: zero may have infinite disutility.
        is_kept = (not self._life.investor.spends_all) | (inflow < baseline.surplus * 1e-6)
        most = inflow + np.where(is_kept, 0.5, 1) * baseline.surplus / dt
        return baseline.essential + inflow, np.minimum(wanted, baseline.essential + most)

    def _next_wealth(
        self, state: State, setting: Setting, exposure: Array, drawn: Array, shock: Array, dt: float
    ) -> Array:
        later = grown(setting.baseline.surplus, drawn, setting.market, exposure, shock, dt)
        then = float(state["t"][0]) + dt
        due = sum(amount for date, amount in self._flows.payments.items() if abs(date - then) < 1e-8)
        return self._inflow(state, setting, dt)[0] + later + due
