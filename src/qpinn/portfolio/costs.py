"""Proportional trading costs: the problems that can have them, and what a trade to a band does to the weights."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.formulas.expressions import Node, names_in
from qpinn.formulas.parser import parse
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.values.quantities import COST
from qpinn.values.reader import read

_ROUNDING = 1e-12


class Trade(NamedTuple):
    """A trade. `weights` (N, assets) are the weights after it. The `amounts` bought, and the `wealth` left after costs,
    are shares of the wealth before it."""

    weights: Array
    amounts: Array
    wealth: Array


def read_costs(spec: PortfolioSpec, names: Mapping[str, Node]) -> Array:
    """Each asset's proportional cost, which is zero if none is given."""
    costs = []
    for name, asset in spec.assets.items():
        cost = parse(asset.cost or 0.0, names, key := f"assets.{name}.cost")
        if not isinstance(cost, float):
            raise InputError(f"{key}: it must be a constant, and depends on {quoted(min(names_in(cost)))}. Fix that.")
        costs.append(read(key, cost, COST))
    return np.array(costs)


def unsupported(spec: PortfolioSpec) -> str | None:
    """The first part of a problem that cannot be solved together with costs, in words."""
    investor, assets, factors = spec.investor, len(spec.assets), len(spec.factors)
    parts = {
        "an income": spec.income,
        "jumps": spec.jumps,
        "regimes": spec.regimes,
        "linear limits": investor.limits,
        "a cap on risk": investor.max_volatility is not None or investor.max_tracking_error is not None,
        "a utility formula": investor.utility is not None,
        "eis": investor.eis is not None,
        "consumption": investor.consumption,
        "mortality": investor.mortality is not None,
        "a ranged parameter": any(isinstance(value, list) for value in spec.parameters.values()),
        f"{assets} assets": assets > 2,
        f"{factors} factors": factors > 1,
        "two assets and a factor": assets + factors > 2,
    }
    return next((words for words, is_given in parts.items() if is_given), None)


def read_limits(spec: PortfolioSpec, constraints: Constraints) -> tuple[Array, float]:
    """Each asset's lowest and highest weight (assets, 2), and the limit on their sum, each tightened by the others."""
    keys = [f"assets.{name}.bounds" for name in spec.assets]
    bounds, total = list(zip(constraints.low, constraints.high, strict=True)), constraints.total
    for key, ends in [*zip(keys, bounds, strict=True), ("investor.max_invested", (total,))]:
        if moving := set().union(*map(names_in, ends)):
            raise InputError(f"{key}: with trading costs it cannot depend on {quoted(min(moving))}. Give constants.")
    low, high = np.array(bounds, float).T
    if (low < 0).any():
        key = keys[int(low.argmin())]
        raise InputError(f"{key}: trading costs cannot be solved with short sales. Give bounds = [0, 1].")
    if (most := min(float(high.sum()), float(total))) > 1 + _ROUNDING:  # type: ignore[arg-type]
        key, remedy = (keys[0], "bounds = [0, 1]") if len(keys) == 1 else ("investor.max_invested", "max_invested = 1")
        raise InputError(f"{key}: trading costs cannot be solved with borrowing. Give {remedy}.")
    return np.column_stack([low, np.minimum(high, most - low.sum() + low)]), min(most, 1.0)


def trade(held: Array, low: Array, high: Array, costs: Array, least: Array, total: Array | float) -> Trade:
    """Trade each of the weights `held` (N, assets) to the nearest point of its band, paying the costs from cash.

    The band's edges are only as accurate as the tolerance, so the weights may then sum to more than `total`. If so,
    purchases are cut first, and then holdings above the `least` weights.
    """
    wealth = np.ones((len(held), 1))
    # Iterate to a fixed point in the wealth after costs. Each round multiplies the error by about the cost.
    for _ in range(100):
        after = held.clip(low * wealth, high * wealth)
        if (after.sum(axis=1, keepdims=True) > total * wealth).any():
            for floor in (np.maximum(held, least * wealth), least * wealth):
                room, excess = (after - floor).clip(0), after.sum(axis=1, keepdims=True) - total * wealth
                after = after - room * (excess / room.sum(axis=1, keepdims=True).clip(_ROUNDING)).clip(0, 1)
        before, wealth = wealth, 1 - np.abs(after - held) @ costs[:, None]
        if not np.abs(wealth - before).max(initial=0) > 1e-15:
            break
    amounts = np.where(np.abs(after - held) < _ROUNDING, 0.0, after - held)
    return Trade((held + amounts) / wealth, amounts, wealth[:, 0])
