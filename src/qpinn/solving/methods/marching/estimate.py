"""Compare a march with earlier ones, to set its expected rate of convergence and its error indicators."""

import math
from enum import Enum, auto
from itertools import pairwise

from qpinn.solving.adaptivity.level import cautious_rate, error_left
from qpinn.solving.adaptivity.loop import History
from qpinn.solving.adaptivity.search import distance
from qpinn.solving.grids.march import March


class Convergence(Enum):
    """How errors are expected to fall from one march to the next."""

    STEADY = auto()
    """The error falls as the residual does."""
    UNEVEN = auto()
    """The error falls irregularly, but by at least half."""
    SLOW = auto()
    """The error falls as the inverse square of the degree, as for a polynomial across a kink."""


def _expected_rate(march: March, before: March, convergence: Convergence) -> float:
    """The expected ratio of successive errors. It is below a half only if convergence is steady, and never below
    0.1."""
    if convergence is Convergence.STEADY and before.difference < math.inf:
        return min(max(math.sqrt(march.residual / (before.residual + 1e-300)), 0.1), 0.5)
    if convergence is Convergence.SLOW:
        return float(max(0.5, (before.resolution.indices.max() / max(march.resolution.indices.max(), 1)) ** 2))
    return 0.5


def compare(march: March, history: History[March], convergence: Convergence) -> None:
    """Set the march's `difference`, `rate` and `indicators`. If its splines are on other axes than the last march's, it
    is compared with the best march instead, and keeps the default rate."""
    if not (best := history.best):
        return
    last, indicators = history.levels[-1], march.indicators
    is_alike = last.is_like(march.resolution)
    march.difference = distance(march.answers, (last if is_alike else best).answers)
    if is_alike:
        march.rate = cautious_rate(_expected_rate(march, last, convergence), march.difference, last.difference)
    if is_alike and convergence is Convergence.SLOW and last.difference < math.inf:
        # Across a kink the answers oscillate, so a difference much smaller than the one before is a coincidence.
        indicators["swing"] = error_left(last.difference / 5, march.rate)
    indicators |= {"splines": march.tails.along_splines, "steps": march.trajectory.step_error}
    # A persistent residual changes the value by up to its own size. The splines' part of it has its own estimate, so
    # the residual counts only where it is much larger than that part.
    if march.residual > 10 * march.tails.residual:
        pairs = pairwise([*history.levels[-3:], march])
        effects = (after.difference / (before.residual + 1e-300) for before, after in pairs)
        # Low degrees can agree by chance, so where another polynomial march is cheap, the whole residual counts.
        least = 1.0 if convergence is Convergence.UNEVEN and not march.resolution.meshes else 0.25
        indicators["residual"] = march.residual * min(max(least, *effects), 1)
