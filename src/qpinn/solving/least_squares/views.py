"""What a term sees of a model: its derivatives at each point, less those one period on if the term is periodic."""

from functools import reduce
from operator import sub

from qpinn.arrays import Array
from qpinn.models.base import Model, Tables
from qpinn.problems.base import Term


def _places(term: Term, points: Array) -> list[Array]:
    return [points] if term.period is None else [points, points + term.period]


def tables_for(term: Term, model: Model, points: Array) -> list[Tables]:
    return [model.tabulate(each, term.orders) for each in _places(term, points)]


def derivatives_for(term: Term, model: Model, tables: list[Tables]) -> Array:
    return reduce(sub, (model.derivatives(each, term.orders) for each in tables))


def jacobian_for(term: Term, model: Model, tables: list[Tables], slopes: Array) -> Array:
    return reduce(sub, (model.jacobian(each, term.orders, slopes) for each in tables))


def residual_at(term: Term, model: Model, points: Array) -> Array:
    derivatives = reduce(sub, (model(each, term.orders) for each in _places(term, points)))
    return term.linearize(term.prepare(points), derivatives)[0]
