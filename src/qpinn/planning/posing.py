"""Turns a household and its market into a portfolio problem in which the bills can be met for sure."""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from qpinn.errors import InputError
from qpinn.planning.cash_flows import CashFlows
from qpinn.planning.household import Household
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.floor import Floor
from qpinn.portfolio.household import HouseholdInvestor
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.specification import PortfolioSpec, names_flows
from qpinn.problems.base import Ranges
from qpinn.values.quantities import VARIABLE

# The range of pay, as multiples of its expected level, over which a plan with bills is checked to meet its tolerance.
_LEVELS = [0.8, 1.25]
_OF_THE_RESERVE = 0.15
# What counts as today's own state: times up to this many years, and savings within this factor of today's.
_TODAY, _NEAR = 1e-9, 1.2


class UnaffordableError(InputError):
    """The savings and the income cannot meet the bills."""


def problem_keys(household: Household, market: Mapping[str, Any], *, is_narrow: bool = False) -> dict[str, Any]:
    """Return the keys of the household's problem. If `is_narrow`, its ranges cover only today's savings and pay."""
    own = CashFlows(household, market["market"]["rate"]).keys()
    keys = {"horizon": f"{household.last_age!r} - {_younger(household)}", **own, **market}
    investor = keys["investor"] = {
        "risk_aversion": household.risk_aversion,
        "consumption": True,
        "discount": household.discount,
        **own["investor"],
        **({"bequest": household.bequest**household.risk_aversion} if household.bequest else {}),
        "max_invested": 1.0,
        "start": (start := household.start),
    }
    if names_flows(keys):
        income, sums = _largest_income(household), [abs(amount) for _, amount in household.lump_sums]
        # The range of wealth is wide, as simulated lives run their savings down to nothing or up to decades of income.
        wide = [min(start, income / 4), max(30 * income, 3 * (start + sum(sums)))]
        investor["wealth"] = [start, 1.01 * start] if is_narrow else wide
    if "volatility" in keys.get("income", {}) and _has_bills(keys):
        keys["income"]["levels"] = [0.99, 1.01] if is_narrow else _LEVELS
    return keys


def _largest_income(household: Household) -> float:
    """Return the household's scale of money a year: the largest of its total pay, its total pensions, its annuity
    income, its essential spending and a thirtieth of its savings."""
    pay, pensions = np.sum([(p.income, p.pension + p.unindexed_pension) for p in household.people], axis=0).tolist()
    return float(max(pay, pensions, household.annuity_income, household.essential, household.start / 30))


def _margin(household: Household, rate: float) -> float:
    """Return the problem's `margin`: savings that exceed the reserve by less than this are not checked for accuracy.

    It is a quarter of `_largest_income`, or all of it with a partner, a bequest or job loss; or 15% of the highest
    reserve, if that is more. A smaller surplus can change faster than the solver's steps resolve. That happens if the
    reserve itself is invested, with only the surplus to absorb losses, or if a death or a lost job would leave too
    little and so the surplus is built up quickly. Today's own savings are checked however small their surplus is.
    """
    years = 1 if household.bequest or household.job_loss or household.partner_age is not None else 0.25
    highest = max((float(each.values.max()) for each in _floors(household, rate)), default=0)
    return float(f"{max(years * _largest_income(household), _OF_THE_RESERVE * highest):.3g}")


def _younger(household: Household) -> str:
    return min(household.people, key=lambda person: person.age).prefix + "age"


def _has_bills(keys: Mapping[str, Any]) -> bool:
    """Whether the problem has bills, or any other sum that is not proportional to the level of pay."""
    return "fixed" in keys.get("income", {}) or "payments" in keys or "essential" in keys["investor"]


def pose(
    household: Household, market: Mapping[str, Any], *, is_narrow: bool = False
) -> tuple[Portfolio, dict[str, Any]]:
    """Return the problem and its keys, for a household that has been through `affordable`."""
    keys = problem_keys(household, market, is_narrow=is_narrow)
    if "factors" not in market:
        if names_flows(keys):
            keys["investor"]["margin"] = _margin(household, market["market"]["rate"])
        return Portfolio(**keys), keys
    if _has_bills(keys) or "regimes" in keys:
        raise InputError(
            "predictor: it cannot be planned together with a partner, bills, essential spending or job loss. Leave "
            "out one or the other."
        )
    problem = Portfolio(**keys)
    problem.abrupt = _before_the_pension(household)
    return problem, keys


def _before_the_pension(household: Household) -> list[Ranges]:
    """Return the boxes of time and savings that are not checked for accuracy when there are years with no income before
    a pension.

    The policy changes abruptly between savings that will just last until the pension and savings that will not. There
    is a box of low savings for each year from two years before retirement. Today's own state is never in one.
    """
    pension, last = household.pension + household.unindexed_pension, household.pension_age - household.age
    if not pension or last <= household.years_of_work:
        return []
    first = max(household.years_of_work - 2, _TODAY)
    boxes: list[Ranges] = [
        {"t": (t, min(t + 1, last)), "x": (0, 2 * pension * (last - t + 2))} for t in np.arange(first, last).tolist()
    ]
    if first == _TODAY:
        most = 2 * pension * (last + 2)
        others = (0, min(household.start / _NEAR, most)), (household.start * _NEAR, most)
        boxes += [{"t": (0, _TODAY), "x": (low, high)} for low, high in others if low < high]
    return boxes


def _floors(household: Household, rate: float) -> list[Floor]:
    """Return the reserve in each regime: the least savings that, held in cash, meet every bill and all essential
    spending whatever happens."""
    keys = problem_keys(household, {"market": {"rate": rate}, "assets": {"any": {"drift": rate, "volatility": 1.0}}})
    if not _has_bills(keys):
        return []
    # Leave out consumption, so that the weights of future utility need not be computed.
    keys["investor"] = {"risk_aversion": 1.0, "wealth": keys["investor"]["wealth"]}
    income = keys.setdefault("income", {})
    income["fixed"] = f"{income.get('fixed', 0.0)} - {household.essential!r}"
    investor = Dynamics(PortfolioSpec.check(keys, VARIABLE), has_flows=True).investor
    assert isinstance(investor, HouseholdInvestor)
    return investor.flows.floors


def affordable(household: Household, rate: float) -> Household:
    """Return the household with its `life_cover` and `safe_pay` set, or raise UnaffordableError.

    Pay is risky and an earner may die, so a reserve for the worst case would have to meet all bills with no pay at all.
    Counting on a share of the pay (`safe_pay`), and insuring a share of it (`life_cover`), make the reserve smaller. A
    share that the user gave is kept. The others are zero if today's reserve then takes at most half of the savings.

    Otherwise the smallest possible reserve is found, and the household is refused if that takes all of its savings. The
    rest of the savings are spare. Each share is then the least, in whole percent, at which the reserve exceeds that
    smallest one by at most half of the spare savings. If both are to be chosen, life cover is chosen first, and may use
    only a quarter of them. With job loss, a chosen `safe_pay` is at most the `benefit`.
    """
    is_exposed = {
        "life_cover": household.works and household.partner_age is not None,
        "safe_pay": household.works and household.income_risk > 0,
    }
    names = [name for name, matters in is_exposed.items() if matters and getattr(household, name) is None]
    settled = {name: getattr(household, name) or 0.0 for name in is_exposed}

    def with_shares(shares: Sequence[float]) -> Household:
        figures: dict[str, Any] = settled | dict(zip(names, shares, strict=True))
        return replace(household, **figures)

    @cache
    def needed(*shares: float) -> float:
        floors = _floors(with_shares(shares), rate)
        return float(floors[0].values[0, 0]) if floors else 0.0

    shares = [0.0] * len(names)
    if needed(*shares) > household.savings / 2:
        # Premiums are bills too, so full cover may need a larger reserve than partial cover. Try several levels.
        may_lose_job = bool(household.job_loss and household.income)
        most = {"life_cover": [1.0, 0.75, 0.5, 0.25, 0.0], "safe_pay": [household.benefit if may_lose_job else 1.0]}
        shares = list(min(product(*(most[name] for name in names)), key=lambda each: needed(*each)))
        if (least := needed(*shares)) and least >= household.savings:
            raise UnaffordableError(
                f"wealth: the bills and essential spending cannot be afforded. To meet them for sure takes savings of "
                f"more than {least:,.0f}, so {least - household.savings:,.0f} is missing. Give more wealth or income, "
                "or smaller bills."
                + " That sum allows for a job that is never found again; --safe-pay counts on more of the pay."
                * may_lose_job
            )
        for place in range(len(names)):
            allowed = least + (household.savings - least) / 2 * (place + 1) / len(names)
            tried = [[*shares[:place], k / 100, *shares[place + 1 :]] for k in range(math.ceil(100 * shares[place]))]
            shares = [*tried, shares][bisect_left(tried, True, key=lambda each: needed(*each) <= allowed)]
    return with_shares(shares)
