"""Reduce a fitted series to the smallest sum of products that gives the same answers."""

from bisect import bisect_left
from typing import Any

import numpy as np

from qpinn.limits import MAX_RANK
from qpinn.models import CounterpartModel
from qpinn.models.series import SeriesModel
from qpinn.polynomials.decomposition import decompose
from qpinn.polynomials.tensor import TensorPolynomial
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.fitting.fit import Fit


def compress(search: Search, fit: Fit[Any], allowance: float) -> TensorPolynomial:
    """Drop small coefficients, and then small products, as long as the answers change by at most `allowance`."""
    whole = fit.model.polynomial if isinstance(fit.model, CounterpartModel) else _pruned(search, fit, allowance)

    def close_enough(rank: int) -> bool:
        model = CounterpartModel.computing(fit.model.box, whole.leading(rank))
        return fit.distance(search.answers(model)) <= allowance

    return whole.leading(1 + bisect_left(range(1, min(whole.rank, MAX_RANK)), True, key=close_enough))


def _pruned(search: Search, fit: Fit[SeriesModel], allowance: float) -> TensorPolynomial:
    series = fit.model
    size = float(np.abs(series.coefficients).max())
    thresholds = size * np.logspace(0, -16, 33)
    first = bisect_left(
        thresholds, True, key=lambda cut: fit.distance(search.answers(series.pruned(cut))) <= allowance / 2
    )
    threshold = thresholds[first] if first < len(thresholds) else 0.0
    series = series.pruned(threshold)
    return decompose(series.support.indices, series.coefficients, negligible=threshold / 100)
