"""Extend a solved field beyond its box, to a function on all of space to which Ito's formula applies."""

from collections.abc import Sequence
from functools import cache
from itertools import product
from math import factorial

import numpy as np

from qpinn.arrays import Array, Orders, order_of
from qpinn.polynomials.indices import keys
from qpinn.solution.fields import Field


def nearest(field: Field, points: Array, orders: Orders) -> tuple[Array, Array]:
    """The derivatives (orders, N) at the nearest points of the box, and which points lie measurably outside it."""
    inside = points.clip(field.box.low, field.box.high)
    return field(inside, orders), np.asarray((np.abs(points - inside) > 1e-4 * field.box.radius)[:, 1:].any(axis=1))


def extended(field: Field, points: Array, orders: Orders) -> tuple[Array, Array]:
    """As `nearest`, but past each face the field is continued by its Taylor parabola, so it is twice differentiable."""
    result, outside = nearest(field, points, orders)
    faces = points.clip(field.box.low, field.box.high)
    offsets = points - faces
    beyond = np.abs(offsets) > 1e-9 * field.box.radius
    patterns = keys(beyond)
    for pattern in np.unique(patterns[beyond.any(axis=1)]):
        rows = np.flatnonzero(patterns == pattern)
        axes = np.flatnonzero(beyond[rows[0]])
        needed, terms = _taylor_terms(orders, tuple(axes.tolist()))
        known, away = field(faces[rows], needed), offsets[np.ix_(rows, axes)]
        table, total = np.array([np.ones_like(away.T), away.T, away.T**2]), np.zeros((len(orders), len(rows)))
        for target, source, powers, divisor in terms:
            total[target] += known[source] * table[powers, np.arange(len(axes))].prod(axis=0) / divisor
        result[:, rows] = total
    return result, outside


@cache
def _taylor_terms(orders: Orders, axes: tuple[int, ...]) -> tuple[Orders, list[tuple[int, int, Array, int]]]:
    """The derivatives needed at the face, and the terms of the Taylor expansion along `axes`.

    A term is its index in `orders`, its index in the needed derivatives, its powers of the offsets, and its divisor.
    """
    needed: dict[tuple[int, ...], int] = {}
    terms = []
    for target, order in enumerate(orders):
        for powers in product(*(range(3 - order[axis]) for axis in axes)):
            added = dict(zip(axes, powers, strict=True))
            source = needed.setdefault(tuple(own + added.get(axis, 0) for axis, own in enumerate(order)), len(needed))
            terms.append((target, source, np.array(powers), int(np.prod(list(map(factorial, powers))))))
    return tuple(needed), terms


def flat_at(field: Field, roots: Sequence[tuple[int, float]], points: Array, orders: Orders) -> tuple[Array, Array]:
    """As `extended`, corrected to have zero slope at each of `roots`: an axis, and the origin of its square root.

    The true slope there is zero. Any slope that the fit leaves would be multiplied by a pole in the drift.
    """
    if not roots:
        return extended(field, points, orders)
    (axis, origin), *others = roots
    result, outside = flat_at(field, others, points, orders)
    length = field.box.radius[axis] / 3
    distance = (points[:, axis] - origin) / length
    if (rows := np.flatnonzero(np.abs(distance) < 6)).size:
        near, on_root = distance[rows], points[rows]
        on_root[:, axis] = origin
        sloped = [(*order[:axis], 1, *order[axis + 1 :]) for order in orders]
        distinct = tuple(dict.fromkeys(sloped))
        slopes = flat_at(field, others, on_root, distinct)[0][[distinct.index(order) for order in sloped]]
        # A function that has slope 1 at the origin and decays quickly, with its first two derivatives.
        bump = np.exp(-(near**2)) * [length * near, 1 - 2 * near**2, (4 * near**3 - 6 * near) / length]
        result[:, rows] -= slopes * bump[[order[axis] for order in orders]]
    return result, outside


def seam_terms(field: Field, before: Array, after: Array) -> Array:
    """The change in the field on each step from `before` to `after` that is due to pieces not meeting exactly.

    A seam is the boundary between two pieces. Each seam crossed adds the jump in value, plus the jump in slope times
    the distance past the seam. The second part sums to the local-time term of Tanaka's formula.
    """
    total, way, inputs = np.zeros(len(after)), before.clip(field.box.low, field.box.high), after.shape[1]
    for axis, interfaces in enumerate(field.interfaces):
        for seam in interfaces:
            direction = (after[:, axis] >= seam).astype(int) - (before[:, axis] >= seam)
            if (rows := np.flatnonzero(direction)).size:
                sides = np.tile(way[rows], (2, 1))
                sides[:, axis] = np.repeat([np.nextafter(seam, -np.inf), seam], len(rows))
                found = field(sides, (order_of(inputs), order_of(inputs, axis))).reshape(2, 2, -1)
                value, slope = found[:, 1] - found[:, 0]
                # Time does not diffuse, so a kink in it adds nothing.
                total[rows] += direction[rows] * (value + bool(axis) * slope * (after[rows, axis] - seam))
        way[:, axis] = after[:, axis].clip(field.box.low[axis], field.box.high[axis])
    return total
