"""Simulates lives under a plan, for its percentiles and risks, and under simple rules, for what they lose against it.

By Ito's formula, a rule's loss of utility is the expected integral, along the rule's own paths, of the amount by which
its choices fall short of the maximum in the plan's HJB equation. That integral has little noise, and needs no
simulation of the plan for comparison. So all rules are simulated together in one run.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, exprel
from qpinn.planning.case import Case
from qpinn.planning.rules_of_thumb import FixedWithdrawal, SpendingRule, hundred_minus_age
from qpinn.portfolio.dynamics import Policy
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.market import State, column
from qpinn.portfolio.problem import Portfolio
from qpinn.solution.solution import Solution
from qpinn.verification.fans import PERCENTILES, Fan
from qpinn.verification.lives import simulator_of
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.simulation import Moment
from qpinn.verification.steps import dates_ahead
from qpinn.verification.timeline import Timeline

LARGE_CUT = 0.25
# The numbers of paths and of time steps. A tolerance below the default increases the steps.
_PATHS_OF_THE_PLAN, _PATHS_OF_A_RULE, _STEPS_A_YEAR, _LEAST_STEPS = 600, 200, 1.25, 50
# Two times, in years. Savings count as gone if they would last less than the first. The second is the final stretch of
# the plan, which is ignored, as every plan spends everything then.
_GONE, _LAST_MONTHS = 0.002, 0.5


class Gain(NamedTuple):
    """The plan's gain over a rule: the relative increase in equivalent spending above the essentials.

    Both figures are None if the gain is unbounded, because the rule can leave nothing to live on.
    """

    gain: float | None
    standard_error: float | None


class Comparison(NamedTuple):
    """The plan's gains over two rules of thumb. `runs_out` is the probability of living to see the fixed withdrawals
    use up the savings."""

    hundred_minus_age: Gain
    fixed_withdrawal: Gain
    runs_out: float


class Lives(NamedTuple):
    """The results of the simulation. The `fan`, and the percentiles of the share in `stocks`, are over lives in which
    everyone stays alive and in work. `others` holds the plan's gains over any further rules."""

    fan: Fan
    stocks: Array | None
    runs_out: float
    large_cut: float
    comparison: Comparison
    others: list[Gain]


def simulate(case: Case, solution: Solution, others: Sequence[SpendingRule] = ()) -> Lives:
    """Simulate the plan, the two rules of thumb, and the spending rules in `others`."""
    with np.errstate(all="ignore"):
        return _Run(case, solution, others).lives()


class _Run:
    """One simulation, whose paths are in numbered groups.

    Group -1 follows the plan, and gives its risks. If there are regimes, group -2 follows it without switching, and
    gives the fan; otherwise group -1 does. Group 0 invests by 100 minus age, and those from 1 follow the spending
    rules.
    """

    def __init__(self, case: Case, solution: Solution, others: Sequence[SpendingRule]) -> None:
        problem, household = solution.problem, case.household
        assert isinstance(problem, Portfolio)
        self._household, self._dynamics = household, problem.dynamics
        self._rules: list[SpendingRule] = [FixedWithdrawal(household, case.flows), *others]
        plans = 1 + bool(problem.labels)
        sizes = np.array([_PATHS_OF_THE_PLAN] * plans + [_PATHS_OF_A_RULE] * (1 + len(self._rules))) // 2
        # The second half of the paths is antithetic to the first.
        self._groups = np.tile(np.repeat(np.arange(len(sizes)), sizes) - plans, 2)
        self._fan, self._own = self._groups == -plans, self._groups == -1
        paths = Paths(problem, problem.typical_point, len(self._groups), solution.seed)
        self._simulator = simulator_of(solution, paths)
        finer = float(np.clip((0.01 / solution.diagnostics.tolerance) ** 0.25, 1, 8))
        steps = finer * max(_STEPS_A_YEAR * household.years, _LEAST_STEPS)
        dates = dates_ahead(paths, solution.wide_field)
        self._timeline = Timeline.of(dates, steps, [2] * (len(dates) - 1))
        self._rows: list[tuple[Array, ...]] = []
        self._slope_today = float(self._simulator.policy(paths.point)[1].valuation.slope[0])
        self._has_left = np.zeros(paths.count, bool)

    def _invest(self, setting: Setting, policy: Policy) -> Array:
        by_age = hundred_minus_age(self._household, list(self._dynamics.market.assets), setting, policy)
        return np.where((self._groups == 0)[:, None], by_age, policy.choice.exposure)

    def _spend(self, state: State, planned: Array) -> Array:
        spent, income = planned.copy(), self._dynamics.investor.income(state)
        for group, rule in enumerate(self._rules, 1):
            rows = self._groups == group
            spent[rows] = rule({name: values[rows] for name, values in state.items()}, income[rows], planned[rows])
        return spent

    def _watch(self, moment: Moment) -> None:
        household, (_, choice, valuation) = self._household, moment.policy
        market, needs = moment.setting.market, column(self._dynamics.investor.needs, moment.state)
        loss = valuation.slope * (choice.gain(market) - choice._replace(exposure=moment.exposure).gain(market))
        best, power = (moment.planned - household.essential) / needs, 1 - household.risk_aversion
        change = np.log((moment.spent - household.essential).clip(0) / needs / best)
        of_spending = needs * best**power * (np.expm1(change) - change * exprel(power * change))
        loss += np.where(moment.spent == moment.planned, 0, of_spending)
        weights = moment.exposure / moment.setting.per_weight
        alive = moment.importance * np.exp(household.discount * moment.state["t"])
        figures = moment.state["x"], moment.spent, needs, alive, moment.importance * loss
        self._rows.append((*figures, weights.sum(axis=1), weights[:, self._stocks]))
        self._has_left |= moment.outside

    @property
    def _stocks(self) -> int:
        assets = list(self._dynamics.market.assets)
        return assets.index("stocks") if "stocks" in assets else 0

    def lives(self) -> Lives:
        household, simulator, times = self._household, self._simulator, self._timeline.times
        simulator.run(
            self._timeline,
            self._invest,
            spending=self._spend,
            tilted=self._groups >= 0,
            switching=~self._fan,
            watch=self._watch,
        )
        wealth, spent, needs, alive, losses, invested, stocks = map(np.array, zip(*self._rows, strict=True))
        starts = times[:-1, None]
        is_retired = (starts >= household.years_of_work - 1e-6) & (starts < household.years - _LAST_MONTHS)
        first = np.where(is_retired, np.abs(starts - household.years_of_work - 0.5), np.inf).argmin()
        runs_out = _chances(is_retired & (wealth < _GONE * spent[first]), alive)
        is_cut = is_retired & (spent / needs < (1 - LARGE_CUT) * spent[first] / needs[first])
        by_age, fixed, *others = (
            self._gain(losses[:, self._groups == group], times) for group in range(1 + len(self._rules))
        )
        gone_by_rule = min(float(runs_out[self._groups == 1].mean()), 1)
        above = spent[:, self._groups == 1] - household.essential
        # With a risk aversion of 1 or more, having nothing to spend, or nothing to leave when a bequest is wanted, has
        # a utility of minus infinity. The gain is then unbounded, however rarely that happens.
        is_ruinous = (is_retired & (above < _GONE * above[first])).any() or (household.bequest and gone_by_rule)
        if is_ruinous and household.risk_aversion >= 1:
            fixed = Gain(None, None)
        spread = [
            np.percentile(each[:, self._fan], PERCENTILES, axis=1).T for each in (wealth, invested, spent, stocks)
        ]
        assets = self._dynamics.market.assets
        return Lives(
            Fan(times[:-1], spread[0], spread[1], float(self._has_left[self._fan].mean()), spread[2]),
            spread[3] if "stocks" in assets else None,
            float(runs_out[self._own].mean()),
            float(_chances(is_cut, alive)[self._own].mean()),
            Comparison(by_age, fixed, gone_by_rule),
            others,
        )

    def _gain(self, losses: Array, times: Array) -> Gain:
        """Return the plan's gain over a rule, from the rule's rates of utility loss (steps, lives).

        The losses are integrated by the trapezoid rule between breakpoints. The paths are only first-order accurate in
        the time step, so the standard error includes the error of a first-order sum.
        """
        is_last = np.isclose(times[1:, None], self._timeline.dates).any(axis=1, keepdims=True)
        ends = np.where(is_last, losses, np.roll(losses, -1, axis=0))
        found = by_pair(np.diff(times) @ (losses + ends) / 2)
        slope, power = self._slope_today, 1 - self._household.risk_aversion
        share = -found.mean() / slope
        charge = -(np.log1p(power * share) / power if power else share)
        if not charge < 5:
            return Gain(None, None)
        error = math.hypot(found.std(ddof=1) / len(found) ** 0.5, np.diff(times) @ np.abs((ends - losses).mean(axis=1)))
        return Gain(math.expm1(charge) + 0.0, error / slope / (1 + power * share) * math.exp(charge))


def _chances(happens: Array, alive: Array) -> Array:
    """Return each path's survival weight at the first step at which the event `happens`, or zero if it never does.
    Their mean is the probability of living to see it."""
    return np.asarray((alive * (happens.cumsum(axis=0) == 1) * happens).sum(axis=0))
