"""A market's annual figures, estimated from a history."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.market_data.history import History
from qpinn.portfolio.quadratic import best_within

_MANY_ASSETS = 10
_DRAWS = 400


@dataclass(frozen=True)
class Mandate:
    """Who invests, and within which limits. `max_invested` None allows any borrowing."""

    risk_aversion: float
    horizon: float
    allow_short: bool
    max_invested: float | None

    def is_spent(self, weights: Array) -> bool:
        return self.max_invested is not None and weights.sum() > self.max_invested - 1e-9

    def best_weights(self, covariance: Array, premiums: Array) -> Array:
        """For each row of premiums, the weights that are best over an instant."""
        ones = np.ones_like(premiums)
        low, total = -np.inf if self.allow_short else 0.0, np.inf if self.max_invested is None else self.max_invested
        return best_within(
            covariance[None], premiums / self.risk_aversion, low * ones, np.inf * ones, ones, total * ones[:, 0]
        )


@dataclass(frozen=True)
class Factor:
    """A predictor as dy = speed (mean - y) dt + volatility dZ. `slopes` and `persistence` are per period."""

    name: str
    slopes: Array
    persistence: float
    speed: float
    mean: float
    volatility: float
    low: float
    high: float
    today: float


@dataclass(frozen=True)
class Estimates:
    """`drift` is today's. `correlation` covers the assets, then the factor if there is one."""

    history: History
    rate: float
    drift: Array
    volatility: Array
    correlation: Array
    uncertainty: float
    """The variance of an estimated drift, as a share of the asset's own yearly variance."""
    covariance_shrinkage: float
    mean_shrinkage: float
    factor: Factor | None

    @property
    def covariance(self) -> Array:
        count = len(self.drift)
        return self.correlation[:count, :count] * np.outer(self.volatility, self.volatility)

    def weight_intervals(self, mandate: Mandate, weights: Array) -> Array:
        """90% intervals (assets, 2): the spread of the best weights as the drifts vary by their errors."""
        count, rng = len(self.drift), np.random.default_rng(0)
        draws = (
            rng.normal(size=(_DRAWS if count <= 100 else _DRAWS // 10, count))
            @ np.linalg.cholesky(self.covariance * self.uncertainty).T
        )
        centre = self.drift - self.rate
        if self.factor:
            # The premiums that would make today's weights myopic carry their hedging part into the draws.
            centre = np.where(weights != 0, mandate.risk_aversion * self.covariance @ weights, centre)
            centre = np.maximum(centre, self.drift - self.rate) if mandate.is_spent(weights) else centre
        low, high = np.quantile(
            mandate.best_weights(self.covariance, centre + np.concatenate([draws, -draws])), [0.05, 0.95], axis=0
        )
        return np.column_stack([np.minimum(low, weights), np.maximum(high, weights)])

    def problem_keys(self, mandate: Mandate) -> dict[str, Any]:
        names, factor = self.history.assets + ([self.factor.name] if self.factor else []), self.factor
        assets = {}
        for place, name in enumerate(self.history.assets):
            drift: float | str = float(self.drift[place])
            if factor:
                slope = float(factor.slopes[place] * self.history.periods_per_year)
                drift = f"{float(self.drift[place] - slope * factor.today)!r} + {slope!r}*{factor.name}"
            assets[name] = {"drift": drift, "volatility": float(self.volatility[place])}
            assets[name] |= {} if mandate.allow_short else {"bounds": [0.0, np.inf]}  # type: ignore[dict-item]
        rows = self.correlation.tolist()
        keys = {
            "horizon": mandate.horizon,
            "investor": {"risk_aversion": mandate.risk_aversion}
            | ({} if mandate.max_invested is None else {"max_invested": mandate.max_invested}),
            "market": {
                "rate": self.rate,
                "correlations": [
                    [a, names[j], rows[i][j]] for i, a in enumerate(names) for j in range(i + 1, len(names))
                ],
            },
            "assets": assets,
        }
        if factor:
            reverting = {
                "drift": f"{factor.speed!r}*({factor.mean!r} - {factor.name})",
                "volatility": factor.volatility,
            }
            keys["factors"] = {factor.name: reverting | {"range": [factor.low, factor.high], "start": factor.today}}
        return keys


def estimate(history: History, *, shrink_means: bool, shrink_covariance: float | None) -> Estimates:
    """An asset's drift is its annualised expected log return plus half its variance.

    With a predictor, the excess log returns and the predictor's next value are fitted on it by least squares.
    """
    (count, assets), per_year = history.returns.shape, history.periods_per_year
    rate, factor = float(history.cash.mean() * per_year), None
    if history.predictor is None:
        expected = history.returns.mean(axis=0)
        shocks, freedom, leverage = history.returns - expected, count - 1, 1.0
    else:
        before, after = history.predictor.T
        if before.std() <= 1e-12 * np.abs(before).max():
            raise InputError("predictor: it never changes. Give a formula that does.")
        design = np.column_stack([np.ones(count), before])
        targets = np.column_stack([history.returns - history.cash[:, None], after])
        fitted = np.linalg.lstsq(design, targets)[0]
        shocks, freedom = targets - design @ fitted, count - 2
        factor = _factor(history, fitted, float(np.sqrt(shocks[:, -1] @ shocks[:, -1] / freedom)))
        expected = fitted[0, :-1] + fitted[1, :-1] * factor.today + rate / per_year
        leverage = 1 + (factor.today - before.mean()) ** 2 / before.var()
    deviation = np.sqrt((shocks**2).sum(axis=0) / freedom)
    if (still := deviation[:assets] < 1e-10).any():
        raise InputError(
            f"assets: {history.assets[still.argmax()]} has no risk in these dates. Leave it out with --assets."
        )
    correlation, intensity = _correlation(shocks / deviation, assets, freedom, shrink_covariance)
    volatility = deviation[:assets] * per_year**0.5
    drift, shrinkage = expected * per_year + volatility**2 / 2, 0.0
    if np.linalg.eigvalsh(correlation[:assets, :assets])[0] < 1e-9:
        raise InputError(
            "assets: some are redundant, as a mix of them never moves. Leave one out with --assets, or use "
            "--shrink-covariance."
        )
    if shrink_means:
        drift, shrinkage = _bayes_stein(
            drift, correlation[:assets, :assets] * np.outer(volatility, volatility), count / per_year
        )
    return Estimates(
        history, rate, drift, volatility, correlation, float(leverage * per_year / count), intensity, shrinkage, factor
    )


def _factor(history: History, fitted: Array, shock: float) -> Factor:
    assert history.predictor is not None
    constant, persistence = map(float, fitted[:, -1])
    if not 0 < persistence < 1 or shock < 1e-12:
        raise InputError(
            f"predictor: its persistence is {persistence:.4f}, so it does not revert to a mean. Use a ratio "
            "or a spread, or more dates."
        )
    speed = float(-np.log(persistence) * history.periods_per_year)
    return Factor(
        name="predictor" + "_" * ("predictor" in history.assets),
        slopes=fitted[1, :-1],
        persistence=persistence,
        speed=speed,
        mean=constant / (1 - persistence),
        volatility=shock * (2 * speed / (1 - persistence**2)) ** 0.5,
        low=float(history.predictor.min()),
        high=float(history.predictor.max()),
        today=float(history.predictor[-1, 1]),
    )


def _correlation(scores: Array, assets: int, freedom: int, intensity: float | None) -> tuple[Array, float]:
    """Shrunk toward equal correlations among the assets, by the share of their spread that is sampling noise."""
    sample = scores.T @ scores / freedom
    np.fill_diagonal(sample, 1)
    if assets < 2 or (intensity is None and assets < min(_MANY_ASSETS, len(scores) / 10)):
        return sample.clip(-1, 1), 0.0
    pairs = np.triu_indices(assets, 1)
    mean = max(float(sample[pairs].mean()), 0.0)
    if intensity is None:
        noise = ((scores**2).T @ scores**2 / len(scores) - sample**2)[pairs].sum() / len(scores)
        intensity = float(np.clip(noise / (((sample[pairs] - mean) ** 2).sum() + 1e-300), 0, 1))
    target = np.eye(len(sample))
    target[:assets, :assets] = mean + (1 - mean) * np.eye(assets)
    return ((1 - intensity) * sample + intensity * target).clip(-1, 1), intensity


def _bayes_stein(drift: Array, covariance: Array, years: float) -> tuple[Array, float]:
    """Jorion's estimator: toward the drift of the portfolio of least variance."""
    weights = np.linalg.solve(covariance, np.ones(len(drift)))
    gap = drift - weights @ drift / weights.sum()
    shrinkage = float((len(drift) + 2) / (len(drift) + 2 + years * gap @ np.linalg.solve(covariance, gap)))
    return drift - shrinkage * gap, shrinkage
