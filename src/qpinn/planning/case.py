"""A household in its market, read from a plan's options: solves its problem, and converts the answers to spending."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qpinn.planning.cash_flows import CashFlows
from qpinn.planning.household import OPTIONS, Household
from qpinn.planning.posing import affordable, pose
from qpinn.planning.real_market import Market, real_market
from qpinn.solution.diagnostics import Step
from qpinn.solution.solution import Solution
from qpinn.solving.solver import solve_problem
from qpinn.values.reader import Reader, explained_by

_TIMES = 2001


@dataclass(frozen=True)
class Case:
    """A household and its market. `options` are as the user gave them, while the `household` has its `safe_pay` and
    `life_cover` set by `affordable`."""

    sources: Sequence[Any]
    options: Mapping[str, Any]
    household: Household
    market: Market
    implausible: list[str]

    @classmethod
    def read(cls, sources: Sequence[Any], options: Mapping[str, Any]) -> Self:
        """Build a case from `options`, which holds every option of a household and any options of `calibrate`."""
        reader = Reader(options.get("decimal"), options.get("date_order"))
        with explained_by(reader.warnings):
            household = Household.read(reader, **{name: options[name] for name in OPTIONS})
            others = {name: value for name, value in options.items() if name not in OPTIONS}
            market = real_market(sources, household, others, reader)
            is_mixed = household.works and household.pension + household.unindexed_pension + household.annuity > 0
            if "factors" in market.keys and is_mixed and household.income_risk and not household.pension_follows_income:
                household = replace(household, income_risk=0.0)
                market.warnings.append(
                    "With a predictor, shocks to the pay cannot be solved beside a safe pension, and are left out. "
                    "The plan may therefore save too little."
                )
            return cls(sources, options, affordable(household, market.keys["market"]["rate"]), market, reader.warnings)

    def solve(
        self,
        tol: float,
        *,
        is_narrow: bool = False,
        seed: int = 0,
        time_limit: Any = None,
        progress: Callable[[Step], None] | None = None,
    ) -> tuple[Solution, dict[str, Any]]:
        """Return the solution and the keys of its problem. If `is_narrow`, it is accurate only for today's savings."""
        problem, keys = pose(self.household, self.market.keys, is_narrow=is_narrow)
        solution = solve_problem(
            problem.with_warnings(self.implausible),
            tol=tol,
            seed=seed,
            time_limit=time_limit,
            progress=progress,
            interruptible=not is_narrow,
        )
        return solution, keys

    def spending(self, today: Mapping[str, Any]) -> float:
        """Return today's rate of spending, in money a year, from the solution's answers for today."""
        household, pace = self.household, today["consumption"] * self.household.start
        if household.start > household.savings:
            # The solution was read at more than the true savings, so scale down any spending in excess of the income.
            pace -= max(pace + self.bills - household.paid_now, 0) * (1 - (household.savings / household.start) ** 0.5)
        return float(pace)

    @property
    def flows(self) -> CashFlows:
        return CashFlows(self.household, self.market.keys["market"]["rate"])

    @property
    def bills(self) -> float:
        """Today's rate of paying bills, in money a year."""
        return float(self.flows.at(self.flows.bills(self.flows.situations[0]), np.full(1, 1e-9))[0])

    def equivalent_spending(self, certainty_equivalent: float) -> float:
        """Convert a certainty equivalent to the sure, constant spending a year of the whole household that has the same
        utility.

        If a bequest is wanted, that spending comes with a sure bequest of `bequest` years of its part above the
        essentials.
        """
        household, times = self.household, np.linspace(0, self.household.years, _TIMES)
        discount, anyone = np.exp(-household.discount * times), household.survival(household.age + times)
        everyone = np.prod([person.survival(times) for person in household.people], axis=0)
        size = household.couple_needs if household.partner_age is not None else 1.0
        together, alone = (np.trapezoid(discount * each, times) for each in (everyone, anyone - everyone))
        at_death = 1 - household.discount * (together + alone)
        weights = np.array([size * together, alone, household.bequest**household.risk_aversion * at_death])
        weights, logs = weights / weights.sum(), np.log([1 / size, 1, household.bequest or 1])
        power = 1 - household.risk_aversion
        mean = np.log(weights @ np.exp(power * logs)) / power if abs(power) > 1e-8 else weights @ logs
        return household.essential + certainty_equivalent / float(np.exp(mean))
