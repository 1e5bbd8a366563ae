"""Choose the time transformation in which a marched solution needs the lowest degree."""

from dataclasses import replace

import numpy as np

from qpinn.problems.domain import Axis
from qpinn.solving.grids.expansion import TIME_DEGREE, time_basis
from qpinn.solving.grids.trajectory import Trajectory


def best_time_axis(trajectory: Trajectory, allowance: float) -> Axis:
    """Plain time, or a logarithm of time if the solution changes so fast at first that this saves many degrees."""
    grid, end = trajectory.grid, (*trajectory.grid.evolution.dates, 1.0)[0]
    mix = np.random.default_rng(0).normal(size=(4, grid.size)) * grid.unknown_weights**8
    sketch = replace(trajectory, series=[mix @ series for series in trajectory.series])

    def degrees_needed(time_axis: Axis) -> float:
        basis, times = time_basis(time_axis, *time_axis.coordinate(np.array([1 - end, 1.0])))
        sizes = np.abs(sketch.combined(basis.weighted * basis.weights / times, times)).max(axis=0)
        tails = np.log(np.cumsum(sizes[::-1]) / allowance + 1e-300)
        if tails[1] <= 0:
            return float((tails > 0).sum())
        # Even the highest degree is not enough, so extrapolate the decay of the coefficients.
        return float(TIME_DEGREE * tails[-1] / (tails[-1] - tails[1] + 1e-9))

    plain = Axis("t", 0, 1)
    if (usual := degrees_needed(plain)) <= TIME_DEGREE / 3:
        return plain
    tried = {
        time_axis: degrees_needed(time_axis) for time_axis in (replace(plain, origin=1 + 10.0**-k) for k in range(1, 8))
    }
    best = min(tried, key=tried.__getitem__)
    return best if tried[best] < 0.75 * usual else plain
