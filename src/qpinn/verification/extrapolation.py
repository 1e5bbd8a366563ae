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


def refinements(run: Callable[[int], Array], finest: int, *, is_erratic: bool = False) -> Iterator[Extrapolated]:
    """From the runs at levels 0, 1 and 2; then with each further level, up to the `finest`.

    If the bias `is_erratic` in the step, a small change may be chance, so all of the last move counts as bias too.
    """
    coarse, middle = run(0), run(1)
    for level in range(2, finest + 1):
        fine = run(level)
        changes, moves = 2 * fine - 3 * middle + coarse, 3 * (fine - middle)
        is_larger = is_erratic and np.abs(moves.mean()) > np.abs(changes.mean())
        yield Extrapolated(2 * fine - middle, moves if is_larger else changes, level)
        coarse, middle = middle, fine


def effective_share(weights: Array) -> float:
    """The effective sample size of importance weights, as a share of their number; zero if any is not finite."""
    if not np.isfinite(weights).all():
        return 0.0
    sizes = np.abs(weights) / (np.abs(weights).max() + 1e-300) + 1e-100
    return float(sizes.mean() ** 2 / (sizes**2).mean())
