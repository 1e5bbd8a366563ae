"""Solve a singular control problem, and turn its value and the edges of its no-trade region into fields."""

import math

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError
from qpinn.problems.base import VALUE
from qpinn.problems.domain import Axis
from qpinn.problems.singular import SingularProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.found import Found
from qpinn.solving.methods.singular.meshes import Meshes
from qpinn.solving.methods.singular.pieces import SamplePartition
from qpinn.solving.methods.singular.refiner import LatticeRefiner, March
from qpinn.solving.methods.singular.samples import Sampled
from qpinn.solving.pieces.conversion import convert
from qpinn.solving.request import NOT_TRAINED, Request

# The action up to which the fields cover an uncontrolled state: about four standard deviations, which a simulated path
# seldom passes.
_ACTION = 8.0
# The weight of an error outside the state's range. Only simulated paths read an edge there, and their loss is of the
# order of the error squared.
_OUTSIDE = 0.2
_TOO_FINE = Shortfall(Reason.TOO_LARGE, "A finer lattice would take too long; ask for a larger tolerance.")


def solve(search: Search) -> Found:
    problem = search.problem
    assert isinstance(problem, SingularProblem)
    refiner = LatticeRefiner(search, problem)
    history = adapt(refiner, search)
    if not (march := history.best):
        search.budget.check()
        raise InputError(
            "With trading costs, the weights or the factor move too fast to be followed over this horizon, or the "
            "value is infinite. Check the volatilities and the factor's drift, or shorten the horizon."
        )
    shortfall = stopped_by(history.reason) or _TOO_FINE
    for extent in refiner.meshes.region:
        if (chance := max(extent.exit_probability(side) for side in (0, 1))) > max(march.error, search.tolerance):
            advice = (
                f"'{extent.state.axis.name}' can reach values at which the market is not defined; change its formulas."
            )
            shortfall = Shortfall(Reason.ILL_POSED, advice, chance)
    # An edge moves away from its limit like 1/s, so the models take a logarithmic coordinate in time.
    problem = problem.with_time_axis(Axis("t", 0, 1, origin=1 + refiner.meshes.lag))
    search = search.about(problem, search.tolerance)
    return Found(
        search, [NoTradeField(search, problem, refiner.meshes, march, name, shortfall) for name in problem.fields]
    )


class NoTradeField:
    """A `Discretised` for the field with this `name`: the value, or one edge of the no-trade region."""

    can_be_polished = False

    def __init__(
        self, search: Search, problem: SingularProblem, meshes: Meshes, march: March, name: str, shortfall: Shortfall
    ) -> None:
        self._search, self._problem, self._meshes, self._time_axis = search, problem, meshes, problem.time_axis
        self._name, self._sampled, self.shortfall = name, march.fields[name], shortfall
        self.answers = self._sampled.values
        self.error = self.residual = max(march.error, shortfall.error)

    def field(self, request: Request) -> tuple[Field, float]:
        search, name, sampled, gap = self._search, self._name, self._sampled, 0.0
        allowance = search.tolerance - self.error if self.error < search.tolerance else min(self.error, 0.1)
        # A date belongs to the interval after it, so cut just before it.
        dates = self._time_axis.coordinate(1 - np.array(self._problem.evolution.dates) - 1e-7 * self._meshes.lag)
        unit = self._problem.equation.sensitivity if name == VALUE else 1.0
        # The value is smooth, so fitting it more accurately costs little.
        own = allowance / unit * (0.3 if name == VALUE else 0.7)
        if name != VALUE:
            sampled, gap = self._snapped(name, sampled, own / 2)
        box, partitioner = self._partition(sampled, own)
        pieces = []
        for fit in partitioner.pieces(box, dates.tolist(), search.budget.has_time):
            model = convert(request, fit.box, fit.terms(2 * own))
            error = partitioner.error(fit.box, lambda points, m=model: m(points, (order_of(points.shape[1]),))[0])  # type: ignore[misc]
            gap = max(gap, unit * error)
            pieces.append(Piece(fit.box, model))
        field = Field(tuple(pieces))
        search.record("pieces", field.size, math.nan, self.error + gap)
        return field, gap

    def warm_start(self) -> WarmStart:
        raise InputError(NOT_TRAINED)

    def _snapped(self, name: str, edge: Sampled, reach: float) -> tuple[Sampled, float]:
        """Put an edge on a limit wherever it is within `reach` of it, as an edge may stay close to a limit for long and
        then leave it sharply. Returns the new samples and the largest change."""
        low, high = self._problem.equation.limits[[name in pair for pair in self._problem.edge_names].index(True)]
        is_low, is_high = (edge.pinned != 1) & (edge.values < low + reach), edge.values > high - reach
        values, pinned = (
            np.select([is_low, is_high], *each) for each in (([low, high], edge.values), ([-1, 1], edge.pinned))
        )
        return Sampled(edge.lines, values, pinned), float(np.abs(values - edge.values).max())

    def _partition(self, sampled: Sampled, allowance: float) -> tuple[Box, SamplePartition]:
        (times, *lines), weights = sampled.lines, np.ones(())
        ends: Array = self._time_axis.coordinate(1 - np.array([1.0, 0.0]))
        low, high = [ends[0], *(line[0] for line in lines)], [ends[1], *(line[-1] for line in lines)]
        for extent in self._meshes.region:
            checked, line = self._meshes.checked(sampled), lines[0]
            weights = np.where(checked, 1, _OUTSIDE * extent.weight(line).reshape(checked.shape))
            low[1], high[1] = line[checked.ravel() | (extent.action(line) <= _ACTION)][[0, -1]]
        pinned = np.broadcast_to(sampled.pinned, sampled.values.shape)
        # The first sample is taken before any control is worth its cost, so it is valid at s = 0 too.
        rows = np.append(0, np.arange(len(times)))[::-1]
        readings = self._time_axis.coordinate(1 - np.append(0, times)[::-1])
        turned = Sampled([readings.clip(*ends), *lines], sampled.values[rows], pinned[rows])
        return Box.of(low, high), SamplePartition(turned, weights, allowance)
