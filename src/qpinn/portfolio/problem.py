"""A portfolio problem: from its description to equations, and from a solved model to value and allocation."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, multiply, power, substitute
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.general_utility import FormulaInvestor
from qpinn.portfolio.hjb import HJB, Setting
from qpinn.portfolio.market import State, require
from qpinn.portfolio.posedness import refuse_infinite_value
from qpinn.portfolio.reach import Reach
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.base import Answers, Equations, Problem, Readout
from qpinn.problems.domain import Axis, box_of, probe_points

_BOX_DEVIATIONS = (4.0, 5.0, 6.5, 8.0)
_PROBES = 1024


class Portfolio(Problem):
    """The best expected utility over all ways of trading the assets and cash, at time `t` with wealth `x`.

    The keywords are the keys of a problem file, with a dict for each table:

        Portfolio(
            horizon=1,
            investor={"risk_aversion": 3},
            market={"rate": 0.02},
            assets={"stock": {"drift": 0.07, "volatility": 0.2}},
        )
    """

    kind = "portfolio"

    def __init__(self, **keys: Any) -> None:
        self.spec = spec = PortfolioSpec.check(keys)
        self.dynamics = dynamics = Dynamics(spec)
        investor = dynamics.investor
        self._wealth = [investor.wealth_axis] if investor.wealth_axis else []
        self._stated_axes = [*dynamics.factor_axes, *self._wealth, *dynamics.parameter_axes]
        self.inputs = ("t", *(axis.name for axis in self._stated_axes))
        self.ranges = {"t": (0.0, float(dynamics.horizon(dynamics.survey(128)).max())), "x": (0.0, np.inf)}
        self.ranges |= {axis.name: (axis.low, axis.high) for axis in self._stated_axes}
        self.defaults = {"t": 0.0} | ({} if self._wealth else {"x": 1.0})
        self.defaults |= {name: factor.start for name, factor in spec.factors.items() if factor.start is not None}
        self.widenings = len(_BOX_DEVIATIONS) - 1 if spec.factors or self._wealth else 0

    @cached_property
    def reach(self) -> Reach:
        return Reach(self.dynamics)

    @cached_property
    def axes(self) -> list[Axis]:
        """Of t/T and the factors, with the origins of those that the model sees on a logarithmic scale."""
        return [self.reach.time_axis(), *self.reach.axes]

    @property
    def coordinates(self) -> tuple[Node, ...]:  # type: ignore[override]
        investor = self.dynamics.investor
        return (
            substitute(self.axes[0].formula, {"t": multiply("t", power(self.dynamics.horizon_formula, -1.0))}),
            *(axis.formula for axis in self.axes[1:]),
            *([investor.coordinate] if isinstance(investor, FormulaInvestor) else []),
            *(axis.formula for axis in self.dynamics.parameter_axes),
        )

    def frame(self) -> dict[str, Any]:
        investor = self.dynamics.investor
        wealth = {"wealth": investor.frame()} if isinstance(investor, FormulaInvestor) else {}
        return {"origins": [axis.origin for axis in self.axes], **wealth}

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        stated = [Axis("t", 0, 1), *self.dynamics.factor_axes]
        self.axes = [replace(axis, origin=origin) for axis, origin in zip(stated, frame["origins"], strict=True)]
        if isinstance(self.dynamics.investor, FormulaInvestor):
            self.dynamics.investor.adopt_frame(frame["wealth"])

    def to_dict(self) -> dict[str, Any]:
        return self.spec.model_dump(exclude_defaults=True)

    def check_posed(self) -> None:
        refuse_infinite_value(self.dynamics, self.reach.edges)
        if self._wealth:
            self.reach.wealth_span(_BOX_DEVIATIONS[0])

    def _state(self, axes: list[Axis], points: Array) -> dict[str, Array]:
        """From coordinates on these axes, the first of which is t/T."""
        state = {axis.name: axis.value(column) for axis, column in zip(axes, points.T, strict=True)}
        return state | {"t": state["t"].clip(0, 1) * self.dynamics.horizon(state)}

    def equations(self, widening: int = 0) -> Equations:
        spans = self.reach.spans(self.axes[1:], _BOX_DEVIATIONS[widening])
        spans += [self.reach.wealth_span(_BOX_DEVIATIONS[widening], strict=False)] if self._wealth else []
        axes = [self.axes[0], *(span.axis for span in spans), *self.dynamics.parameter_axes]

        def setting(points: Array) -> Setting:
            state = self._state(axes, points)
            return self.setting(state, state.pop("x", None))

        box = box_of(axes)
        return Equations(box, (HJB(box, spans, self.dynamics.hamiltonian, setting, self.axes[0]),))

    def setting(self, state: State, coordinate: Array | None = None) -> Setting:
        """With the factors' drift and volatility in the model's coordinates."""
        own = self.dynamics.setting(state, coordinate)
        return own._replace(market=own.market.in_coordinates(self.axes[1:], state))

    def gauge(self, rng: np.random.Generator) -> Readout[Array]:
        axes = [replace(self.axes[0], high=self.dynamics.investor.last_time(1.0)), *self._stated_axes]
        state = {"x": np.ones(_PROBES)} | self._state(axes, probe_points(box_of(axes), _PROBES, rng))
        setting = self.setting(state)

        def convert(derivatives: Array) -> Array:
            jet, choice, outlook = self.dynamics.policy(setting, state["x"], derivatives)
            spending = [] if outlook.consumption is None else [np.log(np.abs(outlook.consumption))]
            # A value that does not rise, or is not concave, in wealth is no answer.
            sound = np.where((choice.aversion > 0) & (jet.slope > -1), 0.0, np.nan)
            return np.column_stack(
                [setting.baseline.sensitivity * jet.f + sound, choice.exposure / setting.per_weight, *spending]
            )

        return Readout(self.model_points(state), self.dynamics.hamiltonian.policy_orders, convert)

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        state = {name: np.array([value]) for name, value in point.items()}
        remaining = self.dynamics.horizon(state) - state["t"]
        return self.dynamics.investor.value_formula(state, remaining, multiply(float(remaining[0]), output))

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        dynamics = self.dynamics
        horizon = dynamics.horizon(at)
        require(at["t"] <= horizon, at, "t", "it is past the horizon", "Give an earlier time.")
        fault = "with no bequest, consumption grows without bound this near the horizon"
        require(at["t"] <= dynamics.investor.last_time(horizon), at, "t", fault, "Give an earlier time.")
        setting = self.setting(at)

        def by_asset(weights: Array) -> dict[str, Array]:
            return dict(zip(dynamics.market.assets, weights.T, strict=True))

        def convert(derivatives: Array) -> Answers:
            jet, choice, outlook = dynamics.policy(setting, at["x"], derivatives)
            unhedged = dynamics.hamiltonian.choose(setting, jet, hedging=False) if dynamics.factor_axes else choice
            weights, myopic = (each.exposure / setting.per_weight for each in (choice, unhedged))
            return {
                "value": outlook.value,
                "certainty_equivalent": outlook.certainty_equivalent,
                "allocation": by_asset(weights),
                "cash": 1 - weights.sum(axis=1),
                **({} if outlook.consumption is None else {"consumption": outlook.consumption}),
                "myopic": by_asset(myopic),
                "hedging": by_asset(weights - myopic),
            }

        return Readout(self.model_points(at), dynamics.hamiltonian.policy_orders, convert)
