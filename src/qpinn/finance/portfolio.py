"""A portfolio problem: from its description to equations, and from a solved model to value and allocation."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.errors import InputError
from qpinn.finance.hjb import HJB, Setting, best_exposure, tilt
from qpinn.finance.market import Market, State, column, require
from qpinn.finance.reach import Reach
from qpinn.finance.specification import PortfolioSpec
from qpinn.limits import MAX_INPUTS
from qpinn.problems.base import Answers, Equations, Problem, Readout
from qpinn.problems.domain import Axis, box_of, probe_points, survey_points
from qpinn.problems.expressions import Node, add, apply, evaluate, multiply, power, substitute
from qpinn.problems.formulas import parse
from qpinn.problems.schema import declare

_BOX_DEVIATIONS = (4.0, 5.0, 6.5, 8.0)
_PROBES = 1024


class Portfolio(Problem):
    """The best E[U(X_T)] over all ways of trading the assets and cash, at time `t` with wealth `x`.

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
        names: dict[str, Node] = {"t": "t", "x": "x"}
        self._factor_axes = [Axis(name, *factor.range) for name, factor in spec.factors.items()]
        self._parameter_axes = []
        for name, value in spec.parameters.items():
            declare(names, name, value if isinstance(value, float) else name, f"parameters.{name}")
            if not isinstance(value, float):
                # Over a wide positive range, a parameter usually acts through its ratios.
                low, high = value
                self._parameter_axes.append(Axis(name, low, high, origin=0.0 if 0 < 3 * low <= high else None))
        parameters = {name: names[name] for name in spec.parameters}
        for name in spec.factors:
            declare(names, name, name, f"factors.{name}")
        del names["x"]

        self._stated_axes = self._factor_axes + self._parameter_axes
        self.inputs = ("t", *(axis.name for axis in self._stated_axes))
        if len(self.inputs) > MAX_INPUTS:
            raise InputError(
                f"factors: with time and the ranged parameters there are more than {MAX_INPUTS}. Remove some."
            )
        self._horizon = parse(spec.horizon, parameters, "horizon")
        self._risk_aversion = parse(spec.investor.risk_aversion, parameters, "investor.risk_aversion")
        self.market = Market(spec, names)
        self.coordinates = (multiply("t", power(self._horizon, -1.0)), *(axis.formula for axis in self._stated_axes))

        survey = survey_points([Axis("t", 0, 1), *self._stated_axes], 128)
        for key, formula in (("horizon", self._horizon), ("investor.risk_aversion", self._risk_aversion)):
            values = column(formula, survey)
            require(np.isfinite(values) & (values > 0), survey, key, "it is not positive", "Give a positive number.")
        survey["t"] = survey["t"] * self.horizon(survey)
        self.market.check(survey)

        self.ranges = {"t": (0.0, float(self.horizon(survey).max())), "x": (0.0, np.inf)}
        self.ranges |= {axis.name: (axis.low, axis.high) for axis in self._stated_axes}
        self.defaults = {"t": 0.0, "x": 1.0} | {n: f.start for n, f in spec.factors.items() if f.start is not None}
        self.widenings = len(_BOX_DEVIATIONS) - 1 if spec.factors else 0
        correlated = self.market.correlation(survey)[:, len(spec.assets) :, len(spec.assets) :].any(axis=0)
        self._correlated_factors = [(int(i), int(j)) for i, j in np.argwhere(np.triu(correlated))]

    def to_dict(self) -> dict[str, Any]:
        return self.spec.model_dump(exclude_defaults=True)

    def horizon(self, state: State) -> Array:
        return column(self._horizon, state)

    def _setting(self, state: State) -> Setting:
        horizon = self.horizon(state)
        return Setting(self.market.at(state), horizon, horizon - state["t"], column(self._risk_aversion, state))

    def _state(self, points: Array) -> State:
        state = {axis.name: axis.value(points[:, j]) for j, axis in enumerate(self._stated_axes, 1)}
        return {"t": points[:, 0] * self.horizon({"t": points[:, 0]} | state)} | state

    @cached_property
    def _reach(self) -> Reach:
        def myopic_tilt(state: State) -> Array:
            setting = self._setting(state)
            return tilt(setting, best_exposure(setting, np.zeros_like(setting.market.factor_drift))[0])

        return Reach(self.market, self._stated_axes, self.horizon, myopic_tilt)

    def equations(self, widening: int = 0) -> Equations:
        spans = self._reach.spans(_BOX_DEVIATIONS[widening]) if self.market.factors else []
        box = box_of([Axis("t", 0, 1), *(span.axis for span in spans), *self._parameter_axes])
        return Equations(box, (HJB(box, spans, self._correlated_factors, lambda p: self._setting(self._state(p))),))

    def _policy(self, points: Array, setting: Setting) -> Readout[tuple[Array, Array]]:
        """f, and the weights (N, assets)."""

        def convert(derivatives: Array) -> tuple[Array, Array]:
            growth, *_ = scaled = setting.remaining * derivatives
            return growth, best_exposure(setting, scaled[1:].T)[0] / setting.market.volatility

        axes = [(), *((1 + j,) for j in range(len(self.market.factors)))]
        return Readout(points, tuple(order_of(len(self.inputs), *each) for each in axes), convert)

    def gauge(self, rng: np.random.Generator) -> Readout[Array]:
        points = probe_points(box_of([Axis("t", 0, 1), *self._stated_axes]), _PROBES, rng)
        setting = self._setting(self._state(points))
        policy = self._policy(points, setting)

        def convert(derivatives: Array) -> Array:
            growth, weights = policy.convert(derivatives)
            # The larger of the relative errors in the value and in the certainty equivalent.
            return np.column_stack([np.maximum(1, np.abs(1 - setting.risk_aversion)) * growth, weights])

        return Readout(points, policy.orders, convert)

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        growth = multiply(add(substitute(self._horizon, point), -point["t"]), output)
        exponent = 1 - float(evaluate(self._risk_aversion, point))
        if exponent == 0:
            return add(float(np.log(point["x"])), growth)
        return multiply(point["x"] ** exponent / exponent, apply("exp", multiply(exponent, growth)))

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        setting = self._setting(at)
        require(setting.remaining >= 0, at, "t", "it is past the horizon", "Give an earlier time.")
        policy = self._policy(self.model_points(at), setting)

        def by_asset(weights: Array) -> dict[str, Array]:
            return dict(zip(self.market.assets, weights.T, strict=True))

        def convert(derivatives: Array) -> Answers:
            growth, weights = policy.convert(derivatives)
            _, myopic = policy.convert(np.zeros_like(derivatives))
            sure, exponent = at["x"] * np.exp(growth), 1 - setting.risk_aversion
            return {
                "value": np.where(exponent == 0, np.log(sure), sure**exponent / exponent),
                "certainty_equivalent": sure,
                "allocation": by_asset(weights),
                "cash": 1 - weights.sum(axis=1),
                "myopic": by_asset(myopic),
                "hedging": by_asset(weights - myopic),
            }

        return Readout(policy.points, policy.orders, convert)
