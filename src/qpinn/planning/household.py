"""Reads and checks a household's figures. All sums are in today's money, except debts and unindexed pensions."""

from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qpinn.arguments import FLAG
from qpinn.errors import InputError, quoted
from qpinn.planning.bills import Bill, listed, read_bill, read_span
from qpinn.values.quantities import (
    AGE,
    DISCOUNT,
    MONEY,
    NUMBER,
    QUOTED_RATE,
    RATE,
    RISK_AVERSION,
    SHARE,
    VOLATILITY,
    YEARS,
    later_age,
    money_beside,
)
from qpinn.values.reader import Reader

DISPERSION = 10
"""The dispersion in Gompertz's law of mortality: the years over which the hazard of death grows by a factor of e."""
USUAL_INFLATION = 0.02
MOST_INCOME_RISK = 0.3
# The least savings at which a plan is read, as a share of a year's income. Weights are undefined at zero wealth.
_LEAST_SAVINGS = 0.01

_SUM, _PART = MONEY.within(0, 1e15), SHARE.within(0, 1)
_OF_A_PERSON = {
    "age": AGE.within(10, 110),
    "retire": AGE.within(10, 120).usually(30, 120),
    "income": _SUM,
    "pension": _SUM,
    "pension_age": AGE.within(10, 120).usually(40, 90),
    "unindexed_pension": _SUM,
    "lifespan": AGE.within(50, 110),
}
FIGURES = {
    **_OF_A_PERSON,
    **{f"partner_{name}": kind for name, kind in _OF_A_PERSON.items()},
    "wealth": _SUM,
    "essential": _SUM,
    "annuity": _SUM,
    "annuity_rate": RATE.within(0, 1, "()").usually(0.02, 0.25),
    "risk_aversion": RISK_AVERSION.within(0.5, 20),
    "income_growth": RATE.within(-0.1, 0.1).usually(-0.05, 0.06),
    "income_risk": replace(VOLATILITY, example="0.05 or 5%").within(0, MOST_INCOME_RISK).usually(0, 0.25),
    "job_loss": RATE.within(0, 0.5).usually(0, 0.25),
    "job_search": YEARS.within(0.1, 5),
    "benefit": _PART,
    "safe_pay": _PART,
    "life_cover": _PART,
    "couple_needs": NUMBER.within(1, 2),
    "survivor_pension": _PART,
    "discount": DISCOUNT.within(0, 0.2),
    "bequest": replace(YEARS, noun="a number of years of spending", example="").within(0, 50),
    "last_age": AGE.within(50, 120),
    "fee": replace(RATE, example="0.005 or 0.5%").within(0, 0.1).usually(0, 0.03),
    "tax_on_returns": replace(SHARE, example="0.2 or 20%").within(0, 0.9),
    "inflation": QUOTED_RATE,
}
LISTS = {"expenses": "expense", "windfalls": "windfall", "debts": "debt", "career_breaks": "career_break"}
"""The options that are lists, each with the name of a single entry."""
PREFERENCES = {"risk_aversion", "discount", "bequest", "essential", "couple_needs"}
"""The options that change the utility. Plans that differ in one cannot be ranked by their equivalent spending."""
NOT_PRICED = "Leisure is not priced: a year more of work counts only for its money."
OTHER_PREFERENCES = "It changes the preferences by which plans are judged, so the two cannot be ranked."


class Person(NamedTuple):
    """One person's figures. `prefix`, which is '' or 'partner_', starts the names of their options."""

    prefix: str
    age: float
    retire: float
    income: float
    pension: float
    pension_age: float
    unindexed_pension: float
    lifespan: float

    @property
    def years_of_work(self) -> float:
        return max(self.retire - self.age, 0) * bool(self.income)

    @property
    def has_pension(self) -> bool:
        return bool(self.pension or self.unindexed_pension)

    def survival(self, years: Any) -> Any:
        """Return the probability of living for at least `years` more years."""
        now, then = (np.exp((self.age + each - self.lifespan) / DISPERSION) for each in (0, years))
        return np.exp(now - then)


@dataclass(frozen=True, kw_only=True)
class Household:
    """A household's figures, as `qpinn.plan` describes them. A figure that is None was not given; `affordable` then
    chooses `safe_pay` and `life_cover`."""

    age: float
    wealth: float
    retire: float
    income: float
    pension: float
    pension_age: float
    unindexed_pension: float
    lifespan: float
    partner_age: float | None
    partner_retire: float
    partner_income: float
    partner_pension: float
    partner_pension_age: float
    partner_unindexed_pension: float
    partner_lifespan: float
    couple_needs: float
    survivor_pension: float | None
    life_cover: float | None
    income_growth: float
    income_risk: float
    pension_follows_income: bool
    job_loss: float
    job_search: float
    benefit: float
    safe_pay: float | None
    essential: float
    annuity: float
    annuity_rate: float | None
    risk_aversion: float
    discount: float
    bequest: float
    last_age: float
    fee: float
    tax_on_returns: float
    inflation: float | None
    career_breaks: tuple[tuple[float, float], ...]
    expenses: tuple[Bill, ...]
    debts: tuple[Bill, ...]
    windfalls: tuple[Bill, ...]

    @classmethod
    def read(cls, reader: Reader, **given: Any) -> Self:
        """Read and check a household from all of its options, as they were typed."""
        if reader.number("wealth", given["wealth"], MONEY) < 0:
            raise InputError(
                f"wealth: {quoted(given['wealth'])} is negative. Give the savings, and a debt's repayments as --debt."
            )
        if not FLAG.holds(follows := given["pension_follows_income"]):
            raise InputError(f"pension follows income: {quoted(follows)} is not true or false. Give one of them.")
        figures: dict[str, Any] = {}
        for name, kind in FIGURES.items():
            own_age = figures.get("partner_age" if name.startswith("partner") else "age")
            kind = later_age(kind, own_age) if kind.noun == AGE.noun and own_age else kind
            is_open = given[name] is None and name in _MAY_BE_OPEN
            figures[name] = None if is_open else reader.number(name.replace("_", " "), given[name], kind)
        amounts = [name for name, kind in FIGURES.items() if kind is _SUM]
        money = money_beside(max(figures[name] for name in amounts))
        for name in amounts:
            reader.check(name.replace("_", " "), figures[name], money)
        for name, other in _FOLLOWS.items():
            figures[name] = figures[other] if figures[name] is None else figures[name]
        ages = later_age(AGE.within(0, 150), figures["age"])
        for name, one in LISTS.items():
            read = read_span if name == "career_breaks" else read_bill
            entries = listed(given[name])
            keys = (one.replace("_", " ") + f" {k + 1}" * (len(entries) > 1) for k in range(len(entries)))
            figures[name] = tuple(
                read(reader, key, each, ages, figures["age"]) for key, each in zip(keys, entries, strict=True)
            )
        return cls(**figures, pension_follows_income=bool(follows))

    def __post_init__(self) -> None:
        if self.partner_age is None and (self.partner_income or self.partner_pension or self.partner_unindexed_pension):
            raise InputError("partner age: the partner has an income or a pension, but no age. Give --partner-age.")
        for person in self.people:
            self._check(person)
        for name in ("expenses", "windfalls", "debts"):
            if late := [bill for bill in getattr(self, name) if bill.first >= self.age + self.years - 1e-3]:
                raise InputError(
                    f"{LISTS[name]}: {late[0].words()} comes after the plan ends. Give an earlier age, or a later "
                    "--last-age."
                )
        if self.annuity and self.annuity_rate is None:
            raise InputError("annuity: its yearly income is not known. Give the quoted --annuity-rate.")
        if self.savings < 0:
            raise InputError(
                f"wealth: what is paid today is {-self.savings:,.0f} more than the savings of {self.wealth:,.0f}. Give "
                "more wealth, or pay less."
            )
        if not self.savings and not self.paid_now:
            raise InputError("wealth: with no savings and no income this year, there is nothing to live on. Give one.")

    def _check(self, person: Person) -> None:
        key, flag = person.prefix.replace("_", " "), person.prefix.replace("_", "-")
        if self.last_age - person.age < 1:
            raise InputError(
                f"{key}age: the plan must last a year, and ends at {self.last_age:g}. Give a later --last-age."
            )
        if person.income and not person.years_of_work:
            raise InputError(
                f"{key}income: at {person.age:g}, retirement at {person.retire:g} has begun. Give a later "
                f"--{flag}retire, or give the amount as --{flag}pension."
            )
        if person.has_pension and person.pension_age >= self.last_age:
            raise InputError(
                f"{key}pension age: the pension would start after the plan ends at {self.last_age:g}. Give an earlier "
                "age, or a later --last-age."
            )

    @property
    def people(self) -> list[Person]:
        prefixes = [""] if self.partner_age is None else ["", "partner_"]
        return [Person(prefix, *(getattr(self, prefix + name) for name in Person._fields[1:])) for prefix in prefixes]

    @property
    def years(self) -> float:
        """The length of the plan: the years until the younger person reaches `last_age`."""
        return self.last_age - min(person.age for person in self.people)

    @property
    def years_of_work(self) -> float:
        return max(person.years_of_work for person in self.people)

    @property
    def works(self) -> bool:
        return self.years_of_work > 0

    @property
    def inflation_rate(self) -> float:
        return USUAL_INFLATION if self.inflation is None else self.inflation

    @property
    def lump_sums(self) -> list[tuple[float, float]]:
        """For each lump sum, the years until it is due and the amount, in today's money, that it adds to the
        savings."""
        kinds = (self.windfalls, 1, 0.0), (self.expenses, -1, 0.0), (self.debts, -1, self.inflation_rate)
        return [
            (years := bill.first - self.age, sign * bill.amount / (1 + erosion) ** years)
            for bills, sign, erosion in kinds
            for bill in bills
            if bill.is_lump and bill.amount
        ]

    @property
    def savings(self) -> float:
        """The wealth left after today's lump sums and any purchase of an annuity."""
        return self.wealth - self.annuity + sum(amount for years, amount in self.lump_sums if years < 1e-3)

    @property
    def annuity_income(self) -> float:
        return self.annuity * (self.annuity_rate or 0)

    def _due_now(self, bills: tuple[Bill, ...]) -> float:
        return sum(bill.amount for bill in bills if bill.first <= self.age < bill.last)

    @property
    def paid_now(self) -> float:
        """Today's income, in money a year, before any bills."""
        pay = self.partner_income + self.income * all(first > self.age for first, _ in self.career_breaks)
        pensions = sum(p.pension + p.unindexed_pension for p in self.people if p.age >= p.pension_age)
        return pay + pensions + self.annuity_income + self._due_now(self.windfalls)

    @property
    def start(self) -> float:
        """The wealth at which today's answers are read: the savings, or 1% of a year's income if that is more."""
        return max(self.savings, _LEAST_SAVINGS * self.paid_now)

    def survival(self, age: Any) -> Any:
        """Return the probability that anyone is alive when the first person would be of this age."""
        first, *others = (person.survival(np.subtract(age, self.age)) for person in self.people)
        return first + sum((1 - first) * other for other in others)


OPTIONS = tuple(each.name for each in fields(Household))
_FOLLOWS = {"pension_age": "retire", "partner_pension_age": "partner_retire", "partner_lifespan": "lifespan"}
_MAY_BE_OPEN = {*_FOLLOWS, "partner_age", "survivor_pension", "life_cover", "safe_pay", "annuity_rate", "inflation"}
