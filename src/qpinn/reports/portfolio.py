"""The sections of a portfolio's report."""

from typing import Any

import numpy as np

from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.specification import REGIME
from qpinn.problems.domain import labelled, point_in_words
from qpinn.reports.description import amount, description
from qpinn.reports.fans import fan_charts
from qpinn.reports.page import Section, Table, by_size, percent
from qpinn.reports.policy import portfolio_what_if
from qpinn.solution.solution import Solution
from qpinn.verification.fans import fan
from qpinn.verification.lives import simulator_of
from qpinn.verification.paths import Paths
from qpinn.verification.steps import dates_ahead
from qpinn.verification.timeline import Timeline

# The (paths, time steps) simulated for the fan charts. A model with many parameters is slow to evaluate, so it gets the
# smaller pair.
_FAN, _SMALL_FAN, _MANY_PARAMETERS = (500, 50), (200, 25), 5000


def portfolio_sections(solution: Solution, problem: Portfolio) -> list[Section]:
    today = problem.typical_point
    answers = solution.evaluate(today)
    paths, steps = _FAN if solution.wide_field.largest.size < _MANY_PARAMETERS else _SMALL_FAN
    simulator = simulator_of(solution, Paths(problem, today, paths, solution.seed))
    horizon, spec = simulator.paths.horizon, problem.spec
    is_return = spec.income is None and spec.investor.mortality is None
    # Make time steps end on the dates of lump sums, so that each is paid on its date.
    dates = dates_ahead(simulator.paths, solution.wide_field) if spec.income else [today["t"], horizon]
    return [
        _today(
            answers, labelled(today, problem.labels), set(problem.inputs) - {"t", "x"}, horizon if is_return else None
        ),
        *_by_regime(solution, today),
        portfolio_what_if(solution, problem, answers),
        Section("Outcomes", charts=[fan_charts(fan(simulator, Timeline.of(dates, steps)))]),
        description(problem),
    ]


def _by_regime(solution: Solution, today: dict[str, float]) -> list[Section]:
    if not (names := solution.problem.labels.get(REGIME)):
        return []
    answers = solution.evaluate(today | {REGIME: list(names)})
    weights = answers["allocation"]
    shares = [(name, weights[name]) for name in by_size({name: np.abs(own).max() for name, own in weights.items()})]
    shares += [
        ("Cash", answers["cash"]),
        *([("Spent a year", answers["consumption"])] if "consumption" in answers else []),
    ]
    table = Table(["Share of wealth", *names], [[name, *map(percent, own)] for name, own in shares])
    return [Section("In each regime", ["The same day, if the market is seen to be in each regime."], tables=[table])]


def _today(answers: dict[str, Any], today: dict[str, Any], inputs: set[str], horizon: float | None) -> Section:
    """The section on today's policy. If `horizon` is given, the certainty equivalent is also shown as a yearly rate."""
    state = point_in_words({name: value for name, value in today.items() if name in inputs}, 7)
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
            highlights["The same as a continuous rate"] = percent(np.log(sure / today["x"]) / horizon)
    words = (
        f"At t = 0, with wealth {amount(today['x'])}{f' and {state}' if state else ''}. The certainty equivalent "
        f"is the {meaning} that the investor would like as much as following this policy, if the model is right. It is "
        "no promise of a return. The myopic part of a weight ignores changes in the market; the hedging part insures "
        "against them."
    )
    table = Table(["Asset", "Weight", "Myopic", "Hedging"], [*rows, ["Cash", percent(answers["cash"]), "", ""]])
    return Section("Today", [words], highlights, [table])
