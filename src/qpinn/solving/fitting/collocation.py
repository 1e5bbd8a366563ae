"""Evaluate a problem's equations and conditions on fixed collocation points, as one residual vector."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.models.base import POINTS_PER_BLOCK, Model, Tables
from qpinn.problems.base import Equations, Term
from qpinn.solving.fitting.views import derivatives_for, jacobian_for, residual_at, tables_for

_POINTS_PER_PARAMETER = 3
_SPARE_POINTS = 250


@dataclass(frozen=True)
class _Block:
    term: Term
    points: Array
    weights: Array
    prepared: Any
    tables: list[Tables]


class Collocation:
    """Newly drawn points, for models of one box and shape. The residual's norm is a weighted root mean square."""

    def __init__(self, equations: Equations, model: Model, rng: np.random.Generator, count: int | None = None) -> None:
        self._blocks = []
        for term in equations.terms:
            needed = int(term.share * (_POINTS_PER_PARAMETER * model.size + _SPARE_POINTS)) + 1
            points, weights = term.sample(count or needed, rng)
            weights = weights / np.linalg.norm(weights)
            for start in range(0, len(points), POINTS_PER_BLOCK):
                part = points[start : start + POINTS_PER_BLOCK]
                prepared, tables = term.prepare(part), tables_for(term, model, part)
                self._blocks.append(_Block(term, part, weights[start : start + len(part)], prepared, tables))

    def _linearize(self, model: Model) -> list[tuple[Array, Array]]:
        # A trial step may leave the residual's domain; the optimiser rejects what is not finite.
        with np.errstate(all="ignore"):
            return [b.term.linearize(b.prepared, derivatives_for(b.term, model, b.tables)) for b in self._blocks]

    def residual(self, model: Model) -> Array:
        parts = zip(self._blocks, self._linearize(model), strict=True)
        return np.concatenate([block.weights * residual for block, (residual, _) in parts])

    def jacobian(self, model: Model) -> Array:
        """Shape (parameters, points)."""
        matrix = np.empty((model.size, sum(len(block.points) for block in self._blocks)))
        for points, block in self.jacobian_blocks(model, model):
            matrix[:, points] = block
        return matrix

    def jacobian_blocks(self, model: Model, same_function: Model) -> Iterator[tuple[slice, Array]]:
        """Yield the Jacobian in blocks of points, in the parameters of `same_function`, a model that equals `model`."""
        start = 0
        for block, (_, slopes) in zip(self._blocks, self._linearize(model), strict=True):
            tables = block.tables if same_function is model else tables_for(block.term, same_function, block.points)
            yield (
                slice(start, start + len(block.points)),
                jacobian_for(block.term, same_function, tables, slopes * block.weights),
            )
            start += len(block.points)


def refuse_non_finite(equations: Equations, model: Model, rng: np.random.Generator) -> None:
    for term in equations.terms:
        points, _ = term.sample(512, rng)
        with np.errstate(all="ignore"):
            term.require_finite(points, np.isfinite(residual_at(term, model, points)))


def fresh_residual(equations: Equations, model: Model, rng: np.random.Generator, count: int = 2048) -> float:
    """The residual's norm, as `Collocation` defines it, on points that no fit has used."""
    total = 0.0
    for term in equations.terms:
        if not term.vanishes:
            continue
        points, weights = term.sample(int(count * min(term.share, 1)) + 16, rng)
        with np.errstate(all="ignore"):
            residual = residual_at(term, model, points)
            total += np.sum((weights * residual) ** 2) / np.sum(weights**2)
    return float(np.sqrt(total)) if np.isfinite(total) else np.inf
