"""One cell: its part of the domain, its polynomial basis, and the points at which the equations are fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce

import numpy as np

from qpinn.arrays import Array, Box, Order, Orders
from qpinn.polynomials.chebyshev import cosine_table
from qpinn.problems.geometry import Geometry, Sample, within
from qpinn.problems.quadrature import MOST_AXES, Level, quadrature

# Sample points for each coefficient: in one variable, and in more, where the points are spread less evenly.
_OVERSAMPLING = (1.5, 3.0)
_LEAST_RIDGE = 1e-12


def indices_of(degrees: tuple[int, ...]) -> Array:
    """The multi-indices k with sum(k / degrees) <= 1. With equal degrees, that is a bound on the total degree."""
    found, used = np.zeros((1, 0), int), np.zeros(1)
    for degree in degrees:
        rows, own = np.nonzero(used[:, None] + np.arange(degree + 1) / degree <= 1 + 1e-9)
        found, used = np.column_stack([found[rows], own]), used[rows] + own / degree
    return found


@dataclass(frozen=True, eq=False)
class Cell:
    """A box with one polynomial for each unknown.

    The cells' tiles partition the problem's box. `extent` is the bounding box of the domain's part of this `tile`, and
    the polynomials are defined on `box`, which adds a small margin. `reach` is the half-width along each axis by which
    derivatives are scaled. It stays comparable to the neighbours' even where a wall leaves only a sliver.
    """

    geometry: Geometry
    tile: Box
    box: Box
    extent: Box
    reach: Array
    degrees: tuple[int, ...]
    before: tuple[float, float] = (math.inf, 1)
    """The residual before the last refinement, and the increase in degree to which that refinement was equivalent."""
    stalled_splits: tuple[float, int] = (math.inf, 0)
    """The residual of the last ancestor that had halved it when split, and the number of splits since then."""
    known: dict[Box, Sample] = field(default_factory=dict)

    @cached_property
    def indices(self) -> Array:
        return indices_of(self.degrees)

    @property
    def size(self) -> int:
        return len(self.indices)

    @cached_property
    def shares(self) -> Array:
        """Each multi-index as a fraction of the degree along each axis."""
        return self.indices / np.array(self.degrees)

    def tables(self, points: Array, orders: Orders) -> dict[Order, Array]:
        """For each of `orders`, that derivative of the basis functions at the points, with shape (N, size)."""
        along = [
            cosine_table(unit, degree, count) / radius ** np.arange(count + 1)[:, None, None]
            for unit, degree, count, radius in zip(
                self.box.to_unit(points).T, self.degrees, np.max(orders, axis=0), self.box.radius, strict=True
            )
        ]
        factors = {order: zip(along, order, self.indices.T, strict=True) for order in orders}
        return {o: reduce(np.multiply, (table[k][own] for table, k, own in each)).T for o, each in factors.items()}

    def values(self, points: Array) -> Array:
        return self.tables(points, (zero := (0,) * len(self.box),))[zero]

    def sample(self, box: Box) -> Sample:
        """Enough sample points to fit its polynomials on `box`, which is a part of its own box and may be flat.

        The points lie on lines through the cell, and cluster towards the walls that the lines cross.
        """
        if box not in self.known:
            free, rng = box.radius > 0, np.random.default_rng(self.size)
            own = self.indices[~self.indices[:, ~free].any(axis=1)]
            wanted = _OVERSAMPLING[bool(free.sum() > 1)] * len(own) + 2 if free.any() else 1
            lines = 2 * int((own[:, free] == 0).sum(axis=0).max()) + 4 if free.sum() > 1 else 1
            found = self.geometry.sample(box, lines, each := math.ceil(wanted / lines / max(free.sum(), 1)), rng)
            if free.sum() > 1 and len(found.inside) < 0.8 * wanted:
                found = self.geometry.sample(
                    box, math.ceil(lines * min(wanted / (len(found.inside) + 1), 8)), each, rng
                )
            self.known[box] = found
        return self.known[box]

    def integrals(self, levels: Sequence[Level]) -> tuple[Array, Array]:
        """A quadrature rule on its part of the domain: points, and weights that sum to 1.

        The Gauss rules end on the walls and on the zeros of `levels`. So they integrate products of its polynomials
        times any function that is smooth between those zeros. With many inputs, the rule is only an equally weighted
        sample.
        """
        if len(self.box) <= MOST_AXES:
            # Extra points are needed to reveal a residual. With three inputs, the product rule already has many.
            counts = [degree + 1 + (1 + degree // 8) * (len(self.box) < 3) for degree in self.degrees]
            points, weights = quadrature(self.box, counts, [*self.geometry.walls, *levels])
            if (is_inside := self.geometry.is_inside(points)).sum() >= self.size:
                return points[is_inside], weights[is_inside] / weights[is_inside].sum()
        return self._sampled()

    def _sampled(self) -> tuple[Array, Array]:
        points, survey = self.sample(self.box).inside, self.geometry.survey
        if len(points) < self.size:
            points = np.vstack([points, survey.inside[within(self.box, survey.inside)]])
        return points, np.full(len(points), 1 / max(len(points), 1))

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """The points at which the equations are fitted, and their weights."""
        return self.integrals(self.geometry.jumps) if self.geometry.needs_integrals else self._sampled()

    @property
    def inside(self) -> Array:
        return self.rule[0]

    @cached_property
    def orthonormal(self) -> tuple[Array, Array]:
        """A basis that is orthonormal under `rule`: each polynomial's degree as a fraction of the cell's, and their
        values (points, K) times the square roots of the weights."""
        (points, weights), order = self.rule, np.argsort(shares := self.shares.sum(axis=1), kind="stable")
        basis = np.linalg.qr(np.sqrt(weights)[:, None] * self.values(points)[:, order])[0]
        return shares[order][: basis.shape[1]], basis

    def ridge(self, strength: float) -> Array:
        """The weight of a slight ridge penalty on each coefficient. It keeps the polynomial small beyond a wall, since
        a circuit's scale is the polynomial's largest value on the whole box."""
        return np.asarray(_LEAST_RIDGE + strength * self.shares.sum(axis=1) ** 2)

    def dense(self, coefficients: Array) -> Array:
        """Scatter coefficients (..., size) into a full tensor, with one axis for each input."""
        found = np.zeros((*coefficients.shape[:-1], *np.add(self.degrees, 1)))
        found[..., *self.indices.T] = coefficients
        return found

    def on_wall(self, wall: int) -> Array:
        """Points on a wall. The cell's own sample lines can miss a small hole, so if they give too few, points from the
        geometry's survey are added."""
        points, known = self.sample(self.box).on(wall), self.geometry.survey.on(wall)
        known, wanted = known[within(self.box, known)], int((self.indices == 0).sum(axis=0).max())
        return points if len(points) >= 2 * wanted else np.vstack([points, known[:: 1 + len(known) // (2 * wanted)]])

    @cached_property
    def checks(self) -> Array:
        """The test points at which errors are measured: inside the cell, and all along its outline."""
        return np.vstack([self.inside, self.sample(self.box).ends, self.geometry.outline(self.box, 17).ends])
