"""Against fourth-order finite differences, on d independent copies of `log-volatility`.

The answer is the one-factor answer on each axis. The grid cannot use that, while qpinn finds it by itself, so this is
the most favourable case for qpinn.
"""

import numpy as np
import scipy.stats  # noqa: F401 (imported by the first solve, and kept off the clock)
from common import publish, table, timed
from references import finite_differences
from scipy.interpolate import CubicSpline

import qpinn

FINE = np.linspace(-2.4, 2.4, 481)
WEIGHT = CubicSpline(
    FINE,
    finite_differences(FINE, (0.02, 0.05, 0.18 * np.exp(FINE), -1.5 * FINE, 0.5), horizon=5, aversion=4, rho=-0.6)[1],
)


def on_grid(factors: int, count: int) -> float:
    """The error in the first weight, by the method of lines and Runge-Kutta steps at their stability limit."""
    y = np.linspace(-1.6, 1.6, count)
    first, second = np.zeros((2, count, count))
    for row in range(count):
        near = np.arange(5) + np.clip(row - 2, 0, count - 5)
        first[row, near], second[row, near] = np.linalg.inv(np.vander(y[near] - y[row], increasing=True))[1:3] * [
            [1],
            [2],
        ]
    second[[0, -1]] = second[[2, -3]]
    sharpe, linear = 0.05 / (0.18 * np.exp(y)), (0.125 * second - 1.5 * y[:, None] * first).T

    def growth(f: np.ndarray) -> np.ndarray:
        total = np.full_like(f, 0.02)
        for axis in range(factors):
            along = f.swapaxes(axis, -1)
            slope = along @ first.T
            total += (along @ linear - 0.375 * slope**2 + (sharpe + 0.9 * slope) ** 2 / 8).swapaxes(axis, -1)
        return total

    steps = int(5 * factors * np.abs(np.linalg.eigvals(linear)).max() / 2.4) + 20
    f, dt = np.zeros((count,) * factors), 5 / steps
    for _ in range(steps):
        a = growth(f)
        b = growth(f + dt / 2 * a)
        c = growth(f + dt / 2 * b)
        f = f + dt / 6 * (a + 2 * b + 2 * c + growth(f + dt * c))
    weight = (sharpe + 0.9 * f[(count // 2,) * (factors - 1)] @ first.T) / (0.72 * np.exp(y))
    return float(np.abs(weight - WEIGHT(y))[np.abs(y) <= 0.6].max())


def with_qpinn(factors: int, tol: float) -> float:
    each = range(factors)
    problem = qpinn.Portfolio(
        horizon=5,
        investor={"risk_aversion": 4},
        market={"rate": 0.02, "correlations": [[f"a{k}", f"y{k}", -0.6] for k in each]},
        assets={f"a{k}": {"drift": 0.07, "volatility": f"0.18*exp(y{k})"} for k in each},
        factors={f"y{k}": {"drift": f"-1.5*y{k}", "volatility": 0.5, "range": [-0.6, 0.6]} for k in each},
    )
    y = np.linspace(-0.6, 0.6, 25)
    return float(np.abs(qpinn.solve(problem, tol=tol).allocation({f"y{k}": y for k in each})["a0"] - WEIGHT(y)).max())


def cell(solver: object, *arguments: float) -> str:
    error, seconds = timed(lambda: solver(*arguments))
    return f"{error:.0e} in {seconds:.2g} s"


if __name__ == "__main__":
    rows = [
        [d, *(cell(on_grid, d, n) for n in (17, 33, 65)), *(cell(with_qpinn, d, tol) for tol in (1e-3, 1e-6))]
        for d in (1, 2, 3)
    ]
    header = ["Factors", "Grid of 17", "Grid of 33", "Grid of 65", "qpinn at 1e-3", "qpinn at 1e-6"]
    publish("benchmarks.md", "grids", table(header, rows))
