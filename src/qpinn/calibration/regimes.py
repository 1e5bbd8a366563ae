"""Fits regimes to a history of returns with a hidden Markov model, and gives their probabilities at any date."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.calibration.hidden_markov import Chain, fit_chain, weighted_moments
from qpinn.calibration.priors import Posterior, Prior
from qpinn.errors import InputError
from qpinn.portfolio.specification import REGIME

MOST_REGIMES = 4
_NAMES = {2: ("calm", "turbulent"), 3: ("calm", "normal", "turbulent"), 4: ("calm", "normal", "uneasy", "turbulent")}
# The number of principal components to which the chain is fitted. With more, a fit would have more parameters than the
# history has spells in a regime.
_COMPONENTS = 4
# The most assets for which each regime has its own correlations. With more they would be mostly noise, and a problem
# could need a million formulas for them.
_OWN_CORRELATIONS = 30
_LEAST_PERIODS = 24


def chance_of(regime: str) -> str:
    """Return the name of the state variable that holds a regime's probability. No factor can have such a name."""
    return f"{REGIME}={regime}"


@dataclass(frozen=True)
class RegimeFit:
    """The regimes' annual parameters, with a row for each regime. Today's most likely regime comes first.

    `offsets` are added to the average premiums. `correlations` is None if the regimes share one matrix. `evidence` is
    the Bayesian information criterion of a single regime less that of this fit, so a positive value favours the fit.
    """

    names: list[str]
    today: Array
    shares: Array
    rates: Array
    offsets: Array
    errors: Array
    volatility: Array
    correlations: Array | None
    evidence: float
    chain: Chain
    centre: Array
    components: Array

    def chances(self, shocks: Array) -> Array:
        """Return the regime probabilities (periods + 1, regimes), each row given only the earlier periods."""
        return self.chain.forecasts(np.nan_to_num(shocks - self.centre) @ self.components)

    def value_names(self, assets: Sequence[str]) -> list[str]:
        """Return the suffix that identifies each asset in the names of the regimes' values, as in `drift_stocks`."""
        plain = [re.sub(r"\W", "_", name) for name in assets]
        return plain if len(set(plain)) == len(plain) else [str(place + 1) for place in range(len(assets))]

    def _switching(self) -> list[dict[str, float]]:
        rows = zip(self.names, self.rates.tolist(), strict=True)
        return [{new: rate for new, rate in zip(self.names, row, strict=True) if new != old} for old, row in rows]

    def _pairs(self, count: int) -> dict[str, tuple[int, int]]:
        pairs = () if self.correlations is None else combinations(range(count), 2)
        return {f"correlation_{i + 1}_{j + 1}": (i, j) for i, j in pairs}

    def correlation_keys(self, assets: Sequence[str]) -> list[list[str]]:
        """Return a problem's `correlations`, as names of the regimes' values; none if the regimes share one matrix."""
        return [[assets[i], assets[j], name] for name, (i, j) in self._pairs(len(assets)).items()]

    def keys(self, assets: Sequence[str], drift: Array) -> dict[str, Any]:
        """Return a problem's `regimes` table."""
        found, names = {}, self.value_names(assets)
        for k, (regime, to) in enumerate(zip(self.names, self._switching(), strict=True)):
            figures = {"drift": drift + self.offsets[k], "volatility": self.volatility[k]}
            values = {f"{key}_{name}": row[j] for j, name in enumerate(names) for key, row in figures.items()}
            if self.correlations is not None:
                values |= {name: self.correlations[k][pair] for name, pair in self._pairs(len(assets)).items()}
            found[regime] = {"values": {name: float(value) for name, value in values.items()}, "to": to}
        return found

    def summary(self, assets: Sequence[str], drift: Array) -> dict[str, Any]:
        return {
            name: {
                "probability": float(self.today[k]),
                "share_of_history": float(self.shares[k]),
                "to": to,
                "drift": dict(zip(assets, (drift + self.offsets[k]).tolist(), strict=True)),
                "volatility": dict(zip(assets, self.volatility[k].tolist(), strict=True)),
            }
            for k, (name, to) in enumerate(zip(self.names, self._switching(), strict=True))
        }


def fit_regimes(
    shocks: Array, count: int, per_year: float, correlation: Array, prior: Prior | None, *, has_factors: bool
) -> RegimeFit:
    """Fit `count` regimes to `shocks` (periods, assets), which are log returns less their predicted part.

    `correlation` is the correlation matrix of the whole history. With a `prior`, the differences between the regimes'
    premiums are shrunk.
    """
    (periods, size), centre, deviation = shocks.shape, shocks.mean(axis=0), shocks.std(axis=0)
    if periods < _LEAST_PERIODS * count:
        raise InputError(f"regimes: {count} need {_LEAST_PERIODS * count} returns, and there are {periods}. Give more.")
    scores = (shocks - centre) / deviation
    directions = scipy.linalg.eigh(correlation, subset_by_index=(max(size - _COMPONENTS, 0), size - 1))[1][:, ::-1]
    directions = directions / (scores @ directions).std(axis=0) * np.where(directions.sum(axis=0) < 0, -1, 1)
    table, columns = scores @ directions, directions.shape[1]
    chain, gain = fit_chain(table, count)
    calmness, today = chain.covariances[:, 0, 0].argsort().argsort(), chain.forecasts(table)[-1]
    order = np.argsort(-today, kind="stable")
    chain = Chain(chain.transition[np.ix_(order, order)], chain.means[order], chain.covariances[order])
    shares, own = chain.smoothed(table)[0], None
    spans = shares.sum(axis=0)
    if size <= _OWN_CORRELATIONS and not has_factors:
        means, covariances = weighted_moments(scores, shares)
        spread = np.sqrt(np.einsum("kii->ki", covariances))
        own = covariances / spread[:, None] / spread[:, :, None]
        # Shrink toward the whole history's correlations, which keeps the matrix positive definite when a regime has too
        # few periods for the number of assets.
        own += (correlation - own) * (size / (size + spans))[:, None, None]
    else:
        moments = [weighted_moments(column[:, None], shares) for column in scores.T]
        means, spread = np.hstack([m for m, _ in moments]), np.sqrt(np.hstack([v[..., 0] for _, v in moments]))
    volatility = spread * deviation * per_year**0.5
    drifts = means * deviation * per_year + volatility**2 / 2
    errors = (correlation if own is None else own) * volatility[:, None] * volatility[:, :, None]
    errors *= (per_year * (1 / spans - 1 / periods))[:, None, None]
    gaps = zip(drifts - spans @ drifts / periods, errors, strict=True)
    found = [prior.differences(*each) if prior else Posterior(*each, 0.0) for each in gaps]
    offsets = np.array([each.mean for each in found])
    return RegimeFit(
        names=[_NAMES[count][rank] for rank in calmness[order]],
        today=today[order],
        shares=spans / periods,
        rates=_generator(chain.transition) * per_year,
        offsets=offsets - spans @ offsets / periods,
        errors=np.array([each.errors for each in found]),
        volatility=volatility,
        correlations=own,
        evidence=2 * gain - (count - 1) * (count + columns * (columns + 3) / 2) * np.log(periods),
        chain=chain,
        centre=centre,
        components=directions / deviation[:, None],
    )


def _generator(transition: Array) -> Array:
    """Return the switching rates per period: the off-diagonal part of the transition matrix's logarithm.

    If regimes hardly outlast a period there may be no real logarithm, so eigenvalues are raised to at least 0.05.
    """
    sizes, modes = np.linalg.eig(transition)
    logs = np.log(np.where(sizes.real < 0.05, 0.05, sizes))
    return np.asarray((modes * logs @ np.linalg.inv(modes)).real.clip(0) * (1 - np.eye(len(sizes))))
