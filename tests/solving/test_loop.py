"""The adaptive loop, on a method whose answers are given in advance."""

import math
import threading
from dataclasses import dataclass

import pytest

import qpinn
from qpinn.solving.adaptivity.budget import Budget, ExhaustedError
from qpinn.solving.adaptivity.level import Level
from qpinn.solving.adaptivity.loop import PATIENCE, BreakdownError, adapt
from qpinn.solving.adaptivity.search import Search


@dataclass(eq=False)
class Answer(Level):
    value: float


class Scripted:
    name, patience = "scripted", PATIENCE

    def __init__(self, *script):
        self.script = script

    def initial(self):
        return 0

    def solve(self, mesh, history):
        if isinstance(self.script[mesh], Exception):
            raise self.script[mesh]
        level = Answer(self.script[mesh])
        level.difference = self.distance(history.levels[-1], level) if history.levels else math.inf
        return level

    def distance(self, earlier, later):
        return abs(earlier.value - later.value)

    def goal(self, level):
        return 1e-3

    def refine(self, mesh, history):
        return mesh + 1 if mesh + 1 < len(self.script) else None


def run(*script, budget=None):
    return adapt(Scripted(*script), Search(qpinn.read_problem("pde-heat"), 1e-3, 0, budget))


def test_it_stops_at_the_first_level_that_meets_the_goal():
    history = run(*(0.25**k for k in range(30)))
    assert history.reason == "converged"
    assert (history.best.value, history.best.error) == (0.25**6, 3 * 0.25**6)


def test_answers_that_swing_stagnate():
    history = run(*[0, 1] * 10)
    assert (history.reason, len(history.levels)) == ("stagnated", 2 + PATIENCE)


def test_breakdowns_count_toward_stagnation():
    history = run(*[BreakdownError(0.3)] * 10)
    assert (history.reason, history.best, history.breakdown, history.stalled_solves) == (
        "stagnated",
        None,
        0.3,
        PATIENCE,
    )


def test_later_levels_expose_an_agreement_by_chance():
    history = run(1, 1.002, 0.1, 0.01, ExhaustedError())
    assert history.reason == "too_large"
    assert history.best.value == 0.01
    assert history.levels[1].error > 0.9


@pytest.mark.parametrize("reason", ["time_limit", "cancelled"])
def test_the_budget_ends_it(reason):
    (cancel := threading.Event()).set()
    history = run(1, 0, 1, budget=Budget(0) if reason == "time_limit" else Budget(None, cancel))
    assert (history.reason, len(history.levels)) == (reason, 1)


def test_an_indicator_that_is_not_a_number_leaves_the_error_unknown():
    assert Level(difference=0, indicators={"residual": math.nan}).estimate() == math.inf
