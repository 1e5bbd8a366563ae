"""Problems with no solution, with many, or with one that no data determine."""

import numpy as np
from helpers import pde

import qpinn
from random_problems.markets import Case, log_uniform


def _equation(rng):
    a, b, mode = log_uniform(rng, 0.3, 3), rng.uniform(0.5, 2), int(rng.integers(1, 6))
    line, strip, square = {"x": [0, 1]}, {"t": [0, 1], "x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
    zero, start, resonant = ("x", [0, 1], "u = 0"), ("t", 0, "u = x^2*(1 - x)"), (mode * np.pi) ** 2
    return [
        # No solution: resonance, a net source with no way out, a blow-up, conditions that clash, Bratu past the fold.
        (f"u_xx + {resonant}*u = {a}*x", line, [zero]),
        (f"u_xx + u_yy = {a} + x", square, [("x", [0, 1], "u_n = 0"), ("y", [0, 1], "u_n = 0")]),
        (f"u_t = {a}*u^2", {"t": [0, rng.uniform(1.02, 2) / (a * b)]}, [("t", 0, f"u = {b}")]),
        (f"u_x = {a}*u", line, [("x", 0, "u = 1"), ("x", 1, f"u = {np.exp(a) * rng.uniform(1.2, 2)}")]),
        (f"u_xx + {rng.uniform(3.6, 8)}*exp(u) = 0", line, [zero]),
        # Many: an eigenfunction, a free constant, a condition too few.
        (f"u_xx + {resonant}*u = {a}*sin({mode + 1}*pi*x)", line, [zero]),
        (f"u_xx = {a}*cos({mode}*pi*x)", line, [("x", [0, 1], "u_x = 0")]),
        (f"u_xx + {a}*u = x", line, [("x", 0, f"u = {b}")]),
        (f"u_tt = {a}*u_xx", strip, [start, zero]),
        (f"u_t = {a}*sqrt(abs(u - {b}))", {"t": [0, 1]}, [("t", 0, f"u = {b}")]),
        # Unstable: heat run backward, and Laplace's equation from one side.
        (f"u_t + {a / 10}*u_xx = 0", strip, [start, zero]),
        (f"u_tt + {a}*u_xx = 0", strip, [start, ("t", 0, "u_t = 0"), zero]),
    ][rng.integers(12)]


def _infinite_value(rng):
    """Kim and Omberg's nirvana: with little risk aversion, the Riccati equation has a pole before the horizon."""
    aversion, speed = rng.uniform(0.2, 0.7), log_uniform(rng, 0.05, 0.5)
    ratio = (1 - aversion) / aversion
    noise = rng.uniform(1.3, 3) * speed / ratio**0.5
    root = (ratio * noise**2 - speed**2) ** 0.5
    pole = (np.pi / 2 + np.arctan(speed / root)) / root
    return lambda: qpinn.Portfolio(
        horizon=pole * 1.05,
        investor={"risk_aversion": aversion},
        market={"rate": 0.02},
        assets={"stock": {"drift": "0.02 + 0.2*y", "volatility": 0.2}},
        factors={"y": {"drift": f"{speed}*(0.3 - y)", "volatility": noise, "range": [0, 0.6]}},
    )


def any_kind(rng):
    if rng.random() < 0.15:
        return Case(_infinite_value(rng), None)
    parts = _equation(rng)
    return Case(lambda: pde(*parts), None)
