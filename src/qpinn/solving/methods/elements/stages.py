"""The equations of one time step on elements, and the choice of their linear solver.

A small system is factorised with all stages coupled. Otherwise GMRES solves it. With one axis in space, the
preconditioner is a banded factorisation. With more it is the nearest separable problem, and with two, sparse factors
take over if that converges slowly or the problem is not smooth.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.boundary import Condition
from qpinn.solving.methods.elements.consistency import consistent
from qpinn.solving.methods.elements.factors import Solver
from qpinn.solving.methods.elements.mesh import Weights
from qpinn.solving.methods.elements.separable import separable_solver
from qpinn.solving.methods.elements.system import System
from qpinn.solving.stepping.in_space import Errors
from qpinn.solving.stepping.radau import Tableau
from qpinn.solving.stepping.start import Start

# Up to this many matrix entries, factorising all stages together is quicker than iterating. The key is whether the
# problem is smooth.
_COUPLED_ENTRIES = {True: 4_000, False: 400_000}
# Above this many matrix entries, a factorisation is costly enough to be reused in later steps.
_KEPT_ENTRIES = 30_000
_PASSES_OF_FRESH_FACTORS = 8
# The most GMRES iterations with the separable preconditioner. Beyond this, sparse factors are quicker.
_PASSES_IF_SEPARABLE = 20


class _Factors(NamedTuple):
    duration: float
    solve: Solver


class Collocation:
    """The `InSpace` of spline collocation. `watch` is called with the amount of all work done, and may raise to
    stop."""

    noise = 0.0

    def __init__(
        self,
        start: Start,
        system: System,
        conditions: Sequence[Condition],
        weights: Weights,
        method: Tableau,
        watch: Callable[[float], None],
    ) -> None:
        self._start, self._system, self._conditions, self._weights = start, system, conditions, weights
        self._method, self._watch = method, watch
        self.size, self.equations, bases = system.size, system.equations, system.bases.items()
        # The equations of a system have only the Gauss points in common, so mark those among each one's rows.
        self._shared = [
            np.all([np.isin(rows.points[:, axis], basis.gauss) for axis, basis in bases], axis=0)
            if bases
            else np.ones(1, bool)
            for rows in system.equations
        ]
        self._factors: _Factors | None = None
        self._is_separable = len(bases) > 1 and (start.problem.is_smooth or not system.can_be_factorised)

    def sizes(self, coefficients: Array) -> Array:
        values = np.abs(self._weights.at_gauss * self._system.values(coefficients))
        return np.asarray(values.reshape(len(self.equations), -1).max(axis=1))

    def spread(self, coefficients: Array) -> float:
        values = self._system.values(coefficients).reshape(len(self.equations), -1)
        return float((np.ptp(values, axis=1) / self._weights.units).max())

    def consistent(self, coefficients: Array, time: Array) -> Array | None:
        """Coefficients that satisfy the side conditions. None for a system, in which one unknown may have more
        conditions than its splines leave room for."""
        if self._start.problem.is_system:
            return None
        return consistent(self._start, self._system, self._conditions, coefficients, time)

    def errors(self, time: Array, series: Sequence[Array]) -> Errors:
        return self._weights.errors(series[0])

    def slopes(self) -> list[Array]:
        places = map(self._system.parts.index, self.equations)
        return [self._slopes[place][:, shared, -1] for place, shared in zip(places, self._shared, strict=True)]

    def begin(self, duration: float, powers: Array) -> None:
        self._duration, self._powers, factors = duration, powers, self._factors
        is_costly = self._system.entries > _KEPT_ENTRIES and not self._is_separable
        self._factors = factors if factors and is_costly and 0.6 < duration / factors.duration < 1.7 else None

    def linearise(self, times: Array, series: Sequence[Array]) -> bool:
        self._watch(self._system.work * len(times))
        self._residual, self._slopes = self._system.linearise(times, series)
        return bool(np.isfinite(self._residual).all())

    def _factorise(self) -> _Factors:
        """The preconditioner: one factorised system for each Radau shift, with the Jacobian of the middle stage."""
        method, system = self._method, self._system
        middle = [each[..., len(method.times) // 2] for each in self._slopes]
        shifts = method.shifts / self._duration
        if self._is_separable:
            return _Factors(self._duration, separable_solver(system, middle, shifts))
        self._watch(len(shifts) * system.entries * (20 + system.size / max(system.shape)))
        return _Factors(self._duration, system.factorise_shifted(middle, shifts))

    def correction(self) -> tuple[Array, float]:
        system, stages, passes = self._system, len(self._method.times), count()
        if system.entries * stages**2 <= _COUPLED_ENTRIES[self._start.problem.is_smooth]:
            self._watch(5 * system.entries * stages**2)
            return system.factorise(self._slopes, self._powers)(self._residual), 0.0

        def operator(vector: Array) -> Array:
            self._watch(2 * system.work * stages)
            if next(passes) > _PASSES_IF_SEPARABLE and self._is_separable and system.can_be_factorised:
                raise np.linalg.LinAlgError
            return system.apply(self._slopes, list(vector @ self._powers))

        try:
            factors, self._factors = self._factors or self._factorise(), None
            found = self._method.solve(operator, factors.solve, self._residual, self._weights.of_coefficients)
        except np.linalg.LinAlgError:
            if not (self._is_separable and system.can_be_factorised):
                raise
            self._is_separable = False
            return self.correction()
        self._factors = factors if next(passes) <= _PASSES_OF_FRESH_FACTORS else None
        return found
