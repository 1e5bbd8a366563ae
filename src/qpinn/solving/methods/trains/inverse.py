"""An approximate inverse of an equation with conditions on a box, which acts on each core of a train separately.

With its coefficients averaged over the other variables, the linearised equation is a sum L of operators along one axis
each. Then -1/L is the integral of exp(tL) over all t > 0, and each exp(tL) is a Kronecker product (Grasedyck, 2004).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array, Box
from qpinn.polynomials.chebyshev import cosine_table
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.boundary import BoundaryProblem, Relation
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.methods.trains.propagator import exponentials

# The spacing of the trapezoidal rule in log t. It is accurate to a few per cent for the complex spectrum of a time
# derivative.
_SPACING = 0.5
_AVERAGED = 4


class _Line(NamedTuple):
    """The operator along one axis, as a `matrix` on values at the `nodes`.

    `closed` maps those values to Chebyshev coefficients that satisfy the homogeneous conditions. Each row of `lifts`
    holds the coefficients that change one condition by 1 and leave the others unchanged.
    """

    nodes: Array
    matrix: Array
    closed: Array
    lifts: Array


class Inverse:
    """The approximate inverse, linearised about `train`, with `counts` Gauss points along the axes. The equation's
    coefficients are averaged over a few of the `samples`.

    `response` is the largest error that a residual of size 1 causes. By the maximum principle, a constant residual is
    the worst.
    """

    def __init__(self, problem: BoundaryProblem, train: TensorTrain, counts: Array, samples: Array) -> None:
        self._problem, self._train, self._samples, box = problem, train, samples[-_AVERAGED:], problem.box
        nodes = [box.centre[k] + box.radius[k] * legendre.leggauss(count)[0] for k, count in enumerate(counts)]
        slopes = self._mean_slopes(problem.equations[0], list(enumerate(nodes)))
        self.lines = [self._line(axis, *own) for axis, own in enumerate(zip(nodes, slopes, strict=True))]
        spectra = [np.linalg.eigvals(line.matrix) for line in self.lines]
        self._sign = -float(np.sign(sum(each.real.mean() for each in spectra)))
        self._shifts = [float((self._sign * each.real).max()) for each in spectra]
        self._rate, fastest = -sum(self._shifts), sum(np.abs(each).max() for each in spectra)
        if not self._rate > 1e-10 * fastest:
            raise BreakdownError
        self._times = np.exp(np.arange(np.log(0.02 / fastest), np.log(8 / self._rate), _SPACING))
        self._maps = [
            line.closed
            @ exponentials(self._times[:, None, None] * (self._sign * line.matrix - shift * np.eye(len(line.nodes))))
            for line, shift in zip(self.lines, self._shifts, strict=True)
        ]
        ones = TensorTrain(box, [np.ones((1, 1, 1))] * len(box))
        self.response = float(np.abs(sum(each.values(samples) for each in self.corrections(ones))).max())

    def _mean_slopes(self, relation: Relation, places: list[tuple[int, Array]]) -> list[Array]:
        """The relation's linearised coefficients, averaged over the samples: an array (orders, places) for each pair of
        an axis and places along it."""
        points = np.vstack([np.tile(self._samples, (len(own), 1)) for _, own in places])
        ends = np.cumulative_sum([len(own) for _, own in places], include_initial=True)
        for (axis, own), start, stop in zip(places, ends, ends[1:], strict=False):
            points[_AVERAGED * start : _AVERAGED * stop, axis] = np.repeat(own, _AVERAGED)
        slopes = relation(points, self._train(points, relation.orders))[1]
        if not np.isfinite(slopes).all():
            raise BreakdownError
        return np.split(slopes.reshape(len(slopes), -1, _AVERAGED).mean(axis=2), ends[1:-1], axis=1)

    def _line(self, axis: int, nodes: Array, slopes: Array) -> _Line:
        problem, box = self._problem, self._problem.box
        conditions, periodic = [each for each in problem.conditions if each.axis == axis], axis in problem.periodic
        size = len(nodes) + len(conditions) + periodic * problem.orders[axis]

        def table(places: Array, highest: int) -> Array:
            found = cosine_table((places - box.centre[axis]) / box.radius[axis], size - 1, highest).swapaxes(1, 2)
            return np.asarray(found / box.radius[axis] ** np.arange(highest + 1)[:, None, None])

        def rows(relation: Relation, places: Array, slopes: Array, share: float = 1.0) -> Array:
            """The collocation rows of the relation's derivatives along this axis, plus a `share` of its term in the
            unknown itself."""
            orders = np.array(relation.orders)
            own = np.flatnonzero(orders[:, axis] == orders.sum(axis=1))
            counts = orders[own, axis]
            weights = slopes[own] * np.where(counts, 1, share)[:, None]
            return np.asarray((weights[..., None] * table(places, counts.max(initial=0))[counts]).sum(axis=0))

        sides = [np.zeros((0, size))]
        for _, place, relation, *_ in conditions:
            at = np.array([place])
            sides.append(rows(relation, at, self._mean_slopes(relation, [(axis, at)])[0]))
        if periodic:
            sides.append(
                np.diff(table(np.array([box.low[axis], box.high[axis]]), problem.orders[axis] - 1), axis=1)[:, 0]
            )
        closing = np.vstack(sides)
        closed = np.linalg.inv(np.vstack([table(nodes, 0)[0], closing]))[:, : len(nodes)]
        # Prefer lifts of the lowest degrees, so that lifting one side's condition disturbs the other sides little.
        preference = 0.01 ** np.arange(size)
        lifts = (preference[:, None] * np.linalg.pinv(closing * preference, rcond=0)).T
        return _Line(nodes, rows(problem.equations[0], nodes, slopes, 1 / len(box)) @ closed, closed, lifts)

    def corrections(self, residual: TensorTrain) -> Iterator[TensorTrain]:
        """Trains whose sum, added to the solution, nearly cancels the residual and leaves the conditions unchanged."""
        widest, box = max(len(line.nodes) for line in self.lines), self._problem.box
        at_nodes = residual.matrices(np.array([np.resize(line.nodes, widest) for line in self.lines]))
        cores = [np.tensordot(maps, own[0, : maps.shape[2]], 1) for maps, own in zip(self._maps, at_nodes, strict=True)]
        weights = self._sign * _SPACING * self._times * np.exp(-self._rate * self._times)
        for weight, first, *others in zip(weights, *cores, strict=True):
            yield TensorTrain(box, [weight * first, *others])

    def lifted(self, defect: TensorTrain, axis: int, number: int) -> TensorTrain:
        """The train that cancels the `defect` of this axis's condition with this `number`. The defect is constant along
        the axis."""
        box, cores = self._problem.box, list(defect.cores)
        cores[axis] = -self.lines[axis].lifts[number][:, None, None] * cores[axis][0]
        own = np.arange(len(box)) == axis
        return TensorTrain(
            Box.of(np.where(own, box.low, defect.box.low), np.where(own, box.high, defect.box.high)), cores
        )
