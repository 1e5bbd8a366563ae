"""Locate the extremes of formulas in many variables, which a sample of points could miss."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, evaluate, multiply, names_in
from qpinn.problems.domain import Axis, box_of, highest

FEW = 6
"""The largest number of variables for which a formula is scanned along each axis in turn."""

# Terms in up to this many variables are not searched, as some random point falls on any bump that is not narrow.
_SAMPLED = 3
# Rounds of coordinate ascent. This many locate a peak to about a millionth of each axis.
_ROUNDS = 11


def peak_of(formula: Node, axes: Sequence[Axis]) -> Array:
    """The point at which a formula is largest, in the axes' coordinates."""

    def values(points: Array) -> Array:
        at = {axis.name: axis.value(own) for axis, own in zip(axes, points.T, strict=True)}
        return np.broadcast_to(evaluate(formula, at), len(points))

    return highest(values, box_of(list(axes)), np.random.default_rng(0), _ROUNDS)


def peaks(formulas: Iterable[Node], axes: Sequence[Axis]) -> Array:
    """The points (N, axes) at which each term is highest and lowest, for terms in many of the axes and no other name.

    A coordinate on which the term does not depend is NaN.
    """
    names, found = {axis.name for axis in axes}, []
    for term in dict.fromkeys(term for formula in formulas for term in _terms(formula, names)):
        own = [axis.name in names_in(term) for axis in axes]
        for sign in (1.0, -1.0) if sum(own) > _SAMPLED else ():
            found.append(np.full(len(axes), np.nan))
            found[-1][own] = peak_of(multiply(sign, term), list(compress(axes, own)))
    return np.reshape(found, (-1, len(axes)))


def _terms(node: Node, names: set[str]) -> Iterator[Node]:
    if not isinstance(node, tuple):
        return
    is_scaled = node[0] == "*" and len(node) == 3 and isinstance(node[1], float)
    if node[0] == "+" or is_scaled or not names_in(node) <= names:
        yield from (term for part in node[1:] for term in _terms(part, names))
    else:
        yield node
