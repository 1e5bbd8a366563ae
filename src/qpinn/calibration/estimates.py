"""An estimated market: its figures, its problem's keys, and what its errors do to the weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.factors import Factors
from qpinn.calibration.mandate import Mandate
from qpinn.calibration.predictors import Predictors
from qpinn.calibration.volatility import Volatility
from qpinn.market_data.history import History

_DRAWS = 400


@dataclass(frozen=True)
class Estimates:
    """Annual figures. `drift` is today's, `errors` the covariance of its errors, and `volatility` the history's.

    `correlation` covers the assets, then the predictors, then the volatility factor.
    """

    history: History
    rate: float
    drift: Array
    errors: Array
    volatility: Array
    correlation: Array
    covariance_shrinkage: float
    mean_shrinkage: float
    predictors: Predictors | None
    volatility_factor: Volatility | None

    @property
    def is_dynamic(self) -> bool:
        return bool(self.predictors or self.volatility_factor)

    @property
    def covariance(self) -> Array:
        count = len(self.drift)
        return self.correlation[:count, :count] * np.outer(self.volatility, self.volatility)

    @cached_property
    def factors(self) -> Factors | None:
        if not (fit := self.predictors):
            return None
        own = slice(len(self.drift), len(self.drift) + len(fit.names))
        return Factors(fit, self.history, self.correlation[own, own])

    @property
    def today(self) -> dict[str, Array]:
        return {name: np.array([keys["start"]]) for name, keys in self._factor_keys().items()}

    def states(self, history: History) -> dict[str, Array]:
        """Each factor as it was known at the start of each period of a longer history, within its range."""
        states: dict[str, Array] = {}
        if fit := self.factors:
            states |= dict(
                zip(fit.names, (history.predictors[:, 0] @ fit.mixing.T).clip(fit.low, fit.high).T, strict=True)
            )
        if factor := self.volatility_factor:
            returns = history.returns[:, [history.assets.index(name) for name in self.history.assets]]
            forecasts, _ = factor.process.forecasts(self.index_shocks(returns))
            states[factor.name] = forecasts[:-1].clip(factor.low, factor.high)
        return states

    def index_shocks(self, returns: Array) -> Array:
        """Of equal weights in the assets listed at the time, scaled to unit variance."""
        listed = np.isfinite(returns).astype(float)
        variances = ((listed @ self.covariance) * listed).sum(axis=1) / self.history.periods_per_year
        return np.nansum(returns - np.nanmean(self.history.returns, axis=0), axis=1) / np.sqrt(variances.clip(1e-300))

    def myopic_weights(self, mandate: Mandate, states: dict[str, Array]) -> Array:
        return mandate.best_weights(self.covariance, *self._premiums_and_scales(states))

    def _premiums_and_scales(self, states: dict[str, Array]) -> tuple[Array, Array]:
        premiums = np.tile(self.drift - self.rate, (max(map(len, states.values()), default=1), 1))
        if fit := self.factors:
            moves = np.column_stack([states[name] for name in fit.names]) - fit.today
            premiums += moves @ fit.slopes
        factor = self.volatility_factor
        return premiums, factor.at(states[factor.name]) / self.volatility if factor else np.ones_like(premiums)

    def weight_intervals(self, mandate: Mandate, weights: Array) -> Array:
        """90% intervals (assets, 2): the spread of the best weights as the drifts vary by their errors."""
        count, rng = len(self.drift), np.random.default_rng(0)
        draws = rng.normal(size=(_DRAWS if count <= 100 else _DRAWS // 10, count)) @ _root(self.errors)
        premiums, scales = self._premiums_and_scales(self.today)
        covariance, centre = self.covariance * np.outer(scales, scales), premiums[0]
        if self.is_dynamic:
            centre = mandate.implied_premiums(covariance, centre, weights)
        spread = mandate.best_weights(covariance, centre + np.concatenate([draws, -draws]))
        lower, upper = np.quantile(spread, [0.05, 0.95], axis=0)
        return np.column_stack([np.minimum(lower, weights), np.maximum(upper, weights)])

    def _factor_keys(self) -> dict[str, Any]:
        parts = (part.factor_keys() for part in (self.factors, self.volatility_factor) if part)
        return {name: keys for part in parts for name, keys in part.items()}

    def _asset_keys(self, place: int) -> dict[str, Any]:
        drift, volatility = float(self.drift[place]), float(self.volatility[place])
        keys: dict[str, Any] = {"drift": drift, "volatility": volatility}
        if fit := self.factors:
            slopes = fit.slopes[:, place]
            terms = [f"{slope!r}*{name}" for slope, name in zip(slopes.tolist(), fit.names, strict=True)]
            keys["drift"] = " + ".join([repr(float(drift - slopes @ fit.today)), *terms])
        if factor := self.volatility_factor:
            keys["volatility"] = f"{float(factor.scales[place])!r}*exp({factor.loadings[place]:g}*{factor.name})"
        return keys

    def correlations(self) -> list[list[Any]]:
        names, matrix = [*self.history.assets, *self._factor_keys()], self.correlation.copy()
        if fit := self.factors:
            own = slice(len(self.drift), len(self.drift) + len(fit.names))
            matrix[own] = fit.shocks @ matrix[own]
            matrix[:, own] = matrix[:, own] @ fit.shocks.T
        rows = matrix.clip(-1, 1).tolist()
        return [[a, names[j], rows[i][j]] for i, a in enumerate(names) for j in range(i + 1, len(names))]

    def problem_keys(self, mandate: Mandate) -> dict[str, Any]:
        return {
            "horizon": mandate.horizon,
            "investor": mandate.investor_keys(),
            "market": {"rate": self.rate, "correlations": self.correlations()},
            "assets": {name: self._asset_keys(k) | mandate.asset_keys() for k, name in enumerate(self.history.assets)},
        } | ({"factors": self._factor_keys()} if self.is_dynamic else {})

    def summary(self) -> dict[str, Any]:
        history, count = self.history, len(self.drift)
        figures = {
            "drift": self.drift,
            "volatility": self.volatility,
            "drift_standard_error": np.sqrt(self.errors.diagonal().clip(0)),
            "observations": np.isfinite(history.returns).sum(axis=0),
        }
        market = {
            "rate": self.rate,
            "assets": {n: {key: row[k].item() for key, row in figures.items()} for k, n in enumerate(history.assets)},
            "correlations": self.correlations(),
            "frequency": history.frequency,
            "periods_per_year": history.periods_per_year,
            "observations": len(history.dates),
            "first": history.dates[0].date().isoformat(),
            "last": history.dates[-1].date().isoformat(),
            "covariance_shrinkage": self.covariance_shrinkage,
            "mean_shrinkage": self.mean_shrinkage,
        }
        if fit := self.predictors:
            each = fit.summary(history.assets, self.correlation[count:, :count])
            joint = dict(zip(history.assets, fit.joint_r_squared.tolist(), strict=True))
            market |= {"predictor": each[0], "predictors": each, "r_squared": joint}
        if factor := self.volatility_factor:
            market["stochastic_volatility"] = factor.summary(history.assets)
        return market


def _root(covariance: Array) -> Array:
    """R with R'R equal to the covariance, which is singular if a drift is given."""
    try:
        return np.linalg.cholesky(covariance).T
    except np.linalg.LinAlgError:
        sizes, directions = np.linalg.eigh(covariance)
        return (directions * np.sqrt(sizes.clip(0))).T
