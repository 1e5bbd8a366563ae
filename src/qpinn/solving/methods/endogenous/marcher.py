"""March on ever finer grids, estimate the error, and turn the best march into fields."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.errors import InputError
from qpinn.polynomials.decomposition import tucker
from qpinn.problems.saving import SavingProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.level import SLOWEST, Level
from qpinn.solving.adaptivity.loop import BreakdownError, History, adapt
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.adaptivity.work import Work
from qpinn.solving.fitting.fit import WarmStart
from qpinn.solving.found import Found
from qpinn.solving.methods.endogenous.checked import Checked
from qpinn.solving.methods.endogenous.grids import Grid, Mesh, Survey
from qpinn.solving.methods.endogenous.march import Frontiers, March, Span
from qpinn.solving.methods.endogenous.pieces import TablePartition
from qpinn.solving.pieces.terms import Terms
from qpinn.solving.request import NOT_TRAINED, Request

# The share of the tolerance that the march may use. The rest is for fitting the pieces.
_SHARE = 0.7
# The share of the tolerance below which the error along one axis is small enough to leave room for that of the steps.
_SMALL = 0.3
# Lower bounds on the assumed ratio of successive errors, for the value and spending, and for the fields that set the
# weights. The value's error falls by a factor of 4 in each march, but a front limits the weights to first order.
_OF_VALUES, _OF_WEIGHTS = 0.33, 0.55
# The most points of a march, summed over all its times. Its tables then take about a gigabyte.
_MOST_POINTS = 40_000_000
# The error allowed to the pieces at the steepest fronts and outside the ranges. A simulated life that passes there
# suffers a loss of the order of its square.
_ROUGH = 0.1
_TOO_FINE = Shortfall(
    Reason.TOO_LARGE,
    "A finer grid would be too large; ask for a larger tolerance, or start the range of wealth higher.",
)


@dataclass(eq=False)
class Tables(Level):
    """The result of one march. For each field, `differences` holds its largest difference from the march before, and
    `errors` its estimated error."""

    grid: Grid
    spans: list[Span]
    checked: Checked
    differences: Array | None = None
    errors: Array | None = None

    @cached_property
    def in_surplus(self) -> Array:
        """For each field, the estimated error of interpolating between the nodes of the surplus."""
        misses = (np.abs(np.diff(values, 4)) * weights[..., 2:-2] / 6 for _, values, weights in self.weighted())
        return _of_cubics(misses)

    def weighted(self) -> Iterator[tuple[Array, Array, Array]]:
        """For each span: its times, its values at the checked levels, and the weight of an error in each value."""
        for span, counts in zip(self.spans, self.checked.counts, strict=True):
            weights = self.checked.sensitivities(span) * counts[:, :, None]
            yield span.times, self.checked.at_levels(self.grid, span.values), weights


def solve(search: Search) -> Found:
    problem = search.problem
    assert isinstance(problem, SavingProblem)
    history = adapt(EndogenousGrids(search, problem), search)
    shortfall = stopped_by(history.reason) or _TOO_FINE
    if not (best := history.best):
        return Found.nothing(search, shortfall)
    search = search.about(problem.with_abrupt(best.checked.boxes), search.tolerance)
    return Found(search, [Tabulated(search, best, place, shortfall) for place in range(len(problem.fields))])


class EndogenousGrids:
    """The `Method` of endogenous grids.

    Beside a front, errors fall only as the square root of the step, so slow progress does not end the refinement.
    """

    name, patience = "march", math.inf

    def __init__(self, search: Search, problem: SavingProblem) -> None:
        self._search, self._survey, self._work = search, Survey(problem.saving), Work(search)
        self._frontiers = Frontiers(problem.saving, search.tolerance)

    def initial(self) -> Mesh:
        return Mesh()

    def solve(self, mesh: Mesh, history: History[Tables]) -> Tables:
        if (grid := Grid(self._survey, mesh)).size > _MOST_POINTS:
            raise ExhaustedError
        self._work.begin(1.0)
        spans = March(grid, self._frontiers, self._work.spend).spans()
        if not all(np.isfinite(span.values).all() for span in spans):
            raise BreakdownError
        found = Tables(grid, spans, Checked(grid, spans), size=grid.size // sum(map(len, grid.spans)))
        if history.levels:
            last, model = history.levels[-1], self._survey.model
            differences = found.differences = _differences(last, found)
            least = np.where(np.arange(len(differences)) <= model.spends, _OF_VALUES, _OF_WEIGHTS)
            # A single difference gives no rate, and two coarse grids may smear a front alike, so assume the slowest.
            seen = SLOWEST if last.differences is None else differences / (last.differences + 1e-300)
            rates = np.clip(seen, least, SLOWEST)
            errors = found.errors = np.max([differences * rates / (1 - rates), found.in_surplus, _in_time(found)], 0)
            # With a hedge, the last two fields both affect the weights, so each is given the sum of their errors.
            errors[-2:] += errors[:-3:-1].copy() * model.is_hedged
            found.residual, found.difference, found.indicators = float(differences.max()), 0, {"fields": errors.max()}
        return found

    def distance(self, earlier: Tables, later: Tables) -> float:
        return float(_differences(earlier, later).max())

    def goal(self, level: Tables) -> float:
        return _SHARE * self._search.tolerance

    def refine(self, mesh: Mesh, history: History[Tables]) -> Mesh:
        """The next mesh. The time steps are always halved, as they cause most of the error.

        Once the surplus is well resolved, its spacing need only shrink like the size of a step's shocks, which is the
        square root of the step.
        """
        if not (last := history.latest) or last.errors is None:
            return Mesh(*(each + 1 for each in mesh))
        tolerance, in_level = self._search.tolerance, _in_level(last)
        is_resolved = last.in_surplus.max() < _SMALL * tolerance and 2 * mesh.surpluses > mesh.times + 1
        more_levels = sum(in_level > share * tolerance for share in (_SMALL, _SMALL / 10))
        return Mesh(mesh.times + 1, mesh.surpluses + (not is_resolved), mesh.levels + more_levels)


def _differences(coarse: Tables, fine: Tables) -> Array:
    """For each field, the largest weighted difference between two marches at the checked nodes of the coarser."""
    steps, cells = fine.grid.stride // coarse.grid.stride, round(coarse.grid.spacing / fine.grid.spacing)
    checked, found = fine.checked, []
    for old, new, counts in zip(coarse.spans, fine.spans, checked.counts, strict=True):
        nodes = np.s_[..., ::steps, :, :, ::cells]
        gaps = checked.at_levels(coarse.grid, old.values) - checked.at_levels(fine.grid, new.values[nodes])
        errors = np.abs(gaps) * checked.sensitivities(new)[nodes] * counts[:, :, None][nodes]
        found.append(errors.max(axis=(1, 2, 3, 4)))
    return np.asarray(np.max(found, axis=0), float)


def _of_cubics(misses: Iterable[Array]) -> Array:
    """For each field, twice the error of cubic interpolation between the nodes. That error is a seventh of the
    `misses`, with which a cubic predicts a node from its four neighbours."""
    return np.asarray(2 * np.max([each.max(axis=(1, 2, 3, 4), initial=0) for each in misses], axis=0) / 7)


def _in_time(tables: Tables) -> Array:
    """For each field, the estimated error of interpolating between the times."""

    def misses(times: Array, values: Array, weights: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(times, 5)
        factors = 1 / (windows[:, None] - windows[..., None] + np.eye(5)).prod(axis=1)
        factors = (factors / factors[:, 2:3]).astype(np.float32).T[..., None, None, None]
        found = sum(each * values[:, k : len(windows) + k] for k, each in enumerate(factors))
        return np.asarray(np.abs(found) * weights[:, 2:-2])

    return _of_cubics(misses(*each) for each in tables.weighted())


def _in_level(tables: Tables) -> float:
    """The largest contribution to the answers of the highest Chebyshev term in the income level."""
    levels, found = tables.grid.levels, 0.0
    for span, counts in zip(tables.spans, tables.checked.counts, strict=True):
        if levels and span.values.shape[3] > 1:
            highest = np.abs(levels.to_coefficients[-1:].astype(np.float32) @ span.values)
            found = max(found, float((highest * tables.checked.sensitivities(span) * counts[:, :, None]).max()))
    return found


class Tabulated:
    """A `Discretised` for one field of the tables: the one with the index `place`."""

    can_be_polished = False

    def __init__(self, search: Search, tables: Tables, place: int, shortfall: Shortfall) -> None:
        self._search, self._tables, self._place, self.shortfall = search, tables, place, shortfall
        self.answers, self.error = tables.spans[0].values[place], tables.error
        if tables.errors is not None:
            self.error *= float(tables.errors[place] / (tables.errors.max() + 1e-300))
        self.residual = self.error
        self._parts = 1 + (tables.grid.survey.model.is_hedged and place >= len(tables.spans[0].values) - 2)

    def field(self, request: Request) -> tuple[Field, float]:
        search, checked = self._search, self._tables.checked
        allowance = (
            search.tolerance - self.error if self.error < search.tolerance else min(self.error, 0.1)
        ) / self._parts
        pieces, gap = [], 0.0
        regimes = len(self._tables.grid.survey.model.final)
        # The value and spending are smooth, so fitting them more accurately costs little.
        allowance *= 0.5 if self._place <= self._tables.grid.survey.model.spends else 1
        for (number, span), regime in product(enumerate(self._tables.spans), range(regimes)):
            # Where limits fix the weights the sensitivity is zero, but the log of the risk tolerance is still fitted to
            # within 1.
            sensitivities = checked.sensitivities(span)[self._place, :, regime].clip(search.tolerance)
            wanted, counts, steepest = (
                each[number][:, regime, None] for each in (checked.wanted, checked.counts, checked.steepest)
            )
            rough = np.float32(min(allowance / _ROUGH, 1))
            shares = np.where(wanted, (steepest.clip(1) ** -3).clip(rough), rough)
            partition = self._partition(span, regime, sensitivities * shares, wanted, 0.7 * allowance)
            for fit in partition.pieces(search.budget.has_time):
                weights = (sensitivities * counts)[partition.rows(fit.box)]
                terms, error = _shortened(partition, fit.box, fit.coefficients, weights, fit.error, 0.9 * allowance)
                box, terms = self._with_all_inputs(fit.box, terms, regime, regimes)
                pieces.append(Piece(box, request.computing(box, terms.products)))
                gap = max(gap, error * self._parts)
        field = Field(tuple(pieces))
        search.record("pieces", field.size, math.nan, self.error + gap)
        return field, gap

    def _partition(self, span: Span, regime: int, weights: Array, wanted: Array, allowance: float) -> TablePartition:
        levels, checked, values = self._tables.grid.levels, self._tables.checked, span.values[self._place, :, regime]
        to_checked = np.ones((1, 1))
        if levels and checked.levels is not None and values.shape[1] > 1:
            values, to_checked = levels.to_coefficients.astype(np.float32) @ values, levels.chebyshev(checked.levels)
        return TablePartition((span.times, checked.logs), values, to_checked, weights, wanted, allowance)

    def _with_all_inputs(self, box: Box, terms: Terms, regime: int, regimes: int) -> tuple[Box, Terms]:
        """Convert a box, and its terms in (time, income level, surplus), to the models' inputs: time, the surplus, any
        income level and any regime."""
        levels, ends = self._tables.grid.levels, list(zip(box.low, box.high, strict=True))
        order = [0, 2, 1] if levels else [0, 2]
        factors, indices = [terms.factors[axis] for axis in order], terms.indices[:, order]
        weights = terms.weights if levels else terms.weights * terms.factors[1][0, 0]
        ends += [tuple(levels.ends)] if levels else []
        if regimes > 1:
            ends.append((max(regime - 0.5, 0), min(regime + 0.5, regimes - 1)))
            factors, indices = [*factors, np.ones((1, 1))], np.column_stack([indices, 0 * indices[:, 0]])
        return Box.of(*np.transpose(ends)), Terms(factors, indices, weights, terms.budget)

    def warm_start(self) -> WarmStart:
        raise InputError(NOT_TRAINED)


def _shortened(
    partition: TablePartition, box: Box, coefficients: Array, weights: Array, error: float, allowance: float
) -> tuple[Terms, float]:
    """Compress a fit by a truncated Tucker decomposition, and return its terms and their weighted error.

    The truncation is tightened until that error is within the `allowance`, or hardly above the fit's own `error`.
    """
    budget = max(allowance, error) / max(float(weights.max()), 0.1) / 4
    for _ in range(4):
        core, factors = tucker(coefficients, budget)
        core *= np.abs(core) >= min(budget / 4, np.abs(core).max())
        found = float(
            (
                np.abs(partition.misses(box, np.einsum("abc,ai,bj,ck->ijk", core, *factors, optimize=True))) * weights
            ).max()
        )
        if found <= max(allowance, 1.1 * error):
            break
        budget /= 3
    return Terms(factors, np.argwhere(core != 0), core[core != 0], 1e-12), found
