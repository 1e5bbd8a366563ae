"""The times and states at which the error of a portfolio's solution is measured."""

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.market import column
from qpinn.problems.domain import Axis, box_of, draw_test_points
from qpinn.problems.evolution import TEST_POINTS_A_TIME, Evolution, draw_test_times
from qpinn.solving.stepping.stops import find_stops


def draw_test_states(
    dynamics: Dynamics, evolution: Evolution, axes: list[Axis], rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    """Draw the test points: the share of the horizon that has passed at each, and the variables of `axes` there."""
    times, waiting = draw_test_times(stops := find_stops(evolution)[:-1], rng), np.zeros(0)
    if dynamics.investor.has_income:
        # Add times just before each date, when kinks in the policy move fastest across the range of wealth.
        before = np.add.outer([0, *stops], np.geomspace(1e-4, 0.1, 2 + 40 // (2 + len(stops)))).clip(max=1)
        # Before an income rises, the policy changes abruptly at the wealth that would just last until then.
        dates = [date for date in evolution.dates if _raises_income(dynamics, date)]
        waiting = np.add.outer(dates, np.geomspace(1e-3, 0.3, 96 // max(len(dates), 1))).clip(max=1).ravel()
        times = np.concatenate([times, np.repeat([*before.ravel(), *rng.random(160), *waiting], TEST_POINTS_A_TIME)])
    times = np.tile(times, max(len(dynamics.regimes.names) // 2, 1))
    shares = 1 - times.clip(1 - dynamics.investor.last_time(1.0))
    state = {name: np.ones_like(shares) for name in ("x", LEVEL)}
    if not axes:
        return shares, state
    box = box_of(axes)
    points = draw_test_points(box, len(shares), rng)
    if poor := len(waiting) * TEST_POINTS_A_TIME:
        wealth = len(dynamics.factor_axes)
        points[-poor:, wealth] = box.low[wealth] + (box.high[wealth] - box.low[wealth]) * rng.random(poor) ** 4
    for along, axis, own in zip(points.T, axes, evolution.states, strict=True):
        if axis.is_discrete:
            along[:] = rng.integers(int(axis.high) + 1, size=len(along))
        # Errors peak at breakpoints, so about one point in eight is put on one.
        if breakpoints := [y for y in own.axis.value(np.array(own.breakpoints)) if axis.low < y < axis.high]:
            rows = rng.random(len(along)) < 1 / 8
            along[rows] = axis.coordinate(rng.choice(breakpoints, rows.sum()))
    return shares, state | {axis.name: axis.value(along) for axis, along in zip(axes, points.T, strict=True)}


def _raises_income(dynamics: Dynamics, date: float) -> bool:
    """Whether the income rises by over 1% at a date, which is given as the share of the horizon that is left."""
    survey, amounts = dynamics.survey(16), []
    for left in (date + 1e-6, date - 1e-6):
        times = dynamics.calendar.at(np.full(len(survey["t"]), left), survey)[0]
        amounts.append(column(dynamics.market.income, {**survey, "t": times}))
    return bool((amounts[1] > 1.01 * amounts[0]).any())
