"""Choose a simulation's time steps.

Steps end on dates. They start short enough for the seasonality and mean reversion in the formulas, since halving longer
steps would not reveal their bias. They are then halved on the same noise, until the bias left after extrapolation is
below the noise or a limit on the work is reached. A number of steps that the user gives replaces this.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from qpinn.formulas.expressions import names_in
from qpinn.portfolio.market import columns
from qpinn.problems.saving import SavingProblem
from qpinn.solution.fields import Field
from qpinn.solving.stepping.stops import find_stops
from qpinn.verification.paths import Paths
from qpinn.verification.timeline import Timeline

# The fewest steps at level 2, which gives the first estimate: a year, per reversion time of a factor, and in all.
_A_YEAR, _A_REVERSION, _LEAST = 6, 4, 64
# Halving stops when the number of steps times the cost of a step reaches _MOST_WORK. A step costs _STEP_COST plus the
# number of the model's parameters.
_MOST_WORK, _STEP_COST = 4e6, 1000
_SAMPLED_TIMES = 4096


class Plan(NamedTuple):
    """The coarsest timeline, the finest level allowed, and whether the market changes little within a step.

    `rough` is a short timeline, good enough for a search or a chart.
    """

    timeline: Timeline
    finest: int
    is_resolved: bool
    rough: Timeline


def plan_steps(paths: Paths, field: Field, steps: int | None) -> Plan:
    """Plan the time steps. If `steps` is given, it fixes their approximate number at the last level."""
    dates, reverting = dates_ahead(paths, field), _A_REVERSION * _fastest_rate(paths) * paths.years
    # Resolve any seasonality: runs whose steps all missed it would agree with each other, and hide the bias.
    least = [_degree_in_time(paths, *span) for span in pairwise(dates)]
    needed = Timeline.of(dates, max(_A_YEAR * paths.years, reverting, _LEAST) / 4, least)
    most = max(_MOST_WORK / (_STEP_COST + field.largest.size), 4 * _LEAST)
    if steps:
        timeline = Timeline.of(dates, steps / 4)
        return Plan(timeline, 2, steps >= max(reverting, sum(least)), timeline)
    timeline = needed if 4 * needed.steps <= most / 2 else Timeline.of(dates, most / 8, least)
    finest, rough = max(int(math.log2(most / timeline.steps)), 2), Timeline.of(dates, min(timeline.steps, 128), least)
    return Plan(timeline, finest, 4 * timeline.steps >= reverting, rough)


def dates_ahead(paths: Paths, field: Field) -> list[float]:
    """Today, each later date on which the market changes or a new piece of the solution begins, and the horizon."""
    problem, slack = paths.problem, 1e-9 * paths.years
    if isinstance(problem, SavingProblem):
        dates = problem.saving.dates
    else:
        stops = np.append(find_stops(problem.evolution), 1 - problem.time_axis.value(field.interfaces[0]))
        state = {name: np.full_like(stops, value[0]) for name, value in paths.point.items()}
        dates = np.sort(problem.dynamics.calendar.at(stops, state)[0])
    dates = dates[(np.diff(dates, append=paths.horizon) > slack) & (dates > paths.today + slack)]
    return [paths.today, *dates.tolist(), paths.horizon]


def _fastest_rate(paths: Paths) -> float:
    """The fastest rate a year in the market: a factor's mean reversion over its range, or that of leaving a regime."""
    dynamics, rates = paths.problem.dynamics, [0.0]
    survey = dynamics.survey(32)
    if dynamics.regimes.axes:
        rates.append(dynamics.regimes.rates_at(survey).sum(axis=0).max())
    for j, axis in enumerate(dynamics.factor_axes):
        low, high = (
            dynamics.market.factor_at(j, survey | {axis.name: np.full(32, y)})[0] for y in (axis.low, axis.high)
        )
        rates.append(np.abs(high - low).max() / (axis.high - axis.low))
    return float(max(rates))


def _degree_in_time(paths: Paths, first: float, last: float) -> int:
    """The polynomial degree in time that approximates the market's formulas to two digits, between two dates."""
    formulas = [formula for formula in paths.problem.dynamics.formulas if "t" in names_in(formula)]
    angles = np.pi / 2 * (np.arange(_SAMPLED_TIMES) + 0.5) / _SAMPLED_TIMES
    state = {name: np.full(_SAMPLED_TIMES, value[0]) for name, value in paths.point.items()}
    # Move the factors off today's values, which may be just those at which a seasonal term vanishes.
    state |= {a.name: state[a.name] + (a.high - state[a.name]) / 7 for a in paths.problem.dynamics.factor_axes}
    values = np.nan_to_num(columns(formulas, state | {"t": first + (last - first) * np.sin(angles) ** 2}))
    terms = np.abs(scipy.fft.dct(values, axis=0)) if formulas else values
    counts = terms[1:] > np.maximum(terms[1:].max(axis=0) / 100, 1e-6 * terms[0])
    return int(np.flatnonzero(counts.any(axis=1)).max(initial=0)) + 1
