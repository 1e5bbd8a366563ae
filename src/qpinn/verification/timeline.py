"""The steps of a simulation, and its noise on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array


@dataclass(frozen=True)
class Timeline:
    """The time steps of a simulation.

    Steps end on each of the `dates`, and on Chebyshev points between them, so that integrals over time converge
    spectrally. `counts` are the steps between dates at level 0. Each further `level` splits every step in two, and
    keeps the Brownian paths of the level before.
    """

    dates: tuple[float, ...]
    counts: tuple[int, ...]
    level: int = 0

    @classmethod
    def of(cls, dates: Sequence[float], steps: float, least: Sequence[int] | None = None) -> "Timeline":
        """A timeline of about `steps` steps. `least` gives the fewest for each interval between dates."""
        counts = np.round(steps * np.diff(dates) / (dates[-1] - dates[0])).astype(int)
        return cls(tuple(dates), tuple(np.maximum(counts, 1 if least is None else least).tolist()))

    def at_level(self, level: int) -> "Timeline":
        return replace(self, level=level)

    @property
    def steps(self) -> int:
        return sum(self.counts) << self.level

    @property
    def instant(self) -> float:
        """The years after or before a date at which the market is evaluated, to be on the intended side of the date."""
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
        """Standard normals (paths, noises) for each step. The second half of the paths is antithetic to the first."""
        for half in self._normals(seed, (paths // 2, noises)):
            yield np.concatenate([half, -half])

    def _normals(self, seed: int, shape: tuple[int, int]) -> Iterator[Array]:
        rng = np.random.default_rng([seed, self.level])
        if not self.level:
            yield from (rng.normal(size=shape) for _ in range(self.steps))
            return
        wholes = self.at_level(self.level - 1)._normals(seed, shape)
        for lengths, whole in zip(np.diff(self.times).reshape(-1, 2), wholes, strict=True):
            # Split the coarser step's increment by a Brownian bridge, which for standard normals is a rotation.
            (first, second), fresh = np.sqrt(lengths / lengths.sum()), rng.normal(size=shape)
            yield first * whole + second * fresh
            yield second * whole - first * fresh
