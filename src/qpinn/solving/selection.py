"""Which coefficients to add to a series, by forward selection on the linearised residual."""

import numpy as np

from qpinn.arrays import Array
from qpinn.models.series import SeriesModel
from qpinn.solving.levenberg import Descent

_SHORTLIST = 1500


def grown(descent: Descent[SeriesModel], least: int, most: int) -> SeriesModel:
    """The fitted series with `least` to about `most` coefficients, the new ones being those that help most."""
    model = descent.model
    larger, rows = model.with_candidates()
    if not len(rows) or not descent.is_usable():
        return model
    # Among n useless candidates, the luckiest removes about 2 log n times the residual's mean square.
    luck = 2 * np.log(len(rows) + 1)
    if len(rows) > _SHORTLIST:
        pulls, lengths, noise, _ = _correlate(descent, larger, rows, pairwise=False)
        rows = rows[np.argsort(-(pulls**2) / lengths / noise, kind="stable")[:_SHORTLIST]]
    pulls, lengths, noise, gram = _correlate(descent, larger, rows, pairwise=True)

    # A pivoted Cholesky factorisation: each choice is judged on what the earlier ones leave, so that a
    # coefficient which merely resembles a needed one is passed over.
    residual = descent.remainder()
    remaining, freedom = float(residual @ residual), len(residual) - model.size
    chosen: list[int] = []
    factor = np.zeros((min(len(rows), most - model.size), len(rows)))
    floor = 1e-6 * lengths
    for count in range(len(factor)):
        gains = pulls**2 / np.maximum(lengths, floor)
        gains[chosen] = -1
        best = int((gains / noise).argmax())
        if gains[best] <= luck * noise[best] * remaining / (freedom - count) and model.size + count >= least:
            break
        chosen.append(best)
        pivot = np.sqrt(max(lengths[best], floor[best]))
        factor[count] = (gram[best] - factor[:count, best] @ factor[:count]) / pivot
        pulls = pulls - factor[count] * pulls[best] / pivot
        lengths = lengths - factor[count] ** 2
        remaining = max(remaining - gains[best], 0)
    return model.extended(larger.support.indices[rows[chosen]], most)


def _correlate(
    descent: Descent[SeriesModel], larger: SeriesModel, rows: Array, *, pairwise: bool
) -> tuple[Array, Array, Array, Array]:
    """Products of the candidates' Jacobian rows, less what the present coefficients can already do.

    They are: with the residual; each with itself; the residual's mean square where each acts, relative to its mean
    square overall; and, if `pairwise`, with one another.
    """
    residual, system = descent.remainder(), descent.system
    overlaps, (pulls, lengths, spreads) = np.zeros((descent.model.size, len(rows))), np.zeros((3, len(rows)))
    gram = np.zeros((len(rows),) * 2 if pairwise else 0)
    for points, jacobian in descent.collocation.jacobian_blocks(descent.model, larger):
        new = jacobian[rows]
        overlaps += system.jacobian[:, points] @ new.T
        pulls += new @ residual[points]
        if pairwise:
            gram += new @ new.T
        new *= new
        lengths += new.sum(axis=1)
        spreads += new @ residual[points] ** 2
    explained = system.explained(overlaps)
    if pairwise:
        gram -= explained.T @ explained
    lengths += 1e-300
    noise = np.maximum(spreads / lengths / (np.mean(residual**2) + 1e-300), 1)
    return pulls, np.maximum(lengths - (explained**2).sum(axis=0), 1e-12 * lengths), noise, gram
