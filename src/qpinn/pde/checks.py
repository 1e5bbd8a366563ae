"""Checks on a PDE's conditions, and estimates of the sizes of its unknowns, made before solving it."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import evaluate
from qpinn.pde.terms import OperatorTerm
from qpinn.problems.boundary import BoundaryProblem, Constraint
from qpinn.problems.geometry import flattened
from qpinn.solving.stepping.start import Start, in_order

_POINTS = 256
_MISMATCH = 1e-6
# The residual, relative to the size of a condition's terms, above which the initial values violate it. This is well
# above the error of the finite differences that give the initial slopes.
_UNMET = 1e-4


def _survey(term: OperatorTerm) -> Array:
    return term.frame.points_on(term.faces, _POINTS, np.random.default_rng(0), term.wall)


def _at_zero(term: OperatorTerm, points: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return term.linearize(term.prepare(points), np.zeros((len(term.orders), len(points))))


def _typical(sizes: Array) -> float:
    return float(np.quantile(sizes[np.isfinite(sizes)], 0.9)) if np.isfinite(sizes).any() else 0.0


def likely_sizes(terms: Sequence[OperatorTerm], measured: Sequence[float]) -> tuple[float, ...]:
    """Estimate the magnitude of each unknown.

    The estimate comes from the first of these that gives one: the `measured` size, the unknown's own sources and
    conditions, or the size that balances the other unknowns in a coupled term. Otherwise it is 1.
    """
    found, scaled, levels = np.array(measured, float), [], [list[float]() for _ in measured]
    for term in terms:
        points, own = _survey(term), np.array(term.operator.unknowns)
        residual, slopes = _at_zero(term, points)
        source = np.abs(residual) / term.weight
        if len(set(own)) == 1 and not measured[own[0]] and term.period is None:
            found[own[0]] = max(found[own[0]], size := _typical(source * term.frame.sizes[own[0]]))
            given = np.nan_to_num(
                -residual * np.sign(slopes[0]) / term.weight * term.frame.sizes[own[0]], posinf=0, neginf=0
            )
            levels[own[0]] += [0, size] * bool(size) if np.any(term.orders) else [given.min(), given.max()]
        if len(set(own)) > 1:
            changes = np.nan_to_num([each for _, each in term.trials(points)], posinf=0).max(axis=0) / term.strength(
                points
            )
            is_value = ~np.any(term.orders, axis=1)
            parts = {
                k: [changes[(own == k) & each].sum(axis=0) for each in (is_value, ~is_value)] for k in set(own.tolist())
            }
            scaled.append((term.frame.sizes, source, parts))
    # Derivatives depend on an unknown's spread, and not on a constant offset such as atmospheric pressure.
    spreads = [np.ptp(each) if each else 0.0 for each in levels]
    for _ in range(len(found) * bool(scaled)):
        balances: dict[int, list[float]] = {}
        for sizes, source, parts in scaled:
            known = np.nan_to_num(source, posinf=0) + sum(
                (value * found[k] + slope * (spreads[k] or found[k])) / sizes[k] for k, (value, slope) in parts.items()
            )
            for k in (k for k in parts if not found[k]):
                with np.errstate(all="ignore"):
                    balances.setdefault(k, []).append(_typical(known / sum(parts[k]) * sizes[k]))
        for k, each in balances.items():
            found[k] = min(filter(None, each), default=0.0)
    return tuple(each or 1.0 for each in found.tolist())


def refuse_undefined(term: OperatorTerm) -> None:
    points = _survey(term)
    residuals = [residual for residual, _ in term.trials(points)]
    term.require_finite(points, np.asarray(np.isfinite(residuals).any(axis=0)))


def has_kink(term: OperatorTerm) -> bool:
    if not (switches := term.operator.switches()):
        return False
    values = term.frame.variables(_survey(term)) | dict(term.frame.constants)
    return any(np.min(side := evaluate(switch, values)) < 0 < np.max(side) for switch in switches)


def contradictions(conditions: Sequence[OperatorTerm]) -> Iterator[tuple[OperatorTerm, OperatorTerm, str]]:
    """Yield pairs of conditions that give one derivative different values where they meet, and that place in words."""
    plain = {term: _survey(term)[:16] for term in conditions if len(term.orders) == 1 and term.period is None}
    for first, second in combinations(plain, 2):
        frame, faces = first.frame, tuple(dict.fromkeys(first.faces + second.faces))
        walls = {first.wall, second.wall} - {None}
        is_alike = (first.orders, first.operator.unknowns) == (second.orders, second.operator.unknowns)
        is_same = getattr(first.operator, "tree", first) == getattr(second.operator, "tree", second)
        if is_same or not is_alike or len(dict(faces)) < len(faces) or len(walls) > 1:
            continue
        if frame.geometry.walls:
            points = frame.points_on(faces, 16, np.random.default_rng(0), next(iter(walls), None))
        else:
            points = plain[first].copy()
            points[:, [face[0] for face in second.faces]] = [frame.place(face) for face in second.faces]
        if not len(points):
            continue
        values, zero = frame.variables(points) | dict(frame.constants), np.zeros((1, len(points)))
        with np.errstate(all="ignore"):
            gaps = (term.operator(values, zero) for term in (first, second))
            wanted = [-residual / slopes[0] / frame.sizes_in(first.operator)[0] for residual, slopes in gaps]
            gap = np.nan_to_num(np.abs(wanted[0] - wanted[1]), nan=0, posinf=0)
        if gap.max() > _MISMATCH * max(1, np.nanmax(np.abs(wanted[0]), initial=0)):
            yield first, second, first.describe(points[gap.argmax()])


def starts_unmet(problem: BoundaryProblem) -> bool:
    """Whether the initial values violate a side condition, as uniform values violate a flux condition.

    A boundary layer then forms, which is infinitely thin at first.
    """
    if not (problem.time and (own := in_order(problem)) and (start := Start(own)).is_determined):
        return False
    box, rng = flattened(problem.box, [(start.axis, start.first)]), np.random.default_rng(0)
    on_faces = [Constraint(c.relation, None, ((c.axis, c.place),)) for c in problem.conditions if not c.is_interface]
    for relation, wall, places in [*on_faces, *problem.constraints]:
        orders, is_given = np.array(relation.orders), all(start.orders[k] for k in relation.unknowns)
        if is_given and start.axis not in dict(places) and not orders[:, start.axis].any():
            with np.errstate(all="ignore"):
                points = problem.geometry.draw(flattened(box, places), wall, 32, rng)
                residual, slopes = relation(points, derivatives := start.derivatives(points, relation))
                typical = np.maximum(np.abs(derivatives), np.prod(problem.box.radius**-orders, axis=1)[:, None])
            if (np.abs(residual) > _UNMET * np.abs(slopes * typical).sum(axis=0)).any():
                return True
    return False


def shortfalls(problem: BoundaryProblem, conditions: Sequence[OperatorTerm]) -> Iterator[str]:
    """Yield a warning for each axis of a steady problem with fewer conditions than the equations' order along it."""
    for axis, variable in enumerate(problem.axes):
        count = sum(term.face is not None and term.face[0] == axis for term in conditions)
        if count < (order := problem.total_order(axis)):
            yield (
                f"The {'system' if problem.is_system else 'equation'} has order {order} in {variable.name} but {count} "
                f"condition{'s' * (count != 1)} there, so the solution may be undetermined."
                + " If so, the smoothest one is found."
                * (not problem.is_system)
            )
