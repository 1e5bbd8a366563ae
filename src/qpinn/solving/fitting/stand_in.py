"""Replace a model that contains Python code by a series, since a stored solution must be plain data."""

from qpinn.arrays import Box, order_of
from qpinn.models.base import Function
from qpinn.models.counterpart import CounterpartModel
from qpinn.problems.approximation import fitting_equations
from qpinn.problems.geometry import Geometry
from qpinn.solving.adaptivity.loop import adapt
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.compression import compress
from qpinn.solving.fitting.series import Series, best_start


def stand_in(search: Search, model: Function, domain: Box, error: float) -> Function:
    """A polynomial approximation of `model` on `domain`, which aims to add only a thousandth of its `error`."""
    equations = fitting_equations(Geometry(domain), lambda points: model(points, (order_of(len(domain)),))[0])
    goal, quiet = max(min(error, 1) / 1000, 1e-12), search.quiet()
    fit = best_start(adapt(Series(quiet, equations, goal, "series"), quiet)).fit
    return CounterpartModel.computing(domain, compress(quiet, fit, goal))
