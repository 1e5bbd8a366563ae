"""The steps of a simulation, and its noise on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array


@dataclass(frozen=True)
class Timeline:
    """Between any two `dates` the steps end on Chebyshev points, so that integrals over time converge spectrally.

    Each `level` splits every step in two, and keeps the Brownian paths of the one before.
    """

    dates: tuple[float, ...]
    counts: tuple[int, ...]
    level: int = 0

    @classmethod
    def of(cls, dates: Sequence[float], steps: float, least: Sequence[int] | None = None) -> "Timeline":
        """With about so many `steps` in all, and at `least` so many in each span."""
        counts = np.round(steps * np.diff(dates) / (dates[-1] - dates[0])).astype(int)
        return cls(tuple(dates), tuple(np.maximum(counts, 1 if least is None else least).tolist()))

    def at_level(self, level: int) -> "Timeline":
        return replace(self, level=level)

    @property
    def steps(self) -> int:
        return sum(self.counts) << self.level

    @property
    def instant(self) -> float:
        """How far from a date the market is read, to be on the right side of it."""
        return 1e-11 * (self.dates[-1] - self.dates[0])

    def spans(self) -> Iterator[tuple[Array, Array]]:
        """The times from each date to the next, both included, and their Clenshaw-Curtis weights."""
        for (first, last), coarsest in zip(pairwise(self.dates), self.counts, strict=True):
            count = coarsest << self.level
            degrees, integrals = np.arange(count + 1), np.zeros(count + 1)
            integrals[::2] = 1 / (1 - degrees[::2] ** 2.0)
            weights = np.fft.hfft(integrals)[: count + 1] / count
            weights[[0, -1]] /= 2
            yield first + (last - first) * np.sin(np.pi / 2 * degrees / count) ** 2, (last - first) * weights

    @property
    def times(self) -> Array:
        return np.concatenate([*(times[:-1] for times, _ in self.spans()), self.dates[-1:]])

    def normals(self, seed: int, paths: int, noises: int) -> Iterator[Array]:
        """Standard normals (paths, noises) for each step. The second half of the paths mirrors the first."""
        for half in self._normals(seed, (paths // 2, noises)):
            yield np.concatenate([half, -half])

    def _normals(self, seed: int, shape: tuple[int, int]) -> Iterator[Array]:
        rng = np.random.default_rng([seed, self.level])
        if not self.level:
            yield from (rng.normal(size=shape) for _ in range(self.steps))
            return
        wholes = self.at_level(self.level - 1)._normals(seed, shape)
        for lengths, whole in zip(np.diff(self.times).reshape(-1, 2), wholes, strict=True):
            # A Brownian bridge, in standard units, is a rotation.
            (first, second), fresh = np.sqrt(lengths / lengths.sum()), rng.normal(size=shape)
            yield first * whole + second * fresh
            yield second * whole - first * fresh
