"""Times at which a step must end, so that no step straddles a date (a breakpoint in time) or skips a brief event."""

from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array
from qpinn.problems.evolution import Evolution

_SAMPLES = 8192
_DEGREE = 6
# A polynomial's misfit marks a brief event if its peak is this many times its root mean square. The stages of a step
# could miss so short an event.
_PEAKED = 5


def find_stops(evolution: Evolution) -> list[float]:
    """The times at which steps must end: the dates, 1, and the midpoints from bisecting any interval on which a
    coefficient departs only briefly from a polynomial."""
    if evolution.is_autonomous:
        return [1.0]
    times = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    point = [0.37 * low + 0.63 * high for low, high in (state.wanted for state in evolution.states)]
    prepared = evolution.prepare(times, np.tile(point, (_SAMPLES, 1)))
    coefficients = np.vstack(evolution.rate(prepared, np.zeros((evolution.rows, _SAMPLES)))).T
    coefficients = np.nan_to_num(coefficients[:, np.ptp(coefficients, axis=0) > 0])

    def stops(low: float, high: float) -> list[float]:
        rows = slice(*np.searchsorted(times, [low, high]))
        if not _is_brief(coefficients[rows]):
            return [high]
        return stops(low, (low + high) / 2) + stops((low + high) / 2, high)

    return [stop for ends in pairwise([0.0, *evolution.dates, 1.0]) for stop in stops(*ends)]


def _is_brief(values: Array) -> bool:
    if len(values) < 4 * _DEGREE or not values.size:
        return False
    basis = np.linalg.qr(legendre.legvander(np.linspace(-1, 1, len(values)), _DEGREE))[0]
    misfit = values - basis @ (basis.T @ values)
    usual = np.sqrt(np.mean(misfit**2, axis=0)) + 1e-13 * np.abs(values).max(axis=0)
    return bool((np.abs(misfit).max(axis=0) > _PEAKED * usual).any())
