"""The rows of the least-squares problem on cells: the equations, the conditions, and the jumps between cells.

Each residual is scaled to be about the error that it causes, in the unknowns' units. Every equation, condition and
joint (a face between two cells) counts by its mean square on each cell, however small the cell. Only with that
weighting does least squares converge to the right solution at a re-entrant corner.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array, Order, order_of
from qpinn.problems.base import Data
from qpinn.problems.boundary import BoundaryProblem, Constraint, Relation
from qpinn.problems.geometry import flattened, within
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.factors import Block
from qpinn.solving.methods.cells.function import CellFunction
from qpinn.solving.methods.cells.mesh import Joint, joints

# Derivatives are scaled for the longest wave in a cell, which has this many radians in the cell's `reach`. If they were
# scaled for shorter waves, the fit would neglect the equation in order to satisfy the conditions.
_WAVES = 1.0

Coefficients = Sequence[Array]
"""The coefficients of each cell, with shape (unknowns, size)."""
Tables = dict[Order, Array]


class Rows(ABC):
    """A group of rows that involves one or two `cells`.

    `is_value` marks rows that compare values of the unknowns, whose residuals are therefore errors themselves. `roots`
    are the square roots of the points' weights. A residual that consists of the shortest waves is multiplied by
    `damping` to estimate its error.
    """

    cells: tuple[int, ...]
    points: Array
    roots: Array
    is_value, damping = False, 1.0

    @abstractmethod
    def residual(self, coefficients: Coefficients) -> Array: ...

    @abstractmethod
    def linearise(self, coefficients: Coefficients) -> Block: ...


@dataclass(eq=False)
class Linear(Rows):
    block: Block
    points: Array
    target: Array | float = 0.0
    is_value: bool = False
    damping: float = 1.0

    def __post_init__(self) -> None:
        self.cells, self.roots = tuple(self.block), np.full(len(self.points), len(self.points) ** -0.5)

    def residual(self, coefficients: Coefficients) -> Array:
        return np.asarray(
            sum(entries @ coefficients[cell].ravel() for cell, entries in self.block.items()) - self.target
        )

    def linearise(self, coefficients: Coefficients) -> Block:
        return self.block


class OfRelation(Rows):
    """The rows of one relation on the `cell` with index `number`. The `weights` are set by each linearisation."""

    def __init__(
        self, relation: Relation, number: int, cell: Cell, rule: tuple[Array, Array], units: Array, tables: Tables
    ) -> None:
        self.relation, self.cells, self.points, self.tables = relation, (number,), rule[0], tables
        self.is_value, self.roots, self._units, self._reach = (
            not np.any(relation.orders),
            rule[1] ** 0.5,
            units,
            cell.reach,
        )
        self.weights = np.ones(len(self.points))

    def _derivatives(self, coefficients: Coefficients) -> Array:
        own, pairs = coefficients[self.cells[0]], zip(self.relation.orders, self.relation.unknowns, strict=True)
        return np.array([self.tables[order] @ own[k] for order, k in pairs])

    def typical(self, waves: Sequence[int] | float = _WAVES) -> Array:
        """The size of each of the relation's derivatives, for a wave with `waves` radians in the cell's `reach`."""
        sizes = np.prod(np.divide(waves, self._reach) ** np.array(self.relation.orders), axis=1)
        return np.asarray(self._units[list(self.relation.unknowns)] * sizes)

    def residual(self, coefficients: Coefficients) -> Array:
        return np.asarray(self.weights * self.relation(self.points, self._derivatives(coefficients))[0])

    def weights_for(self, slopes: Array, waves: Sequence[int] | float = _WAVES) -> Array:
        """The row weights that convert a residual into the error that it causes, if it is a wave of this wavenumber."""
        strength = self.typical(waves) @ np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
        # The floor is for coefficients that vanish at a point, or at the first guess.
        return np.asarray(self.roots / np.maximum(strength, np.median(strength) / 100 or strength.max() or 1.0))

    def block_for(self, slopes: Array, waves: Sequence[int] | float = _WAVES) -> Block:
        self.weights, slopes = self.weights_for(slopes, waves), np.nan_to_num(slopes, posinf=0, neginf=0)
        entries = np.zeros((len(self._units), *self.tables[self.relation.orders[0]].T.shape))
        for order, unknown, slope in zip(self.relation.orders, self.relation.unknowns, slopes, strict=True):
            entries[unknown] += self.tables[order].T * (slope * self.weights)
        return {self.cells[0]: entries.reshape(-1, len(self.points)).T}

    def linearise(self, coefficients: Coefficients) -> Block:
        return self.block_for(self.relation(self.points, self._derivatives(coefficients))[1])


class OfRoughEquation(OfRelation):
    """The rows of an equation with a jump or an obstacle: the residual's components along orthonormal polynomials, each
    scaled to the error that it causes. The branches of a `max` or `min` are first scaled alike.

    At a jump or an obstacle a residual remains, in short waves that cause little error. If those counted in full, the
    fit would reduce them at the cost of errors in the conditions and joints.
    """

    def __init__(self, relation: Relation, number: int, cell: Cell, units: Array, tables: Tables) -> None:
        super().__init__(relation, number, cell, cell.rule, units, tables)
        self._waves, self.is_value, (shares, basis) = cell.degrees, False, cell.orthonormal
        self._components = basis.T / shares.clip(_WAVES / max(cell.degrees))[:, None] ** max(map(sum, relation.orders))

    def _at(self, coefficients: Coefficients) -> tuple[Array, Array]:
        return self.relation.balanced(self.points, self._derivatives(coefficients), self.typical(self._waves)[:, None])

    def residual(self, coefficients: Coefficients) -> Array:
        return np.asarray(self._components @ (self.weights * self._at(coefficients)[0]))

    def linearise(self, coefficients: Coefficients) -> Block:
        block = self.block_for(self._at(coefficients)[1], self._waves)
        return {cell: self._components @ entries for cell, entries in block.items()}


def _of_unknown(table: Array, unknown: int, units: Array) -> Array:
    return np.kron(np.arange(len(units)) == unknown, table / units[unknown])


def equation_rows(
    relations: Sequence[Relation], cells: Sequence[Cell], units: Array, weight: float = 1.0
) -> Iterator[Rows]:
    for number, cell in enumerate(cells if relations else ()):
        tables = cell.tables(cell.inside, tuple(order for each in relations for order in each.orders))
        rule = cell.inside, cell.rule[1] * weight**2
        yield from (OfRelation(each, number, cell, rule, units, tables) for each in relations if len(cell.inside))


def rough_rows(relations: Sequence[Relation], cells: Sequence[Cell], units: Array) -> Iterator[Rows]:
    for number, cell in enumerate(cells):
        tables = cell.tables(cell.inside, tuple(order for each in relations for order in each.orders))
        yield from (OfRoughEquation(each, number, cell, units, tables) for each in relations if len(cell.inside))


def condition_rows(problem: BoundaryProblem, cells: Sequence[Cell], units: Array) -> Iterator[Rows]:
    on_faces = [Constraint(c.relation, None, ((c.axis, c.place),)) for c in problem.conditions if not c.is_interface]
    for relation, wall, places in [*on_faces, *problem.constraints]:
        for number, cell in enumerate(cells):
            if wall is not None:
                points = cell.on_wall(wall)
            elif all(cell.box.low[axis] <= place <= cell.box.high[axis] for axis, place in places):
                box = flattened(cell.box, places)
                points = cell.sample(box).inside if box.radius.any() else np.array([box.low])
            else:
                continue
            if len(points):
                rule = points, np.full(len(points), 1 / len(points))
                yield OfRelation(relation, number, cell, rule, units, cell.tables(points, relation.orders))
    for joint in joints(problem, cells):
        yield from _joint_rows(problem, cells, joint, units)


def _joint_rows(problem: BoundaryProblem, cells: Sequence[Cell], joint: Joint, units: Array) -> Iterator[Rows]:
    """The rows that make each unknown continuous across a joint, along with its normal derivatives below its order."""
    first, second, axis = cells[joint.first], cells[joint.second], joint.axis
    points = max(first, second, key=lambda cell: cell.size).sample(joint.box).inside
    counts = problem.own_orders[:, axis].clip(int(joint.shift.any()))
    orders = tuple(order_of(len(joint.box), *[axis] * count) for count in range(counts.max()))
    if not (len(points) and orders):
        return
    sides = [
        (joint.first, 1, first.tables(points, orders)),
        (joint.second, -1, second.tables(points + joint.shift, orders)),
    ]
    for count, order in enumerate(orders):
        weight = (max(first.reach[axis], second.reach[axis]) / _WAVES) ** count / len(points) ** 0.5
        for unknown in np.flatnonzero(counts > count).tolist():
            block: Block = {}
            for number, sign, tables in sides:
                block[number] = block.get(number, 0) + _of_unknown(sign * weight * tables[order], unknown, units)
            yield Linear(
                block, points, is_value=not count, damping=min(first.degrees[axis], second.degrees[axis]) ** -count
            )


def ridge_rows(cells: Sequence[Cell], units: Array, ridge: float) -> Iterator[Linear]:
    for number, cell in enumerate(cells):
        yield _on_coefficients(number, cell, np.outer(1 / units, cell.ridge(ridge)).ravel(), 0.0)


def nearness_rows(function: CellFunction, units: Array, weight: float) -> Iterator[Rows]:
    for number, (cell, own) in enumerate(zip(function.cells, function.coefficients, strict=True)):
        yield _on_coefficients(number, cell, np.repeat(weight / units, cell.size), own.ravel())


def _on_coefficients(number: int, cell: Cell, weights: Array, target: Array | float) -> Linear:
    return Linear({number: np.diag(weights)}, np.tile(cell.box.centre, (len(weights), 1)), weights * target)


def data_rows(data: Data, weight: float, cells: Sequence[Cell], units: Array) -> Iterator[Rows]:
    left, weight = np.ones(len(data.points), bool), weight / len(data.points) ** 0.5
    for number, cell in enumerate(cells):
        own = left & within(cell.tile, data.points)
        left &= ~own
        for unknown in np.unique(data.unknowns[own]):
            points, values = (each[own & (data.unknowns == unknown)] for each in (data.points, data.values))
            block = {number: _of_unknown(weight * cell.values(points), unknown, units)}
            yield Linear(block, points, weight * values / units[unknown])


def error_weights(problem: BoundaryProblem, points: Array) -> Array:
    """The weight of an error at each point: 1 on the checked domain, falling to 0 towards a condition with a kink."""
    box, checked = problem.box, problem.checked
    with np.errstate(all="ignore"):
        shares = [
            (points - box.low) / np.subtract(checked.low, box.low),
            (box.high - points) / np.subtract(box.high, checked.high),
        ]
    return np.asarray(np.nan_to_num(shares, nan=1, posinf=1, neginf=1).clip(0, 1).prod(axis=(0, 2)) ** 2)
