"""A PDE's equations, conditions and data, as scaled residuals."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array, Box, Orders, order_of
from qpinn.pde.operators import Operator
from qpinn.problems.base import Term
from qpinn.problems.domain import Axis, box_of, describe_point, hammersley, toward_ends
from qpinn.problems.geometry import Geometry, flattened

Face = tuple[int, float]
"""An axis and a position on it: 0 for its low end, 1 for its high end, or a fraction of the way between them."""

# Three fixed sets of multiples of the typical derivatives, at which an operator's `strength` is measured.
_TRIALS = np.random.default_rng(0).uniform(0.5, 1.5, (3, 64)) * np.array([[1] * 64, [1, -1] * 32, [-1] * 64])


@dataclass(frozen=True)
class Frame:
    """The coordinates and scales that a PDE's terms share.

    Each unknown equals its entry of `sizes` times its model. `constants` holds the current values of the fitted
    constants, and `guesses` their first guesses, which set the scales of the residuals.
    """

    axes: Sequence[Axis]
    geometry: Geometry
    sizes: tuple[float, ...]
    constants: Mapping[str, float]
    guesses: Mapping[str, float]
    widened: tuple[Box, Callable[[Array], Array]] | None = None
    """A box that extends past the open sides, and a function that gives the residual's weight at points in it."""

    @cached_property
    def box(self) -> Box:
        return self.widened[0] if self.widened else box_of(list(self.axes))

    def variables(self, points: Array) -> dict[str, Array]:
        return {axis.name: axis.value(column) for axis, column in zip(self.axes, points.T, strict=True)}

    def place(self, face: Face) -> float:
        axis, share = face
        return self.box.low[axis] * (1 - share) + self.box.high[axis] * share

    def sizes_in(self, operator: Operator) -> Array:
        """A column with the size of the unknown that each of the operator's derivatives is taken of."""
        return np.array(self.sizes)[list(operator.unknowns), None]

    def points_on(self, faces: Sequence[Face], count: int, rng: np.random.Generator, wall: int | None = None) -> Array:
        """Draw points where these faces, and the wall if one is given, all meet. With walls, there may be none."""
        places = [(face[0], self.place(face)) for face in faces]
        if self.geometry.walls:
            return self.geometry.draw(flattened(self.box, places), wall, count, rng)
        unit, free = np.zeros((count, len(self.axes))), [a for a in range(len(self.axes)) if a not in dict(faces)]
        unit[:, free] = toward_ends(hammersley(count, len(free), rng).clip(1e-4, 1 - 1e-4))
        points = self.box.from_unit(unit)
        for axis, place in places:
            points[:, axis] = place
        return points


@dataclass(eq=False)
class OperatorTerm(Term):
    """An equation or a condition, scaled so that no choice of units and no factor on it changes the residual.

    At each point, the operator is divided by its `strength`: its response to a change in the solution that is as large
    as the solution and spread over the box. A condition holds where its `faces` meet, or on the wall with the index
    `wall`. A term with neither is an equation.
    """

    name: str
    operator: Operator
    frame: Frame
    faces: tuple[Face, ...] = ()
    wall: int | None = None
    weight: float = 1.0
    share: float = 1.0
    period: Array | None = None
    vanishes: bool = True
    rough_faces: Sequence[Face] = ()
    without_normal: Operator | None = None
    """For a condition on a wall, the operator with a constant in place of the normal. Searches for features use it, as
    the normal's own poles and corners lie elsewhere and are not part of the condition's data."""
    orders: Orders = field(init=False)

    def __post_init__(self) -> None:
        self.orders, self.traceable = self.operator.orders, self.operator.traceable
        self.unknowns = self.operator.unknowns

    @property
    def is_equation(self) -> bool:
        return not self.faces and self.wall is None

    @property
    def face(self) -> Face | None:
        """The face, if this is a condition on one whole face, and otherwise None."""
        return self.faces[0] if len(self.faces) == 1 else None

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        points = self.frame.points_on(self.faces, count, rng, self.wall)
        weights = self.frame.widened[1](points) if self.frame.widened else np.ones(count)
        for axis, side in self.rough_faces:
            # Reduce the weight near a kink. No polynomial can follow it as it is smoothed out, and trying spoils the
            # fit elsewhere.
            distance = np.abs(self.frame.box.to_unit(points)[:, axis] - (2 * side - 1)) / 2
            weights *= np.minimum(1, 0.02 + 5 * distance)
        return points, weights

    def trials(self, points: Array) -> Iterator[tuple[Array, Array]]:
        """For a few sets of typical derivatives, yield the operator's value and its response (orders, N) to a typical
        change in each derivative."""
        lengths = np.prod(self.frame.box.radius ** np.array(self.orders), axis=1, keepdims=True)
        typical, values = (
            self.frame.sizes_in(self.operator) / lengths,
            self.frame.variables(points) | dict(self.frame.guesses),
        )
        for trial in _TRIALS:
            derivatives = np.resize(trial, (len(typical), 1)) * typical * np.ones(len(points))
            with np.errstate(all="ignore"):
                residual, slopes = self.operator(values, derivatives)
                changes = np.abs(slopes) * typical
            yield np.broadcast_to(residual, len(points)), changes

    def strength(self, points: Array) -> Array:
        """How much the operator changes at each point when the unknowns change by their own size."""
        strengths = [changes.sum(axis=0) for _, changes in self.trials(points)]
        strength = np.nan_to_num(strengths, nan=0, posinf=0).max(axis=0)
        return np.where(strength > 0, strength, strength.max() or 1.0)

    def prepare(self, points: Array) -> Any:
        return self.frame.variables(points) | dict(self.frame.constants), self.weight / self.strength(points)

    def with_constants(self, prepared: Any, constants: Mapping[str, Any]) -> Any:
        return prepared[0] | dict(constants), prepared[1]

    def linearize(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        (values, scale), sizes = prepared, self.frame.sizes_in(self.operator)
        residual, slopes = self.operator(values, sizes * derivatives)
        return scale * residual, sizes * scale[None] * slopes

    def describe(self, point: Array) -> str:
        return describe_point(self.frame.variables(point[None]), 0)


class DataTerm(Term):
    """The misfit to measurements of one unknown, which has the index `unknown`."""

    name = "data"
    traceable = True
    vanishes = False

    def __init__(self, points: Array, measured: Array, weight: float, unknown: int = 0) -> None:
        self._points, self._weight = points, weight
        self.orders, self.unknowns = (order_of(points.shape[1]),), (unknown,)
        # Repeated measurements at one point are replaced by their mean, which gives the same fit.
        repeats: dict[bytes, list[float]] = {}
        for point, value in zip(points, measured, strict=True):
            repeats.setdefault(point.tobytes(), []).append(value)
        self._targets = {key: np.mean(values) for key, values in repeats.items()}

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._points, np.ones(len(self._points))

    def prepare(self, points: Array) -> Array:
        return np.array([self._targets[point.tobytes()] for point in points])

    def linearize(self, prepared: Array, derivatives: Array) -> tuple[Array, Array]:
        return self._weight * (derivatives[0] - prepared), np.full(derivatives.shape, self._weight)


class Flatness(Term):
    """A weak penalty on the slope along one axis. With the conditions, it gives a nonlinear solve a smooth start."""

    name = "flatness"

    def __init__(self, frame: Frame, axis: int) -> None:
        self._frame, self.orders, self.share = frame, (order_of(len(frame.axes), axis),), 1 / len(frame.axes)
        self._weight = 0.03 * frame.box.radius[axis]

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._frame.points_on((), count, rng), np.ones(count)

    def prepare(self, points: Array) -> None:
        return None

    def linearize(self, prepared: None, derivatives: Array) -> tuple[Array, Array]:
        return self._weight * derivatives[0], np.full(derivatives.shape, self._weight)
