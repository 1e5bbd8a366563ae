"""The part of the domain on which a march's error must be within the tolerance.

Before an income rises or a lump sum arrives, households whose savings will just run out act quite unlike those whose
savings will not. The boundary between them is called a front. The portfolio weights nearly jump across it, ever more
sharply toward the date, so its neighbourhood is left unchecked.
"""

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.base import Ranges
from qpinn.solving.methods.endogenous.grids import Grid
from qpinn.solving.methods.endogenous.march import Span

# Distances in the log of the surplus: how far a front's effect reaches to each side, and the half-width of the interval
# around today's wealth that is always checked.
_TAILS, _TODAY = 0.16, 0.03
_INSTANT = 1e-9
_LEVELS = 5


class Checked:
    """Masks of the grid points at which errors count, with one array (times, regimes, shared surpluses) for each span.

    `wanted` is true within the problem's ranges, and `counts` at those of its points that are not near a front.
    `steepest` is the greatest `Span.steepness` nearby. `levels` are the income levels at which errors are measured.

    `boxes` cover the unchecked regions (the fronts, and the margin above the floor) in the problem's variables, with
    'regime' for the regime's index.
    """

    def __init__(self, grid: Grid, spans: list[Span]) -> None:
        self._grid, self._model, self.logs = grid, grid.survey.model, grid.logs[grid.shared]
        self.levels = np.geomspace(*self._model.levels, _LEVELS) if self._model.levels else None
        self.wanted, self.counts, self.steepest, self.boxes = (
            list[Array](),
            list[Array](),
            list[Array](),
            list[Ranges](),
        )
        for span in spans:
            self._add(span)

    def _add(self, span: Span) -> None:
        model, logs, times = self._model, self.logs, span.times
        floor = model.floor(times.clip(max=times[-1] - _INSTANT))[..., None]
        least, reach = np.maximum(model.wanted[0] - floor, model.margin), np.exp(self._grid.spacing)
        wanted = (np.exp(logs) * reach > least) & (np.exp(logs) / reach < model.wanted[1] - floor)
        self._add_margin(times, floor[..., 0])
        steepest, stride, is_abrupt = np.zeros(wanted.shape, np.float32), self._grid.stride, span.steepness > 1
        width = round(_TAILS / self._grid.spacing)
        for first in range(0, len(times) - 1, stride):
            rows = slice(first, first + stride + 1)
            for regime in np.flatnonzero(is_abrupt[rows].any(axis=(0, 2))).tolist():
                padded = np.pad(span.steepness[rows, regime].max(axis=0), width)
                nearby = np.lib.stride_tricks.sliding_window_view(padded, 2 * width + 1).max(axis=1)
                steepest[rows, regime], near = np.maximum(steepest[rows, regime], nearby), nearby > 1
                for low, high in np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2):
                    ends = np.exp(logs[[max(low - 1, 0), min(high, len(logs) - 1)]])
                    own = floor[rows, regime]
                    self._add_box(times[rows], regime, own.min() + ends[0], own.max() + ends[1], own[0, 0])
        if times[0] == 0 and model.start:
            today = np.abs(logs - np.log(model.start - floor[0, 0])) < _TODAY + self._grid.spacing
            steepest[0, 0, today], wanted[0, 0, today] = 0, True
        self.wanted.append(wanted)
        self.counts.append(wanted & (steepest <= 1))
        self.steepest.append(steepest)

    def _add_margin(self, times: Array, floors: Array) -> None:
        """Add boxes that cover the margin above the floor, starting another when the floor has moved two margins."""
        margin, today = self._model.margin, floors[0, 0]
        for regime, floor in enumerate(floors.T if margin else ()):
            starts = np.flatnonzero(np.diff(np.cumsum(np.abs(np.diff(floor))) // (2 * margin), prepend=-1))
            for first, last in zip(starts, [*starts[1:], len(times) - 1], strict=True):
                self._add_box(times[first : last + 1], regime, 0, floor[first : last + 1].max() + margin, today)

    def _add_box(self, times: Array, regime: int, low: float, high: float, floor: float) -> None:
        model, parts = self._model, [((times[0], times[-1]), (low, high))]
        if times[0] == 0 == regime and model.start:
            below, above = floor + (model.start - floor) * np.exp([-_TODAY, _TODAY])
            today = (low, min(high, below)), (max(low, above), high)
            parts = [((_INSTANT, times[-1]), (low, high)), *(((0, _INSTANT), ends) for ends in today)]
        for when, (least, most) in parts:
            if (least := max(least, model.wanted[0])) < (most := min(most, model.wanted[1])):
                box = {"t": when, "x": (least, most), "regime": (regime, regime)}
                self.boxes.append({name: (float(a), float(b)) for name, (a, b) in box.items()})

    def at_levels(self, grid: Grid, array: Array) -> Array:
        """Interpolate an array, along its last axis but one, from a grid's income levels to the checked levels."""
        if not grid.levels or self.levels is None or array.shape[-2] == 1:
            return array
        return np.asarray(grid.levels.to(self.levels).astype(array.dtype) @ array)

    def sensitivities(self, span: Span) -> Array:
        """The span's sensitivities at each checked level, taken as the larger of those at the two adjacent grid
        levels."""
        if not self._grid.levels or self.levels is None or span.values.shape[-2] == 1:
            return span.sensitivities
        above = self._grid.levels.values.searchsorted(self.levels).clip(1, span.values.shape[-2] - 1)
        return np.maximum(span.sensitivities[..., above - 1, :], span.sensitivities[..., above, :])
