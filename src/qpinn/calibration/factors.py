"""Predictors as the factors of a problem."""

from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.predictors import Predictors, unused_name
from qpinn.market_data.history import History

# Over their ranges, the other predictors may move a predictor's drift this many times more than it does itself.
_STRONGEST_PUSH = 2


class Factors:
    """Each factor is a predictor, unless the others push that far out of its range, which no box of the solver then
    holds. The factor is then a blend that reverts by itself: the predictor plus what the others will yet add to it.

    The market is the same either way. `mixing` gives the factors from the predictors.
    """

    def __init__(self, fit: Predictors, history: History, correlation: Array) -> None:
        """`correlation` is that of the predictors' shocks."""
        self.mixing, self.names = np.eye(len(fit.names)), list(fit.names)
        self.definitions = dict(zip(fit.names, fit.formulas, strict=True))
        pushes = np.abs(fit.reversion) * (fit.high - fit.low)
        speeds, modes = np.linalg.eig(fit.reversion.T)
        shares = np.abs(modes * np.linalg.inv(modes).T)
        for k in np.flatnonzero(pushes.sum(axis=1) > (1 + _STRONGEST_PUSH) * pushes.diagonal()).tolist():
            if not speeds[own := shares[k].argmax()].imag and shares[:, own].argmax() == k:
                self.mixing[k] = (modes[:, own] / modes[k, own]).real
                self.names[k] = unused_name(f"blend{k + 1}", history.assets)
                terms = zip(self.mixing[k].tolist(), fit.names, strict=True)
                self.definitions[self.names[k]] = " + ".join(f"{weight:.8g}*{name}" for weight, name in terms)
        inverse, seen = np.linalg.inv(self.mixing), history.predictors @ self.mixing.T
        self.slopes = inverse.T @ fit.slopes * history.periods_per_year
        self.low, self.high, self.today = seen.min(axis=(0, 1)), seen.max(axis=(0, 1)), seen[-1, 1]
        self._reversion, self._mean = self.mixing @ fit.reversion @ inverse, self.mixing @ fit.mean
        noise = self.mixing * fit.volatility
        self._volatility = np.sqrt((noise @ correlation @ noise.T).diagonal())
        self.shocks = noise / self._volatility[:, None]
        """The factors' standardised shocks from the predictors'."""

    def factor_keys(self) -> dict[str, Any]:
        means = self._mean.tolist()
        return {
            name: {
                "drift": " + ".join(
                    f"{speed!r}*({mean!r} - {other})"
                    for speed, mean, other in zip(self._reversion[k].tolist(), means, self.names, strict=True)
                ),
                "volatility": float(self._volatility[k]),
                "range": [float(self.low[k]), float(self.high[k])],
                "start": float(self.today[k]),
            }
            for k, name in enumerate(self.names)
        }
