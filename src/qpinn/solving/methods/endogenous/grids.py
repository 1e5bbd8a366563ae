"""The grid of a march: its times, its surpluses and its income levels."""

import math
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander

from qpinn.arrays import Array
from qpinn.problems.saving import BELOW, SavingModel, level_coordinate

# For the coarsest grid: the longest time step in years, the length of a step as a share of the time to the next date,
# and the spacing in the log of the surplus.
_YEARS, _SHARE, _SPACING = 2.0, 0.6, 0.32
# How far the grid reaches, in the log of the surplus, above the larger of the range's upper end and the total income.
_ABOVE = 2.0
_SCANNED = 4096
_DEVIATIONS = 3.5


class Survey:
    """What all grids of one model share, found by scanning its rates over time.

    A span is the interval from one date to the next, and `spans` holds the times of the coarsest grid in each.
    """

    def __init__(self, model: SavingModel) -> None:
        self.model = model
        scans = [np.linspace(a, b, 2 + int(_SCANNED * (b - a) / model.horizon)) for a, b in pairwise(model.dates)]
        middles = [(scan[1:] + scan[:-1]) / 2 for scan in scans]
        rates, lengths = model.rates(times := np.concatenate(middles)), np.concatenate([np.diff(s) for s in scans])
        income, self.least = rates.sure.clip(0) + rates.risky, model.least
        self.most = max(model.wanted[1], float((lengths @ income).max()))
        self.last_risky = float(times[rates.risky.any(axis=1)].max(initial=-1))
        variance = (lengths @ (rates.level_volatility**2 * (times <= self.last_risky)[:, None])).max()
        self._spread = _DEVIATIONS * float(variance) ** 0.5
        # Before a date, the policy changes on the time scale of the least surplus divided by the income.
        lasting = np.minimum(np.array([max(self.least, model.margin), self.least]) / (income.max() + 1e-300), _YEARS)
        lost = np.cumsum(lengths * -rates.decay.sum(axis=2).min(axis=1))[:, None]
        figures = np.hstack(
            [lost / 2, income / (income.max() + 1e-300), rates.needs / rates.needs.max(), _relative(model, times)]
        )
        parts = np.split(figures, np.cumsum([len(each) for each in middles])[:-1])
        self.spans = [
            _coarsest(scan, own, lasting[int(scan[-1] < _YEARS)]) for scan, own in zip(scans, parts, strict=True)
        ]
        if model.start and (rates.bequest.any() or len(model.final) > 1):
            # A death or a switch of regime may be very costly at today's surplus but not after some months of saving,
            # so the first steps are short.
            today = (model.start - model.floor(np.zeros(1))[0, 0]) / (income[0, 0] + 1e-300)
            early = today * np.expm1(_SHARE / 2 * np.arange(1, 40))
            first = self.spans[0]
            if len(early := early[early < min(first[-2], 2 * _YEARS / _SHARE - today)]) > 1:
                self.spans[0] = np.union1d(early[:-1], first[(first == 0) | (first > early[-2] * (1 + _SHARE / 4))])

    @cached_property
    def level_ends(self) -> Array:
        """The ends of the income level's interval, in `level_coordinate`. Today's level is the middle, and so a
        node."""
        assert self.model.levels
        reach = np.abs(np.log(self.model.levels)).max() + self._spread
        return level_coordinate(np.exp([-reach, reach]))


def _relative(model: SavingModel, times: Array) -> Array:
    figures = model.markets(times[:: len(times) // 64 + 1])
    if not np.ptp(figures, axis=0).any():
        return np.zeros((len(times), 0))
    figures = model.markets(times).reshape(len(times), -1)
    return np.asarray(figures / (np.abs(figures).max(axis=0) + 1e-300))


def _coarsest(scan: Array, figures: Array, lasting: float) -> Array:
    """The coarsest times of a span. Steps shorten toward its end, and where any of the `figures` (which are scaled to a
    size of about 1) changes quickly."""
    changes = np.append(0, np.abs(np.diff(figures, axis=0)).max(axis=1))
    left = np.union1d(scan[-1] - scan, np.geomspace(lasting / 8, _YEARS, 24).clip(max=scan[-1] - scan[0]))
    near = np.minimum(left, _YEARS / _SHARE)
    counts = np.maximum(left - near, 0) / _YEARS + np.log1p(near / lasting) / _SHARE
    counts += np.interp(left, scan[-1] - scan[::-1], np.append(0, np.cumsum(changes[::-1]))) / _SHARE * 2
    times = scan[-1] - np.interp(np.linspace(counts[-1], 0, 1 + max(math.ceil(counts[-1]), 2)), counts, left)
    return np.append(scan[0], times[1:])


class Mesh(NamedTuple):
    """The number of times that each axis has been refined."""

    times: int = 0
    surpluses: int = 0
    levels: int = 0


class Grid:
    """The points of one march. `spans` holds the times between dates, and `logs` the logs of the surplus.

    The slice `shared` of `logs` is the interval that the grids of all meshes cover. `stride` time steps make one step
    of the coarsest grid.
    """

    def __init__(self, survey: Survey, mesh: Mesh) -> None:
        self.survey, self.stride, cells = survey, 2**mesh.times, 2**mesh.surpluses
        self.spans = [
            np.interp(np.arange(self.stride * (len(s) - 1) + 1) / self.stride, range(len(s)), s) for s in survey.spans
        ]
        self.spacing = _SPACING / cells
        # Truncating the surplus causes an error too, so refinement moves both ends outward. The least surplus must be
        # far below the income of one step.
        below, above = (5 + 3 * mesh.times) * cells, mesh.surpluses * cells
        count = math.ceil((math.log(survey.most / survey.least) + BELOW + _ABOVE) / _SPACING)
        self.logs = math.log(survey.least) - BELOW + self.spacing * np.arange(-below, count * cells + above + 1)
        self.shared = slice(below, len(self.logs) - above)
        self.levels = Levels(survey.level_ends, mesh.levels) if survey.model.levels else None

    def lines(self, span: Array) -> int:
        """The number of income levels needed in this span: one if no risky income remains."""
        return len(self.levels.values) if self.levels and span[0] < self.survey.last_risky else 1

    @property
    def size(self) -> int:
        """The number of points, summed over all times."""
        return sum(len(span) * self.lines(span) for span in self.spans) * len(self.logs) * len(self.survey.model.final)


class Levels:
    """The nodes of one polynomial in the income level: Chebyshev points of `level_coordinate`."""

    def __init__(self, ends: Array, refinements: int) -> None:
        self.ends, count = ends, round((4 + 2 * np.ptp(ends)) * 1.25**refinements) | 1
        unit = -np.cos(np.pi * np.arange(count) / (count - 1))
        coordinates = ends.mean() + np.ptp(ends) / 2 * unit
        self.values, self.to_coefficients = np.exp(2 * np.sinh(coordinates)), np.linalg.inv(chebvander(unit, count - 1))
        slopes = chebvander(unit, count - 2) @ chebder(self.to_coefficients)
        self.elasticity = slopes * (1 / np.ptp(ends) / np.cosh(coordinates))[:, None]
        """The matrix from values at these levels to their derivatives in the log of the level."""

    def chebyshev(self, levels: Array) -> Array:
        """The Chebyshev polynomials evaluated at other levels, and extrapolated linearly past the ends."""
        unit, degree = (level_coordinate(levels) - self.ends.mean()) * 2 / np.ptp(self.ends), len(self.values) - 1
        inside, degrees = unit.clip(-1, 1)[..., None], np.arange(degree + 1)
        return np.asarray(np.cos(degrees * np.arccos(inside)) * (1 + np.abs(unit[..., None] - inside) * degrees**2))

    def to(self, levels: Array) -> Array:
        """The matrix that interpolates from values at the nodes to values at these other `levels`."""
        return self.chebyshev(levels) @ self.to_coefficients
