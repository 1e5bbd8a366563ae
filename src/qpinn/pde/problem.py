"""The class `PDE`: an equation or a system, on a box or on the part of a box that walls enclose."""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError, choose, located, quoted
from qpinn.formulas.breakpoints import switches
from qpinn.formulas.expressions import Node, evaluate, multiply
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_INPUTS, MAX_PRODUCT_INPUTS
from qpinn.pde.boundary import boundary_problem, formulas_of
from qpinn.pde.checks import contradictions, has_kink, likely_sizes, refuse_undefined, shortfalls, starts_unmet
from qpinn.pde.features import breakpoints_along
from qpinn.pde.reading import check_unknowns, read_terms
from qpinn.pde.specification import PYTHON_FUNCTION, PDESpec, listed
from qpinn.pde.terms import DataTerm, Flatness, Frame, OperatorTerm
from qpinn.pde.walls import Walls
from qpinn.problems.base import (
    DATA_WEIGHT,
    VALUE,
    Answers,
    Data,
    Equations,
    FitQuality,
    Ranges,
    Readout,
    Term,
    size_of,
)
from qpinn.problems.boundary import BoundaryProblem, is_unchecked_time
from qpinn.problems.domain import MANY, Axis, box_of, draw_test_points, some_of
from qpinn.problems.evolution import Evolution, MayEvolve
from qpinn.problems.schema import declare, declare_parameters

_TEST_POINTS = 2048
# The width of the unchecked strip beside a condition with a kink, as a fraction of the axis. The narrow one is for
# time-stepping with one other variable, which can afford to resolve the first instants.
_WIDE_STRIP, _NARROW_STRIP = 0.2, 1e-3
# The unchecked fraction of the time, with two or three other variables, if the initial values violate only a flux
# condition. It is also used after a flux on a wall jumps. Such a boundary layer starts from zero amplitude.
_STRIP_OF_A_LAYER = 0.02
# The default weight on the residual of a condition with a kink. No polynomial meets such a condition, and at full
# weight the fit would violate the equation to get closer to it.
_ROUGH_WEIGHT = 0.1
# The `Term.share` of a condition on a wall in one variable. Other conditions there need one point, but a wall may
# consist of several.
_OF_A_WALL = 0.15


class PDE(MayEvolve):
    """A differential equation, or a system of them, with its domain and conditions, to be passed to `solve`.

    The keyword arguments are the top-level keys of a problem file, with dicts for its tables. `pde` and `domain` are
    required, and an unknown key is an error.

    From Python, an `equation` may also be a JAX function that returns the residual. It takes the point and the
    derivatives, each a mapping from names to scalars. A saved solution does not keep such a function.

    ```python
    problem = qpinn.PDE(
        pde={"unknown": "u", "equation": lambda point, d: d["u_xx"] + point["x"] ** 2},
        domain={"x": [0, 1]},
        conditions=[{"at": "boundary", "equation": "u = 0"}],
    )
    ```

    The attribute `inputs` lists the variables in the order in which a model takes them.

    Args:
        pde: A dict. `equation` is text such as `"u_t = u_xx"`, with derivatives written as `u_xx`, `diff(u, x, 2)` or
            `diff(k*u_x, x)`. `unknown` names the function, by default `"u"`. `exact` is an optional formula for the
            solution, used only to report the error. For a system, each of these three is a list. `wanted`, such as
            `{"t": 0}`, names the one time at which answers are wanted.
        domain: The interval of each variable by name, as `[low, high]` or `{"range": [low, high], "scale": "log"}`.
            A key such as `"x[1..100]"` declares many variables.
        conditions: A list of dicts. `at` is one face `{"x": 0}`, both faces `{"x": [0, 1]}`, `"boundary"` for all
            faces but those of time, or the name of a wall. It may be a point inside the domain if it names several
            variables, or in an ODE. `equation` is any equation, in which `u_n` is the outward derivative and `n_x` a
            component of the normal; or give `"periodic": True` in its place. `name` is optional, and is by default
            `conditions[1]`, `conditions[2]` and so on. If the problem evolves in time, a side with no condition is
            open: the equation holds past it.
        parameters: Values by name, for use in formulas. A number is a constant. A pair `[low, high]` is one more input
            of the solution, so that one solve covers the whole range.
        walls: Formulas by name. The domain is the part of the box where every one of them is negative.
        data: Measurements, as a dict of lists of one length or as a DataFrame. There is a column for each variable and
            ranged parameter, and for one or more of the unknown functions.
        unknowns: Constants to fit to `data`, each by name with a first guess. `Solution.constants` has the results.
        weights: Positive factors on the mean square residual of `"equation"`, `"data"` or a named condition, for least
            squares and training. Terms are scaled automatically, so the default is 1. It is 0.01 for a condition with
            a kink, and in a solve 1e-6 for data, which then settle only what the equations leave open.

    Raises:
        InputError: If a key is missing, unknown or cannot be used. The message names the key.
    """

    kind = "pde"
    may_be_undetermined = True
    _strip = _WIDE_STRIP
    """The unchecked fraction of the time at the start, if the initial condition has a kink or is contradicted."""
    _layer = 0.0
    """The unchecked fraction of the time at the start, if smooth initial values violate a side condition."""

    def __init__(self, **keys: Any) -> None:
        if hasattr(keys.get("data"), "items"):
            keys["data"] = dict(keys["data"].items())
        self.spec = spec = PDESpec.check(keys)
        names: dict[str, Node] = {}
        for name in spec.domain:
            declare(names, name, name, f"domain.{name}")
        self._domain = [
            Axis(name, a["range"][0], a["range"][1], 0.0 if a["scale"] == "log" else None)
            for name, a in spec.domain.items()
        ]
        self.logarithmic = tuple(name for name, axis in spec.domain.items() if axis["scale"] == "log")
        axes = self._domain + declare_parameters(names, spec.parameters)
        for name in spec.unknowns:
            declare(names, name, name, f"unknowns.{name}")
        check_unknowns(spec, names, self._domain)
        self.unknowns: tuple[str, ...] = tuple(listed(spec.pde.unknown))
        self.fields = self.unknowns if len(self.unknowns) > 1 else (VALUE,)
        if len(axes) > MAX_INPUTS:
            raise InputError(
                f"domain: with the ranged parameters there are {len(axes)} inputs, and the limit is {MAX_INPUTS}, time "
                "included. Remove some."
            )
        if spec.unknowns and not spec.data:
            raise InputError("unknowns: there is nothing to fit them to. Add data, or move them to parameters.")
        self.inputs = tuple(axis.name for axis in axes)
        self.coordinates = tuple(axis.formula for axis in axes)
        self.ranges, self.defaults = {axis.name: (axis.low, axis.high) for axis in axes}, {}
        exact = [] if spec.pde.exact is None else listed(spec.pde.exact)
        if len(exact) not in (0, len(self.unknowns)):
            raise InputError(f"pde.exact: give one formula for each unknown ({', '.join(self.unknowns)}).")
        self._exact = [parse(each, names, "pde.exact") for each in exact]
        self.exact = self._exact[0] if exact else None
        self.walls = Walls(spec, names, axes)
        self._frame = Frame(axes, self.walls.geometry, (1.0,) * len(self.unknowns), spec.unknowns, spec.unknowns)
        self._check_data()
        written = [*listed(spec.pde.equation), *(each.equation for each in spec.conditions)]
        self.has_equations = PYTHON_FUNCTION not in written
        self._unscaled = read_terms(spec, names, self._frame, self.walls) if self.has_equations else []
        for name, weight in spec.weights.items():
            if self.has_equations:
                choose(
                    "weights", name, [*dict.fromkeys(term.name for term in self._unscaled), *["data"] * bool(spec.data)]
                )
            if weight <= 0:
                raise InputError(f"weights.{name}: {weight:g} is not a weight. Give a positive number.")
        measured = [float(np.abs(spec.data.get(name, 0.0)).max()) for name in self.unknowns]
        for _ in range(3):
            sizes = likely_sizes([replace(term, frame=self._frame) for term in self._unscaled], measured)
            if sizes == self._frame.sizes:
                break
            self._frame = replace(self._frame, sizes=sizes)
        self.usual_tolerance = 1e-5 if len(axes) > MAX_PRODUCT_INPUTS else None
        self.wanted = self.defaults = self._checked_wanted()

    def _checked_wanted(self) -> dict[str, float]:
        for name, value in (wanted := self.spec.pde.wanted).items():
            low, high = self.ranges[choose("pde.wanted", name, self.spec.domain)]
            if not low <= value <= high:
                raise InputError(f"pde.wanted.{name}: {value:g} is outside the domain. Give from {low:g} to {high:g}.")
            if self.has_equations and not (self._time and self.inputs[self._time[0]] == name):
                raise InputError(
                    f"pde.wanted: the problem does not evolve in {name}. Give its time, or leave this out."
                )
        return dict(wanted)

    def open_evolution(self, problem: BoundaryProblem) -> Evolution | None:
        from qpinn.pde.evolution import OpenEvolution

        ends = (float(self._frame.axes[self.inputs.index(name)].coordinate(end)) for name, end in self.wanted.items())
        return OpenEvolution.of(problem, self._unscaled, self._frame, next(ends, None))

    def _check_data(self) -> None:
        if not (data := self.spec.data):
            return
        lengths, others = {len(column) for column in data.values()}, set(data) - set(self.inputs)
        if not (set(self.inputs) < set(data) and others <= set(self.unknowns) and len(lengths) == 1):
            measured = f"one or more of {', '.join(self.unknowns)}" if len(self.unknowns) > 1 else self.unknowns[0]
            raise InputError(
                f"data: it has the columns {quoted(list(data))}. Give {', '.join(self.inputs)}, {measured}, all of one "
                "length."
            )
        for name, (low, high) in self.ranges.items():
            if not low <= min(data[name]) <= max(data[name]) <= high:
                raise InputError(f"data.{name}: a value lies outside the domain. Keep those from {low:g} to {high:g}.")
        with located("data"):
            self.walls.refuse_outside(self.model_points({name: np.array(data[name]) for name in self.inputs}))

    @property
    def _conditions(self) -> list[OperatorTerm]:
        return self._unscaled[len(self.unknowns) :]

    @cached_property
    def _time(self) -> tuple[int, int] | None:
        """The time axis and the side on which it starts, or None if the problem does not evolve."""
        return self._layout(self._frame.box).time

    @cached_property
    def _rough(self) -> list[OperatorTerm]:
        """The conditions that have a kink, and any initial condition that a side condition contradicts."""
        conditions = [replace(term, frame=self._frame) for term in self._conditions]
        time = self._time if conditions else None
        clashes = contradictions(conditions) if time else ()
        met = [pair for *pair, _ in clashes if [each.face for each in pair].count(time) == 1]
        return [
            term
            for term, own in zip(self._conditions, conditions, strict=True)
            if own.face and (has_kink(own) or (own.face == time and any(own in pair for pair in met)))
        ]

    @cached_property
    def _pauses(self) -> tuple[tuple[float, float], ...]:
        """The unchecked intervals of time after each date on which a condition on a wall jumps.

        A boundary layer forms then, as it does after non-smooth initial values.
        """
        on_walls = [term for term in self._conditions if term.wall is not None]
        if not (on_walls and self._time):
            return ()
        (axis, side), box, found = self._time, self._frame.box, []
        for term in on_walls:
            length = (2 - 4 * side) * box.radius[axis] * (_STRIP_OF_A_LAYER if np.any(term.orders) else _WIDE_STRIP)
            jumps = switches(formulas_of([term], self._frame), jumps_only=True)
            dates = (
                each
                for each in breakpoints_along(jumps, self._frame.axes[axis])
                if box.low[axis] < each < box.high[axis]
            )
            found += [np.sort([date, date + length]).clip(box.low[axis], box.high[axis]).tolist() for date in dates]
        return tuple(map(tuple, found))

    def _layout(self, checked: Box) -> BoundaryProblem:
        return boundary_problem(self._unscaled, self._frame, checked, self.unknowns)

    def boundary_problem(self) -> BoundaryProblem | None:
        """The problem as equations with conditions, or None if it must be fitted by least squares.

        That is so for one unknown on a box, if data must settle what open sides leave undetermined, or if the user has
        given the data a weight.
        """
        self.terms()
        problem = replace(self._layout(box_of(self.checked_ranges())), unchecked_times=self._pauses)
        uses_data = self.spec.data and ((problem.open_sides and not self.constants) or "data" in self.spec.weights)
        return None if uses_data and problem.is_on_box and not problem.is_system else problem

    def check_posed(self) -> None:
        for term in self.terms() if len(self.unknowns) > 1 or self.spec.walls else ():
            refuse_undefined(term)

    def widened_equations(self, box: Box, weight: Callable[[Array], Array]) -> Equations:
        widened = copy.copy(self)
        widened._frame = replace(self._frame, widened=(box, weight))
        return widened.equations()

    def terms(self) -> list[OperatorTerm]:
        """The weighted terms: first the equations, and then the conditions."""
        if not self.has_equations:
            raise InputError(
                "The equation was a Python function, which a solution does not keep. Build the problem again."
            )
        inputs, faces = len(self.inputs), [term.face for term in self._rough if term.face]
        share = {1: 0.0, 2: 0.15}.get(inputs, max(0.12, 0.8 / max(len(self._conditions), 1)))
        return [
            replace(
                term,
                frame=self._frame,
                weight=math.sqrt(self.spec.weights.get(term.name, _ROUGH_WEIGHT**2 if term in self._rough else 1.0)),
                share=1.0 if term.is_equation or term in self._rough else share or _OF_A_WALL * (term.wall is not None),
                vanishes=term not in self._rough,
                rough_faces=faces if term.is_equation else (),
            )
            for term in self._unscaled
        ]

    def equations(self) -> Equations:
        if len(self.unknowns) > 1:
            raise InputError("A system has a model for each unknown, and this fits one. Solve it instead.")
        terms: list[Term] = [*self.terms()]
        if data := self.data():
            terms.append(DataTerm(data.points, data.values, data.weight or DATA_WEIGHT))
        flat = [Flatness(self._frame, axis) for axis in range(len(self._domain))]
        return Equations(self._frame.box, tuple(terms), start=(*terms[1:], *flat))

    def training_equations(self) -> Equations:
        """The terms for training from a random start.

        Data weigh as much as an equation by default, as a first-order optimiser would never notice the solver's small
        weight.
        """
        terms: list[Term] = [*self.terms()]
        if any(each.is_interface for each in self._layout(self._frame.box).conditions):
            raise InputError(
                "pde.equation: a coefficient jumps inside diff, so the flux across the jump needs a kink, which no "
                "smooth model can be trained to. Smooth the jump, with tanh for example, or use the default solve."
            )
        if data := self.data():
            for unknown in np.unique(data.unknowns).tolist():
                rows = data.unknowns == unknown
                terms.append(DataTerm(data.points[rows], data.values[rows], data.weight or 1.0, unknown))
        return Equations(self._frame.box, tuple(terms))

    def with_strips(self, *, narrow: bool) -> Self:
        changed = copy.copy(self)
        is_a_line = len(self.inputs) == 2 and bool(self._rough) and self._layout(self._frame.box).is_on_box
        changed._strip, changed._layer = _NARROW_STRIP if narrow and is_a_line else _WIDE_STRIP, 0.0
        is_smooth = self.has_equations and not any(term.face == self._time for term in self._rough)
        if narrow and is_smooth and 1 < len(self.inputs) <= 4 and starts_unmet(self._layout(self._frame.box)):
            changed._layer = _NARROW_STRIP if len(self.inputs) == 2 else _STRIP_OF_A_LAYER
        return changed

    def checked_ranges(self) -> list[Axis]:
        axes, box = list(self._frame.axes), self._frame.box
        faces = [term.face for term in self._rough if term.face and term.face[1] in (0, 1)]
        for axis, side in dict.fromkeys([*faces, *([self._time] if self._layer and self._time else [])]):
            share = (self._layer or self._strip) if (axis, side) == self._time else _WIDE_STRIP
            edge = float(axes[axis].value(box.from_unit(np.array((2 * side - 1) * (1 - 2 * share)))[axis]))
            axes[axis] = replace(axes[axis], high=edge) if side else replace(axes[axis], low=edge)
        return axes

    def unchecked(self) -> list[Ranges]:
        """The strips beside conditions with a kink, the times that are not wanted, and the times after a jump on a
        wall.

        A strip excludes its inner edge, which is checked.
        """
        strips: list[Ranges] = []
        for axis in [*self.checked_ranges(), *(Axis(name, time, time) for name, time in self.wanted.items())]:
            low, high = self.ranges[axis.name]
            strips += [{axis.name: (low, math.nextafter(axis.low, low))}] * (axis.low != low)
            strips += [{axis.name: (math.nextafter(axis.high, high), high)}] * (axis.high != high)
        for pause in self._pauses:
            time = self._frame.axes[(self._time or (0, 0))[0]]
            strips.append({time.name: tuple(time.value(np.array(pause)).tolist())})
        return strips

    def warnings(self) -> list[str]:
        conditions = self.terms()[len(self.unknowns) :]
        found = [f"'{a.name}' and '{b.name}' contradict each other at {at}." for a, b, at in contradictions(conditions)]
        problem = self.boundary_problem()
        if problem and problem.time:
            sides = [
                f"{self.inputs[axis]} = {self.ranges[self.inputs[axis]][side]:g}" for axis, side in problem.open_sides
            ]
            found += [
                f"With no condition, these sides are open: {some_of(sides)}. The equation holds past them, "
                "as far as it is defined."
            ] * bool(sides)
        elif problem and problem.is_on_box and not self.spec.data and (len(self._domain) == 1 or not problem.is_system):
            found += shortfalls(problem, conditions)
        found += ["A condition on a wall jumps on a date, so the error is not checked for a while after that."] * bool(
            self._pauses
        )
        narrowed = [
            f"{a.name} from {a.low:.4g} to {a.high:.4g}"
            for a in self.checked_ranges()
            if (a.low, a.high) != self.ranges[a.name]
        ]
        if narrowed:
            cause = (
                f"'{self._rough[0].name}' has a kink or a jump"
                if self._rough
                else "The initial values do not meet the conditions on the sides"
            )
            found.append(
                f"{cause}, so the error is checked only for {', '.join(narrowed)}. Nearer to that it is larger."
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
            "size": self._frame.sizes[0],
            **({"sizes": list(self._frame.sizes)} if len(self.unknowns) > 1 else {}),
            "constants": dict(self.constants),
            "strip": self._strip,
            **({"layer": self._layer} if self._layer else {}),
            **({"fit": self.quality._asdict()} if self.quality else {}),
        }

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        self._frame = replace(
            self._frame, sizes=tuple(frame.get("sizes", [frame["size"]])), constants=frame["constants"]
        )
        self._strip, self._layer = frame.get("strip", _WIDE_STRIP), frame.get("layer", 0.0)
        self.quality = FitQuality(**frame["fit"]) if "fit" in frame else None

    def data(self) -> Data | None:
        if not (data := {name: np.array(column) for name, column in self.spec.data.items()}):
            return None
        measured = [number for number, name in enumerate(self.unknowns) if name in data]
        points, (axis, side) = self.model_points(data), self._time or (0, 0)
        unknowns, points = np.repeat(measured, len(points)), np.tile(points, (len(measured), 1))
        sizes, weight = np.array(self._frame.sizes)[unknowns], self.spec.weights.get("data")
        values = np.concatenate([data[self.unknowns[number]] for number in measured]) / sizes
        return Data(points, values, unknowns, sizes, (1 - 2 * side) * points[:, axis], weight and math.sqrt(weight))

    def to_dict(self) -> dict[str, Any]:
        keys = self.spec.model_dump(exclude_defaults=True)
        for part in (keys["pde"], *keys.get("conditions", ())):
            if "equation" in part:
                texts = [PYTHON_FUNCTION if callable(each) else each for each in listed(part["equation"])]
                part["equation"] = texts if isinstance(part["equation"], list) else texts[0]
        return keys

    def checked_points(self, count: int, rng: np.random.Generator) -> Array:
        """Points at which to look for the largest error, with many on the boundary."""
        box = box_of(self.checked_ranges())
        if not self.spec.walls:
            return draw_test_points(box, count, rng)
        points = self.walls.test_points(box, count, rng)
        return (
            points[~is_unchecked_time(self._pauses, points[:, self._time[0]])]
            if self._pauses and self._time
            else points
        )

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        """A readout of the value at the test points, which serves for the model of any one unknown."""
        points = self.checked_points(_TEST_POINTS, rng)
        return Readout(points, (order_of(len(self.inputs)),), lambda model: model[0])

    def error_unit(self, answers: Array) -> float:
        """The size of the solution, against which errors are measured.

        With many inputs, the largest value may lie in one corner, far above any that a user will ask for. The size is
        then the upper quartile of the magnitudes, or a quarter of the largest if that is more.
        """
        if len(self.inputs) < MANY:
            return size_of(answers)
        return size_of(np.maximum(np.quantile(np.abs(answers), 0.75), np.abs(answers) / 4))

    @property
    def typical_point(self) -> dict[str, float]:
        return self.walls.well_inside(super().typical_point)

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        return self.field_formula(self.fields[0], point, output)

    def field_formula(self, field: str, point: Mapping[str, float], output: Node) -> Node:
        return multiply(self._frame.sizes[self.fields.index(field)], output)

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        def answers(models: Array) -> Answers:
            values = {
                name: size * own for name, size, own in zip(self.unknowns, self._frame.sizes, models, strict=True)
            }
            return {"value": values[self.unknowns[0]]} | ({"values": values} if is_listed else {})

        points, is_listed = self.model_points(at), isinstance(self.spec.pde.unknown, list)
        self.walls.refuse_outside(points)
        others = dict.fromkeys(self.fields[1:], points)
        return Readout(points, (order_of(len(self.inputs)),), answers, others=others, first=self.fields[0])

    def exact_value(self, at: Mapping[str, Any], unknown: int = 0) -> Array:
        """Evaluate `pde.exact` for one unknown. This is for reports only, and the solver never calls it."""
        shape = np.broadcast_shapes(*map(np.shape, at.values()))
        return np.broadcast_to(evaluate(self._exact[unknown], {**at, **self.constants}), shape)
