"""Finds the best single trade within a mandate, with proportional costs and a cap on turnover, by quadratic
programming."""

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.limits import TIGHT, Cap, Limits
from qpinn.portfolio.pivoting import Optimum
from qpinn.portfolio.quadratic import optimum

# The relative size of a ridge penalty on purchases and sales, which keeps an asset from being both bought and sold.
_RIDGE = 1e-11


def best_trade(
    matrix: Array, reward: Array, charges: Array, held: Array, limits: Limits, units: Array, most: float = np.inf
) -> Array:
    """Return the w that maximises reward.w - w.matrix.w/2 - charges.|w - held|, with sum |w - held| at most `most`.

    The `limits` apply to w times `units`. They take priority over `most`: if both cannot be met, the result is the
    smallest trade that meets the limits. The quadratic programme's variables are the purchases and then the sales.
    """
    size, start, quadratic = len(held), (held * units)[None], _doubled((matrix / np.outer(units, units))[None])
    slopes, moved = (reward - matrix @ held) / units, limits.sums(start)
    turnover = np.tile(1 / units, 2)
    down, up = start - limits.low, limits.high - start
    allowed = Limits(
        np.hstack([-down, -up]).clip(0),
        np.hstack([up, down]).clip(0),
        np.concatenate([np.concatenate([limits.rows, -limits.rows], axis=2), turnover[None, None]], axis=1),
        np.append(limits.floors - moved, [[-np.inf]], axis=1),
        np.append(limits.ceilings - moved, [[most]], axis=1),
        tuple(Cap(_doubled(c.matrix), np.hstack([c.centre - start, 0 * start]), c.radius) for c in limits.caps),
    )
    rows = allowed.floors.shape[1]
    no_trade = Optimum(
        0 * allowed.low, np.zeros((1, rows)), np.repeat(np.array([[-1, 0]], np.int8), [2 * size, rows], 1)
    )
    gains = np.append(slopes, -slopes) - np.tile(charges, 2) * turnover
    amounts = optimum(quadratic, gains[None], allowed, no_trade).point
    if most < np.inf and not allowed.admit(amounts)[0]:
        return best_trade(matrix, reward, np.full(size, 1e3 * matrix.diagonal().max()), held, limits, units)
    trades = (amounts[0, :size] - amounts[0, size:]) / units
    return np.asarray(held + trades * (np.abs(trades) > TIGHT / 1000))


def _doubled(matrix: Array) -> Array:
    ridge = _RIDGE * np.einsum("nii->", matrix) / matrix.shape[1] * np.eye(2 * matrix.shape[1])
    return np.asarray(np.block([[matrix, -matrix], [-matrix, matrix]]) + ridge)
