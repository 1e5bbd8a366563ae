"""Initial and boundary value problems: equations with conditions on the sides of a box or on walls.

The conditions determine whether a problem evolves in time or is steady, and which of its sides are open.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple, Protocol

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.problems.domain import Axis, box_of
from qpinn.problems.geometry import Geometry


class Arguments(NamedTuple):
    """Values of a relation's subexpressions that depend on the unknown, and stay smooth where it changes abruptly."""

    levelling: list[Array]
    """The arguments of functions such as exp and tanh, which vary only where their argument is of order one."""
    divisors: list[Array]
    switches: list[Array]


class Relation(ABC):
    """An equation or a condition, as a residual in the derivatives of the unknowns at a point.

    `unknowns` has the index of the unknown that each derivative in `orders` is taken of.
    """

    orders: Orders
    unknowns: tuple[int, ...]
    has_arguments = is_linear = False

    @property
    def levels(self) -> Sequence[Callable[[Array], Array]]:
        """Level-set functions of points: the relation has a kink or a jump where one of them is zero."""
        return ()

    def arguments(self, points: Array, derivatives: Array) -> Arguments:
        return Arguments([], [], [])

    def balanced(self, points: Array, derivatives: Array, typical: Array) -> tuple[Array, Array]:
        """The residual and its slopes, as from a call, but with the branches of a maximum or a minimum rescaled.

        Each branch is scaled to respond equally to the `typical` changes (orders, N) in the derivatives. That keeps the
        zeros of the residual, and makes its size a measure of the error.
        """
        return self(points, derivatives)

    def residual(self, points: Array, derivatives: Array) -> Array:
        """The residual alone. In many variables, computing its slopes is most of the work."""
        return self(points, derivatives)[0]

    @abstractmethod
    def __call__(self, points: Array, derivatives: Array) -> tuple[Array, Array]:
        """The residual (N,) at points (N, inputs), and its slope (orders, N) in each of the derivatives (orders, N)."""


class Derivative(Relation):
    """The relation that one derivative is zero."""

    is_linear = True

    def __init__(self, order: tuple[int, ...], unknown: int = 0) -> None:
        self.orders, self.unknowns = (order,), (unknown,)

    def __call__(self, points: Array, derivatives: Array) -> tuple[Array, Array]:
        return derivatives[0], np.ones_like(derivatives)


class Condition(NamedTuple):
    """A relation that holds where the coordinate along `axis` is `place`.

    On an interface, the relation's value is continuous across that place instead of zero. In time-stepping, the
    condition's rows go among those of the equation for the unknown with the index `unknown`.
    """

    axis: int
    place: float
    relation: Relation
    is_interface: bool = False
    unknown: int = 0


class Constraint(NamedTuple):
    """A condition on a wall, or at a point or edge that `places` gives as pairs of an axis and a coordinate."""

    relation: Relation
    wall: int | None
    places: tuple[tuple[int, float], ...] = ()


class Feature(NamedTuple):
    """A peak or a front along one axis: a formula changes within a short `width` of `centre`."""

    centre: float
    width: float


class FeatureFinder(Protocol):
    """Places that a sample of points could miss, found from the formulas. Each search runs when it is first needed."""

    def spots(self, open_sides: Sequence[tuple[int, int]]) -> list[dict[int, Feature]]:
        """The places where a formula changes fast. Each has a `Feature` for every axis along which it is narrow."""

    def peaks(self, box: Box) -> Array:
        """The points (N, inputs) of a box at which each term in many variables is highest and lowest.

        A NaN coordinate may have any value.
        """


@dataclass(frozen=True, eq=False)
class BoundaryProblem:
    """Equations with their conditions.

    All numbers are in the coordinates of `axes`, whose ranges say where answers are wanted.
    """

    axes: tuple[Axis, ...]
    equations: tuple[Relation, ...]
    """One for each unknown, in no particular order."""
    conditions: tuple[Condition, ...]
    periodic: frozenset[int]
    breakpoints: tuple[tuple[float, ...], ...]
    """For each axis, the coordinates at which a formula has a kink or a jump."""
    landmarks: FeatureFinder
    densities: frozenset[int]
    """The axes along which the equation is in Fokker-Planck form, so that an edge of the domain must conserve mass."""
    checked: Box
    """The box on which the error is checked. It leaves out a strip beside each condition with a kink."""
    kinked: frozenset[int | None]
    """An entry for each relation with an obstacle, or with a kink that is not aligned with an axis. The entry is the
    axis of the face for a condition on a face, and None for any other relation."""
    names: tuple[str, ...]
    """The names of the unknowns."""
    geometry: Geometry
    constraints: tuple[Constraint, ...]
    unchecked_times: tuple[tuple[float, float], ...] = ()
    """The intervals of time in which the error is not checked, because a condition on a wall has just jumped."""

    @property
    def is_system(self) -> bool:
        return len(self.equations) > 1

    @cached_property
    def is_smooth(self) -> bool:
        """Whether every kink is aligned with an axis, or is in the initial values and is smoothed out by diffusion."""
        return self.kinked <= ({self.time[0]} if self.time and 2 in self.orders else set())

    @property
    def is_linear(self) -> bool:
        relations = (each.relation for own in (self.conditions, self.constraints) for each in own)
        return all(each.is_linear for each in (*self.equations, *relations))

    @property
    def is_on_box(self) -> bool:
        """Whether the domain is the whole box, and all conditions hold on whole faces."""
        return not (self.geometry.walls or self.constraints)

    @property
    def needs_cells(self) -> bool:
        """Whether only the method of cells applies: the domain has walls or conditions at points, or is a box with two
        space axes and no open side, in which a source jumps along a curve."""
        return not self.is_on_box or bool(self.geometry.jumps and not self.open_sides and len(self.space) == 2)

    @cached_property
    def peaks(self) -> Array:
        """The `Landmarks.peaks` in the box, with each free coordinate set to the centre."""
        found = self.landmarks.peaks(self.box)
        return np.where(np.isnan(found), self.box.centre, found)

    @cached_property
    def box(self) -> Box:
        return box_of(list(self.axes))

    @cached_property
    def spots(self) -> list[dict[int, Feature]]:
        return self.landmarks.spots(self.open_sides)

    @cached_property
    def features(self) -> list[list[Feature]]:
        """For each axis, the features of all `spots` along it."""
        return [sorted({spot[axis] for spot in self.spots if axis in spot}) for axis in range(len(self.axes))]

    @cached_property
    def own_orders(self) -> Array:
        """The highest derivative order (unknowns, axes) of each unknown along each axis, over all equations."""
        found = np.zeros((len(self.equations), len(self.axes)), int)
        for equation in self.equations:
            np.maximum.at(found, list(equation.unknowns), equation.orders)
        return found

    @cached_property
    def orders(self) -> list[int]:
        """The highest derivative order along each axis."""
        return [int(order) for order in self.own_orders.max(axis=0)]

    def total_order(self, axis: int) -> int:
        """The number of conditions that the equations call for along an axis."""
        table = signature(self.equations, np.eye(len(self.axes))[axis])
        return int(table[np.arange(len(table)), best_pairing(table)].sum())

    def on_side(self, axis: int, side: int) -> list[Condition]:
        end = (self.box.low, self.box.high)[side][axis]
        return [each for each in self.conditions if each.axis == axis and each.place == end and not each.is_interface]

    def _counts(self, axis: int) -> tuple[int, int, int]:
        """The numbers of conditions along an axis: on the low side, on the high side, and between them."""
        low, high = (len(self.on_side(axis, side)) for side in (0, 1))
        return low, high, sum(each.axis == axis and not each.is_interface for each in self.conditions) - low - high

    def _is_initial(self, axis: int) -> bool:
        """Whether the conditions along this axis are initial conditions.

        They are if one side gives the unknowns and all their derivatives below the equations' orders.
        """
        orders, own = self.own_orders[:, axis], [each for each in self.conditions if each.axis == axis]
        *sides, between = self._counts(axis)
        # An unknown with no derivative along the axis needs no condition, but may have one.
        return (
            axis not in self.periodic
            and not between + min(sides)
            and 0 < self.total_order(axis) <= max(sides) <= orders.clip(1).sum()
            and any(each[axis] == sum(each) == max(orders) for equation in self.equations for each in equation.orders)
            and all(
                not c.is_interface and each[axis] == sum(each) < max(orders[unknown], 1)
                for c in own
                for each, unknown in zip(c.relation.orders, c.relation.unknowns, strict=True)
            )
        )

    def _is_closed(self, axis: int, *, or_open: bool) -> bool:
        """Whether the sides of this axis have the conditions that the order calls for, split about evenly.

        With `or_open`, a side may instead have none.
        """
        (low, high, between), order = self._counts(axis), self.orders[axis]
        if axis in self.periodic or not order:
            return not low + high + between
        if or_open and not between and (order == 1 or not low * high):
            return all(count == 0 or order // 2 <= count <= (order + 1) // 2 for count in (low, high))
        return low + high + between == order and (len(self.axes) == 1 or (not between and abs(low - high) <= 1))

    @cached_property
    def time(self) -> tuple[int, int] | None:
        """The axis along which the problem evolves, whatever its name, and the side on which it starts; or None."""
        axes = range(len(self.axes))
        for axis in filter(self._is_initial, axes):
            is_plain = self.is_on_box and not self.is_system
            if not is_plain or all(self._is_closed(other, or_open=True) for other in axes if other != axis):
                return axis, int(not self.on_side(axis, 0))
        return None

    @property
    def is_steady(self) -> bool:
        """Whether the problem does not evolve, and has exactly the conditions that its order calls for."""
        moving = [axis for axis, order in enumerate(self.orders) if order]
        if len(moving) == 1 and moving[0] not in self.periodic and sum(self._counts(moving[0])) == max(self.orders):
            return self.time is None and all(each.axis == moving[0] for each in self.conditions)
        return self.time is None and all(self._is_closed(axis, or_open=False) for axis in range(len(self.axes)))

    @property
    def space(self) -> list[int]:
        """The axes other than time, including those of ranged parameters."""
        return [axis for axis in range(len(self.axes)) if not self.time or axis != self.time[0]]

    @cached_property
    def open_sides(self) -> list[tuple[int, int]]:
        """The open sides of a problem that evolves, as (axis, side).

        A side is open if it has no condition, although the equation has a derivative along its axis.
        """
        axes = [axis for axis in self.space if self.time and self.orders[axis] and axis not in self.periodic]
        return [(axis, side) for axis in axes for side in (0, 1) if self.is_on_box and not self.on_side(axis, side)]


def is_unchecked_time(unchecked_times: Sequence[tuple[float, float]], times: Array) -> Array:
    return np.asarray(
        np.any(
            [np.zeros(len(times), bool), *((low <= times) & (times <= high) for low, high in unchecked_times)], axis=0
        )
    )


def signature(equations: Sequence[Relation], weights: Array) -> Array:
    """The signature matrix: the highest derivative order of each unknown (column) in each equation (row).

    Each axis counts towards an order with its weight. The entry is -inf if the equation lacks the unknown.
    """
    table = np.full((len(equations), len(equations)), -np.inf)
    for row, equation in zip(table, equations, strict=True):
        np.maximum.at(row, list(equation.unknowns), np.array(equation.orders) @ weights)
    return table


def best_pairing(table: Array) -> Array:
    """Solve the assignment problem: a different column for each row, such that the sum of the entries is largest.

    The result includes an entry of -inf only if every assignment does.
    """
    table = table.clip(-1e9)
    # For a few rows, trying every permutation takes far less time than importing SciPy's optimisers.
    if len(table) <= 6:
        pairings = np.array(list(permutations(range(table.shape[1]), len(table))))
        return np.asarray(pairings[table[np.arange(len(table)), pairings].sum(axis=1).argmax()])
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(table, maximize=True)[1])
