"""Limits on the fractions of wealth."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node
from qpinn.formulas.parser import parse
from qpinn.portfolio.market import State, column, columns, require
from qpinn.portfolio.specification import PortfolioSpec


class Bounds(NamedTuple):
    low: Array  # (N, assets)
    high: Array  # (N, assets)
    total: Array  # (N,)


class Constraints:
    """Each asset's `bounds`, and `max_invested` on their sum."""

    def __init__(self, spec: PortfolioSpec, names: Mapping[str, Node]) -> None:
        self._keys = [f"assets.{name}.bounds" for name in spec.assets]
        pairs: list[Any] = [asset.bounds or (None, None) for asset in spec.assets.values()]
        self.low, self.high = (
            [
                none if pair[side] is None else parse(pair[side], names, key)
                for pair, key in zip(pairs, self._keys, strict=True)
            ]
            for side, none in enumerate((-np.inf, np.inf))
        )
        cap = spec.investor.max_invested
        self.total = np.inf if cap is None else parse(cap, names, "investor.max_invested")
        self.formulas = [limit for limit in (*self.low, *self.high, self.total) if limit not in (-np.inf, np.inf)]
        self.exist = bool(self.formulas)

    def at(self, state: State) -> Bounds | None:
        return (
            Bounds(columns(self.low, state), columns(self.high, state), column(self.total, state))
            if self.exist
            else None
        )

    def check(self, state: State) -> None:
        if (bounds := self.at(state)) is None:
            return
        for key, low, high in zip(self._keys, bounds.low.T, bounds.high.T, strict=True):
            require(low <= high, state, key, "no weight lies within them", "Write [low, high] with low at most high.")
        fault = "no portfolio meets the limits, as the assets' lower bounds add up to more"
        require(
            bounds.low.sum(axis=1) <= bounds.total + 1e-12,
            state,
            "investor.max_invested",
            fault,
            "Raise it, or lower them.",
        )
