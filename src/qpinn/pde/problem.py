"""Any scalar PDE on a box."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError, choose, quoted
from qpinn.formulas.expressions import Node, evaluate, multiply
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_INPUTS
from qpinn.pde.boundary import boundary_problem
from qpinn.pde.checks import contradictions, has_kink, likely_size, shortfalls
from qpinn.pde.operators import Calculus, operator_of, periodic_operator
from qpinn.pde.specification import PYTHON_FUNCTION, ConditionSpec, PDESpec
from qpinn.pde.terms import DataTerm, Face, Flatness, Frame, OperatorTerm
from qpinn.problems.base import Answers, Data, Equations, FitQuality, Problem, Readout, Term
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.domain import Axis, box_of, probe_points
from qpinn.problems.schema import declare, declare_parameters, with_constant_ends

_PROBES = 2048
# The share of an axis, next to a condition with a kink, on which the error is not judged.
_ROUGH_STRIP = 0.2
# No polynomial meets such a condition. At full weight, the equation would be bent to get nearer to it.
_ROUGH_WEIGHT = 0.1
_DATA_WEIGHT = 1e-3


class PDE(Problem):
    """The keywords are the keys of a problem file. From Python an `equation` may also be a JAX function of the point
    and the derivatives, each a mapping of scalars by name, that returns the residual:

        PDE(
            pde={"unknown": "u", "equation": lambda point, d: d["u_xx"] + jnp.sin(point["x"])},
            domain={"x": [0, 1]},
            conditions=[{"at": "boundary", "equation": "u = 0"}],
        )
    """

    kind = "pde"
    may_be_undetermined = True

    def __init__(self, **keys: Any) -> None:
        if hasattr(keys.get("data"), "items"):
            keys["data"] = dict(keys["data"].items())
        self.spec = spec = PDESpec.check(with_constant_ends(keys, "domain.*", "domain.*.range", "conditions.*.at.*"))
        self._names: dict[str, Node] = {}
        for name in spec.domain:
            declare(self._names, name, name, f"domain.{name}")
        self._domain = [
            Axis(name, a["range"][0], a["range"][1], 0.0 if a["scale"] == "log" else None)
            for name, a in spec.domain.items()
        ]
        axes = self._domain + declare_parameters(self._names, spec.parameters)
        for name in spec.unknowns:
            declare(self._names, name, name, f"unknowns.{name}")
        declare(dict(self._names), spec.pde.unknown, 0.0, "pde.unknown")
        if len(axes) > MAX_INPUTS:
            raise InputError(
                f"domain: with the ranged parameters there are more than {MAX_INPUTS} inputs. Remove some."
            )
        if spec.unknowns and not spec.data:
            raise InputError("unknowns: there is nothing to fit them to. Add data, or move them to parameters.")
        self.inputs = tuple(axis.name for axis in axes)
        self.coordinates = tuple(axis.formula for axis in axes)
        self.ranges, self.defaults = {axis.name: (axis.low, axis.high) for axis in axes}, {}
        self.exact = None if spec.pde.exact is None else parse(spec.pde.exact, self._names, "pde.exact")
        self._frame = Frame(axes, 1.0, spec.unknowns, spec.unknowns)
        self._check_data()
        self.has_equations = PYTHON_FUNCTION not in [spec.pde.equation, *(each.equation for each in spec.conditions)]
        self._unscaled = list(self._read_terms()) if self.has_equations else []
        for name, weight in spec.weights.items():
            if self.has_equations:
                choose(
                    "weights", name, [*dict.fromkeys(term.name for term in self._unscaled), *["data"] * bool(spec.data)]
                )
            if weight <= 0:
                raise InputError(f"weights.{name}: {weight:g} is not a weight. Give a positive number.")
        measured = float(np.abs(spec.data.get(spec.pde.unknown, 0.0)).max())
        for _ in range(3):
            self._frame = replace(
                self._frame, size=measured or likely_size([replace(t, frame=self._frame) for t in self._unscaled])
            )

    def _calculus(self, face: Face | None = None) -> Calculus:
        return Calculus(self.spec.pde.unknown, self._domain, len(self.inputs), self._names, face)

    def _read_terms(self) -> Iterator[OperatorTerm]:
        equation = operator_of(self.spec.pde.equation, self._calculus(), "pde.equation")
        yield OperatorTerm("equation", equation, self._frame)
        for number, condition in enumerate(self.spec.conditions, 1):
            key = f"conditions[{number}]"
            name, faces = condition.name or key, self._faces(condition, key)
            if not condition.periodic:
                for face in faces:
                    yield OperatorTerm(
                        name,
                        operator_of(condition.equation, self._calculus(face), f"{key}.equation"),
                        self._frame,
                        face,
                    )
                continue
            for axis in dict.fromkeys(axis for axis, _ in faces):
                if (axis, 0) not in faces or (axis, 1) not in faces or self._domain[axis].origin is not None:
                    raise InputError(
                        f"{key}.at: a periodic condition joins both ends of a linear axis. Write {{ x = [low, high] }}."
                    )
                period = 2 * self._frame.box.radius * np.eye(len(self.inputs))[axis]
                for count in range(max(1, *(order[axis] for order in equation.orders))):
                    yield OperatorTerm(
                        name, periodic_operator(self._calculus(), axis, count), self._frame, (axis, 0), period=period
                    )

    def _faces(self, condition: ConditionSpec, key: str) -> list[Face]:
        if condition.at == "boundary":
            return [(axis, side) for axis in range(len(self._domain)) for side in (0, 1)]
        ((name, values),) = condition.at.items()
        axis = self.inputs.index(choose(f"{key}.at", name, list(self.spec.domain)))
        low, high = self.ranges[name]
        own, faces = self._domain[axis], []
        for value in values:
            if min(abs(value - low), abs(value - high)) <= 1e-9 * (high - low):
                faces.append((axis, float(value > (low + high) / 2)))
            elif len(self._domain) == 1 and low < value < high and not condition.periodic:
                first, place, last = own.coordinate(np.array([low, value, high])).tolist()
                faces.append((axis, (place - first) / (last - first)))
            else:
                raise InputError(f"{key}.at: {name} = {value:g} is not an end of the domain. Give {low:g} or {high:g}.")
        return list(dict.fromkeys(faces))

    def _check_data(self) -> None:
        data, wanted = self.spec.data, [*self.inputs, self.spec.pde.unknown]
        if data and (set(data) != set(wanted) or len({len(column) for column in data.values()}) > 1):
            raise InputError(
                f"data: it has the columns {quoted(list(data))}. Give {', '.join(wanted)}, all of one length."
            )
        for name, (low, high) in self.ranges.items() if data else ():
            if not low <= min(data[name]) <= max(data[name]) <= high:
                raise InputError(f"data.{name}: a value lies outside the domain. Keep those from {low:g} to {high:g}.")

    @cached_property
    def _rough(self) -> list[OperatorTerm]:
        """The conditions with a kink, and an initial one that a side condition contradicts."""
        conditions = [replace(term, frame=self._frame) for term in self._unscaled[1:]]
        time = self._layout(self._frame.box).time if conditions else None
        met = [
            pair for *pair, _ in contradictions(conditions) if time and [each.face for each in pair].count(time) == 1
        ]
        return [
            term
            for term, own in zip(self._unscaled[1:], conditions, strict=True)
            if has_kink(own) or (own.face == time and any(own in pair for pair in met))
        ]

    def _layout(self, judged: Box) -> BoundaryProblem:
        return boundary_problem(self._unscaled, self._frame, judged)

    def boundary_problem(self) -> BoundaryProblem | None:
        """Unless data are to settle what the conditions leave open, or to bend the solution."""
        self._terms()
        problem = self._layout(box_of(self.judged_ranges()))
        return (
            None
            if self.spec.data and ((problem.open_sides and not self.constants) or "data" in self.spec.weights)
            else problem
        )

    def widened_equations(self, box: Box, weight: Callable[[Array], Array]) -> Equations:
        widened = copy.copy(self)
        widened._frame = replace(self._frame, widened=(box, weight))
        return widened.equations()

    def _terms(self) -> list[OperatorTerm]:
        if not self.has_equations:
            raise InputError(
                "The equation was a Python function, which a solution does not keep. Build the problem again."
            )
        inputs, faces = len(self.inputs), [term.face for term in self._rough if term.face]
        share = {1: 0.0, 2: 0.15}.get(inputs, max(0.12, 0.8 / max(len(self._unscaled) - 1, 1)))
        return [
            replace(
                term,
                frame=self._frame,
                weight=math.sqrt(self.spec.weights.get(term.name, _ROUGH_WEIGHT**2 if term in self._rough else 1.0)),
                share=1.0 if term.face is None or term in self._rough else share,
                vanishes=term not in self._rough,
                rough_faces=faces if term.face is None else (),
            )
            for term in self._unscaled
        ]

    def equations(self) -> Equations:
        terms: list[Term] = [*self._terms()]
        if data := {name: np.array(column) for name, column in self.spec.data.items()}:
            weight = math.sqrt(self.spec.weights.get("data", _DATA_WEIGHT**2))
            terms.append(DataTerm(self._frame, self.model_points(data), data[self.spec.pde.unknown], weight))
        flat = [Flatness(self._frame, axis) for axis in range(len(self._domain))]
        return Equations(self._frame.box, tuple(terms), start=(*terms[1:], *flat))

    def judged_ranges(self) -> list[Axis]:
        axes = list(self._frame.axes)
        for axis, side in dict.fromkeys(term.face for term in self._rough if term.face and term.face[1] in (0, 1)):
            edge = float(
                axes[axis].value(self._frame.box.from_unit(np.array((2 * side - 1) * (1 - 2 * _ROUGH_STRIP)))[axis])
            )
            axes[axis] = replace(axes[axis], high=edge) if side else replace(axes[axis], low=edge)
        return axes

    def warnings(self) -> list[str]:
        equation, *conditions = self._terms()
        found = [f"'{a.name}' and '{b.name}' contradict each other at {at}." for a, b, at in contradictions(conditions)]
        problem = self.boundary_problem()
        if problem and problem.time:
            sides = [
                f"{self.inputs[axis]} = {self.ranges[self.inputs[axis]][side]:g}" for axis, side in problem.open_sides
            ]
            found += [
                f"With no condition, these sides are open: {', '.join(sides)}. The equation holds past them, "
                "as far as it is defined."
            ] * bool(sides)
        elif not self.spec.data:
            found += shortfalls(equation, conditions)
        narrowed = [
            f"{a.name} from {a.low:.4g} to {a.high:.4g}"
            for a in self.judged_ranges()
            if (a.low, a.high) != self.ranges[a.name]
        ]
        if narrowed:
            found.append(
                f"'{self._rough[0].name}' has a kink or a jump, so the error is judged only for "
                f"{', '.join(narrowed)}. Nearer to that it is larger."
            )
        return found

    @property
    def constants(self) -> Mapping[str, float]:
        return self._frame.constants

    def with_constants(self, constants: Mapping[str, float]) -> Self:
        changed = copy.copy(self)
        changed._frame = replace(self._frame, constants=dict(constants))
        return changed

    def frame(self) -> dict[str, Any]:
        return {
            "size": self._frame.size,
            "constants": dict(self.constants),
            **({"fit": self.quality._asdict()} if self.quality else {}),
        }

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        self._frame = replace(self._frame, size=frame["size"], constants=frame["constants"])
        self.quality = FitQuality(**frame["fit"]) if "fit" in frame else None

    def data(self) -> Data:
        data, problem = (
            {name: np.array(column) for name, column in self.spec.data.items()},
            self._layout(self._frame.box),
        )
        points, (axis, side) = self.model_points(data), problem.time or (0, 0)
        size = self._frame.size
        return Data(points, data[self.spec.pde.unknown] / size, size, (1 - 2 * side) * points[:, axis])

    def to_dict(self) -> dict[str, Any]:
        keys = self.spec.model_dump(exclude_defaults=True)
        for part in (keys["pde"], *keys.get("conditions", ())):
            if callable(part.get("equation")):
                part["equation"] = PYTHON_FUNCTION
        return keys

    def probes(self, rng: np.random.Generator) -> Readout[Array]:
        points = probe_points(replace(self._frame, axes=self.judged_ranges()).box, _PROBES, rng)
        return Readout(points, (order_of(len(self.inputs)),), lambda model: model[0])

    def error_unit(self, answers: Array) -> float:
        # A solution that is zero, or nearly, is judged against the size that its conditions imply.
        largest = float(np.abs(answers).max())
        return largest if largest > 1e-6 else 1.0

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        return multiply(self._frame.size, output)

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        return Readout(
            self.model_points(at), (order_of(len(self.inputs)),), lambda model: {"value": self._frame.size * model[0]}
        )

    def exact_value(self, at: Mapping[str, Any]) -> Array:
        """For reports only: the solver never calls it."""
        assert self.exact is not None
        return np.broadcast_to(
            evaluate(self.exact, {**at, **self.constants}), np.broadcast_shapes(*map(np.shape, at.values()))
        )
