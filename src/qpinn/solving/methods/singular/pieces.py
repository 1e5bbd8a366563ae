"""Fit polynomial pieces to samples, where each sample gives an interval in which the polynomial should lie.

An edge has a kink where it comes to rest on a limit. Its model need only be past the limit there, and so can be smooth.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy.linalg import solve_triangular

from qpinn.arrays import Array, Box, along
from qpinn.polynomials.orthogonal import spread
from qpinn.solving.methods.singular.samples import Sampled, interpolated
from qpinn.solving.pieces.partition import by_cutting
from qpinn.solving.pieces.terms import Fitted

# Indexed by the number of inputs: the highest degree of a piece, and the most samples along an axis that a fit uses.
_HIGHEST, _USED = (0, 48, 28, 20), (0, 600, 140, 48)
# The most iterations of a fit to intervals; and the weight that keeps a point in place if it is inside its interval.
_ITERATIONS, _DAMPING = 8, 1e-4
_MOST_PIECES = 200
# The weight of an interpolated point that is added between samples, relative to a sample's.
_GUARD = 0.3
# How far past a limit a model may go. A circuit's scale, and so the shots that it needs, grow with this.
_PAST = 2.0


class _Targets(NamedTuple):
    """The intervals from `low` to `high` in which a model should lie, on the tensor product of `lines`.

    A distance from an interval is multiplied by its `weights`. The fit aims at the intervals shifted by `lifts`.
    """

    lines: list[Array]
    low: Array
    high: Array
    weights: Array
    lifts: Array

    def along(self, axis: int, line: Array) -> "_Targets":
        lines = [line if other == axis else own for other, own in enumerate(self.lines)]
        return _Targets(lines, *(interpolated(each, axis, self.lines[axis], line) for each in self[1:]))

    def misses(self, values: Array) -> Array:
        return np.asarray((values.clip(self.low, self.high) - values) * self.weights)

    def errors(self, values: Array) -> Array:
        """The sizes of the `misses`, allowing for a model that swings back across a limit between two points.

        Past a limit a polynomial may oscillate widely. At each of its turns towards the limit, the parabola through
        three points estimates how much further it goes. That is doubled, because at the highest degree there are only
        four points to a period, and the parabola then shows half of it.
        """
        side, further = np.sign(self.lifts), np.zeros(values.shape)
        for axis, line in enumerate(self.lines if side.any() else ()):
            steps = np.diff(line).clip(1e-9)
            slopes = np.diff(values.swapaxes(axis, -1)) / steps
            before, after = slopes[..., :-1], slopes[..., 1:]
            is_turn = before * after < 0
            bend = np.where(is_turn, after - before, np.inf) / (steps[:-1] + steps[1:])
            slope = np.where(is_turn, (before * steps[1:] + after * steps[:-1]) / (steps[:-1] + steps[1:]), 0)
            further.swapaxes(axis, -1)[..., 1:-1] -= slope**2 / (2 * bend)
        return np.abs(self.misses(values + further * (further * side < 0)))


class SamplePartition:
    """Cuts the samples of a field into boxes, and fits a polynomial on each.

    `weights` broadcast to the samples, and are 1 where the error must be within the `allowance`.
    """

    def __init__(self, sampled: Sampled, weights: Array, allowance: float) -> None:
        lines, values, pinned = sampled
        self._allowance, weights = allowance, np.broadcast_to(weights, values.shape)
        low, high = values - _PAST * (pinned == -1), values + _PAST * (pinned == 1)
        # Where an edge is on a limit, the fit aims a little past it, so that the clipped model is exactly on it.
        self._targets = _Targets(lines, low, high, weights, pinned * allowance / 2)

    def pieces(self, box: Box, dates: Sequence[float], has_time: Callable[[float], bool]) -> list[Fitted]:
        """Cut at the dates, across which an edge may jump, and then the worst piece in two until all are accurate."""
        times = pairwise([box.low[0], *sorted(dates), box.high[0]])
        boxes = (Box((start, *box.low[1:]), (end, *box.high[1:])) for start, end in times)
        return by_cutting(boxes, self._fit, self._cut, self._allowance, _MOST_PIECES + len(dates), has_time)

    def _cut(self, piece: Fitted) -> Sequence[Box]:
        """Halve a piece at its middle sample, if both halves keep a few samples."""
        lines = self._within(piece.box).lines
        axis = piece.worst if len(lines[piece.worst]) > 3 else int(np.argmax(list(map(len, lines))))
        return piece.box.cut(axis, float(lines[axis][len(lines[axis]) // 2])) if len(lines[axis]) > 3 else ()

    def error(self, box: Box, model: Callable[[Array], Array]) -> float:
        """The largest error of a finished piece, over the samples at which the allowance must hold."""
        targets = self._within(box)
        targets = _with_gaps(_thinned(targets) if len(box) > 2 else targets, box)
        points = np.stack(np.meshgrid(*targets.lines, indexing="ij"), axis=-1)
        errors = targets.errors(model(points.reshape(-1, len(box))).reshape(targets.low.shape))
        return float(errors[targets.weights == 1].max(initial=0))

    def _within(self, box: Box) -> _Targets:
        ends = zip(self._targets.lines, box.low, box.high, strict=True)
        rows = tuple(slice(np.searchsorted(line, a), np.searchsorted(line, b, "right")) for line, a, b in ends)
        lines = [line[own] for line, own in zip(self._targets.lines, rows, strict=True)]
        return _Targets(lines, *(each[rows] for each in self._targets[1:]))

    def _fit(self, box: Box) -> Fitted:
        """Fit one box, raising the degree along the least resolved axis until the error is within the allowance or that
        degree reaches its limit."""
        own, allowance = self._within(box), self._allowance
        highest = [min(_HIGHEST[len(box)], max(2 * len(line) // 3, min(len(line) - 1, 5), 1)) for line in own.lines]
        used, own = _guarded(_thinned(own), box, highest), _with_gaps(own, box)
        aims = used._replace(low=used.low + used.lifts, high=used.high + used.lifts)
        factors = [np.linalg.qr(_table(box, a, line, highest[a])) for a, line in enumerate(used.lines)]
        tables = [_table(box, axis, line, highest[axis]) for axis, line in enumerate(own.lines)]
        counts, values, best = [2] * len(box), np.where(used.lifts < 0, used.high, used.low), None
        while True:
            bases = [basis[:, :count] for (basis, _), count in zip(factors, counts, strict=True)]
            coefficients, values = _nearest(values, bases, aims)
            for axis, ((_, triangle), count) in enumerate(zip(factors, counts, strict=True)):
                coefficients = along(solve_triangular(triangle[:count, :count], np.eye(count)), coefficients, axis)
            fitted = _applied([table[:, :count] for table, count in zip(tables, counts, strict=True)], coefficients)
            error = float(own.errors(fitted).max())
            # Cube the errors, so that a narrow peak is not outweighed by the noise in the samples.
            misses = used.misses(values)
            misses *= misses**2
            lacks = [np.linalg.norm(misses - along(b, along(b.T, misses, a), a)) for a, b in enumerate(bases)]
            worst = int(np.argmax(lacks))
            if best is None or error < best.error:
                best = Fitted(box, coefficients, error, worst)
            is_open = [count <= most for count, most in zip(counts, highest, strict=True)]
            if error <= 0.7 * allowance or not any(is_open) or (not is_open[worst] and error > 2 * allowance):
                return best._replace(worst=worst)
            if not is_open[worst] and error <= allowance:
                return best
            axis = int(np.argmax(np.where(is_open, lacks, -1)))
            counts[axis] = min(counts[axis] + max(counts[axis] // 3, 1), highest[axis] + 1)


def _table(box: Box, axis: int, line: Array, degree: int) -> Array:
    return chebvander((line - box.centre[axis]) / box.radius[axis], degree)


def _applied(matrices: Sequence[Array], tensor: Array) -> Array:
    for axis, matrix in enumerate(matrices):
        tensor = along(matrix, tensor, axis)
    return tensor


def _thinned(targets: _Targets) -> _Targets:
    for axis, line in enumerate(targets.lines):
        if len(line) > (most := _USED[len(targets.lines)]):
            rows = np.unique(spread(0, len(line) - 1, most).round().astype(int))
            targets = targets.along(axis, line[rows])
    return targets


def _guarded(targets: _Targets, box: Box, degrees: Sequence[int]) -> _Targets:
    """The targets with interpolated points added wherever the samples are further apart than Chebyshev points, as a
    polynomial could oscillate there."""
    for axis, (line, degree) in enumerate(zip(targets.lines, degrees, strict=True)):
        guards = spread(box.low[axis], box.high[axis], 2 * degree + 1)
        is_far = np.abs(guards[:, None] - line).min(axis=1) > np.abs(np.gradient(guards)) / 2
        both = np.sort(np.append(line, guards[is_far]))
        targets = targets.along(axis, both)
        targets.weights.swapaxes(0, axis)[~np.isin(both, line)] *= _GUARD
    return targets


def _with_gaps(targets: _Targets, box: Box) -> _Targets:
    """The targets with further times added, at which a model must lie between the samples before and after."""
    times = targets.lines[0]
    both = np.union1d(times, spread(box.low[0], box.high[0], 2 * _HIGHEST[len(box)] + 1))
    ends = np.clip([np.searchsorted(times, both, "right") - 1, np.searchsorted(times, both)], 0, len(times) - 1)
    low, high = targets.low[ends].min(axis=0), targets.high[ends].max(axis=0)
    return _Targets([both, *targets.lines[1:]], low, high, targets.weights[ends[0]], targets.lifts[ends[0]])


def _nearest(values: Array, bases: Sequence[Array], targets: _Targets) -> tuple[Array, Array]:
    """The coefficients in orthonormal `bases` that minimise the squared distance from the intervals, and their values.

    Starting from `values`, each iteration refits the points that are outside their intervals, with a line search.
    """
    transposed, squares = [basis.T for basis in bases], targets.weights**2
    coefficients = _applied(transposed, values.clip(targets.low, targets.high))
    values = _applied(bases, coefficients)
    # Only edges have intervals of positive width, and they have at most two inputs.
    for _ in range(_ITERATIONS * (len(bases) < 3)):
        misses = targets.misses(values)
        gram = squares * np.where(misses == 0, _DAMPING, 1)
        for basis in bases:
            gram = np.tensordot(gram, basis[:, :, None] * basis[:, None], (0, 0))
        gram = gram.transpose([*range(0, gram.ndim, 2), *range(1, gram.ndim, 2)]).reshape(coefficients.size, -1)
        gradient = _applied(transposed, misses * targets.weights)
        step = np.linalg.solve(gram, gradient.ravel()).reshape(gradient.shape)
        change = _applied(bases, step)
        losses = {length: np.square(targets.misses(values + length * change)).sum() for length in 0.5 ** np.arange(6)}
        length = min(losses, key=losses.__getitem__)
        coefficients, values = coefficients + length * step, values + length * change
        if losses[length] > 0.9 * np.square(misses).sum():
            break
    return coefficients, values
