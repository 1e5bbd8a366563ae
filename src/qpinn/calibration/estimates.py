"""An estimated market: its parameters, the problem keys that describe it, and the uncertainty of its weights."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.factors import Factors
from qpinn.calibration.mandate import Mandate, Outlook
from qpinn.calibration.predictors import Predictors
from qpinn.calibration.regimes import RegimeFit, chance_of
from qpinn.calibration.volatility import Volatility
from qpinn.market_data.history import History
from qpinn.portfolio.market import Risk

_DRAWS = 400
# With more assets than this, a problem holds their correlations as a matrix, and not pair by pair.
_LISTED = 200


@dataclass(frozen=True)
class Estimates:
    """A market's estimated parameters, all annual.

    `drift` is today's drift or, with `regimes`, the average over them. `errors` is the covariance of its estimation
    errors, and `volatility` is that of the whole history. `correlation` covers the assets, then the predictors, then
    the volatility factor.
    """

    history: History
    mandate: Mandate
    prior_portfolio: Array
    rate: float
    drift: Array
    errors: Array
    volatility: Array
    correlation: Array
    covariance_shrinkage: float
    mean_shrinkage: float
    predictors: Predictors | None
    volatility_factor: Volatility | None
    regimes: RegimeFit | None = None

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
        factors = {name: np.array([keys["start"]]) for name, keys in self._factor_keys().items()}
        return factors | (self.with_chances(self.regimes.today[None]) if self.regimes else {})

    def with_chances(self, chances: Array) -> dict[str, Array]:
        """Convert regime probabilities of shape (N, regimes) to state variables by name."""
        assert self.regimes
        return dict(zip(map(chance_of, self.regimes.names), chances.T, strict=True))

    def shocks(self, history: History) -> Array:
        """Return the assets' excess log returns less their predicted part, in the fitted history or a longer one."""
        excess = (
            history.returns[:, [history.assets.index(name) for name in self.history.assets]] - history.cash[:, None]
        )
        return excess - history.predictors[:, 0] @ self.predictors.fitted_slopes if self.predictors else excess

    def states(self, history: History) -> dict[str, Array]:
        """Return the state variables as known at the start of each period of a longer history: the factors, clipped to
        their ranges, and the regime probabilities."""
        states: dict[str, Array] = {}
        if fit := self.factors:
            states |= dict(
                zip(fit.names, (history.predictors[:, 0] @ fit.mixing.T).clip(fit.low, fit.high).T, strict=True)
            )
        if factor := self.volatility_factor:
            returns = history.returns[:, [history.assets.index(name) for name in self.history.assets]]
            forecasts, _ = factor.process.forecasts(self.index_shocks(returns))
            states[factor.name] = forecasts[:-1].clip(factor.low, factor.high)
        return states | (self.with_chances(self.regimes.chances(self.shocks(history))[:-1]) if self.regimes else {})

    def index_shocks(self, returns: Array) -> Array:
        """Return the demeaned returns of an equally weighted index of the assets listed in each period, at unit
        variance."""
        listed = np.isfinite(returns).astype(float)
        variances = ((listed @ self.covariance) * listed).sum(axis=1) / self.history.periods_per_year
        return np.nansum(returns - np.nanmean(self.history.returns, axis=0), axis=1) / np.sqrt(variances.clip(1e-300))

    def outlook(self, states: dict[str, Array]) -> Outlook:
        """Return the premiums and the risk at these states. The premiums are myopic: they include no hedging term."""
        premiums = np.tile(self.drift - self.rate, (max(map(len, states.values()), default=1), 1))
        if fit := self.factors:
            moves = np.column_stack([states[name] for name in fit.names]) - fit.today
            premiums += moves @ fit.slopes
        count, factor, ones = len(self.drift), self.volatility_factor, np.ones_like(premiums)
        matrix = self.correlation[None, :count, :count]
        if not (regimes := self.regimes):
            return Outlook(premiums, Risk(factor.at(states[factor.name]) if factor else self.volatility * ones, matrix))
        matrices = [matrix] * len(regimes.names) if regimes.correlations is None else regimes.correlations[:, None]
        each = zip(regimes.offsets, regimes.volatility, matrices, strict=True)
        parts = [Outlook(premiums + offset, Risk(volatility * ones, own)) for offset, volatility, own in each]
        return Outlook.mixture(np.array([states[chance_of(name)] for name in regimes.names]), parts)

    def weight_intervals(self, today: Outlook, weights: Array) -> Array:
        """Return 90% intervals (assets, 2) for the best weights, by sampling the drifts' estimation errors. Errors in
        the covariance are left out."""
        count, rng, errors = len(self.drift), np.random.default_rng(0), self.errors
        if regimes := self.regimes:
            errors = errors + np.tensordot(regimes.today**2, regimes.errors, 1)
        draws = rng.normal(size=(_DRAWS if count <= 100 else _DRAWS // 10, count)) @ _root(errors)
        premiums, (volatility, matrix) = today.premiums + np.concatenate([draws, -draws]), today.risk
        spread = self.mandate.best_weights(Outlook(premiums, Risk(np.broadcast_to(volatility, premiums.shape), matrix)))
        lower, upper = np.quantile(spread, [0.05, 0.95], axis=0)
        return np.column_stack([np.minimum(lower, weights), np.maximum(upper, weights)])

    def _factor_keys(self) -> dict[str, Any]:
        parts = (part.factor_keys() for part in (self.factors, self.volatility_factor) if part)
        return {name: keys for part in parts for name, keys in part.items()}

    @cached_property
    def _intercepts(self) -> Array:
        """The drifts where the factors are zero."""
        return self.drift - self.factors.today @ self.factors.slopes if self.factors else self.drift

    def _asset_keys(self, place: int, of_regimes: str | None) -> dict[str, Any]:
        """Return an asset's keys in a problem. With regimes, `of_regimes` is the suffix of its values' names in
        them."""
        keys: dict[str, Any] = {"drift": float(self._intercepts[place]), "volatility": float(self.volatility[place])}
        keys |= {key: f"{key}_{of_regimes}" for key in keys if of_regimes}
        if fit := self.factors:
            terms = [f"{slope!r}*{name}" for slope, name in zip(fit.slopes[:, place].tolist(), fit.names, strict=True)]
            keys["drift"] = " + ".join([str(keys["drift"]), *terms])
        if factor := self.volatility_factor:
            keys["volatility"] = f"{float(factor.scales[place])!r}*exp({factor.loadings[place]:g}*{factor.name})"
        return keys | self.mandate.asset_keys()

    def correlations(self, first: int = 0) -> list[list[Any]]:
        """Return [name, name, correlation] for each asset or factor from index `first` on, with every one before it."""
        names, matrix = [*self.history.assets, *self._factor_keys()], self.correlation.copy()
        if fit := self.factors:
            own = slice(len(self.drift), len(self.drift) + len(fit.names))
            matrix[own] = fit.shocks @ matrix[own]
            matrix[:, own] = matrix[:, own] @ fit.shocks.T
        rows = matrix.clip(-1, 1)[:, first:].tolist()
        return [
            [a, names[j], rows[i][j - first]] for i, a in enumerate(names) for j in range(max(i + 1, first), len(names))
        ]

    def problem_keys(self) -> dict[str, Any]:
        assets, regimes, market = self.history.assets, self.regimes, dict[str, Any](rate=self.rate)
        if is_large := len(assets) > _LISTED:
            market["asset_correlations"] = [
                row[: k + 1].tolist() for k, row in enumerate(self.correlation[: len(assets)])
            ]
        market["correlations"] = self.correlations(is_large * len(assets))
        short = regimes.value_names(assets) if regimes else [None] * len(assets)
        tables = {"factors": self._factor_keys(), "groups": dict(self.mandate.groups)}
        if regimes:
            tables["regimes"] = regimes.keys(assets, self._intercepts)
            market["correlations"] = regimes.correlation_keys(assets) or market["correlations"]
        return {
            "horizon": self.mandate.horizon,
            "investor": self.mandate.investor_keys(),
            "market": market,
            "assets": {name: self._asset_keys(place, short[place]) for place, name in enumerate(assets)},
        } | {name: table for name, table in tables.items() if table}

    def by_asset(self) -> dict[str, dict[str, Any]]:
        figures = {
            "drift": self.drift,
            "volatility": self.volatility,
            "drift_standard_error": np.sqrt(self.errors.diagonal().clip(0)),
            "observations": np.isfinite(self.history.returns).sum(axis=0),
        }
        return {key: dict(zip(self.history.assets, row.tolist(), strict=True)) for key, row in figures.items()}

    def summary(self, *, with_correlations: bool = True) -> dict[str, Any]:
        """Return the estimates as plain data. The correlations are optional, as a thousand assets have half a
        million."""
        history, count, figures = self.history, len(self.drift), self.by_asset()
        market = {
            "rate": self.rate,
            "assets": {name: {key: own[name] for key, own in figures.items()} for name in history.assets},
            "correlations": self.correlations() if with_correlations else [],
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
        return market | ({"regimes": self.regimes.summary(history.assets, self.drift)} if self.regimes else {})


def _root(covariance: Array) -> Array:
    """Return R such that R'R is the covariance, which may be singular when the user gives a drift."""
    try:
        return np.linalg.cholesky(covariance).T
    except np.linalg.LinAlgError:
        sizes, directions = np.linalg.eigh(covariance)
        return (directions * np.sqrt(sizes.clip(0))).T
