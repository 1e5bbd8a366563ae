"""Build a PDE's terms from its keys: one for each equation, and one for each place at which a condition holds."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from qpinn.errors import InputError, choose
from qpinn.formulas.expressions import Node
from qpinn.pde.boundary import boundary_problem
from qpinn.pde.operators import Calculus, operator_of, periodic_operator
from qpinn.pde.specification import ConditionSpec, PDESpec, listed
from qpinn.pde.terms import Face, Frame, OperatorTerm
from qpinn.pde.walls import Walls
from qpinn.problems.base import VALUE
from qpinn.problems.boundary import best_pairing
from qpinn.problems.domain import Axis
from qpinn.problems.geometry import flattened
from qpinn.problems.schema import declare


def check_unknowns(spec: PDESpec, names: Mapping[str, Node], domain: Sequence[Axis]) -> None:
    unknowns, count, taken = listed(spec.pde.unknown), len(listed(spec.pde.equation)), dict(names)
    for name in unknowns:
        declare(taken, name, 0.0, "pde.unknown")
        others = Calculus([each for each in unknowns if each != name], domain, len(domain), names)
        if others.lookup(name) is not None:
            raise InputError(f"pde.unknown: '{name}' is also the name of a derivative. Choose another.")
    if VALUE in unknowns[1:]:
        raise InputError(f"pde.unknown: '{VALUE}' stands for the first unknown. Put it first, or choose another name.")
    if count != len(unknowns):
        raise InputError(
            f"pde.equation: there are too {'few' if count < len(unknowns) else 'many'} equations, {count} for the "
            f"unknown{'s' * (len(unknowns) > 1)} {', '.join(unknowns)}. Give one for each."
        )


def read_terms(spec: PDESpec, names: Mapping[str, Node], frame: Frame, walls: Walls) -> list[OperatorTerm]:
    """The terms of the equations and the conditions.

    Only the conditions show which variable is time, but reading them depends on it: "boundary" excludes the ends of
    time, and a moving wall's normal has no time component. So each variable with a condition at one end is tried as
    time.
    """
    places = [each.at for each in spec.conditions if not isinstance(each.at, str)]
    is_needed = any(each.at == "boundary" for each in spec.conditions)
    for axis, name in enumerate(spec.domain):
        if (is_needed or name in walls.variables) and any(list(at) == [name] and len(at[name]) == 1 for at in places):
            try:
                terms = list(_Reader(spec, names, frame, walls, axis).terms())
            except InputError:
                continue
            time = boundary_problem(terms, frame, frame.box, listed(spec.pde.unknown)).time
            if time and time[0] == axis:
                return terms
    return list(_Reader(spec, names, frame, walls, None).terms())


class _Reader:
    def __init__(self, spec: PDESpec, names: Mapping[str, Node], frame: Frame, walls: Walls, time: int | None) -> None:
        self._spec, self._names, self._frame, self._walls, self._time = spec, names, frame, walls, time
        self._domain, self._unknowns = frame.axes[: len(spec.domain)], listed(spec.pde.unknown)

    def _calculus(self, normal: Sequence[Node] | None = None) -> Calculus:
        return Calculus(self._unknowns, self._domain, len(self._frame.axes), self._names, normal)

    def terms(self) -> Iterator[OperatorTerm]:
        yield from (equations := self._equations())
        for number, condition in enumerate(self._spec.conditions, 1):
            key = f"conditions[{number}]"
            name = condition.name or key
            if condition.periodic:
                yield from self._periodic(name, self._places(condition, key), equations, key)
            elif isinstance(condition.at, str) and condition.at in self._spec.walls:
                operator, plain = (
                    operator_of(condition.equation, self._calculus(normal), f"{key}.equation")
                    for normal in (
                        self._walls.normal(condition.at, self._time),
                        np.sqrt(np.arange(len(self._domain)) + 2).tolist(),
                    )
                )
                wall = list(self._spec.walls).index(condition.at)
                yield OperatorTerm(name, operator, self._frame, wall=wall, without_normal=plain)
            else:
                for faces in self._places(condition, key):
                    operator = operator_of(condition.equation, self._calculus(self._normal(faces)), f"{key}.equation")
                    yield OperatorTerm(name, operator, self._frame, faces)

    def _equations(self) -> list[OperatorTerm]:
        written, terms = self._spec.pde.equation, []
        for number, text in enumerate(listed(written), 1):
            name = f"equation[{number}]" if isinstance(written, list) else "equation"
            terms.append(OperatorTerm(name, operator_of(text, self._calculus(), f"pde.{name}"), self._frame))
        holds = np.array([[k in term.operator.unknowns for k in range(len(terms))] for term in terms])
        paired = best_pairing(holds + 0.0)
        for row in np.flatnonzero(~holds[np.arange(len(terms)), paired]):
            raise InputError(
                f"pde.equation: too few of the equations involve '{self._unknowns[paired[row]]}', or it and other "
                "unknowns, to determine them. Give each unknown an equation of its own."
            )
        return terms

    def _normal(self, faces: Sequence[Face]) -> list[Node] | None:
        (axis, side), *others = faces
        if others or side not in (0, 1):
            return None
        return [(2.0 * side - 1) * (each == axis) for each in range(len(self._domain))]

    def _periodic(
        self, name: str, places: list[tuple[Face, ...]], equations: list[OperatorTerm], key: str
    ) -> Iterator[OperatorTerm]:
        for axis in dict.fromkeys(faces[0][0] for faces in places):
            if ((axis, 0),) not in places or ((axis, 1),) not in places or self._domain[axis].origin is not None:
                raise InputError(
                    f"{key}.at: a periodic condition joins both ends of a linear axis. Write {{ x = [low, high] }}."
                )
            period = 2 * self._frame.box.radius * np.eye(len(self._frame.axes))[axis]
            for side, sign in ((0, 1), (1, -1)):
                points = self._frame.points_on([(axis, side)], 256, np.random.default_rng(0))
                if self._frame.geometry.past(points + sign * period).any():
                    raise InputError(
                        f"{key}.at: the walls leave different parts of the two ends of {self._domain[axis].name}, so "
                        "they cannot be joined. Make the walls periodic too."
                    )
            orders = np.ones(len(self._unknowns), int)
            for term in equations:
                np.maximum.at(orders, list(term.operator.unknowns), [order[axis] for order in term.orders])
            for unknown, order in zip(self._unknowns, orders, strict=True):
                for count in range(order):
                    operator = periodic_operator(self._calculus(), unknown, axis, count)
                    yield OperatorTerm(name, operator, self._frame, ((axis, 0),), period=period)

    def _places(self, condition: ConditionSpec, key: str) -> list[tuple[Face, ...]]:
        """The places at which a condition holds. Each is one face, or a point or edge at which several faces meet."""
        if isinstance(condition.at, str):
            if choose(f"{key}.at", condition.at, ["boundary", *self._spec.walls]) != "boundary":
                raise InputError(f"{key}.at: a wall cannot be periodic. Write {{ x = [low, high] }}.")
            places: list[tuple[Face, ...]] = [
                ((axis, side),) for axis in range(len(self._domain)) for side in (0, 1) if axis != self._time
            ]
        else:
            places = list(product(*(self._faces(condition, name, key) for name in condition.at)))
        left = [faces for faces in places if self._is_left(faces)]
        if not left or (len(left) < len(places) and condition.at != "boundary"):
            raise InputError(
                f"{key}.at: the walls leave nothing of {'this place' if left or len(places) == 1 else 'these faces'}. "
                f"Give a place in the domain, or name a wall: {', '.join(self._spec.walls)}."
            )
        return left

    def _is_left(self, faces: tuple[Face, ...]) -> bool:
        if not self._spec.walls:
            return True
        if len(faces) == len(self._frame.axes):
            return not self._frame.geometry.past(np.array([[self._frame.place(face) for face in sorted(faces)]])).any()
        return self._frame.geometry.leaves(flattened(self._frame.box, [(f[0], self._frame.place(f)) for f in faces]))

    def _faces(self, condition: ConditionSpec, name: str, key: str) -> list[Face]:
        axis = list(self._spec.domain).index(choose(f"{key}.at", name, list(self._spec.domain)))
        own, faces = self._domain[axis], []
        low, high = own.low, own.high
        for value in condition.at[name]:
            if min(abs(value - low), abs(value - high)) <= 1e-9 * (high - low):
                faces.append((axis, float(value > (low + high) / 2)))
            elif (len(self._domain) == 1 or len(condition.at) > 1) and low < value < high and not condition.periodic:
                first, place, last = own.coordinate(np.array([low, value, high])).tolist()
                faces.append((axis, (place - first) / (last - first)))
            else:
                raise InputError(f"{key}.at: {name} = {value:g} is not an end of the domain. Give {low:g} or {high:g}.")
        return list(dict.fromkeys(faces))
