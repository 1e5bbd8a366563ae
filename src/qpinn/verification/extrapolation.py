"""Richardson extrapolation of Monte Carlo estimates, from runs whose time steps are repeatedly halved."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array


class Extrapolated(NamedTuple):
    """An estimate extrapolated from two runs, so that a bias of first order in the step cancels.

    `changes` are the differences between `samples` and those of the previous level. Their mean is three times the
    remaining bias, if that is of second order. `standard_error` includes both this bias and the noise.
    """

    samples: Array
    changes: Array
    level: int

    def combined(self, weights: Array) -> "Extrapolated":
        """The estimate of a weighted sum of the quantities, for runs that give several."""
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
        """The bias that could remain if its order were only one half, as near an edge, allowing for noise in it."""
        return 3 * (abs(float(self.changes.mean())) + _standard_error(self.changes))


def _standard_error(samples: Array) -> float:
    return float(samples.std(ddof=1) / len(samples) ** 0.5)


def refinements(run: Callable[[int], Array], finest: int, *, is_erratic: bool = False) -> Iterator[Extrapolated]:
    """Yield the estimate from the runs at levels 0, 1 and 2, and then one for each further level up to `finest`.

    If the bias `is_erratic` in the step, a small change between estimates may be chance. The bias is then taken to be
    at least the whole difference between the last two runs.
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
