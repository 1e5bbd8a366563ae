"""Where each factor's region ends, and the coordinate in which the solution is smooth up to there."""

from dataclasses import replace

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.hjb import Setting, factor_covariance

_SURVEYED_STATES = 12
_DEEPEST = 12.0


class Edges:
    """`values` (2, factors) are the last at which the market is defined. `axes` are the factors' stated ones, made
    logarithmic where the market is singular at the lower edge, as a premium over a vanishing variance is."""

    def __init__(self, dynamics: Dynamics) -> None:
        self._dynamics, self._survey = dynamics, dynamics.survey(_SURVEYED_STATES)
        self.values = np.array([[self._edge(j, side) for j in range(len(dynamics.factor_axes))] for side in (-1, 1)])
        self.axes = [
            replace(axis, origin=float(self.values[0, j])) if self._is_singular(j) else axis
            for j, axis in enumerate(dynamics.factor_axes)
        ]

    def _along(self, j: int, values: Array) -> dict[str, Array]:
        """The surveyed states, at each of these values of factor j in turn."""
        state = {name: np.tile(others, len(values)) for name, others in self._survey.items()}
        return state | {self._dynamics.factor_axes[j].name: np.repeat(values, _SURVEYED_STATES)}

    def _edge(self, j: int, side: int) -> float:
        market, axis = self._dynamics.market, self._dynamics.factor_axes[j]
        start = axis.low if side < 0 else axis.high
        sign = np.sign(market.factor_at(j, self._along(j, np.array([start])))[1])
        distances = (axis.high - axis.low) * np.append(0, np.geomspace(1e-3, 1e3, 60))
        # Zero is where poles are, and a grid would step over one.
        values = start + side * np.sort(np.append(distances, max(-side * start, 0)))
        for _ in range(8):
            state = self._along(j, values)
            drift, volatility = (part.reshape(len(values), -1) for part in market.factor_at(j, state))
            # A factor cannot pass the point where its noise dies, unless its drift carries it on.
            passable = (
                (volatility * sign > 0) | (sign == 0) | (side * drift[0] > 0) & (side * drift > 0) & (volatility != 0)
            )
            defined = (market.is_defined(state).reshape(len(values), -1) & passable).all(axis=1)
            if defined.all():
                return side * np.inf
            place = max(int(defined.argmin()), 1)
            values = np.linspace(values[place - 1], values[place], 17)
        return float(values[0])

    def _sources(self, j: int, values: Array) -> tuple[Setting, Array]:
        """At each value, the myopic growth rate and covariance with factor j: shape (values, states, 2)."""
        state = self._along(j, values)
        with np.errstate(all="ignore"):
            setting = self._dynamics.typical_setting(state | {"t": state["t"] / 2})
            choice = self._dynamics.hamiltonian.myopic(setting)
            growth = setting.market.rate + (choice.exposure * choice.reward).sum(axis=1) / 2
            sources = np.column_stack([growth, factor_covariance(setting.market, choice.exposure)[:, j]])
        return setting, sources.reshape(len(values), -1, 2)

    def gains(self, j: int, values: Array) -> Array:
        """The size of the myopic growth rate, kept above zero: shape (values, states)."""
        return np.abs(self._sources(j, values.clip(*self.values[:, j]))[1][..., 0]) + 1e-3

    def _is_singular(self, j: int) -> bool:
        """Whether the equation's terms are far from a parabola near the edge."""
        axis, edge = self._dynamics.factor_axes[j], self.values[0, j]
        if not 1e-6 < (axis.low - edge) / (axis.high - axis.low) < 2:
            return False
        setting, sources = self._sources(j, edge + (axis.low - edge) * np.array([1e-3, 0.1, 0.2, 0.3]))
        parabola = np.tensordot([2.96505, -2.9501, 0.98505], sources[1:], 1)
        bent = np.abs(sources[0] - parabola) > 0.05 * np.abs(sources[0] - sources[-1]) + 1e-9
        # Noise in proportion to the distance never reaches the edge, and spreads evenly in its logarithm.
        volatility = np.abs(setting.market.factor_volatility[:, j].reshape(4, -1))
        return bool(bent.any() or (volatility[0] < 0.02 * volatility[1]).all())

    def rarely_below(self, j: int, deviations: float) -> float:
        """On a logarithmic axis, where the stationary density times the gain has fallen as a normal's does by then."""
        axis, edge = self.axes[j], self.values[0, j]
        depths = np.linspace(0, _DEEPEST, 121)
        distances = (axis.low - edge) * np.exp(-depths)
        drift, volatility = (
            p.reshape(len(depths), -1) for p in self._dynamics.market.factor_at(j, self._along(j, edge + distances))
        )
        with np.errstate(all="ignore"):
            variance = (volatility / distances[:, None]) ** 2
            fall = np.cumsum(2 * drift / distances[:, None] / variance - 1, axis=0) * depths[1] + np.log(
                variance / variance[0]
            )
            gain = self.gains(j, edge + distances)
            fall -= np.log(gain / gain[0]).clip(0)
        rare = (fall > deviations**2 / 2).all(axis=1)
        return float(edge + distances[max(rare.argmax(), 5) if rare.any() else -1])
