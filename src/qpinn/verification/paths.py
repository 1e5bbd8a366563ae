"""Paths of the factors, from one starting point."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.market import Coefficients, State
from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.specification import REGIME
from qpinn.verification.arrivals import Arrivals
from qpinn.verification.schemes import FactorScheme


class Step(NamedTuple):
    factors: dict[str, Array]
    innovations: Array
    """Each factor's standardised innovation: what its scheme used in place of each normal draw."""
    stopped: Array
    """The paths that were held at an edge, past which the market is not defined."""


class Paths:
    """The starting point, the seed and the factors' schemes of `count` paths, where `count` is even.

    The paths end at the horizon, or after `years` if there is none. See `FactorScheme` for `exact`.
    """

    def __init__(
        self,
        problem: Portfolio,
        at: Mapping[str, float],
        count: int,
        seed: int,
        *,
        exact: bool = False,
        years: float = 50.0,
    ) -> None:
        at = {**at, "t": 0.0} if problem.dynamics.is_perpetual else at
        self.problem, self.count, self.seed = problem, count, seed
        self.point = {name: np.array([value]) for name, value in at.items()}
        self.start = {name: np.full(count, value) for name, value in at.items()}
        self.today, self.horizon = at["t"], float(problem.dynamics.horizon(self.point)[0])
        self.horizon = years if problem.dynamics.is_perpetual else self.horizon
        axes, formulas, regimes = (
            problem.dynamics.factor_axes,
            problem.dynamics.market.formulas,
            problem.dynamics.regimes,
        )

        def starts(name: str) -> list[State]:
            """The states from which to build a factor's schemes: one for each regime, if its dynamics differ."""
            if not regimes.differ(*(formulas[f"factors.{name}.{key}"] for key in ("drift", "volatility"))):
                return [self.point]
            return [self.point | {REGIME: np.array([float(place)])} for place in range(len(regimes.names))]

        with np.errstate(all="ignore"):
            self._schemes = {
                axis.name: [FactorScheme(axis, formulas, ends, start, exact=exact) for start in starts(axis.name)]
                for axis, ends in zip(axes, problem.edges.T, strict=True)
            }
        self._roots: tuple[Array, Array] | None = None

    @property
    def years(self) -> float:
        return self.horizon - self.today

    def arrivals(self) -> tuple[Arrivals, Arrivals]:
        """New generators of the arrivals of jumps, and of switches of regime."""
        jumps, shifts = self.problem.dynamics.market.jumps, self.problem.dynamics.regimes.shifts
        return Arrivals(len(jumps), self.count, [self.seed, 0, 2]), Arrivals(len(shifts), self.count, [self.seed, 0, 3])

    def roots(self, market: Coefficients) -> tuple[Array, Array]:
        """The symmetric square root of the correlation matrix of the factors' and income's noises, and its inverse.

        The matrix may be singular, and the inverse is then a pseudo-inverse.
        """
        if self._roots is None or len(market.factor_correlation) > 1:
            sizes, directions = np.linalg.eigh(np.nan_to_num(market.noise_correlation))
            roots = np.sqrt(sizes.clip(0))[:, None]
            inverses = np.where(roots > 1e-7, 1 / roots.clip(1e-7), 0)
            self._roots = (
                directions * roots @ directions.swapaxes(1, 2),
                directions * inverses @ directions.swapaxes(1, 2),
            )
        return self._roots

    def step(self, state: State, normals: Array, dt: float, rng: np.random.Generator) -> Step:
        """Step all the factors. `normals` (draws, paths, noises) are correlated as the noises are.

        The first draw gives the factors' new values, and any others give only their `innovations`.
        """
        factors, innovations, stopped = {}, normals.copy(), np.zeros(self.count, bool)
        for j, (name, schemes) in enumerate(self._schemes.items()):
            found = [scheme.step(state, normals[..., j], dt, rng) for scheme in schemes]
            regime = state[REGIME].astype(int) if len(schemes) > 1 else 0
            values, innovations[..., j], held = (np.choose(regime, each) for each in zip(*found, strict=True))
            factors[name], stopped = values[0], stopped | held[0]
        return Step(factors, innovations, stopped)


def by_pair(values: Array) -> Array:
    """The mean of each antithetic pair of paths, along the last axis. These means are independent of each other."""
    return values.reshape(*values.shape[:-1], 2, -1).mean(axis=-2)
