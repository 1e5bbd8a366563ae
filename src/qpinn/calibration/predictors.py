"""Fits predictive regressions of returns, and a first-order vector autoregression of the predictors."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.market_data.history import History


@dataclass(frozen=True)
class Predictors:
    """The fitted model of the predictors x, and of their effect on returns.

    Per period, excess log returns are constant + slopes.x, and the next x is mean + transition (x - mean), each plus a
    shock. In continuous time, dx = reversion (mean - x) dt + volatility dZ.

    Slopes and their statistics have the shape (predictors, assets). The statistics are those of least squares, before
    any correction for bias.
    """

    names: list[str]
    formulas: list[str]
    slopes: Array
    transition: Array
    reversion: Array
    mean: Array
    volatility: Array
    centre: Array
    """The predictors' average over the history, at which each asset's premium is its average one."""
    low: Array
    high: Array
    today: Array
    fitted_slopes: Array
    t_statistics: Array
    r_squared: Array
    """The partial R squared: the fraction that each predictor explains of the variance that the others leave."""
    bias: Array
    joint_r_squared: Array
    information: Array
    """The covariance of each asset's slopes, divided by the variance of its mean: (assets, predictors, predictors)."""

    def summary(self, assets: list[str], correlations: Array) -> list[dict[str, Any]]:
        by_asset = {
            "slopes": self.slopes,
            "fitted_slopes": self.fitted_slopes,
            "t_statistics": self.t_statistics,
            "r_squared": self.r_squared,
            "bias": self.bias,
            "shock_correlations": correlations,
        }
        own = {"persistence": self.transition.diagonal(), "speed": self.reversion.diagonal()}
        own |= {key: getattr(self, key) for key in ("mean", "volatility", "low", "high", "today")}
        return [
            {"name": name, "formula": formula}
            | {key: float(values[k]) for key, values in own.items()}
            | {key: dict(zip(assets, table[k].tolist(), strict=True)) for key, table in by_asset.items()}
            for k, (name, formula) in enumerate(zip(self.names, self.formulas, strict=True))
        ]


def unused_name(name: str, assets: list[str]) -> str:
    return unused_name(f"{name}_", assets) if name in assets else name


def fit_predictors(history: History, *, corrected: bool) -> tuple[Predictors, Array]:
    """Fit all predictors jointly by least squares. Return the fit, and the predictors' shocks (periods, predictors).

    A persistent predictor's autoregressive slope is biased toward zero, and the correlation of the shocks carries that
    bias into the returns' slopes (Stambaugh). If `corrected`, both biases are removed, the first only as far as
    `_stationary_share` allows.
    """
    before, after = history.predictors[:, 0], history.predictors[:, 1]
    count, size = before.shape
    _check_variation(before, history.formulas)
    centre = before.mean(axis=0)
    transition = np.linalg.lstsq(before - centre, after - after.mean(axis=0))[0].T
    shocks = after - after.mean(axis=0) - (before - centre) @ transition.T
    noise = shocks.T @ shocks / (count - size - 1)
    _check_reversion(transition, noise, before.std(axis=0), history.formulas)
    own_bias = _transition_bias(transition, noise) / count
    excess = history.returns - history.cash[:, None]
    fits = [_regress(name, before, shocks, returns) for name, returns in zip(history.assets, excess.T, strict=True)]
    slopes, t_statistics, partial, joint, exposure, information = map(np.array, zip(*fits, strict=True))
    bias = (exposure @ own_bias).T * count / np.isfinite(excess).sum(axis=0)
    share = _stationary_share(transition, own_bias) if corrected else 0.0
    mean = centre if corrected else centre + np.linalg.solve(np.eye(size) - transition, after.mean(axis=0) - centre)
    transition = transition - share * own_bias
    reversion, volatility = _in_continuous_time(transition, noise, history.periods_per_year)
    names = ["predictor"] if size == 1 else [f"predictor{k + 1}" for k in range(size)]
    fit = Predictors(
        names=[unused_name(name, history.assets) for name in names],
        formulas=history.formulas,
        slopes=slopes.T - corrected * bias,
        transition=transition,
        reversion=reversion,
        mean=mean,
        volatility=volatility,
        centre=centre,
        low=history.predictors.min(axis=(0, 1)),
        high=history.predictors.max(axis=(0, 1)),
        today=after[-1],
        fitted_slopes=slopes.T,
        t_statistics=t_statistics.T,
        r_squared=partial.T,
        bias=bias,
        joint_r_squared=joint,
        information=information,
    )
    return fit, shocks


def _regress(name: str, predictors: Array, shocks: Array, returns: Array) -> tuple[Any, ...]:
    """Regress one asset's returns on the predictors, over its own dates.

    Return the slopes, their t-statistics and partial R squared, the joint R squared, the slopes of the residuals on the
    predictors' shocks, and the slopes' covariance divided by the variance of the mean.
    """
    rows = np.isfinite(returns)
    design, shocks, returns = (part[rows] - part[rows].mean(axis=0) for part in (predictors, shocks, returns))
    freedom, scale = len(returns) - design.shape[1] - 1, design.std(axis=0) + 1e-300
    if freedom < 3 or np.linalg.matrix_rank(design / scale) < design.shape[1]:
        raise InputError(f"predictor: {name} has too few dates to fit them all. Leave it out with --exclude.")
    inverse = np.linalg.inv((design / scale).T @ (design / scale)) / np.outer(scale, scale)
    slopes = inverse @ design.T @ returns
    residuals = returns - design @ slopes
    t_statistics = slopes / np.sqrt(inverse.diagonal() * (residuals @ residuals) / freedom + 1e-300)
    joint = 1 - residuals @ residuals / (returns @ returns + 1e-300)
    partial = t_statistics**2 / (t_statistics**2 + freedom)
    return slopes, t_statistics, partial, joint, np.linalg.lstsq(shocks, residuals)[0], inverse * len(returns)


def _check_variation(values: Array, formulas: list[str]) -> None:
    deviation = values.std(axis=0)
    if (still := deviation <= 1e-12 * np.abs(values).max(axis=0)).any():
        raise InputError(f"predictor: {quoted(formulas[still.argmax()])} never changes. Give a formula that does.")
    if np.linalg.svd((values - values.mean(axis=0)) / deviation, compute_uv=False)[-1] < 1e-4 * len(values) ** 0.5:
        raise InputError(f"predictor: one of {', '.join(formulas)} is a mix of the others. Leave it out.")


def _check_reversion(transition: Array, noise: Array, deviation: Array, formulas: list[str]) -> None:
    roots = np.linalg.eigvals(transition)
    # An eigenvalue with a negative real part flips the sign each period, which no diffusion does.
    if (bad := (np.abs(roots) >= 1) | (roots.real <= 0)).any():
        raise InputError(
            f"predictor: the persistence of {', '.join(formulas)} is {roots[bad][0].real:.4f}, so it does not revert "
            "to a mean. Use a ratio or a spread, or more dates."
        )
    if np.linalg.eigvalsh(noise / np.outer(deviation, deviation))[0] < 1e-12:
        raise InputError(
            f"predictor: {', '.join(formulas)} moves with no surprise, as a trend or a lag of another predictor does. "
            "Leave that one out."
        )


def _stationary(transition: Array, noise: Array) -> Array:
    """Return the stationary covariance V, which solves V = transition V transition' + noise."""
    size = len(noise)
    return np.linalg.solve(np.eye(size**2) - np.kron(transition, transition), noise.ravel()).reshape(size, size)


def _transition_bias(transition: Array, noise: Array) -> Array:
    """Return the first-order bias of the least-squares transition matrix, times the number of periods (Nicholls and
    Pope). With one predictor of persistence p it is -(1 + 3p)."""
    unit, turned = np.eye(len(noise)), transition.T
    terms = np.linalg.inv(unit - turned) + turned @ np.linalg.inv(unit - turned @ turned)
    terms = terms + sum(root * np.linalg.inv(unit - root * turned) for root in np.linalg.eigvals(transition)).real
    return -noise @ terms @ np.linalg.inv(_stationary(transition, noise))


def _stationary_share(transition: Array, bias: Array) -> float:
    """Return the largest fraction of the bias correction that leaves the predictors mean-reverting, at a tenth or more
    of their fitted speed."""
    slowest = 1 - (1 - np.abs(np.linalg.eigvals(transition)).max()) / 10
    shares = np.linspace(1, 0, 101)
    roots = np.linalg.eigvals(transition - shares[:, None, None] * bias)
    return float(shares[((np.abs(roots) < slowest) & (roots.real > 0)).all(axis=1).argmax()])


def _in_continuous_time(transition: Array, noise: Array, per_year: float) -> tuple[Array, Array]:
    """Return the reversion matrix and the volatilities of the Ornstein-Uhlenbeck process that gives this autoregression
    when it is sampled once a period."""
    roots, vectors = np.linalg.eig(transition)
    reversion = -per_year * (vectors * np.log(roots + 0j) @ np.linalg.inv(vectors)).real
    variances = 2 * (reversion @ _stationary(transition, noise)).diagonal()
    return reversion, np.sqrt(np.where(variances > 0, variances, per_year * noise.diagonal()))
