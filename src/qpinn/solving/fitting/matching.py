"""A residual for fitting a model to the answers of an accurate one. It is linear in the model's derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Orders, central_slopes
from qpinn.models.base import Model
from qpinn.problems.base import Problem


class Answers(NamedTuple):
    """N answers, each linearised about the accurate model.

    Each of `parts` has points, derivative orders and slopes (orders, N). The slopes times a model's derivatives at the
    points, summed over the parts, should equal `target`. `size` is the accurate model's largest absolute value.
    """

    parts: list[tuple[Array, Orders, Array]]
    target: Array
    size: float

    @classmethod
    def of(cls, problem: Problem, accurate: Callable[[Array, Orders], Array], rng: np.random.Generator) -> "Answers":
        """All the answers at the problem's test points, in a random order and in the units of its error."""
        test_points = problem.test_points(rng)
        exact = np.vstack([accurate(points, orders) for _, points, orders in test_points.parts])
        slopes = central_slopes(lambda derivatives: test_points.convert(derivatives).reshape(len(exact.T), -1), exact)
        slopes = slopes / problem.error_unit(test_points.convert(exact))
        rows, columns = rng.permutation(np.argwhere(np.isfinite(slopes).all(axis=0) & slopes.any(axis=0))).T
        slopes, first, parts = slopes[:, rows, columns], 0, []
        for _, points, orders in test_points.parts:
            parts.append((points[rows], orders, slopes[first : (first := first + len(orders))]))
        return cls(parts, (slopes * exact[:, rows]).sum(axis=0), float(np.abs(exact[0]).max()))

    def first(self, count: int) -> "Answers":
        parts = [(points[:count], orders, slopes[:, :count]) for points, orders, slopes in self.parts]
        return Answers(parts, self.target[:count], self.size)


class Match:
    """The counterpart of `Collocation` for `Answers`, for models of one box and one set of degrees.

    `weights` may be changed between runs of the optimiser.
    """

    def __init__(self, answers: Answers, model: Model) -> None:
        self._parts = [(model.tabulate(points, orders), orders, slopes) for points, orders, slopes in answers.parts]
        self._target, self.weights = answers.target, np.full(len(answers.target), len(answers.target) ** -0.5)

    def misses(self, model: Model) -> Array:
        found = sum((slopes * model.derivatives(tables, orders)).sum(axis=0) for tables, orders, slopes in self._parts)
        return np.asarray(found - self._target)

    def residual(self, model: Model) -> Array:
        return np.asarray(self.weights * self.misses(model))

    def jacobian(self, model: Model) -> Array:
        return np.asarray(sum(model.jacobian(t, orders, slopes * self.weights) for t, orders, slopes in self._parts))
