"""A portfolio problem with trading costs. Its policy is a no-trade band, and a query includes the present weights."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, add, apply, multiply, power
from qpinn.portfolio.costs import Trade, read_limits, trade, unsupported
from qpinn.portfolio.frictionless import Frictionless
from qpinn.portfolio.holding import SIGNS, HoldingHJB
from qpinn.portfolio.market import State, column, require
from qpinn.problems.base import VALUE, Answers, Equations, Readout
from qpinn.problems.singular import SingularProblem

# The amount by which the sum of the weights may exceed 1, to allow for rounded input.
_ROUNDED = 1e-6


class WithCosts(Frictionless, SingularProblem):
    """A portfolio problem with proportional trading costs. The value is U(x exp(f)), and f is the field `value`.

    Each asset has two more fields, the edges of its no-trade band: the weight up to which it is bought, and that down
    to which it is sold. With two assets, an edge depends on the other asset's weight, and is valid whether or not that
    asset is traded too.
    """

    def __init__(self, **keys: Any) -> None:
        super().__init__(**keys)
        spec, dynamics = self.spec, self.dynamics
        self.assets = self.shares = assets = dynamics.market.assets
        if part := unsupported(spec):
            raise InputError(
                f"assets.{assets[int(dynamics.costs.argmax())]}.cost: trading costs cannot be solved with {part}. They "
                "can for the utility of final wealth, with one asset and up to one factor, or with two assets and none."
            )
        if taken := set(assets) & {"t", "x"}:
            raise InputError(f"assets.{min(taken)}: a query gives its weight by name, and that is taken. Rename it.")
        self.limits, self.total = read_limits(spec, dynamics.constraints)
        self.inputs += assets
        self.ranges = {**self.ranges, **dict.fromkeys(assets, (0.0, 1.0))}
        self.defaults = {**self.defaults, **{name: asset.start or 0.0 for name, asset in spec.assets.items()}}
        if not all(self.defaults[name] >= 0 for name in assets) or sum(map(self.defaults.get, assets)) > 1 + _ROUNDED:  # type: ignore[arg-type]
            raise InputError("assets: each start is a share of wealth. Give ones from 0 that add up to at most 1.")
        self.edge_names = [(f"{name}.low", f"{name}.high") for name in assets]
        self.fields = (VALUE, *(name for pair in self.edge_names for name in pair))
        self.usual_tolerance = 1e-2 if len(assets) > 1 else 5e-3 if spec.factors else 1e-3

    @property
    def has_forced_trades(self) -> bool:
        """Whether changes in prices can take the weights past a limit, and so force a trade."""
        return bool(((self.limits > 0) & (self.limits < 1)).any() or self.total < 1)

    @cached_property
    def equation(self) -> HoldingHJB:
        aversion = float(column(self.dynamics.investor.aversion, {"t": np.zeros(1)})[0])
        return HoldingHJB(self.dynamics, aversion, self.ranges["t"][1], self.limits, self.total)

    @property
    def coordinates(self) -> tuple[Node, ...]:  # type: ignore[override]
        return (*super().coordinates, *self.assets)

    def inputs_of(self, field: str) -> dict[str, Node]:
        inputs = super().inputs_of(VALUE)
        if field == VALUE:
            return inputs
        place, side = self._edge(field)
        own, cost = self.assets[place], SIGNS[side] * float(self.dynamics.costs[place])
        del inputs[own]
        invariant = power(add(1.0, multiply(cost, own)), -1.0)
        return inputs | {other: multiply(other, invariant) for other in self.assets if other != own}

    def _edge(self, field: str) -> tuple[int, int]:
        return next((place, names.index(field)) for place, names in enumerate(self.edge_names) if field in names)

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        state = {name: np.array([value]) for name, value in point.items()}
        return self.dynamics.investor.value_formula(state, self.dynamics.horizon(state) - state["t"], output)

    def field_formula(self, field: str, point: Mapping[str, float], output: Node) -> Node:
        if field == VALUE:
            return self.value_formula(point, output)
        low, high = self.limits[self._edge(field)[0]].tolist()
        return apply("min", apply("max", output, low), high)

    def equations(self) -> Equations:
        raise InputError("A problem with trading costs has no residual to train on. Use qpinn.solve, as it is.")

    def edge_points(self, state: State) -> dict[str, Array]:
        """The input points of each edge's model, by field name: for each asset, the low edge and then the high one."""
        return {name: self.model_points(state, name) for names in self.edge_names for name in names}

    def best_trade(self, held: Array, edges: Array, margins: Array | None = None) -> tuple[Trade, Array, Array]:
        """The optimal trade from the weights `held` (N, assets), and the band's low and high weights.

        `edges` are the outputs of the edges' models at those weights. `margins` (N, assets + 1) tighten each asset's
        limits and the limit on their sum, except for limits of 0 or 1.
        """
        (least, most), total = self.limits.T, np.asarray(self.total)
        if margins is not None:
            room = np.minimum(margins[:, :-1], (most - least) / 2)
            least, most = least + room * (least > 0), most - room * (most < 1)
            total = np.maximum(total - margins[:, -1:] * (total < 1), least.sum(axis=1, keepdims=True))
        low, high = (edges[side::2].T.clip(least, most) for side in (0, 1))
        # A weight cannot exceed 1 less the other weight, so a high edge above that means that the asset is never sold.
        others = held.sum(axis=1, keepdims=True) - held
        high = np.maximum(np.where(high >= 1 - others, most, high), low)
        found = trade(held, low, high, self.dynamics.costs, least, total)
        high = np.minimum(high, 1 - others / found.wealth[:, None])
        return found, np.minimum(low, found.weights), np.maximum(high, found.weights)

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        held, investor = np.column_stack([at[name] for name in self.assets]), self.dynamics.investor
        fault, remedy = "the weights add up to more than 1", "Give shares of wealth, with no borrowing."
        require(held.sum(axis=1) <= 1 + _ROUNDED, at, " and ".join(self.assets), fault, remedy)
        held = held / held.sum(axis=1, keepdims=True).clip(1)
        baseline = investor.baseline(at, self.dynamics.horizon(at) - at["t"])

        def by_asset(weights: Array) -> dict[str, Array]:
            return dict(zip(self.assets, weights.T, strict=True))

        def convert(read: Array) -> Answers:
            found, low, high = self.best_trade(held, read[1:])
            valuation = investor.valuation(baseline, at["x"], read[0], 0 * read[0])
            return {
                "value": valuation.value,
                "certainty_equivalent": valuation.certainty_equivalent,
                "allocation": by_asset(found.weights),
                "cash": (1 - found.weights.sum(axis=1)).round(14) + 0.0,
                "band": {name: [low[:, k], high[:, k]] for k, name in enumerate(self.assets)},
                "trades": by_asset(found.amounts),
                "cost": np.abs(found.amounts) @ self.dynamics.costs,
            }

        return Readout(self.model_points(at), (order_of(len(self.inputs)),), convert, others=self.edge_points(at))
