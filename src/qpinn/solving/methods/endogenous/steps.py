"""The three parts of one step backward in time: spending, survival and returns.

Each maps the state after it to the state before it. A state is an array (2, regimes, levels, surpluses) of log k and
log e, as `problems.saving` defines them. Each part is solved exactly, apart from interpolation and quadrature. Taken in
a symmetric order (Strang splitting), they make a step of second order.
"""

from itertools import cycle

import numpy as np

from qpinn.arrays import Array
from qpinn.solving.methods.endogenous.grids import Grid

_TINY = 1e-300


def _three_shocks(kurtosis: float) -> tuple[Array, Array]:
    """Three shocks of mean 0 and variance 1, and their probabilities. A kurtosis of 3 gives the Gauss-Hermite rule."""
    shocks, chances = kurtosis**0.5 * np.array([-1.0, 0, 1]), np.array([0.5, kurtosis - 1, 0.5]) / kurtosis
    return shocks[:, None, None, None], chances[:, None, None, None]


_SHOCKS, _CHANCES = _three_shocks(3)
# The quadrature rules for returns, which are used in turn. A single rule would never damp an oscillation whose
# wavelength is the spacing of its shocks, and every kink excites one.
_OF_RETURNS = [_three_shocks(kurtosis) for kurtosis in (2, 4)]


def power_mean(logs: Array, weights: Array, power: float) -> Array:
    """The log of (sum of weights times values^power)^(1/power), along the first axis."""
    if abs(power) < 1e-7:
        return np.asarray((weights * logs).sum(axis=0))
    base = logs.min(axis=0) if power < 0 else logs.max(axis=0)
    return np.asarray(base + np.log((weights * np.exp(power * (logs - base))).sum(axis=0) + _TINY) / power)


def at_places(table: Array, places: Array) -> Array:
    """Interpolate each row of `table` (count, ..., N) at the fractional indices `places` (points, ..., N) along its
    last axis. The result has the shape (count, points, ..., N). It is cubic between nodes, and linear past the ends."""
    size, inside = table.shape[-1], places.clip(0, table.shape[-1] - 1)
    ends = 2 * table[..., [0, -1]] - table[..., [1, -2]]
    padded = np.concatenate([ends[..., :1], table, ends[..., 1:]], axis=-1).reshape(len(table), -1)
    cells = np.minimum(inside.astype(int), size - 2)
    share, cells = inside - cells, cells + np.arange(0, padded.shape[1], size + 2).reshape(*table.shape[1:-1], 1)
    before, left, right, after = (padded[:, k:].take(cells, axis=1) for k in range(4))
    rise, bend = right - left, share * (share - 1) / 6
    return np.asarray(
        left
        + (share + places - inside) * rise
        + bend * ((2 - share) * (rise + before - left) + (1 + share) * (after - right - rise))
    )


def slopes_across(table: Array, reach: Array) -> Array:
    """The mean slope of each row of `table` (count, ..., N) over `reach` nodes to either side, clipped to the grid."""
    size, nodes = table.shape[-1], np.arange(table.shape[-1])
    places = np.array([nodes - reach, nodes + reach]).clip(0, size - 1 - 1e-9)
    cells, flat = places.astype(int), table.reshape(len(table), -1)
    share, cells = places - cells, cells + np.arange(0, flat.shape[1], size).reshape(*table.shape[1:-1], 1)
    left = flat.take(cells, axis=1)
    ends = left + share * (flat[:, 1:].take(cells, axis=1) - left)
    return np.asarray((ends[:, 1] - ends[:, 0]) / (places[1] - places[0]))


class Steps:
    """The parts of a step on one grid. The value is `weight` (regimes,) times U(e), and the parts update that
    weight."""

    def __init__(self, grid: Grid, aversion: float, weight: Array) -> None:
        self._grid, self._aversion, self.weight = grid, aversion, weight
        self.surplus, self._nodes = np.exp(grid.logs), np.arange(len(grid.logs))
        self._rules = cycle(_OF_RETURNS)

    def _means(self, logs: Array, of_marginal: Array, of_value: Array) -> Array:
        return np.array(
            [power_mean(logs[0], of_marginal, -self._aversion), power_mean(logs[1], of_value, 1 - self._aversion)]
        )

    def richer(self, state: Array, more: Array) -> Array:
        """The state before the surplus gains `more` (..., regimes, levels, 1). Leading axes hold alternative
        amounts."""
        places = (np.log(self.surplus + more) - self._grid.logs[0]) / self._grid.spacing
        return at_places(state, np.broadcast_to(places, (*places.shape[:-3], *state.shape[1:])))

    def spend(self, state: Array, income: Array, needs: Array) -> Array:
        """The state before `income` (regimes, levels, 1) arrives and `needs` (regimes,) times k is spent.

        This is the endogenous grid step. Each surplus of the grid is taken as the amount saved, and adding its spending
        gives the cash from which it was saved. Interpolating in that cash replaces a search for the best spending.
        """
        mass, size = needs[:, None, None], state.shape[-1]
        cash = np.maximum.accumulate(np.log(self.surplus + mass * np.exp(state[0])), axis=-1)
        wanted = np.broadcast_to(np.log(self.surplus + income), cash.shape)
        inside = np.clip(wanted, cash[..., :1], cash[..., -1:])
        # Offset each line of surpluses by a large constant, so that one call interpolates them all.
        lines = np.arange(cash.size // size).reshape(*cash.shape[:-1], 1)
        places = np.interp(inside + 200 * lines, (cash + 200 * lines).ravel(), np.tile(self._nodes, lines.size))
        table = np.concatenate([state, cash[None]])
        near = at_places(table, places)
        rises = (
            np.diff(table).reshape(3, -1).take(np.minimum(places.astype(int), size - 2) + (size - 1) * lines, axis=1)
        )
        found = near[:2] + rises[:2] * ((wanted - near[2]) / (rises[2] + 1e-12))
        if (is_poor := wanted < cash[..., :1]).any():
            found = np.where(is_poor, self._below(state, np.exp(wanted), mass), found)
        total = self.weight + needs
        shares, self.weight = np.array([needs, self.weight])[..., None, None] / total[:, None, None], total
        found[1] = power_mean(found, shares, 1 - self._aversion)
        return np.asarray(found)

    def _below(self, state: Array, cash: Array, mass: Array) -> Array:
        """log k and log e where less than the grid's least surplus is saved. Both are extrapolated linearly in the
        saving, and if nothing is saved then all cash is spent."""
        first, second = np.exp(state[..., :1]), np.exp(state[..., 1:2])
        # The slope of e follows from marginal utility. A finite difference would feed its own error back at each step.
        of_value = (first[1] / first[0]) ** self._aversion / self.weight[:, None, None]
        slopes = np.array([(second[0] - first[0]) / (self.surplus[1] - self.surplus[0]), of_value])
        slopes = slopes.clip(0, first / self.surplus[0])
        at_zero = first - slopes * self.surplus[0]
        saved = ((cash - mass * at_zero[0]) / (1 + mass * slopes[0])).clip(1e-9 * self.surplus[0])
        return np.log([np.maximum(cash - saved, 1e-9 * cash) / mass, at_zero[1] + slopes[1] * saved])

    def survive(self, state: Array, carried: Array, left: Array, floor: Array) -> Array:
        """The state before discounting, mortality and switches of regime.

        `carried[i, j]` is the discounted probability of being alive in regime j after starting in regime i. `left` is
        the weight that passes to a bequest, and `floor` is each regime's floor on wealth.
        """
        count = len(floor)
        if count == 1 and not left.any():
            self.weight = carried[0] * self.weight
            return state - np.array([np.log(carried[0, 0]) / self._aversion, 0])[:, None, None, None]
        if np.ptp(floor):
            outcomes = self.richer(state, (floor[:, None] - floor).clip(0)[..., None, None]).swapaxes(1, 2)
        else:
            outcomes = np.broadcast_to(state[:, :, None], (2, count, *state.shape[1:]))
        chances, weights = carried.T, (carried * self.weight).T
        if left.any():
            wealth = np.broadcast_to(np.log(self.surplus + floor[:, None, None]), (2, 1, *state.shape[1:]))
            outcomes = np.concatenate([outcomes, wealth], axis=1)
            chances, weights = np.vstack([chances, left]), np.vstack([weights, left])
        self.weight = weights.sum(axis=0)
        return self._means(outcomes, chances[..., None, None], (weights / self.weight)[..., None, None])

    def invest(self, state: Array, sure: Array, premium: Array, deviation: Array, share: Array) -> Array:
        """The state before the surplus earns a lognormal return, whose log has the standard deviation `deviation`.

        The portfolio weights are held fixed, so a further unit of wealth earns only a `share` of the risky part of that
        return: the surplus's share of wealth.
        """
        shocks, chances = next(self._rules)
        risky = premium + deviation * (shocks - deviation / 2)
        outcomes = at_places(state, self._nodes + (sure + risky) / self._grid.spacing)
        return self._means(outcomes, chances * np.exp(sure) * (1 + share * np.expm1(risky)), chances)

    def shock_level(self, state: Array, deviation: Array, loading: Array | float, share: Array) -> Array:
        """The state before one standard normal shock changes the log of the income level by `deviation` (regimes, 1, 1)
        times the shock, and the log of the surplus by `loading` times it."""
        moves, risky = deviation * (_SHOCKS - deviation / 2), loading * (_SHOCKS - loading / 2)
        if levels := self._grid.levels:
            outcomes = levels.to(levels.values * np.exp(moves[..., 0])) @ state[:, None]
            if np.any(loading):
                outcomes = at_places(outcomes, self._nodes + risky / self._grid.spacing)
        else:
            places = self._nodes + (risky - moves) / self._grid.spacing
            outcomes = at_places(state, np.broadcast_to(places, (3, *state.shape[1:]))) + moves
        return self._means(outcomes, _CHANCES * (1 + share * np.expm1(risky)), _CHANCES)
