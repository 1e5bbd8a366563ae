"""Sliders that show a portfolio's policy at other times, wealths, and values of the factors and parameters."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.problem import Portfolio
from qpinn.problems.base import Answers
from qpinn.problems.domain import MOST_NAMED
from qpinn.reports.charts import COLOURS
from qpinn.reports.page import Section, by_size
from qpinn.reports.sliders import Slider
from qpinn.reports.what_if import Answer, Curve, Point, Quantity, WhatIf, unless_converged
from qpinn.solution.influence import others_in_words, shown_variables
from qpinn.solution.solution import Solution

_ASSETS_LISTED, _ASSETS_DRAWN = 12, 6
_YEARS_WITHOUT_END = 50.0
# The fraction of the horizon at which the time slider ends if all wealth is spent. With no bequest, the spending rate
# rises steeply just before the horizon, and would dominate the scale of its chart.
_SPENDING_UNTIL = 0.97


def share(*keys: str | int, digits: int = 2) -> Quantity:
    return Quantity(Answer(keys), is_share=True, digits=digits)


def in_money(of_wealth: Quantity, digits: int = 5) -> Quantity:
    return Quantity(of_wealth.read, is_share=False, digits=digits, times="x")


def _certainty_over_wealth(answers: Answers, at: Point) -> Array:
    return np.asarray(answers["certainty_equivalent"] / at["x"])


CERTAINTY_EQUIVALENT = Quantity(_certainty_over_wealth, is_share=False, digits=6, times="x")


def policy_sliders(solution: Solution, problem: Portfolio, **shown: Any) -> WhatIf:
    """A `WhatIf` with sliders for the problem's variables. `shown` holds its fields that say what to display."""
    today, ranges, investor = problem.typical_point, problem.ranges, problem.dynamics.investor
    last = investor.last_time(ranges["t"][1]) if not investor.is_perpetual else _YEARS_WITHOUT_END
    if investor.spends_all and not investor.is_perpetual:
        last = min(last, float(f"{_SPENDING_UNTIL * ranges['t'][1]:.3g}"))
    sliders, scale, reasons = [Slider("t", "Time, in years", 0.0, last, 0.0)], None, []
    if "x" in problem.inputs:
        low, high = ranges["x"]
        sliders.append(Slider("x", "Wealth", low, high, today["x"], is_geometric=0 < 10 * low < high))
    else:
        scale = Slider("x", "Wealth", today["x"] / 10, 10 * today["x"], today["x"], is_geometric=True, most_stops=41)
    sliders += [
        Slider(
            name,
            f"{name}, as held" if name in problem.shares else name,
            *ranges[name],
            today[name],
            names=problem.labels.get(name, ()),
        )
        for name in (problem.inputs if len(ranges) <= MOST_NAMED else shown_variables(solution))
        if name not in ("t", "x", LEVEL)
    ]
    if problem.spec.income and problem.spec.income.volatility:
        low, high = (0.5, 1.5) if problem.is_scalable else ranges[LEVEL]
        sliders.append(Slider(LEVEL, "Level of income", low, high, today[LEVEL], most_stops=5))
        reasons += ["wealth over the level of income is outside the solved range"] * problem.is_scalable
    if problem.spec.income and not problem.is_scalable:
        reasons.append("the wealth cannot meet every later bill for sure")
    if investor.is_perpetual and len(sliders) > 1:
        del sliders[0]
    if not isinstance(problem.dynamics.horizon_formula, float):
        reasons.append("the time is at or past the horizon")
    if len(problem.shares) > 1:
        reasons.append("the weights held add up to more than 1")
    because = {"unanswered": f"There is no answer here, as {', or '.join(reasons)}."} if reasons else {}
    return WhatIf(solution, sliders, scale=scale, is_answered=problem.is_answered, **because, **shown)  # type: ignore[arg-type]


def holdings_rows(weights: dict[str, float], digits: int = 2) -> list[tuple[str, list[Quantity]]]:
    """Table rows of the share and the amount held in each of today's largest holdings, in all others, and in cash."""
    names = by_size(weights)
    others = names[_ASSETS_LISTED:] if len(names) > _ASSETS_LISTED + 1 else []
    shares = [(name, share("allocation", name, digits=digits)) for name in names[: len(names) - len(others)]]
    if others:
        rest = Quantity(lambda answers, _: np.sum([answers["allocation"][n] for n in others], axis=0), True, digits)
        shares.append((f"{len(others)} others", rest))
    shares.append(("Cash", share("cash", digits=digits)))
    return [(name, [own, in_money(own, 3 + digits)]) for name, own in shares]


def weight_curves(weights: dict[str, float], *, with_myopic: bool) -> list[Curve]:
    curves = []
    for name, colour in zip(by_size(weights)[:_ASSETS_DRAWN], COLOURS, strict=False):
        curves.append(Curve(name, share("allocation", name), colour))
        if with_myopic:
            curves.append(Curve(f"{name}, myopic", share("myopic", name), colour, "dash", in_legend=False))
    return curves


def what_if_section(what_if: WhatIf, words: Sequence[str] = ()) -> Section:
    how = "Move a slider to see the policy in another situation. Each figure is the solution's own at that point."
    return Section(
        "What if",
        [" ".join([how, *words, *others_in_words(what_if.solution)]), *unless_converged(what_if.solution)],
        what_if=what_if,
    )


def without_certainty_equivalent(section: Section) -> Section:
    """Remove a section's highlights, or for a section with sliders, its certainty equivalent.

    In large type, a certainty equivalent that rests on estimated drifts would read as a promise.
    """
    if not (what_if := section.what_if):
        return replace(section, highlights={})
    highlights = {name: own for name, own in what_if.highlights.items() if own != CERTAINTY_EQUIVALENT}
    charts = {name: own for name, own in what_if.charts.items() if own[0].quantity != CERTAINTY_EQUIVALENT}
    return replace(section, what_if=replace(what_if, highlights=highlights, charts=charts))


def portfolio_what_if(solution: Solution, problem: Portfolio, today: Answers) -> Section:
    weights, hedges = today["allocation"], problem.dynamics.can_hedge
    highlights, charts = {}, {"Share of wealth": weight_curves(weights, with_myopic=hedges)}
    if "consumption" in today:
        spent = share("consumption")
        highlights = {"Spent a year": in_money(spent), "As a share of wealth": spent}
        charts["Spent a year"] = [Curve("spending", in_money(spent), in_legend=False)]
    highlights["Certainty equivalent"] = CERTAINTY_EQUIVALENT
    charts["Certainty equivalent"] = [Curve("certainty equivalent", CERTAINTY_EQUIVALENT, in_legend=False)]
    what_if = policy_sliders(solution, problem, highlights=highlights, charts=charts)
    what_if = replace(what_if, header=["Asset", "Weight", "Amount"], rows=holdings_rows(weights))
    words = [f"The charts have the {_ASSETS_DRAWN} largest of today's weights."] * (len(weights) > _ASSETS_DRAWN)
    words += ["A dashed line is a weight's myopic part, and the gap is its hedging demand."] * hedges
    return what_if_section(what_if, words)
