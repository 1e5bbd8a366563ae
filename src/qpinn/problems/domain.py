"""The axes of a problem, and points on them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.formulas.expressions import Node, add, evaluate, multiply
from qpinn.limits import MAX_INPUTS

Sampler = Callable[[int, np.random.Generator], Array]
"""Draws a number of points."""

_PRIMES = list(islice((n for n in range(2, MAX_INPUTS**2) if all(n % k for k in range(2, n))), MAX_INPUTS))


@dataclass(frozen=True)
class Axis:
    """A variable's interval, and the coordinate in which a model sees it.

    With an `origin` outside the interval the coordinate is the log of the distance from it, signed so that it rises
    with the variable. Otherwise it is the variable itself.
    """

    name: str
    low: float
    high: float
    origin: float | None = None

    @property
    def formula(self) -> Node:
        """The coordinate, as a function of the variable's name."""
        if self.origin is None:
            return self.name
        side = 1.0 if self.origin < self.high else -1.0
        return multiply(side, ("log", add(multiply(side, self.name), -side * float(self.origin))))

    def coordinate(self, value: Any) -> Any:
        return evaluate(self.formula, {self.name: value})

    def value(self, coordinate: Any) -> Any:
        if self.origin is None:
            return coordinate
        return self.origin + np.exp(coordinate) if self.origin < self.high else self.origin - np.exp(-coordinate)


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
    """Carry (0, 1) to (-1, 1) with the density of Chebyshev nodes, on which polynomial fits are stable."""
    return -np.cos(np.pi * uniform)


def probe_points(box: Box, count: int, rng: np.random.Generator) -> Array:
    """Points for measuring a largest error: spread over the box, with many on its faces, edges and corners."""
    return box.from_unit(np.clip(1.1 * toward_ends(hammersley(count, len(box), rng)), -1, 1))


def survey_points(axes: list[Axis], count: int) -> dict[str, Array]:
    """Fixed values of each variable for checking a problem: its centre, ends and zero, then many mixtures."""
    rng = np.random.default_rng(0)
    values = {}
    for axis in axes:
        spread = np.clip(rng.uniform(-0.15, 1.15, count), 0, 1)
        spread[:3] = 0.5, 0, 1
        values[axis.name] = (1 - spread) * axis.low + spread * axis.high
        values[axis.name][3] = np.clip(0, axis.low, axis.high)
    return values


def describe_point(values: dict[str, Array], row: int) -> str:
    return ", ".join(f"{name} = {column[row]:.6g}" for name, column in values.items())
