"""Evaluate what a term needs from a model, and the Jacobian of that.

A term needs the model's derivatives at each point, and its values at the states after any jumps. A periodic term needs
instead the differences between the derivatives at each point and those one period on.
"""

from functools import reduce
from operator import sub

import numpy as np

from qpinn.arrays import Array, Orders
from qpinn.models.base import Model, Tables
from qpinn.problems.base import Term


def places_of(term: Term, points: Array) -> list[tuple[Array, Orders]]:
    """Each set of points at which the term evaluates a model, with the derivatives that it needs there."""
    if term.period is not None:
        return [(points, term.orders), (points + term.period, term.orders)]
    return [(points, term.orders), *((each, term.orders[:1]) for each in term.post_jumps(points))]


def _joined(term: Term, parts: list[Array]) -> Array:
    return np.vstack(parts) if term.period is None and len(parts) > 1 else reduce(sub, parts)


def tables_for(term: Term, model: Model, points: Array) -> list[Tables]:
    return [model.tabulate(*place) for place in places_of(term, points)]


def derivatives_for(term: Term, model: Model, tables: list[Tables]) -> Array:
    later = term.orders[:1] if term.period is None else term.orders
    return _joined(term, [model.derivatives(each, later if k else term.orders) for k, each in enumerate(tables)])


def jacobian_for(term: Term, model: Model, tables: list[Tables], slopes: Array) -> Array:
    if term.period is not None:
        return reduce(sub, (model.jacobian(each, term.orders, slopes) for each in tables))
    own, count = model.jacobian(tables[0], term.orders, slopes[: len(term.orders)]), len(term.orders)
    for each, row in zip(tables[1:], slopes[count:], strict=True):
        own = own + model.jacobian(each, term.orders[:1], row[None])
    return own


def residual_at(term: Term, model: Model, points: Array) -> Array:
    derivatives = _joined(term, [model(*place) for place in places_of(term, points)])
    return term.linearize(term.prepare(points), derivatives)[0]
