"""Consistent initialisation: values that satisfy the side conditions at the start, or after a breakpoint in time.

Inconsistent values would jump within the next step.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.problems.boundary import Condition, Derivative
from qpinn.solving.methods.elements.separable import separable_solver
from qpinn.solving.methods.elements.system import System
from qpinn.solving.stepping.start import Start

_ITERATIONS = 8


def consistent(
    start: Start, system: System, conditions: Sequence[Condition], coefficients: Array, time: Array
) -> Array:
    """Coefficients that satisfy the side conditions at this `time`, and keep the same values at the Gauss points."""
    inputs, kept = len(start.problem.axes), list[Condition]()
    value = Derivative(order_of(inputs))
    for each in conditions:
        is_equation = each.relation is start.equation
        if is_equation or any(order[start.axis] for order in each.relation.orders):
            own = Derivative(order_of(inputs, *[each.axis] * sum(other[:2] == each[:2] for other in kept)))
            each = each._replace(relation=value if is_equation else own)
        kept.append(each)
    if all(isinstance(each.relation, Derivative) for each in kept):
        return coefficients
    system = System([value], kept, system.bases, start.axis)
    target, slopes = system.linearise(time, [coefficients])
    for part in system.parts:
        target[part.rows] *= isinstance(part.relation, Derivative)
    for _ in range(_ITERATIONS):
        residual, slopes = system.linearise(time, [coefficients])
        solver = partial(separable_solver, system) if len(system.bases) > 1 else system.factorise_shifted
        change = solver([each[..., 0] for each in slopes], np.ones(1))(residual - target)
        coefficients = coefficients - change
        if not np.abs(change).max() > 1e-14 * np.abs(coefficients).max():
            break
    return coefficients
