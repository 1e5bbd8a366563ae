"""Cross approximation, which builds a tensor train from a function's values on fibres.

A fibre along axis k has the earlier coordinates of one sample, every node of that axis, and the later coordinates of
another sample. The matrix M_k holds the values at the cut before axis k: at the coordinates of one sample before that
axis, and of another from it on. A function with small bonds is the product of its fibres F_k and of pseudo-inverses:
F_0 M_1^+ F_1 M_2^+ ... (Oseledets and Tyrtyshnikov, 2010). The samples are random, and there are several for each unit
of bond, as maximum-volume pivots would cluster at the mode.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qpinn.arrays import Array, Box, Orders
from qpinn.polynomials.train import TensorTrain
from qpinn.solving.adaptivity.level import ROUNDING_ERROR

SAMPLES_A_BOND = 3
"""The number of samples for each unit of bond. With fewer, the pseudo-inverses magnify the truncation error."""

# The least batch of points for a formula. The overhead of its calls equals its arithmetic on this many.
_POINTS_AT_ONCE = 3000
# The overhead of the calls for one axis, as a number of values computed.
_WORK_AN_AXIS = 10_000


@dataclass
class Needs:
    """The resolution that the crosses of one solve needed: the largest `bond`, and as `tails` the largest of each
    axis's two highest Chebyshev coefficients."""

    tails: Array
    bond: int = 1


class _Tree(NamedTuple):
    """One level of a prefix tree of derivative orders, so that derivatives with a common prefix share their products.

    Each distinct prefix up to this axis extends its entry of `parents` by `counts` derivatives along the axis.
    `of_orders` gives the prefix of each order.
    """

    parents: Array
    counts: Array
    of_orders: Array


@lru_cache(maxsize=8)
def _trees(orders: Orders) -> tuple[list[_Tree], list[_Tree]]:
    """The levels of the prefix trees of these orders, one for each axis: from the left, and from the right."""

    def grown(columns: Array) -> Iterator[_Tree]:
        places, base = np.zeros(len(orders), int), columns.max() + 1
        for column in columns:
            keys, places = np.unique(places * base + column, return_inverse=True)
            yield _Tree(keys // base, keys % base, places)

    return list(grown(np.transpose(orders))), list(grown(np.transpose(orders)[::-1]))[::-1]


class Fibres:
    """The fibres through `samples` (m, inputs), with the `nodes` of each axis.

    Values on them are one flat array. Each axis has a block (m, nodes + 1, m), whose last slice is its matrix M.
    """

    def __init__(self, nodes: Sequence[Array], samples: Array) -> None:
        self.nodes, self.samples, self._count = nodes, samples, len(samples)
        low, high = np.transpose([(min(own), max(own)) for own in nodes])
        self.box = Box.of(low - (low == high), high + (low == high))
        widest = max(map(len, nodes))
        self._places = np.hstack([samples.T, [np.resize(own, widest) for own in nodes]])
        self._starts = np.cumsum([0, *(self._count**2 * (len(own) + 1) for own in nodes)])
        self._patterns: dict[int, tuple[Array, Array]] = {}
        self.size = int(self._starts[-1])
        self.work = self.size + _WORK_AN_AXIS * len(nodes)
        """The work of one call of `values`."""

    def _factors(self, train: TensorTrain, orders: Orders) -> Iterator[tuple[Array, Array]]:
        """For each axis, last first: two arrays whose product is the train's derivatives (orders, m, points/m) on its
        block."""
        count, (from_left, from_right) = self._count, _trees(orders)
        matrices = train.matrices(self._places, max(int(tree.counts.max()) for tree in from_left))
        lefts, right = [np.ones((1, count, 1))], np.ones((1, count, 1))
        for matrix, tree in zip(matrices[:-1], from_left, strict=False):
            lefts.append(_extended(lefts[-1], matrix[:, :count], tree))
        for axis in reversed(range(len(matrices))):
            tree, matrix, length = from_right[axis], matrices[axis], len(self.nodes[axis])
            later, right = right[tree.parents], _extended(right, matrix[:, :count].swapaxes(2, 3), tree)
            at_nodes = matrix[:, count : count + length].swapaxes(1, 2).reshape(len(matrix), -1, later.shape[2])
            along = (at_nodes[tree.counts] @ later.swapaxes(1, 2)).reshape(len(right), right.shape[2], -1)
            along = np.concatenate([along, right.swapaxes(1, 2)], axis=2)
            yield lefts[axis][from_left[axis - 1].of_orders] if axis else lefts[0], along[tree.of_orders]

    def values(self, train: TensorTrain) -> Array:
        count, matrices = self._count, [each[0] for each in train.matrices(self._places)]
        lefts, right, found = [np.ones((count, 1))], np.ones((1, count)), np.empty(self.size)
        for matrix in matrices[:-1]:
            lefts.append(np.einsum("ia,iab->ib", lefts[-1], matrix[:count]))
        for matrix, left, block in zip(matrices[::-1], lefts[::-1], list(self._blocks(found))[::-1], strict=True):
            block[:, :-1] = (left @ (matrix[count : count + block.shape[1] - 1] @ right)).swapaxes(0, 1)
            right = np.einsum("jab,bj->aj", matrix[:count], right)
            block[:, -1] = left @ right
        return found

    def _fill(self, points: Array, axis: int) -> None:
        """Fill `points` (inputs, points) with the coordinates of one axis's block."""
        own, count = self.nodes[axis], self._count
        if len(own) not in self._patterns:
            repeats, samples = count * (len(own) + 1), self.samples.T
            self._patterns[len(own)] = np.repeat(samples, repeats, axis=1), np.tile(samples, repeats)
        earlier, later = self._patterns[len(own)]
        points[:axis], points[axis:] = earlier[:axis], later[axis:]
        points[axis].reshape(count, -1, count)[:, :-1] = own[:, None]

    def evaluate(
        self, function: Callable[[Array, Array], Array], train: TensorTrain | None = None, orders: Orders = ()
    ) -> Array:
        """The values on the fibres of a function of points (N, inputs) and of the train's derivatives (orders, N)
        there."""
        factors, found = self._factors(train, orders) if train else None, np.empty(self.size)
        room = _POINTS_AT_ONCE + int(np.diff(self._starts).max())
        points, derivatives, stop = np.empty((len(self.nodes), room)), np.empty((len(orders), room)), self.size
        for axis in reversed(range(len(self.nodes))):
            start, end = self._starts[axis : axis + 2]
            own = slice(room + start - stop, room + end - stop)
            self._fill(points[:, own], axis)
            if factors:
                np.matmul(*next(factors), out=derivatives[:, own].reshape(len(orders), self._count, -1))
            if stop - start >= _POINTS_AT_ONCE or not axis:
                found[start:stop], stop = function(points[:, own.start :].T, derivatives[:, own.start :]), start
        self._patterns.clear()
        return found

    @cached_property
    def _to_coefficients(self) -> list[Array]:
        units = ((own - c) / r for own, c, r in zip(self.nodes, self.box.centre, self.box.radius, strict=True))
        return [np.linalg.inv(chebvander(unit, len(unit) - 1)) for unit in units]

    def at_cuts(self, values: Array) -> Array:
        """The matrices M (inputs, m, m)."""
        return np.array([block[:, -1] for block in self._blocks(values)])

    def _blocks(self, values: Array) -> Iterable[Array]:
        return (block.reshape(self._count, -1, self._count) for block in np.split(values, self._starts[1:-1]))

    def cross(self, values: Array, threshold: float, needs: Needs) -> TensorTrain:
        """The train with these values on the fibres. Its bond and its highest coefficients are recorded in `needs`.

        Small singular values are dropped, such that all cuts together add a root mean square error of about
        `threshold`. Raises `FloatingPointError` if a value is not finite.
        """
        if not np.isfinite(values).all():
            raise FloatingPointError
        left, sizes, right = np.linalg.svd(self.at_cuts(values)[1:])
        least = np.maximum(threshold * self._count / len(self.nodes), ROUNDING_ERROR * sizes[:, :1])
        wanted = (sizes > least).sum(axis=1)
        needs.bond, bonds = max(needs.bond, int(wanted.max())), wanted.clip(1, self._count // SAMPLES_A_BOND)
        mean = np.full((1, self._count), 1 / self._count)
        befores = [mean, *(own[:, :bond].T for own, bond in zip(left, bonds, strict=True))]
        afters = [own[:bond].T / size[:bond].clip(1e-300) for own, size, bond in zip(right, sizes, bonds, strict=True)]
        cores = []
        for axis, (block, before, after) in enumerate(
            zip(self._blocks(values), befores, [*afters, mean.T], strict=True)
        ):
            coefficients = (self._to_coefficients[axis] @ block[:, :-1]).swapaxes(0, 1)
            needs.tails[axis] = max(needs.tails[axis], np.abs(coefficients[1:][-2:]).max(initial=0))
            cores.append(before @ coefficients @ after)
        return TensorTrain(self.box, cores)


def _extended(products: Array, matrices: Array, tree: _Tree) -> Array:
    """Extend the products (prefixes, m, bond) by one axis: multiply each by those of the derivatives (counts, m, bond,
    bond) that its branches in the tree take."""
    return np.asarray((products.swapaxes(0, 1) @ matrices)[tree.counts, :, tree.parents])
