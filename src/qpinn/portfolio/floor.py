"""The wealth floor between two dates: the least wealth that meets all later bills."""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array

# The least distance between a kink and a knot, as a share of the step. A nearer kink is moved out to this distance.
_NEAR = 1e-4


class Floor(NamedTuple):
    """A floor that is linear in time between the `knots`, with `values` (knots, regimes). Each of `kinks` is a knot."""

    knots: Array
    values: Array
    kinks: Array


def floor_before(due: Array, knots: Array, discounts: Array, incomes: Array, reaches: Array) -> Floor:
    """The floor at the `knots`, by backward recursion from the sums `due` in each regime at the last knot.

    `discounts` and `incomes` (steps, regimes) are each step's discount factor and the present value of its income.
    `reaches` (steps, regimes, regimes) says which regimes can be reached from each regime in that step.
    """
    values, own = np.zeros((len(knots), len(due))), np.zeros((len(knots) - 1, len(due) + 1))
    values[-1] = (reaches[-1] * due.clip(0)).max(axis=1)
    for step in reversed(range(len(own))):
        own[step, :-1] = discounts[step] * values[step + 1] - incomes[step]
        values[step] = (reaches[step] * own[step, :-1].clip(0)).max(axis=1)
    # Within a step, the floor is the maximum of several straight lines: one for each reachable regime, and zero.
    ends = np.pad(values[1:], ((0, 0), (0, 1)))[:, None]
    starts = np.where(np.pad(reaches, ((0, 0), (0, 0), (0, 1)), constant_values=True), own[:, None], -np.inf)
    behind = values[1:, :, None] - ends
    ahead = starts - np.where(behind <= 0, starts, -np.inf).max(axis=2, keepdims=True)
    with np.errstate(all="ignore"):
        shares = np.where((ahead > 0) & (behind > 0), behind / (behind + ahead), np.inf).min(axis=(1, 2))
    steps = np.flatnonzero(shares <= 1)
    shares = shares[steps].clip(_NEAR, 1 - _NEAR)
    kinks = knots[steps + 1] + shares * (knots[steps] - knots[steps + 1])
    at_kinks = (ends[steps] + shares[:, None, None] * (starts[steps] - ends[steps])).max(axis=2)
    is_inner = (kinks - knots[0] > 1e-3) & (knots[-1] - kinks > 1e-3)
    return Floor(np.insert(knots, steps + 1, kinks), np.insert(values, steps + 1, at_kinks, axis=0), kinks[is_inner])
