"""The states after each jump at which the solution is needed, and a check that the limits let wealth survive it."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, evaluate
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.jump_terms import PostJump
from qpinn.portfolio.limits import Limits
from qpinn.portfolio.market import Market, State, column, require
from qpinn.portfolio.quadratic import best_within
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import Maps

# With an income, f after a jump is interpolated on _OFFSETS Chebyshev points in log wealth. The jump must multiply
# wealth by a factor between the two ratios.
_OFFSETS, _LEAST_RATIO, _MOST_RATIO = 7, 0.1, 3.0


def find_post_jumps(market: Market, constraints: Constraints, survey: State, *, has_income: bool) -> list[PostJump]:
    """A `PostJump` for each jump. Without income f does not depend on wealth, so only a factor's jump needs a row."""
    if not market.jumps:
        return []
    surveyed, risk, post_jumps, rows = market.at(survey), market.jumps_at(survey), [], 0
    limits = constraints.at(survey, surveyed.risk) if constraints.exist else None
    safest = best_within(surveyed.asset_correlation, np.zeros_like(surveyed.volatility), limits)
    for jump, intensity, sizes in zip(market.jumps, risk.intensity.T, risk.sizes.swapaxes(0, 1), strict=True):
        sizes = sizes / surveyed.volatility
        survives = (intensity == 0) | ((safest * sizes).sum(axis=1) > -1)
        fault = "it would take all wealth at the least weights that the limits allow"
        require(survives, survey, f"jumps.{jump.name}", fault, "Loosen them.")
        offsets = np.zeros(int(bool(jump.factors_after)))
        if has_income and sizes.any():
            low, high = 1 - _largest(-sizes, limits), 1 + _largest(sizes, limits)
            if low < _LEAST_RATIO or high > _MOST_RATIO:
                raise InputError(
                    f"jumps.{jump.name}: with an income, it can be solved only if it takes at most "
                    f"{1 - _LEAST_RATIO:.0%} of wealth, and at most triples it. Give its assets bounds that keep it so."
                )
            ends = np.log([min(low, 0.9), max(high, 1.0)])
            offsets = ends.mean() + np.ptp(ends) / 2 * np.cos(np.pi * np.arange(_OFFSETS) / (_OFFSETS - 1))
        post_jumps.append(PostJump(slice(rows, rows := rows + len(offsets)), offsets))
    return post_jumps


def jump_maps(market: Market, post_jumps: list[PostJump], axes: Sequence[Axis]) -> tuple[Maps, ...]:
    """The map to the state after the jump for each row, in the coordinates of the factors' `axes`.

    Wealth is the state that follows the factors.
    """

    def move(axis: Axis, formula: Node, coordinate: Array) -> Array:
        return np.broadcast_to(
            axis.coordinate(evaluate(formula, {axis.name: axis.value(coordinate)})), coordinate.shape
        )

    found: list[Maps] = []
    for jump, post_jump in zip(market.jumps, post_jumps, strict=True):
        maps = {
            j: partial(move, a, jump.factors_after[a.name]) for j, a in enumerate(axes) if a.name in jump.factors_after
        }
        found += [maps | ({len(axes): partial(np.add, each)} if each else {}) for each in post_jump.offsets]
    return tuple(found)


def range_with_jumps(market: Market, axis: Axis, edges: Sequence[float]) -> tuple[float, float]:
    """A factor's range, widened to include its values after a jump from within it, on which the policy depends."""
    own, width = np.linspace(axis.low, axis.high, 65), axis.high - axis.low
    reachable = np.append(own, (axis.low + width * np.sinh(np.linspace(-5, 5, 41))).clip(edges[0], edges[1]))
    ends = [axis.low, axis.high]
    for jump in (jump for jump in market.jumps if axis.name in jump.factors_after):
        after = column(jump.factors_after[axis.name], {axis.name: reachable})
        key, fault = f"jumps.{jump.name}.factors.{axis.name}", "the jump would land where the market is not defined"
        remedy = f'Make the move a share of the way there, such as "-0.5*{axis.name}".'
        require((after >= edges[0]) & (after <= edges[1]), {axis.name: reachable}, key, fault, remedy)
        ends += after[: len(own)].tolist()
    return min(ends), max(ends)


def _largest(sizes: Array, limits: Limits | None) -> float:
    """The largest relative gain in wealth, sizes.p, over all states and all allowed exposures p.

    This linear programme is solved as a quadratic one, with a reward so large that the quadratic term is negligible.
    """
    best = best_within(np.eye(sizes.shape[1])[None], 1e4 * sizes / np.abs(sizes).max(), limits)
    return round(float((sizes * best).sum(axis=1).max()), 9)
