"""A Chebyshev series on a sparse set of degrees: the model in which the solver finds its warm start."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from qpinn.arrays import Array, Box, Order, Orders
from qpinn.models.base import Model, Tables, axis_tables
from qpinn.polynomials.chebyshev import cosine_table

# The size guessed for an untried coefficient, relative to the ones one and two degrees below it.
_DECAY = 0.5
_DECAY_PAST_GAP = 0.1
MAX_SERIES_DEGREE = 300


class IndexSet:
    """Multi-indices of degrees that, with any index, hold all lower ones.

    They are grouped in fibres: runs along the longest axis, `main`, with the other degrees fixed. A fibre is
    evaluated by one matrix product.
    """

    def __init__(self, indices: Array) -> None:
        self.degrees = tuple(int(degree) for degree in indices.max(axis=0))
        self.main = int(np.argmax(self.degrees))
        roots = indices * (np.arange(indices.shape[1]) != self.main)
        self.fibres, self.lengths = np.unique(roots, axis=0, return_counts=True)
        self.fibre_of = np.repeat(np.arange(len(self.fibres)), self.lengths)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.indices = self.fibres[self.fibre_of]
        self.indices[:, self.main] = np.arange(len(indices)) - self.starts[self.fibre_of]


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesModel(Model):
    """sum_k coefficients[k] prod_j T_{indices[k, j]}(u_j).

    Being linear in its parameters, it lets Gauss-Newton converge in a few steps, with no poor local minima of its own.
    """

    name = "series"

    support: IndexSet = field(repr=False)

    @classmethod
    def from_terms(cls, box: Box, terms: dict[Order, float]) -> Self:
        support = IndexSet(np.array(list(terms)))
        coefficients = np.array([terms[index] for index in map(tuple, support.indices.tolist())])
        return cls(box=box, support=support, parameters={"coefficients": coefficients})

    @classmethod
    def zero(cls, box: Box, size: int) -> Self:
        """The zero function, on the `size` indices of lowest total degree."""
        return cls.from_terms(box, {(0,) * len(box): 0.0}).grown(size)

    @property
    def coefficients(self) -> Array:
        return self.parameters["coefficients"]

    def _terms(self) -> dict[Order, float]:
        return dict(zip(map(tuple, self.support.indices.tolist()), self.coefficients.tolist(), strict=True))

    def _envelope(self) -> dict[Order, float]:
        """For each index, the largest coefficient at or above it."""
        sizes = {index: abs(value) for index, value in self._terms().items()}
        for index in sorted(sizes, key=sum, reverse=True):
            for _, lower in _neighbours(index, -1):
                sizes[lower] = max(sizes[lower], sizes[index])
        return sizes

    def grown(self, size: int) -> Self:
        """The same function on `size` indices, adding first those whose coefficients promise to be largest."""
        terms, sizes = self._terms(), self._envelope()
        queue: list[tuple[float, int, Order]] = []

        def offer_above(index: Order) -> None:
            for axis, higher in _neighbours(index, 1):
                if higher not in sizes and higher[axis] <= MAX_SERIES_DEGREE and (guess := _guess(higher, sizes)) >= 0:
                    heapq.heappush(queue, (-guess, sum(higher), higher))

        for index in terms:
            offer_above(index)
        while queue and len(terms) < size:
            priority, _, index = heapq.heappop(queue)
            if index not in terms:
                terms[index], sizes[index] = 0.0, -priority
                offer_above(index)
        return self.from_terms(self.box, terms)

    def pruned(self, threshold: float) -> Self:
        """Without the indices at and above which no coefficient exceeds `threshold`."""
        sizes = self._envelope()
        kept = {index: value for index, value in self._terms().items() if sizes[index] > threshold or not any(index)}
        return self.from_terms(self.box, kept)

    def zeroed_on(self, box: Box) -> Self:
        return replace(self, box=box, parameters={"coefficients": np.zeros(self.size)})

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        """The main axis's table, and for each order the fibres that it leaves nonzero, with their other factors."""
        main, fibres = self.support.main, self.support.fibres
        tables = axis_tables(cosine_table, unit_points, self.support.degrees, orders)
        others = [axis for axis in range(len(tables)) if axis != main]
        across: dict[Order, tuple[Array, Array]] = {}
        keys = [tuple(order[axis] for axis in others) for order in orders]
        for key in dict.fromkeys(keys):
            live = np.flatnonzero((fibres[:, others] >= np.array(key, int)).all(axis=1))
            product = np.ones((len(live), len(unit_points)))
            for axis, derivative in zip(others, key, strict=True):
                rows = np.flatnonzero(fibres[live, axis])
                product[rows] *= tables[axis][derivative, fibres[live[rows], axis]]
            across[key] = live, product
        return tables[main], [across[key] for key in keys]

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        table, across = tables
        support = self.support
        matrix = np.zeros((len(support.fibres), table.shape[1]))
        matrix[support.fibre_of, support.indices[:, support.main]] = self.coefficients
        return np.array(
            [
                np.einsum("fn,fn->n", matrix[live] @ table[order[support.main]], product)
                for order, (live, product) in zip(orders, across, strict=True)
            ]
        )

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        table, across = tables
        support = self.support
        environments = np.zeros((len(support.fibres), len(table), slopes.shape[1]))
        for order, slope, (live, product) in zip(orders, slopes, across, strict=True):
            environments[live, order[support.main]] += slope * product
        rows = np.empty((self.size, slopes.shape[1]))
        for start, length, environment in zip(support.starts, support.lengths, environments, strict=True):
            np.einsum("kln,kn->ln", table[:, :length], environment, out=rows[start : start + length])
        return {"coefficients": rows}


def _neighbours(index: Order, step: int) -> Iterator[tuple[int, Order]]:
    for axis, degree in enumerate(index):
        if degree + step >= 0:
            yield axis, (*index[:axis], degree + step, *index[axis + 1 :])


def _guess(index: Order, sizes: dict[Order, float]) -> float:
    """The likely size of a coefficient, or -1 while an index below it is missing.

    Looking two degrees down carries the guess across the zeros of an odd or even function.
    """
    two_below = dict(_neighbours(index, -2))
    guess = np.inf
    for axis, lower in _neighbours(index, -1):
        if lower not in sizes:
            return -1.0
        past_gap = _DECAY_PAST_GAP * sizes[two_below[axis]] if axis in two_below else 0.0
        guess = min(guess, max(_DECAY * sizes[lower], past_gap))
    return guess
