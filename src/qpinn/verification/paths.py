"""Paths of the factors, from one starting point."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.market import Coefficients, State
from qpinn.portfolio.problem import Portfolio
from qpinn.verification.schemes import FactorScheme


class Step(NamedTuple):
    factors: dict[str, Array]
    surprises: Array
    """What drove each factor, in place of each of its normals."""
    stopped: Array
    """The paths that were held at an edge, past which the market is not defined."""


class Paths:
    """`count` is even. See `FactorScheme` for `exact`."""

    def __init__(
        self, problem: Portfolio, at: Mapping[str, float], count: int, seed: int, *, exact: bool = False
    ) -> None:
        self.problem, self.count, self.seed = problem, count, seed
        self.point = {name: np.array([value]) for name, value in at.items()}
        self.start = {name: np.full(count, value) for name, value in at.items()}
        self.today, self.horizon = at["t"], float(problem.dynamics.horizon(self.point)[0])
        axes, formulas = problem.dynamics.factor_axes, problem.dynamics.market.formulas
        with np.errstate(all="ignore"):
            self._schemes = {
                axis.name: FactorScheme(axis, formulas, ends, self.point, exact=exact)
                for axis, ends in zip(axes, problem.edges.T, strict=True)
            }
        self._roots: tuple[Array, Array] | None = None

    @property
    def years(self) -> float:
        return self.horizon - self.today

    def roots(self, market: Coefficients) -> tuple[Array, Array]:
        """The symmetric square root of the factors' correlations, which may be singular, and its pseudo-inverse."""
        if self._roots is None or len(market.factor_correlation) > 1:
            sizes, directions = np.linalg.eigh(np.nan_to_num(market.factor_correlation))
            roots = np.sqrt(sizes.clip(0))[:, None]
            inverses = np.where(roots > 1e-7, 1 / roots.clip(1e-7), 0)
            self._roots = (
                directions * roots @ directions.swapaxes(1, 2),
                directions * inverses @ directions.swapaxes(1, 2),
            )
        return self._roots

    def step(self, state: State, normals: Array, dt: float, rng: np.random.Generator) -> Step:
        """`normals` (draws, paths, factors) have the factors' correlations. The first draw is the step taken."""
        factors, surprises, stopped = {}, np.empty_like(normals), np.zeros(self.count, bool)
        for j, (name, scheme) in enumerate(self._schemes.items()):
            values, surprises[..., j], held = scheme.step(state, normals[..., j], dt, rng)
            factors[name], stopped = values[0], stopped | held[0]
        return Step(factors, surprises, stopped)


def by_pair(values: Array) -> Array:
    """The means of each path and its mirror image, which are independent of each other. Paths are the last axis."""
    return values.reshape(*values.shape[:-1], 2, -1).mean(axis=-2)
