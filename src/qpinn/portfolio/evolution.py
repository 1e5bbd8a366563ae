"""The HJB equation as an `Evolution`, the form that the time-stepping solvers take."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box
from qpinn.errors import InputError
from qpinn.formulas.breakpoints import breakpoints, switches
from qpinn.formulas.expressions import evaluate, multiply, names_in, substitute
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.edges import wealth_limits
from qpinn.portfolio.hjb import Setting
from qpinn.portfolio.post_jump import jump_maps, range_with_jumps
from qpinn.problems.domain import Axis
from qpinn.problems.evolution import Evolution, State
from qpinn.problems.peaks import peaks

_SCAN = np.sinh(np.linspace(-8, 8, 8193))


class Prepared(NamedTuple):
    setting: Setting
    speed: Array | float
    """dt/d(share of the horizon), divided by the horizon. It is 1 if the calendar is uniform."""


class HJB(Evolution):
    """The equation for F = f/T, solved from the horizon back to today.

    The states are the factors, wealth if f depends on it, the ranged parameters, and any regime.
    """

    name = "HJB equation"

    def __init__(self, dynamics: Dynamics, axes: Sequence[Axis], edges: Array) -> None:
        """`axes` are the factors' axes, and `edges` (2, factors) the ends of the region where the market is defined."""
        self._dynamics, self._axes, survey = dynamics, axes, dynamics.survey(128)
        self._switches = [*switches(dynamics.formulas), *dynamics.calendar.crossings(survey)]
        states = []
        for axis, stated, ends in zip(axes, dynamics.factor_axes, edges.T.tolist(), strict=True):
            low, high = range_with_jumps(dynamics.market, stated, ends)
            states.append(self._state(replace(axis, low=low, high=high), ends))
        if dynamics.investor.wealth_axis:
            states.append(self._wealth_state())
        self.states = (*states, *(self._state(axis, (axis.low, axis.high)) for axis in dynamics.parameter_axes))
        regimes, self.is_steady = dynamics.regimes, dynamics.is_perpetual
        self.switch_maps = tuple({len(self.states) - 1: partial(regimes.after, shift)} for shift in regimes.shifts)
        self.jump_maps = self.switch_maps + jump_maps(dynamics.market, dynamics.post_jumps, axes)
        self.orders = tuple(order[1:] for order in dynamics.hamiltonian.orders)
        self.dates = tuple(1 - share for share in reversed(dynamics.calendar.shares))
        self.is_autonomous = not any("t" in names_in(formula) for formula in dynamics.formulas)
        oblique = [switch for switch in self._switches if len(names_in(switch)) > 1]
        of_parameters = [switch for switch in oblique if names_in(switch).isdisjoint(dynamics.market.factors)]
        if moving := [names_in(switch) for switch in of_parameters if not dynamics.calendar.follows(switch, survey)]:
            names = sorted(set().union(*moving) - {"t"})
            self.kinks = f"a date or a kink that moves with {' and '.join(map(repr, names))}"
        elif len(oblique) > len(of_parameters) or dynamics.constraints.exist:
            self.kinks = "the kinks that limits or formulas put in the solution"

    def _wealth_state(self) -> State:
        wanted, ends = wealth_limits(self._dynamics)
        return State(Axis("x", *wanted), ends)

    def _state(self, axis: Axis, edges: Sequence[float]) -> State:
        own = [switch for switch in self._switches if names_in(switch) == {axis.name}]
        scan = ((axis.low + axis.high) / 2 + (axis.high - axis.low) * _SCAN).clip(edges[0], edges[1])
        found = breakpoints(own, axis.name, scan) if own else []
        if axis in self._dynamics.parameter_axes:
            found = [self._beside(axis, place) for place in found]
        return State.of(axis, edges, found)

    def _beside(self, axis: Axis, place: float) -> float:
        """A parameter's breakpoint, moved slightly to one side if a formula jumps there.

        The value then jumps too, and a query exactly at `place` must fall in the piece whose formula holds there.
        """
        near = place + 1e-9 * (axis.high - axis.low) * np.array([-1, 0, 1])
        for switch in switches(self._dynamics.formulas, jumps_only=True):
            if names_in(switch) == {axis.name}:
                below, at, above = evaluate(switch, {axis.name: near}) >= 0
                if (place == axis.low and at != above) or (place == axis.high and at != below):
                    raise InputError(
                        f"parameters.{axis.name}: a formula jumps just as its range ends, at {place:g}. "
                        "Widen the range, or narrow it."
                    )
                if below != above:
                    return float(near[0] if at == above else near[2])
        return place

    def peaks(self, box: Box) -> Array:
        """The points of the box at which terms of the formulas are highest and lowest, at an arbitrary time, 0.37 T.

        Corners of the box are left out, as the test points already include corners.
        """
        dynamics, ends = self._dynamics, zip(self.states, box.low, box.high, strict=True)
        formulas = (substitute(each, {"t": multiply(0.37, dynamics.horizon_formula)}) for each in dynamics.formulas)
        found = peaks(
            formulas, [replace(s.axis, low=s.axis.value(low), high=s.axis.value(high)) for s, low, high in ends]
        )
        return np.asarray(found[(np.abs(box.to_unit(found)) < 1 - 1e-9).any(axis=1)])

    def prepare(self, times: Array, points: Array) -> Prepared:
        state = {own.axis.name: own.axis.value(along) for own, along in zip(self.states, points.T.copy(), strict=True)}
        coordinate = state.pop("x", None)
        state["t"], remaining, speed = self._dynamics.calendar.at(times, state)
        return Prepared(self._dynamics.setting_in(self._axes, state, coordinate, remaining), speed)

    def rate(self, prepared: Prepared, derivatives: Array) -> tuple[Array, Array]:
        unit = prepared.setting.time_unit
        total, slopes = self._dynamics.hamiltonian(prepared.setting, unit * derivatives)
        slopes *= unit * prepared.speed
        return total * prepared.speed, slopes

    def rate_alone(self, prepared: Prepared, derivatives: Array) -> Array:
        setting = prepared.setting
        return self._dynamics.hamiltonian.total(setting, setting.time_unit * derivatives) * prepared.speed

    def sensitivity(self, prepared: Prepared) -> Array:
        return prepared.setting.time_unit * prepared.setting.baseline.sensitivity
