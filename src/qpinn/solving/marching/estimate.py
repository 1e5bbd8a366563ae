"""The error of a march, from how far its answers moved since the marches before it, and from its own evidence."""

import math
from dataclasses import dataclass
from enum import Enum, auto
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.marching.radau import Trajectory
from qpinn.solving.marching.resolution import Resolution, Tails
from qpinn.solving.search import ROUNDING_ERROR, distance


@dataclass(eq=False)
class March:
    """`move` is how far its answers are from those of the march before, and `error` what is estimated to be left."""

    resolution: Resolution
    trajectory: Trajectory
    answers: Array
    residual: float = math.inf
    tails: Tails = Tails(np.zeros(0), 0.0, {}, 0.0)  # noqa: RUF009
    work: float = 0.0
    passes: int = 0
    move: float = math.inf
    error: float = math.inf

    @property
    def rounding(self) -> float:
        """The error that rounding leaves in answers of this size, after many steps and a derivative."""
        return 20 * ROUNDING_ERROR * float(np.nan_to_num(np.abs(self.answers)).max()) if self.move < 1e-6 else 0.0

    def is_like(self, resolution: Resolution) -> bool:
        """Whether it has splines on the same axes, so that the errors of both belong to one sequence."""
        return self.resolution.meshes.keys() == resolution.meshes.keys()


def best_of(marches: list[March]) -> March | None:
    return min(reversed(marches), key=lambda march: march.error, default=None)


class Convergence(Enum):
    """How errors are expected to fall from one march to the next."""

    STEADY = auto()
    """As the residual does."""
    UNEVEN = auto()
    """By half at least."""
    SLOW = auto()
    """As the inverse square of the degree: a polynomial across a kink."""


def error_left(march: March, before: March, convergence: Convergence) -> float:
    """The sum of all later moves, if they shrink only half as fast, in digits, as the last move did.

    That is less than the last move only if convergence is steady, and then by no more than a digit.
    """
    if convergence is Convergence.STEADY and before.move < math.inf:
        ratio = min(max(math.sqrt(march.residual / (before.residual + 1e-300)), 0.1), 0.5)
    elif convergence is Convergence.SLOW:
        ratio = max(0.5, (before.resolution.indices.max() / max(march.resolution.indices.max(), 1)) ** 2)
    else:
        ratio = 0.5
    ratio = min(max(ratio, math.sqrt(march.move / before.move) if 0 < before.move < math.inf else 0), 0.8)
    # Across a kink, answers swing, and a move that is much smaller than the one before is so by chance.
    move = (
        max(march.move, before.move / 5) if convergence is Convergence.SLOW and before.move < math.inf else march.move
    )
    return move * ratio / (1 - ratio)


def set_errors(march: March, earlier: list[March], convergence: Convergence) -> None:
    """The largest of four signs of error: the move, the splines' own, the steps' own, and the residual."""
    if not (best := best_of(earlier)):
        return
    last = earlier[-1]
    is_alike = last.is_like(march.resolution)
    march.move = distance(march.answers, (last if is_alike else best).answers)
    left = error_left(march, last, convergence) if is_alike else march.move
    # A residual that lasts changes the value by up to its own size. Only a spline shows what its own does.
    unexplained = march.residual * (march.residual > 10 * march.tails.residual)
    effects = (after.move / (before.residual + 1e-300) for before, after in pairwise([*earlier[-3:], march]))
    # Low degrees can agree by chance, so where a further polynomial is cheap, all of the residual is taken to last.
    least = 1.0 if convergence is Convergence.UNEVEN and not march.resolution.meshes else 0.25
    of_residual = unexplained * min(max(*effects, least), 1)
    march.error = max(left, march.tails.along_splines, march.trajectory.step_error, of_residual, ROUNDING_ERROR)
    # A later march can show that an earlier one stood still by chance.
    for each in earlier:
        each.error = max(each.error, np.nan_to_num(distance(march.answers, each.answers) - march.error))
