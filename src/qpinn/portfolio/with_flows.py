"""A portfolio problem with an income, bills or lump sums, in a market without factors.

The policy has kinks, and deriving the weights from the value would need its second derivative. So spending and the risk
tolerance are approximated as separate fields (functions with their own models), beside the value.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, add, apply, multiply, subtract
from qpinn.portfolio.dynamics import Dynamics, Policy
from qpinn.portfolio.frictionless import Frictionless
from qpinn.portfolio.hjb import Jet, Setting
from qpinn.portfolio.household import HouseholdInvestor
from qpinn.portfolio.income import LEVEL
from qpinn.portfolio.life_cycle import LifeCycle
from qpinn.portfolio.market import State, require
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.base import VALUE, Equations, Model, Ranges, Readout
from qpinn.problems.saving import BELOW, FIELDS, HEDGE, SPENDING, TOLERANCE, SavingProblem, level_coordinate


class WithFlows(Frictionless, SavingProblem):
    has_residual = False

    def __init__(self, **keys: Any) -> None:
        super().__init__(**keys)
        saving, flows, self.axes = self.saving, self.investor.flows, []
        self.ranges, self.defaults = dict(self.ranges), dict(self.defaults)
        if saving.levels:
            self.ranges[LEVEL] = saving.levels
            self.defaults[LEVEL] = float(np.clip(1, *saving.levels))
        elif not flows.scalable:
            del self.ranges[LEVEL], self.defaults[LEVEL]
        self.inputs = ("t", "x", *[LEVEL] * bool(saving.levels), *self.labels)
        self.fields = tuple(
            name for name, is_kept in zip(FIELDS, [True, saving.spends, True, saving.is_hedged], strict=True) if is_kept
        )
        self._check_floor()

    def _dynamics_of(self, spec: PortfolioSpec) -> Dynamics:
        return Dynamics(spec, has_flows=True)

    @property
    def investor(self) -> HouseholdInvestor:
        assert isinstance(self.dynamics.investor, HouseholdInvestor)
        return self.dynamics.investor

    @cached_property
    def saving(self) -> LifeCycle:
        return LifeCycle(self.spec, self.dynamics, self.investor)

    def _check_floor(self) -> None:
        flows, saving, constraints = self.investor.flows, self.saving, self.dynamics.constraints
        if not flows.floors:
            return
        floor, (low, high) = float(saving.floor(np.zeros(1))[0, 0]), saving.wanted
        key, most = ("investor.wealth", high) if saving.start is None else ("investor.start", saving.start)
        if most <= floor:
            raise InputError(f"{key}: {_short_of(floor, most)}")
        if saving.start is None and low < floor:
            self.defaults = {**self.defaults, "x": (floor + high) / 2}
        if constraints.exist:
            state = flows.states(np.concatenate([each.knots[1:-1:8] for each in flows.floors]))
            limits = constraints.at(state, self.dynamics.market.at(state).risk)
            is_safe = limits.admit(0 * limits.low.clip(-1, 1)) | (flows.floor_at(state) == 0)
            require(
                is_safe,
                state,
                "limits",
                "they force risk on savings that must meet bills for sure",
                "Allow all of them to be held in cash.",
            )

    @property
    def is_scalable(self) -> bool:
        return self.investor.flows.scalable

    @property
    def coordinates(self) -> tuple[Node, ...]:  # type: ignore[override]
        surplus = apply("log", subtract("x", self.investor.flows.floor))
        level = [apply("asinh", multiply(0.5, apply("log", LEVEL)))] * bool(self.saving.levels)
        return ("t", subtract(surplus, apply("log", LEVEL)) if self.is_scalable else surplus, *level, *self.labels)

    def frame(self) -> dict[str, Any]:
        return {}

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        """Do nothing, as the coordinates follow from the problem's keys."""

    def with_abrupt(self, boxes: Sequence[Ranges]) -> Self:
        other = copy.copy(self)
        other.abrupt = [{name: ends for name, ends in box.items() if name in self.ranges} for box in boxes]
        return other

    def equations(self) -> Equations:
        raise InputError(
            "A problem with bills, lump sums or needs has no residual to train on. Use qpinn.solve, as it is."
        )

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        """An empty set of test points, as this method measures its errors on its own grids."""
        return Readout(np.zeros((0, len(self.inputs))), (order_of(len(self.inputs)),), np.asarray)

    def _log_scale(self, state: State, surplus: Array) -> Array:
        """The known part of f: the log of the scale that was divided out of the fields, less the log of the surplus."""
        own = surplus / state[LEVEL] if self.is_scalable else surplus
        return self.saving.log_scale(state["t"], own) - np.log(own)

    def value_formula(self, point: Mapping[str, float], output: Node) -> Node:
        return self.field_formula(VALUE, point, output)

    def field_formula(self, field: str, point: Mapping[str, float], output: Node) -> Node:
        """A field at one point, as a formula in its model's output.

        Spending is in money a year, and the risk tolerance -V'/V'' is in money.
        """
        state = {name: np.array([value]) for name, value in point.items()}
        baseline = self.investor.baseline(state, remaining := self.saving.horizon - state["t"])
        f, surplus = add(float(self._log_scale(state, baseline.surplus)[0]), output), float(baseline.surplus[0])
        formulas = {
            VALUE: self.investor.value_formula(state, remaining, f),
            SPENDING: add(float(baseline.essential[0]), ("*", float(baseline.needs[0]) * surplus, apply("exp", f))),
            TOLERANCE: ("*", surplus, apply("exp", output)),
        }
        return formulas.get(field, output)

    def is_answered(self, at: Mapping[str, Array]) -> Array:
        return super().is_answered(at) & (at["x"] > self.investor.flows.floor_at(at))

    def policy(self, at: Mapping[str, Array]) -> Readout[tuple[Setting, Policy]]:
        self._check_query(at)
        floor = self.investor.flows.floor_at(at)
        if not (is_above := at["x"] > floor).all():
            first = int(is_above.argmin())
            raise InputError(f"x: at t = {at['t'][first]:g}, {_short_of(float(floor[first]), float(at['x'][first]))}")
        return self.reading(at)

    def reading(self, at: Mapping[str, Array], box: Box | None = None) -> Readout[tuple[Setting, Policy]]:
        """As `policy`, without checking that the states are in range.

        A simulation passes the fields' `box`. The points are then clipped to it, and the value's slopes are read too.
        """
        setting, inputs = self.dynamics.setting(at), len(self.inputs)
        surplus = setting.baseline.surplus
        inside, scale = self._within(at, setting.baseline.floor, surplus, box)
        slopes = [order_of(inputs, axis) for axis in range(1, 2 + bool(self.saving.levels))] if box else []

        def convert(read: Array) -> tuple[Setting, Policy]:
            own = dict(zip(self.fields[1:], read[1 + len(slopes) :], strict=True))
            jet = self._jet(at, setting, read[0] + scale, read[1 : 1 + len(slopes)], own)
            valuation = self.investor.valuation(setting.baseline, at["x"], jet.f, jet.slope)
            if SPENDING in own:
                spent = setting.baseline.essential + setting.baseline.needs * surplus * np.exp(own[SPENDING] + scale)
                valuation = valuation._replace(consumption=spent / at["x"])
            return setting, Policy(jet, self.dynamics.hamiltonian.choose(setting, jet), valuation)

        return Readout(inside, (order_of(inputs), *slopes), convert, others=dict.fromkeys(self.fields[1:], inside))

    def log_equivalent(self, at: State, value: Model, box: Box) -> Array:
        """The log of the certainty equivalent, at any states."""
        floor, surplus = self.investor.above_floor(at)
        inside, scale = self._within(at, floor, surplus, box)
        return np.asarray(np.log(surplus) + scale + value(inside, (order_of(len(self.inputs)),))[0])

    def points_of(self, at: State, surplus: Array) -> Array:
        """As `model_points`, when the surplus is already known."""
        level = [level_coordinate(at[LEVEL])] if self.saving.levels else []
        own = surplus / at[LEVEL] if self.is_scalable else surplus
        return np.column_stack([at["t"], np.log(own), *level, *(at[name] for name in self.labels)])

    def _within(self, at: State, floor: Array, surplus: Array, box: Box | None) -> tuple[Array, Array]:
        """The nearest points that the fields cover, and the term to add to the value's field there to get f."""
        points = self.points_of(at, surplus)
        inside = points.clip(box.low, box.high) if box else points.copy()
        inside[:, 1] = inside[:, 1].clip(math.log(self.saving.least) - BELOW)
        # Below the fields' range, spending is proportional to the surplus if no income is added to it, and otherwise
        # stays at its value at the end of the range.
        ratio = np.exp(points[:, 1] - inside[:, 1])
        is_proportional = ratio > 1
        if (ratio < 1).any():
            is_proportional |= self.saving.has_nothing_coming(at, floor)
        return inside, self._log_scale(at, surplus / ratio) - np.where(is_proportional, 0, np.log(ratio))

    def _jet(self, at: State, setting: Setting, f: Array, slopes: Array, own: Mapping[str, Array]) -> Jet:
        """The `Jet` that the fields imply. The value's `slopes` may be empty, as the weights do not depend on them."""
        stretch, in_level, baseline = np.ones_like(f), np.zeros_like(f), setting.baseline
        if len(slopes):
            scales = (self._log_scale(at, baseline.surplus * np.exp(side)) for side in (1e-4, 0))
            stretch = (1 + slopes[0] + (next(scales) - next(scales)) / 1e-4).clip(1e-6)
            in_level = (
                slopes[1] / np.hypot(2, np.log(at[LEVEL])) if len(slopes) > 1 else (1 - stretch) * self.is_scalable
            )
        curvature = stretch * (1 - np.exp(-own[TOLERANCE]) - (1 - baseline.aversion) * stretch)
        none = np.zeros((len(f), 0))
        return Jet(f, none, stretch - 1, curvature, none, none.T, in_level, own.get(HEDGE, 0 * f))


def _short_of(floor: float, wealth: float) -> str:
    return (
        f"it takes more than {floor:,.0f} to meet every later bill for sure, and {wealth:,.0f} is "
        f"{floor - wealth:,.0f} short. Give more wealth, or smaller bills."
    )
