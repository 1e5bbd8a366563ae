"""The sections of a portfolio's report."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.problem import Portfolio
from qpinn.reports.description import amount, description
from qpinn.reports.figures import legend, literal, panels
from qpinn.reports.page import Plot, Section, Table, by_size, percent
from qpinn.reports.simulation import fan_plot
from qpinn.solution.solution import Solution
from qpinn.verification.fans import fan
from qpinn.verification.paths import Paths
from qpinn.verification.simulation import Simulator
from qpinn.verification.timeline import Timeline

_ASSETS_PLOTTED = 6
_STATES_PLOTTED = 5
_CURVE_POINTS = 101
_YEARS_WITHOUT_END = 50
# Paths and steps. A model with many parameters is slow to read, and gets fewer.
_FAN, _SMALL_FAN, _MANY_PARAMETERS = (500, 50), (200, 25), 5000


def portfolio_sections(solution: Solution, problem: Portfolio) -> list[Section]:
    today = problem.typical_point
    curves = _Curves(solution, today, problem.dynamics)
    paths, steps = _FAN if solution.model.size < _MANY_PARAMETERS else _SMALL_FAN
    simulator = Simulator(Paths(problem, today, paths, solution.seed), solution.field)
    horizon, spec = simulator.paths.horizon, problem.spec
    is_return = spec.income is None and spec.investor.mortality is None
    return [
        _today(curves.answers, today, set(problem.inputs) - {"t", "x"}, horizon if is_return else None),
        description(problem),
        Section("Policy", plots=[curves.policy(), fan_plot(fan(simulator, Timeline.of([today["t"], horizon], steps)))]),
        Section("Value", plots=[curves.value()]),
    ]


def _today(answers: dict[str, Any], today: dict[str, float], inputs: set[str], horizon: float | None) -> Section:
    """With the `horizon`, the certainty equivalent is also given as a return."""
    state = ", ".join(f"{name} = {value:.4g}" for name, value in today.items() if name in inputs)
    parts = ("allocation", "myopic", "hedging")
    rows = [[name, *(percent(answers[part][name]) for part in parts)] for name in by_size(answers["allocation"])]
    sure, highlights = answers["certainty_equivalent"], {"Invested": percent(1 - answers["cash"])}
    if "consumption" in answers:
        meaning = "steady yearly spending"
        highlights |= {"Spent a year": percent(answers["consumption"]), "Certainty equivalent": amount(sure)}
    else:
        meaning = "fixed wealth at the horizon"
        highlights |= {"Certainty equivalent": amount(sure)}
        if horizon and sure > 0:
            highlights["The same as a rate a year"] = percent(np.log(sure / today["x"]) / horizon)
    words = (
        f"At t = 0, with wealth {amount(today['x'])}{f' and {state}' if state else ''}. The certainty equivalent "
        f"is the {meaning} that the investor would like as much as following this policy, if the model is right. It is "
        "no promise of a return. The myopic part of a weight ignores changes in the market; the hedging part insures "
        "against them."
    )
    table = Table(["Asset", "Weight", "Myopic", "Hedging"], [*rows, ["Cash", percent(answers["cash"]), "", ""]])
    return Section("Today", [words], highlights, [table])


class _Curves:
    """Answers along time and along each state variable, with the others as they are today."""

    def __init__(self, solution: Solution, today: dict[str, float], dynamics: Dynamics) -> None:
        self._solution, self._today, self._dynamics = solution, today, dynamics
        self.answers = solution.evaluate(today)
        weights = self.answers["allocation"]
        self._assets = by_size(weights)[:_ASSETS_PLOTTED]
        ranges = solution.problem.ranges
        self._states = {n: ranges[n] for n in ranges if n in solution.problem.inputs and n != "t"}
        self._times = self._times_for({})

    def _times_for(self, changes: dict[str, float]) -> Any:
        """A ranged parameter may set the horizon. Spending can soar just before it."""
        dynamics, state = self._dynamics, {name: np.array([value]) for name, value in (self._today | changes).items()}
        last = dynamics.investor.last_time(float(dynamics.horizon(state)[0])) or _YEARS_WITHOUT_END
        return np.linspace(0, last * (0.97 if "consumption" in self.answers else 1), _CURVE_POINTS)

    def _at(self, **changes: Any) -> dict[str, Any]:
        return self._solution.evaluate(self._today | changes)

    def policy(self) -> Plot:
        states = list(self._states.items())[:_STATES_PLOTTED]
        figure, (over_time, *others) = panels(1 + max(len(states), 1))
        self._weights(over_time, self._times, self._at(t=self._times))
        over_time.set_xlabel("time (years)")
        legend(over_time, self._assets)
        for panel, (name, ends) in zip(others, states, strict=False):
            values = (np.geomspace if name == "x" else np.linspace)(*ends, _CURVE_POINTS)
            self._weights(panel, values, self._at(**{name: values}))
            panel.set_xlabel(f"{literal(name)}, at t = 0")
        if not states:
            weights = [self.answers["allocation"][name] for name in self._assets] + [self.answers["cash"]]
            others[0].barh(range(len(weights)), weights, tick_label=[*map(literal, self._assets), "cash"])
            others[0].invert_yaxis()
            others[0].xaxis.set_major_formatter(PercentFormatter(1))
            others[0].set_xlabel("fraction of wealth today")
        shown = "" if len(self._assets) == len(self.answers["allocation"]) else f" for the {_ASSETS_PLOTTED} largest"
        if not any(self.answers["hedging"].values()):
            return Plot(figure, f"Weights{shown}. Today they equal their myopic parts.")
        return Plot(figure, f"Weights (solid) and their myopic parts (dashed){shown}; the gap is the hedging demand.")

    def _weights(self, panel: Axes, along: Any, answers: dict[str, Any]) -> None:
        lines = [panel.plot(along, answers["allocation"][name])[0] for name in self._assets]
        for name, line in zip(self._assets, lines, strict=True):
            panel.plot(along, answers["myopic"][name], "--", color=line.get_color(), linewidth=1)
        low, high = panel.get_ylim()
        panel.set(ylabel="fraction of wealth", ylim=(min(low, 0), max(high + 0.02, 0)))
        panel.yaxis.set_major_formatter(PercentFormatter(1))

    def value(self) -> Plot:
        figure, (value, sure, *spending) = panels(2 + ("consumption" in self.answers))
        for panel in spending:
            panel.plot(self._times, self._at(t=self._times)["consumption"])
            panel.set(xlabel="time (years)", ylabel="share of wealth spent a year", ylim=(0, None))
            panel.yaxis.set_major_formatter(PercentFormatter(1))
        low, high = self._states.get("x", (0.7 * self._today["x"], 1.5 * self._today["x"]))
        wealth = np.geomspace(low, high, _CURVE_POINTS)
        moments = self._times[[0, _CURVE_POINTS // 2, -1]]
        for moment in moments:
            value.plot(wealth, self._at(t=moment, x=wealth)["value"])
        value.set(xlabel="wealth", ylabel="value (expected utility)")
        legend(value, [f"t = {moment:.3g}" for moment in moments])
        cases: dict[str, dict[str, float]] = {"as today": {}} | {
            f"{name} = {end:.3g}": {name: end}
            for name in self._solution.problem.inputs[1:2]
            for end in self._states[name]
        }
        for changes in cases.values():
            times = self._times_for(changes)
            sure.plot(times, self._at(t=times, **changes)["certainty_equivalent"])
        sure.set(xlabel="time (years)", ylabel="certainty equivalent")
        legend(sure, list(cases))
        return Plot(figure, "The value by wealth, and the certainty equivalent of today's wealth as time passes.")
