"""The sections of a household's plan."""

from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from qpinn.calibration.plan import Plan
from qpinn.calibration.rules_of_thumb import WITHDRAWAL_RATE, Comparison, Gain
from qpinn.reports.figures import panels
from qpinn.reports.page import Plot, Section, Table, by_size
from qpinn.reports.simulation import draw_fan
from qpinn.verification.fans import Fan


def money(amount: float, scale: float) -> str:
    """To about four digits of the household's `scale`, which is as far as the solve goes."""
    decimals = 3 - int(f"{scale:e}".partition("e")[2])
    return f"{round(amount, decimals) + 0.0:,.{max(decimals, 0)}f}"


def this_year(plan: Plan) -> dict[str, str]:
    return {
        "Spend a year": money(plan.spending, plan.spending),
        "Save a year" if plan.saving >= 0 else "Draw from savings a year": money(abs(plan.saving), plan.spending),
        f"Hold in {_risky(plan)}": f"{1 - plan.cash:.0%}",
    }


def _risky(plan: Plan) -> str:
    return "stocks" if list(plan.allocation) == ["stocks"] else "risky assets"


def holdings(plan: Plan) -> Table:
    shares = [*((name, plan.allocation[name]) for name in by_size(plan.allocation)), ("Cash", plan.cash)]
    wealth = plan.household.wealth
    rows = [[name, f"{abs(share):.1%}", money(share * wealth, wealth or 1e3)] for name, share in shares]
    return Table(["Hold", "Share", "Amount"], rows)


def gains(found: Comparison) -> Table:
    def worth(gain: Gain) -> str:
        if gain.gain is None:
            return "no amount: it can leave nothing"
        return f"{round(gain.gain, 3) + 0.0:.1%} ± {max(gain.standard_error or 0, 1e-3):.1%}"

    share = "under 1%" if found.runs_out < 0.01 else f"{found.runs_out:.0%}"
    fixed = f"Draw a fixed {WITHDRAWAL_RATE:.0%} of the savings at retirement (runs out in {share} of lives)"
    rows = [
        ["Invest 100 minus age, in percent", worth(found.hundred_minus_age)],
        [fixed, worth(found.fixed_withdrawal)],
    ]
    return Table(["Rule of thumb", "The plan's gain"], rows)


def plan_sections(plan: Plan) -> list[Section]:
    household = plan.household
    words = (
        f"At {household.age:g}, with savings of {money(household.wealth, household.wealth or 1e3)} and an income of "
        f"{money(household.paid_now, plan.spending)} a year. All amounts are in today's money. The plan answers to "
        "markets and income, so make it again each year."
    )
    sections = [Section("This year", [words], this_year(plan), [holdings(plan)])]
    if plan.fan:
        sections.append(Section("By age", tables=[_by_age(plan)], plots=[_fans(plan, plan.fan)]))
    if plan.comparison:
        meaning = (
            "A gain is how much more savings and income the rule would need, for life, to be as good as the plan. The "
            "first rule spends as the plan would, and the second invests as it would and saves so until retirement. "
            "Both are judged by the preferences below, for which the plan is the best."
        )
        sections.append(Section("Against rules of thumb", [meaning], tables=[gains(plan.comparison)]))
    return [*sections, Section("What is assumed", [note for note in plan.notes if note not in plan.warnings])]


def _by_age(plan: Plan) -> Table:
    def spread(levels: dict[str, float]) -> str:
        middle, low, high = (money(levels[key], 10 * plan.spending) for key in ("50", "5", "95"))
        return middle if low == high else f"{middle} ({low} to {high})"

    rows = [
        [
            f"{row['age']:g}",
            f"{row['alive']:.0%}",
            spread(row["spending"]),
            spread(row["wealth"]),
            f"{row['invested']['50']:.0%}",
        ]
        for row in plan.by_age()
    ]
    return Table(["Age", "Alive", "Spending (middle 90%)", "Savings (middle 90%)", f"In {_risky(plan)}"], rows)


def _fans(plan: Plan, fan: Fan) -> Plot:
    figure, axes = panels(3)
    shown = plan.household.survival(ages := plan.household.age + fan.times) >= 0.01
    labels = "spending a year", "savings", f"share in {_risky(plan)}"
    for panel, levels, label in zip(axes, (fan.spending, fan.wealth, fan.invested), labels, strict=True):
        draw_fan(panel, ages[shown], levels[shown])
        panel.set(xlabel="age", ylabel=label, ylim=(0, 1.03 if panel is axes[2] else 1.08 * levels.max()))
        is_whole = levels.max() > 10
        panel.yaxis.set_major_formatter(
            PercentFormatter(1) if panel is axes[2] else StrMethodFormatter("{x:,.0f}" if is_whole else "{x:g}")
        )
    return Plot(
        figure,
        "Simulated lives, up to the age that 1% reach: the median, the middle half and the middle 90%.",
    )
