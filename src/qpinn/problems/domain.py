"""The axes of a problem with their coordinate transformations, and ways to sample and describe points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from math import isqrt
from typing import Any

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.formulas.expressions import Node, add, differentiate, evaluate, multiply, subtract
from qpinn.limits import MAX_INPUTS

Sampler = Callable[[int, np.random.Generator], Array]
"""A function that draws a given number of points."""

_PRIMES = list(islice((n for n in range(2, MAX_INPUTS**2) if all(n % k for k in range(2, isqrt(n) + 1))), MAX_INPUTS))
MOST_NAMED = 12
"""The largest number of variables that a message or a report lists in full."""
MANY = 8
"""The number of inputs from which random points all lie about equally far from the centre and from every corner."""


@dataclass(frozen=True)
class Axis:
    """A variable's interval, and the coordinate that a model uses for it.

    Without an `origin`, the coordinate is the variable itself. With one, it is the log of the distance from the origin,
    or with `root` its square root, signed so that it rises with the variable. If there is also such a point `far` on
    the upper side, let p be the fraction of the way from `origin` to `far`: the coordinate is logit(p), or with `root`
    arcsin(sqrt(p)).
    """

    name: str
    low: float
    high: float
    origin: float | None = None
    far: float | None = None
    root: bool = False
    is_discrete: bool = False
    """Whether the values are the whole numbers from zero. A coordinate is then rounded to the nearest."""

    @property
    def _side(self) -> float:
        return 1.0 if self.origin is None or self.origin < self.high else -1.0

    @property
    def is_logarithmic(self) -> bool:
        return self.origin is not None and not self.root

    @cached_property
    def formula(self) -> Node:
        """The coordinate, as a formula in the variable."""
        if self.origin is None:
            return self.name
        distance = add(multiply(self._side, self.name), -self._side * float(self.origin))
        if self.far is None:
            return multiply(self._side, ("^", distance, 0.5) if self.root else ("log", distance))
        if self.root:
            return ("asin", ("^", multiply(1 / (self.far - self.origin), distance), 0.5))
        return subtract(("log", distance), ("log", subtract(float(self.far), self.name)))

    def coordinate(self, value: Any) -> Any:
        return evaluate(self.formula, {self.name: value})

    def value(self, coordinate: Any) -> Any:
        if self.origin is None:
            return np.round(coordinate) if self.is_discrete else coordinate
        if self.far is None:
            return self.origin + self._side * (coordinate**2 if self.root else np.exp(self._side * coordinate))
        share = np.sin(coordinate) ** 2 if self.root else 1 / (1 + np.exp(-coordinate))
        return self.origin + (self.far - self.origin) * share

    def slopes(self, value: Array) -> tuple[Array, Array]:
        """The coordinate's first and second derivatives. At a root's origin they are unused, and set to zero."""
        first = differentiate(self.formula, self.name)
        slopes = (evaluate(each, {self.name: value}) for each in (first, differentiate(first, self.name)))
        return tuple(np.where(np.isfinite(slope), slope, 0) for slope in slopes)  # type: ignore[return-value]


def box_of(axes: list[Axis]) -> Box:
    return Box.of([axis.coordinate(axis.low) for axis in axes], [axis.coordinate(axis.high) for axis in axes])


def hammersley(count: int, inputs: int, rng: np.random.Generator) -> Array:
    """Evenly spread points in (0, 1)^inputs: equal steps in the first input, and scrambled Halton digits in the rest.

    SciPy's `qmc` has no such set, and importing it takes longer than most solves.
    """
    points = np.empty((inputs, count))
    points[:1] = (np.arange(count) + rng.uniform()) / count
    for row, base in zip(points[1:], _PRIMES, strict=False):
        values, cell = np.zeros(1), 1.0
        while len(values) < count:
            cell /= base
            digits = rng.permutation(base)[: -(-count // len(values))]
            values = (cell * digits[:, None] + values).ravel()
        row[:] = values[:count] + cell * rng.uniform(size=count)
    return points.T[rng.permutation(count)].clip(1e-6, 1 - 1e-6)


def toward_ends(uniform: Array) -> Array:
    """Map (0, 1) to (-1, 1). Uniform points get the density of Chebyshev nodes, on which polynomial fits are stable."""
    return -np.cos(np.pi * uniform)


def draw_test_points(box: Box, count: int, rng: np.random.Generator) -> Array:
    """Points for measuring a largest error: spread over the box, with many on its faces, edges and corners."""
    unit = np.clip(1.1 * toward_ends(hammersley(count, len(box), rng)), -1, 1)
    # Put every eighth point on a corner. With many inputs, no other point would come near one.
    unit[::8] = np.sign(unit[::8])
    if len(box) >= MANY:
        unit[1::4] = at_all_distances(len(unit[1::4]), len(box), rng)
    return box.from_unit(unit)


def at_all_distances(count: int, inputs: int, rng: np.random.Generator) -> Array:
    """Points of [-1, 1]^inputs whose distances from the centre, and from the main diagonal, are evenly spread.

    The first three are the centre and the two ends of the diagonal.
    """
    radii, leanings = hammersley(count, 2, rng).T[..., None]
    radii[:3], leanings[:3] = np.array([[[0], [1], [1]], [[0.5], [0], [1]]])[:, :count]
    signs = np.where(rng.random((count, inputs)) < leanings, 1, -1)
    return np.asarray(signs * rng.random((count, inputs)) ** (1 / radii.clip(1e-3) - 1) * (radii > 0))


def highest(function: Callable[[Array], Array], box: Box, rng: np.random.Generator, rounds: int) -> Array:
    """The point of the box at which a function is largest, found by coordinate ascent.

    Each round scans along every axis, and moves along the best few. After the third round, each scans a quarter as far
    as the one before.
    """

    def values(points: Array) -> Array:
        return np.nan_to_num(function(points.reshape(-1, len(box))), nan=-np.inf).reshape(points.shape[:-1])

    sample, axes = draw_test_points(box, 256, rng), np.arange(len(box))
    point = sample[values(sample).argmax()]
    for reach in np.minimum(0.25 ** np.arange(-2, rounds - 2), 1):
        lines = (point + 2 * reach * np.outer(np.linspace(-1, 1, 17), box.radius)).clip(box.low, box.high)
        found = values(np.where(axes == axes[:, None], lines[:, None], point))
        ranks = np.argsort(np.argsort(-found.max(axis=0)))
        moved = np.where(ranks < np.arange(len(box) + 1)[:, None], lines[found.argmax(axis=0), axes], point)
        point = moved[values(moved).argmax()]
    return np.asarray(point)


def survey_points(axes: list[Axis], count: int) -> dict[str, Array]:
    """Fixed points for validating a problem, by variable: the centre, both ends, zero, and then random combinations."""
    rng = np.random.default_rng(0)
    values = {}
    for axis in axes:
        spread = np.clip(rng.uniform(-0.15, 1.15, count), 0, 1)
        spread[:3] = 0.5, 0, 1
        values[axis.name] = (1 - spread) * axis.low + spread * axis.high
        values[axis.name][3] = np.clip(0, axis.low, axis.high)
        if axis.is_discrete:
            values[axis.name] = np.resize(np.arange(axis.high + 1.0, dtype=np.float64), count)
    return values


def describe_point(values: dict[str, Array], row: int) -> str:
    return point_in_words({name: column[row] for name, column in values.items()})


def point_in_words(point: Mapping[str, float | str], digits: int = 6) -> str:
    return some_of([f"{name} = {v if isinstance(v, str) else f'{v:.{digits}g}'}" for name, v in point.items()])


def labelled(point: Mapping[str, Any], labels: Mapping[str, Sequence[str]]) -> dict[str, Any]:
    """A point, or arrays of points, with the values of each discrete variable replaced by their names."""
    names = {name: np.array(labels[name])[np.asarray(point[name], int)] for name in point.keys() & labels.keys()}
    return {**point, **{name: each if each.ndim else str(each) for name, each in names.items()}}


def some_of(parts: Sequence[str]) -> str:
    """Join the parts with commas, cutting the list short if it is long."""
    return ", ".join(parts) if len(parts) <= MOST_NAMED else f"{', '.join(parts[:4])} and {len(parts) - 4} more"
