"""The sections of the report of a portfolio with trading costs."""

import numpy as np

from qpinn.portfolio.no_trade import outline
from qpinn.portfolio.problem import CostlyPortfolio
from qpinn.reports.charts import COLOURS, GREY, Chart, Charts, axis, band, filled, line, percent_axis
from qpinn.reports.description import amount, description
from qpinn.reports.fans import fan_charts
from qpinn.reports.page import Section
from qpinn.reports.policy import CERTAINTY_EQUIVALENT, policy_sliders, share, what_if_section
from qpinn.reports.trades import trades_table
from qpinn.reports.what_if import Curve
from qpinn.solution.solution import Solution
from qpinn.verification.drag import measure_drag, solve_without_costs
from qpinn.verification.paths import Paths
from qpinn.verification.timeline import Timeline
from qpinn.verification.trading import BandSimulator

_CURVE_POINTS = 161
_FAN_PATHS, _FAN_STEPS = 500, 50


def trading_sections(solution: Solution, problem: CostlyPortfolio) -> list[Section]:
    today, free = problem.typical_point, solve_without_costs(problem)
    simulator = BandSimulator(Paths(problem, today, _FAN_PATHS, solution.seed), problem, solution.fields)
    spread = simulator.fan(Timeline.of([0, simulator.paths.horizon], _FAN_STEPS))
    return [
        _today(solution, problem),
        _what_if(solution, problem),
        _drag(solution, problem, free),
        Section("The no-trade region", charts=[_region(solution, problem, free)]),
        Section("Outcomes", charts=[fan_charts(spread)]),
        description(problem),
    ]


def _what_if(solution: Solution, problem: CostlyPortfolio) -> Section:
    rows, curves = [], []
    for name, colour in zip(problem.assets, COLOURS, strict=False):
        low, high, after = share("band", name, 0), share("band", name, 1), share("allocation", name)
        rows.append((name, [low, high, share("trades", name), after]))
        curves += [
            Curve(f"{name}, buy below", low, colour, "dot", in_legend=False),
            Curve(f"{name}, sell above", high, colour, "dot", is_filled=True, in_legend=False),
            Curve(f"{name}, after the trade", after, colour),
        ]
    what_if = policy_sliders(
        solution,
        problem,
        highlights={"Certainty equivalent": CERTAINTY_EQUIVALENT},
        header=["Asset", "Buy below", "Sell above", "Trade", "After"],
        rows=[*rows, ("Cash", [None, None, None, share("cash")])],
        charts={"Share of wealth": curves},
    )
    return what_if_section(what_if, ["Nothing is traded within a shaded band. A negative trade is a sale."])


def _today(solution: Solution, problem: CostlyPortfolio) -> Section:
    today = problem.typical_point
    answers, state = solution.evaluate(today), "".join(f" and {a.name} = {today[a.name]:.4g}" for a in problem.axes)
    words = (
        f"At t = 0, with wealth {amount(today['x'])}{state}. A weight within its band is left alone, and one outside "
        f"is traded to the nearer edge. {'Each band is for the other weight as it is. ' * (len(problem.assets) > 1)}"
        "The certainty equivalent is the fixed wealth at the horizon that the investor would like as much as following "
        "this policy, if the model is right. It is no promise of a return."
    )
    highlights = {
        "Certainty equivalent": amount(answers["certainty_equivalent"]),
        "Today's trades cost": f"{1e4 * answers['cost']:.1f} bp",
    }
    return Section("Today", [words], highlights, [trades_table(today, answers)])


def _drag(solution: Solution, problem: CostlyPortfolio, free: Solution | None) -> Section:
    title = "What trading costs"
    if not (drag := free and measure_drag(solution, free, problem.typical_point, solution.seed)):
        return Section(title, ["This is not known, as the problem without costs could not be solved and simulated."])
    cost, saving = (f"{round(each, 1) + 0.0:.1f}" for each in drag[:2])
    words = (
        f"Costs take {cost} basis points a year from what trading for free would earn, in fees and in weights that "
        f"stray. The band saves {saving} basis points a year over trading to the costless weights every month. Both "
        f"are simulated certainty equivalents, good to about {max(drag.error, 0.1):.1f}. They start from the costless "
        "weights, and so leave out today's trades."
    )
    if problem.has_forced_trades:
        words += " The band keeps to the limits at every instant, at a price. Monthly trades let the weights pass them."
    return Section(title, [words], {"Costs take": f"{cost} bp a year", "The band saves": f"{saving} bp a year"})


def _region(solution: Solution, problem: CostlyPortfolio, free: Solution | None) -> Charts:
    assets, today = problem.assets, problem.typical_point
    # Place more of the times near the horizon, where the no-trade band widens quickly.
    times = problem.ranges["t"][1] * np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS))
    start = {name: value for name, value in today.items() if name not in assets}
    costless = free.allocation(start | {"t": times}) if free else {}
    if len(assets) == 1:
        extents, charts = solution.evaluate(today | {"t": times})["band"], []
        caption = "The band within which nothing is traded, and the weight without costs (dashed)."
    else:
        rings = outline(solution.allocation, assets, times, 60)
        extents = {name: (rings[..., k].min(axis=1), rings[..., k].max(axis=1)) for k, name in enumerate(assets)}
        charts = [_plane(solution, problem, [own[0] for own in costless.values()])]
        caption = (
            "Today's no-trade region, where any dotted line means no cash. Then how far the region reaches in each "
            "asset, and the weights without costs (dashed)."
        )
    traces = []
    for colour, (name, (low, high)) in zip(COLOURS, extents.items(), strict=False):
        traces += band(times, low, high, (f"{name}, from", f"{name}, to"), colour)
        traces += [line(times, costless[name], f"{name} without costs", colour, width=1, dash="dash")] if free else []
    charts.append(Chart(traces, axis("Time, in years", hoverformat=".3~f"), percent_axis("Share of wealth")))
    return Charts(charts, f"{caption} The band opens near the horizon, where a trade has no time to pay.")


def _plane(solution: Solution, problem: CostlyPortfolio, costless: list[float]) -> Chart:
    assets, today = problem.assets, problem.typical_point
    ring = outline(solution.allocation, assets, np.zeros(1), 400)[0]
    trade = np.array([[each[name] for each in (today, solution.allocation(today))] for name in assets])
    traces = [
        line([0, 1], [1, 0], "no cash", GREY, width=1, dash="dot") | {"showlegend": False},
        line(ring[:, 0], ring[:, 1], "no trade", COLOURS[2]) | filled(COLOURS[2], "toself"),
        line(trade[0], trade[1], "today's trade", GREY, width=1) | {"mode": "lines+markers"},
    ]
    if costless:
        traces.append(line(costless[:1], costless[1:], "without costs", "#000000") | {"mode": "markers"})
    low, high = ring.min(axis=0), ring.max(axis=0)
    margin = max((high - low).max(), 0.05)
    across, up = np.transpose([(low - margin).clip(-0.02), (high + margin).clip(max=1.02)]).tolist()
    return Chart(traces, percent_axis(assets[0], range=across), percent_axis(assets[1], range=up))
