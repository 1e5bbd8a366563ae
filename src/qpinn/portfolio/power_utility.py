"""Constant relative risk aversion A, for which f does not depend on wealth."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, add, apply, multiply
from qpinn.formulas.parser import parse
from qpinn.portfolio.investor import Investor, Preferences, Valuation, annuity
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.specification import InvestorSpec


class _Baseline(NamedTuple):
    aversion: Array
    years: Array
    """The ratio of wealth to consumption that would be best if wealth earned nothing; 1 without consumption."""
    weight: Array
    offset: Array
    leverage: Array
    sensitivity: Array


class PowerInvestor(Investor):
    """The value is years^A U(x exp(f)), plus an offset for log utility.

    `years` carries the singularity at the horizon when there is no bequest, so f is smooth there, and in A through 1.
    """

    def __init__(self, spec: InvestorSpec, parameters: Mapping[str, Node], survey: State) -> None:
        super().__init__(spec, parameters, survey)
        self.aversion = parse(spec.risk_aversion, parameters, "investor.risk_aversion")
        values = column(self.aversion, survey)
        require(
            np.isfinite(values) & (values > 0),
            survey,
            "investor.risk_aversion",
            "it is not positive",
            "Give a positive number.",
        )

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> _Baseline:
        aversion, ones = column(self.aversion, state), np.ones_like(remaining)
        # The larger of the relative errors in the value and in the certainty equivalent.
        sensitivity = np.maximum(1, np.abs(1 - aversion))
        if not self.consumes:
            return _Baseline(aversion, ones, ones, 0 * ones, ones, sensitivity)
        discount, bequest = column(self.discount, state), column(self.bequest, state)
        years = annuity(discount / aversion, remaining) + (bequest * np.exp(-discount * remaining)) ** (1 / aversion)
        final = np.exp(-discount * remaining)
        offset = (
            final * (_x_log_x(bequest) + remaining * (1 - bequest * discount))
            - _x_log_x(years)
            - annuity(discount, remaining)
        )
        return _Baseline(aversion, years, self.weight(state, remaining), offset, ones, sensitivity)

    def preferences(self, baseline: _Baseline, rate: Array, f: Array, slope: Array) -> Preferences:
        risk_sensitivity = 1 - baseline.aversion
        if not self.consumes:
            return Preferences(risk_sensitivity, rate)
        source = rate - annuity(risk_sensitivity / baseline.aversion, f) / baseline.years
        return Preferences(risk_sensitivity, source, source_in_f=-self._consumption(baseline, f))

    def _consumption(self, baseline: _Baseline, f: Array) -> Array:
        return np.exp((1 - 1 / baseline.aversion) * f) / baseline.years

    def valuation(self, baseline: _Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        exponent, level = 1 - baseline.aversion, np.log(wealth) + f
        log_years = baseline.aversion * np.log(baseline.years)
        gain = np.exp(log_years + exponent * level)
        value = np.where(exponent == 0, gain * level + baseline.offset, gain / exponent)
        steady = np.where(
            exponent == 0, value / baseline.weight, level + (log_years - np.log(baseline.weight)) / exponent
        )
        return Valuation(value, np.exp(steady), gain, self._consumption(baseline, f) if self.consumes else None)

    def utility(self, state: State, amount: Array) -> Array:
        exponent = 1 - column(self.aversion, state)
        return np.where(exponent == 0, np.log(amount), amount**exponent / exponent)

    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        baseline = self.baseline(state, remaining)
        with np.errstate(all="ignore"):
            at_zero = self.valuation(baseline, state["x"], np.zeros(1), np.zeros(1))
        value, exponent = float(at_zero.value[0]), float(1 - baseline.aversion[0])
        if exponent == 0:
            return add(value, multiply(float(at_zero.slope[0]), f))
        return multiply(value, apply("exp", multiply(exponent, f)))


def _x_log_x(x: Array) -> Array:
    return x * np.log(np.where(x > 0, x, 1))
