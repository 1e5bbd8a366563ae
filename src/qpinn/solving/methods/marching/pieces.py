"""Convert a marched solution into as few polynomial pieces as the tolerance allows."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.problems.domain import Axis
from qpinn.solving.grids.discrete import boxes_by_value
from qpinn.solving.grids.expansion import TIME_DEGREE, Expansion
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.pieces.partition import partition
from qpinn.solving.pieces.terms import Part, Terms
from qpinn.solving.stepping.stops import find_stops

_MOST_REFINEMENTS, _MOST_PIECES = 7, 1000
# The degree in time that an uncut solution may take: for a problem without states, and for one with them.
_DEGREE_OF_A_WHOLE = (400, 128)


class _Piece(NamedTuple):
    """A piece, the `tail` error from truncating its series in time, and its `budget` for dropping terms.

    `errors` are those of the earlier pieces from which it was refined.
    """

    part: Part
    tail: float
    budget: float
    errors: tuple[float, ...]


def _unresolved(pieces: list[_Piece]) -> float:
    return max(each.tail for each in pieces)


class GridPartition:
    """A `Partition` that cuts `box` first at dates, brief events and breakpoints, and then in halves.

    `unresolved` is the largest error from truncating the pieces' series in time.
    """

    def __init__(
        self, trajectory: Trajectory, sensitivities: Array, time_axis: Axis, box: Box, allowance: float
    ) -> None:
        evolution = trajectory.grid.evolution
        self._box, self._allowance, self.unresolved = box, allowance, 0.0
        self._breakpoints = [
            time_axis.coordinate(1 - np.array(find_stops(evolution))),
            *(s.breakpoints for s in evolution.states),
        ]
        self._expansion = cache(partial(Expansion, trajectory, sensitivities, time_axis, allowance=allowance))
        self._first = boxes_by_value(evolution, box)
        self._longest = _DEGREE_OF_A_WHOLE[bool(evolution.states)]

    def _expand(self, box: Box, allowed: float) -> Expansion:
        """The Chebyshev expansion on a box. Only an uncut solution has a circuit with free inputs, so it may take a
        higher degree in time to avoid being cut."""
        usual = self._expansion(box, time_degree=TIME_DEGREE)
        if box not in (self._box, *self._first) or usual.tails[0] <= max(allowed, usual.rounding):
            return usual
        return self._expansion(box, time_degree=self._longest)

    def whole(self) -> Terms:
        """The solution as a single piece, whatever its error."""
        return self._expand(self._box, self._allowance).terms(self._allowance / 100)

    def pieces(self, misses: Callable[[list[Part]], Array], has_time: Callable[[float], bool]) -> list[Part]:
        """Pieces whose errors at the test points, given by `misses`, are well within the allowance; or the closest
        found.

        The sizes of coefficients only suggest the error of dropping them, so the budget for that is reduced until the
        answers agree with the march's.
        """

        def errors_of(pieces: list[_Piece]) -> list[float]:
            # With jumps, an answer depends on other pieces too, so an error counts against them all. The tails count as
            # well, since test points can miss a brief event and the coefficients cannot.
            missed, self.unresolved = float(misses([each.part for each in pieces]).max()), _unresolved(pieces)
            return [max(missed, each.tail) for each in pieces]

        first = [piece for box in self._first for piece in self._pieces(box, self._allowance / 8, ())]
        pieces = partition(first, errors_of, self._refined, 0.7 * self._allowance, _MOST_PIECES + len(first), has_time)
        self.unresolved = _unresolved(pieces)
        return [each.part for each in pieces]

    def _pieces(self, box: Box, budget: float, errors: tuple[float, ...]) -> list[_Piece]:
        expansions = self._resolved(box, 4 * budget, halvings=int(bool(errors)))
        return [_Piece((each.box, each.terms(budget)), each.tails[0], budget, errors) for each in expansions]

    def _refined(self, piece: _Piece, error: float) -> list[_Piece]:
        is_stuck = piece.errors and error >= 0.9 * piece.errors[-1] and self.unresolved < error / 10
        if is_stuck or len(piece.errors) == _MOST_REFINEMENTS:
            return []
        share = np.clip(self._allowance / 3 / error, 0.2, 0.5) if error > self.unresolved else 1
        return self._pieces(piece.part[0], share * piece.budget, (*piece.errors, error))

    def _resolved(self, box: Box, allowed: float, halvings: int) -> Iterator[Expansion]:
        expansion = self._expand(box, allowed)
        axis, error = max(expansion.tails.items(), key=lambda pair: pair[1])
        middle, reach = box.centre[axis], box.radius[axis] * (1 - 1e-9)
        breakpoints = [place for place in self._breakpoints[axis] if abs(place - middle) < reach]
        if error <= max(allowed, expansion.rounding) or not (breakpoints or halvings):
            yield expansion
            return
        edge = min(breakpoints, key=lambda place: abs(place - middle), default=middle)
        for half in box.cut(axis, float(edge)):
            yield from self._resolved(half, allowed, halvings - (not breakpoints))
