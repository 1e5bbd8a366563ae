"""One march on a grid: time-stepping from the horizon back to today."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.saving import Rates, SavingModel
from qpinn.solving.methods.endogenous.frontier import LOGS, Frontier
from qpinn.solving.methods.endogenous.grids import Grid
from qpinn.solving.methods.endogenous.steps import Steps, slopes_across

# A negligible time, in years. Rates are read this far to one side of a date. With no bequest, all that is left at the
# horizon is spent within this time.
_INSTANT = 1e-9
# The threshold for a front. The weights are abrupt if, per unit of the log of the surplus, they change by this many
# times the larger of their size and a half. So is the log of the risk tolerance, if it changes by this much per unit of
# the log of the income level. Away from fronts, neither rate exceeds 1.
_ABRUPT = 1.5
# A portfolio is chosen again if its shocks reach this many times further than the last step's volatility suggested.
_WIDER = 1.25
_BLOCK = 200_000


class Span(NamedTuple):
    """The solution from one date to the next. `values` and `sensitivities` have the shape (fields, times, regimes,
    levels, shared surpluses)."""

    times: Array
    values: Array
    sensitivities: Array
    """The error in the answers per unit of error in each value."""
    steepness: Array
    """How fast the weights change, shape (times, regimes, surpluses). It exceeds 1 where they are abrupt at any income
    level within the range."""


class Frontiers:
    """A cache with one `Frontier` for each distinct market, which is kept from one march to the next."""

    def __init__(self, model: SavingModel, tolerance: float) -> None:
        self._model, self._tolerance, self._known = model, tolerance, dict[bytes, Frontier]()

    def at(self, times: Array) -> list[list[Frontier]]:
        """The frontier for each of these times and each regime."""
        return [
            [self._one(row.tobytes(), time, regime) for regime, row in enumerate(rows)]
            for time, rows in zip(times.tolist(), self._model.markets(times), strict=True)
        ]

    def _one(self, key: bytes, time: float, regime: int) -> Frontier:
        if key not in self._known:
            self._known[key] = Frontier(self._model, time, regime, self._tolerance)
        return self._known[key]


class March:
    """One march on a grid. `watch` is called with the work of each step, and may raise to stop the march."""

    def __init__(self, grid: Grid, frontiers: Frontiers, watch: Callable[[float], None]) -> None:
        self._grid, self._model, self._frontiers, self._watch = grid, grid.survey.model, frontiers, watch
        needs = self._model.rates(np.array([self._model.horizon - _INSTANT])).needs[0]
        self._volatility: Array | float = 0.1
        self._is_spent = not self._model.final.any()
        self._steps = Steps(grid, self._model.aversion, needs * _INSTANT if self._is_spent else self._model.final)

    def spans(self) -> list[Span]:
        """March back from the horizon, and return the spans in chronological order."""
        model, steps, found = self._model, self._steps, []
        logs = (
            self._grid.logs
            - np.log(steps.weight)[:, None, None] * np.array([1 / model.aversion, 0])[:, None, None, None]
        )
        state = np.stack([self._grid.logs - np.log(steps.weight)[:, None, None]] * 2) if self._is_spent else logs
        for times in reversed(self._grid.spans):
            before, after = model.floor(times[-1] + np.array([-_INSTANT, 0]))
            if paid := model.paid(times[-1]):
                state = steps.richer(state, (paid + before - after).clip(0)[:, None, None])
            state = np.broadcast_to(state, (*state.shape[:2], self._grid.lines(times), state.shape[3]))
            span, state = self._span(times, state)
            found.append(span)
        return found[::-1]

    def _span(self, times: Array, state: Array) -> tuple[Span, Array]:
        model, steps, lengths = self._model, self._steps, np.diff(times)
        inside = times.clip(times[0] + _INSTANT, times[-1] - _INSTANT)
        edges = np.interp(np.arange(2 * len(times) - 1) / 2, range(len(times)), inside)
        rates, floors = model.rates((edges[1:] + edges[:-1]) / 2), model.floor(edges)
        halves = np.repeat(lengths, 2)[:, None] / 2
        # A fall in the floor counts as income of the surplus, and a rise as an expense.
        sure = (rates.sure + rates.interest * (floors[1:] + floors[:-1]) / 2) * halves - np.diff(floors, axis=0)
        levels = self._grid.levels.values[:, None] if state.shape[2] > 1 and self._grid.levels else np.ones((1, 1))
        incomes = sure.clip(0)[..., None, None] + (rates.risky * halves)[..., None, None] * levels
        (carried, left), frontiers, states = _survival(rates, halves), self._frontiers.at(edges[1::2]), [state]

        def spend(state: Array, half: int) -> Array:
            if not model.spends:
                return steps.richer(state, incomes[half])
            return steps.spend(state, incomes[half], rates.needs[half] * halves[half])

        for step in reversed(range(len(lengths))):
            self._watch(state[0].size)
            early, late, floor = 2 * step, 2 * step + 1, floors[2 * step + 1]
            state = steps.survive(spend(state, late), carried[late], left[late], floor)
            interest, volatility = (
                (each[early] + each[late])[:, None, None] / 2 for each in (rates.interest, rates.level_volatility)
            )
            state = self._invest(state, frontiers[step], floor, interest, volatility, lengths[step])
            state = spend(steps.survive(state, carried[early], left[early], floor), early)
            states.append(state)
        # Tabulate in blocks of times, as the temporary arrays for a whole span would take gigabytes.
        states, count = states[::-1], _BLOCK // state.size + 1
        blocks = (slice(first, first + count) for first in range(0, len(times), count))
        values, sensitivities, steepness = zip(
            *(self._tabulated(inside[rows], np.stack(states[rows], axis=1)) for rows in blocks), strict=True
        )
        return Span(times, np.hstack(values), np.hstack(sensitivities), np.concatenate(steepness)), state

    def _elasticities(self, spending: Array, slopes: Array) -> Array | None:
        """The elasticity of k in the income level, or None if that is not hedged. `spending` is log k, and `slopes` its
        derivative in the log of the surplus."""
        if not self._model.is_hedged:
            return None
        if not (levels := self._grid.levels):
            return 1 - slopes
        return levels.elasticity @ spending if spending.shape[-2] > 1 else np.zeros_like(spending)

    def _portfolio(
        self, state: Array, frontiers: list[Frontier], floor: Array, length: float, reach: Array
    ) -> tuple[Array, Array]:
        """The optimal portfolio's premium, variance and loading on the income level's noise, per unit of surplus; and
        the reach of its shocks, in nodes.

        The risk aversion is averaged over the `reach` of the portfolio's own shocks, as in its first-order condition.
        With a narrower average, oscillations that three shocks do not damp would grow.
        """
        grid, aversion = self._grid, self._model.aversion
        slopes = slopes_across(state, reach) / grid.spacing
        # As e is concave, k is at least as elastic as e. Taking the larger slope keeps a numerical oscillation from
        # being read as a preference for risk.
        slopes = slopes.max(axis=0).clip(1e-9)
        hedges = self._elasticities(state[0], slopes)
        leverage = np.minimum(1 + floor[:, None, None] / self._steps.surplus, np.exp(LOGS[-1]) / (aversion * slopes))
        logs = np.log(aversion * slopes * leverage)
        moments = [each.moments(logs[k], None if hedges is None else hedges[k]) for k, each in enumerate(frontiers)]
        premium, variance, loading = np.stack(moments, axis=1)
        # Cap the standard deviation of a step's return, as three points cannot represent a wider one. Only unlimited
        # weights on almost no wealth reach the cap.
        size = np.minimum(leverage, 0.5 / np.sqrt(variance * length + 1e-300))
        reach = np.maximum(size * np.sqrt(3 * length * variance) / grid.spacing, 1)
        return np.array([size * premium, size**2 * variance, size * loading]), reach

    def _invest(
        self, state: Array, frontiers: list[Frontier], floor: Array, interest: Array, volatility: Array, length: float
    ) -> Array:
        grid, steps = self._grid, self._steps
        assumed = np.maximum(self._volatility * (3 * length) ** 0.5 / grid.spacing, np.ones(state.shape[1:]))
        moments, reach = self._portfolio(state, frontiers, floor, length, assumed)
        if (is_wider := reach > _WIDER * assumed).any():
            others, narrower = self._portfolio(state, frontiers, floor, length, np.where(is_wider, reach, assumed))
            moments = np.where(narrower < reach, others, moments)
        premium, variance, loading = moments
        share, self._volatility = 1 / (1 + floor[:, None, None] / steps.surplus), np.sqrt(variance)
        if volatility.any() and (not grid.levels or state.shape[2] > 1):
            shared = loading * length**0.5 if self._model.is_hedged else 0.0
            state, variance = steps.shock_level(state, volatility * length**0.5, shared, share), variance - loading**2
        return steps.invest(state, interest * length, premium * length, np.sqrt(variance.clip(0) * length), share)

    def _tabulated(self, inside: Array, states: Array) -> tuple[Array, Array, Array]:
        """The values, sensitivities and steepness of a `Span`, at times that have been clipped to just `inside` it."""
        grid, model = self._grid, self._model
        slopes = (_slopes(states[0]) / grid.spacing)[..., grid.shared].clip(1e-9)
        (spending, value), surplus = states[..., grid.shared], self._steps.surplus[grid.shared]
        rates, floor = model.rates(inside), model.floor(inside)[..., None, None]
        tolerance, hedges = -np.log(model.aversion * slopes), self._elasticities(spending, slopes)
        logs, measures = np.log1p(floor / surplus) - tolerance, np.empty((4, *spending.shape), np.float32)
        for regime, column in enumerate(zip(*self._frontiers.at(inside), strict=True)):
            for frontier in dict.fromkeys(column):
                rows = np.array([each is frontier for each in column])
                measures[:, rows, regime] = frontier.measures(logs[rows, regime])
        length, size, of_tolerance, of_hedge = measures
        steepness = np.abs(np.gradient(length, grid.spacing, axis=-1)) / (_ABRUPT * size.clip(0.5))
        if grid.levels and model.levels and spending.shape[2] > 1:
            low, high = grid.levels.values.searchsorted(model.levels)
            lines = slice(max(low - 1, 0), high + 1)
            across = (
                np.abs(np.diff(tolerance[:, :, lines], axis=2)) / np.diff(np.log(grid.levels.values[lines]))[:, None]
            )
            across *= (np.ptp(length[:, :, lines], axis=2, keepdims=True) > 0.01) / _ABRUPT
            steepness = np.concatenate([steepness[:, :, lines], across], axis=2)
        scale = model.log_scale(inside[:, None, None, None], surplus)
        spent = rates.needs[..., None, None] * np.exp(spending)
        values = [value - scale, spending - scale, tolerance, hedges]
        of_value = np.broadcast_to(np.float32(max(abs(1 - model.aversion), 1)), value.shape)
        sensitivities = [of_value, spent / (spent + rates.essential[..., None, None]), of_tolerance, of_hedge]
        kept = [k for k, is_kept in enumerate([True, model.spends, True, model.is_hedged]) if is_kept]
        return (
            np.array([values[k] for k in kept], np.float32),
            np.array([sensitivities[k] for k in kept], np.float32),
            steepness.max(axis=2),
        )


def _slopes(values: Array) -> Array:
    """Finite differences along the last axis, of fourth order except near the ends."""
    slopes = np.gradient(values, axis=-1)
    slopes[..., 1:-1] -= np.diff(slopes, 2) / 6
    return np.asarray(slopes)


def _survival(rates: Rates, lengths: Array) -> tuple[Array, Array]:
    """For steps of these lengths: the matrix exponential of the decay, and the weight that passes to a bequest. Both
    come from the exponential of one augmented matrix."""
    count = rates.decay.shape[1]
    matrices = np.zeros((len(lengths), count + 1, count + 1))
    # Rates of bequest may be very large. They enter linearly, so they are scaled out of the exponential.
    unit = rates.bequest.max() + 1e-300
    matrices[:, :count] = np.concatenate([rates.decay, rates.bequest[..., None] / unit], axis=2) * lengths[..., None]
    halvings = int(np.log2(np.abs(matrices).sum(axis=2).max() + 1)) + 6
    matrices, result = matrices / 2**halvings, np.eye(count + 1)
    for order in range(5, 0, -1):
        result = np.eye(count + 1) + matrices @ result / order
    result = np.linalg.matrix_power(result, 2**halvings).clip(0)
    return result[:, :count, :count], unit * result[:, :count, count]
