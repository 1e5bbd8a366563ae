"""Measure by simulation what trading costs lose, and what the no-trade band gains over monthly rebalancing."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.costs import trade
from qpinn.portfolio.market import State
from qpinn.portfolio.problem import CostlyPortfolio
from qpinn.solution.solution import Solution
from qpinn.solving.solver import solve_problem
from qpinn.verification.paths import Paths, by_pair
from qpinn.verification.simulation import Simulator
from qpinn.verification.timeline import Timeline
from qpinn.verification.trading import BandSimulator, Rule

# The tolerance and time limit of the solve without costs. A loose tolerance is enough, as a policy's loss is of second
# order in its error.
_TOLERANCE, _SECONDS = 3e-3, 20
_PATHS = 256


class Drag(NamedTuple):
    """The `cost` of trading and the band's `saving` over monthly rebalancing, in basis points of certainty equivalent a
    year. `error` is the larger of their errors, from noise and time steps."""

    cost: float
    saving: float
    error: float


def solve_without_costs(problem: CostlyPortfolio) -> Solution | None:
    free = solve_problem(problem.free, tol=_TOLERANCE, model="counterpart", time_limit=_SECONDS)
    return free if free.error_estimate < 10 * _TOLERANCE else None


def measure_drag(solution: Solution, free: Solution, at: Mapping[str, float], seed: int) -> Drag | None:
    """Compare three policies on the same noise, or return None if the simulation has no finite value.

    They are the band, the `free` solution's policy traded at no cost, and a monthly trade to that policy's weights. All
    three start from those weights, so that the first purchase is not counted.
    """
    problem = solution.problem
    assert isinstance(problem, CostlyPortfolio)
    start = {name: value for name, value in at.items() if name not in problem.assets}
    paths = Paths(problem, start | free.allocation(start), _PATHS, seed)
    simulator, reader = (
        BandSimulator(paths, problem, solution.fields),
        Simulator(Paths(problem.free, start, 2, 0), free.wide_field),
    )
    months = np.arange(paths.today, paths.horizon - 1e-9, 1 / 12)
    dates = paths.horizon * (1 - np.array(problem.evolution.dates))
    dates = dates[(dates > paths.today) & (np.abs(dates[:, None] - months).min(axis=1) > 1e-9)]
    timeline = Timeline.of(np.sort([*months, *dates, paths.horizon]).tolist(), 0)
    aims: dict[tuple[float, float], Array] = {}

    def costless(span: tuple[float, float], state: State, held: Array) -> tuple[Array, Array]:
        count = len(held) if problem.axes else 1
        setting, policy, _ = reader.policy({name: own[:count] for name, own in state.items()} | {"x": np.ones(count)})
        aims[span] = np.broadcast_to(policy.choice.exposure / setting.per_weight, held.shape)
        return aims[span], np.ones(1)

    def monthly(span: tuple[float, float], state: State, held: Array) -> tuple[Array, Array]:
        aim = aims.pop(span)
        if span[0] not in months:
            return held, np.ones(1)
        found = trade(held, aim, aim, problem.dynamics.costs, problem.limits[:, 0], 1.0)
        return found.weights, found.wealth

    rules: list[Rule] = [simulator.band, costless, monthly]
    with np.errstate(all="ignore"):
        runs = (simulator.growth(timeline.at_level(level), rules) for level in (0, 1))
        coarse, fine = (_rates(*run, problem.equation.risk_sensitivity) * 1e4 / paths.years for run in runs)
    # The time-step bias is of first order, or of order one half where a narrow band lies next to a limit.
    gains = np.array([[-1, 1, 0], [1, 0, -1]]) @ np.array([2 * fine - coarse, fine])
    biases = (gains[0] - gains[1]).mean(axis=1) * (1 if problem.has_forced_trades else 0.5)
    errors = np.hypot(gains[0].std(axis=1) / gains.shape[2] ** 0.5, biases)
    cost, saving = gains[0].mean(axis=1).tolist()
    return Drag(cost, saving, float(errors.max())) if np.isfinite(gains).all() else None


def _rates(growth: Array, control: Array, sensitivity: float) -> Array:
    """For each rule, samples whose mean is its log certainty equivalent, and whose spread gives that mean's error."""
    if abs(sensitivity) < 1e-6:
        return by_pair(growth - control)
    centre = growth[0].mean()
    utilities = np.exp(sensitivity * (growth - centre))
    utilities = by_pair(utilities - sensitivity * utilities.mean() * control)
    means = utilities.mean(axis=1, keepdims=True)
    return np.asarray(centre + (np.log(means) + utilities / means - 1) / sensitivity)
