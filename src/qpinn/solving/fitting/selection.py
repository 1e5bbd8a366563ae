"""Choose the coefficients to add to a series, by forward selection on the linearised residual."""

import numpy as np

from qpinn.arrays import Array
from qpinn.models.series import SeriesModel
from qpinn.solving.fitting.collocation import Collocation
from qpinn.solving.fitting.levenberg import Descent

_SHORTLIST = 1500
_SKETCH = 48


def grown(descent: Descent[SeriesModel], least: int, most: int, cut: float) -> SeriesModel:
    """Extend the fitted series to between `least` and about `most` coefficients.

    The new coefficients are those that would cut the residual most for their number. Beyond `least`, no more are added
    once the residual is expected to fall by the factor `cut`.
    """
    model = descent.model
    larger, rows = model.with_candidates()
    if not len(rows) or not descent.is_usable():
        return model
    # Among n useless candidates, the luckiest removes about 2 log n times the residual's mean square.
    threshold = 2 * np.log(len(rows) + 1)
    if len(rows) > _SHORTLIST:
        gradient, lengths, noise, _ = _correlate(descent, larger, rows, pairwise=False)
        merits = gradient**2 / lengths / noise / _prices(model, larger.support.indices[rows])
        rows = rows[np.argsort(-merits, kind="stable")[:_SHORTLIST]]
        larger, rows = model.with_indices(larger.support.indices[rows])
    gradient, lengths, noise, gram = _correlate(descent, larger, rows, pairwise=True)

    # This is a pivoted Cholesky factorisation. Each candidate is rated on the residual that the earlier choices leave,
    # so that a coefficient which merely resembles a needed one is passed over.
    residual = descent.remainder()
    remaining, freedom = float(residual @ residual), len(residual) - model.size
    enough = remaining / cut / cut
    prices = _prices(model, larger.support.indices[rows])
    chosen: list[int] = []
    factor = np.zeros((min(len(rows), most - model.size), len(rows)))
    floor = 1e-6 * lengths
    for count in range(len(factor)):
        gains = gradient**2 / np.maximum(lengths, floor)
        gains[chosen] = -1
        is_real = gains > threshold * noise * remaining / (freedom - count)
        if (not is_real.any() or remaining < enough) and model.size + count >= least:
            break
        best = int((gains / noise / prices * (is_real if is_real.any() else 1)).argmax())
        chosen.append(best)
        pivot = np.sqrt(max(lengths[best], floor[best]))
        factor[count] = (gram[best] - factor[:count, best] @ factor[:count]) / pivot
        gradient = gradient - factor[count] * gradient[best] / pivot
        lengths = lengths - factor[count] ** 2
        remaining = max(remaining - gains[best], 0)
    return model.extended(larger.support.indices[rows[chosen]], most)


def _prices(model: SeriesModel, candidates: Array) -> Array:
    """The cost of each candidate index: the square root of the number of coefficients that it adds.

    A new index brings in all the missing indices below it. Those help too, so they do not count in full.
    """
    below = np.ones((len(candidates), model.size), bool)
    for theirs, own in zip(candidates.T, model.support.indices.T, strict=True):
        below &= own <= theirs[:, None]
    return np.sqrt(np.prod(candidates + 1.0, axis=1) - below.sum(axis=1))


def _correlate(
    descent: Descent[SeriesModel], larger: SeriesModel, rows: Array, *, pairwise: bool
) -> tuple[Array, Array, Array, Array]:
    """Inner products of the candidates' Jacobian rows, after projecting out the present coefficients' rows.

    Returns each row's product with the residual; its squared length; the residual's mean square where the row acts,
    relative to the overall mean square; and, if `pairwise`, the rows' Gram matrix. Without `pairwise`, the squared
    lengths are estimated from random directions.
    """
    residual, system = descent.remainder(), descent.system
    if pairwise:
        against = system.jacobian
    else:
        against = system.remainder(np.random.default_rng(0).normal(size=(_SKETCH, len(residual))))
    overlaps, (gradient, lengths, spreads) = np.zeros((len(against), len(rows))), np.zeros((3, len(rows)))
    gram = np.zeros((len(rows),) * 2 if pairwise else 0)
    assert isinstance(descent.collocation, Collocation)
    for points, jacobian in descent.collocation.jacobian_blocks(descent.model, larger):
        new = jacobian[rows]
        overlaps += against[:, points] @ new.T
        gradient += new @ residual[points]
        if pairwise:
            gram += new @ new.T
        new *= new
        lengths += new.sum(axis=1)
        spreads += new @ residual[points] ** 2
    lengths += 1e-300
    noise = np.maximum(spreads / lengths / (np.mean(residual**2) + 1e-300), 1)
    if pairwise:
        explained = system.explained(overlaps)
        gram -= explained.T @ explained
    unexplained = gram.diagonal() if pairwise else np.mean(overlaps**2, axis=0)
    return gradient, np.maximum(unexplained, 1e-12 * lengths), noise, gram
