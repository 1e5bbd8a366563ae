"""The keys of a portfolio problem."""

from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, model_validator

from qpinn.errors import quoted
from qpinn.problems.schema import FormulaText, Interval, Number, Parameter, Section, as_formula


def _as_correlation(entry: Any) -> list[Any]:
    if not isinstance(entry, list | tuple) or len(entry) != 3 or not all(isinstance(name, str) for name in entry[:2]):
        raise ValueError(f'{quoted(entry)} is not a correlation. Write ["one name", "another", value].')
    return [entry[0], entry[1], as_formula(entry[2])]


class AssetSpec(Section):
    drift: FormulaText
    volatility: FormulaText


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
    risk_aversion: FormulaText


class PortfolioSpec(Section):
    horizon: FormulaText
    parameters: dict[str, Parameter] = Field(default_factory=dict)
    investor: InvestorSpec
    market: MarketSpec
    assets: dict[str, AssetSpec] = Field(min_length=1)
    factors: dict[str, FactorSpec] = Field(default_factory=dict)
