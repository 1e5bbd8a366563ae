"""Partition a box adaptively, until the polynomial on each piece is accurate."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from qpinn.arrays import Box
from qpinn.solving.pieces.terms import Fitted

Piece = TypeVar("Piece")

# Each round refines the pieces whose error is at least this share of the largest: the maximum marking strategy of
# adaptive finite elements.
_MARKED = 0.1


def partition(
    first: Iterable[Piece],
    errors_of: Callable[[list[Piece]], Sequence[float]],
    refine: Callable[[Piece, float], Iterable[Piece]],
    allowance: float,
    most: int,
    has_time: Callable[[float], bool],
) -> list[Piece]:
    """Refine pieces, the worst first, until all errors are within `allowance`, there are `most` pieces, or time is up.

    `refine` takes a piece and its error. It returns the piece's parts, or the same piece with a higher degree, or
    nothing if the piece cannot be improved.
    """
    pieces, finished, reserve = list(first), list[Piece](), 0.0
    while True:
        errors = errors_of([*pieces, *finished])[: len(pieces)]
        marked = [k for k, error in enumerate(errors) if error > allowance and error >= _MARKED * max(errors)]
        if not marked:
            return pieces + finished
        began, kept, added = time.monotonic(), dict(enumerate(pieces)), list[Piece]()
        for place in sorted(marked, key=errors.__getitem__, reverse=True):
            if len(kept) + len(added) + len(finished) >= most or not has_time(reserve):
                return [*kept.values(), *added, *finished]
            parts = list(refine(kept.pop(place), errors[place]))
            added += parts
            finished += [] if parts else [pieces[place]]
            # Reserve time: the next refinement takes longer than this round has, and so may compiling the pieces.
            reserve = 2 * (time.monotonic() - began)
        pieces = [*kept.values(), *added]


def by_cutting(
    boxes: Iterable[Box],
    fit: Callable[[Box], Fitted],
    cut: Callable[[Fitted], Sequence[Box]],
    allowance: float,
    most: int,
    has_time: Callable[[float], bool],
) -> list[Fitted]:
    """Run `partition` for pieces whose `fit` chooses its own degrees and measures its own error."""

    def errors_of(pieces: list[Fitted]) -> list[float]:
        return [each.error for each in pieces]

    return partition(map(fit, boxes), errors_of, lambda piece, _: map(fit, cut(piece)), allowance, most, has_time)
