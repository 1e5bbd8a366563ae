"""Writes a household's pay, pensions and bills as the formulas and regimes of a portfolio problem."""

import math
from collections.abc import Iterable
from itertools import product
from typing import Any, NamedTuple

from qpinn.arrays import Array
from qpinn.formulas.parser import parse
from qpinn.planning.bills import Bill
from qpinn.planning.household import DISPERSION, MOST_INCOME_RISK, Household, Person
from qpinn.portfolio.market import column

LOADING = 0.5
"""The loading on term insurance: the premium's excess over the expected payout, as a share of that payout."""


class Situation(NamedTuple):
    """One regime of the household: who is alive, and whether the first person has a job."""

    alive: tuple[Person, ...]
    has_job: bool


class CashFlows:
    """A household's cash flows in each `Situation`. `rate` is the return on cash.

    The share `safe_pay` of the pay takes no shocks, and is also paid out of work if it exceeds the `benefit`. If an
    earner dies, the survivor gets the share `life_cover` of that pay until the earner would have retired. Either share
    counts as zero if it is None.
    """

    def __init__(self, household: Household, rate: float) -> None:
        self._household, self._rate, self._people = household, rate, tuple(household.people)
        self._safe, self._cover = household.safe_pay or 0.0, household.life_cover or 0.0
        self._is_risky = household.works and household.income_risk > 0 and self._safe < 1
        living = [self._people, *((each,) for each in self._people if len(self._people) > 1)]
        jobs = [True, False] if household.job_loss and household.income else [True]
        self.situations = [Situation(*each) for each in product(living, jobs) if each[1] or not each[0][0].prefix]

    def keys(self) -> dict[str, Any]:
        """Return the problem's `parameters`, part of its `investor`, and any `income`, `payments` and `regimes`."""
        household, situations = self._household, self.situations
        values = [self._values(each) for each in situations]
        varying = [name for name in values[0] if any(own[name] != values[0][name] for own in values)]
        named = {name: name if name in varying else value for name, value in values[0].items()}
        income = {key: named[name] for key, name in (("amount", "earned"), ("fixed", "sure")) if named[name]}
        if self._is_risky:
            # The risky part of the pay takes larger shocks, up to a cap, so that those to the whole pay are as stated.
            risk = min(household.income_risk / (1 - self._safe), MOST_INCOME_RISK)
            last = max(self._people, key=lambda person: person.years_of_work)
            income["volatility"] = f"{risk!r}*{_working(last)}"
        investor = {"mortality": named["hazard"], "needs": named["size"], "essential": household.essential}
        regimes = {
            self._name(each): {"values": {name: own[name] for name in varying}, "to": self._switches(each)}
            for each, own in zip(situations, values, strict=True)
        }
        tables = {
            "parameters": self._parameters(),
            "investor": {key: value for key, value in investor.items() if value and (key, value) != ("needs", 1)},
            "income": income,
            "payments": [{"at": years, "amount": amount} for years, amount in household.lump_sums if years >= 1e-3],
            "regimes": regimes if len(regimes) > 1 else {},
        }
        return {name: table for name, table in tables.items() if table}

    def _parameters(self) -> dict[str, float]:
        found: dict[str, float] = {}
        for person in self._people:
            own = {"age": person.age} | ({"retire": person.retire, "salary": person.income} if person.income else {})
            own |= {"pension": person.pension, "pension_age": person.pension_age} if person.has_pension else {}
            found |= {person.prefix + name: value for name, value in own.items()}
        return found

    def _values(self, situation: Situation) -> dict[str, Any]:
        household, (alive, has_job) = self._household, situation
        earned, sure = list[str](), list[str]()
        for person in (each for each in self._people if each.income):
            if person not in alive:
                sure += _scaled(self._cover, self._pay(person))
                continue
            pay = "*".join([self._pay(person), *(self._outside_breaks() if not person.prefix else ())])
            share = 1 if has_job or person.prefix else max(household.benefit, self._safe)
            safe = self._safe * self._is_risky
            earned, sure = earned + _scaled(share - safe, pay), sure + _scaled(safe, pay)
        (earned if household.pension_follows_income or not self._is_risky else sure).extend(self.pensions(alive))
        sure += self._yearly(household.windfalls)
        formula = " - ".join([" + ".join(sure) or "0", *self.bills(situation)])
        is_couple = len(alive) > 1
        return {
            "earned": " + ".join(earned) or 0.0,
            "sure": 0.0 if formula == "0" else formula,
            "size": household.couple_needs if is_couple else 1.0,
            "hazard": 0.0 if is_couple else _hazard(alive[0]),
        }

    def _pay(self, person: Person) -> str:
        growth = math.log1p(self._household.income_growth)
        return f"{person.prefix}salary" + f"*exp({growth!r}*t)" * bool(growth) + f"*{_working(person)}"

    def _outside_breaks(self) -> list[str]:
        return [f"(1 - {_during(*span)})" for span in self._household.career_breaks]

    def _eroded(self) -> str:
        return f"exp({-math.log1p(self._household.inflation_rate)!r}*t)"

    def pensions(self, alive: Iterable[Person], *, have_begun: bool = False) -> list[str]:
        """Return the formulas of the pensions, and of any annuity, that are paid while these people are alive. With
        `have_begun`, every pension is treated as having started."""

        def own(person: Person) -> str:
            prefix, flat = person.prefix, f"{person.unindexed_pension!r}*{self._eroded()}"
            amount = f"({prefix}pension + {flat})" if person.unindexed_pension else f"{prefix}pension"
            return amount + f"*step({prefix}age + t - {prefix}pension_age)" * (not have_begun)

        paid = [own(person) for person in self._people if person.has_pension and person in alive]
        left = [own(person) for person in self._people if person.has_pension and person not in alive]
        share, annuity = self._household.survivor_pension, self._household.annuity_income
        if left and share is not None:
            paid += _scaled(share, left[0])
        elif left:
            paid = [f"max({paid[0]}, {left[0]})"] if paid else left
        return paid + [repr(annuity)] * bool(annuity)

    def bills(self, situation: Situation) -> list[str]:
        """Return the formulas of the recurring bills, in money a year, including the premiums of term insurance."""
        household = self._household
        found = [*self._yearly(household.expenses), *(f"{d}*{self._eroded()}" for d in self._yearly(household.debts))]
        for person in (each for each in situation.alive if each.income and len(situation.alive) > 1):
            # The payout is the present value of the covered pay that is still to come.
            left, rate = f"({person.prefix}retire - {person.prefix}age - t)", self._rate
            rate -= math.log1p(household.income_growth)
            years = left if abs(rate) < 1e-6 else f"(1 - exp({-rate!r}*{left}))/({rate!r})"
            found += _scaled((1 + LOADING) * self._cover, f"{_hazard(person)}*{self._pay(person)}*{years}")
        return found

    def at(self, formulas: Iterable[str], times: Array) -> Array:
        """Evaluate the sum of the formulas at these times."""
        names: dict[str, Any] = {**self._parameters(), "t": "t"}
        return sum((column(parse(each, names, "plan"), {"t": times}) for each in formulas), 0 * times)

    def _yearly(self, bills: Iterable[Bill]) -> list[str]:
        return [f"{b.amount!r}*{_during(b.first, b.last)}" for b in bills if b.amount and not b.is_lump]

    def _name(self, situation: Situation) -> str:
        if len(self._people) == 1:
            return "in_work" if situation.has_job else "out_of_work"
        who = "both" if len(situation.alive) > 1 else "partner_alone" if situation.alive[0].prefix else "alone"
        return who + "_out_of_work" * (not situation.has_job)

    def _switches(self, situation: Situation) -> dict[str, Any]:
        household, (alive, has_job), found = self._household, situation, dict[Situation, Any]()
        for survivor, other in zip(alive, alive[::-1], strict=True) if len(alive) > 1 else ():
            found[Situation((survivor,), has_job or bool(survivor.prefix))] = _hazard(other)
        if (changed := Situation(alive, not has_job)) in self.situations:
            found[changed] = f"{household.job_loss!r}*{_working(alive[0])}" if has_job else 1 / household.job_search
        return {self._name(each): rate for each, rate in found.items()}


def _scaled(share: float, formula: str) -> list[str]:
    return [] if share <= 0 else [formula if share == 1 else f"{share:.12g}*{formula}"]


def _working(person: Person) -> str:
    return f"(1 - step({person.prefix}age + t - {person.prefix}retire))"


def _during(first: float, last: float) -> str:
    since = f"step(age + t - {first!r})"
    return since if math.isinf(last) else f"({since} - step(age + t - {last!r}))"


def _hazard(person: Person) -> str:
    return f"exp(({person.prefix}age + t - {person.lifespan!r})/{DISPERSION})/{DISPERSION}"
