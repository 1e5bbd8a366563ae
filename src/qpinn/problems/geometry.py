"""Domains defined by level sets, and sampling of their interior and boundary.

A wall is the zero set of a function called its level. The domain is the part of a box where every level is negative.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.domain import hammersley, toward_ends

_SCANNED = 49
# The number of lines along each axis in `Geometry.survey`, and of places scanned on each line.
_SURVEYED = 385
_LATTICE = (4097, 385, 65)
# As fractions of the box's half-width: how far past a wall rounding may put a point, and the finite-difference step for
# a level's gradient.
_SLACK, _STEP = 1e-9, 1e-7


class Sample(NamedTuple):
    """Points `inside` the domain, and the `ends` of the line segments on which they lie.

    `walls` has the index of the wall at each end, or -1 for a side of the box.
    """

    inside: Array
    ends: Array
    walls: Array

    def on(self, wall: int) -> Array:
        return np.asarray(self.ends[self.walls == wall])


@dataclass(frozen=True, eq=False)
class Geometry:
    """A box cut by walls. Each of `walls` maps points (N, inputs) to its level (N,).

    A box passed to a method may have zero width along some axes.
    """

    box: Box
    names: Sequence[str] = ()
    walls: Sequence[Callable[[Array], Array]] = ()
    axes: frozenset[int] = frozenset()
    """The axes on which some wall depends."""
    jumps: Sequence[Callable[[Array], Array]] = ()
    """Level-set functions of several variables, but not of time, at whose zeros an equation has a kink or a jump."""
    needs_integrals: bool = False
    """Whether residuals may be non-smooth and must be integrated, as point samples would misjudge their effect."""

    def with_jumps(self, jumps: Sequence[Callable[[Array], Array]]) -> "Geometry":
        """A copy for an equation that is not smooth, with these `jumps`."""
        return replace(self, jumps=jumps, needs_integrals=True)

    def levels(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.array([wall(points) for wall in self.walls]).reshape(len(self.walls), len(points))

    def is_inside(self, points: Array) -> Array:
        return np.asarray((self.levels(points) < 0).all(axis=0))

    def gradients(self, points: Array) -> Array:
        """The gradients of the levels by central differences, of shape (walls, N, inputs)."""
        steps = np.diag(_STEP * self.box.radius)
        with np.errstate(all="ignore"):
            slopes = [(self.levels(points + h) - self.levels(points - h)) / (2 * h.sum()) for h in steps]
        return np.nan_to_num(np.stack(slopes, axis=-1), posinf=0, neginf=0)

    def past(self, points: Array) -> Array:
        """Whether each point is beyond each wall (walls, N), by more than rounding."""
        beyond = ~(self.levels(points) <= 0)
        near = points[rows := beyond.any(axis=0)]
        beyond[:, rows] = ~(self.levels(near) <= _SLACK * np.abs(self.gradients(near)) @ self.box.radius)
        return np.asarray(beyond)

    def sample(self, box: Box, lines: int, each: int, rng: np.random.Generator) -> Sample:
        """Sample on `lines` lines along each axis, with `each` points on every segment that lies inside the domain.

        The points cluster towards the ends of a segment, as a polynomial fit needs. A thin part gets as many as a thick
        one.
        """
        free = int(np.count_nonzero(box.radius))
        across = toward_ends(hammersley(lines if free > 1 else 1, max(free - 1, 0), rng))
        return self._along(*_lines(box, across), _SCANNED, each, rng)

    def outline(self, box: Box, lines: int = 65, scanned: int = _SCANNED) -> Sample:
        """A fixed sample on evenly spread lines, some of which run along the edges of the box."""
        free, rng = int(np.count_nonzero(box.radius)), np.random.default_rng(0)
        spread = 2 * hammersley(lines * (1 if free < 3 else 4) if free > 1 else 1, max(free - 1, 0), rng) - 1
        return self._along(*_lines(box, (1.05 * spread).clip(-1, 1)), scanned, 1, rng)

    @cached_property
    def survey(self) -> Sample:
        """A fine `outline`, plus lines through the levels' extremes, where a small hole or domain must lie."""
        parts = [self.outline(self.box, _SURVEYED, _SURVEYED // (1 if len(self.box) < 4 else 4))]
        for point in self._extremes():
            starts = np.tile(point, (2 * len(point), 1))
            stops = np.where(
                np.tile(np.eye(len(point)), (2, 1)), np.repeat([self.box.low, self.box.high], len(point), 0), point
            )
            found = self._along(starts, stops, _SURVEYED, 1, np.random.default_rng(0))
            parts.append(found)
        return Sample(*map(np.concatenate, zip(*parts, strict=True)))

    def _extremes(self) -> list[Array]:
        def highest(level: Callable[[Array], Array]) -> Array:
            box, rng = self.box, np.random.default_rng(0)
            unit = 2 * hammersley(1024, len(box), rng) - 1
            best = box.centre
            for shrunk in 0.5 ** np.arange(24):
                tried = np.vstack([best, (best + shrunk * box.radius * unit).clip(box.low, box.high)])
                best, unit = tried[np.nan_to_num(level(tried), nan=-np.inf).argmax()], unit[:256]
            return np.asarray(best)

        with np.errstate(all="ignore"):
            levels = [*self.walls, *[lambda points: -self.levels(points).max(axis=0)] * bool(self.walls)]
            return [highest(level) for level in levels]

    def draw(self, box: Box, wall: int | None, count: int, rng: np.random.Generator) -> Array:
        """Draw `count` points inside the domain or on the given wall, or none if the box has no such point."""
        is_a_line = np.count_nonzero(box.radius) == 1
        found = self.sample(box, math.ceil(count / 2), count if is_a_line else 2, rng)
        points = found.inside if wall is None else found.on(wall)
        if len(points) < count / 10:
            known = self.survey.inside if wall is None else self.survey.on(wall)
            points = np.vstack([points, known[within(box, known)]])
        return points[np.resize(rng.permutation(len(points)), count)] if len(points) else points

    def leaves(self, face: Box) -> bool:
        """Whether part of a face lies in the domain, other than a speck that rounding leaves beside a wall."""
        if not self.walls:
            return True
        points = self.draw(face, None, 256, np.random.default_rng(0))
        least = 1e-3 * np.ptp(self.survey.ends, axis=0)
        return bool(len(points) and ((np.ptp(points, axis=0) > least) | (face.radius == 0)).all())

    @cached_property
    def parts(self) -> list[Array]:
        """Lattice points in each connected component of the domain. Empty with no walls, or over three inputs."""
        from scipy.ndimage import label

        if not self.walls or (inputs := len(self.box)) > len(_LATTICE):
            return []
        lines = np.linspace(self.survey.ends.min(axis=0), self.survey.ends.max(axis=0), _LATTICE[inputs - 1]).T
        points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        inside = self.is_inside(points.reshape(-1, inputs)).reshape(points.shape[:-1])
        labels = label(inside, np.ones((3,) * inputs))[0]
        counts = np.bincount(labels[inside])
        # On a lattice, the tip of a sharp corner breaks into tiny components, so drop those.
        return [points[labels == each] for each in np.flatnonzero(counts > 4**inputs / 2)]

    def _along(self, starts: Array, stops: Array, scanned: int, each: int, rng: np.random.Generator) -> Sample:
        def at(lines: Array, shares: Array) -> Array:
            return np.asarray(starts[lines, None] + shares[..., None] * (stops - starts)[lines, None])

        def inside(points: Array) -> Array:
            return self.is_inside(points.reshape(-1, points.shape[-1])).reshape(points.shape[:-1])

        scan = np.linspace(0, 1, scanned if self.walls else 2)
        padded = np.pad(inside(at(np.arange(len(starts)), scan[None])), ((0, 0), (1, 1)))
        # Along each line, entries into the domain and exits from it alternate.
        lines, places = np.nonzero(np.diff(padded))
        is_exit = np.arange(len(lines)) % 2
        near, far = scan[places - is_exit], scan[(places - 1 + is_exit).clip(0, len(scan) - 1)]
        walls = np.full(len(lines), -1)
        if len(crossed := np.flatnonzero(near != far)):
            low, high, rows = near[crossed], far[crossed], np.arange(len(crossed))
            for _ in range(12):
                tried = np.linspace(low, high, 17, axis=1)
                first = inside(at(lines[crossed], tried)).argmin(axis=1).clip(1)
                low, high = tried[rows, first - 1], tried[rows, first]
            near[crossed] = low
            walls[crossed] = self.levels(at(lines[crossed], high[:, None])[:, 0]).argmax(axis=0)
        phases = rng.uniform(0.02, 0.98, (len(lines) // 2, 1))
        shares = (
            near[::2, None]
            + (near[1::2] - near[::2])[:, None] * (toward_ends((np.arange(each) + phases) / each) + 1) / 2
        )
        points = at(lines[::2], shares).reshape(-1, starts.shape[1])
        return Sample(points[self.is_inside(points)], at(lines, near[:, None])[:, 0], walls)


def _lines(box: Box, across: Array) -> tuple[Array, Array]:
    """The starts and stops of lines along each axis of non-zero width.

    `across` gives each line's position on the other axes, in [-1, 1].
    """
    free = np.flatnonzero(box.radius)
    starts, stops = np.tile(box.low, (2, max(len(free), 1), len(across), 1))
    for number, axis in enumerate(free):
        others = free[free != axis]
        starts[number][:, others] = stops[number][:, others] = box.centre[others] + box.radius[others] * across
        stops[number, :, axis] = box.high[axis]
    return starts.reshape(-1, len(box)), stops.reshape(-1, len(box))


def within(box: Box, points: Array) -> Array:
    return np.asarray(((box.low <= points) & (points <= box.high)).all(axis=1))


def flattened(box: Box, places: Sequence[tuple[int, float]]) -> Box:
    """The slice of a box in which each given axis is fixed at the given coordinate."""
    ends = np.array([box.low, box.high])
    for axis, place in places:
        ends[:, axis] = place
    return Box.of(*ends)
