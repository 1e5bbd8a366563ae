"""The record of a march in progress, and the local error that its next step is allowed."""

import math

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import size_of
from qpinn.solving.stepping.dense_output import DenseOutput
from qpinn.solving.stepping.in_space import Errors, InSpace
from qpinn.solving.stepping.radau import Step
from qpinn.solving.stepping.start import Start

# The fraction of an unchecked initial strip after which a march must be accurate: with at most one axis in space, and
# with more.
_OF_A_STRIP = (0.05, 0.5)

Growth = tuple[Array, Array]
"""Times, as fractions of a march, and the logarithm of the factor by which a disturbance may grow from each to the
end."""
NO_GROWTH = np.zeros(1), np.zeros(1)


class Monitor:
    """Stores the steps of a march and its error indicators, and sets the error allowed in the next step.

    Errors are relative to the largest size that the solution has had so far, or to `unit` if that is smaller. `growth`
    comes from the previous march. `errors` holds the largest indicator so far on each part of the mesh. `strip` is the
    fraction of the march that non-smooth initial values need in order to become smooth.
    """

    def __init__(
        self, start: Start, space: InSpace, initial: Array, tolerance: float, unit: float, growth: Growth
    ) -> None:
        self._start, self._sizes, self._spread, self.tolerance = start, space.sizes, space.spread, tolerance
        self._unit, self._growth, self._is_algebraic = unit, growth, np.equal(start.orders, 0)
        self._initial, self._peaks = initial, np.nan_to_num(space.sizes(initial))
        self._is_seeded = self._peaks > 0
        problem, self._is_smooth, self._largest = start.problem, start.problem.is_smooth, 0.0
        checked = (np.array([problem.checked.low, problem.checked.high])[:, start.axis] - start.first) / start.duration
        self.strip = float(checked.min()) * _OF_A_STRIP[len(problem.space) > 1]
        self._starts_from_nothing = not np.abs(np.nan_to_num(initial)).max() > 0
        unchecked_times = np.sort(
            (np.reshape(problem.unchecked_times, (-1, 2)) - start.first) / start.duration
        ).tolist()
        self._strips = [(0.0, self.strip), *((date, (end - date) * _OF_A_STRIP[1]) for date, end in unchecked_times)]
        self._seed = self._disturbance_size(0.0, initial)
        self.first_weight = (not self.strip) / min(self._seed, size_of(self._peaks))
        """The factor by which an error in the initial values is multiplied to give its indicator."""
        self.errors = {key: each * self.first_weight for key, each in space.errors(start.ends[:1], [initial]).items()}
        self.largest_error = _largest(self.errors)
        self.steps: list[Step] = []
        self.is_unstable = False
        self._rates: list[float] = []

    @property
    def reached(self) -> float:
        return self.steps[-1].end if self.steps else 0.0

    def _scale(self, size: float) -> float:
        """The size to which errors are relative. If the initial values are zero it is at least 1, the size that the
        conditions imply."""
        return min(max(self._largest, size, self._starts_from_nothing), self._unit)

    def _damping(self, share: float) -> float:
        """The factor, at least 1, by which an error made at this time will shrink. Diffusion spreads an early error at
        a kink, and reduces it as the square root of the time."""
        return math.sqrt(
            max([1, *(length / (share - begun) for begun, length in self._strips if share > begun + 1e-12)])
        )

    def _disturbance_size(self, share: float, coefficients: Array) -> float:
        """The present size of the disturbances that will grow, which may be far below that of the solution. It is
        infinite in an ODE, or if they will grow by less than a factor of 2."""
        shrunk = math.exp(-np.interp(share, *self._growth))
        if shrunk > 0.5 or not self._start.problem.space:
            return math.inf
        return max(self._spread(coefficients), max(shrunk, 1e-10) * self._unit)

    def allowed(self, share: float, sizes: Array) -> Array:
        """The error allowed in each unknown, in a step that ends at this fraction of the march.

        An error that will grow is relative to the unknown's present size, not to its largest. In a smooth problem, a
        step need not be much more accurate than the mesh.
        """
        usual = self._scale(float(sizes.max()))
        own = np.maximum(usual * math.exp(-np.interp(share, *self._growth)), np.minimum(sizes, usual)).clip(
            max=self._seed
        )
        if len(sizes) > 1:
            # Two kinds of unknown are allowed more: one that is rising from zero has no significant digits yet, and one
            # with no time derivative does not carry its error forward.
            is_rising = ~self._is_seeded & (self._peaks < 1e-3 * usual)
            own = np.maximum(own, usual * np.maximum(1e-8 * is_rising, self._is_algebraic))
        own = np.maximum(own, 1e-12 * self._starts_from_nothing)
        return np.asarray(max(self.tolerance, self.largest_error / 3 * self._is_smooth) * own * self._damping(share))

    def add(self, step: Step, growth_rate: float, errors: Errors) -> None:
        self.steps.append(step)
        self._rates.append(growth_rate)
        at_end = step.series.sum(axis=1, keepdims=True)
        self._peaks = np.maximum(self._peaks, sizes := self._sizes(at_end))
        self._largest = max(self._largest, float(sizes.max()))
        self._seed = self._disturbance_size(step.end, at_end)
        scale = min(self._seed, self._scale(0)) * self._damping(step.end) ** 4 + 1e-300
        self.errors = {key: np.maximum(self.errors[key], each / scale) for key, each in errors.items()}
        self.largest_error = _largest(self.errors)

    def dense_output(self) -> DenseOutput:
        """The solution so far. The last steps before a breakdown are left out, as their values would swamp the rest."""
        steps = [step for step in self.steps if not self.is_unstable or step.end < 0.9 * self.reached] or self.steps[:1]
        if not steps:
            return DenseOutput(self._start.ends, np.nan_to_num(self._initial)[None])
        shares = np.array([0, *(step.end for step in steps)])
        return DenseOutput(self._start.time(shares), np.array([step.series for step in steps]))

    def growth(self) -> Growth:
        ends = np.array([0, *(step.end for step in self.steps)])
        gained = np.cumulative_sum(np.diff(ends) * self._rates, include_initial=True)
        return ends, gained[-1] - gained

    @property
    def has_exploded(self) -> bool:
        early = (float(self._sizes(step.series[:, :1]).max()) for step in self.steps if step.end < self.reached / 2)
        return self._largest > 100 * max(early, default=math.inf)


def _largest(errors: Errors) -> float:
    return max((float(each.max()) for each in errors.values()), default=0.0)
