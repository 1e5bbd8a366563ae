"""Find which limits contradict each other, and which limits bind and what they cost the investor."""

from collections.abc import Callable, Sequence
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.constraints import Constraints, Named
from qpinn.portfolio.limits import TIGHT, Limits, rows_of
from qpinn.portfolio.market import Risk, State, require
from qpinn.portfolio.quadratic import best_within

# The work allowed in searching for the smallest set of contradictory limits: the number of sets of one size, times the
# square of the number of assets.
_MOST_WORK = 2e6
POINT = 0.01


class Binding(NamedTuple):
    """A limit that binds. `cost` is the certainty-equivalent return a year that removing it would gain, and
    `cost_of_a_point` the return that loosening it by one percentage point would gain."""

    limit: str
    cost: float
    cost_of_a_point: float


def refuse_contradiction(constraints: Constraints, state: State, risk: Risk) -> None:
    """Raise `InputError`, naming the limits at fault, if at any of these states no portfolio meets them all."""
    limits = constraints.at(state, risk)
    for name, low, high in zip(constraints.assets, limits.low.T, limits.high.T, strict=True):
        remedy = "Write [low, high] with low at most high."
        require(low <= high, state, f"assets.{name}.bounds", "no weight lies within them", remedy)
    is_defined = np.isfinite(limits.rows).all(axis=(1, 2)) & ~np.isnan(limits.room(0 * risk.volatility)).any(axis=1)
    require(
        np.asarray(is_defined), state, "limits", "one has no finite value", "Change its formula, or narrow the ranges."
    )
    for cap in limits.caps:
        require(
            cap.radius > 0,
            state,
            "limits",
            "max_volatility or max_tracking_error is not positive",
            "Give one such as 0.1 or 10%.",
        )
    if (holds := _can_be_met(risk.matrix, limits)).all():
        return
    first = np.array([holds.argmin()])
    fewest = _fewest(constraints.named, rows_of(risk.matrix, first), limits.at(first))
    *others, last = (f"'{each.text}'" for each in fewest)
    listed, remedy = (f"{', '.join(others)} and {last} together", "one of them") if others else (last, "it")
    require(holds, state, "limits", f"no portfolio meets {listed}", f"Loosen {remedy}.")


def _can_be_met(matrix: Array, limits: Limits) -> Array:
    """For each state, whether some portfolio meets the limits.

    Contradictory rows make the multipliers so large that the computed portfolio has large rounding errors, but these
    cannot make it pass the test.
    """
    return limits.admit(best_within(matrix, np.zeros_like(limits.low), limits))


def _fewest(named: list[Named], matrix: Array, limits: Limits) -> Sequence[Named]:
    """A smallest set of limits that contradict each other.

    A deletion filter first finds a set from which no limit can be dropped. All smaller sets are then tried, as far as
    `_MOST_WORK` allows.
    """

    def can_be_met(sets: Sequence[Sequence[Named]]) -> Array:
        dropped = [[each for each in named if each not in own] for own in sets]
        return _can_be_met(matrix, _loosened(limits, dropped, np.inf))

    needed = named
    for limit in named:
        if not can_be_met([without := [each for each in needed if each is not limit]])[0]:
            needed = without
    for count in range(1, len(needed)):
        if comb(len(named), count) * max(matrix.size, 100) > _MOST_WORK:
            break
        if not (holds := can_be_met(sets := list(combinations(named, count)))).all():
            return sets[int(holds.argmin())]
    return needed


def _loosened(limits: Limits, sets: Sequence[Sequence[Named]], by: Array | float) -> Limits:
    """One copy of a single state's limits for each of `sets`, with the limits in that set loosened by `by`."""
    chosen = np.zeros((len(sets), limits.room(np.zeros_like(limits.low)).shape[1]), bool)
    for row, own in zip(chosen, sets, strict=True):
        row[[place for each in own for place in each.places]] = True
    return limits.repeated(len(sets)).loosened(np.where(chosen, by, 0))


def binding(
    named: list[Named], limits: Limits, per_weight: Array, best: Callable[[Limits], tuple[Array, Array]]
) -> list[Binding]:
    """The limits that bind at one state, the most costly first.

    `best` takes any limits, and returns the optimal exposures within them and the return that those earn.
    """
    exposure, earned = best(limits)
    room = limits.room(exposure)[0]
    # Bounds apply to exposures, so their percentage point is scaled. Rows apply to weights, and caps to volatilities.
    point = POINT * np.concatenate([per_weight, per_weight, np.ones(len(room) - 2 * len(per_weight))])
    found = []
    for limit in (each for each in named if room[each.places].min() < TIGHT):
        gains = (float(best(_loosened(limits, [[limit]], by))[1][0] - earned[0]) for by in (np.inf, point))
        found.append(Binding(limit.text, *(round(max(gain, 0.0), 14) for gain in gains)))
    return sorted(found, key=lambda each: -each.cost)
