"""Measure how far a solution is from its data, and test whether noise explains the difference."""

from collections.abc import Mapping

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.problems.base import Data, FitQuality, Problem
from qpinn.solution.fields import Field


def is_unexplained(data: Data, residuals: Array, tolerance: float) -> bool:
    """Whether the residuals look systematic rather than like noise, by von Neumann's ratio test.

    Noise differs as much between neighbouring points as between any two, while a systematic misfit varies smoothly.
    """
    from scipy.spatial import KDTree

    if (misfit := np.sqrt(np.mean(residuals**2))) <= tolerance:
        return False
    if len(points := data.points) < 3 or misfit > 0.7 * np.sqrt(np.mean(data.values**2)):
        return True
    # The last coordinate keeps measurements of different unknowns from being neighbours.
    unit = np.column_stack([points / np.maximum(np.ptp(points, axis=0), 1e-300), 100 * data.unknowns])
    nearest = KDTree(unit).query(unit, 2)[1]
    others = np.where(nearest[:, 0] == np.arange(len(unit)), nearest[:, 1], nearest[:, 0])
    autocorrelation = 1 - np.mean((residuals - residuals[others]) ** 2) / 2 / misfit**2
    return bool(autocorrelation > np.clip(3.5 / np.sqrt(len(points)), 0.5, 0.9))


def with_misfit(problem: Problem, fields: Mapping[str, Field], tolerance: float) -> tuple[Problem, list[str]]:
    """Return the problem with the fields' misfit to its data recorded, and a warning if that is more than noise.

    A problem whose constants were fitted already has its misfit, and is returned unchanged.
    """
    if problem.quality or not (data := problem.data()):
        return problem, []
    values = np.array([fields[name](data.points, (order_of(data.points.shape[1]),))[0] for name in problem.fields])
    residuals = values[data.unknowns, np.arange(len(data.points))] - data.values
    if not np.isfinite(misfit := float(np.sqrt(np.mean((data.sizes * residuals) ** 2)))):
        return problem, []
    warning = (
        f"The solution misses the data by {misfit:.3g}, as a root mean square, and that does not look like noise. "
        "Check the equation and its conditions against the data."
    )
    return problem.with_quality(FitQuality(misfit, {})), [warning] * is_unexplained(data, residuals, tolerance)
