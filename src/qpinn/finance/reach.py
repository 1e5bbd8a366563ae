"""How far past their stated ranges the factors wander, which sets the box on which the HJB equation is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.finance.market import Market, State
from qpinn.problems.domain import Axis, survey_points

_PATHS = 1024
_SURVEYED_STATES = 12
# The paths start from both ends of a range, so this share of all is two deviations out for one end.
_TAIL = 0.0114
_TAIL_DEVIATIONS = 2.0
_STEPS = (40, 600)

Tilt = Callable[[State], Array]
"""The drift (N, factors) that the investor's marginal utility adds to the factors."""


@dataclass(frozen=True)
class Span:
    """A factor's solving interval, and in its coordinate the part on which the residual has full weight."""

    axis: Axis
    core: tuple[float, float]
    deviations: tuple[float, float]
    """How many standard deviations lie between the core and each end."""

    def weight(self, coordinate: Array) -> Array:
        """About the square root of the factor's density, relative to the core."""
        ends = self.axis.coordinate(np.array([self.axis.low, self.axis.high]))
        exponent = np.zeros_like(coordinate)
        for end, edge, deviations in zip(ends, self.core, self.deviations, strict=True):
            if end != edge:
                exponent += (deviations * np.maximum((coordinate - edge) / (end - edge), 0)) ** 2
        return np.exp(-exponent / 4)


class Reach:
    """Simulates the factors from the ends of their ranges, within the region where the market is defined."""

    def __init__(self, market: Market, axes: list[Axis], horizon: Callable[[State], Array], tilt: Tilt) -> None:
        """`axes` holds the stated ranges of the factors, then those of the parameters."""
        self._market, self._axes, self._horizon, self._tilt = market, axes, horizon, tilt
        self._factors = axes[: len(market.factors)]
        self._edges = np.array([[self._edge(axis, side) for axis in self._factors] for side in (-1, 1)])

    def spans(self, deviations: float) -> list[Span]:
        """Intervals that reach this many standard deviations past the stated ranges."""
        stated = np.array([[axis.low for axis in self._factors], [axis.high for axis in self._factors]])
        core = self._envelope(0.0, tilted=False)
        outward = np.array([[-1.0], [1.0]])
        plain, tilted = (outward * (self._envelope(deviations, tilted=tilted) - core) for tilted in (False, True))
        margins = np.maximum(plain, 0.025 * deviations * (stated[1] - stated[0]))
        # The myopic tilt ignores hedging, which pulls the factors back, so it is trusted only so far.
        margins = np.clip(tilted, margins, 2 * margins)
        wanted = core + outward * margins
        ends = wanted.clip(*self._edges)
        cut = np.abs(ends - core) < 0.98 * margins
        return [
            Span(
                Axis(axis.name, *ends[:, j]),
                (core[0, j], core[1, j]),
                tuple(np.where(cut[:, j], 0.0, deviations)),
            )
            for j, axis in enumerate(self._factors)
        ]

    def _survey(self, count: int) -> dict[str, Array]:
        state = survey_points([Axis("t", 0, 1), *self._axes], count)
        return state | {"t": state["t"] * self._horizon(state)}

    def _edge(self, axis: Axis, side: int) -> float:
        """The last value past one end of a factor's range at which the market is defined."""
        survey = self._survey(_SURVEYED_STATES)

        def first_undefined(values: Array) -> int | None:
            state = {name: np.tile(others, len(values)) for name, others in survey.items()}
            state[axis.name] = np.repeat(values, _SURVEYED_STATES)
            defined = self._market.is_defined(state).reshape(len(values), -1).all(axis=1)
            return None if defined.all() else int(defined.argmin())

        start = axis.low if side < 0 else axis.high
        distances = (axis.high - axis.low) * np.append(0, np.geomspace(1e-3, 1e3, 60))
        # Zero is where poles are, and a grid would step over one.
        values = start + side * np.sort(np.append(distances, max(-side * start, 0)))
        for _ in range(8):
            if (place := first_undefined(values)) is None:
                return side * np.inf
            values = np.linspace(values[max(place, 1) - 1], values[max(place, 1)], 17)
        return float(values[0])

    def _envelope(self, deviations: float, *, tilted: bool) -> Array:
        """The lowest and highest that each factor gets: shape (2, factors).

        Far quantiles need too many paths, so the noise is scaled up until a near one lies as far out.
        """
        rng = np.random.default_rng(0)
        count = _PATHS if deviations else 64
        state = self._survey(count)
        position = np.column_stack([rng.choice([axis.low, axis.high], count) for axis in self._factors])
        horizon = self._horizon(state)
        steps = int(np.clip(5 * horizon.max() * self._fastest_rate(), *_STEPS))
        dt = (horizon / steps)[:, None]
        envelope = np.array([position.min(axis=0), position.max(axis=0)])
        for step in range(steps):
            state |= {"t": step * dt[:, 0]} | dict(zip(self._market.factors, position.T, strict=True))
            with np.errstate(all="ignore"):
                market = self._market.at(state)
                shift = (market.factor_drift + (self._tilt(state) if tilted else 0)) * dt
                sizes, directions = np.linalg.eigh(np.nan_to_num(market.factor_correlation))
                noise = (directions @ (np.sqrt(sizes.clip(0)) * rng.normal(size=position.shape))[..., None])[..., 0]
                # Capping the step keeps Euler's method stable where the drift is stiff or singular.
                cap = (envelope[1] - envelope[0]) / 4
                shift = (
                    shift.clip(-cap, cap) + deviations / _TAIL_DEVIATIONS * market.factor_volatility * noise * dt**0.5
                )
                position = (position + np.where(np.isfinite(shift), shift, 0)).clip(*self._edges).clip(-1e100, 1e100)
            low, high = np.quantile(position, [_TAIL, 1 - _TAIL], axis=0)
            envelope = np.array([np.minimum(envelope[0], low), np.maximum(envelope[1], high)])
        return envelope

    def _fastest_rate(self) -> float:
        """The steepest slope of a factor's drift in that factor, across its range."""
        survey = self._survey(_SURVEYED_STATES)
        rates = []
        for j, axis in enumerate(self._factors):
            low, high = (
                self._market.at(survey | {axis.name: np.full(_SURVEYED_STATES, end)}).factor_drift[:, j]
                for end in (axis.low, axis.high)
            )
            rates.append(np.abs(high - low).max() / (axis.high - axis.low))
        return float(max(rates))
