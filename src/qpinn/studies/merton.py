"""The paper's HJB equation, with wealth as an input and the closed form as its condition at x = 1.

    v_t v_xx + r x v_x v_xx - ((mu - r)/sigma)^2 v_x^2 / 2 = 0

The inputs are x and t, and sigma if it varies.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qpinn.arrays import Array, namespace, order_of
from qpinn.models.base import Function
from qpinn.problems.base import Answers, Equations, Problem, Readout, Term
from qpinn.problems.domain import Axis, Sampler, box_of, draw_test_points, hammersley, toward_ends

RATE, DRIFT, GAMMA, FIXED_VOLATILITY = 0.02, 0.0219, 0.95, 0.2
_INNER = (0.01, 0.99)
_VOLATILITIES = (0.15, 0.25)
_GRID = 50


def _volatility(points: Array) -> Array:
    return points[:, 2] if points.shape[1] == 3 else np.full(len(points), FIXED_VOLATILITY)


def exact_value(points: Array) -> Array:
    growth = GAMMA * (RATE + ((DRIFT - RATE) / _volatility(points)) ** 2 / (2 * (1 - GAMMA)))
    return np.exp(growth * (1 - points[:, 1])) * points[:, 0] ** GAMMA / GAMMA


class PaperProblem(Problem):
    """The equation and its two conditions, posed as in the paper or, if `well_scaled`, in a better-conditioned form.

    In that form the model's input is log x, the points cover the whole domain, and each residual is relative.
    """

    kind = "paper"

    def __init__(self, *, volatility_input: bool, well_scaled: bool = False) -> None:
        self._well_scaled = well_scaled
        self._axes = [Axis("x", _INNER[0], 1, 0.0 if well_scaled else None), Axis("t", 0, 1)]
        self._axes += [Axis("sigma", *_VOLATILITIES)] * volatility_input
        self.inputs = tuple(axis.name for axis in self._axes)
        self.coordinates = tuple(axis.formula for axis in self._axes)
        self.ranges = {axis.name: (axis.low, axis.high) for axis in self._axes}
        self.defaults = {}
        self._orders = tuple(order_of(len(self._axes), *axes) for axes in [(), (1,), (0,), (0, 0)])

    def to_dict(self) -> dict[str, Any]:
        return {"volatility_input": len(self._axes) == 3, "well_scaled": self._well_scaled}

    def variables(self, points: Array) -> Array:
        return np.column_stack([axis.value(column) for axis, column in zip(self._axes, points.T, strict=True)])

    def _sampler(self, face: int | None) -> Sampler:
        box, inputs = box_of(self._axes), len(self._axes)

        def sample(count: int, rng: np.random.Generator) -> Array:
            if self._well_scaled:
                points, end = box.from_unit(toward_ends(hammersley(count, inputs, rng))), box.high[face or 0]
            elif inputs == 2:
                points, end = np.tile(np.linspace(*_INNER, count)[:, None], 2), _INNER[1]
            else:
                points, end = (
                    np.column_stack([rng.uniform(*ends, count) for ends in (_INNER, _INNER, _VOLATILITIES)]),
                    1.0,
                )
            if face is not None:
                points[:, face] = end
            return points

        return sample

    def equations(self) -> Equations:
        equation = _Equation("equation", self, self._sampler(None), self._orders[1:], self._well_scaled)
        terminal, wealth = (
            _Condition(name, self, self._sampler(face), self._orders[:1], self._well_scaled, face)
            for name, face in (("terminal", 1), ("wealth", 0))
        )
        return Equations(box_of(self._axes), (equation, terminal, wealth))

    def payoff_equations(self) -> Equations:
        """Return equations that fit the terminal utility at all times, for a start that uses only the terminal
        condition."""
        return Equations(
            box_of(self._axes), (_Condition("payoff", self, self._sampler(None), self._orders[:1], True, 1),)
        )

    def test_points(self, rng: np.random.Generator) -> Readout[Array]:
        return Readout(draw_test_points(box_of(self._axes), 1024, rng), self._orders[:1], lambda value: value)

    def readout(self, at: Mapping[str, Array]) -> Readout[Answers]:
        return Readout(self.model_points(at), self._orders[:1], lambda value: {"value": value[0]})

    def errors(self, model: Function) -> dict[str, float]:
        """Return the relative L2 error of the value and the median error of the allocation, on the paper's grid."""
        lines = [np.linspace(*ends, _GRID) for ends in (_INNER, _INNER, _VOLATILITIES)[: len(self._axes)]]
        at = dict(zip(self.inputs, (grid.ravel() for grid in np.meshgrid(*lines)), strict=True))
        grid = np.column_stack(list(at.values()))
        value, slope, curvature = model(self.model_points(at), self._orders[:1] + self._orders[2:])
        concavity = curvature - slope if self._well_scaled else at["x"] * curvature
        with np.errstate(all="ignore"):
            miss = (DRIFT - RATE) / _volatility(grid) ** 2 * np.abs(slope / concavity + 1 / (1 - GAMMA))
        exact = exact_value(grid)
        return {
            "error": float(np.linalg.norm(value - exact) / np.linalg.norm(exact)),
            "allocation_error": float(np.median(np.nan_to_num(miss, nan=1e9, posinf=1e9))),
        }


class _PaperTerm(Term):
    traceable = True

    def __init__(
        self, name: str, problem: PaperProblem, sampler: Sampler, orders: Any, relative: bool, face: int = 0
    ) -> None:
        self.name, self.orders = name, orders
        self._problem, self._sampler, self._relative, self._face = problem, sampler, relative, face

    def sample(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return self._sampler(count, rng), np.ones(count)


class _Equation(_PaperTerm):
    def prepare(self, points: Array) -> Any:
        variables = self._problem.variables(points)
        wealth, half_sharpe_squared = variables[:, 0], ((DRIFT - RATE) / _volatility(variables)) ** 2 / 2
        if self._relative:
            return np.full(len(points), RATE), half_sharpe_squared, wealth ** (-2 * GAMMA) / (1 - GAMMA)
        return RATE * wealth, half_sharpe_squared, np.ones(len(points))

    def linearize(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        (carry, premium, scale), (v_t, v_x, v_xx) = prepared, derivatives
        # In s = log x, x^2 v_xx = v_ss - v_s.
        from_log = float(self._relative)
        concavity, drift = v_xx - from_log * v_x, v_t + carry * v_x
        slopes = [concavity, carry * concavity - from_log * drift - 2 * premium * v_x, drift]
        return scale * (drift * concavity - premium * v_x**2), scale[None] * namespace(derivatives).stack(slopes)


class _Condition(_PaperTerm):
    def prepare(self, points: Array) -> Any:
        variables = self._problem.variables(points)
        variables[:, self._face] = 1
        target = exact_value(variables)
        return target, 1 / target if self._relative else np.ones(len(points))

    def linearize(self, prepared: Any, derivatives: Array) -> tuple[Array, Array]:
        target, scale = prepared
        return scale * (derivatives[0] - target), scale[None]
