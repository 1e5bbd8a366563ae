"""A Chebyshev series on a sparse set of degrees. The solver fits this model to find its warm start."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from qpinn.arrays import Array, Box, Order, Orders, order_of
from qpinn.models.base import Model, Shape, Tables, axis_tables
from qpinn.polynomials.chebyshev import cosine_table

_MAX_DEGREE = 300
_MOST_CANDIDATES = 6000
_CACHED_NUMBERS = 20_000


class IndexSet:
    """A downward-closed set of multi-indices of degrees: if it holds an index, it holds all lower ones.

    The indices are grouped into fibres. A fibre is a run of indices along the axis of highest degree, `main`, with the
    other degrees fixed. It is evaluated by one matrix product.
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
    """The series sum_k coefficients[k] prod_j T_{indices[k, j]}(u_j).

    It is linear in its parameters, so Gauss-Newton converges in a few steps, and the model adds no poor local minima.
    """

    name = "series"

    support: IndexSet = field(repr=False)

    @classmethod
    def from_terms(cls, box: Box, terms: dict[Order, float]) -> Self:
        support = IndexSet(np.array(list(terms)))
        coefficients = np.array([terms[index] for index in map(tuple, support.indices.tolist())])
        return cls(box=box, support=support, parameters={"coefficients": coefficients})

    @classmethod
    def zero(cls, box: Box, total_degree: int) -> Self:
        axes = range(len(box))
        products = (each for count in range(total_degree + 1) for each in combinations_with_replacement(axes, count))
        return cls.from_terms(box, {order_of(len(box), *each): 0.0 for each in products})

    @property
    def coefficients(self) -> Array:
        return self.parameters["coefficients"]

    @property
    def shape(self) -> Shape:
        return Shape(len(self.support.fibres), self.support.degrees)

    def _terms(self) -> dict[Order, float]:
        return dict(zip(map(tuple, self.support.indices.tolist()), self.coefficients.tolist(), strict=True))

    def with_candidates(self) -> tuple[Self, Array]:
        """Return the same function with its support extended along each axis, and the positions of the new
        coefficients.

        Each axis is extended by at least two degrees, to get past the zero coefficients of an odd or even function.
        """
        terms, indices = self._terms(), self.support.indices
        extensions = [
            (step / (2 + degree // 3), axis, step)
            for axis, degree in enumerate(self.support.degrees)
            for step in range(1, min(2 + degree // 3, _MAX_DEGREE - degree) + 1)
        ]
        candidates: dict[Order, float] = {}
        for _, axis, step in sorted(extensions):
            shifted = map(tuple, (indices + step * (np.arange(len(self.box)) == axis)).tolist())
            candidates |= {index: 0.0 for index in shifted if index not in terms}
            if step > 1 and len(candidates) > _MOST_CANDIDATES:
                break
        return self.with_indices(np.array(list(candidates)))

    def with_indices(self, indices: Array) -> tuple[Self, Array]:
        """Return the same function with these indices and all lower ones added to its support, and the positions of
        these indices in the new support."""
        larger, new = self.extended(indices, sys.maxsize), set(map(tuple, indices.tolist()))
        return larger, np.flatnonzero([index in new for index in larger._terms()])

    def extended(self, indices: Array, size: int) -> Self:
        """Return the same function with these indices and all lower ones added to its support. They are added in order,
        until the support has at least `size` indices."""
        terms = self._terms()
        for index in map(tuple, indices.tolist()):
            if len(terms) >= size:
                break
            pending = [index]
            while pending:
                if (index := pending.pop()) not in terms:
                    terms[index] = 0.0
                    pending += _below(index)
        return self.from_terms(self.box, terms)

    def pruned(self, threshold: float) -> Self:
        """Return the series cut down to the coefficients that exceed `threshold`, and those at all lower indices."""
        constant = self.from_terms(self.box, {order_of(len(self.box)): 0.0})
        kept = constant.extended(self.support.indices[np.abs(self.coefficients) > threshold], self.size)
        terms = self._terms()
        return kept.with_parameters({"coefficients": np.array([terms[index] for index in kept._terms()])})

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        """Return the table of the main axis and, for each order, the fibres whose derivative is not zero, with the
        product of their factors along the other axes."""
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
        environments = {order[support.main]: np.zeros((len(support.fibres), slopes.shape[1])) for order in orders}
        for order, slope, (live, product) in zip(orders, slopes, across, strict=True):
            environments[order[support.main]][live if len(live) < len(support.fibres) else ...] += slope * product
        rows, degrees = np.zeros((self.size, slopes.shape[1])), support.indices[:, support.main]
        # Work on a few rows at a time, so that they stay in the cache.
        for start in range(0, self.size, step := 1 + _CACHED_NUMBERS // slopes.shape[1]):
            part = slice(start, start + step)
            for derivative, environment in environments.items():
                term = environment[support.fibre_of[part]]
                term *= table[derivative][degrees[part]]
                rows[part] += term
        return {"coefficients": rows}


def _below(index: Order) -> Iterator[Order]:
    return ((*index[:axis], degree - 1, *index[axis + 1 :]) for axis, degree in enumerate(index) if degree)
