"""What the stages of one solve share: random numbers, the measure of error, the clock and the record."""

import copy
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, Self

import numpy as np

from qpinn.arrays import Array, Orders
from qpinn.problems.base import Equations, Problem
from qpinn.solution.storage import Step
from qpinn.solving.least_squares.collocation import Collocation, fresh_residual
from qpinn.solving.least_squares.levenberg import AnyModel, Descent, Schedule

# No estimate goes below the rounding error of evaluating a model.
ROUNDING_ERROR = 1e-14

UNDETERMINED = (
    "The solution is undetermined: others fit the equations as well, to within rounding. Add a condition, or data."
)


@dataclass(frozen=True)
class Fit(Generic[AnyModel]):
    """A model, its residual on fresh points, and its answers at the probes."""

    model: AnyModel
    equations: Equations
    residual: float
    answers: Array
    unit: float

    def distance(self, answers: Array) -> float:
        """The largest difference from other answers."""
        return distance(self.answers, answers) / self.unit


def distance(first: Array, second: Array) -> float:
    """The largest difference, which is infinite if an answer is missing."""
    with np.errstate(invalid="ignore"):
        gap = float(np.abs(first - second).max())
    return gap if np.isfinite(gap) else np.inf


@dataclass(frozen=True)
class WarmStart:
    """The best polynomial found, and an estimate of the error in its answers."""

    fit: Fit[Any]
    error: float
    advice: str = (
        "Higher degrees stopped helping, as they do where a solution is not smooth or rounding errors take over; "
        "ask for a larger tolerance or narrower ranges."
    )
    """Why the error is no smaller, and what to try."""
    inherent_error: float = 0.0
    """An error that the problem itself may add, however well the fit has settled."""

    @property
    def answers(self) -> Array:
        return self.fit.answers


def estimate_error(coarse: Fit[Any], fine: Fit[Any]) -> float:
    """The error left in `fine`, from how far it moved the answers and how much it cut the residual.

    If errors fall as residuals do, by a ratio q, the error left is q/(1 - q) times the move. That is trusted only to
    within three digits, and a residual that stays large counts even when the answers stand still.
    """
    if not np.isfinite(fine.residual):
        return np.inf
    ratio = min((fine.residual + 1e-300) / (coarse.residual + 1e-300), 0.8)
    # A ratio of zero means that the coarse residual was infinite, which says nothing of the rate.
    share = max(min(1, 1000 * ratio), ratio / (1 - ratio)) if ratio else 1
    return max(coarse.distance(fine.answers) * share, 0.1 * fine.residual / fine.unit, ROUNDING_ERROR)


class Search:
    """Every budget but the user's time limit is a count, so that a seed fixes the result on any machine load."""

    def __init__(
        self,
        problem: Problem,
        tolerance: float,
        seed: int,
        time_limit: float | None,
        progress: Callable[[Step], None] | None,
    ) -> None:
        self._deadline = time.monotonic() + (np.inf if time_limit is None else time_limit)
        self._interrupt = threading.Event()
        self.problem = problem
        self.tolerance = tolerance
        self.rng = np.random.default_rng(seed)
        self.history: list[Step] = []
        self.seed = seed
        self.probes = problem.probes(self.rng)
        self._progress = progress

    def has_time(self, reserve: float = 0.0) -> bool:
        """Whether the search may go on, and still leave `reserve` seconds. Once it may not, it stays so."""
        self._deadline = self._deadline if time.monotonic() + reserve < self._deadline else -np.inf
        return time.monotonic() < self._deadline and not self.interrupted

    @property
    def seconds_left(self) -> float:
        return self._deadline - time.monotonic()

    @property
    def interrupted(self) -> bool:
        return self._interrupt.is_set()

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """A first Ctrl-C ends the search with its best result, as the time limit does. A second one is not caught."""
        usual = signal.default_int_handler
        if threading.current_thread() is not threading.main_thread() or signal.getsignal(signal.SIGINT) is not usual:
            yield
            return

        def stop_soon(*_: object) -> None:
            self._interrupt.set()
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, stop_soon)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)

    def about(self, problem: Problem, tolerance: float) -> Self:
        """This search, clock and history, turned to the same problem with other constants or coordinates."""
        turned = copy.copy(self)
        turned.problem, turned.tolerance = problem, tolerance
        turned.probes = problem.probes(np.random.default_rng(self.seed))
        return turned

    def with_time_share(self, share: float) -> Self:
        """This search, with a share of the time that is left."""
        other = copy.copy(self)
        other._deadline = time.monotonic() + share * self.seconds_left
        return other

    def resumed(self, whole: Self) -> Self:
        """This search, with the time and the tolerance of another."""
        other = copy.copy(self)
        other._deadline, other.tolerance = whole._deadline, whole.tolerance
        return other

    def quiet(self, share: float = 1.0) -> Self:
        """This search, for work that is no part of its record, with a share of the time that is left."""
        other = self.with_time_share(share)
        other.history, other._progress = [], None
        return other

    def answers(self, model: Callable[[Array, Orders], Array]) -> Array:
        with np.errstate(all="ignore"):
            return self.probes(model)

    def assess(self, model: AnyModel, equations: Equations) -> Fit[AnyModel]:
        # The same unseen points every time make residuals comparable.
        residual = fresh_residual(equations, model, np.random.default_rng([self.seed, 1]))
        answers = self.answers(model)
        return Fit(model, equations, residual, answers, self.problem.error_unit(answers))

    def train(self, model: AnyModel, equations: Equations, schedule: Schedule) -> Descent[AnyModel]:
        return Descent(model, Collocation(equations, model, self.rng), schedule).run(self.has_time)

    def allowance(self, error: float) -> float:
        """How far a model may be from a start with this error. Where that falls short, to come much closer is waste."""
        return max(self.tolerance - error, error / 5)

    def record(self, stage: str, size: int, residual: float, error: float) -> None:
        self.history.append(Step(stage, size, *(float(x) if np.isfinite(x) else None for x in (residual, error))))
        self.tell(self.history[-1])

    def tell(self, step: Step) -> None:
        if self._progress:
            self._progress(step)
