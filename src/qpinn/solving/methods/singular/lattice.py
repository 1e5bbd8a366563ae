"""The lattice on which a singular control problem is marched, with the limits and the costs of control on it."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.singular import SingularEquation

Window = tuple[slice, ...]
Costs = list[tuple[Array, Array]]
"""For each controlled state, the cumulative costs of raising and of lowering it: the integrals of its slope limits."""

_ROUNDING = 1e-9


def fitting_spacing(equation: SingularEquation, wanted: float) -> float:
    """A spacing of at most `wanted` that puts lattice points on the limits, or as near to them as possible."""
    low, high = equation.limits.T
    spans = np.append(high - low, equation.total - low.sum())
    if spans.max() < wanted:
        return wanted
    span = spans[spans >= wanted][0]
    least = int(np.ceil(span / wanted - _ROUNDING))
    spacings = span / np.arange(least, least + max(least // 4, 10))
    misses = ((spans / spacings[:, None] + _ROUNDING) % 1).max(axis=1) * spacings
    return float(spacings[np.argmin(misses.round(9))])


def controlled_lines(equation: SingularEquation, spacing: float) -> list[Array]:
    """The points of each controlled state: from 0 to 1 or just past them, with a point on its lower limit."""
    return [
        low + spacing * np.arange(-np.ceil(low / spacing - _ROUNDING), np.ceil((1 - low) / spacing - _ROUNDING) + 1)
        for low in equation.limits[:, 0]
    ]


def oriented(values: Array, axis: int, side: int) -> Array:
    """A view with this axis last, ordered in the direction that raises the state (side 0) or lowers it (side 1)."""
    return values.swapaxes(axis, -1)[..., :: 1 - 2 * side]


def apply_control(values: Array, costs: Costs) -> Array:
    """Replace each value, in place, by the best that control can reach from it net of costs. That is a running
    maximum."""
    for axis, sides in enumerate(costs, values.ndim - len(costs)):
        for side, cost in enumerate(sides):
            values -= cost
            against = oriented(values, axis, 1 - side)
            np.maximum.accumulate(against, axis=-1, out=against)
            values += cost
    return values


class Lattice:
    """The tensor product of `lines`, which hold the points of each state. Those of the controlled states share one
    uniform `spacing`. `unused` is how far their sum is below its limit."""

    def __init__(self, equation: SingularEquation, lines: Sequence[Array], spacing: float) -> None:
        self.equation, self.lines, self.spacing = equation, list(lines), spacing
        self.shape, self.mesh = tuple(map(len, lines)), np.ix_(*lines)
        self.controlled = range(len(lines) - len(equation.limits), len(lines))
        self.shares = self.mesh[self.controlled[0] :]
        self.unused = np.asarray(equation.total - sum(self.shares))

    def part(self, window: Window) -> "Lattice":
        return Lattice(self.equation, [line[own] for line, own in zip(self.lines, window, strict=True)], self.spacing)

    def room(self, direction: Sequence[int], *, forced: bool = False) -> Array:
        """How many steps in this direction (an offset for each state) stay within the limits, as an array that
        broadcasts to the lattice. If `forced`, only those limits count that the states could cross without control."""
        moves, room = direction[self.controlled[0] :], np.array(np.inf)
        for own, move, (low, high) in zip(self.shares, moves, self.equation.limits, strict=True):
            if move and not (forced and (low == 0 if move < 0 else high == 1)):
                room = np.minimum(room, own - low if move < 0 else high - own)
        if sum(moves) > 0 and not (forced and self.equation.total == 1):
            room = np.minimum(room, self.unused / sum(moves))
        return np.asarray(room / self.spacing + _ROUNDING)

    def direction(self, axis: int, side: int) -> tuple[int, ...]:
        """The unit offset that raises a state (side 0) or lowers it (side 1)."""
        return tuple((1 - 2 * side) * (other == axis) for other in range(len(self.shape)))

    @cached_property
    def is_allowed(self) -> Array:
        allowed = np.ones(self.shape, bool)
        for axis, side in product(self.controlled, (0, 1)):
            allowed &= self.room(self.direction(axis, side)) >= 0
        return allowed

    def costs(self, values: Array) -> Costs:
        """The costs of control, which depend on the slopes of these `values` along the other controlled states. Those
        are forward differences, as paying a cost raises the other shares."""
        slopes = [np.zeros(())] * len(self.controlled)
        if len(slopes) > 1:
            slopes = [
                np.diff(values, axis=a).take(range(n), a, mode="clip") / self.spacing for a, n in enumerate(self.shape)
            ]
        costs = []
        for place, axis in enumerate(self.controlled):
            limits = self.equation.slope_limits(place, self.shares, slopes)
            up, down = (self.spacing * (each.cumsum(axis) - (each + each.take([0], axis)) / 2) for each in limits)
            costs.append((np.broadcast_to(up, self.shape), np.broadcast_to(down, self.shape)))
        return costs

    def near(self, is_held: Array, margin: int) -> Array:
        """A mask of the allowed points within `margin` spacings of those in `is_held`, along the controlled states."""
        for axis in self.controlled:
            first, last = (oriented(is_held, axis, side).argmax(axis=-1, keepdims=True) for side in (0, 1))
            places, has_any = np.arange(self.shape[axis]), is_held.any(axis, keepdims=True)
            is_held = ((places >= first - margin) & (places[::-1] >= last - margin)).swapaxes(axis, -1) & has_any
        return np.asarray(is_held & self.is_allowed)

    def around(self, is_stepped: Array) -> Window:
        """The smallest window that contains the points in `is_stepped` and their neighbours."""
        spans = (
            np.flatnonzero(np.moveaxis(is_stepped, a, 0).reshape(n, -1).any(axis=1)) for a, n in enumerate(self.shape)
        )
        return tuple(
            slice(max(each[0] - 1, 0), min(each[-1] + 2, n)) for each, n in zip(spans, self.shape, strict=True)
        )
