"""What can be told about a PDE's conditions before solving it."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import evaluate
from qpinn.pde.terms import OperatorTerm

_POINTS = 256
_MISMATCH = 1e-6


def _survey(term: OperatorTerm) -> Array:
    return term.frame.points_on(term.face, _POINTS, np.random.default_rng(0))


def _at_zero(term: OperatorTerm, points: Array) -> tuple[Array, Array]:
    with np.errstate(all="ignore"):
        return term.linearize(term.prepare(points), np.zeros((len(term.orders), len(points))))


def likely_size(terms: Sequence[OperatorTerm]) -> float:
    """The size of the unknown that the sources and the conditions imply; 1 if they imply none."""
    sizes = [np.abs(_at_zero(term, _survey(term))[0]) * term.frame.size / term.weight for term in terms]
    typical = [np.quantile(size[np.isfinite(size)], 0.9) for size in sizes if np.isfinite(size).any()]
    return float(max(typical, default=0.0)) or 1.0


def has_kink(term: OperatorTerm) -> bool:
    values = term.frame.variables(_survey(term)) | dict(term.frame.constants)
    return any(np.min(side := evaluate(switch, values)) < 0 < np.max(side) for switch in term.operator.switches())


def contradictions(conditions: Sequence[OperatorTerm]) -> Iterator[tuple[OperatorTerm, OperatorTerm, str]]:
    """Pairs of conditions that give the same derivative different values where their faces meet, and the place."""
    plain = {term: _survey(term)[:16] for term in conditions if len(term.orders) == 1 and term.period is None}
    for first, second in combinations(plain, 2):
        assert first.face is not None
        assert second.face is not None
        if first.orders != second.orders or (first.face[0] == second.face[0] and first.face != second.face):
            continue
        points = plain[first].copy()
        points[:, second.face[0]] = first.frame.place(second.face)
        values, zero = first.frame.variables(points) | dict(first.frame.constants), np.zeros((1, len(points)))
        with np.errstate(all="ignore"):
            gaps = (term.operator(values, zero) for term in (first, second))
            wanted = [-residual / slopes[0] / first.frame.size for residual, slopes in gaps]
            gap = np.nan_to_num(np.abs(wanted[0] - wanted[1]), nan=0, posinf=0)
        if gap.max() > _MISMATCH * max(1, np.nanmax(np.abs(wanted[0]), initial=0)):
            yield first, second, first.describe(points[gap.argmax()])


def shortfalls(equation: OperatorTerm, conditions: Sequence[OperatorTerm]) -> Iterator[str]:
    """In a problem that does not evolve, the axes with fewer conditions than the equation's order along them."""
    for axis, order in enumerate(np.max(equation.orders, axis=0)):
        count = sum(term.face is not None and term.face[0] == axis for term in conditions)
        if count < order:
            name = equation.frame.axes[axis].name
            yield (
                f"The equation has order {order} in {name} but {count} condition{'s' * (count != 1)} there, so the "
                "solution may be undetermined. If so, the smoothest one is found."
            )
