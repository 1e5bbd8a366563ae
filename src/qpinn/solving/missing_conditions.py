"""Find the walls and sides on which a problem has too few boundary conditions.

Near a boundary, the linearised equations have solutions exp(kappa n) that decay with the distance n from it. Each needs
one condition there (Lopatinskii's count, or Kreiss's for a problem that evolves).
"""

from collections.abc import Callable, Collection, Iterator

import numpy as np
from numpy.polynomial import polynomial

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem, Relation, best_pairing
from qpinn.problems.geometry import flattened

_POINTS = 10
# How far inside the boundary the modes are counted, as a share of the box. A mode that decays within this distance
# needs no condition.
_INSIDE = 1e-7
# The wave number along the boundary, for a steady problem and for one that evolves; and the growth rate in time.
_WAVES, _RATE = (100.0, 3.0), 1e4

Derivatives = Callable[[Array, Relation], Array]
"""Gives the derivatives that a relation uses, at the given points, of an approximate solution."""


def missing_conditions(
    problem: BoundaryProblem, derivatives: Derivatives, skipped: Collection[tuple[int, int]] = ()
) -> str:
    """A message on the first wall or side with too few conditions, or an empty string. Ignores `skipped` sides."""
    moving = [axis for axis in problem.space if problem.orders[axis]]
    # An ODE's conditions may be given at any points, so they cannot be counted side by side.
    if len(moving) + bool(problem.time) < 2:
        return ""
    for name, points, inward, given in _boundaries(problem, moving, skipped):
        with np.errstate(all="ignore"):
            inward = inward / np.linalg.norm(inward[:, moving], axis=1, keepdims=True)
            points = points + _INSIDE * inward * problem.box.radius
            slopes = [each(points, derivatives(points, each))[1] for each in problem.equations]
            counts = [
                _decaying(problem, moving, own, [each[:, row] for each in slopes]) for row, own in enumerate(inward)
            ]
        if counts and (needed := sorted(counts)[-min(2, len(counts))]) > given:
            return (
                f"There are too few conditions, so the solution is undetermined: {name} has {given or 'none'}, and "
                f"needs {needed}. Add {'one' if needed == given + 1 else 'them'}."
            )
    return ""


def _boundaries(
    problem: BoundaryProblem, moving: list[int], skipped: Collection[tuple[int, int]]
) -> Iterator[tuple[str, Array, Array, int]]:
    """Yield each boundary's name, points on it, their inward normals in the unit box, and its count of conditions."""
    geometry, box, rng = problem.geometry, problem.box, np.random.default_rng(0)
    for wall, name in enumerate(geometry.names):
        points = geometry.draw(box, wall, _POINTS, rng)
        inward = -geometry.gradients(points)[wall] * box.radius
        yield f"the wall '{name}'", points, inward, sum(each.wall == wall for each in problem.constraints)
    for axis in (axis for axis in moving if axis not in problem.periodic):
        for side in (side for side in (0, 1) if (axis, side) not in skipped):
            variable, place = problem.axes[axis], (box.low, box.high)[side][axis]
            if geometry.leaves(face := flattened(box, [(axis, place)])):
                points = geometry.draw(face, None, _POINTS, rng)
                name = f"the side {variable.name} = {(variable.low, variable.high)[side]:g}"
                inward = np.tile((1 - 2 * side) * np.eye(len(box))[axis], (len(points), 1))
                yield name, points, inward, len(problem.on_side(axis, side))


def _decaying(problem: BoundaryProblem, moving: list[int], inward: Array, slopes: list[Array]) -> int:
    from scipy.linalg import eigvals

    across, along = np.zeros((2, len(inward)))
    across[moving], along[moving] = inward[moving], np.sqrt(np.arange(2, len(moving) + 2))
    along -= across * (along @ across)
    waves = _WAVES[bool(problem.time)]
    constants = 1j * waves * along / max(float(np.linalg.norm(along)), 1e-6)
    if problem.time:
        constants[problem.time[0]] = _RATE * (1 - 2 * problem.time[1])
    factors = np.transpose([constants, waves * inward]) / problem.box.radius[:, None]
    count, degree = len(slopes), max(sum(order) for each in problem.equations for order in each.orders)
    # The symbol of the equations, as a matrix of polynomials in kappa / waves.
    symbol = np.zeros((degree + 1, count, count), complex)
    for row, (equation, own) in enumerate(zip(problem.equations, slopes, strict=True)):
        for order, unknown, slope in zip(equation.orders, equation.unknowns, own, strict=True):
            term = np.array([slope], complex)
            for axis in np.repeat(np.arange(len(order)), order):
                term = polynomial.polymul(term, factors[axis])
            symbol[: len(term), row, unknown] += term
    symbol /= np.abs(symbol).max(axis=(0, 2))[:, None]
    if not np.isfinite(symbol).all():
        return 0
    degrees = np.where(symbol != 0, np.arange(degree + 1)[:, None, None], -np.inf).max(axis=0)
    total = int(max(degrees[np.arange(count), best_pairing(degrees)].sum(), 0))
    companion, mass = np.eye(degree * count, k=count, dtype=complex), np.eye(degree * count, dtype=complex)
    companion[-count:], mass[-count:, -count:] = -np.hstack(list(symbol[:-1])), symbol[-1]
    roots = waves * eigvals(companion, mass)
    roots = roots[np.argsort(np.abs(roots))[:total]]
    # Roots of the order of `_INSIDE`, or of its inverse, come from a coefficient that vanishes on the boundary. They
    # are not counted.
    is_regular = (np.abs(roots) > 10 * _INSIDE * waves) & (np.abs(roots) < 0.1 / _INSIDE)
    return int((is_regular & (roots.real < -0.3 * np.abs(roots))).sum())
