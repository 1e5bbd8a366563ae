"""A PDE's terms as an equation with conditions, for the solver to march or to collocate."""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.errors import InputError
from qpinn.formulas.corners import switches
from qpinn.formulas.expressions import Node, evaluate, names_in, substitute
from qpinn.pde.features import corners_along, narrow_features
from qpinn.pde.operators import FormulaOperator, Operator
from qpinn.pde.terms import Frame, OperatorTerm
from qpinn.problems.boundary import BoundaryProblem, Condition, Relation


class _InModelUnits(Relation):
    def __init__(self, operator: Operator, frame: Frame) -> None:
        self._operator, self._frame, self.orders = operator, frame, operator.orders

    def __call__(self, points: Array, derivatives: Array) -> tuple[Array, Array]:
        frame = self._frame
        residual, slopes = self._operator(frame.variables(points) | dict(frame.constants), frame.size * derivatives)
        return np.broadcast_to(residual, len(points)), frame.size * slopes


def formulas_of(terms: Sequence[OperatorTerm], frame: Frame) -> list[Node]:
    """With the constants as fitted, and each condition on its own face."""
    found = []
    for term in terms:
        if isinstance(term.operator, FormulaOperator):
            fixed: dict[str, Node] = dict(frame.constants)
            if term.face:
                axis = frame.axes[term.face[0]]
                fixed[axis.name] = float(axis.value(frame.place(term.face)))
            found.append(substitute(term.operator.tree, fixed))
    return found


def boundary_problem(terms: Sequence[OperatorTerm], frame: Frame, judged: Box) -> BoundaryProblem:
    """The first term is the equation."""
    equation, formulas = terms[0].operator, formulas_of(terms, frame)
    corners = tuple(corners_along(formulas, axis) for axis in frame.axes)
    conditions = [
        Condition(term.face[0], frame.place(term.face), _InModelUnits(term.operator, frame))
        for term in terms
        if term.face and term.period is None
    ]
    for axis, flux, jumps in equation.fluxes:
        jumps = [substitute(jump, dict(frame.constants)) for jump in jumps]
        name, survey = frame.axes[axis].name, frame.variables(frame.points_on(None, 1024, np.random.default_rng(0)))
        for jump in (jump for jump in jumps if names_in(jump) != {name}):
            if not names_in(jump) <= survey.keys() or np.ptp(np.sign(evaluate(jump, survey))):
                raise InputError(
                    f"pde.equation: a formula inside diff jumps at a place that is not a fixed value of {name}. "
                    "Smooth the jump, with tanh for example."
                )
        places = corners_along([("step", jump) for jump in jumps], frame.axes[axis])
        conditions += [Condition(axis, place, _InModelUnits(flux, frame), is_interface=True) for place in places]
    found = list(narrow_features(formulas, frame.axes))
    return BoundaryProblem(
        axes=tuple(frame.axes),
        equation=_InModelUnits(equation, frame),
        conditions=tuple(conditions),
        periodic=frozenset(term.face[0] for term in terms if term.face and term.period is not None),
        corners=corners,
        features=tuple(tuple(each[axis] for each in found if axis in each) for axis in range(len(frame.axes))),
        judged=judged,
        is_smooth=all(
            names_in(switch) <= {a.name for a in frame.axes} and len(names_in(switch)) <= 1
            for switch in switches(formulas)
        ),
    )
