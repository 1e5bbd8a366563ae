"""Power utility: constant relative risk aversion A, for which f does not depend on wealth."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, add, apply, multiply
from qpinn.portfolio.investor import Context, Investor, Preferences, Valuation, annuity
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.specification import InvestorSpec

# Within this distance of a risk aversion of 1, the limit of `shift` is more accurate than its 0/0 quotient.
_NEARLY_LOGARITHMIC = 1e-8


class HomotheticInvestor(Investor):
    """An investor whose value is a multiple of U(x exp(f)). Its baseline has the array `aversion`."""

    is_homothetic = True

    def __init__(self, spec: InvestorSpec, context: Context) -> None:
        super().__init__(spec, context)
        survey = context.survey
        self.aversion = context.formula(spec.risk_aversion, key := "investor.risk_aversion")
        values = column(self.aversion, survey)
        require(np.isfinite(values) & (values > 0), survey, key, "it is not positive", "Give a positive number.")

    @abstractmethod
    def spending(self, baseline: Any, f: Array) -> tuple[Array, Array]:
        """The rate a year at which optimal consumption increases f, and consumption as a share of wealth.

        The share is also minus the slope of that rate in f.
        """

    @abstractmethod
    def elasticity(self, baseline: Any) -> Array:
        """The elasticity of intertemporal substitution: that of consumption to the marginal value of wealth."""

    @abstractmethod
    def mortality_term(self, baseline: Any, f: Array) -> tuple[Array, Array]:
        """The rate a year at which the hazard of death increases f, and minus the slope of that rate in f."""

    def switch(self, baseline: Any, f: Array, changes: Array) -> tuple[Array, Array]:
        return annuity(baseline.aversion - 1, changes), np.exp((1 - baseline.aversion) * changes)

    def at_death(self, baseline: Any, f: Array) -> tuple[Any, Any]:
        return self.mortality_term(baseline, f) if self.mortality != 0 else (0.0, 0.0)

    def preferences(self, baseline: Any, rate: Array, f: Array, slope: Array) -> Preferences:
        enjoyed, share = self.spending(baseline, f) if self.consumes else (0.0, 0.0)
        left, hazard = self.at_death(baseline, f)
        return Preferences(1 - baseline.aversion, rate + enjoyed + left, source_in_f=-share - hazard)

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


class _Baseline(NamedTuple):
    aversion: Array
    years: Array
    """Wealth over consumption where f is zero; 1 without consumption."""
    sure_years: Array
    """The optimal ratio of wealth to consumption if wealth earned nothing and nobody died, at the rate `discount`."""
    discount: Array
    weight: Array
    shift: Array
    """log(certainty equivalent/wealth) where f is zero."""
    leverage: Array
    sensitivity: Array
    source: Array | float = 0.0
    """The rate a year at which consumption increases f, where f is zero."""
    bequest_rate: Array | float = 0.0
    """The share of `weight` that is due to bequests in a year: the hazard times the bequest, over the weight."""


class PowerInvestor(HomotheticInvestor):
    """Expected power utility. The value is weight * U(x exp(f + shift)), which equals years^A U(x exp(f)).

    With no bequest the value is singular at the horizon. `years` holds that singularity, so f is smooth there. f is
    also smooth in A through A = 1.
    """

    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> _Baseline:
        aversion, ones = column(self.aversion, state), np.ones_like(remaining)
        # The larger of the relative errors in the value and in the certainty equivalent.
        sensitivity, hazard = np.maximum(1, np.abs(1 - aversion)), column(self.mortality, state)
        if not self.consumes:
            return _Baseline(aversion, ones, ones, 0 * ones, ones, 0 * ones, ones, sensitivity, bequest_rate=hazard)
        discount, bequest = column(self.discount, state) + self.is_perpetual * hazard, column(self.bequest, state)
        final, sure = np.exp(-discount * remaining), self.sure_weight(state, remaining, discount)
        years = annuity(discount / aversion, remaining) + (bequest * final) ** (1 / aversion)
        limit = final * (_x_log_x(bequest) + remaining * (1 - bequest * discount))
        limit -= _x_log_x(sure) + annuity(discount, remaining)
        with np.errstate(all="ignore"):
            quotient = (aversion * np.log(years) - np.log(sure)) / (1 - aversion)
            shift = np.where(np.abs(1 - aversion) < _NEARLY_LOGARITHMIC, limit / sure, quotient)
        found = _Baseline(aversion, years, years, discount, sure, shift, ones, sensitivity)
        if not self._weight:
            return found
        weight = self.weight(state, remaining)
        without, with_death = ((1 + annuity(1 / aversion - 1, shift + np.log(each))) / each for each in (sure, weight))
        return found._replace(
            years=years * (weight / sure) ** (1 / aversion),
            weight=weight,
            source=without - with_death,
            bequest_rate=hazard * bequest / weight,
        )

    def scale(self, baseline: _Baseline) -> tuple[Array, Array]:
        return baseline.weight, baseline.shift

    def spending(self, baseline: _Baseline, f: Array) -> tuple[Array, Array]:
        exponent = 1 / baseline.aversion - 1
        return baseline.source - annuity(exponent, f) / baseline.years, np.exp(-exponent * f) / baseline.years

    def elasticity(self, baseline: _Baseline) -> Array:
        return 1 / baseline.aversion

    def mortality_term(self, baseline: _Baseline, f: Array) -> tuple[Array, Array]:
        exponent, rate = 1 - baseline.aversion, baseline.bequest_rate
        level = np.where(rate == 0, 0, f + baseline.shift)
        return -rate * annuity(exponent, level), rate * np.exp(-exponent * level)

    def valuation(self, baseline: _Baseline, wealth: Array, f: Array, slope: Array) -> Valuation:
        exponent, level = 1 - baseline.aversion, np.log(wealth) + f + baseline.shift
        gain = baseline.weight * np.exp(exponent * level)
        value = np.where(exponent == 0, gain * level, gain / exponent)
        return Valuation(value, np.exp(level), gain, self.spending(baseline, f)[1] if self.consumes else None)


def _x_log_x(x: Array) -> Array:
    return x * np.log(np.where(x > 0, x, 1))
