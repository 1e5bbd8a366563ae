"""Levenberg-Marquardt with geodesic acceleration, for any model and residual."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy.linalg import cho_solve

from qpinn.arrays import Array
from qpinn.models.base import Model
from qpinn.solving.collocation import Collocation

AnyModel = TypeVar("AnyModel", bound=Model)

_LEAST_DAMPING = 1e-15
_MOST_DAMPING = 1e6
_PROBE = 0.1
_LARGEST_BEND = 0.75
# Below this share of the residual, a step's departure from its linear prediction is ignored.
_LINEAR_ENOUGH = 0.1


@dataclass(frozen=True)
class Schedule:
    """Stop after `steps`, at a residual of `goal`, or once `patience` steps together gain less than `gain`."""

    steps: int
    damping: float
    patience: int = 1
    gain: float = 0.02
    goal: float = 0.0
    scale_floor: float = 1e-12
    """Each parameter is damped by its own curvature, but by no less than this share of the mean."""


class _NormalEquations:
    """(J J^T + damping * diagonal) step = -J residual, scaled to a unit diagonal."""

    def __init__(self, jacobian: Array, scale_floor: float) -> None:
        self.jacobian = jacobian
        self._gram = jacobian @ jacobian.T
        curvature = self._gram.diagonal()
        self.scales = np.sqrt(curvature + scale_floor * curvature.mean() + 1e-300)
        self._gram /= self.scales
        self._gram /= self.scales[:, None]
        self._diagonal = self._gram.diagonal().copy()

    def factorise(self, damping: float) -> bool:
        np.fill_diagonal(self._gram, self._diagonal + damping)
        try:
            self._factor = np.linalg.cholesky(self._gram).T
        except np.linalg.LinAlgError:
            return False
        return True

    def step(self, residual: Array) -> Array:
        return -cho_solve((self._factor, False), self.jacobian @ residual / self.scales, check_finite=False) / self.scales


def minimise(
    model: AnyModel, collocation: Collocation, schedule: Schedule, keep_going: Callable[[], bool] = lambda: True
) -> tuple[AnyModel, float]:
    """The model with its residual reduced, and the norm of that residual."""
    residual = collocation.residual(model)
    norms = deque([_norm(residual)], maxlen=schedule.patience + 1)
    damping = schedule.damping
    for _ in range(schedule.steps):
        if not schedule.goal < norms[-1] < np.inf or not keep_going():
            break
        system = _NormalEquations(collocation.jacobian(model), schedule.scale_floor)
        raise_by = 4.0
        while not (system.factorise(damping) and (found := _descend(model, residual, system, collocation))):
            damping, raise_by = damping * raise_by, min(raise_by * 2, 100)
            if damping > _MOST_DAMPING or not keep_going():
                return model, norms[-1]
        model, residual, linear = found
        if linear and damping < 1e-11:
            model, residual = _refine(model, residual, system, collocation)
            if raise_by == 4 or damping < 1e-13:
                return model, _norm(residual)
        del system
        model = model.balanced()
        norms.append(_norm(residual))
        if len(norms) > schedule.patience and norms[-1] > (1 - schedule.gain) * norms[0] and not linear:
            break
        damping = max(damping / (10 if linear else 3 if raise_by == 4 else 1.5), _LEAST_DAMPING)
    return model, norms[-1]


def _norm(residual: Array) -> float:
    with np.errstate(all="ignore"):
        norm = float(np.linalg.norm(residual))
    return norm if np.isfinite(norm) else np.inf


def _descend(
    model: AnyModel, residual: Array, system: _NormalEquations, collocation: Collocation
) -> tuple[AnyModel, Array, bool] | None:
    """A better model, its residual, and whether the step was as the Jacobian predicted; or None."""
    velocity = system.step(residual)
    change = velocity @ system.jacobian
    moved = model.moved(velocity)
    reached = collocation.residual(moved)
    surprise = _norm(reached - residual - change)
    if surprise > _LINEAR_ENOUGH * _norm(residual + change) + 1e-3 * _norm(residual):
        # Bend the step along the residual's second directional derivative.
        curvature = 2 / _PROBE * ((collocation.residual(model.moved(_PROBE * velocity)) - residual) / _PROBE - change)
        if _norm(curvature) < np.inf:
            bend = system.step(curvature)
            if _norm(bend * system.scales) < _LARGEST_BEND * _norm(velocity * system.scales):
                bent = model.moved(velocity + bend / 2)
                if _norm(along := collocation.residual(bent)) < _norm(reached):
                    moved, reached = bent, along
    if _norm(reached) >= _norm(residual):
        return None
    return moved, reached, surprise < _LINEAR_ENOUGH * min(_norm(reached), _norm(change))


def _refine(model: AnyModel, residual: Array, system: _NormalEquations, collocation: Collocation) -> tuple[AnyModel, Array]:
    """More steps with the same factorisation, which win back the digits that the normal equations lose."""
    for _ in range(8):
        moved = model.moved(system.step(residual))
        reached = collocation.residual(moved)
        if _norm(reached) > 0.95 * _norm(residual):
            break
        model, residual = moved, reached
    return model, residual
