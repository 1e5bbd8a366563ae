"""GMRES without restarts. SciPy's overhead for each iteration would exceed the cost of the small systems here."""

import math
from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array

MOST_ITERATIONS = 40
FORCING = 3e-3
"""The forcing term of inexact Newton: the relative residual to which each linear system is solved. The next Newton
iteration corrects the rest."""


def gmres(operator: Callable[[Array], Array], target: Array, reduction: float) -> tuple[Array, float]:
    """Solve operator(x) = target to a relative residual of `reduction`. Returns x and the relative residual reached."""
    size = math.sqrt(target @ target)
    if not 0 < size < math.inf:
        return target, 0.0
    basis = np.empty((MOST_ITERATIONS + 1, len(target)))
    basis[0] = target / size
    hessenberg = np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS))
    # The least relative residual is 1 / |null|, where `null` is the Hessenberg matrix's left null vector, scaled so
    # that its first entry is 1.
    null = np.zeros(MOST_ITERATIONS + 1)
    null[0] = 1
    for count in range(1, MOST_ITERATIONS + 1):
        new = operator(basis[count - 1])
        hessenberg[:count, count - 1] = overlaps = basis[:count] @ new
        new -= overlaps @ basis[:count]
        hessenberg[count, count - 1] = length = math.sqrt(new @ new) + 1e-100
        if not length < math.inf:
            return np.full_like(target, np.nan), 1.0
        null[count] = -(null[:count] @ overlaps) / length
        if (left := 1 / math.sqrt(null @ null)) <= reduction:
            break
        basis[count] = new / length
    reached = np.eye(count)[0] - null[:count] * left**2
    return size * np.linalg.lstsq(hessenberg[:count, :count], reached)[0] @ basis[:count], left
