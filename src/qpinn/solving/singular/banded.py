"""The solution of a singular control problem, and the fields that it becomes."""

import math

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError
from qpinn.problems.base import VALUE
from qpinn.problems.domain import Axis
from qpinn.problems.singular import SingularProblem
from qpinn.solution.fields import Field, Piece
from qpinn.solving.conversion import convert
from qpinn.solving.request import Request
from qpinn.solving.search import Search
from qpinn.solving.singular.pieces import SampleCutter
from qpinn.solving.singular.refiner import Refiner
from qpinn.solving.singular.samples import Sampled

# About four deviations. A simulated path seldom goes further.
_ACTION = 8.0
# Past its range only such paths read an edge, and lose the square of its error.
_OUTSIDE = 0.2


class Banded:
    """The march has an estimated `error`. `search` is about the problem with the clock that its fields use."""

    def __init__(self, search: Search, problem: SingularProblem) -> None:
        refiner = Refiner(search, problem)
        refiner.run()
        if refiner.best is None:
            raise InputError(
                "With trading costs, the weights or the factor move too fast to be followed over this horizon, or the "
                "value is infinite. Check the volatilities and the factor's drift, or shorten the horizon."
            )
        self._march, self._meshes, self.error = refiner.best, refiner.meshes, refiner.best.error
        self.advice = (
            "A finer lattice would pass the time limit; allow more time or a larger tolerance."
            if refiner.is_late
            else "A finer lattice would take too long; ask for a larger tolerance."
        )
        # An edge leaves its limit as 1/s does.
        self._clock = Axis("t", 0, 1, origin=1 + self._meshes.lag)
        self._problem = problem.with_clock(self._clock)
        self.search = search.about(self._problem, search.tolerance)
        for extent in self._meshes.region:
            if (chance := max(extent.exit_probability(side) for side in (0, 1))) > max(self.error, search.tolerance):
                self.error, name = chance, extent.state.axis.name
                self.advice = f"'{name}' can reach values at which the market is not defined; change its formulas."

    def fields(self, request: Request) -> tuple[dict[str, Field], float]:
        """With their error. Their distance from the march is mostly its own noise, so the two add in squares."""
        allowance = max(max(self.search.tolerance**2 - self.error**2, 0) ** 0.5, min(self.error, 0.1))
        # A date itself belongs to the time after it.
        dates = self._clock.coordinate(1 - np.array(self._problem.evolution.dates) - 1e-7 * self._meshes.lag)
        fields, gap = {}, 0.0
        for name in self._march.fields:
            sampled = self._march.fields[name]
            unit = self._problem.equation.sensitivity if name == VALUE else 1.0
            # The value is smooth, so more of its digits cost little.
            own = allowance / unit * (0.3 if name == VALUE else 0.7)
            if name != VALUE:
                sampled, moved = self._snapped(name, sampled, own / 2)
                gap = max(gap, moved)
            box, cutter = self._cutter(sampled, own)
            pieces = []
            for fit in cutter.pieces(box, dates.tolist(), self.search.has_time):
                model = convert(request, fit.box, fit.terms(2 * own))
                error = cutter.error(fit.box, lambda points, m=model: m(points, (order_of(points.shape[1]),))[0])  # type: ignore[misc]
                gap = max(gap, unit * error)
                pieces.append(Piece(fit.box, model))
            fields[name] = Field(tuple(pieces))
        error = math.hypot(self.error, gap)
        self.search.record("pieces", sum(each.size for each in fields.values()), math.nan, error)
        return fields, error

    def _snapped(self, name: str, edge: Sampled, reach: float) -> tuple[Sampled, float]:
        """An edge may hug a limit for long, and then leave it sharply. Where it is within reach, it is put on it."""
        low, high = self._problem.equation.limits[[name in pair for pair in self._problem.edge_names].index(True)]
        is_low, is_high = (edge.pinned != 1) & (edge.values < low + reach), edge.values > high - reach
        values, pinned = (
            np.select([is_low, is_high], *each) for each in (([low, high], edge.values), ([-1, 1], edge.pinned))
        )
        return Sampled(edge.lines, values, pinned), float(np.abs(values - edge.values).max())

    def _cutter(self, sampled: Sampled, allowance: float) -> tuple[Box, SampleCutter]:
        (times, *lines), weights = sampled.lines, np.ones(())
        clock: Array = self._clock.coordinate(1 - np.array([1.0, 0.0]))
        low, high = [clock[0], *(line[0] for line in lines)], [clock[1], *(line[-1] for line in lines)]
        for extent in self._meshes.region:
            judged, line = self._meshes.judged(sampled), lines[0]
            weights = np.where(judged, 1, _OUTSIDE * extent.weight(line).reshape(judged.shape))
            low[1], high[1] = line[judged.ravel() | (extent.action(line) <= _ACTION)][[0, -1]]
        pinned = np.broadcast_to(sampled.pinned, sampled.values.shape)
        readings = self._clock.coordinate(1 - times[::-1]).clip(*clock)
        turned = Sampled([readings, *lines], sampled.values[::-1], pinned[::-1])
        return Box.of(low, high), SampleCutter(turned, weights, allowance)
