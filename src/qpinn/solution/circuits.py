"""Build the circuits of one piece of a solution, in terms of the problem's own variables."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import UNFUSED_LAYOUTS
from qpinn.errors import InputError
from qpinn.formulas.expressions import add, evaluate, multiply, names_in, to_text
from qpinn.models.circuit import CircuitFunction
from qpinn.problems.base import Problem


def circuits_of(
    problem: Problem,
    field: str,
    model: CircuitFunction,
    where: Mapping[str, float] | None,
    layout: str,
    in_cnots: bool,
    free_phases: bool,
) -> list[Circuit]:
    """A model's circuits at the point `where`, with their readout; or with no point, one with the variables free."""
    if layout in UNFUSED_LAYOUTS:
        own = model.free_circuit(layout, in_cnots=in_cnots) if free_phases else model.circuit(layout)
        free = _with_variables(problem, field, model, own)
        found = [free if where is None else free.at(**{name: where[name] for name in free.variables})]
    elif free_phases:
        raise InputError(f"free_phases: the layout '{layout}' multiplies them out. Use 'compact' or 'paper'.")
    elif where is None:
        raise InputError(f"layout: '{layout}' is made for one point. Give a point.")
    else:
        point = problem.model_points({name: np.array([value]) for name, value in where.items()}, field)[0]
        names = {f"x{axis + 1}": name for axis, name in enumerate(problem.inputs_of(field))}
        found = [circuit.with_wires_named(names) for circuit in model.circuits_at(point, layout)]
    found = [circuit.in_cnots() if in_cnots else circuit for circuit in found]
    if where is None:
        return found
    readout = to_text(problem.field_formula(field, where, add(multiply(found[0].scale, "z"), found[0].shift)))
    return [replace(circuit, readout=readout) for circuit in found]


def _with_variables(problem: Problem, field: str, model: CircuitFunction, circuit: Circuit) -> Circuit:
    coordinates, box = problem.inputs_of(field), model.box
    inputs = [
        multiply(1 / float(radius), add(coordinate, -float(centre)))
        for coordinate, centre, radius in zip(coordinates.values(), box.centre, box.radius, strict=True)
    ]
    used = set().union(*map(names_in, inputs))
    return replace(
        circuit.with_input_names(tuple(coordinates)),
        variables=tuple(name for name in problem.ranges if name in used),
        encode=lambda values, xp: [evaluate(each, values, xp) for each in inputs],
    )
