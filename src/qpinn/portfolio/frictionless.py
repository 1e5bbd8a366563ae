"""From a portfolio's description to equations, and from a solved model to value and allocation."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.formulas.expressions import Node, multiply, substitute, to_text
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_PRODUCT_INPUTS
from qpinn.portfolio.binding import binding
from qpinn.portfolio.dynamics import Dynamics, Policy
from qpinn.portfolio.edges import factor_edges, refuse_unsound_utility
from qpinn.portfolio.evolution import HJB
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.limits import Limits
from qpinn.portfolio.market import column, require
from qpinn.portfolio.plausibility import implausible_keys
from qpinn.portfolio.posedness import refuse_infinite_value
from qpinn.portfolio.post_jump import jump_maps
from qpinn.portfolio.sampling import draw_test_states
from qpinn.portfolio.saving import SavingHJB
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.base import Answers, Equations, Model, Ranges, Readout
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import EvolvingProblem, Maps, after_jump
from qpinn.solving.truncation.coordinates import smooth_axes
from qpinn.solving.truncation.region import find_region
from qpinn.solving.truncation.residual import all_at_once
from qpinn.values.quantities import MONEY, VARIABLE, YEARS, Quantity

# The utility must be valid at any wealth within four standard deviations. This is 4^2/2, in the region's measure of
# rarity: minus the log of the probability.
_RARE = 8.0
# Where the policy is abrupt, the error must still be within this many tolerances, since simulated paths pass there.
_ROUGH = 20


class Frictionless(EvolvingProblem):
    """A `Portfolio` whose assets are traded for free."""

    kind, is_simulated = "portfolio", True

    abrupt: Sequence[Ranges] = ()
    """The regions in which the optimal policy changes too abruptly to be approximated within the tolerance."""

    def __init__(self, **keys: Any) -> None:
        self.spec = spec = PortfolioSpec.check(keys, VARIABLE)
        self.dynamics = dynamics = self._dynamics_of(spec)
        investor = dynamics.investor
        self._wealth = [investor.wealth_axis] if investor.wealth_axis else []
        self._stated_axes = [*dynamics.factor_axes, *self._wealth, *dynamics.parameter_axes]
        self.inputs = ("t", *(axis.name for axis in self._stated_axes))
        self.ranges = {"t": (0.0, float(dynamics.horizon(dynamics.survey(128)).max())), "x": (0.0, np.inf)}
        self.ranges |= {axis.name: (axis.low, axis.high) for axis in self._stated_axes}
        self.defaults = {"t": 0.0} | ({} if self._wealth else {"x": 1.0})
        self.usual_tolerance = 1e-4 if len(self.inputs) > MAX_PRODUCT_INPUTS else None
        if spec.income:
            self.ranges[LEVEL], self.defaults[LEVEL] = (0.0, np.inf), 1.0
            self.usual_tolerance = (
                2e-3 if len(self.inputs) - len(dynamics.regimes.axes) == 2 and len(spec.assets) == 1 else 1e-2
            )
        self.defaults |= {} if spec.investor.start is None else {"x": spec.investor.start}
        self.defaults |= {name: factor.start for name, factor in spec.factors.items() if factor.start is not None}
        self.labels = dynamics.regimes.labels
        self.defaults |= dict.fromkeys(self.labels, 0.0)
        self.implausible = implausible_keys(spec, dynamics)

    def _dynamics_of(self, spec: PortfolioSpec) -> Dynamics:
        return Dynamics(spec)

    @property
    def is_scalable(self) -> bool:
        """Whether wealth, and its stated range, are measured per unit of the income's level."""
        return self.spec.income is not None

    @cached_property
    def edges(self) -> Array:
        """The lowest and highest value (2, factors) of each factor at which the market is defined."""
        return factor_edges(self.dynamics)

    @cached_property
    def axes(self) -> list[Axis]:
        """The factors' axes, with the coordinates that the model takes as inputs."""
        stated = self.dynamics.factor_axes
        return smooth_axes(self._evolution_in(stated), range(len(stated)))

    @cached_property
    def evolution(self) -> HJB:
        return self._evolution_in(self.axes)

    def _evolution_in(self, axes: list[Axis]) -> HJB:
        return (SavingHJB if self.spec.income else HJB)(self.dynamics, axes, self.edges)

    def post_jumps(self, points: Array) -> tuple[Array, ...]:
        """The model's input points after each jump, in the order of the Hamiltonian's rows."""
        return _moved(points, jump_maps(self.dynamics.market, self.dynamics.post_jumps, self.axes))

    def post_switches(self, points: Array) -> tuple[Array, ...]:
        """The model's input points after a switch to each other regime."""
        return _moved(points, self.evolution.switch_maps) if self.labels else ()

    def with_time_axis(self, time_axis: Axis) -> Self:
        other = copy.copy(self)
        other.time_axis = time_axis
        return other

    @property
    def coordinates(self) -> tuple[Node, ...]:  # type: ignore[override]
        investor = self.dynamics.investor
        return (
            substitute(self.time_axis.formula, {"t": self.dynamics.calendar.share}),
            *(axis.formula for axis in self.axes),
            *([investor.coordinate] if self._wealth else []),
            *(axis.formula for axis in self.dynamics.parameter_axes),
        )

    def frame(self) -> dict[str, Any]:
        wealth = self.dynamics.investor.frame()
        axes, calendar = [self.time_axis, *self.axes], self.dynamics.calendar
        return {
            "origins": [axis.origin for axis in axes],
            "far": [axis.far for axis in axes],
            "roots": [axis.root for axis in axes],
            "dates": [[to_text(date), share] for date, share in zip(calendar.dates, calendar.shares, strict=True)],
            **({"dates_cross": True} if calendar.cross else {}),
            **({"wealth": wealth} if wealth else {}),
        }

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        dynamics = self.dynamics
        stated = [Axis("t", 0, 1), *dynamics.factor_axes]
        # Solutions stored in format 1 have only the origins.
        scales = frame["origins"], frame.get("far", [None] * len(stated)), frame.get("roots", [False] * len(stated))
        self.time_axis, *self.axes = (
            replace(axis, origin=origin, far=far, root=root)
            for axis, origin, far, root in zip(stated, *scales, strict=True)
        )
        names, dates = {axis.name: axis.name for axis in dynamics.parameter_axes}, frame.get("dates", [])
        dynamics.calendar = type(dynamics.calendar)(
            dynamics.horizon_formula,
            tuple(parse(date, names, "dates") for date, _ in dates),
            tuple(share for _, share in dates),
            frame.get("dates_cross", False),
        )
        dynamics.investor.adopt_frame(frame.get("wealth", {}))

    def range_box(self) -> Box:
        """The box of the model's inputs that covers the stated ranges, and the states after a jump from them."""
        ends = [self.time_axis.coordinate(np.array([0.0, 1.0])), *(state.wanted for state in self.evolution.states)]
        return Box.of(*np.transpose(ends))

    def unchecked(self) -> list[Ranges]:
        return list(self.abrupt)

    def lies_in(self, box: Ranges, at: Mapping[str, Array]) -> Array:
        return super().lies_in(box, {**at, "x": at["x"] / at[LEVEL]} if self.is_scalable else at)

    def kind_of(self, variable: str) -> Quantity:
        return {"x": MONEY, "t": YEARS}.get(variable, VARIABLE)

    def to_dict(self) -> dict[str, Any]:
        return self.spec.model_dump(exclude_defaults=True)

    def check_posed(self) -> None:
        investor = self.dynamics.investor
        if not investor.is_homothetic:
            refuse_unsound_utility(self.dynamics, find_region(self.evolution)[len(self.axes)].within(_RARE))
        elif not investor.has_income:
            refuse_infinite_value(self.dynamics, self.edges)
        # With A < 1 the value can be plus infinity. If it is so without the income, it is so with it.
        elif (column(investor.aversion, self.dynamics.survey(16)) < 1).all():
            refuse_infinite_value(Dynamics(self.spec.without_income()), self.edges)

    def equations(self) -> Equations:
        return all_at_once(self.evolution, find_region(self.evolution), self.time_axis)

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        dynamics = self.dynamics
        shares, state = draw_test_states(dynamics, self.evolution, self._stated_axes, rng)
        state["t"], remaining, _ = dynamics.calendar.at(1 - shares, state)
        setting, points = dynamics.setting_in(self.axes, state, None, remaining), self.model_points(state)
        setting = setting._replace(model_factor=setting.time_unit * (1 - shares))
        points[:, 0] = self.time_axis.coordinate(shares)
        is_abrupt = np.any([self.lies_in(box, state) for box in self.abrupt], axis=0)
        scale = np.where(is_abrupt, 1 / _ROUGH, 1.0)[..., None]

        def convert(derivatives: Array) -> Array:
            jet, choice, valuation = self.dynamics.policy(setting, state["x"], derivatives)
            spending = [] if valuation.consumption is None else [np.log(np.abs(valuation.consumption))]
            # A value that is not increasing and concave in wealth is invalid, and is marked with NaN.
            is_concave = (choice.aversion > 0) | bool(self.spec.income)
            sound = np.where(is_concave & (jet.slope > -1), 0.0, np.nan)
            return scale * np.column_stack(
                [setting.baseline.sensitivity * jet.f + sound, choice.exposure / setting.per_weight, *spending]
            )

        return Readout(points, dynamics.hamiltonian.policy_orders, convert, self.post_jumps(points))

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        state = self.timeless({name: np.array([value]) for name, value in point.items()})
        remaining = self.dynamics.horizon(state) - state["t"]
        f = multiply(float(self.dynamics.calendar.model_factor(state)[0]), output)
        return self.dynamics.investor.value_formula(state, remaining, f)

    def timeless(self, at: Mapping[str, Array]) -> Mapping[str, Array]:
        """The query with t set to 0 if there is no horizon, as the solution then does not depend on time."""
        return {**at, "t": 0 * at["t"]} if self.dynamics.is_perpetual else at

    def is_answered(self, at: Mapping[str, Array]) -> Array:
        """Whether each of N points within the ranges has an answer."""
        dynamics, at, (low, high) = self.dynamics, self.timeless(at), self.ranges["x"]
        is_answered = at["t"] <= dynamics.investor.last_time(dynamics.horizon(at))
        if self.is_scalable:
            is_answered &= (at["x"] >= low * at[LEVEL]) & (at["x"] <= high * at[LEVEL])
        return np.asarray(is_answered & (sum(at[name] for name in self.shares) <= 1 + 1e-9))

    def _check_query(self, at: Mapping[str, Array]) -> None:
        dynamics, horizon = self.dynamics, self.dynamics.horizon(at)
        if self.is_scalable:
            (low, high), ratio = self.ranges["x"], at["x"] / at[LEVEL]
            remedy = f"Keep it from {low:g} to {high:g}, or solve again with a wider range."
            is_inside = (ratio >= low * (1 - 1e-9)) & (ratio <= high * (1 + 1e-9))
            require(is_inside, at, LEVEL, "wealth over the level is outside the solved range", remedy)
        require(at["t"] <= horizon, at, "t", "it is past the horizon", "Give an earlier time.")
        fault = "with no bequest, consumption grows without bound this near the horizon"
        require(at["t"] <= dynamics.investor.last_time(horizon), at, "t", fault, "Give an earlier time.")

    def policy(self, at: Mapping[str, Array]) -> Readout[tuple[Setting, Policy]]:
        self._check_query(at := self.timeless(at))
        dynamics = self.dynamics
        setting, points = dynamics.setting_in(self.axes, at), self.model_points(at)

        def convert(derivatives: Array) -> tuple[Setting, Policy]:
            return setting, dynamics.policy(setting, at["x"], derivatives)

        return Readout(points, dynamics.hamiltonian.policy_orders, convert, self.post_jumps(points))

    def binding(self, at: Mapping[str, Array], fields: Mapping[str, Model]) -> list[dict[str, Any]]:
        if not self.dynamics.constraints.exist:
            return []
        setting, (jet, _, _) = self.policy(at).of(fields)

        def best(limits: Limits) -> tuple[Array, Array]:
            choice = self.dynamics.hamiltonian.choose(setting._replace(limits=limits), jet)
            # A unit of f is worth 1/(1 + f_s) cushions, and the cushion is 1/leverage of wealth.
            return choice.exposure, choice.gain(setting.market) / (1 + jet.slope) / setting.baseline.leverage

        assert setting.limits
        found = binding(self.dynamics.constraints.named, setting.limits, setting.per_weight[0], best)
        return [each._asdict() for each in found]

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        dynamics, policy = self.dynamics, self.policy(at)

        def by_asset(weights: Array) -> dict[str, Array]:
            return dict(zip(dynamics.market.assets, weights.T, strict=True))

        def convert(derivatives: Array) -> Answers:
            setting, (jet, choice, valuation) = policy.convert(derivatives)
            unhedged = dynamics.hamiltonian.choose(setting, jet, hedging=False) if dynamics.can_hedge else choice
            weights, myopic = (each.exposure / setting.per_weight for each in (choice, unhedged))
            return {
                "value": valuation.value,
                "certainty_equivalent": valuation.certainty_equivalent,
                "allocation": by_asset(weights),
                "cash": 1 - weights.sum(axis=1),
                **({} if valuation.consumption is None else {"consumption": valuation.consumption}),
                "myopic": by_asset(myopic),
                "hedging": by_asset(weights - myopic),
            }

        return Readout(policy.points, policy.orders, convert, policy.post_jumps, policy.others)


def _moved(points: Array, maps: Sequence[Maps]) -> tuple[Array, ...]:
    return tuple(np.column_stack([points[:, 0], after_jump(each, points[:, 1:])]) for each in maps)
