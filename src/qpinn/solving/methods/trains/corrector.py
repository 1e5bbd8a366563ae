"""Solve an equation with conditions on all sides of a box by defect correction. Time, if any, is one more axis.

The conditions are first lifted: a term that extends each into the box is added to the solution. Then the residual on a
tensor product of Gauss points is turned into a train by cross approximation, and an approximate inverse of the equation
corrects the solution, until it stops changing.
"""

import math
from collections.abc import Iterable

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.boundary import BoundaryProblem, Condition, Relation
from qpinn.problems.domain import highest
from qpinn.solving.adaptivity.loop import BreakdownError, History
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.methods.trains.fibres import Fibres, Needs
from qpinn.solving.methods.trains.inverse import Inverse
from qpinn.solving.methods.trains.levels import Sizes, Solved, TrainMethod, with_test_points
from qpinn.solving.stepping.growth import amplification

_MOST_CORRECTIONS, _MOST_ROUNDS = 40, 4
# The number of points at which each side's conditions are checked.
_CHECKED = 96


class TrainCorrector(TrainMethod):
    """The `Method` that solves for a train by defect correction."""

    def __init__(self, search: Search, problem: BoundaryProblem) -> None:
        peaks = problem.peaks
        super().__init__(with_test_points(search, np.vstack([search.test_points.points, peaks])), problem.box, peaks)
        self._problem = problem

    def solve(self, mesh: Sizes, history: History[Solved]) -> Solved:
        problem, spent, last = self._problem, self.work.spent, history.levels[-1] if history.levels else None
        self.work.begin(0.2)
        train = last.train if last else TensorTrain(self.box, [np.ones((1, 1, 1))] * len(self.box))
        growth = amplification(problem, lambda points, relation: train(points, relation.orders))
        try:
            own = _Iteration(self, problem, mesh, train, mesh.threshold * (last.unit if last else 1) / growth)
            for _ in range(_MOST_ROUNDS):
                if not own.lift() and own.moved < math.inf:
                    break
                own.correct()
        except (FloatingPointError, np.linalg.LinAlgError):
            raise BreakdownError from None
        left = own.moved + own.defects().max(initial=0) + own.missed()
        level = self.level(own.train, own.needs, history, defects=growth * left)
        level.work = self.work.spent - spent
        return level


class _Iteration:
    """The defect correction on one mesh. `moved` is the size of the last correction, which estimates the error left."""

    def __init__(
        self, method: TrainMethod, problem: BoundaryProblem, mesh: Sizes, train: TensorTrain, threshold: float
    ) -> None:
        self._method, self._problem, self._threshold, box = method, problem, threshold, problem.box
        self.train, self.needs, self.moved = train, Needs(np.zeros(len(box))), math.inf
        self._counts, self._samples = mesh.nodes, method.starts(mesh.samples)
        self._inverse = Inverse(problem, train, mesh.nodes, self._samples)
        sizes = [len(line.closed) for line in self._inverse.lines]
        ends = zip(box.centre, box.radius, sizes, strict=True)
        self._whole = Fibres([c + r * np.cos(np.linspace(0, np.pi, size)) for c, r, size in ends], self._samples)
        self._points = np.vstack([method.starts(_CHECKED), method.peaks])

    def _residuals(self, relation: Relation, fibres: Fibres) -> Array:
        def residual(points: Array, derivatives: Array) -> Array:
            self._method.work.spend(derivatives.size + points.size)
            return relation.residual(points, derivatives)

        return fibres.evaluate(residual, self.train, relation.orders)

    def _add(self, terms: Iterable[TensorTrain], share: float = 1.0) -> float:
        """Add a `share` of the sum of these terms to the train. Returns the largest absolute value of the whole sum."""
        change = np.zeros(self._whole.size)
        for term in terms:
            self._method.work.spend(self._whole.work)
            change += self._whole.values(term)
        self.train = self._whole.cross(self._whole.values(self.train) + share * change, self._threshold, self.needs)
        return float(np.abs(change).max())

    def _number(self, condition: Condition) -> int:
        return [each for each in self._problem.conditions if each.axis == condition.axis].index(condition)

    def defects(self) -> Array:
        """For each condition, the change in the solution needed to meet it, measured at points that are not samples."""
        found = []
        for condition in self._problem.conditions:
            (points := self._points.copy())[:, condition.axis] = condition.place
            self._method.work.spend(points.size)
            residual = condition.relation.residual(points, self.train(points, condition.relation.orders))
            lift = self._inverse.lines[condition.axis].lifts[self._number(condition)]
            found.append(np.abs(residual).max() * np.abs(lift).sum())
        return np.nan_to_num(found, nan=np.inf)

    def lift(self) -> bool:
        """Lift the conditions one axis at a time, the largest defect first, and return whether any needed it. Each lift
        leaves smaller defects for the other axes."""
        conditions, done = self._problem.conditions, set[int]()
        while True:
            defects = np.where([each.axis in done for each in conditions], 0, self.defects())
            if not defects.max(initial=0) > 3 * self._threshold:
                return bool(done)
            done.add(axis := conditions[int(defects.argmax())].axis)
            self._add([self._lifted(each) for each in conditions if each.axis == axis])

    def _lifted(self, condition: Condition) -> TensorTrain:
        nodes, samples, axis = list(self._whole.nodes), self._samples.copy(), condition.axis
        nodes[axis], samples[:, axis] = np.array([condition.place]), condition.place
        face, number = Fibres(nodes, samples), self._number(condition)
        threshold = self._threshold / np.abs(self._inverse.lines[axis].lifts[number]).sum()
        defect = face.cross(self._residuals(condition.relation, face), threshold, Needs(np.zeros(len(nodes))))
        return self._inverse.lifted(defect, axis, number)

    def correct(self) -> None:
        """Correct the solution until the corrections fall below the threshold or stop falling. They are damped by a
        further half whenever one fails to shrink."""
        self._inverse = inverse = Inverse(self._problem, self.train, self._counts, self._samples)
        inside, share, sizes = (
            Fibres([line.nodes for line in inverse.lines], self._snapped(self._samples)),
            1.0,
            [math.inf],
        )
        for _ in range(_MOST_CORRECTIONS):
            needs, self._before = Needs(np.zeros(len(self._counts))), self.train
            residuals = self._residuals(self._problem.equations[0], inside)
            self._residual = inside.cross(residuals, self._threshold / inverse.response, needs)
            sizes.append(self._add(inverse.corrections(self._residual), share))
            if sizes[-1] > 0.9 * sizes[-2]:
                share /= 2
            if sizes[-1] < self._threshold or share < 1 / 8:
                break
        self.moved, self.needs.bond = sizes[-1], max(self.needs.bond, needs.bond)

    def _snapped(self, points: Array) -> Array:
        """The points moved to the nearest Gauss points, which are the only places where the residual must vanish."""
        pairs = zip(self._inverse.lines, points.T, strict=True)
        return np.column_stack([line.nodes[np.abs(own[:, None] - line.nodes).argmin(axis=1)] for line, own in pairs])

    def missed(self) -> float:
        """The error due to the part of the last residual that its cross approximation missed, at the point where a
        search finds that part largest."""
        equation, method = self._problem.equations[0], self._method

        def gap(points: Array) -> Array:
            points = self._snapped(points)
            method.work.spend(len(points) * len(equation.orders))
            return np.abs(
                equation.residual(points, self._before(points, equation.orders)) - self._residual.values(points)
            )

        method.landmarks.append(worst := highest(gap, method.box, method.search.rng, 2))
        return float(gap(np.vstack([worst, self._points])).max()) * self._inverse.response
