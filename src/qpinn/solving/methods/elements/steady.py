"""A steady problem on one mesh: damped Newton's method, and checks on the conditioning of its solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import size_of
from qpinn.problems.boundary import BoundaryProblem
from qpinn.solving.methods.elements.factors import Solver
from qpinn.solving.methods.elements.system import System

_ITERATIONS, _HALVINGS = 100, 12
_TIMES, _POWERS = np.zeros(1), np.ones((1, 1, 1))


class Steady(NamedTuple):
    coefficients: Array
    response: Array
    """The linearised response to a smooth test source of the equation's own size. If the equation is nearly singular,
    it is large or does not converge under refinement."""
    rounding: float
    """The error that rounding the equation's terms can cause."""
    is_solved: bool
    """Whether Newton's method converged. If not, the result can still show where the mesh is too coarse."""


def solve_steady(
    problem: BoundaryProblem, system: System, guess: Array, watch: Callable[[float], None]
) -> Steady | None:
    """Solve by Newton's method from `guess`, or return None if that fails. Each step is halved until the next
    correction is smaller (Deuflhard's monotonicity test)."""
    coefficients = guess
    residual, slopes = system.linearise(_TIMES, [coefficients])
    for _ in range(_ITERATIONS):
        watch(system.entries * (20 + system.size / max(system.shape)))
        if not np.isfinite(residual).all() or not (solve := _factorise(system, slopes)):
            return None
        step, noise = solve(residual), _rounding(system, slopes, solve, max(np.abs(coefficients).max(), 1e-6))
        for halving in range(_HALVINGS):
            moved = coefficients - step / 2**halving
            residual, reached = system.linearise(_TIMES, [moved])
            left = float(np.abs(solve(residual)).max()) if np.isfinite(residual).all() else np.inf
            noise = noise * max(np.abs(moved).max() / max(np.abs(coefficients).max(), 1e-6), 1)
            if left <= max(3 * noise, 1e-13 * np.abs(moved).max()):
                moved = moved - solve(residual)
                response, rounding = (
                    solve(_source(problem, system, slopes)),
                    _rounding(system, slopes, solve, size_of(moved)),
                )
                return Steady(moved, response, rounding, _is_solved(system, moved, slopes))
            # With an obstacle, Newton's method is policy iteration, which must take full steps.
            if left < (np.abs(step).max() * (1 - 0.25 / 2**halving) if problem.is_smooth else np.inf):
                break
        else:
            return None
        coefficients, slopes = moved, reached
    return None


def _is_solved(system: System, coefficients: Array, old: list[Array]) -> bool:
    """Whether one more Newton step is negligible with the current Jacobian, as it was with the `old` slopes.

    Near a fold the old Jacobian is nearly singular, and can make a huge, meaningless step look converged.
    """
    residual, slopes = system.linearise(_TIMES, [coefficients])
    if all(np.allclose(a, b, 1e-3, 1e-9 * np.abs(a).max()) for a, b in zip(old, slopes, strict=True)):
        return True
    solve = _factorise(system, slopes) if np.isfinite(residual).all() else None
    return solve is not None and bool(np.abs(solve(residual)).max() <= 1e-8 * size_of(coefficients))


def _factorise(system: System, slopes: list[Array]) -> Solver | None:
    """A solver for the Jacobian, or None. An exactly singular one is perturbed by a rounding error, so that the
    singularity shows as a huge response."""
    for shift in (0, 1e-15):
        try:
            rng = np.random.default_rng(0)
            return system.factorise([each * (1 + shift * rng.normal(size=each.shape)) for each in slopes], _POWERS)
        except np.linalg.LinAlgError:
            continue
    return None


def _rounding(system: System, slopes: list[Array], solve: Solver, size: float) -> float:
    terms = np.zeros((system.size, 2))
    for part, own in zip(system.parts, slopes, strict=True):
        terms[part.rows] += np.einsum("on,no->n", np.abs(own[..., 0]), np.abs(part.tables).max(axis=2))[:, None]
    terms *= np.finfo(float).eps * size * np.random.default_rng(0).normal(size=terms.shape)
    return max(float(np.abs(solve(column)).max()) for column in terms.T)


def _source(problem: BoundaryProblem, system: System, slopes: list[Array]) -> Array:
    """The test source. It has no symmetry, so that it excites every mode."""
    box, source = problem.box, np.zeros((system.size, 1))
    for number, rows in enumerate(system.equations):
        typical = 1 / np.prod(box.radius ** np.array(rows.relation.orders), axis=1)
        shape = np.exp((0.7 + number / 7) * box.to_unit(rows.points)).prod(axis=1)
        source[rows.rows, 0] = typical @ np.abs(slopes[system.parts.index(rows)][..., 0]) * shape
    return source
