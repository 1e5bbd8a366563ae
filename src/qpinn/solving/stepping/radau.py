"""Time-stepping by Radau IIA collocation: on each step, a polynomial whose residual vanishes at the Radau points.

With m stages the method has order 2m - 1 at the ends of steps and m + 1 between them, and is stable at any stiffness.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial import legendre

from qpinn.arrays import Array
from qpinn.solving.adaptivity.loop import BreakdownError
from qpinn.solving.stepping.control import StepSizeController, just_before
from qpinn.solving.stepping.gmres import FORCING, gmres

# The most Newton iterations in a step, keyed by whether the problem is smooth. With an obstacle, policy iteration may
# move the free boundary by only one point in each iteration.
_NEWTON_ITERATIONS = {True: 10, False: 16}


class Tableau:
    """The Radau method with an even number of `stages`, on a step of length 1. Its matrices act on an array's last
    axis, which runs over the stages."""

    def __init__(self, stages: int) -> None:
        # The roots are real, but NumPy 2.5 gives them a complex type.
        roots = legendre.legroots([0] * (stages - 1) + [-1, 1]).real
        roots[-1] = 1
        self.times = (roots + 1) / 2
        self.to_legendre = np.linalg.inv(legendre.legvander(np.append(-1, roots), stages)).T[1:]
        """The matrix from the changes at the stages, since the step's start, to their Legendre coefficients."""
        self.differentiate = 2 * legendre.legval(roots, legendre.legder(self.to_legendre.T))
        # If all stages share one Jacobian, diagonalising this matrix decouples the step into one complex system for
        # each conjugate pair of eigenvalues.
        values, vectors = np.linalg.eig(self.differentiate)
        upper = values.imag > 0
        self.shifts = values[upper].astype(complex)
        self.split = np.ascontiguousarray(vectors[:, upper], complex).view(float)
        self.join = np.linalg.inv(self.split)

    def solve(
        self, operator: Callable[[Array], Array], precondition: Callable[[Array], Array], target: Array, weights: Array
    ) -> tuple[Array, float]:
        """Solve operator(x) = target for x (size, stages) by GMRES. Returns x and the relative residual left.

        `precondition` approximately solves the decoupled complex systems, with one column for each of `shifts`.
        `weights` scale the rows of x in the norm that is minimised.
        """

        def solved(target: Array) -> Array:
            return np.asarray(weights * (precondition((target @ self.split).view(complex)).view(float) @ self.join))

        def weighted(vector: Array) -> Array:
            return solved(operator(vector.reshape(target.shape) / weights)).ravel()

        vector, unsolved = gmres(weighted, solved(target).ravel(), FORCING)
        return vector.reshape(target.shape) / weights, unsolved


tableau = cache(Tableau)


class Correction(NamedTuple):
    """The result of one Newton iteration. `changes` are the corrected changes from the step's start to its stages."""

    changes: Array
    size: float
    """The size of the correction, measured as an error in the answers."""
    unsolved: float
    """The relative residual that the linear solver left."""
    tolerance: float
    rounding: float
    is_linear: bool = False
    """Whether the equations are linear, so that only the linear solver's error is left to correct."""

    @property
    def allowed(self) -> float:
        """The error that this step may have."""
        return max(self.tolerance, self.rounding)


class StageEquations(Protocol):
    """The equations of one step. Their unknowns are the changes (size, stages) from the step's start to its stages."""

    def correct(self, changes: Array) -> Correction | None:
        """One Newton iteration from these changes, or None if it fails, as where the equations are not defined."""

    def expand(self, changes: Array) -> tuple[Array, float] | None:
        """The step's Legendre series, and its local error: the error in the answers that the highest term causes.

        Returns None if the step may have passed over a feature that its stages do not show.
        """

    def commit(self, changes: Array) -> None:
        """Accept the step, so that the next one starts from its end."""


class Semidiscrete(Protocol):
    """Equations that are discretised in space, with their state at the time reached."""

    method: Tableau
    size: int
    has_dates: bool
    is_smooth: bool
    """False if there may be an obstacle. Newton's method is then policy iteration, whose corrections need not fall
    steadily."""

    @property
    def longest_step(self) -> float: ...

    def equations(self, now: float, length: float, times: Array) -> StageEquations:
        """The equations of the step from `now`, whose stages are at these `times`."""


class Step(NamedTuple):
    """`series` (size, stages + 1) is the Legendre series of a step of this `length`, which reached the time `end`."""

    end: float
    length: float
    series: Array
    error: float
    allowed: float


def march(system: Semidiscrete, length: float, stops: list[float], acceptable: float = 0.0) -> Iterator[Step]:
    """Yield adaptive steps from time 0, trying this `length` first. A step ends exactly on each of `stops`.

    An error below `acceptable` never shortens a step. Raises `BreakdownError` if the last stop cannot be reached.
    """
    method, slope = system.method, np.zeros((system.size, 1))
    controller = StepSizeController(length, stops, len(method.times))
    while controller.is_running:
        now, length = controller.now, controller.propose(system.longest_step)
        times = now + length * method.times
        times[-1] = just_before(times[-1], length) if system.has_dates else times[-1]
        try:
            equations = system.equations(now, length, times)
            solved = _newton(equations, slope * (length * method.times), system.is_smooth)
        except np.linalg.LinAlgError:
            solved = None
        if not solved or not (expanded := equations.expand(solved.changes)):
            controller.fail()
            continue
        series, error = expanded
        if controller.accept(error, max(solved.allowed, acceptable)):
            equations.commit(solved.changes)
            slope = 2 * series[:, 1::2].sum(axis=1, keepdims=True) / length
            yield Step(controller.now, length, series, error, solved.allowed)
    if controller.now < stops[-1]:
        raise BreakdownError(min(controller.now, 1))


def _newton(equations: StageEquations, changes: Array, is_smooth: bool) -> Correction | None:
    """Solve a step's equations by Newton's method. Returns the last correction, or None on failure.

    As in Hairer and Wanner, Solving Ordinary Differential Equations II, IV.8, the iteration ends when the next
    correction is predicted to be a few hundredths of the error allowed, and fails when corrections grow.
    """
    last = math.inf
    for iteration in range(_NEWTON_ITERATIONS[is_smooth]):
        if not (found := equations.correct(changes)) or found.unsolved > 0.5:
            return None
        if not found.size < (2 * last if iteration > 1 and is_smooth else math.inf):
            return None
        rate = max(found.unsolved, found.size / last) if (iteration or found.is_linear) and is_smooth else 1.0
        if found.size * min(rate, 1 / 3) <= found.allowed / 30 or found.size <= found.rounding:
            return found
        changes, last = found.changes, found.size
    return None
