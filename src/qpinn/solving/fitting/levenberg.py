"""Levenberg-Marquardt with geodesic acceleration, for any model and residual."""

import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol, Self, TypeVar

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.models.base import Model

AnyModel = TypeVar("AnyModel", bound=Model)

_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e6
# Below this damping a step is a Gauss-Newton step, so one that matches its linear prediction has reached the minimum.
_NEWTON_DAMPING = 1e-11
_TRIAL_STEP = 0.1
_MOST_ACCELERATION = 0.75
# Below this share of the residual, a step's departure from its linear prediction is ignored.
_LINEAR_ENOUGH = 0.1


class Residual(Protocol):
    def residual(self, model: Model) -> Array: ...

    def jacobian(self, model: Model) -> Array:
        """The Jacobian of the residual: shape (parameters, points)."""


@dataclass(frozen=True)
class Schedule:
    """The optimiser's first `damping`, and when it stops.

    It stops after `steps` steps, at a residual of `goal`, or once `patience` steps together cut the residual by less
    than the fraction `gain`.
    """

    steps: int
    damping: float
    patience: int = 1
    gain: float = 0.02
    goal: float = 0.0
    scale_floor: float = 1e-12
    """Each parameter is damped by its own curvature, but by no less than this share of the mean."""


class NormalEquations:
    """The system (J J^T + damping * diagonal) step = -J residual, scaled to a unit diagonal."""

    def __init__(self, jacobian: Array, scale_floor: float) -> None:
        self.jacobian = jacobian
        self._gram = jacobian @ jacobian.T
        curvature = self._gram.diagonal()
        self.scales = np.sqrt(curvature + scale_floor * curvature.mean() + 1e-300)
        self._gram /= self.scales
        self._gram /= self.scales[:, None]
        self._diagonal = self._gram.diagonal().copy()

    def factorise(self, damping: float) -> bool:
        if not np.isfinite(self._diagonal).all():
            return False
        np.fill_diagonal(self._gram, self._diagonal + damping)
        try:
            self._factor = np.linalg.cholesky(self._gram).T
        except np.linalg.LinAlgError:
            return False
        return True

    def explained(self, overlaps: Array) -> Array:
        """Coordinates in an orthonormal basis of the Jacobian's rows, given vectors' products with those rows."""
        return scipy.linalg.solve_triangular(
            self._factor, overlaps / self.scales[:, None], trans="T", check_finite=False
        )

    def step(self, residual: Array) -> Array:
        """The damped step for one residual, or for each row of an array of residuals."""
        return -self.solve(residual @ self.jacobian.T)

    def solve(self, gradient: Array) -> Array:
        return (
            scipy.linalg.cho_solve((self._factor, False), (gradient / self.scales).T, check_finite=False).T
            / self.scales
        )

    def remainder(self, residual: Array) -> Array:
        """The part of the residual that no step could remove."""
        return residual + self.step(residual) @ self.jacobian


class Descent(Generic[AnyModel]):
    """One run of the optimiser, whose best point so far is `model`."""

    def __init__(self, model: AnyModel, collocation: Residual, schedule: Schedule) -> None:
        self.model = model
        self.collocation, self._schedule = collocation, schedule
        self._residual = collocation.residual(model)
        self._system: NormalEquations | None = None

    def is_usable(self) -> bool:
        """Whether `system` and `remainder` exist: the residual is finite and its Jacobian could be factorised."""
        if self._system is None and _norm(self._residual) < np.inf:
            system = NormalEquations(self.collocation.jacobian(self.model), self._schedule.scale_floor)
            self._system = system if system.factorise(_NEWTON_DAMPING) else None
        return self._system is not None

    @property
    def system(self) -> NormalEquations:
        """The last step's factorised equations."""
        assert self._system is not None
        return self._system

    def remainder(self) -> Array:
        """The part of the residual that no further step could remove."""
        return self.system.remainder(self._residual)

    def run(self, has_time: Callable[[float], bool] = lambda _: True) -> Self:
        """Optimise until the schedule ends. `has_time` is called with the duration of the last step, in seconds."""
        schedule = self._schedule
        norms = deque([_norm(self._residual)], maxlen=schedule.patience + 1)
        damping, began = schedule.damping, time.monotonic()
        for _ in range(schedule.steps):
            if not schedule.goal < norms[-1] < np.inf or not has_time(time.monotonic() - began):
                break
            began = time.monotonic()
            self._system = system = None  # Frees the last Jacobian before the next is built.
            system = NormalEquations(self.collocation.jacobian(self.model), schedule.scale_floor)
            failures = 0
            while not (system.factorise(damping) and (linear := self._descend(system)) is not None):
                failures += 1
                damping *= min(2 * 2**failures, 100)
                if damping > _MOST_DAMPING or not has_time(0.0):
                    return self
            self._system = system
            if linear and damping < _NEWTON_DAMPING:
                # Iterative refinement recovers the digits that the normal equations lose.
                self.model, self._residual = self.chord_steps(self.model, self._residual)
                break
            self.model = self.model.balanced()
            norms.append(_norm(self._residual))
            if len(norms) > schedule.patience and norms[-1] > (1 - schedule.gain) * norms[0] and not linear:
                break
            damping = max(damping / (10 if linear else 1.5 if failures else 3), _LEAST_DAMPING)
        return self

    def _descend(self, system: NormalEquations) -> bool | None:
        """Take a step, and return whether it matched the linear prediction. If it would not help, return None."""
        model, residual, measure = self.model, self._residual, self.collocation.residual
        velocity = system.step(residual)
        change = velocity @ system.jacobian
        moved = model.moved(velocity)
        reached = measure(moved)
        surprise = _norm(reached - residual - change)
        if surprise > _LINEAR_ENOUGH * _norm(residual + change):
            # Geodesic acceleration: correct the step by the residual's second directional derivative.
            curvature = (
                2 / _TRIAL_STEP * ((measure(model.moved(_TRIAL_STEP * velocity)) - residual) / _TRIAL_STEP - change)
            )
            if _norm(curvature) < np.inf:
                acceleration = system.step(curvature)
                if _norm(acceleration * system.scales) < _MOST_ACCELERATION * _norm(velocity * system.scales):
                    accelerated = model.moved(velocity + acceleration / 2)
                    if _norm(along := measure(accelerated)) < _norm(reached):
                        moved, reached = accelerated, along
        if _norm(reached) >= _norm(residual):
            return None
        self.model, self._residual = moved, reached
        return surprise < _LINEAR_ENOUGH * min(_norm(reached), _norm(change))

    def chord_steps(self, model: AnyModel, residual: Array | None = None) -> tuple[AnyModel, Array]:
        """Step from `model` with the last factorisation while that helps. Returns the final model and its residual."""
        residual = self.collocation.residual(model) if residual is None else residual
        for _ in range(8):
            moved = model.moved(self.system.step(residual))
            reached = self.collocation.residual(moved)
            if not _norm(reached) < 0.95 * _norm(residual):
                break
            model, residual = moved, reached
        return model, residual


def _norm(residual: Array) -> float:
    with np.errstate(all="ignore"):
        norm = float(np.linalg.norm(residual))
    return norm if np.isfinite(norm) else np.inf
