"""Compare a changed household plan with the old one. Each is given as the `COMPARED` entries of its summary."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from qpinn.planning.household import NOT_PRICED, OTHER_PREFERENCES
from qpinn.reports.charts import COLOURS, GREY, Chart, Charts, axis, line
from qpinn.reports.page import MONEY_DIGITS, Section, Table, chance, money, money_gained

COMPARED = ("spending", "equivalent_spending", "saving", "allocation", "runs_out", "large_cut", "by_age", "tolerance")
Figures = Mapping[str, Any]

_PLACEHOLDER = "\u2026"


def change_in_words(old: Figures, new: Figures) -> str | None:
    if new["spending"] is None:
        return None
    scale = old["spending"]
    return f"Spend {money(new['spending'], scale)} a year ({money_gained(new['spending'], scale, scale)})"


def change_section(
    old: Figures, new: Figures, changes: Sequence[Sequence[str]], *, has_same_preferences: bool
) -> Section:
    """A section that shows the two plans side by side. `changes` has a row for each input that was changed.

    While the `new` plan is still being solved, some of its figures may be missing. They are shown as an ellipsis.
    """
    scale = old["spending"]

    def row(title: str, key: str, write: Callable[[Any], str]) -> list[str]:
        return [title, *(write(each[key]) if each.get(key) is not None else _PLACEHOLDER for each in (old, new))]

    def in_money(amount: float) -> str:
        return money(amount, scale)

    def gained(key: str) -> str:
        return _PLACEHOLDER if new[key] is None else money_gained(new[key], old[key], scale)

    highlights = {"Change in this year's spending": gained("spending")}
    highlights |= {"Change in yearly spending, for life": gained("equivalent_spending")} if has_same_preferences else {}
    rows = [
        row("Spend this year", "spending", in_money),
        row("Equivalent sure spending, for life", "equivalent_spending", in_money),
        row("Save this year", "saving", in_money),
        row("Hold in risky assets", "allocation", _held),
        row("Chance that the savings run out", "runs_out", chance),
        row("Chance of a cut by a quarter", "large_cut", chance),
    ]
    if "stocks" in old["allocation"]:
        rows[3][0] = "Hold in stocks"
    words = [
        "The change for life is in equivalent sure spending: the level spending a year that you would like just as "
        f"much as the plan. {NOT_PRICED}"
        if has_same_preferences
        else f"No change for life is given for the new plan. {OTHER_PREFERENCES}"
    ]
    if abs(new["equivalent_spending"] - old["equivalent_spending"]) < (error := old["tolerance"] * scale):
        words.append(
            f"Each plan is computed to within about {in_money(error)} a year, so a smaller change is only a guide."
        )
    tables = [Table(["Changed", "Old plan", "New plan"], changes, numeric=False)] * bool(changes)
    tables.append(Table(["In today's money", "Old plan", "New plan"], rows))
    return Section("The new plan beside the old", words, highlights, tables, charts=_by_age(old, new))


def _held(allocation: Mapping[str, float]) -> str:
    return f"{abs(allocation.get('stocks', sum(allocation.values()))):.0%}"


def _by_age(old: Figures, new: Figures) -> list[Charts]:
    if not (old["by_age"] and new.get("by_age")):
        return []
    charts = []
    for key, title in (("spending", "Spending a year"), ("wealth", "Savings")):
        traces = []
        for name, plan, colour, dash in (("Old plan", old, GREY, "dash"), ("New plan", new, COLOURS[0], "solid")):
            rows = [row for row in plan["by_age"] if row["alive"] >= 0.01]
            ages, middles = [row["age"] for row in rows], [row[key]["50"] for row in rows]
            traces.append(line(ages, middles, name, colour, dash=dash) | {"mode": "lines+markers"})
        upward = axis(title, hoverformat=f",.{MONEY_DIGITS}~r", rangemode="tozero")
        charts.append(Chart(traces, axis("Age"), upward, height=240))
    return [Charts(charts, "In middling markets, now and at each fifth birthday.")]
