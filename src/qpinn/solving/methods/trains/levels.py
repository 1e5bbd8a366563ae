"""What the two tensor train methods share: their meshes, the result of a solve, the error estimate and refinement."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.base import Ranges
from qpinn.problems.domain import at_all_distances, highest
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import Level, cautious_rate
from qpinn.solving.adaptivity.loop import PATIENCE, History
from qpinn.solving.adaptivity.search import Search, distance
from qpinn.solving.adaptivity.shortfall import NONE, Shortfall, stopped_by
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.methods.trains.fibres import SAMPLES_A_BOND, Needs

MOST_BOND = 24
"""The largest bond of a train. Work grows as its cube, and a circuit's gates as its square."""

# The share of the tolerance that the solve may use. The rest is for rounding the train afterwards.
_SHARE = 0.7
# The most nodes on an axis. With more, interpolation at the Gauss nodes of a normal distribution loses more digits than
# it gains.
_MOST_NODES = 31
# The limit on work, in derivatives evaluated: about a minute and a half.
_MOST_WORK = 1e10


class Sizes(NamedTuple):
    """A mesh: the number of `nodes` of each input, the number of `samples`, and the relative `threshold` for singular
    values and for the errors of time steps."""

    nodes: Array
    samples: int
    threshold: float


@dataclass(eq=False)
class Solved(Level):
    """The result of one solve. `train` is the problem's model, `unit` is the size of its answers, and `needs` has a
    tail for each of the model's inputs."""

    train: TensorTrain
    answers: Array
    unit: float
    needs: Needs


class TrainMethod:
    """The base of both `Method`s, which add their own `solve`. Answers are wanted on the `box`.

    Every solve draws fresh samples, and searches for the point where it differs most from the last. Those points, the
    `landmarks`, and the `peaks` of the formulas are among the next samples.
    """

    name, patience = "train", float(PATIENCE)

    def __init__(self, search: Search, box: Box, peaks: Array) -> None:
        self.search, self.box, self.work = search, box, Work(search, _MOST_WORK)
        self.peaks, self.landmarks = peaks, list[Array]()
        self.most_bond = MOST_BOND
        self.answered: Ranges = {}
        self._is_value_only = search.test_points.orders == ((0,) * len(box),)

    def fault(self) -> Shortfall:
        """Any defect of the problem itself that solving has revealed."""
        return NONE

    def follows(self, axes: Collection[int]) -> bool:
        """Whether the method is sure to resolve a feature that is narrow along these axes."""
        return False

    def solve(self, mesh: Sizes, history: History[Solved]) -> Solved:
        raise NotImplementedError

    def initial(self) -> Sizes:
        return Sizes(np.full(len(self.box), 3), 3 * SAMPLES_A_BOND, 1e-3)

    def starts(self, count: int) -> Array:
        """Random points of the box. A few near the beginning are landmarks and peaks, and any consecutive run has
        points at all distances from the centre."""
        points = self.box.from_unit(at_all_distances(count, len(self.box), self.search.rng))
        pairs = zip_longest(self.landmarks[:-7:-1], self.peaks[:6])
        marks = np.reshape([mark for pair in pairs for mark in pair if mark is not None], (-1, len(self.box)))
        points[3 : 3 + 2 * len(marks) : 2] = marks[: len(points[3::2])].clip(self.box.low, self.box.high)
        return points

    def level(self, train: TensorTrain, needs: Needs, history: History[Solved], **indicators: float) -> Solved:
        """The result of a solve, compared with the last. The `indicators` are absolute errors in the model."""
        answers = self.search.answers(train)
        unit = self.search.problem.error_unit(answers)
        level = Solved(train, answers, unit, needs, size=train.size, residual=max(indicators.values()) / unit)
        level.indicators = {name: error / unit for name, error in indicators.items()}
        if history.levels:
            level.difference = self.distance(last := history.levels[-1], level)
            level.rate = cautious_rate(0.5, level.difference, last.difference)
        return level

    def distance(self, earlier: Solved, later: Solved) -> float:
        apart = distance(earlier.answers, later.answers)
        if self._is_value_only and apart < math.inf:

            def gap(points: Array) -> Array:
                return np.abs(earlier.train.values(points) - later.train.values(points))

            self.landmarks.append(worst := highest(gap, self.box, self.search.rng, 3))
            apart = max(apart, float(gap(worst[None])[0]))
        return apart / later.unit

    def goal(self, level: Solved) -> float:
        return _SHARE * self.search.tolerance

    def refine(self, mesh: Sizes, history: History[Solved]) -> Sizes | None:
        """The next mesh: a lower threshold, enough samples for the bond, and more nodes on each axis whose highest
        terms are not far below the threshold."""
        if not (level := history.latest):
            return (
                mesh._replace(samples=2 * mesh.samples, threshold=mesh.threshold / 2)
                if history.stalled_solves < 2
                else None
            )
        if level.needs.bond > 1.5 * self.most_bond and mesh.samples >= SAMPLES_A_BOND * self.most_bond:
            raise ExhaustedError
        # The difference estimates the error of the solve before. This solve's error is about a tenth of it, and the
        # next one's a hundredth.
        aim = max(
            (level.difference / 300 if level.difference < math.inf else mesh.threshold / 10), self.search.tolerance / 10
        )
        threshold = min(aim, mesh.threshold / 3)
        is_coarse = level.needs.tails > threshold * level.unit / len(self.box)
        # Two more nodes gain about a digit. Far from the goal, add four, as the solve in between would not be enough.
        is_far = 300 * self.goal(level) < level.difference < math.inf
        nodes = np.minimum(mesh.nodes + is_coarse * 2 * np.maximum(1 + is_far, mesh.nodes // 8), _MOST_NODES)
        # If the last lowering of the threshold did not raise the bond, the bond is taken to be sufficient.
        is_rising = level.needs.bond > max((each.needs.bond for each in history.levels[:-1]), default=2)
        bond = min(max(level.needs.bond + is_rising, 2), 2 * mesh.samples // SAMPLES_A_BOND)
        return Sizes(nodes, SAMPLES_A_BOND * min(bond, self.most_bond), threshold)

    def shortfall(self, history: History[Solved]) -> Shortfall:
        if stopped := stopped_by(history.reason):
            return stopped
        bond = max((level.needs.bond for level in history.levels), default=0)
        if history.breakdown is not None and not (history.best and history.best.error < 0.1):
            advice = (
                "The solution cannot be followed in so many variables: somewhere that bears on the answers it grows "
                "without bound or changes too fast, or its equation is not defined. Shorten the time, or bound the "
                "formulas."
            )
            return Shortfall(Reason.BLOW_UP, advice)
        if history.reason is Reason.TOO_LARGE or bond > MOST_BOND:
            return Shortfall(
                Reason.TOO_LARGE,
                f"The variables interact in too many ways: a tensor train needs a bond of {bond} or more, which takes "
                "more work than is allowed. Ask for a larger tolerance, narrower ranges or one time only, or list "
                "variables that interact next to each other.",
            )
        return Shortfall(
            Reason.STAGNATED,
            "Higher degrees stopped helping, as they do at a kink, a narrow bump or a singular corner; smooth the "
            "formulas, or ask for a larger tolerance.",
        )


def with_test_points(search: Search, points: Array) -> Search:
    """A copy of the search with these test points. It suits only a problem whose answers are its model's values."""
    other = search.within(search.budget, search.tolerance)
    other.test_points = replace(search.test_points, points=points)
    return other
