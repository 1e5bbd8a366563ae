"""The investor's preferences, in the form that the HJB equation needs.

Each kind of investor chooses a coordinate s for wealth, and writes the value as a known function of s + f. The unknown
f is zero at the horizon, and is what the model approximates. The "cushion" is dx/ds, the money that a unit of s is
worth: all of wealth with power utility, or the wealth above the floor if there is one. A "baseline" holds the
investor's quantities at N states that do not depend on f.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, exprel
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, add, multiply, names_in
from qpinn.formulas.parser import parse
from qpinn.portfolio.calendar import FOREVER
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.present_value import PresentValue, SwitchingValue
from qpinn.portfolio.regimes import Regimes
from qpinn.portfolio.specification import REGIME, InvestorSpec
from qpinn.problems.domain import Axis


class Preferences(NamedTuple):
    """The investor's part of the HJB equation at N states, given f and its slope f_s in wealth."""

    risk_sensitivity: Array
    """W''/W' for the value W as a function of s + f. With power utility it is 1 - A."""
    source: Array
    """The rate a year at which interest and consumption increase f."""
    source_in_f: Array | float = 0.0
    source_in_slope: Array | float = 0.0
    risk_sensitivity_in_f: Array | float = 0.0
    least_aversion: Array | float = 0.0


class Valuation(NamedTuple):
    """The value and related answers that f implies, in the user's units."""

    value: Array
    certainty_equivalent: Array
    slope: Array
    """The value's derivative in f."""
    consumption: Array | None
    """Consumption a year, as a share of wealth."""


class Switches(NamedTuple):
    """The switches from the current regime to each of the others, at N states. Arrays have the shape (others, N)."""

    rates: Array
    weights: Array | float = 1.0
    """The investor's `weight` in the other regime, divided by that in the current one."""
    shifts: Array | float = 0.0
    """The change, on a switch, in the known shift that is added to s + f (see `Investor.scale`)."""


class Context(NamedTuple):
    """The names that an investor's formulas may use, the states at which to check them, the horizon and regimes."""

    names: Mapping[str, Node]
    survey: State
    horizon: Node
    regimes: Regimes

    def formula(self, source: float | str, key: str, *others: str) -> Node:
        """Parse a formula that may use the parameters and the variables `others`."""
        formula = parse(source, {**self.names, **{name: name for name in others if name != REGIME}}, key)
        for name in sorted(names_in(formula) & ({"t", *self.regimes.labels} - set(others))):
            what = "with time" if name == "t" else "between regimes"
            raise InputError(f"{key}: it cannot change {what}. Use numbers and parameters.")
        return formula


def annuity(rate: Array, years: Array) -> Array:
    """The present value of 1 a year for `years`, discounted at `rate`: (1 - exp(-rate years))/rate."""
    return exprel(-rate * years) * years


class Investor(ABC):
    is_logarithmic = True
    """Whether s is the log of the wealth above a floor. If not, it is proportional to wealth."""

    feature = ""
    """The feature, in words for messages, that makes the value differ from an expected power utility of wealth."""

    has_income = False

    is_homothetic = False
    """Whether multiplying all sums of money by c multiplies the value by c^(1 - `aversion`)."""

    aversion: Node

    wealth_axis: Axis | None = None
    """The stated range of wealth, if the model has it as an input."""

    coordinate: Node
    """s, as a formula in the problem's variables, if the model has it as an input."""

    def __init__(self, spec: InvestorSpec, context: Context) -> None:
        _, survey, horizon, regimes = context
        self.consumes, self.is_perpetual = spec.consumption, horizon == FOREVER
        self.discount = context.formula(spec.discount or 0.0, "investor.discount", REGIME)
        self.bequest = context.formula(spec.bequest or 0.0, "investor.bequest", REGIME) if self.consumes else 1.0
        require(
            np.isfinite(column(self.discount, survey)),
            survey,
            "investor.discount",
            "it has no finite value",
            "Change it.",
        )
        bequest = column(self.bequest, survey)
        require(
            np.isfinite(bequest) & (bequest >= 0), survey, "investor.bequest", "it is not zero or more", "Change it."
        )
        self.spends_all = bool((bequest == 0).any())
        self.mortality = context.formula(spec.mortality or 0.0, key := "investor.mortality", "t", REGIME)
        hazard, rate = column(self.mortality, survey), add(self.discount, self.mortality)
        require(
            np.isfinite(hazard) & (hazard >= 0), survey, key, "it is not a finite rate of zero or more", "Change it."
        )
        if self.is_perpetual:
            fault = "with no horizon, utility must be discounted"
            require(column(rate, survey) > 0, survey, "investor.discount", fault, "Give a positive rate.")
        self.needs = context.formula(1.0 if spec.needs is None else spec.needs, "investor.needs", "t", REGIME)
        needs = column(self.needs, survey)
        require(np.isfinite(needs) & (needs > 0), survey, "investor.needs", "it is not positive", "Change it.")
        flow = add(multiply(float(self.consumes), self.needs), multiply(self.mortality, self.bequest))
        self.varies = self.consumes and regimes.differ(rate, self.bequest, self.needs)
        """Whether the `weight` differs between regimes."""
        if self.spends_all and regimes.differ(self.bequest):
            raise InputError("investor.bequest: it is zero in some regimes only. Make it positive in all, or in none.")
        self._weight: PresentValue | None = None
        if self.varies:
            self._weight = SwitchingValue(rate, flow, self.bequest, horizon, survey, key, regimes)
        elif (self.mortality != 0 or self.needs != 1) and self.consumes:
            self._weight = PresentValue(rate, flow, self.bequest, horizon, survey, key)

    def weight(self, state: State, remaining: Array) -> Array:
        """The expected sum of the discount factors on all future utility, from consumption and from the bequest."""
        if self._weight:
            return self._weight(state, remaining)
        return self.sure_weight(state, remaining, column(self.discount, state))

    def sure_weight(self, state: State, remaining: Array, discount: Array) -> Array:
        """The `weight` of an investor who is sure to live to the horizon."""
        final = column(self.bequest, state) * np.exp(-discount * remaining)
        return self.consumes * annuity(discount, remaining) + final

    def scale(self, baseline: Any) -> tuple[Any, Any]:
        """The factor on the value and the shift added to s + f. Parts that are alike in all regimes may be left out."""
        return baseline.weight, 0.0

    @abstractmethod
    def switch(self, baseline: Any, f: Array, changes: Array) -> tuple[Array, Array]:
        """The change in the value, and its new slope in f, when f changes by `changes` (others, N).

        Both are divided by the value's present slope in f.
        """

    def bequeathed(self, state: State, chance: Array | float) -> Array:
        """The utility of bequeathing the wealth x, multiplied by `chance`, the probability or hazard of doing so."""
        weight = chance * column(self.bequest, state)
        return np.where(weight > 0, weight * self.utility(state, state["x"]), 0) if weight.any() else weight

    def flow(self, state: State, valuation: Valuation, spent: Array) -> tuple[Array, Array]:
        """The expected utility a year from spending and bequests, and the discount rate including mortality."""
        hazard, enjoyed = column(self.mortality, state), self.utility(state, spent) if self.consumes else 0
        return enjoyed + self.bequeathed(state, hazard), column(self.discount, state) + hazard

    def income(self, state: State) -> Array:
        """The income a year, net of any bills."""
        return np.zeros_like(state["x"])

    def frame(self) -> dict[str, Any] | None:
        """The choices that were made in defining `coordinate`, to be stored with a solution. None if there are none."""
        return None

    def adopt_frame(self, frame: Mapping[str, Any]) -> None:  # noqa: B027 (most make no such choices)
        """Restore the coordinate from the choices that `frame` returned."""

    def known_part(self, baseline: Any) -> tuple[Any, Any, Any]:
        """The known terms that are added to the model's f, f_s and f_ss."""
        return 0.0, 0.0, 0.0

    def saving(self, baseline: Any, f: Array, slope: Array) -> tuple[Array, Array | float, Array] | None:
        """The rate a year at which income and spending increase f, and its slopes in f and f_s. None with no income."""
        return None

    def beyond(self, baseline: Any, wealth: Array, f: Array, slope: Array, ratio: Array) -> tuple[Valuation, Array]:
        """Extrapolate the valuation and f_s from `wealth` to `ratio` times it. Only an investor with an income can."""
        raise NotImplementedError

    def is_sound(self, state: State, coordinate: Array) -> Array:
        """Whether the utility is increasing and concave at each s."""
        return np.ones(len(coordinate), bool)

    def refuse_unsound(self, state: State, coordinate: Array) -> None:  # noqa: B027 (a power is always sound)
        """Raise `InputError` if the utility is not increasing and concave at some s."""

    def reserve(self, state: State, remaining: Array) -> Array:
        """The wealth that must be set aside to fund the floor, which is zero if there is no floor."""
        return np.zeros_like(remaining)

    def last_time(self, horizon: Any) -> Any:
        """The latest time that can be queried. With no bequest, consumption is infinite at the horizon itself."""
        return horizon * (1 - 1e-9 * self.spends_all) * (not self.is_perpetual)

    @abstractmethod
    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> Any:
        """The quantities at these states that do not depend on f, for use by the other methods.

        The result has at least the arrays `leverage`, which is wealth over the cushion, and `sensitivity`, the error in
        the answers that a unit error in f causes. `coordinate` is s, if it is already known.
        """

    @abstractmethod
    def preferences(self, baseline: Any, rate: Array, f: Array, slope: Array) -> Preferences: ...

    @abstractmethod
    def valuation(self, baseline: Any, wealth: Array, f: Array, slope: Array) -> Valuation: ...

    @abstractmethod
    def utility(self, state: State, amount: Array) -> Array: ...

    @abstractmethod
    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        """The value at one state, as a formula in f."""
