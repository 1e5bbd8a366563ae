"""Epstein-Zin recursive utility, which separates risk aversion from the elasticity of intertemporal substitution."""

from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.portfolio.investor import Context, Valuation, annuity
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.power_utility import HomotheticInvestor
from qpinn.portfolio.specification import InvestorSpec


class _Baseline(NamedTuple):
    aversion: Array
    elasticity: Array
    discount: Array
    mortality: Array
    bequeaths: Array
    shift: Array
    """log(e/x) where f is zero."""
    leverage: Array
    sensitivity: Array


class RecursiveInvestor(HomotheticInvestor):
    """An Epstein-Zin investor. The value is V = U(e), for the equivalent steady spending e = x exp(f + shift).

    With the discount rate d and the elasticity psi, the flow of utility (the aggregator) from spending c is `d (1 - A)
    V ((c/e)^(1 - 1/psi) - 1)/(1 - 1/psi)`. At death, as at the horizon, V becomes the bequest's value.
    """

    feature = "eis"

    def __init__(self, spec: InvestorSpec, context: Context) -> None:
        super().__init__(spec, context)
        survey = context.survey
        self._elasticity = context.formula(spec.eis, "investor.eis")
        elasticity, discount, bequest, aversion = (
            column(each, survey) for each in (self._elasticity, self.discount, self.bequest, self.aversion)
        )
        remedy = "Give a positive number."
        require(np.isfinite(elasticity) & (elasticity > 0), survey, "investor.eis", "it is not positive", remedy)
        require(discount > 0, survey, "investor.discount", "with eis it must be positive", remedy)
        if not self.is_perpetual:
            require(bequest > 0, survey, "investor.bequest", "with eis and a horizon it must be positive", remedy)
        if (self.mortality != 0 or not self.is_perpetual) and aversion.min() <= 1 <= aversion.max():
            fault = "with eis and a risk aversion of 1, it has a meaning only if it is 1"
            require(bequest == 1, survey, "investor.bequest", fault, "Change one of the two.")

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> _Baseline:
        aversion, elasticity, discount, bequest, mortality = (
            column(each, state)
            for each in (self.aversion, self._elasticity, self.discount, self.bequest, self.mortality)
        )
        with np.errstate(all="ignore"):
            shift = np.where(bequest == 1, 0, np.log(bequest) / (1 - aversion))
        bequeaths = (bequest > 0) & (self.mortality != 0 or not self.is_perpetual)
        return _Baseline(
            aversion,
            elasticity,
            discount,
            mortality,
            bequeaths,
            np.where(bequeaths, shift, np.log(discount)),
            np.ones_like(remaining),
            np.maximum(1, np.maximum(np.abs(1 - aversion), elasticity - 1)),
        )

    def scale(self, baseline: _Baseline) -> tuple[float, Array]:
        return 1.0, baseline.shift

    def spending(self, baseline: _Baseline, f: Array) -> tuple[Array, Array]:
        discount, elasticity = baseline.discount, baseline.elasticity
        gap = np.log(discount) - f - baseline.shift
        share = discount * np.exp((elasticity - 1) * gap)
        return discount * elasticity * annuity(1 - elasticity, gap) - share, share

    def elasticity(self, baseline: _Baseline) -> Array:
        return baseline.elasticity

    def mortality_term(self, baseline: _Baseline, f: Array) -> tuple[Array, Array]:
        exponent, hazard = 1 - baseline.aversion, baseline.mortality
        source = -hazard * np.where(baseline.bequeaths, annuity(exponent, f), 1 / exponent)
        return source, np.where(baseline.bequeaths, hazard * np.exp(-exponent * f), 0)

    def valuation(self, baseline: _Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        exponent, level = 1 - baseline.aversion, np.log(wealth) + f + baseline.shift
        gain = np.exp(exponent * level)
        value = np.where(exponent == 0, level, gain / exponent)
        return Valuation(value, np.exp(level), gain, self.spending(baseline, f)[1])

    def flow(self, state: State, valuation: Valuation, spent: Array) -> tuple[Array, Array]:
        """The flow of utility and the discount rate that a simulation uses.

        Epstein-Zin utility is not an expectation, as its flow depends on the value. The flow is replaced by its tangent
        at the solved value, so that an error in that value enters only as its square.
        """
        discount, curve = column(self.discount, state), 1 - 1 / column(self._elasticity, state)
        ratio = np.log(spent / valuation.certainty_equivalent)
        growth = discount * annuity(-curve, ratio)
        rate = discount * np.exp(curve * ratio) - (1 - column(self.aversion, state)) * growth
        hazard = column(self.mortality, state)
        return valuation.slope * growth + rate * valuation.value + self.bequeathed(state, hazard), rate + hazard
