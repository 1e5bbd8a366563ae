"""The investor's preferences and limits, and the best instantaneous weights within them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.portfolio.binding import Binding, binding, refuse_contradiction
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.limits import TIGHT, Limits, times
from qpinn.portfolio.market import Risk
from qpinn.portfolio.quadratic import best_within
from qpinn.portfolio.specification import InvestorSpec


class Outlook(NamedTuple):
    """The instantaneous premiums (N, n) and risk of n assets at N states.

    Premiums that come from a solution include each asset's value as a hedge.
    """

    premiums: Array
    risk: Risk

    @classmethod
    def of(cls, premiums: Array, covariance: Array) -> Self:
        volatility = np.sqrt(np.einsum("nii->ni", covariance))
        matrix = covariance / volatility[:, None] / volatility[:, :, None]
        return cls(premiums, Risk(np.broadcast_to(volatility, premiums.shape), matrix))

    @classmethod
    def mixture(cls, chances: Array, parts: Sequence[Self]) -> Self:
        """Average the `parts`' premiums and covariances, for an investor who knows only their `chances` (parts, N)."""
        premiums = np.einsum("kn,kni->ni", chances, [each.premiums for each in parts])
        return cls.of(premiums, np.einsum("kn,knij->nij", chances, [each.covariance for each in parts]))

    @property
    def covariance(self) -> Array:
        volatility, matrix = self.risk
        return np.asarray(matrix * volatility[:, None] * volatility[:, :, None])


@dataclass(frozen=True)
class Mandate:
    """An investor's risk aversion, horizon and limits.

    `max_invested` caps the sum of the weights, and `max_weight` each one's absolute value. Any cap may be infinite. The
    other limits are as in a problem file, and can be applied once `on` has set the `assets`.
    """

    risk_aversion: float
    horizon: float
    allow_short: bool
    max_invested: float
    max_weight: float
    fully_invested: bool = False
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)
    limits: Sequence[str] = ()
    benchmark: Mapping[str, float] | None = None
    max_tracking_error: float = np.inf
    max_volatility: float = np.inf
    assets: Sequence[str] = ()

    def on(self, assets: Sequence[str]) -> Self:
        """Return the mandate for these assets. A former asset that is left out counts as zero in groups and limits, and
        its weight in the benchmark is shared among the others in proportion."""
        gone = set(self.assets) - set(assets)
        groups = {group: [name for name in own if name not in gone] for group, own in self.groups.items()}
        groups |= {name: [] for name in sorted(gone) if any(name in text for text in self.limits)}
        benchmark = self.benchmark
        if benchmark and gone & benchmark.keys():
            kept = {name: weight for name, weight in benchmark.items() if name not in gone}
            if (total := sum(kept.values())) <= 0:
                raise InputError("benchmark: none of its assets can be held in these dates. Choose others.")
            benchmark = {name: weight * sum(benchmark.values()) / total for name, weight in kept.items()}
        return replace(self, assets=assets, groups=groups, benchmark=benchmark)

    @property
    def bounds(self) -> tuple[float, float]:
        return -self.max_weight if self.allow_short else 0.0, self.max_weight

    @cached_property
    def constraints(self) -> Constraints:
        bounds = [None if np.isinf(end) else end for end in self.bounds]
        investor = InvestorSpec.check(self.investor_keys())
        return Constraints(dict.fromkeys(self.assets, bounds), investor, self.groups, {})

    @property
    def benchmark_weights(self) -> Array | None:
        return None if self.benchmark is None else np.array(self.constraints.benchmark)

    def exposures(self, assets: int) -> tuple[float, float]:
        """Return the least and the greatest total weight that an equally weighted portfolio of `assets` assets may
        have."""
        most = min(assets * self.bounds[1], self.max_invested)
        return (min(most, 1),) * 2 if self.fully_invested else (assets * self.bounds[0], most)

    def is_spent(self, weights: Array) -> bool:
        return self.fully_invested or bool(weights.sum() > self.max_invested - TIGHT)

    def limits_on(self, risk: Risk) -> Limits:
        """Return the limits in terms of exposures. An exposure is a weight times its asset's volatility."""
        return self.constraints.at(_timeless(risk), risk)

    def check(self, outlook: Outlook) -> None:
        """Refuse limits that contradict each other at any of the outlook's states."""
        limits = self.limits_on(outlook.risk)
        if not limits.admit(self._best_exposures(outlook, limits)).all():
            refuse_contradiction(self.constraints, _timeless(outlook.risk), outlook.risk)

    def best_weights(self, outlook: Outlook) -> Array:
        """Return the weights that maximise `gain` within the limits, at each state."""
        exposures = self._best_exposures(outlook, self.limits_on(outlook.risk))
        return np.asarray(exposures / outlook.risk.volatility).clip(*self.bounds)

    def _best_exposures(self, outlook: Outlook, limits: Limits) -> Array:
        premiums, (volatility, matrix) = outlook
        return best_within(matrix, premiums / volatility / self.risk_aversion, limits)

    def gain(self, outlook: Outlook, weights: Array) -> Array:
        """Return the annual certainty-equivalent excess return of holding these weights (N, n)."""
        exposures = weights * outlook.risk.volatility
        variance = (exposures * times(outlook.risk.matrix, exposures)).sum(axis=1)
        return np.asarray((weights * outlook.premiums).sum(axis=1) - self.risk_aversion * variance / 2)

    def binding(self, outlook: Outlook) -> list[Binding]:
        """Return the limits that bind, for an outlook of a single state."""
        volatility = outlook.risk.volatility

        def best(limits: Limits) -> tuple[Array, Array]:
            return (exposures := self._best_exposures(outlook, limits)), self.gain(outlook, exposures / volatility)

        return binding(self.constraints.named, self.limits_on(outlook.risk), volatility[0], best)

    def investor_keys(self) -> dict[str, Any]:
        # Leave out a cap that full investment already implies, or it would be reported as binding.
        most = np.inf if self.fully_invested and self.max_invested >= 1 else self.max_invested
        caps = {
            "max_invested": most,
            "max_tracking_error": self.max_tracking_error,
            "max_volatility": self.max_volatility,
        }
        others = {"limits": ["total = 1"] * self.fully_invested + list(self.limits), "benchmark": self.benchmark}
        given = {key: cap for key, cap in caps.items() if np.isfinite(cap)} | {k: v for k, v in others.items() if v}
        return {"risk_aversion": self.risk_aversion} | given

    def asset_keys(self) -> dict[str, Any]:
        return {"bounds": list(self.bounds)} if np.isfinite(self.bounds).any() else {}


def _timeless(risk: Risk) -> dict[str, Array]:
    return {"t": np.zeros(len(risk.volatility))}
