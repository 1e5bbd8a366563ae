"""Array types and small array functions that every layer shares."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qpinn.errors import InputError, quoted

Array = NDArray[Any]

Order = tuple[int, ...]
"""A partial derivative, as the number of times each input is differentiated."""

Orders = tuple[Order, ...]


def order_of(inputs: int, *axes: int) -> Order:
    """Return the `Order` of the derivative taken once along each of `axes`. An axis may repeat."""
    return tuple(axes.count(axis) for axis in range(inputs))


def namespace(array: Any) -> ModuleType:
    """Return `numpy` or `jax.numpy`, whichever owns `array`, so that one formula serves both."""
    return array.__array_namespace__()


def finite_array(values: Any, name: str, dimensions: int | None = None) -> Array:
    """Convert a user's values to an array of finite real numbers, with at least one axis or exactly `dimensions`."""
    try:
        array = (
            np.zeros(0)
            if np.iscomplexobj(values)
            else np.array(values, float, ndmin=1 if dimensions is None else dimensions)
        )
    except (TypeError, ValueError):
        array = np.zeros(0)
    if dimensions not in (None, array.ndim) or not array.size or not np.isfinite(array).all():
        axes = "" if dimensions is None else f" with {dimensions} axes"
        raise InputError(f"{name}: {quoted(values)} is not an array of finite real numbers{axes}. Give one.")
    return array


@dataclass(frozen=True)
class Box:
    """An interval for each input."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, low: Any, high: Any) -> "Box":
        return cls(tuple(map(float, low)), tuple(map(float, high)))

    @classmethod
    def unit(cls, inputs: int) -> "Box":
        return cls((-1.0,) * inputs, (1.0,) * inputs)

    def __len__(self) -> int:
        return len(self.low)

    @property
    def centre(self) -> Array:
        return np.add(self.high, self.low) / 2

    @property
    def radius(self) -> Array:
        return np.subtract(self.high, self.low) / 2

    def to_unit(self, points: Array) -> Array:
        """Map points (N, inputs) so that the box becomes [-1, 1] on every axis."""
        return (points - self.centre) / self.radius

    def from_unit(self, points: Array) -> Array:
        return self.centre + self.radius * points

    def cut(self, axis: int, edge: float) -> tuple["Box", "Box"]:
        """Return the two parts of the box that lie below and above `edge` along this axis."""
        middle = ((*ends[:axis], edge, *ends[axis + 1 :]) for ends in (self.high, self.low))
        return Box(self.low, next(middle)), Box(next(middle), self.high)

    def scaled(self, factors: Array) -> "Box":
        return Box.of(self.centre - factors * self.radius, self.centre + factors * self.radius)


def exprel(x: Any) -> Array:
    """Return (exp(x) - 1)/x, which is 1 at zero. SciPy has this too, but importing its special functions takes longer
    than most solves."""
    x = np.where(x == 0, 1e-300, x)
    return np.asarray(np.expm1(x) / x)


def central_slopes(function: Callable[[Array], Array], at: Array) -> Array:
    """Differentiate a pointwise function with respect to each row of `at` (rows, points), by central differences."""
    steps = 1e-6 * (np.abs(at).max(axis=1) + 1e-3 * np.abs(at).max() + 1e-12)
    shifts = np.diag(steps)[:, :, None]
    return np.array([(function(at + shift) - function(at - shift)) / (2 * shift.sum()) for shift in shifts])


def along(matrix: Any, tensor: Array, axis: int) -> Array:
    """Multiply a tensor by a matrix, which may be sparse, along one axis."""
    before, after = tensor.shape[:axis], tensor.shape[axis:][1:]
    if isinstance(matrix, np.ndarray) and not after:
        return np.asarray(tensor @ matrix.T)
    if isinstance(matrix, np.ndarray) and math.prod(after) > 1:
        # A real matrix acts on the real and imaginary parts side by side.
        flat = np.ascontiguousarray(tensor).reshape(math.prod(before), tensor.shape[axis], -1)
        is_split = flat.dtype == complex and matrix.dtype == float
        found = (matrix @ flat.view(float)).view(complex) if is_split else matrix @ flat
        return np.asarray(found.reshape(*before, len(matrix), *after))
    if math.prod(before) == 1:
        return np.asarray(matrix @ tensor.reshape(tensor.shape[axis], -1)).reshape(*before, -1, *after)
    moved = np.moveaxis(tensor, axis, 0)
    return np.moveaxis((matrix @ moved.reshape(len(moved), -1)).reshape(-1, *moved.shape[1:]), 0, axis)


def is_definite(matrices: Array, least: float) -> bool:
    """Whether all eigenvalues are above `least`. A Cholesky factorisation tests this ten times faster than computing
    them."""
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrices - least * np.eye(matrices.shape[-1]))).all())
    except np.linalg.LinAlgError:
        return False
