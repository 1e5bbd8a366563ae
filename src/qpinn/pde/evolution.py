"""A diffusion equation with no side conditions, rearranged for its time derivative as an `Evolution`."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Order, order_of
from qpinn.formulas.expressions import Node, evaluate, gradient, multiply, names_in, power, substitute
from qpinn.formulas.program import Program
from qpinn.pde.operators import FormulaOperator, name_of, orders_in
from qpinn.pde.terms import Frame, OperatorTerm
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.evolution import Evolution, State
from qpinn.solving.truncation.edges import edge_from


def _solved_for(term: OperatorTerm, order: Order, frame: Frame) -> Node | None:
    """Solve a term for one derivative of the model, as a formula. None unless the term is linear in that derivative."""
    if not isinstance(term.operator, FormulaOperator):
        return None
    name, size = name_of(order, 0), frame.sizes[0]
    scaled = {own: multiply(size, own) for own in (name_of(each, 0) for each in term.orders)}
    tree = substitute(term.operator.tree, {**frame.constants, **scaled})
    (slope,) = gradient(tree, [name])
    if slope == 0 or name in names_in(slope):
        return None
    return multiply(-1.0, power(slope, -1.0), substitute(tree, {name: 0.0}))


class OpenEvolution(Evolution):
    """An `Evolution` whose F is the model itself. It stops at the time `end`, which may be before the domain's end."""

    name, has_initial = "equation", True

    @classmethod
    def of(
        cls, problem: BoundaryProblem, terms: Sequence[OperatorTerm], frame: Frame, end: float | None
    ) -> Self | None:
        """The evolution, or None unless the only condition is an initial value and the order is at most two."""
        if not problem.time or not problem.is_on_box or len(terms) != 2:
            return None
        time, inputs = problem.time[0], len(frame.axes)
        rate, initial = map(partial(_solved_for, frame=frame), terms, (order_of(inputs, time), order_of(inputs)))
        if rate is None or initial is None or any(order[time] or sum(order) > 2 for order in orders_in(rate)):
            return None
        return cls(problem, rate, initial, end)

    def __init__(self, problem: BoundaryProblem, rate: Node, initial: Node, end: float | None) -> None:
        assert problem.time
        (time, side), box = problem.time, problem.box
        first, last = (box.low[time], box.high[time])[:: 1 - 2 * side]
        self._problem = problem
        self.time_input, self.time_ends = time, (first, last if end is None else end)
        self.is_wanted_at_end, self._time = end is not None, problem.axes[time]
        duration = self.time_ends[1] - first
        self._axes, self._rate = [problem.axes[axis] for axis in problem.space], multiply(duration, rate)
        self._initial = substitute(initial, {self._time.name: float(self._time.value(first))})
        # Include the first derivative wherever there is a second, as the drift of the paths is read from its
        # coefficient.
        taken = {order_of(len(box), axis) for axis in problem.space if problem.orders[axis]}
        orders = sorted({order_of(len(box)), *taken, *orders_in(rate)})
        self.orders = tuple(order[:time] + order[time + 1 :] for order in orders)
        self._names = [name_of(order, 0) for order in orders]
        self._slopes = gradient(self._rate, self._names)
        self._alone, self._with_slopes = Program([self._rate]), Program([self._rate, *self._slopes])
        shares = sorted((date - first) / (duration or np.inf) for date in problem.breakpoints[time])
        self.dates = tuple(share for share in shares if 0 < share < 1)
        self.is_autonomous = self._time.name not in names_in(rate)
        self.states = tuple(State(axis, (-np.inf, np.inf)) for axis in self._axes)
        self.states = tuple(
            State(self._axes[state], self._edges(state), problem.breakpoints[axis])
            for state, axis in enumerate(problem.space)
        )
        self.kinks = "the kinks" if problem.kinked or any(each.breakpoints for each in self.states) else ""

    def _edges(self, state: int) -> tuple[float, float]:
        """The interval of a state on which the formulas are defined and the diffusion coefficient stays positive."""
        low, high = self.states[state].wanted
        if self.order(state) is None:
            return low, high
        middle, second = np.mean([each.wanted for each in self.states], axis=1), self.order(state, state)
        diffusion = 1.0 if second is None else self._slopes[second]
        formulas = (self._initial, self._slopes[self.order(state) or 0], diffusion)

        def is_open(places: Array) -> Array:
            at = {axis.name: axis.value(own) for axis, own in zip(self._axes, middle, strict=True)}
            at[self._axes[state].name] = self._axes[state].value(np.append(middle[state], places))
            at |= {self._time.name: self._time.value(np.mean(self.time_ends))} | dict.fromkeys(self._names, 0.5)
            found = np.array([np.broadcast_to(evaluate(each, at), 1 + len(places)) for each in formulas])
            return np.asarray(~np.isnan(found).any(axis=0) & ((found[2] > 0) | (found[2, 0] <= 0)))[1:]

        return edge_from(is_open, low, low - high), edge_from(is_open, high, high - low)

    def _variables(self, points: Array) -> dict[str, Array]:
        return {axis.name: axis.value(own) for axis, own in zip(self._axes, points.T, strict=True)}

    def peaks(self, box: Box) -> Array:
        time, whole = self.time_input, self._problem.box
        ends = np.insert([box.low, box.high], time, (whole.low[time], whole.high[time]), axis=1)
        return np.delete(self._problem.landmarks.peaks(Box.of(*ends)), time, axis=1)

    def initial(self, points: Array) -> Array:
        return np.broadcast_to(evaluate(self._initial, self._variables(points)), len(points))

    def prepare(self, times: Array, points: Array) -> dict[str, Array]:
        return self._variables(points) | {self._time.name: self._time.value(np.interp(times, (0, 1), self.time_ends))}

    def _values(self, program: Program, prepared: Any, derivatives: Array) -> Array:
        return program.rows(prepared | dict(zip(self._names, derivatives, strict=True)), derivatives.shape[1])

    def rate_alone(self, prepared: Any, derivatives: Array) -> Array:
        return np.asarray(self._values(self._alone, prepared, derivatives)[0])

    def rate(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        found = self._values(self._with_slopes, prepared, derivatives)
        return found[0], found[1:]

    def sensitivity(self, prepared: Any) -> Array:
        return np.ones(len(prepared[self._time.name]))
