"""The sections of the report of a portfolio with trading costs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from qpinn.arrays import Array
from qpinn.portfolio.costly import CostlyPortfolio
from qpinn.portfolio.no_trade import outline
from qpinn.reports.description import amount, description
from qpinn.reports.figures import COLOURS, legend, literal, panels
from qpinn.reports.page import Plot, Section
from qpinn.reports.simulation import fan_plot
from qpinn.reports.trades import trades_table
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
    bands = _Bands(solution, problem, free)
    return [
        _today(solution, problem),
        _drag(solution, problem, free),
        description(problem),
        Section("Policy", plots=[bands.of_one() if len(problem.assets) == 1 else bands.of_two(), fan_plot(spread)]),
    ]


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


class _Bands:
    def __init__(self, solution: Solution, problem: CostlyPortfolio, free: Solution | None) -> None:
        self._solution, self._problem, self._free, self._today = solution, problem, free, problem.typical_point
        # The band opens just before the horizon.
        self._times = problem.ranges["t"][1] * np.sin(np.linspace(0, np.pi / 2, _CURVE_POINTS))

    def _costless(self, changes: dict[str, Any]) -> dict[str, Any]:
        start = {name: value for name, value in self._today.items() if name not in self._problem.assets}
        return self._free.allocation(start | changes) if self._free else {}

    def _draw(self, panel: Axes, name: str, along: Array, bands: dict[str, Any]) -> None:
        costless, areas = self._costless({name: along}), []
        for colour, (asset, ends) in zip(COLOURS, bands.items(), strict=False):
            areas.append(panel.fill_between(along, *ends, facecolor=(colour, 0.2), edgecolor=colour))
            if costless:
                panel.plot(along, costless[asset], "--", color=colour, linewidth=1)
        label = "time (years)" if name == "t" else f"{literal(name)}, at t = 0"
        panel.set(xlabel=label, ylabel="fraction of wealth", ylim=(-0.02, 1.02))
        panel.yaxis.set_major_formatter(PercentFormatter(1))
        if name == "t":
            legend(panel, list(bands), areas)

    def of_one(self) -> Plot:
        lines = {"t": self._times} | {a.name: np.linspace(a.low, a.high, _CURVE_POINTS) for a in self._problem.axes}
        figure, axes = panels(len(lines))
        if len(lines) == 1:
            figure.set_size_inches(9.6, 3.2)
        for panel, (name, along) in zip(axes, lines.items(), strict=True):
            self._draw(panel, name, along, self._solution.evaluate(self._today | {name: along})["band"])
        return Plot(
            figure,
            "The band within which nothing is traded, and the weight without costs (dashed). The band opens near the "
            "horizon, where a trade has no time to pay.",
        )

    def of_two(self) -> Plot:
        assets, (figure, (region, over_time)) = self._problem.assets, panels(2)
        rings = outline(self._solution.allocation, assets, self._times, 60)
        extents = {name: (rings[..., k].min(axis=1), rings[..., k].max(axis=1)) for k, name in enumerate(assets)}
        self._draw(over_time, "t", self._times, extents)
        ring = outline(self._solution.allocation, assets, self._times[:1], 400)[0]
        handles = region.fill(*ring.T, facecolor=(COLOURS[2], 0.25), edgecolor=COLOURS[2], linewidth=1.5)
        held, after = (
            np.array([each[n] for n in assets]) for each in (self._today, self._solution.allocation(self._today))
        )
        handles += region.plot(*np.transpose([held, after]), "o-", color=COLOURS[6], markevery=[0], linewidth=1)  # type: ignore[arg-type]
        if costless := self._costless({}):
            handles += region.plot(*costless.values(), "+", color="black")  # type: ignore[arg-type]
        low, high = ring.min(axis=0), ring.max(axis=0)
        reach = max((high - low).max(), 0.05)
        xlim, ylim = np.transpose([(low - reach).clip(-0.02), (high + reach).clip(max=1.02)])
        region.plot([0, 1], [1, 0], ":", color=COLOURS[6], linewidth=1)
        region.set(xlabel=literal(assets[0]), ylabel=literal(assets[1]), xlim=xlim, ylim=ylim)
        for axis in (region.xaxis, region.yaxis):
            axis.set_major_formatter(PercentFormatter(1))
        legend(region, ["no trade", "today's trade", "without costs"][: len(handles)], handles)
        return Plot(
            figure,
            "Left: today's no-trade region. On any dotted line there is no cash. Right: how far the region reaches in "
            "each asset, and the weights without costs (dashed).",
        )
