"""The keys of a portfolio problem."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, StrictBool, model_validator

from qpinn.errors import quoted
from qpinn.problems.schema import FormulaText, Interval, Number, Parameter, Section, as_formula, as_pair


def _as_correlation(entry: Any) -> list[Any]:
    if not isinstance(entry, list | tuple) or len(entry) != 3 or not all(isinstance(name, str) for name in entry[:2]):
        raise ValueError(f'{quoted(entry)} is not a correlation. Write ["one name", "another", value].')
    return [entry[0], entry[1], as_formula(entry[2])]


def _as_bounds(value: Any) -> list[Any]:
    """An infinite end becomes None, which JSON can hold."""
    ends = zip(as_pair(value), (-math.inf, math.inf), strict=True)
    return [None if end is None or end == none else as_formula(end) for end, none in ends]


class AssetSpec(Section):
    drift: FormulaText
    volatility: FormulaText
    bounds: Annotated[Any, PlainValidator(_as_bounds)] = None


class FactorSpec(Section):
    drift: FormulaText
    volatility: FormulaText
    range: Interval
    start: Number = None

    @model_validator(mode="after")
    def _start_is_in_range(self) -> Self:
        if self.start is not None and not self.range[0] <= self.start <= self.range[1]:
            raise ValueError(f"start = {self.start:g} lies outside range = {self.range}. Widen the range.")
        return self


class MarketSpec(Section):
    rate: FormulaText
    correlations: list[Annotated[Any, PlainValidator(_as_correlation)]] = Field(default_factory=list)


class InvestorSpec(Section):
    risk_aversion: FormulaText = None
    utility: FormulaText = None
    wealth: Interval = None
    max_invested: FormulaText = None
    consumption: StrictBool = False
    discount: FormulaText = None
    bequest: FormulaText = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.risk_aversion is None) == (self.utility is None):
            raise ValueError("it needs either risk_aversion or utility. Give exactly one.")
        if (self.utility is None) != (self.wealth is None):
            raise ValueError(
                "utility and wealth go together; risk_aversion answers at every wealth. Give both or neither."
            )
        if self.wealth and self.wealth[0] <= 0:
            raise ValueError(f"wealth starts at {self.wealth[0]:g}, and weights are fractions of it. Start above zero.")
        if not self.consumption and (self.discount is not None or self.bequest is not None):
            raise ValueError("discount and bequest act only with consumption. Add consumption = true, or remove them.")
        return self


class PortfolioSpec(Section):
    horizon: FormulaText
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    investor: InvestorSpec
    market: MarketSpec
    assets: dict[str, AssetSpec] = Field(min_length=1)
    factors: dict[str, FactorSpec] = Field(default_factory=dict)
