"""Finds the re-entrant corners of a plane domain. Convergence is far faster if such a corner is at a vertex of the
cells than if it is inside one."""

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.problems.geometry import Geometry

# As fractions of the box's half-width: the largest distance between two wall points that flank a corner, and the radius
# at which the corner's angle is measured.
_NEAR, _AROUND = 0.03, 1e-3


def re_entrant_corners(geometry: Geometry) -> list[Array]:
    """The corners whose interior angle is over 180 degrees. Candidates are the intersections of the tangents at nearby
    wall points whose normals differ."""
    box, survey = geometry.box, geometry.survey
    if len(box) != 2 or not geometry.walls:
        return []
    points, walls = survey.ends[survey.walls >= 0], survey.walls[survey.walls >= 0]
    unit, normals = box.to_unit(points), geometry.gradients(points)[walls, np.arange(len(points))] * box.radius
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    pairs = scipy.spatial.KDTree(unit).query_pairs(_NEAR, output_type="ndarray")
    pairs = pairs[np.abs(np.linalg.det(normals[pairs])) > 0.2]
    crossings = np.linalg.solve(normals[pairs], (normals * unit).sum(axis=1)[pairs][..., None])[..., 0]
    crossings = crossings[np.argsort(np.abs(unit[pairs] - crossings[:, None]).sum(axis=(1, 2)))]
    angles = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = _AROUND * np.column_stack([np.cos(angles), np.sin(angles)])
    inside = geometry.is_inside(box.from_unit((crossings[:, None] + circle).reshape(-1, 2))).reshape(-1, len(circle))
    # The tangents of a curved wall also intersect, but not on the wall, so measure the distance to it.
    gaps = np.abs(geometry.levels(at := box.from_unit(crossings))) / (
        np.abs(geometry.gradients(at)) @ box.radius + 1e-300
    )
    left, found = crossings[(inside.mean(axis=1) > 0.55) & ~inside.all(axis=1) & (gaps.min(axis=0) < _AROUND / 30)], []
    while len(left):
        # Round the result, as the normals come from finite differences and corners are usually at round numbers.
        found.append(np.round(box.from_unit(left[0]), 7 - int(np.floor(np.log10(box.radius.min())))))
        left = left[np.abs(left - left[0]).max(axis=1) > _NEAR]
    return found
