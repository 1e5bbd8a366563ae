"""The four problems as the peers get them, in any array library.

They have the formulation on which qpinn trains: for portfolios f = (T - t) * network on its box, with its residual.
For the PDEs, conditions are penalties, as they are for qpinn. Inputs are scaled to [-1, 1].
"""

from typing import Any

import numpy as np
from references import five_factors

import qpinn
from qpinn.problems.base import Term
from qpinn.solving.marching.region import find_region


class Formulation:
    def __init__(self, name: str) -> None:
        problem = qpinn.read_problem(name)
        self.name, equations = name, problem.equations()
        self.box, self._terms = equations.box, equations.terms
        self.centre, self.radius = self.box.centre.copy(), self.box.radius.copy()
        if not name.startswith("pde"):
            self.centre[0] = self.radius[0] = 2.5
            self._region = find_region(problem.evolution)
        self.second = {
            "log-volatility": [(1, 1)],
            "pde-burgers": [(1, 1)],
            "five-factors": [*((k, k) for k in range(1, 6)), (1, 2)],
        }.get(name, [(k, k) for k in range(10)])
        self.market = five_factors()

    def points(self, interior: int, boundary: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Unit points inside, unit points with conditions, and the values there."""
        rng = np.random.default_rng(0)

        def draw(term: Term, count: int) -> np.ndarray:
            return self.box.to_unit(term.sample(count, rng)[0])

        inside, faces = draw(self._terms[0], interior), self._terms[1:]
        if not faces:
            return inside, inside[:0], inside[:0, 0]
        edge = np.vstack([draw(term, boundary // len(faces)) for term in faces])
        x = self.centre + self.radius * edge
        values = (
            -np.sin(np.pi * x[:, 1]) * (edge[:, 0] == -1)
            if self.name == "pde-burgers"
            else np.sin(np.pi * x / 2).sum(axis=1)
        )
        return inside, edge, values

    def _weight(self, xp: Any, factors: list[Any]) -> Any:
        """The geometric mean over the factors of the root of a normal density, which starts at each end of a range."""
        exponent = 0.0
        for extent, y, *ends in zip(self._region, factors, self.box.low[1:], self.box.high[1:], strict=True):
            for end, edge in zip(ends, extent.state.wanted, strict=True):
                past = float(np.sqrt(2 * extent.rarity(end)) / (end - edge)) * (y - edge)
                exponent = exponent + (past + abs(past)) ** 2 / 16
        return xp.exp(-exponent / len(factors))

    def evaluate(
        self, xp: Any, unit: list[Any], value: Any, slopes: list[Any], curvatures: list[Any]
    ) -> tuple[Any, list[Any]]:
        """The residual and the answers, from the network's value and its derivatives in the unit inputs."""
        centre, radius = self.centre.tolist(), self.radius.tolist()
        x = [c + r * u for c, r, u in zip(centre, radius, unit, strict=True)]
        d = [slope / r for slope, r in zip(slopes, radius, strict=True)]
        dd = [each / (radius[i] * radius[j]) for each, (i, j) in zip(curvatures, self.second, strict=True)]
        if self.name == "pde-burgers":
            return d[0] + value * d[1] - 0.1 * dd[0], [value]
        if self.name == "pde-poisson-10d":
            return (sum(dd) + np.pi**2 / 4 * sum(xp.sin(np.pi * each / 2) for each in x)) / 10, [value]
        # The network's output is a rate of return, so it is scaled down.
        tau, m, y = 0.1 * (5 - x[0]), self.market, x[1:]
        f, f_t, gradient = tau * value, tau * d[0] - 0.1 * value, [tau * each for each in d[1:]]
        if self.name == "log-volatility":
            sigma = 0.18 * xp.exp(y[0])
            reward = 0.05 / sigma + 0.9 * gradient[0]
            residual = (
                f_t + 0.02 - 1.5 * y[0] * gradient[0] + 0.125 * (tau * dd[0] - 3 * gradient[0] ** 2) + reward**2 / 8
            )
            return 15 * self._weight(xp, y) * residual, [-3 * f, reward / (4 * sigma)]

        def times(matrix: np.ndarray, vector: list[Any]) -> list[Any]:
            return [sum(a * v for a, v in zip(row, vector, strict=True) if a) for row in matrix.tolist()]

        def dot(left: list[Any], right: list[Any]) -> Any:
            return sum(a * b for a, b in zip(left, right, strict=True))

        covariance = m.correlation[5:, 5:] * np.outer(m.noise, m.noise)
        reward = times(np.hstack([m.sharpe[:, 1:], -4 * m.correlation[:5, 5:] * m.noise]), y + gradient)
        exposure = times(np.linalg.inv(m.correlation[:5, :5]) / 5, reward)
        drift = [k * (mean - each) for k, mean, each in zip(m.speed.tolist(), m.mean.tolist(), y, strict=True)]
        diffusion = dot([float(covariance[i - 1, j - 1]) / (1 + (i == j)) for i, j in self.second], dd)
        residual = (
            f_t
            + 0.02
            + dot(drift, gradient)
            + tau * diffusion
            - 2 * dot(gradient, times(covariance, gradient))
            + dot(exposure, reward) / 2
        )
        return 20 * self._weight(xp, y) * residual, [
            -4 * f,
            *(each / sigma for each, sigma in zip(exposure, m.volatility.tolist(), strict=True)),
        ]
