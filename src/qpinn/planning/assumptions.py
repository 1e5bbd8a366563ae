"""The sentences that state a plan's assumptions about its household. They name flags in brackets, which the client's
report removes."""

from qpinn.planning.cash_flows import LOADING
from qpinn.planning.household import Household, Person


def notes_of(household: Household) -> list[str]:
    notes = ["All amounts are in today's money, a year, and after tax: inflation is taken out."]
    for person in household.people:
        notes += _of_person(household, person)
    notes += [*_of_work(household), *_of_couple(household), *_of_bills(household)]
    notes.append(
        f"Risk aversion is {household.risk_aversion:g} (--risk-aversion), and later spending counts "
        f"{household.discount:.1%} less a year (--discount)."
    )
    left = f"A bequest of about {household.bequest:g} years' spending is" if household.bequest else "No bequest is"
    ages = " and ".join(dict.fromkeys(f"{person.lifespan:g}" for person in household.people))
    end = (
        f"at {household.last_age:g}" if household.partner_age is None else f"when the younger is {household.last_age:g}"
    )
    notes.append(
        f"Death is likeliest at {ages} (--lifespan), and the plan ends {end}, which "
        f"{household.survival(household.age + household.years):.1%} reach. {left} wanted (--bequest)."
    )
    if household.start > household.savings:
        notes.append(
            f"The shares held are those for savings of {household.start:,.0f}, as there is next to nothing yet."
        )
    return notes


def _of_person(household: Household, person: Person) -> list[str]:
    whose, flag = ("The partner's" if person.prefix else "The"), person.prefix.replace("_", "-")
    notes = [f"The partner is {person.age:g}."] * bool(person.prefix)
    if person.income:
        growth = f"grows {household.income_growth:.1%} a year above" if household.income_growth else "keeps pace with"
        notes.append(
            f"{whose} income of {person.income:,.0f} {growth} inflation (--income-growth) until {person.retire:g} "
            f"(--{flag}retire)."
        )
    if person.pension:
        is_tied = household.pension_follows_income and household.works and household.income_risk > 0
        manner = "on average: the shocks to income carry over to it" if is_tied else "for sure"
        notes.append(f"{whose} pension from {person.pension_age:g} is {person.pension:,.0f} {manner}.")
    if person.unindexed_pension:
        notes.append(
            f"{whose} unindexed pension from {person.pension_age:g} is {person.unindexed_pension:,.0f}, in money that "
            f"loses {household.inflation_rate:.1%} a year from today (--inflation)."
        )
    if not person.has_pension:
        notes.append(f"{'The partner has' if person.prefix else 'There is'} no pension (--{flag}pension).")
    return notes


def _of_work(household: Household) -> list[str]:
    notes = [f"There is no pay from {first:g} to {last:g}." for first, last in household.career_breaks]
    if household.works:
        both = ", which hit both incomes alike" * bool(household.income and household.partner_income)
        notes.append(f"Pay has lasting shocks of {household.income_risk:.0%} a year{both} (--income-risk).")
    if household.job_loss and household.income:
        notes.append(
            f"The job is lost in {household.job_loss:.1%} of years (--job-loss), and a new one takes "
            f"{12 * household.job_search:.0f} months on average (--job-search). Meanwhile "
            f"{max(household.benefit, household.safe_pay or 0):.0%} of the pay comes in (--benefit)."
        )
    return notes


def _of_couple(household: Household) -> list[str]:
    if household.partner_age is None:
        return []
    share = household.survivor_pension
    kept = "the larger pension" if share is None else f"their own pension and {share:.0%} of the other's"
    return [
        f"The couple needs {household.couple_needs:g} times what one of them would (--couple-needs). The survivor "
        f"keeps the savings, the bills and {kept} (--survivor-pension). Ages are those of the first person."
    ]


def _of_bills(household: Household) -> list[str]:
    kinds = {
        "Bills, on top of the spending": household.expenses,
        f"Debts are repaid in money that loses {household.inflation_rate:.1%} a year (--inflation)": household.debts,
        "Money that comes in": household.windfalls,
    }
    notes = [f"{words}: {'; '.join(bill.words() for bill in bills)}." for words, bills in kinds.items() if bills]
    if household.essential:
        notes.append(f"Spending is never cut below {household.essential:,.0f}.")
    if household.annuity:
        notes.append(
            f"{household.annuity:,.0f} buys an annuity today. It pays {household.annuity_income:,.0f} a year, rising "
            "with inflation, while anyone is alive."
        )
    return notes


def warnings_of(household: Household) -> list[str]:
    """Return the warnings about a household whose `safe_pay` and `life_cover` have been set by `affordable`."""
    warnings, is_couple = [], household.partner_age is not None
    if household.safe_pay and household.works:
        warnings.append(
            f"The plan counts on {household.safe_pay:.0%} of the pay whatever happens (--safe-pay). If the pay falls "
            "below that, the bills and essential spending may not be met."
        )
    if household.life_cover and household.works and is_couple:
        warnings.append(
            f"The plan includes term insurance that replaces {household.life_cover:.0%} of an earner's pay until "
            f"retirement (--life-cover). Its premiums, taken as {LOADING:.0%} above the expected payout, are among the "
            "bills."
        )
    elif household.works and is_couple:
        warnings.append(
            "There is no term insurance, so the plan spends less now in case an earner dies early "
            "(--what-if life-cover=50% prices it)."
        )
    if household.works and household.bequest and not is_couple:
        warnings.append(
            "There is no term insurance, so the bequest must come from savings even if death comes early. That cuts "
            "spending while savings are small. With such insurance, more could be spent."
        )
    idle = {
        "Life cover needs a partner and a pay": household.life_cover and not (household.works and is_couple),
        "Job loss needs a pay of your own": household.job_loss and not household.income,
        "A career break needs a pay of your own": household.career_breaks and not household.income,
        "Income growth needs a pay": household.income_growth and not household.works,
        "A survivor's pension needs a partner": household.survivor_pension is not None and not is_couple,
    }
    return warnings + [f"{words}, so it changes nothing." for words, is_idle in idle.items() if is_idle]
