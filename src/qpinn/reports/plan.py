"""A household's plan, as a page for the client."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from qpinn.planning.bills import read_bill
from qpinn.planning.decisions import WhatIf
from qpinn.planning.household import FIGURES, LISTS, NOT_PRICED
from qpinn.planning.lives import Comparison, Gain, Lives
from qpinn.planning.options import NONE
from qpinn.planning.plan import LEFT_OUT, Plan
from qpinn.planning.rules_of_thumb import WITHDRAWAL_RATE
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.problem import Portfolio
from qpinn.reports.charts import COLOURS, Chart, Charts, axis, filled, line, percent_axis
from qpinn.reports.page import MONEY_DIGITS, Section, Table, by_size, chance, money, money_gained
from qpinn.reports.policy import in_money, policy_sliders, share, weight_curves, what_if_section
from qpinn.reports.what_if import Curve
from qpinn.values.quantities import AGE
from qpinn.values.reader import Reader

# For each scenario: its column in a fan's percentiles, and its key in `Plan.by_age`.
_MARKETS = {"Bad markets": (0, "5"), "Middling markets": (2, "50"), "Good markets": (4, "95")}
_CHANGES = {
    "retire": "retire at {}",
    "pension_age": "pension from {}",
    "partner_retire": "partner retires at {}",
    "partner_pension_age": "partner's pension from {}",
    "annuity": "annuity for {}",
    "save": "save {} more a year",
    "saving": "save {} a year",
}


def _money(plan: Plan, amount: float) -> str:
    """Format an amount that the plan computed, rounded to the same decimal place as its spending."""
    return money(amount, plan.spending)


def without_flags(text: str) -> str:
    return re.sub(r" \(--[^()]*\)", "", text)


def this_year(plan: Plan) -> dict[str, str]:
    figures = {"Spend a year": plan.spending} | ({"Pay in bills a year": plan.bills} if plan.bills else {})
    figures["Save a year" if plan.saving >= 0 else "Draw from savings a year"] = abs(plan.saving)
    held = {"stocks": plan.allocation["stocks"]} if "stocks" in plan.allocation else {"risky assets": 1 - plan.cash}
    return {name: _money(plan, amount) for name, amount in figures.items()} | {
        f"Hold in {name}": f"{abs(part):.0%}" for name, part in held.items()
    }


def outlook(plan: Plan) -> dict[str, str]:
    figures = {"Equivalent sure spending": _money(plan, plan.equivalent_spending)}
    if plan.lives:
        figures["Chance that the savings run out"] = chance(plan.runs_out or 0)
        figures["Chance of a cut by a quarter"] = chance(plan.lives.large_cut)
    return figures


def holdings(plan: Plan) -> Table:
    shares = [*((name, plan.allocation[name]) for name in by_size(plan.allocation)), ("cash", plan.cash)]
    savings = plan.household.savings
    return Table(["Hold", "Share", "Amount"], [[n, f"{abs(s):.0%}", _money(plan, s * savings)] for n, s in shares])


def gains(found: Comparison) -> Table:
    def worth(gain: Gain) -> str:
        if gain.gain is None:
            return "no figure: it can fall short of what is needed"
        return f"{round(gain.gain, 3) + 0.0:.1%} ± {max(gain.standard_error or 0, 1e-3):.1%}"

    fixed = f"Draw a fixed {WITHDRAWAL_RATE:.0%} of the savings at retirement"
    rows = [
        ["Invest 100 minus age, in percent", worth(found.hundred_minus_age)],
        [f"{fixed} (runs out in {chance(found.runs_out)} of lives)", worth(found.fixed_withdrawal)],
    ]
    return Table(["Rule of thumb", "The plan's gain"], rows)


def _in_words(plan: Plan, changes: Mapping[str, Any]) -> str:
    age, decimal = plan.household.age, plan.case.options.get("decimal")

    def one(name: str, value: Any) -> str:
        if name in LISTS and name != "career_breaks":
            added = (read_bill(Reader(decimal), name, each, AGE.within(0, 150), age) for each in value if each != NONE)
            return ", ".join([f"no {name}"] * (NONE in value) + [f"{LISTS[name]}: {each.words()}" for each in added])
        if isinstance(value, float):
            value = FIGURES[name].unit.show(value) if name in FIGURES else f"{value:,.12g}"
        elif isinstance(value, Mapping | list):
            value = (
                ", ".join(f"{k} {v}" for k, v in value.items())
                if isinstance(value, Mapping)
                else ", ".join(map(str, value))
            )
        return _CHANGES.get(name, LISTS.get(name, name).replace("_", " ") + " {}").format(value)

    words = ", ".join(one(name, value) for name, value in changes.items())
    return words[:1].upper() + words[1:]


def decisions(plan: Plan) -> list[Table]:
    """A table that compares each what-if with the plan, and a table of any notes on the what-ifs."""

    def row(name: str, found: WhatIf) -> list[str]:
        if found.spending is None or found.equivalent_spending is None:
            return [name, "no plan", "", ""]
        gain = money_gained(found.equivalent_spending, plan.equivalent_spending, plan.spending)
        return [name, _money(plan, found.spending), _money(plan, found.equivalent_spending), gain]

    named = [(_in_words(plan, each.changes), each) for each in plan.what_ifs]
    if best := plan.annuity:
        amount = best.changes["annuity"]
        pays = f"paying {_money(plan, amount * plan.household.annuity_rate)} a year"
        named.append((f"The best annuity: {f'{_money(plan, amount)}, {pays}' if amount else 'none'}", best))
    own = ["This plan", _money(plan, plan.spending), _money(plan, plan.equivalent_spending), ""]
    rows, remarks = [row(*each) for each in named], [[name, each.note] for name, each in named if each.note]
    header = ["What if", "Spend this year", "Equivalent spending", "Gain a year"]
    return [Table(header, [own, *rows])] * bool(rows) + [Table(["On", "Note"], remarks, numeric=False)] * bool(remarks)


def book(results: Sequence[Mapping[str, Any]]) -> Table:
    def figures(row: Mapping[str, Any]) -> list[str]:
        if row["status"] != "converged":
            return [""] * 3
        return [*(money(row[key], row["spending"]) for key in ("spending", "saving")), chance(row["runs_out"])]

    header = ["Client", "Status", "Spend a year", "Save a year", "Savings run out"]
    return Table(header, [[row["name"], row["status"], *figures(row)] for row in results])


def plan_sections(plan: Plan, warnings: Sequence[str]) -> list[Section]:
    """The main sections of the client's page. The `warnings` are shown in the first."""
    household = plan.household
    partner = "" if household.partner_age is None else f" and {household.partner_age:g}"
    words = (
        f"At {household.age:g}{partner}, with savings of {household.savings:,.0f} and an income of "
        f"{household.paid_now:,.0f} a year. All amounts are in today's money. The plan changes with markets and "
        "income, so make it again each year."
    )
    sections = [Section("This year", [words, *map(without_flags, warnings)], this_year(plan), [holdings(plan)])]
    sections += [_by_age(plan, plan.lives)] if plan.lives else []
    meaning = (
        "The plan's spending rises and falls with the markets. The first figure is the spending a year, level and sure "
        "for life, that you would like just as much. The chances are those of living to see it happen in retirement. "
        "A cut is measured against the first year of retirement. Lower spending after a partner dies is not a cut."
    )
    pension = " Savings that run out leave the pension to live on. Late in life the plan spends them on purpose."
    sections.append(
        Section("For life", [meaning + pension * any(each.has_pension for each in household.people)], outlook(plan))
    )
    if plan.decisions:
        how = (
            "Each line makes the change that it names, and plans the rest of life anew. A note gives anything else "
            "that changes with it. A gain is in sure spending a year."
        )
        sections.append(Section("What if", [f"{how} {NOT_PRICED}"], tables=decisions(plan)))
    if plan.comparison:
        meaning = (
            "A gain is how much more the plan gives to spend, for life, than the rule would. The first rule spends as "
            "the plan would. The second invests and saves as the plan would until retirement. It then sets aside what "
            "the bills and the years before a pension will take. Both are judged by the preferences below, for which "
            "the plan is the best."
        )
        sections.append(Section("Against rules of thumb", [meaning], tables=[gains(plan.comparison)]))
    assumed = (without_flags(note) for note in plan.notes if note not in (*plan.warnings, NOT_PRICED))
    return [*sections, Section("What is assumed", [*(note for note in assumed if "--" not in note), LEFT_OUT])]


def _by_age(plan: Plan, lives: Lives) -> Section:
    fan, household, by_age = lives.fan, plan.household, plan.by_age()
    held, key = ("risky assets", "invested") if lives.stocks is None else ("stocks", "stocks")
    shown = household.survival(ages := household.age + fan.times) >= min(0.01, household.survival(household.age + 1))

    def chart(levels: Any, upward: dict[str, Any]) -> Chart:
        bad, middling, good = (
            line(ages[shown], levels[shown, place], name, colour)
            for (name, (place, _)), colour in zip(_MARKETS.items(), (COLOURS[1], COLOURS[0], COLOURS[2]), strict=True)
        )
        return Chart([bad, good | filled(COLOURS[0], "tonexty"), middling], axis("Age", hoverformat=".0f"), upward)

    amounts = {"hoverformat": f",.{MONEY_DIGITS}~r", "rangemode": "tozero"}
    shares = (fan.invested if lives.stocks is None else lives.stocks)[shown, 2]
    charts = [
        chart(fan.spending, axis("Spending a year", **amounts)),
        chart(fan.wealth, axis("Savings", **amounts)),
        Chart([line(ages[shown], shares, "Middling markets")], axis("Age"), percent_axis(f"Share in {held}")),
    ]
    # Show the plan's own figure for this year's spending, in place of the simulated percentiles.
    by_age[0]["spending"] = dict.fromkeys(by_age[0]["spending"], plan.spending)
    rows = [row for row in by_age if row["alive"] >= 0.01]
    spending = [
        [f"{row['age']:g}", *(_money(plan, row["spending"][each]) for _, each in _MARKETS.values())] for row in rows
    ]
    savings = [
        [f"{row['age']:g}", chance(row["alive"]), _money(plan, row["wealth"]["50"]), f"{abs(row[key]['50']):.0%}"]
        for row in rows
    ]
    states = ["both are alive"] * (household.partner_age is not None) + ["no job is lost"] * bool(household.job_loss)
    who = f" while {' and '.join(states)}" * bool(states)
    words = (
        f"Spending a year{who}, bills aside. One life in twenty does worse than in bad markets, and one in twenty "
        f"better than in good ones{', counting luck with pay too' * household.works}."
    )
    alive = "Alive" if household.partner_age is None else "Either alive"
    tables = [
        Table(["Spending at age", *_MARKETS], spending),
        Table(["Age", alive, "Savings in middling markets", f"In {held}"], savings),
    ]
    caption = "Simulated lives, up to the age that 1% reach."
    return Section("Spending by age", [words], tables=tables, charts=[Charts(charts, caption)])


def plan_appendix(plan: Plan) -> list[Section]:
    problem, age = plan.solution.problem, plan.household.age
    assert isinstance(problem, Portfolio)
    spending = in_money(share("consumption"), MONEY_DIGITS)
    what_if = policy_sliders(
        plan.solution,
        problem,
        highlights={"Spend a year": spending},
        header=["Hold", "Share"],
        rows=[(name, [share("allocation", name, digits=0)]) for name in by_size(plan.allocation)[:12]],
        charts={
            "A year": [Curve("spend", spending)],
            "Share of savings": weight_curves(plan.allocation, with_myopic=False),
        },
    )
    time, *others = (replace(each, label="Savings") if each.name == "x" else each for each in what_if.sliders)
    last = max(math.floor(age + time.high) - age, time.high / 2)
    sliders = [replace(time, label="Age", offset=age, high=last), *others]
    scale = what_if.scale and replace(what_if.scale, label="Savings")
    words = ["This is the same plan at another age or with other savings, and no other decision or forecast."]
    words += ["The level multiplies the pay that is at risk."] * any(each.name == LEVEL for each in sliders)
    lookup = what_if_section(replace(what_if, sliders=sliders, scale=scale), words)
    return [
        Section("The assumptions, with their flags", [note for note in plan.notes if "--" in note]),
        replace(lookup, title="The plan in other states"),
    ]
