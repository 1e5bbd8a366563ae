"""The units in which the errors of a system's unknowns are weighed against each other."""

from collections.abc import Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem, best_pairing

# In an equation, another unknown's terms may be this many times those of the unknown that the equation determines.
_SLACK = 10.0
# The rounding error of an unknown, as a fraction of its size, with a safety margin.
_ROUNDING = 1e-14


def balanced_units(problem: BoundaryProblem, slopes: Sequence[Array], sizes: Array, tolerance: float) -> Array:
    """The unit of each unknown's error. It is the unknown's size, or less if tiny changes in it determine another
    unknown, as changes in atmospheric pressure determine a slow flow. `slopes` has an array (orders, points) for each
    equation.

    Equations are paired with unknowns so as to maximise the product of the paired terms. Units are then lowered until
    the paired term dominates each equation, as in the scaling of Olschowka and Neumaier (1996).
    """
    strengths, units = np.zeros((len(sizes), len(sizes))), sizes.copy()
    for row, equation, own in zip(strengths, problem.equations, slopes, strict=True):
        typical = np.abs(np.nan_to_num(own, posinf=0, neginf=0)).mean(axis=1)
        np.add.at(
            row, list(equation.unknowns), typical / np.prod(problem.box.radius ** np.array(equation.orders), axis=1)
        )
    with np.errstate(all="ignore"):
        pairs = best_pairing(np.log(strengths))
        ratios = _SLACK * strengths[np.arange(len(sizes)), pairs, None] / strengths
    if not (ratios > 0).all():
        return sizes
    for _ in sizes:
        units = np.minimum(units, (ratios * units[pairs, None]).min(axis=0))
    return np.asarray(np.maximum(units, sizes * min(_ROUNDING / tolerance, 1)))
