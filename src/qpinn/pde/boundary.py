"""Convert a PDE's terms to a `BoundaryProblem`, for the solver's time-stepping and collocation methods."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.errors import InputError
from qpinn.formulas.breakpoints import switches
from qpinn.formulas.expressions import Node, evaluate, names_in, substitute, walk
from qpinn.pde.features import (
    LEVELLING,
    breakpoints_along,
    features_past,
    narrow_features,
    sampled_features,
    switched_features,
)
from qpinn.pde.operators import FormulaOperator, Operator, orders_in
from qpinn.pde.terms import Frame, OperatorTerm
from qpinn.problems.boundary import Arguments, BoundaryProblem, Condition, Constraint, Feature, Relation
from qpinn.problems.peaks import FEW, peaks


class _InModelUnits(Relation):
    def __init__(self, operator: Operator, frame: Frame) -> None:
        self._operator, self._frame, self._sizes = operator, frame, frame.sizes_in(operator)
        self.orders, self.unknowns = operator.orders, operator.unknowns

    @cached_property
    def _arguments(self) -> tuple[list[Node], list[Node], list[Node]]:
        operator = self._operator
        nodes = walk(operator.tree) if isinstance(operator, FormulaOperator) else ()
        own = [node for node in nodes if isinstance(node, tuple) and orders_in(node)]
        return (
            [node[1] for node in own if node[0] in LEVELLING],
            [
                node[1]
                for node in own
                if node[0] == "^" and node[1][0] == "+" and isinstance(node[2], float) and node[2] < 0
            ],
            # Leave out an obstacle's switch, which contains the highest derivative and is the equation itself.
            [
                each
                for each in switches(own)
                if orders_in(each) and max(map(sum, orders_in(each))) < max(map(sum, self.orders))
            ],
        )

    @property
    def has_arguments(self) -> bool:  # type: ignore[override]
        return any(self._arguments)

    @property
    def is_linear(self) -> bool:  # type: ignore[override]
        return isinstance(self._operator, FormulaOperator) and self._operator.is_linear

    @property
    def levels(self) -> list[Callable[[Array], Array]]:
        return [partial(_level, switch, self._frame) for switch in dict.fromkeys(self._operator.switches())]

    def arguments(self, points: Array, derivatives: Array) -> Arguments:
        known = self._known(points, derivatives)
        return Arguments(*([evaluate(each, known) for each in kind] for kind in self._arguments))

    def balanced(self, points: Array, derivatives: Array, typical: Array) -> tuple[Array, Array]:
        if not (isinstance(self._operator, FormulaOperator) and self._operator.branches):
            return self(points, derivatives)
        sign, program = self._operator.branches
        found = program.rows(self._known(points, derivatives), len(points)).reshape(-1, 1 + len(typical), len(points))
        found[:, 1:] *= self._sizes
        found /= (typical * np.abs(found[:, 1:])).sum(axis=1, keepdims=True) + 1e-300
        chosen = np.take_along_axis(found, (sign * found[:, :1]).argmax(axis=0)[None], 0)[0]
        return chosen[0], chosen[1:]

    def _known(self, points: Array, derivatives: Array) -> dict[str, Any]:
        assert isinstance(self._operator, FormulaOperator)
        variables = self._frame.variables(points) | dict(self._frame.constants)
        return self._operator.named(variables, self._sizes * derivatives)

    def residual(self, points: Array, derivatives: Array) -> Array:
        if not isinstance(self._operator, FormulaOperator):
            return super().residual(points, derivatives)
        return np.broadcast_to(self._operator.alone(self._known(points, derivatives))[0], len(points))

    def __call__(self, points: Array, derivatives: Array) -> tuple[Array, Array]:
        frame = self._frame
        residual, slopes = self._operator(frame.variables(points) | dict(frame.constants), self._sizes * derivatives)
        return np.broadcast_to(residual, len(points)), self._sizes * slopes


def _level(switch: Node, frame: Frame, points: Array) -> Array:
    return np.broadcast_to(evaluate(switch, frame.variables(points) | dict(frame.constants)), len(points))


def _source(relation: Relation, point: Array, axis: int, line: Array) -> Array:
    """The residual along a line through `point`, with the unknown and its derivatives held at a fixed value."""
    points = np.tile(point, (len(line), 1))
    points[:, axis] = line
    with np.errstate(all="ignore"):
        return relation(points, np.full((len(relation.orders), len(line)), 0.7))[0]


def formulas_of(terms: Sequence[OperatorTerm], frame: Frame) -> list[Node]:
    """The terms' formulas, with the fitted constants substituted and each condition restricted to its own face.

    A condition that many faces share is returned once, unrestricted, as searching every face would be slow.
    """
    found, texts = [], Counter(term.name for term in terms)
    for term in terms:
        if isinstance(operator := term.without_normal or term.operator, FormulaOperator):
            fixed: dict[str, Node] = dict(frame.constants)
            for face in term.faces if texts[term.name] <= 2 * FEW else ():
                fixed[frame.axes[face[0]].name] = float(frame.axes[face[0]].value(frame.place(face)))
            found.append(substitute(operator.tree, fixed))
    return list(dict.fromkeys(found))


def _is_oblique(kinks: Sequence[Node], frame: Frame) -> bool:
    """Whether any switch depends on the unknown or on several variables, and so is not aligned with an axis."""
    variables = {axis.name for axis in frame.axes}
    return any(len(names) > 1 or not names <= variables for names in map(names_in, kinks))


class _Landmarks:
    def __init__(self, terms: Sequence[OperatorTerm], frame: Frame, formulas: list[Node]) -> None:
        self._terms, self._frame, self._formulas = terms, frame, formulas

    def spots(self, open_sides: Sequence[tuple[int, int]]) -> list[dict[int, Feature]]:
        frame, formulas = self._frame, self._formulas
        found = [*narrow_features(formulas, frame.axes), *switched_features(formulas, frame.axes)]
        found += features_past(formulas, frame.axes, open_sides)
        for term in (term for term in self._terms if not isinstance(term.operator, FormulaOperator)):
            points = frame.points_on(term.faces, 3, np.random.default_rng(0))
            for point, axis in product(points, range(len(frame.axes))):
                if term.wall is None and axis not in dict(term.faces):
                    source = partial(_source, _InModelUnits(term.operator, frame), point, axis)
                    found += [{axis: feature} for feature in sampled_features(source, frame.axes[axis])]
        return list(map(dict, dict.fromkeys(tuple(each.items()) for each in found)))

    def peaks(self, box: Box) -> Array:
        ends = zip(self._frame.axes, box.low, box.high, strict=True)
        return peaks(self._formulas, [replace(a, low=a.value(low), high=a.value(high)) for a, low, high in ends])


def boundary_problem(
    terms: Sequence[OperatorTerm], frame: Frame, checked: Box, names: Sequence[str]
) -> BoundaryProblem:
    equations = [term.operator for term in terms if term.is_equation]
    formulas = formulas_of(terms, frame)
    kinks = switches(formulas)
    breakpoints = tuple(breakpoints_along(kinks, axis) for axis in frame.axes)
    conditions = [
        Condition(term.face[0], frame.place(term.face), _InModelUnits(term.operator, frame))
        for term in terms
        if term.face and term.period is None
    ]
    for axis, flux, jumps in (flux for equation in equations for flux in equation.fluxes):
        jumps = [substitute(jump, dict(frame.constants)) for jump in jumps]
        name, survey = frame.axes[axis].name, frame.variables(frame.points_on((), 1024, np.random.default_rng(0)))
        for jump in (jump for jump in jumps if names_in(jump) != {name}):
            if not names_in(jump) <= survey.keys() or np.ptp(np.sign(evaluate(jump, survey))):
                raise InputError(
                    f"pde.equation: a formula inside diff jumps at a place that is not a fixed value of {name}. "
                    "Smooth the jump, with tanh for example."
                )
        places = breakpoints_along(jumps, frame.axes[axis])
        conditions += [Condition(axis, place, _InModelUnits(flux, frame), is_interface=True) for place in places]
    problem = BoundaryProblem(
        axes=tuple(frame.axes),
        equations=tuple(_InModelUnits(equation, frame) for equation in equations),
        conditions=tuple(conditions),
        periodic=frozenset(term.face[0] for term in terms if term.face and term.period is not None),
        breakpoints=breakpoints,
        landmarks=_Landmarks(terms, frame, formulas),
        densities=frozenset().union(*(equation.densities for equation in equations)),
        checked=checked,
        kinked=frozenset(
            term.face and term.face[0]
            for term in (terms if _is_oblique(kinks, frame) else ())
            if _is_oblique(switches(formulas_of([term], frame)), frame)
        ),
        names=tuple(names),
        geometry=frame.geometry,
        constraints=tuple(
            Constraint(
                _InModelUnits(term.operator, frame), term.wall, tuple((f[0], frame.place(f)) for f in term.faces)
            )
            for term in terms
            if not (term.is_equation or term.face)
        ),
    )
    if not any(
        _is_oblique(switches(formulas_of([each], frame)), frame) for each in terms if each.is_equation and kinks
    ):
        return problem
    still = {frame.axes[axis].name for axis in problem.space}
    found = dict.fromkeys(substitute(each, dict(frame.constants)) for own in equations for each in own.switches())
    levels = [partial(_level, each, frame) for each in found if len(names_in(each)) > 1 and names_in(each) <= still]
    return replace(problem, geometry=frame.geometry.with_jumps(levels))
