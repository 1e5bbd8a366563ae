"""The portfolios that are allowed at each of N states, as arrays."""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array

LARGE = 64
"""The number of assets from which matrix operations cost enough to justify extra calls that avoid some of them."""

TIGHT = 1e-9
"""The tolerance on limits: one that is this near to equality binds, and one that is violated by no more is met."""


def times(matrices: Array, vectors: Array) -> Array:
    """Each of N vectors multiplied by its own matrix, or all by the same one."""
    if len(matrices) > 1:
        return (matrices @ vectors[..., None])[..., 0]
    if vectors.shape[-1] >= LARGE and vectors.ndim == 2 and (vectors == vectors[:1]).all():
        return (vectors[:1] @ matrices[0].T).repeat(len(vectors), axis=0)
    return vectors @ matrices[0].T


def rows_of(array: Array, rows: Array) -> Array:
    """The given rows of an array. An array with only one row is shared by all states, and is returned whole."""
    return array if len(array) == 1 else array[rows]


class Cap(NamedTuple):
    """A cap on risk: the quadratic limit (p - centre).matrix.(p - centre) <= radius^2."""

    matrix: Array  # (N or 1, n, n)
    centre: Array  # (N, n)
    radius: Array  # (N,)

    def at(self, states: Array) -> "Cap":
        return Cap(rows_of(self.matrix, states), self.centre[states], self.radius[states])

    def distance(self, points: Array) -> Array:
        gaps = points - self.centre
        return np.sqrt(np.einsum("nk,nk->n", gaps, times(self.matrix, gaps)).clip(0))


class Limits(NamedTuple):
    """The limits on p: low <= p <= high, floors <= rows.p <= ceilings, and each cap. Any end may be infinite."""

    low: Array  # (N, n)
    high: Array  # (N, n)
    rows: Array  # (N, k, n)
    floors: Array  # (N, k)
    ceilings: Array  # (N, k)
    caps: tuple[Cap, ...] = ()

    def at(self, states: Array) -> "Limits":
        low, high, rows, floors, ceilings = (each[states] for each in self[:5])
        return Limits(low, high, rows, floors, ceilings, tuple(cap.at(states) for cap in self.caps))

    def repeated(self, count: int) -> "Limits":
        """The limits of a single state, repeated for `count` states by broadcasting."""
        low, high, rows, floors, ceilings = (np.broadcast_to(each, (count, *each.shape[1:])) for each in self[:5])
        return Limits(low, high, rows, floors, ceilings, tuple(cap.at(np.zeros(count, int)) for cap in self.caps))

    def scaled(self, factors: Array) -> "Limits":
        """The equivalent limits on p multiplied by positive `factors` (N,)."""
        each = factors[:, None]
        caps = tuple(Cap(cap.matrix, each * cap.centre, factors * cap.radius) for cap in self.caps)
        return Limits(each * self.low, each * self.high, self.rows, each * self.floors, each * self.ceilings, caps)

    def sums(self, points: Array) -> Array:
        return np.einsum("nkj,nj->nk", self.rows, points)

    def room(self, points: Array) -> Array:
        """The slack of each limit at the points. The columns are the lower bounds, upper bounds, rows and caps."""
        sums, caps = self.sums(points), (cap.radius - cap.distance(points) for cap in self.caps)
        rows = np.minimum(sums - self.floors, self.ceilings - sums)
        return np.column_stack([points - self.low, self.high - points, rows, *caps])

    def admit(self, points: Array) -> Array:
        return np.asarray((self.room(points) >= -TIGHT).all(axis=1))

    def loosened(self, by: Array) -> "Limits":
        """These limits, each loosened by its own amount. `by` has the columns of `room`."""
        low, high, rows, caps = np.split(by, np.cumsum([self.low.shape[1]] * 2 + [self.rows.shape[1]]), axis=1)
        wider = tuple(cap._replace(radius=cap.radius + more) for cap, more in zip(self.caps, caps.T, strict=True))
        return Limits(self.low - low, self.high + high, self.rows, self.floors - rows, self.ceilings + rows, wider)

    def normals(self, point: Array) -> Array:
        """The outward normals (count, n) of the rows and caps that bind at a point (1, n), for a single state."""
        sums, rows = self.sums(point)[0], self.rows[0]
        caps = (times(c.matrix, point - c.centre)[c.radius - c.distance(point) < TIGHT] for c in self.caps)
        return np.vstack([rows[self.ceilings[0] - sums < TIGHT], -rows[sums - self.floors[0] < TIGHT], *caps])
