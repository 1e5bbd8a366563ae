"""The terms that jumps add to the HJB equation, and the optimal exposure when there are jumps.

A jump of intensity l multiplies wealth by rho = 1 + w.J, for the weights w and the relative changes J in prices. With g
the change in s + f, and the risk sensitivity k, it adds the term l (exp(k g) - 1)/k. The sum of these terms is concave
in the weights, and infinitely steep where a jump would take all wealth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from qpinn.arrays import Array
from qpinn.portfolio.investor import annuity
from qpinn.portfolio.limits import times

_MOST_STEPS = 200
# Where a jump would leave less than the share _BRINK of wealth, a logarithmic barrier of weight _BARRIER keeps rho
# above its rounding error.
_BRINK, _BARRIER = 1e-6, 1e-13


@dataclass(frozen=True, eq=False)
class PostJump:
    """Where f is evaluated after one kind of jump: at these `offsets` of s, in these `rows` of the jumps' values.

    If there are several offsets, f is interpolated between them by a polynomial in log(rho).
    """

    rows: slice
    offsets: Array

    @cached_property
    def series(self) -> Array:
        """Matrices (3, powers, rows) that map the rows to the coefficients of f and two derivatives, in log(rho)."""
        count = len(self.offsets)
        own, lowering = np.linalg.inv(np.vander(self.offsets, increasing=True)), np.diag(np.arange(1.0, count), 1)
        return np.array([own, lowering @ own, lowering @ lowering @ own])

    def weights(self, logs: Array) -> Array:
        """The interpolation weight of each row in f, at these values of log(rho): shape (rows, N)."""
        return polynomial.polyval(logs, self.series[0])


class Outcome(NamedTuple):
    """The effect of each jump at a given exposure. Arrays have the shape (N, jumps)."""

    ratios: Array
    """rho, the factor by which the jump multiplies wealth."""
    changes: Array
    """g, the change in s + f."""
    rates: Array
    """l exp(k g): the intensity, weighted by the value's slope in f after the jump over that before it."""
    slopes: Array
    """The derivative of each jump's term in rho."""
    curvatures: Array


class JumpTerms:
    """The jumps' terms at N states.

    `sizes` (N, jumps, assets) are the relative changes in wealth per unit of exposure. `liquid` is wealth as a share of
    wealth plus future income. `rises` (rows, N) is the model's f after the jumps, less its f now.
    """

    def __init__(
        self, intensity: Array, sizes: Array, k: Array, liquid: Array, post_jumps: list[PostJump], rises: Array
    ) -> None:
        self._intensity, self._sizes, self._k, self._liquid = intensity, sizes, k[:, None], liquid[:, None]
        self._post_jumps, self._rises = {j: each for j, each in enumerate(post_jumps) if len(each.offsets)}, rises
        self._series = {j: (each.series @ rises[each.rows]).swapaxes(0, 1) for j, each in self._post_jumps.items()}

    def at(self, exposure: Array) -> Outcome:
        happens = self._intensity > 0
        ratios = np.where(happens, 1 + np.einsum("njk,nk->nj", self._sizes, exposure), 1)
        means = 1 + self._liquid * (ratios - 1)
        own = np.zeros((3, *ratios.shape))
        for j, series in self._series.items():
            own[..., j] = polynomial.polyval(np.log(ratios[:, j]), series, tensor=False)
        changes, first = np.log(means) + own[0], self._liquid / means + own[1] / ratios
        second = (own[2] - own[1]) / ratios**2 - (self._liquid / means) ** 2
        rates = self._intensity * np.exp(self._k * changes)
        return Outcome(ratios, changes, rates, rates * first, np.minimum(rates * (self._k * first**2 + second), 0))

    def total(self, outcome: Outcome) -> tuple[Array, Array]:
        """The sum of the terms, and its slope in each of `rises`."""
        slopes = np.empty_like(self._rises)
        for j, post_jump in self._post_jumps.items():
            slopes[post_jump.rows] = post_jump.weights(np.log(outcome.ratios[:, j])) * outcome.rates[:, j]
        return (self._intensity * annuity(-self._k, outcome.changes)).sum(axis=1), slopes

    def quadratic(self, exposure: Array, outcome: Outcome) -> tuple[Array, Array]:
        """The reward (N, assets) and matrix (N, assets, assets) of the terms' quadratic expansion at this exposure."""
        barrier = _BARRIER * (outcome.ratios < _BRINK) / outcome.ratios
        bends = barrier / outcome.ratios - outcome.curvatures
        matrix = np.einsum("nj,nji,njk->nik", bends, self._sizes, self._sizes)
        slopes = outcome.slopes + (barrier - _BARRIER / _BRINK).clip(0)
        return np.einsum("nj,njk->nk", slopes, self._sizes) + times(matrix, exposure), matrix

    def best(self, matrix: Array, reward: Array, maximise: Callable[[Array, Array], Array]) -> Array:
        """The exposure p that maximises these terms plus reward.p - p.matrix.p/2, by Newton's method.

        `maximise` solves the quadratic programme of each step. The result is NaN where the method does not converge.
        """
        exposure = maximise(matrix, 0 * reward)
        # Steps are damped, so that the marginal utility after any jump grows by at most about e^2 in one step.
        most = 1 / (1 + (1 - self._k) / 2)
        for _ in range(_MOST_STEPS):
            outcome = self.at(exposure)
            own_reward, own_matrix = self.quadratic(exposure, outcome)
            step = maximise(matrix + own_matrix, reward + own_reward) - exposure
            falls = -np.einsum("njk,nk->nj", self._sizes, step) * (self._intensity > 0) / outcome.ratios
            exposure = exposure + step / np.maximum((falls / most).max(axis=1, keepdims=True), 1)
            # Convergence is quadratic, so after a step this small only rounding is left.
            is_open = (np.abs(step) > 1e-8 * np.abs(exposure).max(axis=1, keepdims=True) + 1e-14).any(axis=1)
            is_open |= (np.abs(falls) > 1e-2).any(axis=1)
            if not is_open.any():
                break
        return np.where(is_open[:, None], np.nan, exposure)
