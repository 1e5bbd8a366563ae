"""A warm start in many inputs, for solutions that are sums of a few products but would need a long Chebyshev series."""

from qpinn.models import CounterpartModel, Shape
from qpinn.models.series import SeriesModel
from qpinn.polynomials.decomposition import decompose
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.fit import Fit, Round, WarmStart, assess, train
from qpinn.solving.fitting.levenberg import Schedule

_TRAIN = Schedule(steps=40, damping=1e-4, patience=4, gain=0.2, scale_floor=1e-4)
_MOST_PARAMETERS = 1200


def grow_products(search: Search, series: Fit[SeriesModel], goal: float) -> WarmStart | None:
    """Fit a sum of products to the `goal`, starting from the largest product in the series.

    The degrees are raised while that halves the residual, and then the rank, in turn. Returns None if both stall, or if
    the size or the time runs out.
    """
    largest = decompose(
        series.model.support.indices, series.model.coefficients, negligible=1e-3 * abs(series.model.coefficients).max()
    )
    shape = Shape(1, (6,) * len(largest.degrees))
    model = CounterpartModel.computing(series.model.box, largest.leading(1).with_degrees(shape.degrees))
    fit = assess(search, train(search, model, series.equations, _TRAIN).model, series.equations)
    stalls, by_rank = 0, False
    while stalls < 2 and fit.model.size < _MOST_PARAMETERS and search.budget.has_time():
        shape = (
            Shape(shape.rank + 1, shape.degrees)
            if by_rank
            else Shape(shape.rank, tuple(n + 2 + n // 4 for n in shape.degrees))
        )
        model = fit.model.grown(shape, search.rng, min(fit.residual, 1) / 10)
        finer = assess(search, train(search, model, series.equations, _TRAIN).model, series.equations)
        search.record("products", finer.model.size, finer.residual, error := Round.after(fit, finer).estimate())
        if finer.residual < fit.residual / 2 or finer.residual < 1e-13:
            if error <= goal:
                return WarmStart(finer, error)
            stalls = 0
        else:
            stalls, by_rank = stalls + 1, not by_rank
        fit = finer
    return None
