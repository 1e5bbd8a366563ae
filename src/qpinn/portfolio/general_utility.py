"""Any increasing, concave utility formula, for which wealth is an input of the model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.expressions import (
    Node,
    add,
    apply,
    differentiate,
    evaluate,
    multiply,
    names_in,
    power,
    substitute,
    to_text,
    walk,
)
from qpinn.formulas.parser import parse
from qpinn.portfolio.investor import Context, Investor, Preferences, Valuation, annuity
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.specification import InvestorSpec
from qpinn.problems.domain import Axis

_KEY = "investor.utility"
# With no bequest, consumption grows without bound near the horizon, so this last share of it cannot be queried.
_UNANSWERED_SHARE = 0.025
_NEAR_ZERO_RATE = 1e-7


class _Baseline(NamedTuple):
    parameters: State
    coordinate: Array
    reference_rate: Array
    price: Array
    weight: Array
    floor: Array
    leverage: Array
    sensitivity: Array
    least_aversion: Array
    bequest_rate: Array


class FormulaInvestor(Investor):
    """An investor with a utility formula. The value is weight * U(z(s + f)).

    The "level" z(s) = x/price is the amount that the wealth x could fund without risk: as terminal wealth and, with
    consumption, as yearly spending too. If marginal utility is infinite at some floor, z = floor + exp(s). Otherwise z
    = unit * s, and wealth may turn negative. In these coordinates f is simple for exponential utility and for a
    subsistence floor, in any currency.
    """

    feature = "a utility formula"

    def __init__(self, spec: InvestorSpec, context: Context, rate: Node, limited: bool) -> None:
        """`rate` is a typical risk-free rate, constant in time. `limited` says whether the weights have limits."""
        super().__init__(spec, context)
        parameters, survey, horizon, _ = context
        self.wealth_axis = Axis("x", spec.wealth[0], spec.wealth[1], origin=0.0)
        self._derivatives = [context.formula(spec.utility, _KEY, "x")]
        for _ in range(3):
            self._derivatives.append(differentiate(self._derivatives[-1], "x"))
        # The formula for the price divides by the rate, so with consumption a rate near zero is moved off it.
        self._rate = (
            rate
            if isinstance(rate, float) and abs(rate) > _NEAR_ZERO_RATE
            else add(rate, 2 * _NEAR_ZERO_RATE * self.consumes)
        )
        self._horizon, self._parameters = horizon, parameters
        if self.is_perpetual:
            fault = "with no horizon and a utility formula, it must be positive"
            require(column(rate, survey) > _NEAR_ZERO_RATE, survey, "market.rate", fault, "Give a horizon.")

        times = survey["t"].clip(max=self.last_time(column(horizon, survey)))
        levels = np.geomspace(self.wealth_axis.low, self.wealth_axis.high, len(times))
        levels = np.stack([levels, np.full_like(levels, spec.wealth[0]), np.full_like(levels, spec.wealth[1])])
        levels = levels / self._price(survey, column(horizon, survey) - times)
        for row in levels:
            self.check(survey, row)
        floor = self._find_floor(survey, levels[1], limited)
        self.is_logarithmic = floor is not None
        self._floor = 0.0 if floor is None else floor
        if self._floor != 0 and self.mortality != 0 and not self.consumes:
            raise InputError(
                "investor.mortality: it cannot be solved with a floor on final wealth, which would then have to hold "
                "at every age. Remove one of them."
            )
        self._unit = float(np.median(-self._at(1, survey, levels[0]) / self._at(2, survey, levels[0])))

    def frame(self) -> dict[str, Any]:
        return {
            "floor": to_text(self._floor) if self.is_logarithmic else None,
            "unit": self._unit,
            "rate": to_text(self._rate),
        }

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:
        self.is_logarithmic, self._unit = frame["floor"] is not None, float(frame["unit"])
        self._floor, self._rate = (parse(frame[key] or 0.0, self._parameters, key) for key in ("floor", "rate"))

    def last_time(self, horizon: Any) -> Any:
        return horizon * (1 - _UNANSWERED_SHARE * self.spends_all) * (not self.is_perpetual)

    def _at(self, derivative: int, state: State, level: Array) -> Array:
        return np.broadcast_to(evaluate(self._derivatives[derivative], {**state, "x": level}), level.shape)

    def utility(self, state: State, amount: Array) -> Array:
        return self._at(0, state, amount)

    def amount(self, state: State, coordinate: Array) -> Array:
        """The level z at each coordinate s."""
        with np.errstate(over="ignore"):
            return self.level(column(self._floor, state), coordinate)[0]

    def is_sound(self, state: State, coordinate: Array) -> Array:
        value, slope, curvature = (self._at(k, state, self.amount(state, coordinate)) for k in range(3))
        return np.asarray(np.isfinite([value, slope, curvature]).all(axis=0) & (slope > 0) & (curvature < 0))

    def refuse_unsound(self, state: State, coordinate: Array) -> None:
        self.check(state, self.amount(state, coordinate))

    def check(self, state: State, level: Array) -> None:
        """Refuse a utility that is not increasing and concave at levels that the investor can reach."""
        used = {name: state[name] for name in state if name in names_in(self._derivatives[0])} | {"x": level}
        value, slope, curvature = (self._at(k, state, level) for k in range(3))
        remedy = "The investor can reach that amount: change the formula or the range of wealth."
        require(np.isfinite(value + slope + curvature), used, _KEY, "it has no finite value", remedy)
        require(slope > 0, used, _KEY, "it is not increasing", remedy)
        require(curvature < 0, used, _KEY, "it is not concave", remedy)

    def _find_floor(self, survey: State, lowest: Array, limited: bool) -> Node | None:
        """The highest level below the range at which marginal utility is infinite, or None if there is none.

        The candidates are zero, and the roots of the linear arguments of the formula's powers, roots and logarithms.
        """
        roots: list[Node] = [0.0]
        for node in walk(self._derivatives[0]):
            if isinstance(node, tuple) and node[0] in ("^", "sqrt", "log", "log2", "log10"):
                slope = differentiate(node[1], "x")
                if slope != 0 and "x" not in names_in(slope):
                    roots.append(multiply(-1.0, substitute(node[1], {"x": 0.0}), power(slope, -1.0)))
        # Limits are fractions of wealth, which only make sense while it is positive.
        floors: list[Node] = [0.0] * limited
        for root in roots:
            gap = lowest - column(root, survey)
            near, nearer = (self._at(1, survey, lowest - gap * (1 - share)) for share in (1e-4, 1e-8))
            if (gap > 0).all() and (nearer > 1.05 * near).all():
                floors.append(root)
        return max(floors, key=lambda floor: float(column(floor, survey).mean())) if floors else None

    def _price(self, state: State, remaining: Array) -> Array:
        rate = column(self._rate, state)
        return self.consumes * annuity(rate, remaining) + (not self.spends_all) * np.exp(-rate * remaining)

    def reserve(self, state: State, remaining: Array) -> Array:
        return column(self._floor, state) * self._price(state, remaining)

    @property
    def coordinate(self) -> Node:  # type: ignore[override]
        final = apply("exp", multiply(self._rate, add("t", multiply(-1.0, self._horizon))))
        final = 0.0 if self.is_perpetual else final
        stream = multiply(add(1.0, multiply(-1.0, final)), power(self._rate, -1.0)) if self.consumes else 0.0
        level = multiply("x", power(add(stream, 0.0 if self.spends_all else final), -1.0))
        return (
            apply("log", add(level, multiply(-1.0, self._floor)))
            if self.is_logarithmic
            else multiply(1 / self._unit, level)
        )

    def level(self, floor: Array, coordinate: Array) -> tuple[Array, Array]:
        """The level z, and its derivative in s."""
        if self.is_logarithmic:
            return floor + np.exp(coordinate), np.exp(coordinate)
        return self._unit * coordinate, np.full_like(coordinate, self._unit)

    def _aversion(self, state: State, floor: Array, coordinate: Array) -> Array:
        level, step = self.level(floor, coordinate)
        return -step * self._at(2, state, level) / self._at(1, state, level)

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> _Baseline:
        coordinate = column(self.coordinate, state) if coordinate is None else coordinate
        floor = column(self._floor, state)
        level, step = self.level(floor, coordinate)
        with np.errstate(all="ignore"):
            aversion = self._aversion(state, floor, coordinate)
            # The sensitivity is capped, as a relative error in the value means little where the utility crosses zero.
            relative = np.fmin(np.abs(step * self._at(1, state, level) / self._at(0, state, level)), 3 * (1 + aversion))
        return _Baseline(
            parameters=state,
            coordinate=coordinate,
            reference_rate=column(self._rate, state),
            price=self._price(state, remaining),
            weight=self.weight(state, remaining),
            floor=floor,
            leverage=level / step,
            sensitivity=np.maximum(1, relative),
            least_aversion=aversion / 20,
            bequest_rate=column(self.mortality, state) * column(self.bequest, state),
        )

    def preferences(self, baseline: _Baseline, rate: Array, f: Array, slope: Array) -> Preferences:
        state, log = baseline.parameters, float(self.is_logarithmic)
        level, step = self.level(baseline.floor, baseline.coordinate + f)
        value, first, second, third = (self._at(k, state, level) for k in range(4))
        tolerance = step * second / first
        risk_sensitivity = log + tolerance
        risk_sensitivity_in_f = log * tolerance + step**2 * third / first - tolerance**2
        carry = (rate - baseline.reference_rate) * baseline.leverage
        own_level, own_step = self.level(baseline.floor, baseline.coordinate)
        # Spending and bequests each add their own utility, less the utility U(z) that the value already counts.
        gained, rates = np.zeros_like(f), self.consumes + baseline.bequest_rate
        if self.consumes:
            spent = self._consumption(baseline, f, slope)
            carry = carry + (own_level - spent) / (baseline.price * own_step)
            gained = self._at(0, state, spent) - value
        if baseline.bequest_rate.any():
            left = self._at(0, state, baseline.price * own_level) - value
            gained = gained + np.where(baseline.bequest_rate > 0, baseline.bequest_rate * left, 0)
        enjoyed = gained / (baseline.weight * first * step) if rates.any() else gained
        source_in_f = -rates / baseline.weight - risk_sensitivity * enjoyed
        return Preferences(
            risk_sensitivity,
            (1 + slope) * carry + enjoyed,
            source_in_f,
            carry,
            risk_sensitivity_in_f,
            baseline.least_aversion,
        )

    def switch(self, baseline: _Baseline, f: Array, changes: Array) -> tuple[Array, Array]:
        level, step = self.level(baseline.floor, baseline.coordinate + f + np.vstack([0 * f, changes]))
        value, slope = self._at(0, baseline.parameters, level), step * self._at(1, baseline.parameters, level)
        return (value[1:] - value[0]) / slope[0], slope[1:] / slope[0]

    def _consumption(self, baseline: _Baseline, f: Array, slope: Array) -> Array:
        """The optimal spending, at which marginal utility equals the marginal value of wealth.

        It is found by Newton's method on the logarithm of that condition.
        """
        state, floor, coordinate = baseline.parameters, baseline.floor, baseline.coordinate + f
        level, step = self.level(floor, coordinate)
        cushion = baseline.price * self.level(floor, baseline.coordinate)[1]
        target = np.log(baseline.weight * self._at(1, state, level) * step * np.maximum(1 + slope, 0.01) / cushion)
        for _ in range(50):
            miss = np.log(self._at(1, state, self.level(floor, coordinate)[0])) - target
            coordinate = coordinate + (move := np.clip(miss / self._aversion(state, floor, coordinate), -1, 1))
            if not (np.abs(move) > 1e-9).any():
                break
        return self.level(floor, coordinate)[0]

    def valuation(self, baseline: _Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        level, step = self.level(baseline.floor, baseline.coordinate + f)
        value, first = (baseline.weight * self._at(k, baseline.parameters, level) for k in range(2))
        return Valuation(
            value, level, first * step, self._consumption(baseline, f, slope) / wealth if self.consumes else None
        )

    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        baseline = self.baseline(state, remaining)
        coordinate = add(float(baseline.coordinate[0]), f)
        level = (
            add(float(baseline.floor[0]), apply("exp", coordinate))
            if self.is_logarithmic
            else multiply(self._unit, coordinate)
        )
        point: dict[str, Node] = {name: float(values[0]) for name, values in state.items()}
        return multiply(float(baseline.weight[0]), substitute(self._derivatives[0], point | {"x": level}))
