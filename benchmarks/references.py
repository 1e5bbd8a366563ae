"""Answers to the benchmark problems from methods that share nothing with the solvers."""

import sys
from functools import cache
from pathlib import Path

import numpy as np
from grid_solver import solve_on_grid, weights_at
from scipy.integrate import solve_ivp
from scipy.interpolate import BarycentricInterpolator
from scipy.special import softmax

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import random_problems
from known_answers import REFERENCE, LinearMarket, reference_error

__all__ = ["REFERENCE", "LinearMarket", "error", "five_factors", "random_problems", "reference", "reference_error"]

FRONTS = ("pde-burgers-thin", "pde-allen-cahn", "pde-kdv")
"""The three equations on which PINNs are usually tried."""
TIMES = np.linspace(0.05, 1, 20)


def five_factors() -> LinearMarket:
    """The example of that name."""
    correlation = np.eye(10)
    for i, j, value in [
        (0, 5, -0.65),
        (1, 6, -0.36),
        (2, 7, -0.39),
        (3, 8, -0.6),
        (4, 9, -0.5),
        (0, 1, 0.3),
        (5, 6, 0.2),
    ]:
        correlation[i, j] = correlation[j, i] = value
    return LinearMarket(
        horizon=5.0,
        aversion=5.0,
        rate=np.append(0.02, np.zeros(5)),
        sharpe=np.column_stack([np.zeros(5), np.eye(5) + 0.3 * np.eye(5, k=1)]),
        volatility=np.array([0.18, 0.21, 0.22, 0.15, 0.14]),
        speed=np.array([0.37, 0.38, 0.58, 0.21, 0.35]),
        mean=np.array([0.27, 0.1, 0.15, 0.11, 0.29]),
        noise=np.array([0.11, 0.1, 0.11, 0.09, 0.07]),
        correlation=correlation,
    )


def _burgers(t: np.ndarray, x: np.ndarray, viscosity: float, nodes: int = 1201) -> np.ndarray:
    """The Cole-Hopf integral, by the trapezoidal rule."""
    z = np.linspace(-12, 12, nodes)
    shifted = np.pi * (x[..., None] - np.sqrt(4 * viscosity * t)[..., None] * z)
    return -(np.sin(shifted) * softmax(-(z**2) - np.cos(shifted) / (2 * np.pi * viscosity), axis=-1)).sum(axis=-1)


def _allen_cahn(x: np.ndarray, nodes: int = 641) -> np.ndarray:
    """By Chebyshev collocation, at a row of places for each of `TIMES`."""
    grid = np.cos(np.linspace(0, np.pi, nodes))
    second = 0.001 * BarycentricInterpolator(grid, np.eye(nodes), rng=0).derivative(grid, 2)[1:-1, 1:-1]
    # The unknown is u + 1, which is zero at the ends.
    found = solve_ivp(
        lambda t, v: second @ v + 5 * ((v - 1) - (v - 1) ** 3),
        (0, 1),
        (grid**2 * np.cos(np.pi * grid) + 1)[1:-1],
        "BDF",
        TIMES,
        jac=lambda t, v: second + np.diag(5 - 15 * (v - 1) ** 2),
        rtol=3e-14,
        atol=3e-14,
    )
    return np.array([BarycentricInterpolator(grid, np.pad(v, 1) - 1)(at) for v, at in zip(found.y.T, x, strict=True)])


def _kdv(x: np.ndarray, nodes: int = 384) -> np.ndarray:
    """By Fourier modes with an integrating factor, at a row of places for each of `TIMES`."""
    k = np.pi * np.arange(nodes // 2)
    turning = 1j * 0.022**2 * k**3

    def rate(t: float, modes: np.ndarray) -> np.ndarray:
        u = np.fft.irfft(modes * np.exp(turning * t), 2 * nodes, norm="forward")
        return -0.5j * k * np.fft.rfft(u**2, norm="forward")[: len(k)] * np.exp(-turning * t)

    found = solve_ivp(rate, (0, 1), 0.5 * (k == np.pi) + 0j, "DOP853", TIMES, rtol=3e-14, atol=1e-16)
    return 2 * np.einsum("tk,txk->tx", found.y.T * np.exp(np.outer(TIMES, turning)), np.exp(1j * x[..., None] * k)).real


@cache
def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Points, and at each the answers: u for a PDE; for a portfolio (1 - A) f, then the weights."""
    rng = np.random.default_rng(0)
    if name == "pde-poisson-10d":
        points = rng.uniform(size=(200, 10))
        return points, np.sin(np.pi * points / 2).sum(axis=1, keepdims=True)
    if name == "pde-burgers":
        points = rng.uniform([0, -1], [1, 1], (200, 2))
        return points, _burgers(*points.T, 0.1)[:, None]
    if name in FRONTS:
        t, x = np.broadcast_arrays(TIMES[:, None], rng.uniform(-1, 1, (len(TIMES), 200)))
        u = _burgers(t, x, 0.01 / np.pi) if name == "pde-burgers-thin" else (_kdv if "kdv" in name else _allen_cahn)(x)
        return np.column_stack([t.ravel(), x.ravel()]), u.reshape(-1, 1)
    if name == "five-factors":
        market = five_factors()
        remaining, factors = np.linspace(0, 5, 200), market.mean + rng.uniform(-0.2, 0.2, (200, 5))
        growth, weights = market.answers(remaining, factors)
        return np.column_stack([5 - remaining, factors]), np.column_stack([-4 * growth, weights])
    y, rows = np.linspace(-2.4, 2.4, 121), []
    for remaining in (0.5, 2.5, 5):
        f, slopes = solve_on_grid(y, np.eye(1), remaining, least_steps=4000)
        (weight,) = weights_at(y[None], slopes, np.eye(1))
        rows.append(np.column_stack([np.full_like(y, 5 - remaining), y, -3 * f, weight])[np.abs(y) < 0.599])
    return np.hsplit(np.vstack(rows), [2])


def error(name: str, found: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(found - expected).max() / (np.abs(expected).max() if name.startswith("pde") else 1))
