"""Answers to the benchmark problems from methods that share nothing with the solvers."""

import sys
from pathlib import Path

import numpy as np
from grid_solver import solve_on_grid, weights_at

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import random_problems
from known_answers import REFERENCE, LinearMarket, reference_error

__all__ = ["REFERENCE", "LinearMarket", "error", "five_factors", "random_problems", "reference", "reference_error"]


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


def reference(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Points, and at each the answers: u for a PDE; for a portfolio (1 - A) f, then the weights."""
    rng = np.random.default_rng(0)
    if name == "pde-poisson-10d":
        points = rng.uniform(size=(200, 10))
        return points, np.sin(np.pi * points / 2).sum(axis=1, keepdims=True)
    if name == "pde-burgers":
        points = rng.uniform([0, -1], [1, 1], (200, 2))
        nodes, weights = np.polynomial.hermite.hermgauss(150)
        shifted = np.pi * (points[:, 1:] - np.sqrt(0.4 * points[:, :1]) * nodes)
        kernel = weights * np.exp(-np.cos(shifted) / (0.2 * np.pi))
        return points, (-(np.sin(shifted) * kernel).sum(axis=1) / kernel.sum(axis=1))[:, None]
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
