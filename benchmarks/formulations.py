"""The problems as the peers get them, in any array library.

They have the formulation on which qpinn trains its own models: its box, its weight for the residual at each point and
its weight for the conditions. For a portfolio, f = (T - t) * network. The equations with fronts have their conditions
built in too, as they are in qpinn's march. Inputs are scaled to [-1, 1].
"""

from typing import Any, NamedTuple

import numpy as np
from references import FRONTS, five_factors
from scipy.stats import qmc

import qpinn

# The axes of each derivative that an equation needs, besides the gradient.
_HIGHER = {
    "five-factors": [*((k, k) for k in range(1, 6)), (1, 2)],
    "pde-poisson-10d": [(k, k) for k in range(10)],
    "pde-kdv": [(1, 1, 1)],
}


class Sample(NamedTuple):
    """Points have the weight of their residual as a last column, which the network does not see."""

    inside: np.ndarray
    edge: np.ndarray
    values: np.ndarray
    edge_weight: float
    """Of the mean square miss of `values` at `edge`."""


class Formulation:
    def __init__(self, name: str) -> None:
        equations = qpinn.read_problem(name).equations()
        self.name, self._box, self._terms = name, equations.box, equations.terms
        self._centre, self._radius = self._box.centre.copy(), self._box.radius.copy()
        if not name.startswith("pde"):
            self._centre[0] = self._radius[0] = 2.5
        self.inputs, self.higher, self._market = len(self._centre), _HIGHER.get(name, [(1, 1)]), five_factors()
        self.layers = [self.inputs + (name == "pde-kdv"), 20, 20, 20, 1]

    def features(self, xp: Any, unit: list[Any]) -> list[Any]:
        """The network's inputs. A periodic condition is met exactly, as is usual."""
        if self.name == "pde-kdv":
            return [unit[0], xp.cos(np.pi * unit[1]), xp.sin(np.pi * unit[1])]
        return unit[: self.inputs]

    def output(self, xp: Any, unit: list[Any], network: Any) -> Any:
        """With penalties for its conditions, DeepXDE gets no digit of Allen-Cahn in ten minutes."""
        if self.name not in FRONTS:
            return network
        t, x = (unit[0] + 1) / 2, unit[1]
        if self.name == "pde-kdv":
            return xp.cos(np.pi * x) + t * network
        start = x**2 * xp.cos(np.pi * x) if self.name == "pde-allen-cahn" else -xp.sin(np.pi * x)
        return start + t * (1 - x**2) * network

    def query(self, points: np.ndarray) -> np.ndarray:
        return np.column_stack([(points - self._centre) / self._radius, np.ones(len(points))])

    def sample(self) -> Sample:
        rng, (equation, *conditions) = np.random.default_rng(0), self._terms
        points, weights = equation.sample(2000, rng)
        if self.name in FRONTS:
            # qpinn's points crowd the edges, which suits polynomials but would hide a front from a network.
            unit = 2 * qmc.Sobol(2, rng=rng).random(4096) - 1
            if self.name == "pde-burgers-thin":
                # A network overfits even points, so half are moved near the shock. qpinn is not told where that is.
                unit[2048:, 1] = unit[2048:, 1] ** 3 / 4
            points, weights, conditions = self._box.from_unit(unit), np.ones(len(unit)), []
        weights = weights / np.sqrt(np.mean(weights**2))
        scale = equation.prepare(points)[1] if self.name.startswith("pde") else 1.0
        inside = np.column_stack([self._box.to_unit(points), weights * scale])
        if not conditions:
            return Sample(inside, inside[:0], inside[:0, 0], 0.0)
        edges, values = [term.sample(600 // len(conditions), rng)[0] for term in conditions], []
        for term, edge in zip(conditions, edges, strict=True):
            residual, (slope,) = term.linearize(term.prepare(edge), np.zeros((1, len(edge))))
            values.append(-residual * term.frame.sizes[0] / slope)
        weight = len(conditions) * float(conditions[0].prepare(edges[0])[1][0]) ** 2
        return Sample(inside, self.query(np.vstack(edges)), np.concatenate(values), weight)

    def evaluate(
        self, xp: Any, point: list[Any], value: Any, slopes: list[Any], higher: list[Any]
    ) -> tuple[Any, list[Any]]:
        """The weighted residual and the answers, from the network's value and its derivatives in the unit inputs."""
        (*unit, weight), centre, radius = point, self._centre.tolist(), self._radius.tolist()
        x = [c + r * u for c, r, u in zip(centre, radius, unit, strict=True)]
        d = [slope / r for slope, r in zip(slopes, radius, strict=True)]
        dd = [each / float(self._radius[list(axes)].prod()) for each, axes in zip(higher, self.higher, strict=True)]
        residual, answers = (self._pde if self.name.startswith("pde") else self._portfolio)(xp, x, value, d, dd)
        return weight * residual, answers

    def _pde(self, xp: Any, x: list[Any], u: Any, d: list[Any], dd: list[Any]) -> tuple[Any, list[Any]]:
        if self.name == "pde-poisson-10d":
            return sum(dd) + np.pi**2 / 4 * sum(xp.sin(np.pi * each / 2) for each in x), [u]
        if self.name == "pde-allen-cahn":
            return d[0] - 0.001 * dd[0] - 5 * (u - u**3), [u]
        coefficient = {"pde-burgers": -0.1, "pde-burgers-thin": -0.01 / np.pi, "pde-kdv": 0.022**2}[self.name]
        return d[0] + u * d[1] + coefficient * dd[0], [u]

    def _portfolio(self, xp: Any, x: list[Any], value: Any, d: list[Any], dd: list[Any]) -> tuple[Any, list[Any]]:
        # The network's output is a rate of return, so it is scaled down.
        tau, m, y = 0.1 * (5 - x[0]), self._market, x[1:]
        f, f_t, gradient = tau * value, tau * d[0] - 0.1 * value, [tau * each for each in d[1:]]
        if self.name == "log-volatility":
            sigma = 0.18 * xp.exp(y[0])
            reward = 0.05 / sigma + 0.9 * gradient[0]
            residual = (
                f_t + 0.02 - 1.5 * y[0] * gradient[0] + 0.125 * (tau * dd[0] - 3 * gradient[0] ** 2) + reward**2 / 8
            )
            return 15 * residual, [-3 * f, reward / (4 * sigma)]

        def times(matrix: np.ndarray, vector: list[Any]) -> list[Any]:
            return [sum(a * v for a, v in zip(row, vector, strict=True) if a) for row in matrix.tolist()]

        def dot(left: list[Any], right: list[Any]) -> Any:
            return sum(a * b for a, b in zip(left, right, strict=True))

        covariance = m.correlation[5:, 5:] * np.outer(m.noise, m.noise)
        reward = times(np.hstack([m.sharpe[:, 1:], -4 * m.correlation[:5, 5:] * m.noise]), y + gradient)
        exposure = times(np.linalg.inv(m.correlation[:5, :5]) / 5, reward)
        drift = [k * (mean - each) for k, mean, each in zip(m.speed.tolist(), m.mean.tolist(), y, strict=True)]
        diffusion = dot([float(covariance[i - 1, j - 1]) / (1 + (i == j)) for i, j in self.higher], dd)
        residual = (
            f_t
            + 0.02
            + dot(drift, gradient)
            + tau * diffusion
            - 2 * dot(gradient, times(covariance, gradient))
            + dot(exposure, reward) / 2
        )
        return 20 * residual, [
            -4 * f,
            *(each / sigma for each, sigma in zip(exposure, m.volatility.tolist(), strict=True)),
        ]
