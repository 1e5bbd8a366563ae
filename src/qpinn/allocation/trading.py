"""Trading costs and holdings in an estimated market, and the exact no-trade band where it can be solved."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array
from qpinn.calibration.estimates import Estimates
from qpinn.calibration.mandate import Mandate
from qpinn.errors import InputError, choose
from qpinn.market_data.account import listed
from qpinn.portfolio.costs import unsupported
from qpinn.portfolio.no_trade import outline
from qpinn.portfolio.problem import Portfolio
from qpinn.solution.solution import Solution
from qpinn.values.quantities import COST, TURNOVER, WEIGHT, Figure
from qpinn.values.reader import Reader

EXACT, APPROXIMATE = "exact", "small-cost approximation"

USUAL_COST = 0.001

Costs = Figure | Mapping[str, Figure]
"""A proportional cost: one for all assets, or a dict by asset in which the name '' stands for the rest."""


@dataclass(frozen=True)
class Friction:
    """The costs and the limit on trading.

    `cost` is paid on each unit traded, and is one number or a dict by asset. If `is_banded`, the policy allows for it
    with a no-trade band. `max_turnover` is the most that may be bought and sold in a year, as a share of wealth.
    """

    cost: float | dict[str, float]
    is_banded: bool
    max_turnover: float

    @classmethod
    def read(
        cls, cost: Costs, trading_cost: Costs | None, max_turnover: Figure | None, assets: Sequence[str], reader: Reader
    ) -> Self:
        paid = _read_costs("cost", cost, assets, reader, USUAL_COST)
        if trading_cost is not None:
            if (banded := _read_costs("trading cost", trading_cost, assets, reader, None)) != paid != USUAL_COST:
                raise InputError("--cost: with --trading-cost, the backtest pays that. Leave --cost out.")
            paid = banded
        most = math.inf if max_turnover is None else reader.number("max turnover", max_turnover, TURNOVER)
        return cls(paid, trading_cost is not None and paid != 0, most)

    @property
    def restricts_trading(self) -> bool:
        """Whether the policy may stop short of its targets."""
        return self.is_banded or self.max_turnover < math.inf

    def costs_of(self, assets: Sequence[str]) -> Array:
        return np.array([self.cost[name] if isinstance(self.cost, dict) else self.cost for name in assets])

    def charged(self, assets: Sequence[str]) -> Array:
        """Return the costs that the policy allows for, which are zero unless it `is_banded`."""
        return self.costs_of(assets) * self.is_banded


def _read_costs(
    key: str, given: Costs, assets: Sequence[str], reader: Reader, rest: float | None
) -> float | dict[str, float]:
    """Read one cost, or a dict of them by asset. `rest` is the default for assets that the dict does not name."""
    if not hasattr(given, "items"):
        return reader.number(key, given, COST)
    named = {name: reader.number(f"{key} {name}".strip(), value, COST) for name, value in given.items()}
    rest = named.pop("", rest)
    costs = dict.fromkeys(assets, rest) | {choose(key, name, assets): value for name, value in named.items()}
    if missing := [name for name, value in costs.items() if value is None]:
        raise InputError(f"{key}: none is given for {listed(missing)}. Name each, or also give one without a name.")
    return costs if named else rest  # type: ignore[return-value]


def cost_in_words(cost: float | dict[str, float]) -> str:
    ends = sorted({min(cost.values()), max(cost.values())}) if isinstance(cost, dict) else [cost]
    return f"{' to '.join(f'{1e4 * each:g}' for each in ends)} basis points"


@dataclass(frozen=True)
class Trading:
    """Today's trades from the holdings to the no-trade band. `Allocation` describes the fields, under `trading`."""

    method: str
    note: str
    holdings: dict[str, float]
    targets: dict[str, float]
    band: dict[str, list[float]]
    region: dict[str, list[float]] | None
    trades: dict[str, float]
    cost: float


def read_holdings(
    given: Mapping[str, Any], assets: Sequence[str], mandate: Mandate, reader: Reader
) -> dict[str, float]:
    """Read and check the weights held today. An asset that is not named has the weight zero."""
    holdings = dict.fromkeys(assets, 0.0)
    for name, value in given.items():
        if str(name).lower() == "cash" and name not in holdings:
            raise InputError("holdings: cash is what the assets leave. Name the assets alone.")
        share = reader.number(f"holdings {name}", value, WEIGHT)
        if share < 0 and not mandate.allow_short:
            raise InputError(f"holdings: {name} is short. Add --allow-short, or give a share from 0.")
        holdings[choose("holdings", name, assets)] = share
    most = max(mandate.max_invested, 1) if mandate.max_invested < math.inf else 10
    if (total := sum(holdings.values())) > most + 1e-6:
        raise InputError(
            f"holdings: they add up to {total:.6g} times wealth. Write 40% as 0.4; if you borrow, raise --max-invested."
        )
    return holdings


def beyond_exact(free: Portfolio, mandate: Mandate, friction: Friction) -> str | None:
    """Return, in words, the feature that keeps the no-trade band from being solved exactly, or None if there is
    none."""
    assets = free.dynamics.market.assets
    parts = {
        "short sales": mandate.allow_short,
        "borrowing": mandate.exposures(len(assets))[1] > 1,
        "an asset named t or x": {"t", "x"} & set(assets),
        "a limit on turnover": friction.max_turnover < math.inf,
    }
    return unsupported(free.spec) or next((words for words, is_given in parts.items() if is_given), None)


def with_costs(fit: Estimates, costs: Array, holdings: Mapping[str, float]) -> Portfolio:
    keys = fit.problem_keys()
    for (name, asset), cost in zip(keys["assets"].items(), costs.tolist(), strict=True):
        asset |= {"cost": cost, "start": holdings.get(name, 0.0)}
    return Portfolio(**keys)


def exact_band(solution: Solution, assets: Sequence[str]) -> Callable[[dict[str, float], Array, float], Array]:
    """Return a function like `SmallCostBand.weights` that trades to the solution's exact band. It ignores `most`."""

    def weights(state: dict[str, float], held: Array, most: float) -> Array:
        trades = solution.evaluate(state | dict(zip(assets, held.tolist(), strict=True)))["trades"]
        return np.asarray(held + list(trades.values()))

    return weights


def region_of(solution: Solution, assets: Sequence[str]) -> dict[str, list[float]]:
    ring = outline(solution.allocation, assets, np.zeros(1), 200)[0]
    return {name: [float(own.min()), float(own.max())] for name, own in zip(assets, ring.T, strict=True)}
