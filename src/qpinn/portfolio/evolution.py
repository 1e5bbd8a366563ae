"""The HJB equation in the form that the solver marches."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.corners import corners
from qpinn.formulas.expressions import names_in
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.edges import wealth_limits
from qpinn.portfolio.hjb import Setting
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import Evolution, State

_SCAN = np.sinh(np.linspace(-8, 8, 8193))


class Prepared(NamedTuple):
    setting: Setting
    speed: Array | float
    """The years that pass for each share of the horizon, over the horizon."""


class HJB(Evolution):
    """For F = f/T, from the horizon back to today. The states are the factors, wealth if f depends on it, and the
    ranged parameters."""

    name = "HJB equation"

    def __init__(self, dynamics: Dynamics, axes: Sequence[Axis], edges: Array) -> None:
        """`axes` are the factors', and `edges` (2, factors) where the market ends."""
        self._dynamics, self._axes = dynamics, axes
        states = [self._state(axis, ends) for axis, ends in zip(axes, edges.T.tolist(), strict=True)]
        if dynamics.investor.wealth_axis:
            wanted, ends = wealth_limits(dynamics)
            states.append(State(Axis("x", *wanted), ends))
        self.states = (*states, *(self._state(axis, (axis.low, axis.high)) for axis in dynamics.parameter_axes))
        self.orders = tuple(order[1:] for order in dynamics.hamiltonian.orders)
        self.dates = tuple(1 - share for share in reversed(dynamics.calendar.shares))
        formulas = [*dynamics.market.formulas.values(), *dynamics.constraints.formulas]
        self.is_autonomous = not any("t" in names_in(formula) for formula in formulas)
        is_aligned = [
            len(names_in(switch)) == 1 or not names_in(switch) & set(dynamics.market.factors)
            for switch in dynamics.switches
        ]
        self.is_smooth = all(is_aligned) and not dynamics.constraints.exist

    def _state(self, axis: Axis, edges: Sequence[float]) -> State:
        own = [switch for switch in self._dynamics.switches if names_in(switch) == {axis.name}]
        scan = ((axis.low + axis.high) / 2 + (axis.high - axis.low) * _SCAN).clip(edges[0], edges[1])
        return State.of(axis, edges, corners(own, axis.name, scan) if own else [])

    def prepare(self, times: Array, points: Array) -> Prepared:
        calendar = self._dynamics.calendar
        state = {own.axis.name: own.axis.value(along) for own, along in zip(self.states, points.T.copy(), strict=True)}
        coordinate = state.pop("x", None)
        state["t"] = calendar.time(1 - times, {"t": times} | state)
        horizon = self._dynamics.horizon(state)
        speed = 1.0 if calendar.is_uniform else calendar.years_per_share(1 - times, state) / horizon
        # Up to the first date the clock runs evenly, and the first steps may be too short for t to show.
        remaining = np.where(times < (*self.dates, 1.0)[0], times * speed * horizon, horizon - state["t"])
        return Prepared(self._dynamics.setting_in(self._axes, state, coordinate, remaining), speed)

    def rate(self, prepared: Prepared, derivatives: Array) -> tuple[Array, Array]:
        horizon = prepared.setting.horizon
        total, slopes = self._dynamics.hamiltonian(prepared.setting, horizon * derivatives)
        slopes *= horizon * prepared.speed
        return total * prepared.speed, slopes

    def sensitivity(self, prepared: Prepared) -> Array:
        return prepared.setting.horizon * prepared.setting.baseline.sensitivity
