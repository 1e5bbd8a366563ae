"""Fits a stochastic volatility factor v to returns alone.

The equally weighted index has the shocks y = exp(level + v) e. With e and z independent and standard normal, the next
period's v is

    v' = persistence v + step (leverage e + sqrt(1 - leverage^2) z).

The likelihood integrates over the latent path of v by Laplace's approximation, whose Hessian is tridiagonal.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_solve_banded, cholesky_banded
from scipy.optimize import minimize

from qpinn.arrays import Array

# The 5% critical value of chi squared with three degrees of freedom, for the three parameters that the factor adds.
SIGNIFICANT = 7.81
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


class Process(NamedTuple):
    level: float
    persistence: float
    step: float
    leverage: float

    @classmethod
    def of(cls, free: Array) -> "Process":
        """Build from the optimiser's variables: the level, the logs of the reversion speed and of the stationary
        standard deviation, and the leverage."""
        persistence = np.exp(-np.exp(free[1]))
        return cls(
            float(free[0]), float(persistence), float(np.exp(free[2]) * (1 - persistence**2) ** 0.5), float(free[3])
        )

    @property
    def variance(self) -> float:
        return self.step**2 / (1 - self.persistence**2)

    def forecasts(self, shocks: Array) -> tuple[Array, Array]:
        """Return the mean and variance of v in each period and the one after the last, given only the earlier
        shocks."""
        means, variances = [0.0], [self.variance]
        pull, rest = self.step * self.leverage, self.step**2 * (1 - self.leverage**2)
        for shock in (shocks * np.exp(-self.level)).tolist():
            states = means[-1] + variances[-1] ** 0.5 * _NODES
            scores = shock * np.exp(-states)
            logs = -states - scores**2 / 2
            weights = _WEIGHTS * np.exp(logs - logs.max())
            later = self.persistence * states + pull * scores
            means.append(mean := weights @ later / weights.sum())
            variances.append(weights @ (later - mean) ** 2 / weights.sum() + rest)
        return np.array(means), np.array(variances)


class _Likelihood:
    """The negative log-likelihood of a process. Each call starts Newton's method from the last call's most probable
    path."""

    def __init__(self, shocks: Array) -> None:
        self._shocks, self._path = shocks, np.zeros(len(shocks))

    def _cost(self, process: Process, path: Array) -> tuple[float, Array, Array]:
        scores = self._shocks * np.exp(-process.level - path)
        moves = path[1:] - process.persistence * path[:-1] - process.step * process.leverage * scores[:-1]
        moves /= process.step * (1 - process.leverage**2) ** 0.5
        return path.sum() + (scores @ scores + moves @ moves + path[0] ** 2 / process.variance) / 2, scores, moves

    def _newton(self, process: Process, path: Array, scores: Array, moves: Array) -> tuple[Array, Array]:
        """Return the gradient of the cost in the path, and the Cholesky factor of its Hessian. The Gauss-Newton Hessian
        is used if the exact one is not positive definite."""
        own = process.step * (1 - process.leverage**2) ** 0.5
        pulled = process.step * process.leverage * scores[:-1] / own
        slopes = pulled - process.persistence / own
        gradient, bands = 1 - scores**2, np.stack([np.append(0, slopes / own), 2 * scores**2])
        gradient[0] += path[0] / process.variance
        gradient[1:] += moves / own
        gradient[:-1] += moves * slopes
        bands[1, 0] += 1 / process.variance
        bands[1, 1:] += own**-2
        bands[1, :-1] += slopes**2
        try:
            return gradient, cholesky_banded(bands - np.outer([0, 1], np.append(moves * pulled, 0)), check_finite=False)
        except LinAlgError:
            return gradient, cholesky_banded(bands + np.array([[0], [1e-6]]), check_finite=False)

    def __call__(self, free: Array) -> float:
        process, path = Process.of(free), self._path
        cost, *parts = self._cost(process, path)
        for _ in range(100):
            gradient, factor = self._newton(process, path, *parts)
            step = cho_solve_banded((factor, False), gradient, check_finite=False)
            if (size := np.abs(step).max()) < 1e-9:
                break
            step /= max(size, 1)
            while (trial := self._cost(process, path - step))[0] > cost + 1e-9 * len(path):
                step /= 2
            path, (cost, *parts) = path - step, trial
        self._path, count = path, len(path)
        spreads = np.log(process.variance) / 2 + (count - 1) * np.log(process.step * (1 - process.leverage**2) ** 0.5)
        return float(cost + count * process.level + spreads + np.log(factor[1]).sum())


def fit_process(shocks: Array) -> tuple[Process, float]:
    """Fit a process to shocks of unit variance, by maximum likelihood. Return it, and the likelihood-ratio statistic
    against constant volatility."""
    likelihood, count = _Likelihood(shocks), len(shocks)
    # The time that v takes to revert is bounded by one period and by the length of the history.
    bounds = [(-3, 1), (-np.log(count), 0), (np.log(0.02), np.log(2)), (-0.95, 0.95)]
    start = np.array([-0.1, np.log(0.05), np.log(0.35), 0])
    best = minimize(
        lambda free: likelihood(free) / count**0.5, start, method="SLSQP", bounds=bounds, options={"eps": 1e-5}
    )
    constant = count * (np.log(shocks @ shocks / count) + 1) / 2
    return Process.of(best.x), max(2 * float(constant - best.fun * count**0.5), 0.0)


@dataclass(frozen=True)
class Volatility:
    """A fitted factor v, with dv = -speed v dt + volatility dZ. The assets' volatilities are scales exp(loadings v)."""

    name: str
    process: Process
    likelihood_ratio: float
    periods_per_year: float
    scales: Array
    loadings: Array
    low: float
    high: float
    today: float

    @property
    def speed(self) -> float:
        return float(-np.log(self.process.persistence) * self.periods_per_year)

    @property
    def volatility(self) -> float:
        return float((2 * self.speed * self.process.variance) ** 0.5)

    def at(self, states: Array) -> Array:
        return self.scales * np.exp(states[:, None] * self.loadings)

    def summary(self, assets: list[str]) -> dict[str, Any]:
        by_asset = {
            "scales": self.scales,
            "loadings": self.loadings,
            "volatility_today": self.at(np.array([self.today]))[0],
        }
        return (
            {
                key: getattr(self, key)
                for key in ("name", "speed", "volatility", "low", "high", "today", "likelihood_ratio")
            }
            | {"persistence": self.process.persistence, "leverage": self.process.leverage}
            | {key: dict(zip(assets, values.tolist(), strict=True)) for key, values in by_asset.items()}
        )

    def factor_keys(self) -> dict[str, Any]:
        keys = {"drift": f"-{self.speed!r}*{self.name}", "volatility": self.volatility}
        return {self.name: keys | {"range": [self.low, self.high], "start": self.today}}


def fit_volatility(name: str, shocks: Array, index: Array, per_year: float) -> Volatility:
    """Fit the factor v to the `index`, and then each asset's loading to its `shocks`. A loading is the most likely one
    from 0 to 2, given the forecasts of v."""
    process, ratio = fit_process(index)
    means, variances = process.forecasts(index)
    count = shocks.shape[1]
    loadings, scales, trials = np.ones(count), np.zeros(count), np.linspace(0, 2, 101) if count > 1 else np.ones(1)
    # The log of the expected exp(2 loading v), for each period and trial loading.
    logs = 2 * np.outer(means[:-1], trials) + 2 * np.outer(variances[:-1], trials**2)
    inverses = np.exp(-logs)
    for place, own in enumerate(shocks.T):
        rows = np.isfinite(own)
        sizes = np.nan_to_num(own) ** 2 @ inverses / rows.sum()
        best = np.argmin(np.log(sizes) + rows @ logs / rows.sum())
        loadings[place], scales[place] = trials[best], (sizes[best] * per_year) ** 0.5
    low, high = float(means.min()), float(means.max())
    return Volatility(name, process, ratio, per_year, scales, loadings, low, high, float(means[-1]))
