"""The optimal portfolios of one market, tabulated against the investor's local risk aversion."""

import numpy as np

from qpinn.arrays import Array
from qpinn.problems.saving import SavingModel

LOGS = np.linspace(-9, 7, 401)
"""The logs of the local risk aversion, -x V''/V', at which the portfolios are tabulated."""


class Frontier:
    """Tables of the optimal portfolio at one time and in one regime, against the log of the local risk aversion.

    If the income level can be hedged, a second axis is the elasticity of spending in that level, from 0 to 1.
    """

    def __init__(self, model: SavingModel, time: float, regime: int, tolerance: float) -> None:
        elasticities = np.linspace(0, 1, 9 if model.is_hedged else 1)
        shape = len(elasticities), len(LOGS)
        weights, moments = model.best_portfolios(
            time, regime, np.tile(np.exp(LOGS), shape[0]), elasticities.repeat(shape[1])
        )
        weights, self._moments = weights.reshape(*shape, -1), moments.reshape(3, *shape)
        # The distance along the frontier, in weights. Between two risk aversions, no weight changes by more than this
        # does.
        length = np.append(0, np.cumsum(np.abs(np.diff(weights, axis=1)).max(axis=(0, 2)) + 1e-12))
        room = np.abs([np.interp(length + side * tolerance, length, LOGS, -99, 99) - LOGS for side in (-1, 1)])
        of_hedge = np.abs(np.diff(weights, axis=0)).max(axis=(0, 2), initial=0) * (shape[0] - 1)
        self._measures = np.array([length, np.abs(weights).max(axis=(0, 2)), tolerance / room.min(axis=0), of_hedge])

    def moments(self, logs: Array, elasticities: Array | None) -> Array:
        """The portfolio's risk premium, its variance, and its loading on the noise of the income level."""
        if elasticities is None:
            return _interpolated(self._moments[:, 0], logs)
        places = elasticities.clip(0, 1 - 1e-9) * (self._moments.shape[1] - 1)
        table, rows = self._moments.reshape(3, -1), places.astype(int)
        below, above = (_interpolated(table, logs, (rows + k) * len(LOGS)) for k in (0, 1))
        return np.asarray(below + (places - rows) * (above - below))

    def measures(self, logs: Array) -> Array:
        """Four tables interpolated at `logs`: the distance along the frontier, in weights; the largest weight; and the
        error in a weight per unit of error in `logs`, and per unit of error in the elasticity."""
        return _interpolated(self._measures, logs)


def _interpolated(table: Array, logs: Array, offsets: Array | int = 0) -> Array:
    places = ((logs - LOGS[0]) / (LOGS[1] - LOGS[0])).clip(0, len(LOGS) - 1 - 1e-9)
    cells = places.astype(int)
    below = table.take(cells + offsets, axis=1)
    return np.asarray(below + (places - cells) * (table.take(cells + offsets + 1, axis=1) - below))
