"""What an investor wants, in the form that the HJB equation needs.

An investor fixes a coordinate s for wealth and writes the value as a known function of s + f, where f is zero at the
horizon and is what the model learns. A unit of s is worth `cushion` in money.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node
from qpinn.formulas.parser import parse
from qpinn.portfolio.market import State, column, require
from qpinn.portfolio.specification import InvestorSpec
from qpinn.problems.domain import Axis


class Preferences(NamedTuple):
    """The investor's part of the HJB equation at N states, given f and its slope f_s in wealth."""

    risk_sensitivity: Array
    """W''/W' for the value W as a function of s + f. With power utility it is 1 - A."""
    source: Array
    """What interest and consumption add to f each year."""
    source_in_f: Array | float = 0.0
    source_in_slope: Array | float = 0.0
    risk_sensitivity_in_f: Array | float = 0.0
    least_aversion: Array | float = 0.0


class Valuation(NamedTuple):
    """What f means in the user's units."""

    value: Array
    certainty_equivalent: Array
    slope: Array
    """The value's derivative in f."""
    consumption: Array | None
    """As a share of wealth, a year."""


def annuity(rate: Array, years: Array) -> Array:
    """The present value of 1 a year."""
    exponent = np.where(rate * years == 0, 1e-300, rate * years)
    return -np.expm1(-exponent) / exponent * years


class Investor(ABC):
    is_logarithmic = True
    """Whether s is the log of the wealth above a floor. If not, it is proportional to wealth."""

    wealth_axis: Axis | None = None
    """The stated range of wealth, if the model has it as an input."""

    def __init__(self, spec: InvestorSpec, parameters: Mapping[str, Node], survey: State) -> None:
        self.consumes = spec.consumption
        self.discount = parse(spec.discount or 0.0, parameters, "investor.discount")
        self.bequest = parse(spec.bequest or 0.0, parameters, "investor.bequest") if self.consumes else 1.0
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

    def weight(self, state: State, remaining: Array) -> Array:
        """The sum of the discount factors on all utility still to come."""
        discount = column(self.discount, state)
        return self.consumes * annuity(discount, remaining) + column(self.bequest, state) * np.exp(
            -discount * remaining
        )

    def reserve(self, state: State, remaining: Array) -> Array:
        """The wealth that a floor ties up."""
        return np.zeros_like(remaining)

    def last_time(self, horizon: Any) -> Any:
        """The latest time with an answer. With no bequest, consumption is infinite at the horizon."""
        return horizon * (1 - 1e-9 * self.spends_all)

    @abstractmethod
    def baseline(self, state: State, remaining: Array, coordinate: Array | None = None) -> Any:
        """What the methods below need at these states. It has the arrays `leverage`, wealth over the cushion, and
        `sensitivity`, the error in the answer that a unit of f causes. `coordinate` is s, if it is known."""

    @abstractmethod
    def preferences(self, baseline: Any, rate: Array, f: Array, slope: Array) -> Preferences: ...

    @abstractmethod
    def valuation(self, baseline: Any, wealth: Array, f: Array, slope: Array) -> Valuation: ...

    @abstractmethod
    def utility(self, state: State, amount: Array) -> Array: ...

    @abstractmethod
    def value_formula(self, state: State, remaining: Array, f: Node) -> Node:
        """The value at one state, as a formula in f."""
