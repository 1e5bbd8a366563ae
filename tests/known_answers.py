"""Markets whose answers come from methods that share no code with the solver."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.integrate import quad, solve_ivp

import qpinn

REFERENCE = Path(__file__).parent / "portfolio" / "reference"


@dataclass
class LinearMarket:
    """Sharpe ratios and the rate are affine in mean-reverting factors, so f is quadratic: Riccati equations."""

    horizon: float
    aversion: float
    rate: np.ndarray  # the constant, then the slope in each factor
    sharpe: np.ndarray  # (assets, 1 + factors), likewise
    volatility: np.ndarray
    speed: np.ndarray
    mean: np.ndarray
    noise: np.ndarray
    correlation: np.ndarray

    @classmethod
    def random(cls, rng, assets, factors):
        speed = np.exp(rng.uniform(np.log(0.05), np.log(3), factors))
        loadings = rng.normal(size=(assets + factors, assets + factors + 1))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        return cls(
            horizon=float(rng.choice([1, 5, 10, 30])),
            aversion=float(rng.choice([1, 1.5, 3, 5, 10, 20])),
            rate=np.append(0.02, rng.uniform(0, 0.05, factors)),
            sharpe=np.column_stack([rng.uniform(0, 0.3, assets), rng.uniform(-1, 1, (assets, factors))]),
            volatility=rng.uniform(0.1, 0.4, assets),
            speed=speed,
            mean=rng.uniform(-0.1, 0.3, factors),
            noise=rng.uniform(0.05, 0.2, factors) * np.sqrt(2 * speed),
            correlation=0.85 * loadings @ loadings.T + 0.15 * np.eye(assets + factors),
        )

    def problem(self):
        def affine(row):
            return " + ".join([str(row[0])] + [f"{slope}*y{j}" for j, slope in enumerate(row[1:])])

        names = [f"a{i}" for i in range(len(self.volatility))] + [f"y{j}" for j in range(len(self.speed))]
        return qpinn.Portfolio(
            horizon=self.horizon,
            investor={"risk_aversion": self.aversion},
            market={
                "rate": affine(self.rate),
                "correlations": [
                    [a, b, self.correlation[i, j]] for i, a in enumerate(names) for j, b in enumerate(names[:i])
                ],
            },
            assets={
                f"a{i}": {"drift": affine(self.rate + sigma * self.sharpe[i]), "volatility": sigma}
                for i, sigma in enumerate(self.volatility)
            },
            factors={
                f"y{j}": {"drift": f"{k}*({m} - y{j})", "volatility": s, "range": [m - 0.25, m + 0.25]}
                for j, (k, m, s) in enumerate(zip(self.speed, self.mean, self.noise, strict=True))
            },
        )

    def answers(self, remaining, factors):
        """f and the weights, at ascending times to the horizon that start at zero."""
        n, m, aversion = len(self.volatility), len(self.speed), self.aversion
        precision = np.linalg.inv(self.correlation[:n, :n])
        hedge = (1 - aversion) * self.correlation[:n, n:] * self.noise
        covariance = self.correlation[n:, n:] * np.outer(self.noise, self.noise)
        drift = np.column_stack([self.speed * self.mean, -np.diag(self.speed)])

        # With z = (1, y) and f = z.Q.z/2, the gradient of f is Q[1:] z.
        def slope(_, flat):
            gradient = flat.reshape(m + 1, m + 1)[1:]
            reward = self.sharpe + hedge @ gradient
            form = 2 * drift.T @ gradient + (1 - aversion) * gradient.T @ covariance @ gradient
            form += reward.T @ precision @ reward / aversion
            form[0] += 2 * self.rate
            form[0, 0] += np.sum(covariance * gradient[:, 1:])
            return ((form + form.T) / 2).ravel()

        forms = solve_ivp(
            slope, remaining[[0, -1]], np.zeros((m + 1) ** 2), "DOP853", remaining, rtol=1e-13, atol=1e-15
        )
        forms = forms.y.T.reshape(-1, m + 1, m + 1)
        z = np.column_stack([np.ones(len(factors)), factors])
        growth = np.einsum("ni,nij,nj->n", z, forms, z) / 2
        weights = (z @ self.sharpe.T + np.einsum("nij,nj->ni", forms[:, 1:], z) @ hedge.T) @ precision
        return growth, weights / (aversion * self.volatility)

    def error(self, solution, rng, count=200):
        """The largest relative error in value, or absolute error in a weight, at random points."""
        remaining, aversion = np.linspace(0, self.horizon, count), self.aversion
        factors = self.mean + rng.uniform(-0.25, 0.25, (count, len(self.mean)))
        growth, weights = self.answers(remaining, factors)
        got = solution.evaluate(t=self.horizon - remaining, x=1, **{f"y{j}": y for j, y in enumerate(factors.T)})
        value_error = (
            got["value"] - growth
            if aversion == 1
            else got["value"] * (1 - aversion) / np.exp((1 - aversion) * growth) - 1
        )
        return max(np.abs(value_error).max(), np.abs(np.array(list(got["allocation"].values())).T - weights).max())


def finite_differences(grid, coefficients, *, horizon, aversion, rho, bounds=(-np.inf, np.inf)):
    """f and the weight at t = 0, for one asset and one factor, by the method of lines on a uniform grid.

    `coefficients` are the rate, the premium, the asset's volatility, and the factor's drift and volatility.
    """
    rate, premium, sigma, drift, noise = coefficients
    count, step = len(grid), grid[1] - grid[0]
    first, second = (
        sparse.diags(w, range(-2, 3), (count, count)).tolil() for w in ([1.0, -8, 0, 8, -1], [-1.0, 16, -30, 16, -1])
    )
    for row, near, sign in ((0, [0, 1, 2], 1), (1, [1, 2, 3], 1), (-1, [-1, -2, -3], -1), (-2, [-2, -3, -4], -1)):
        first[row], second[row] = 0, 0
        first[row, near] = sign * np.array([-18, 24, -6])
    first, second = first.tocsr() / (12 * step), second.tocsr() / (12 * step**2)

    def weight(slope):
        return np.clip((premium + (1 - aversion) * rho * sigma * noise * slope) / (aversion * sigma**2), *bounds)

    def growth(_, f):
        slope = first @ f
        w = weight(slope)
        gain = w * (premium + (1 - aversion) * rho * sigma * noise * slope) - aversion * (w * sigma) ** 2 / 2
        return rate + drift * slope + noise**2 * (second @ f + (1 - aversion) * slope**2) / 2 + gain

    band = sparse.diags([1.0] * 5, range(-2, 3), (count, count))
    f = solve_ivp(growth, (0, horizon), np.zeros(count), "BDF", jac_sparsity=band, rtol=1e-9, atol=1e-11).y[:, -1]
    return f, weight(first @ f)


def reference_error(solution, name):
    """The largest: relative in value and consumption, and absolute in a weight."""
    points = json.loads((REFERENCE / f"{name}.json").read_text())["points"]
    found, errors = solution.evaluate(pd.DataFrame([point["at"] for point in points])), []
    for key in points[0].keys() & {"value", "consumption"}:
        errors.append(np.abs(found[key] / [point[key] for point in points] - 1).max())
    weights = pd.DataFrame([point["allocation"] for point in points])
    return max(*errors, (found["allocation"] - weights).abs().max(axis=None))


def dated(premium, cap=None, **keys):
    return qpinn.Portfolio(
        horizon=10,
        investor={"risk_aversion": 3},
        market={"rate": 0.02},
        assets={"stock": {"drift": f"0.02 + {premium}", "volatility": 0.2} | ({"bounds": [-100, cap]} if cap else {})},
        **keys,
    )


def growth(premium, t, breaks, cap=lambda _: 100):
    """log(certainty equivalent), by quadrature of Merton's rate."""

    def rate(u):
        weight = min(premium(u) / 0.12, cap(u))
        return 0.02 + weight * premium(u) - 0.06 * weight**2

    return quad(rate, t, 10, points=[each for each in breaks if each > t] or None, epsabs=1e-13, limit=200)[0]
