"""One march of a singular control problem: explicit Euler steps, each followed by the best control.

A share of wealth diffuses slowly, so explicit steps are cheap. They need no iteration, and a steady solution does not
depend on their length. Only the points near the no-trade region are stepped, as others may diffuse far faster and would
need shorter steps.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np
from scipy.sparse import dia_array

from qpinn.arrays import Array
from qpinn.solving.methods.singular.diagonal import Sides, find_corners
from qpinn.solving.methods.singular.edges import Edge, LastStep, find_edge
from qpinn.solving.methods.singular.lattice import Costs, Lattice, apply_control
from qpinn.solving.methods.singular.stencil import Stencil, linearised

# The step as a share of the longest stable one. The shortest wave then decays by a fifth in each step.
_SAFETY = 0.9
# The longest step, as a multiple of the squared spacing, so that the error in time falls with the error in space even
# where there is little diffusion.
_LONGEST_STEP = 10.0
_MARGIN = 4
# Work, in updates of one point: the overhead of one step. Then the other work between two sampled times, as a number of
# steps of the whole lattice.
_STEP_WORK, _OTHER_WORK = 1500, 30


class LatticeStepper:
    """Steps the values on one lattice through time.

    `watch` is called with the time reached and the work about to be done, in updates of one point. It may raise to
    stop.
    """

    def __init__(self, lattice: Lattice, watch: Callable[[float, float], None]) -> None:
        self._lattice, self._watch = lattice, watch
        self.window = tuple(slice(0, count) for count in lattice.shape)
        self._part, self._is_held = lattice, lattice.is_allowed
        self.values = np.zeros(lattice.shape)
        for _ in range(3):
            self.values = apply_control(np.where(lattice.is_allowed, 0, -np.inf), lattice.costs(self.values))
        self.edges: list[Edge] = []
        self.corners: dict[Sides, Array] = {}

    def march(self, times: Array, is_constant: bool) -> Iterator[None]:
        """Step through the `times`, and yield at each but the first, with `values` updated and `edges` found on the
        `window`.

        If the equation `is_constant` over these times and dF/ds has become uniform, the rest is extrapolated linearly.
        """
        rise = None
        for start, end in pairwise(times):
            if rise is None:
                before = self.values
                least = self._advance(start, end, is_constant)
                rates = (self.values - before)[self.window] / (end - start)
                rise = float(rates.mean()) if is_constant and np.ptp(rates) < least else None
            else:
                self.values = self.values + rise * (end - start)
            yield

    def _advance(self, start: float, end: float, is_constant: bool) -> float:
        """Step from one sampled time to the next, and locate the edges. Returns a variation in dF/ds that is too small
        to move an edge."""
        lattice, costs = self._lattice, self._lattice.costs(self.values)
        self._watch(start, _OTHER_WORK * (self.values.size + 3 * _STEP_WORK))
        # The margin of stepped points, in spacings. An edge usually moves by less between two sampled times.
        margin = _MARGIN + round(lattice.spacing**-0.5 / 2)
        while True:
            is_stepped = lattice.near(self._is_held, margin)
            if (window := lattice.around(is_stepped)) != self.window:
                self.window, self._part = window, lattice.part(window)
            own = [(np.ascontiguousarray(up[window]), np.ascontiguousarray(down[window])) for up, down in costs]
            step, stencil = self._steps(start, end, own, is_stepped[window], is_constant)
            if not step.is_held.any():
                raise FloatingPointError
            is_held = np.zeros(lattice.shape, bool)
            is_held[window] = step.is_held
            if (lattice.near(is_held, _MARGIN) <= is_stepped).all():
                break
            margin *= 3
        self.edges = [find_edge(self._part, step, own, axis, side) for axis in lattice.controlled for side in (0, 1)]
        self.corners = find_corners(self._part, step, own) if len(own) > 1 else {}
        values = np.full(lattice.shape, -np.inf)
        values[window] = step.uncontrolled
        self.values, self._is_held = apply_control(values, costs), is_held
        source = np.where(self._part.is_allowed, stencil.source.reshape(self._part.shape), np.nan)
        bends = (np.abs(np.diff(source, 2, axis)) for axis in lattice.controlled)
        return min(float(np.median(each[np.isfinite(each)])) if np.isfinite(each).any() else 0 for each in bends) / 20

    def _steps(
        self, start: float, end: float, costs: Costs, is_stepped: Array, is_constant: bool
    ) -> tuple[LastStep, Stencil]:
        """Take the Euler steps from `start` to `end` on the window. The equation is linearised about the starting
        values, and its coefficients are interpolated linearly in time."""
        lattice, values = self._part, self.values[self.window].copy()
        inside = min(1e-12, (end - start) / 4)
        first = linearised(lattice, start + inside, values)
        last = first if is_constant else linearised(lattice, end - inside, values)
        speed = float(np.maximum(first.speed, last.speed)[is_stepped].max()) / _SAFETY
        if not math.isfinite(speed):
            raise FloatingPointError
        count = math.ceil((end - start) * max(speed, 1 / (_LONGEST_STEP * lattice.spacing**2)))
        length, offsets = (end - start) / count, np.union1d(first.offsets, last.offsets)
        table = length * _table(first, offsets)
        trend = None if is_constant else (length * _table(last, offsets) - table) / count
        table += 0 if trend is None else trend / 2
        matrix, source = dia_array((table[:-1], offsets), shape=(values.size,) * 2), table[-1]
        matrix.data, source[~is_stepped.ravel()] = table[:-1], -np.inf

        def change(values: Array) -> Array:
            flat = matrix @ values.ravel()
            flat += source
            return flat.reshape(values.shape)

        for done in range(count):
            if not done % 64:
                self._watch(start + done * length, min(64, count - done) * (values.size + _STEP_WORK))
            if done and trend is not None:
                table += trend
            values += change(values)
            if done < count - 1:
                apply_control(values, costs)
        controlled = apply_control(values.copy(), costs)
        is_held = controlled - values <= 8 * np.spacing(np.abs(controlled).max() + 1e-3)
        noise = [length * each for each in last.noise]
        return LastStep(values, is_held, controlled, change, change(controlled), noise), last


def _table(stencil: Stencil, offsets: Array) -> Array:
    """The diagonals of the stencil's matrix, indexed by column as `dia_array` stores them, and then a row for the
    source."""
    table = np.zeros((len(offsets) + 1, len(stencil.source)))
    for offset, weights in zip(stencil.offsets, stencil.weights, strict=True):
        table[np.searchsorted(offsets, offset)] = np.roll(weights, offset)
    table[-1] = stencil.source
    return table
