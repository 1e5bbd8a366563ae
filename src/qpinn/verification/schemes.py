"""One time step of each factor, by a scheme that suits its dynamics.

Every step takes its mean and variance from the drift linearised in the factor itself, so that a stiff factor converges
to its mean and cannot overshoot. The draw has those moments and stays in the factor's domain. Its distribution is:

- normal, if the factor has no edge at which its volatility vanishes;
- a noncentral chi square, if the volatility vanishes as a square root, as in the Heston and Cox-Ingersoll-Ross models.
  Far past Feller's condition, at a dimension of 1 or less, Andersen's quadratic-exponential scheme is used instead;
- lognormal, if the volatility vanishes faster than a square root;
- between two such edges, as for the nearer edge, or a beta variable if the step is wide.

If the volatility grows as a power p > 1.1 of the distance from an edge, as in the 3/2 model, the variable that is
stepped is distance^(2 - 2p), which is a square-root process.
"""

from collections.abc import Mapping

import numpy as np
import scipy

from qpinn.arrays import Array, exprel
from qpinn.formulas.expressions import Node, add, differentiate, evaluate, multiply, power, substitute
from qpinn.portfolio.market import State, column
from qpinn.problems.domain import Axis

# The variance over the squared mean at which Andersen's scheme switches from its quadratic to its exponential draw.
_SWITCH = 1.5
# The noncentrality above which a step almost never ends near the edge.
_REMOTE = 16


class FactorScheme:
    """The time-stepping scheme of one factor.

    `formulas` are the market's, `edges` are the ends of the factor's domain, and `start` is a single state. Far past
    Feller's condition, a draw cannot both follow its normal variable closely and have the exact distribution near the
    edge. `exact` chooses the exact distribution.
    """

    def __init__(self, axis: Axis, formulas: Mapping[str, Node], edges: Array, start: State, *, exact: bool) -> None:
        self._name, self._start, self._exact = axis.name, start, exact
        self._drift, self._volatility = (formulas[f"factors.{axis.name}.{key}"] for key in ("drift", "volatility"))
        width = axis.high - axis.low
        self._inside = edges + 1e-10 * width * np.array([1, -1])
        self._stepped: Node = axis.name
        self._stated: Node = axis.name
        if np.isfinite(edges[0]) and np.isinf(edges[1]) and (growth := self._power(edges[0], width, 10)) > 1.1:
            self._invert(float(edges[0]), round(2 - 2 * growth, 2))
            edges, width = np.array([0, np.inf]), float(column(self._stepped, start)[0])
        self._edges, self._slope = edges, differentiate(self._drift, self._name)
        self._dimensions = [self._dimension(e, 1e-8 * width * inward) for e, inward in zip(edges, (1, -1), strict=True)]
        self._is_closed = np.array([each is not None for each in self._dimensions])

    def _at(self, formula: Node, value: float) -> float:
        return float(column(formula, {**self._start, self._name: np.array([value])})[0])

    def _power(self, edge: float, distance: float, factor: float) -> float:
        """The exponent with which the volatility grows between `distance` and `factor` times that, from an edge."""
        near, far = (abs(self._at(self._volatility, edge + each)) for each in (distance, factor * distance))
        return float(np.log(far / near) / np.log(factor)) if near > 0 and far > 0 else 0.0

    def _invert(self, edge: float, exponent: float) -> None:
        self._stepped, self._stated = (
            power(add(self._name, -edge), exponent),
            add(power(self._name, 1 / exponent), edge),
        )
        slope = differentiate(self._stepped, self._name)
        ito = multiply(0.5, differentiate(slope, self._name), power(self._volatility, 2.0))
        self._drift, self._volatility = (
            substitute(formula, {self._name: self._stated})
            for formula in (add(multiply(slope, self._drift), ito), multiply(slope, self._volatility))
        )

    def _dimension(self, edge: float, distance: float) -> float | None:
        """The dimension of the squared Bessel process that the factor resembles near an edge.

        Feller's condition is that it be 2 or more. It is infinite where the volatility vanishes faster than a square
        root, and None where the volatility does not vanish.
        """
        if np.isinf(edge) or (growth := self._power(edge, distance, 10)) < 0.1:
            return None
        drift, volatility = (self._at(formula, edge + distance) for formula in (self._drift, self._volatility))
        is_repelled = growth > 0.99 or (growth > 0.51 and drift * distance > 0)
        return np.inf if is_repelled else 4 * drift * distance / volatility**2

    def step(self, state: State, normals: Array, dt: float, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """The factor's next values, their standardised innovations (with the sign convention of `normals`), and which
        paths were stopped at an edge that the factor would have crossed."""
        now = np.asarray(evaluate(self._stepped, state))
        own = {**state, self._name: now}
        drift, decay = evaluate(self._drift, own), np.fmin(evaluate(self._slope, own) * dt, 1)
        margins = self._edges + np.where(self._is_closed, 1e-12 * np.abs(now).mean(), 0) * [1, -1]
        mean, halfway = (np.clip(now + drift * share * dt * exprel(share * decay), *margins) for share in (1, 0.5))
        noise = evaluate(self._volatility, own | {self._name: halfway}) * np.sqrt(dt * exprel(2 * decay))
        later = mean + noise * normals
        for side in np.flatnonzero(self._is_closed).tolist():
            inward, distances = 1 - 2 * side, np.abs(mean - self._edges[:, None])
            ratio, signed = (noise / distances[side]) ** 2, inward * np.sign(noise) * normals
            if (dimension := self._dimensions[side] or 0) <= 1:
                share = _quadratic_exponential(ratio, signed)
                if self._exact and dimension > 0:
                    share = _poisson_mixture(ratio, signed, dimension, rng, share)
            else:
                share = _lognormal(ratio, signed) if dimension == np.inf else _chi_square(ratio, signed, dimension, rng)
            is_nearer = ~self._is_closed[1 - side] | (distances[side] <= distances[1 - side])
            later = np.where(is_nearer, self._edges[side] + inward * distances[side] * share, later)
        if self._is_closed.all():
            later = self._between_edges(later, mean, np.broadcast_to(noise, mean.shape), normals)
        innovations = np.where(np.abs(noise) > 1e-9 * np.abs(mean), (later - mean) / noise, normals)
        stopped = ((later < self._edges[0]) & ~self._is_closed[0]) | ((later > self._edges[1]) & ~self._is_closed[1])
        return np.clip(evaluate(self._stated, {self._name: later.clip(*margins)}), *self._inside), innovations, stopped

    def _between_edges(self, later: Array, mean: Array, noise: Array, normals: Array) -> Array:
        """`later`, redrawn from a beta distribution where the step is so wide that it could pass the farther edge."""
        low, width = self._edges[0], np.ptp(self._edges)
        share, spread = (mean - low) / width, noise / width
        wide = np.flatnonzero(8 * np.abs(spread) > np.maximum(share, 1 - share))
        share, spread = share[wide], spread[wide]
        size = (share * (1 - share) / spread**2 - 1).clip(1e-3)
        later[..., wide] = low + width * scipy.special.betaincinv(
            size * share, size * (1 - share), scipy.special.ndtr(np.sign(spread) * normals[..., wide])
        )
        return later


def _lognormal(ratio: Array, normals: Array) -> Array:
    """Lognormal draws with mean 1 and variance `ratio`."""
    variance = np.log1p(ratio)
    return np.exp(np.sqrt(variance) * normals - variance / 2)


def _chi_square(ratio: Array, normals: Array, dimension: float, rng: np.random.Generator) -> Array:
    """Noncentral chi-square draws with mean 1 and variance `ratio`. One square uses `normals`; the rest are new."""
    scale, centre = _chi_square_law(ratio, dimension)
    return (np.sqrt(scale) * normals + np.sqrt(centre)) ** 2 + scale * rng.chisquare(dimension - 1, normals.shape[-1])


def _chi_square_law(ratio: Array, dimension: float) -> tuple[Array, Array]:
    """The scale of a noncentral chi square with mean 1 and variance `ratio`, and its noncentrality times that scale."""
    scale = ratio.clip(max=2 / dimension) / 2 / (1 + np.sqrt((1 - dimension * ratio / 2).clip(0)))
    return scale, (1 - dimension * scale).clip(0)


def _poisson_mixture(ratio: Array, normals: Array, dimension: float, rng: np.random.Generator, far: Array) -> Array:
    """As `_chi_square`, for any positive dimension: a gamma variable whose shape is a Poisson variable.

    The draws `far` are kept for the paths that are unlikely to end near zero.
    """
    scale, centre = _chi_square_law(ratio, dimension)
    near = np.flatnonzero(centre < _REMOTE * scale)
    rates, fresh, counts = centre[near] / scale[near] / 2, rng.normal(size=len(near)), np.arange(2 * _REMOTE)
    # The Poisson and the gamma variable each give half of the variance, so `normals` is split equally between them.
    first, second = ((normals[..., near] + sign * fresh) / 2**0.5 for sign in (1, -1))
    chances = np.exp(scipy.special.xlogy(counts, rates[:, None]) - rates[:, None] - scipy.special.gammaln(counts + 1))
    shape = dimension / 2 + (chances.cumsum(axis=1) < scipy.special.ndtr(first)[..., None]).sum(axis=-1)
    # The gamma draw: Wilson and Hilferty's cube for a shape larger by 1, times a power of a uniform variable.
    h = 1 / (9 * (shape + 1))
    gamma = (shape + 1) * np.abs(1 - h + np.sqrt(h) * second) ** 3 / (1 - h**3)
    draws = far.copy()
    draws[..., near] = 2 * scale[near] * gamma * rng.random(len(near)) ** (1 / shape)
    return draws


def _quadratic_exponential(ratio: Array, normals: Array) -> Array:
    """Andersen's draws with mean 1 and variance `ratio`: a squared normal or, if the variance is large, an exponential
    with an atom at zero."""
    inverse = 2 / np.clip(ratio, 1e-20, _SWITCH)
    square = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    draws = (np.sqrt(square) + normals) ** 2 / (1 + square)
    if (wide := np.broadcast_to(ratio > _SWITCH, draws.shape)).any():
        positive = 2 / (np.broadcast_to(ratio, draws.shape)[wide] + 1)
        draws[wide] = (np.log(positive) - scipy.special.log_ndtr(-normals[wide])).clip(0) / positive
    return draws
