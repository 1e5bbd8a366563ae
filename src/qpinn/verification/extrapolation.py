"""Estimates from runs whose steps are halved again and again."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array


class Extrapolated(NamedTuple):
    """A bias of first order in the step cancels between two runs. `samples` are free of it, and `changes` are how far
    they moved since the level before: three times the bias that is left, if that is of second order."""

    samples: Array
    changes: Array
    level: int

    def combined(self, weights: Array) -> "Extrapolated":
        """Of runs that give several quantities: one sum of them."""
        return Extrapolated(weights @ self.samples, weights @ self.changes, self.level)

    @property
    def mean(self) -> float:
        return float(self.samples.mean())

    @property
    def noise(self) -> float:
        return _standard_error(self.samples)

    @property
    def bias(self) -> float:
        return abs(float(self.changes.mean())) / 3

    @property
    def standard_error(self) -> float:
        return float(np.hypot(self.noise, self.bias))

    @property
    def worst_bias(self) -> float:
        """What could be left at an order as low as a half, as near an edge, given the noise in measuring it."""
        return 3 * (abs(float(self.changes.mean())) + _standard_error(self.changes))


def _standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1) / len(samples) ** 0.5)


def refinements(run: Callable[[int], Array], finest: int) -> Iterator[Extrapolated]:
    """From the runs at levels 0, 1 and 2; then with each further level, up to the `finest`."""
    coarse, middle = run(0), run(1)
    for level in range(2, finest + 1):
        fine = run(level)
        yield Extrapolated(2 * fine - middle, 2 * fine - 3 * middle + coarse, level)
        coarse, middle = middle, fine


def effective_share(weights: Array) -> float:
    """The effective sample size of importance weights, as a share of their number; zero if any is not finite."""
    if not np.isfinite(weights).all():
        return 0.0
    sizes = np.abs(weights) / (np.abs(weights).max() + 1e-300) + 1e-100
    return float(sizes.mean() ** 2 / (sizes**2).mean())
