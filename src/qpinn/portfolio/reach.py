"""How far past their stated ranges the states wander, which sets the box on which the HJB equation is solved."""

from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.edges import Edges
from qpinn.portfolio.general_utility import FormulaInvestor
from qpinn.portfolio.hjb import Choice, Setting, factor_covariance
from qpinn.portfolio.market import State, column
from qpinn.portfolio.quadratic import times
from qpinn.portfolio.span import Span
from qpinn.problems.domain import Axis

_PATHS = 1024
_SURVEYED_STATES = 32
# The paths start from both ends of a range, so this share of all is two deviations out for one end.
_TAIL = 0.0114
_TAIL_DEVIATIONS = 2.0
_TILT_DEVIATIONS = 4.0
_STEPS = (40, 600)
_WEALTH_STEPS = 24
_THIN_LAYER = 0.02
_OUTWARD = np.array([[-1.0], [1.0]])


class Reach:
    """Simulates the factors from the ends of their ranges, within the region where the market is defined."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics = dynamics
        self._region = Edges(dynamics)
        self.edges, self.axes = self._region.values, self._region.axes
        self._envelope = cache(self._simulate)

    def spans(self, axes: list[Axis], deviations: float) -> list[Span]:
        """For each factor, an interval that reaches this many standard deviations past its stated range."""
        if not self.axes:
            return []
        core = self._envelope(0.0, False).copy()
        margins = self._stretch * self._margins(deviations, tilted=False)
        ends = (core + _OUTWARD * margins).clip(*self.edges)
        # Where an edge cuts the box short, the factor may well be found there.
        reached = np.where(np.abs(ends - core) < 0.98 * margins, 0.0, deviations)
        spans = []
        for j, axis in enumerate(axes):
            stiffening = 0.0
            if axis.origin is not None:
                near, far = (
                    self._mixing_years(j, axis.origin + share * (axis.low - axis.origin)) for share in (0.01, 0.1)
                )
                stiffening = max(float(np.log10(far / near)), 0.0)
                ends[0, j], reached[0, j] = max(ends[0, j], self._region.rarely_below(j, deviations)), deviations
                core[0, j] = max(core[0, j], (ends[0, j] + axis.low) / 2)
            low, high = axis.coordinate(core[:, j])
            spans.append(
                Span(replace(axis, low=ends[0, j], high=ends[1, j]), (low, high), tuple(reached[:, j]), stiffening)
            )
        return spans

    def _margins(self, deviations: float, *, tilted: bool) -> Array:
        least = [0.025 * deviations * (axis.high - axis.low) for axis in self.axes]
        return np.maximum(_OUTWARD * (self._envelope(deviations, tilted) - self._envelope(0.0, False)), least)

    @cached_property
    def _stretch(self) -> Array:
        """How much further the factors get under the myopic tilt: shape (2, factors).

        That tilt ignores hedging, which pulls them back the harder the faster the gains on offer rise. So it is
        trusted only until the margin or those gains have doubled.
        """
        plain, tilted = (self._margins(_TILT_DEVIATIONS, tilted=each) for each in (False, True))
        stretch, core = (tilted / plain).clip(1, 2), self._envelope(0.0, False)
        for side, j in np.argwhere(stretch > 1):
            tried = np.linspace(1, stretch[side, j], 11)
            gains = self._region.gains(j, core[side, j] + _OUTWARD[side] * tried * plain[side, j]).max(axis=1)
            stretch[side, j] = tried[np.cumprod(~(gains > 2 * gains[0])).sum() - 1]
        return stretch

    def wealth_span(self, deviations: float, *, strict: bool = True) -> Span:
        """The same for the investor's coordinate s. If `strict`, a utility that fails within it is refused."""
        investor, survey = self._dynamics.investor, self._dynamics.survey(_SURVEYED_STATES)
        assert isinstance(investor, FormulaInvestor)
        assert investor.wealth_axis is not None
        horizon = self._dynamics.horizon(survey)
        stated = [
            column(
                investor.coordinate, survey | {"t": share * investor.last_time(horizon), "x": np.full_like(horizon, x)}
            )
            for share in np.linspace(0, 1, 5)
            for x in (investor.wealth_axis.low, investor.wealth_axis.high)
        ]
        core, ends = (float(np.min(stated)), float(np.max(stated))), []
        survey["t"] = np.zeros_like(horizon)
        for end, side in zip(core, (-1, 1), strict=True):
            for _ in range(_WEALTH_STEPS):
                with np.errstate(all="ignore"):
                    setting = self._dynamics.setting(survey, np.full_like(horizon, end))
                    move = self._wealth_move(survey, setting, self._dynamics.hamiltonian.myopic(setting), deviations)
                    further = end + side * max(move, 0.05 * deviations) / _WEALTH_STEPS
                    level = investor.level(setting.baseline.floor, np.full_like(horizon, further))[0]
                if strict:
                    investor.check(survey, level)
                elif not investor.is_sound(survey, level):
                    break
                end = further
            ends.append(end)
        return Span(Axis("x", *ends), core, (deviations, deviations))

    def _wealth_move(self, survey: State, setting: Setting, choice: Choice, deviations: float) -> float:
        """How far s would get over the whole horizon, if it moved throughout as it does here."""
        variance = setting.market.variance(choice.exposure)
        drift = (
            np.abs((setting.market.rate - setting.baseline.reference_rate) * setting.baseline.leverage) + variance / 2
        )
        if self._dynamics.investor.consumes:
            drift += np.abs(setting.market.rate - column(self._dynamics.investor.discount, survey)) / choice.aversion
        return float(np.quantile(deviations * np.sqrt(variance * setting.horizon) + drift * setting.horizon, 0.75))

    def _simulate(self, deviations: float, tilted: bool) -> Array:
        """The lowest and highest that each factor gets: shape (2, factors).

        Far quantiles need too many paths, so the noise is scaled up until a near one lies as far out. If `tilted`,
        paths are weighted by the investor's marginal utility, as errors in the solution are.
        """
        dynamics, rng = self._dynamics, np.random.default_rng(0)
        count = _PATHS if deviations else 64
        state = dynamics.survey(count)
        position = np.column_stack([rng.choice([axis.low, axis.high], count) for axis in self.axes])
        horizon = dynamics.horizon(state)
        steps = int(np.clip(5 * horizon.max() * self.fastest_rate(), *_STEPS))
        dt = (horizon / steps)[:, None]
        envelope = np.array([position.min(axis=0), position.max(axis=0)])
        for step in range(steps):
            state |= {"t": step * dt[:, 0]} | dict(zip(dynamics.market.factors, position.T, strict=True))
            with np.errstate(all="ignore"):
                if tilted:
                    setting = dynamics.typical_setting(state)
                    market, choice = setting.market, dynamics.hamiltonian.myopic(setting)
                    shift = market.factor_drift + choice.taste.bend[:, None] * factor_covariance(
                        market, choice.exposure
                    )
                else:
                    market = dynamics.market.at(state)
                    shift = market.factor_drift
                noise = times(square_root(market.factor_correlation), rng.normal(size=position.shape)) * dt**0.5
                # Capping the step keeps Euler's method stable where the drift is stiff or singular.
                cap = (envelope[1] - envelope[0]) / 4
                shift = (shift * dt).clip(-cap, cap) + deviations / _TAIL_DEVIATIONS * market.factor_volatility * noise
                position = (position + np.where(np.isfinite(shift), shift, 0)).clip(*self.edges).clip(-1e100, 1e100)
            low, high = np.quantile(position, [_TAIL, 1 - _TAIL], axis=0)
            envelope = np.array([np.minimum(envelope[0], low), np.maximum(envelope[1], high)])
        return envelope

    def _mixing_years(self, j: int, value: float) -> float:
        """How long noise takes to change a factor's distance from its lower edge by its own size."""
        state = self._dynamics.survey(_SURVEYED_STATES) | {self.axes[j].name: np.full(_SURVEYED_STATES, value)}
        return float(
            (value - self.edges[0, j]) ** 2 / (np.max(self._dynamics.market.factor_at(j, state)[1] ** 2) + 1e-300)
        )

    def time_axis(self) -> Axis:
        """For t/T. It is logarithmic toward the horizon if the solution changes much faster there than elsewhere."""
        dynamics, survey = self._dynamics, self._dynamics.survey(_SURVEYED_STATES)
        years = [1 / max(self.fastest_rate(), 1e-9)]
        singular = [j for j, axis in enumerate(self.axes) if axis.origin is not None]
        years += [self._mixing_years(j, self._region.rarely_below(j, 4.0)) / 4 for j in singular]
        if dynamics.investor.consumes and not dynamics.investor.spends_all:
            # A small bequest is worth only so many years of spending.
            aversion = dynamics.hamiltonian.myopic(dynamics.typical_setting(survey)).aversion
            years.append(float((column(dynamics.investor.bequest, survey) ** np.maximum(1, 1 / aversion)).min()))
        share = min(years) / float(dynamics.horizon(survey).max())
        return Axis("t", 0, 1, 1 + max(share, 1e-7) if share < _THIN_LAYER else None)

    def fastest_rate(self) -> float:
        """The steepest slope of a factor's drift in that factor, across its range."""
        survey, rates = self._dynamics.survey(_SURVEYED_STATES), [0.0]
        for j, axis in enumerate(self.axes):
            low, high = (
                self._dynamics.market.at(survey | {axis.name: np.full(_SURVEYED_STATES, end)}).factor_drift[:, j]
                for end in (axis.low, axis.high)
            )
            rates.append(np.abs(high - low).max() / (axis.high - axis.low))
        return float(max(rates))


def square_root(correlations: Array) -> Array:
    """Matrices M with M M^T equal to these, which may be singular."""
    sizes, directions = np.linalg.eigh(np.nan_to_num(correlations))
    return directions * np.sqrt(sizes.clip(0))[:, None] @ directions.swapaxes(1, 2)
