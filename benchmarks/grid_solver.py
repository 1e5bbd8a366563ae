"""Eighth-order finite differences for `log-volatility` in any number of factors. It shares no code with qpinn."""

import numpy as np

RATE, PREMIUM, VOLATILITY, SPEED, NOISE, CORRELATION, AVERSION, HORIZON = 0.02, 0.05, 0.18, 1.5, 0.5, -0.6, 4, 5
_HEDGE = (1 - AVERSION) * CORRELATION * NOISE
_REACH = 4
# Classical Runge-Kutta is stable up to about this step times the largest eigenvalue.
_STABLE = 2.6


def _differences(y: np.ndarray) -> np.ndarray:
    """Matrices for the first and second derivative. Stencils narrow toward the ends, where the drift points inward."""
    matrices, step = np.zeros((2, len(y), len(y))), y[1] - y[0]
    for row in range(len(y)):
        reach = min(_REACH, row, len(y) - 1 - row)
        offsets = np.arange(-reach, reach + 1) if reach else np.arange(3) - 2 * (row > 0)
        rules = np.linalg.inv(np.vander(offsets.astype(float), increasing=True))
        matrices[:, row, row + offsets] = rules[1] / step, 2 * rules[2] / step**2
    return matrices


def solve_on_grid(
    y: np.ndarray, mixing: np.ndarray, remaining: float = HORIZON, least_steps: int = 20
) -> tuple[np.ndarray, np.ndarray]:
    """f and its gradient on the grid with `y` on every axis, `remaining` years before the horizon.

    Asset k's log volatility is row k of the orthogonal matrix `mixing` times the factors, whose noises are independent.
    """
    factors, (first, second) = len(mixing), _differences(y)
    linear = NOISE**2 / 2 * second - SPEED * y[:, None] * first
    volatility = VOLATILITY * np.exp(np.tensordot(mixing, np.meshgrid(*[y] * factors, indexing="ij"), 1))
    sharpe = PREMIUM / volatility
    source = RATE + (sharpe**2).sum(axis=0) / (2 * AVERSION)
    tilt = _HEDGE / AVERSION * np.tensordot(mixing.T, sharpe, 1)
    quadratic = (1 - AVERSION) * NOISE**2 / 2 + _HEDGE**2 / (2 * AVERSION)

    def along(matrix: np.ndarray, f: np.ndarray, axis: int) -> np.ndarray:
        if axis == factors - 1:
            return (f.reshape(-1, len(y)) @ matrix.T).reshape(f.shape)
        return (matrix @ f.reshape(len(y) ** axis, len(y), -1)).reshape(f.shape)

    def growth(f: np.ndarray) -> np.ndarray:
        total = source.copy()
        for axis in range(factors):
            slope = along(first, f, axis)
            total += along(linear, f, axis)
            total += slope * (tilt[axis] + quadratic * slope)
        return total

    fastest = max(np.abs(np.linalg.eigvals(linear + sign * _largest(tilt, y) * first)).max() for sign in (1, -1))
    steps = max(int(remaining * factors * fastest / _STABLE) + 1, least_steps)
    f, dt = np.zeros_like(source), remaining / steps
    for _ in range(steps):
        a = growth(f)
        b = growth(f + dt / 2 * a)
        c = growth(f + dt / 2 * b)
        f = f + dt / 6 * (a + 2 * (b + c) + growth(f + dt * c))
    return f, np.array([along(first, f, axis) for axis in range(factors)])


def weights_at(factors: np.ndarray, slopes: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    """Each asset's weight, from the factors and f's gradient. All have the shape (factors, points)."""
    volatility = VOLATILITY * np.exp(mixing @ factors)
    return (PREMIUM / volatility + _HEDGE * mixing @ slopes) / (AVERSION * volatility)


def _largest(tilt: np.ndarray, y: np.ndarray) -> np.ndarray:
    """For each grid line across the first axis, the strongest added drift."""
    return np.abs(tilt[0]).reshape(len(y), -1).max(axis=1)[:, None]
