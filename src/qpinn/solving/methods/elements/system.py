"""The collocation system on tensor-product splines. It is square, with one row for each coefficient.

Along each axis the collocation sites are the Gauss points, and one more site for each condition. Each row belongs to
one point of the product of those sites. It imposes the condition of the first axis whose site has one, and otherwise
the equation. All unknowns have the same splines, and each has its own block of rows.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy

from qpinn.arrays import Array, along
from qpinn.polynomials.splines import SplineBasis
from qpinn.problems.boundary import Condition, Relation
from qpinn.solving.methods.elements.factors import Pattern, Solver

# The distance from an interface at which its two sides are evaluated, as a fraction of the axis.
_BESIDE = 1e-11
# The most matrix entries that are factorised. More entries, or splines along three axes, take too much memory.
_MOST_ENTRIES = 6_000_000
# Up to this many basis functions, a dense matrix along an axis is quicker to apply than a sparse one.
_DENSE = 160


class Rows:
    """One relation, evaluated on a tensor-product grid of `places`. Its residual, times `sign`, is added to the
    system's rows from `start` on."""

    def __init__(
        self, relation: Relation, bases: Mapping[int, SplineBasis], places: Mapping[int, Array], start: int, sign: int
    ) -> None:
        self.relation, self.sign, orders = relation, sign, np.array(relation.orders)
        self._bases, self.shape = list(bases.values()), tuple(len(places[axis]) for axis in bases)
        self.rows = slice(start, start + math.prod(self.shape))
        self.points = np.zeros((math.prod(self.shape), orders.shape[1]))
        for axis, grid in zip(bases, np.meshgrid(*(places[axis] for axis in bases), indexing="ij"), strict=True):
            self.points[:, axis] = grid.ravel()
        self.in_space = orders[:, list(bases)]
        self.in_time = orders.sum(axis=1) - self.in_space.sum(axis=1)
        """The order in time of each of the relation's derivatives."""
        self.time_scaling: Array | None = None
        """A factor on each time derivative in each row."""
        self._local = [basis.local(places[axis], orders[:, axis].max()) for axis, basis in bases.items()]
        widths = (columns.shape[1] for columns, _ in self._local)
        self.entries = len(self.points) * len(set(relation.unknowns)) * math.prod(widths)
        self._matrices: dict[tuple[int, int], Any] = {}

    @cached_property
    def columns(self) -> Array:
        """The indices of the coefficients on which each row depends."""
        found = np.zeros((1, 1), int)
        for basis, (columns, _) in zip(self._bases, self._local, strict=True):
            found = (found[:, None, :, None] * basis.size + columns[:, None]).reshape(len(found) * len(columns), -1)
        block = math.prod(basis.size for basis in self._bases)
        return np.hstack([found + block * each for each in np.unique(self.relation.unknowns)])

    @cached_property
    def tables(self) -> Array:
        """The map from the coefficients in `columns` to the relation's derivatives, with shape (rows, orders,
        columns)."""
        found, unknowns = np.ones((1, len(self.in_time), 1)), np.array(self.relation.unknowns)
        for orders, (columns, table) in zip(self.in_space.T, self._local, strict=True):
            product = found[:, None, :, :, None] * table[orders].swapaxes(0, 1)[:, :, None]
            found = product.reshape(len(found) * len(columns), len(orders), -1)
        return np.dstack([found * (unknowns == each)[:, None] for each in np.unique(unknowns)])

    def _matrix(self, place: int, order: int) -> Any:
        """The matrix from coefficients to the derivative of this `order` at the grid's places, along basis `place`."""
        if (place, order) not in self._matrices:
            (columns, table), size = self._local[place], self._bases[place].size
            starts = np.arange(len(columns) + 1) * columns.shape[1]
            found = scipy.sparse.csr_array((table[order].ravel(), columns.ravel(), starts), (len(columns), size))
            self._matrices[place, order] = found.toarray() if size <= _DENSE or len(columns) == 1 else found
        return self._matrices[place, order]

    def dense(self, place: int, order: int) -> Array:
        return found if isinstance(found := self._matrix(place, order), np.ndarray) else found.toarray()

    @cached_property
    def _groups(self) -> list[tuple[int, Array, Any, Any]]:
        """For each order in time: that order, a mask of the derivatives that have it, the coefficients that they need,
        and the matrix from those coefficients to the derivatives."""
        found = []
        for count in set(self.in_time.tolist()):
            tables = self.tables[:, (own := self.in_time == count)].swapaxes(0, 1)
            if len(self.columns) == 1:
                found.append((count, own, self.columns[0], tables[:, 0]))
                continue
            columns, width = np.broadcast_to(self.columns, tables.shape).ravel(), tables.shape[2]
            matrix = scipy.sparse.csr_array((tables.ravel(), columns, np.arange(0, tables.size + 1, width)))
            found.append((count, own, slice(matrix.shape[1]), matrix))
        return found

    def derivatives(self, series: Sequence[Array]) -> Array:
        """The relation's derivatives (orders, rows, stages), from the coefficients (size, stages) of the unknowns and
        of their time derivatives."""
        result = np.empty((len(self.in_time), len(self.points), series[0].shape[1]))
        if len(self._bases) < 2:
            for count, own, needed, matrix in self._groups:
                result[own] = (matrix @ series[count][needed]).reshape(-1, *result.shape[1:])
            return result
        # One matrix product along each axis is much cheaper than the tensor-product tables. Early products are shared
        # between derivatives, so first comes an axis with a single place, which shrinks the array, and then the axes
        # that are innermost in memory, which are the slowest.
        shape, known = [-1, *(basis.size for basis in self._bases), series[0].shape[1]], dict[Any, Array]()
        for row, key in enumerate(zip(self.in_time, self.relation.unknowns, strict=True)):
            found = series[key[0]].reshape(shape)[key[1]]
            for place in sorted(range(len(self.shape)), key=lambda place: (self.shape[place] > 1, -place)):
                if (key := (*key, order := self.in_space[row, place])) not in known:  # type: ignore[assignment]
                    known[key] = along(self._matrix(place, order), found, place)
                found = known[key]
            result[row] = found.reshape(result.shape[1:])
        return result


@dataclass(eq=False)
class Block:
    """The rows of one unknown. `conditions` lists those along each axis. Each condition is a list of one `Rows`, or of
    two for the sides of an interface."""

    equation: Rows
    conditions: list[list[list[Rows]]]
    sites: list[tuple[SplineBasis, Array]]

    @cached_property
    def at_sites(self) -> list[Array]:
        """For each axis, the matrix from coefficients to values at all of its sites."""
        return [basis.matrix(sites).toarray() for basis, sites in self.sites]


class System:
    """All the collocation rows. `time` is the time axis, if any, which has no basis. A condition whose relation is the
    equation itself adds a site at which the equation is collocated."""

    def __init__(
        self,
        equations: Sequence[Relation],
        conditions: Sequence[Condition],
        bases: Mapping[int, SplineBasis],
        time: int | None,
    ) -> None:
        self.bases, self._time = bases, time
        self.shape = tuple(basis.size for basis in bases.values())
        self.size, self.parts, places = len(equations) * math.prod(self.shape), list[Rows](), []
        self.blocks = list[Block]()
        for unknown, equation in enumerate(equations):
            own = [each for each in conditions if each.unknown == unknown]
            places.append(unknown * math.prod(self.shape) + self._add_block(equation, own))
        self.equations = [block.equation for block in self.blocks]
        self._places = np.concatenate(places)
        self._order = np.argsort(self._places)
        self.entries = sum(part.entries for part in self.parts)
        self.work = min(self.entries, self.size * 4 * len(bases)) if len(bases) > 1 else self.entries
        """The work of one evaluation of all the rows."""
        self.can_be_factorised = self.entries <= _MOST_ENTRIES and sum(each.width > 1 for each in bases.values()) < 3
        self._patterns: dict[int, Pattern] = {}

    def _add_block(self, equation: Relation, conditions: Sequence[Condition]) -> Array:
        """Add the rows of one unknown, and return the flat index of each row's site in the sorted grid of sites."""
        bases, sites, inner = self.bases, {}, {}
        for axis, basis in bases.items():
            own = [each for each in conditions if each.axis == axis]
            extra, is_inner = _extra_sites(basis, own), np.array([each.relation is equation for each in own], bool)
            sites[axis], inner[axis] = np.append(basis.gauss, extra), np.append(basis.gauss, extra[is_inner])
        self.parts.append(Rows(equation, bases, inner, self.parts[-1].rows.stop if self.parts else 0, 1))
        block = Block(self.parts[-1], [[] for _ in bases], [(bases[axis], sites[axis]) for axis in bases])
        self.blocks.append(block)
        for axis, place, relation, is_interface, _ in (each for each in conditions if each.relation is not equation):
            places = {other: (inner if other < axis else sites)[other] for other in bases}
            start, beside = self.parts[-1].rows.stop, _BESIDE * np.ptp(bases[axis].breaks) * is_interface
            sides = [
                Rows(relation, bases, places | {axis: np.array([place + sign * beside])}, start, sign)
                for sign in (1, -1)[: 1 + is_interface]
            ]
            self.parts += sides
            block.conditions[list(bases).index(axis)].append(sides)
        # With the rows in the order of their sites, the diagonal holds good pivots and the pattern is nearly symmetric.
        ranks = {axis: np.argsort(np.argsort(each)) for axis, each in sites.items()}
        own_ranks, taken = {axis: list(each[len(bases[axis].gauss) :]) for axis, each in ranks.items()}, []
        inner_ranks = {axis: ranks[axis][np.isin(sites[axis], inner[axis])] for axis in bases}
        taken.append(self._flat(inner_ranks))
        for each in conditions:
            rank = own_ranks[each.axis].pop(0)
            if each.relation is not equation:
                others = {other: (inner_ranks if other < each.axis else ranks)[other] for other in bases}
                taken.append(self._flat(others | {each.axis: np.array([rank])}))
        return np.concatenate(taken)

    def _flat(self, ranks: Mapping[int, Array]) -> Array:
        return reduce(
            lambda a, axis: np.add.outer(a * self.bases[axis].size, ranks[axis]).ravel(), self.bases, np.zeros(1, int)
        )

    def linearise(self, times: Array, series: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The residual (size, stages) at these times, and each part's slopes (orders, rows, stages)."""
        residual, slopes = np.zeros((self.size, len(times))), []
        for part in self.parts:
            derivatives, points = part.derivatives(series), np.repeat(part.points, len(times), axis=0)
            if self._time is not None:
                points[:, self._time] = np.tile(times, len(part.points))
            factors: Any = part.sign
            if part.time_scaling is not None:
                derivatives *= (factors := part.time_scaling[:, None] ** part.in_time[:, None, None])
            values, own = part.relation(points, derivatives.reshape(len(derivatives), -1))
            residual[part.rows] += part.sign * values.reshape(-1, len(times))
            slopes.append(own.reshape(derivatives.shape))
            slopes[-1] *= factors
        return residual, slopes

    def apply(self, slopes: Sequence[Array], series: Sequence[Array]) -> Array:
        """The change in the residual for a change in the series."""
        result = np.zeros(series[0].shape)
        for part, own in zip(self.parts, slopes, strict=True):
            result[part.rows] += np.einsum("ons,ons->ns", own, part.derivatives(series))
        return result

    def _pattern(self, stages: int) -> Pattern:
        if stages not in self._patterns:
            own, pairs = np.arange(stages), []
            for part in self.parts:
                rows = self._places[part.rows, None, None, None] * stages + own[:, None, None]
                pairs.append(
                    np.reshape(np.broadcast_arrays(rows, part.columns[:, None, :, None] * stages + own), (2, -1))
                )
            order = (self._banded_order()[:, None] * stages + own).ravel()
            rows, columns = np.hstack(pairs).astype(np.int32)
            self._patterns[stages] = Pattern(rows, columns, order)
        return self._patterns[stages]

    def _banded_order(self) -> Array:
        """An order of the coefficients that gives a narrow band. Parameter axes vary slowest and the unknowns fastest.
        A periodic axis is interleaved from both ends, so that neighbours across the period stay close."""
        unknowns, *places = np.indices((len(self.blocks), *self.shape)).reshape(len(self.shape) + 1, -1)
        pairs = sorted(zip(self.bases.values(), places, strict=True), key=lambda pair: -pair[0].width)
        folded = [np.minimum(2 * k, 2 * (basis.size - k) - 1) if basis.is_periodic else k for basis, k in pairs]
        return np.lexsort([unknowns, *folded])

    def factorise(self, slopes: Sequence[Array], powers: Array) -> Solver:
        """A solver for the linearised system with all stages coupled. The k-th time derivative is series @ powers[k].

        Raises `LinAlgError` if the system is exactly singular, or not finite.
        """
        stages, entries = powers.shape[1], []
        for part, own in zip(self.parts, slopes, strict=True):
            mixed = own.transpose(1, 0, 2)[..., None] * powers[part.in_time].swapaxes(1, 2)
            block = part.tables.swapaxes(1, 2) @ mixed.reshape(*mixed.shape[:2], -1)
            entries.append(block.reshape(len(block), -1, stages, stages).swapaxes(1, 2).ravel())
        solve = self._pattern(stages).factorise(np.concatenate(entries)[None])
        return lambda target: solve(target[self._order].reshape(-1, 1)).reshape(target.shape)

    def factorise_shifted(self, slopes: Sequence[Array], shifts: Array) -> Solver:
        """A solver that takes one column for each shift, with time derivatives replaced by multiplication by that
        shift. Each part's `slopes` have shape (orders, rows)."""
        counts, entries = np.arange(1 + max(part.in_time.max() for part in self.parts)), []
        for part, own in zip(self.parts, slopes, strict=True):
            by_count = own.T[:, None] * (part.in_time == counts[:, None])
            entries.append((by_count @ part.tables).swapaxes(0, 1).reshape(len(counts), -1))
        solve = self._pattern(1).factorise(shifts[:, None] ** counts @ np.hstack(entries))
        return lambda target: solve(target[self._order])

    def project(self, function: Callable[[Array], Array], inputs: int) -> Array:
        """The least-squares spline coefficients (size of one block, K) of a function with values (points, K)."""
        grids = np.meshgrid(*(basis.nodes for basis in self.bases.values()), indexing="ij")
        points = np.zeros((grids[0].size if grids else 1, inputs))
        for axis, grid in zip(self.bases, grids, strict=True):
            points[:, axis] = grid.ravel()
        values = function(points).reshape(*(len(basis.nodes) for basis in self.bases.values()), -1)
        for place, basis in enumerate(self.bases.values()):
            moved = np.moveaxis(values, place, 0)
            values = np.moveaxis(basis.project(moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, place)
        return values.reshape(math.prod(self.shape), -1)

    def values(self, coefficients: Array) -> Array:
        """The values at the Gauss points, with shape (points, K). They measure size better than the coefficients, which
        greatly exaggerate short waves."""
        values = coefficients.reshape(-1, *self.shape, coefficients.shape[1])
        for place, basis in enumerate(self.bases.values(), 1):
            values = along(basis.at_gauss, values, place)
        return values.reshape(-1, coefficients.shape[1])


def _extra_sites(basis: SplineBasis, conditions: Sequence[Condition]) -> Array:
    """The site of each condition, which is just beside its place. Conditions that share a place are spread towards the
    nearest Gauss point."""
    counts, seen, sites = Counter(each.place for each in conditions), Counter[float](), []
    for _, place, *_ in conditions:
        nearest = basis.gauss[np.abs(basis.gauss - place).argmin()]
        if basis.breaks[0] < place < basis.breaks[-1] and seen[place] % 2:
            nearest = min(basis.gauss[(basis.gauss - place) * (nearest - place) < 0], key=lambda x: abs(x - place))
        sites.append(place + (nearest - place) * max(seen[place] / counts[place], 1e-7))
        seen[place] += 1
    return np.array(sites)
