"""Turns fitted predictors into the mean-reverting factors of a problem."""

from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.predictors import Predictors, unused_name
from qpinn.market_data.history import History

# Predictors are replaced by uncorrelated blends in two cases. One is that, over their ranges, the others change one
# predictor's drift over `_STRONGEST_COUPLING` times as much as it does itself. The other is a correlation beyond
# `_HIGHEST_CORRELATION`, at which the corners of the box of ranges are states that never occurred.
_STRONGEST_COUPLING, _HIGHEST_CORRELATION = 2, 0.6


def _uncorrelated_modes(reversion: Array, covariance: Array) -> Array:
    """Return the matrix whose rows mix the predictors into uncorrelated factors of unit variance.

    The first factor is the slowest mode of `reversion`, and reverts independently of the others. The drift of each
    later one depends only on itself and earlier ones, except within a complex pair of modes.
    """
    speeds, modes = np.linalg.eig(reversion.T)
    rows = np.where(speeds.imag < 0, modes.imag, modes.real).T[np.argsort(speeds.real, kind="stable")]
    return np.linalg.solve(np.linalg.cholesky(rows @ covariance @ rows.T), rows)


class Factors:
    """A problem's factors: the predictors themselves, or linear blends of them if they are too strongly coupled or
    correlated for the solver's rectangular domain.

    The market is the same either way. The matrix `mixing` maps the predictors to the factors.
    """

    def __init__(self, fit: Predictors, history: History, correlation: Array) -> None:
        """`correlation` is the correlation matrix of the predictors' shocks."""
        self.mixing, self.names = np.eye(len(fit.names)), list(fit.names)
        self.definitions = dict(zip(fit.names, fit.formulas, strict=True))
        coupling = np.abs(fit.reversion) * (fit.high - fit.low)
        is_driven = (coupling.sum(axis=1) > (1 + _STRONGEST_COUPLING) * coupling.diagonal()).any()
        values = history.predictors[:, 0].T
        if len(values) > 1 and (is_driven or np.abs(np.triu(np.corrcoef(values), 1)).max() > _HIGHEST_CORRELATION):
            self.mixing = _uncorrelated_modes(fit.reversion, np.cov(values))
            self.names = [unused_name(f"blend{k + 1}", history.assets) for k in range(len(values))]
            self.definitions = {
                name: " + ".join(f"{weight:.8g}*({formula})" for weight, formula in zip(row, fit.formulas, strict=True))
                for name, row in zip(self.names, self.mixing.tolist(), strict=True)
            }
        inverse, seen = np.linalg.inv(self.mixing), history.predictors @ self.mixing.T
        self.slopes = inverse.T @ fit.slopes * history.periods_per_year
        self.low, self.high, self.today = seen.min(axis=(0, 1)), seen.max(axis=(0, 1)), seen[-1, 1]
        self._reversion, self._mean = self.mixing @ fit.reversion @ inverse, self.mixing @ fit.mean
        noise = self.mixing * fit.volatility
        self._volatility = np.sqrt((noise @ correlation @ noise.T).diagonal())
        self.shocks = noise / self._volatility[:, None]
        """The matrix that maps the predictors' standardised shocks to the factors' standardised shocks."""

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
