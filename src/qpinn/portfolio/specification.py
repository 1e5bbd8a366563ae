"""The keys of a portfolio problem: their schema, and the checks that they agree with each other."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, StrictBool, StrictStr, model_validator

from qpinn.errors import quoted
from qpinn.limits import MAX_REGIMES
from qpinn.problems.schema import (
    FormulaText,
    Number,
    Scope,
    Section,
    Typed,
    as_formula,
    as_interval,
    as_number,
    as_pair,
    as_parameter,
)
from qpinn.values.quantities import (
    COST,
    DISCOUNT,
    DRIFT,
    MONEY,
    RATE,
    RISK_AVERSION,
    RISK_CAP,
    VARIABLE,
    VOLATILITY,
    WEIGHT,
    YEARS,
    Quantity,
)

REGIME = "regime"
"""The variable that says which regime the market is in."""


def _as_correlation(entry: Any, kind: Quantity, scope: Scope) -> list[Any]:
    if not isinstance(entry, list | tuple) or len(entry) != 3 or not all(isinstance(name, str) for name in entry[:2]):
        raise ValueError(f'{quoted(entry)} is not a correlation. Write ["one name", "another", value].')
    return [entry[0], entry[1], as_formula(entry[2], kind, scope)]


def _as_matrix(value: Any) -> list[list[float]]:
    """The lower triangle, with the diagonal, of a correlation matrix that is given whole or as that triangle."""
    try:
        rows = [np.asarray(row, float) for row in np.asarray(value, object)]
        is_square = all(row.shape == (len(rows),) for row in rows)
    except (TypeError, ValueError):
        raise ValueError("it is no matrix of numbers. Write a list for each asset, as [[1], [0.3, 1]].") from None
    for place, row in enumerate(rows):
        if not is_square and row.shape != (place + 1,):
            raise ValueError(f"row {place + 1} has the wrong length. Give a square, or its lower triangle.")
        if not (np.abs(row) <= 1 + 1e-12).all() or abs(row[place] - 1) > 1e-12:
            raise ValueError(f"row {place + 1} needs numbers from -1 to 1, and 1 on the diagonal. Correct it.")
    if is_square and not np.allclose(rows, np.transpose(rows), 0, 1e-9):
        raise ValueError("it is not symmetric. Correct it, or give its lower triangle alone.")
    return [row[: place + 1].tolist() for place, row in enumerate(rows)]


def _as_bounds(value: Any, kind: Quantity, scope: Scope) -> list[Any]:
    """The low and high bounds on a weight. An infinite bound becomes None, which JSON can hold."""
    ends = zip(as_pair(value), (-math.inf, math.inf), strict=True)
    return [None if end is None or end == none else as_formula(end, kind, scope) for end, none in ends]


def _as_horizon(value: Any, kind: Quantity, scope: Scope) -> float | str:
    """The horizon as a formula. An infinite horizon becomes the text "inf", which JSON can hold."""
    return "inf" if isinstance(value, float) and value == math.inf else as_formula(value, kind, scope)


def names_flows(keys: Any) -> bool:
    """Whether a problem's keys, not yet checked, have cash flows: an income, payments, essential spending or needs."""
    if not isinstance(keys, Mapping):
        return False
    investor = keys["investor"] if isinstance(keys.get("investor"), Mapping) else {}
    return bool(keys.get("income") is not None or keys.get("payments") or investor.keys() & {"essential", "needs"})


class AssetSpec(Section):
    drift: Annotated[Any, Typed(as_formula, DRIFT)]
    volatility: Annotated[Any, Typed(as_formula, VOLATILITY)]
    bounds: Annotated[Any, Typed(_as_bounds, WEIGHT)] = None
    cost: Annotated[Any, Typed(as_formula, COST)] = None
    start: Number = None


class FactorSpec(Section):
    drift: FormulaText
    volatility: FormulaText
    range: Annotated[Any, Typed(as_interval)]
    start: Number = None

    @model_validator(mode="after")
    def _start_is_in_range(self) -> Self:
        if self.start is not None and not self.range[0] <= self.start <= self.range[1]:
            raise ValueError(f"start = {self.start:g} lies outside range = {self.range}. Widen the range.")
        return self


class MarketSpec(Section):
    rate: Annotated[Any, Typed(as_formula, RATE)]
    correlations: list[Annotated[Any, Typed(_as_correlation)]] = Field(default_factory=list)
    asset_correlations: Annotated[Any, PlainValidator(_as_matrix)] = None


class InvestorSpec(Section):
    risk_aversion: Annotated[Any, Typed(as_formula, RISK_AVERSION)] = None
    utility: FormulaText = None
    wealth: Annotated[Any, Typed(as_interval, MONEY)] = None
    max_invested: Annotated[Any, Typed(as_formula, WEIGHT)] = None
    consumption: StrictBool = False
    discount: Annotated[Any, Typed(as_formula, DISCOUNT)] = None
    bequest: FormulaText = None
    mortality: FormulaText = None
    eis: FormulaText = None
    start: Annotated[Any, Typed(as_number, MONEY)] = None
    margin: Annotated[Any, Typed(as_number, MONEY.within(0, math.inf, "[)"))] = None
    essential: Annotated[Any, Typed(as_formula, MONEY)] = None
    needs: FormulaText = None
    limits: list[StrictStr] = Field(default_factory=list)
    benchmark: dict[str, Annotated[Any, Typed(as_formula, WEIGHT)]] | None = None
    max_tracking_error: Annotated[Any, Typed(as_formula, RISK_CAP)] = None
    max_volatility: Annotated[Any, Typed(as_formula, RISK_CAP)] = None

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.risk_aversion is None) == (self.utility is None):
            raise ValueError("it needs either risk_aversion or utility. Give exactly one.")
        if self.wealth and self.wealth[0] <= 0:
            raise ValueError(f"wealth starts at {self.wealth[0]:g}, and weights are fractions of it. Start above zero.")
        low, high = self.wealth or (0, math.inf)
        if self.start is not None and not (low <= self.start <= high and self.start > 0):
            raise ValueError(f"start = {self.start:g} is not a wealth in the range that is solved. Change one of them.")
        if not self.consumption and (self.discount is not None or self.bequest is not None):
            raise ValueError("discount and bequest act only with consumption. Add consumption = true, or remove them.")
        for key in ("eis", "essential", "needs"):
            if getattr(self, key) is not None and not self.consumption:
                raise ValueError(f"{key} acts only with consumption. Add consumption = true, or remove it.")
        if self.max_tracking_error is not None and self.benchmark is None:
            raise ValueError("max_tracking_error needs a benchmark. Add one, as benchmark = { stock = 0.6 }.")
        return self


class RegimeSpec(Section):
    values: dict[str, Annotated[Any, Typed(as_formula, VARIABLE)]] = Field(default_factory=dict)
    to: dict[str, FormulaText] = Field(default_factory=dict)


class IncomeSpec(Section):
    amount: Annotated[Any, Typed(as_formula, MONEY)] = 0.0
    volatility: Annotated[Any, Typed(as_formula, VOLATILITY)] = None
    fixed: Annotated[Any, Typed(as_formula, MONEY)] = None
    levels: Annotated[Any, Typed(as_interval)] = None

    @model_validator(mode="after")
    def _levels_are_positive(self) -> Self:
        if self.levels and self.levels[0] <= 0:
            raise ValueError("levels multiply the amount, and must be positive. Give a range such as [0.5, 2].")
        return self


class PaymentSpec(Section):
    at: Annotated[Any, Typed(as_formula, YEARS)]
    amount: Annotated[Any, Typed(as_formula, MONEY)]


class JumpSpec(Section):
    intensity: FormulaText
    assets: dict[str, FormulaText] = Field(default_factory=dict)
    factors: dict[str, FormulaText] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _moves_something(self) -> Self:
        if not (self.assets or self.factors):
            raise ValueError("it moves nothing. Add a line such as assets = { stock = -0.3 }, or factors.")
        return self


class PortfolioSpec(Section):
    horizon: Annotated[Any, Typed(_as_horizon, YEARS)]
    parameters: dict[str, Annotated[Any, Typed(as_parameter, VARIABLE)]] = Field(default_factory=dict)
    investor: InvestorSpec
    income: IncomeSpec | None = None
    market: MarketSpec
    assets: dict[str, AssetSpec] = Field(min_length=1)
    factors: dict[str, FactorSpec] = Field(default_factory=dict)
    payments: list[PaymentSpec] = Field(default_factory=list)
    jumps: dict[str, JumpSpec] = Field(default_factory=dict)
    regimes: dict[str, RegimeSpec] = Field(default_factory=dict)
    groups: dict[str, list[StrictStr]] = Field(default_factory=dict)

    @property
    def is_perpetual(self) -> bool:
        return bool(self.horizon == "inf" and "inf" not in self.parameters)

    @property
    def household_key(self) -> str | None:
        """The first key given that only the method of endogenous grids can solve, or None."""
        keys = {
            "income.fixed": self.income and self.income.fixed is not None,
            "payments": self.payments,
            "investor.essential": self.investor.essential is not None,
            "investor.needs": self.investor.needs is not None,
        }
        return next((key for key, is_given in keys.items() if is_given), None)

    @property
    def beyond_households(self) -> str | None:
        """The first feature of the problem that the method of endogenous grids cannot solve, in words, or None."""
        parts = {
            "factors": self.factors,
            "jumps": self.jumps,
            "a ranged parameter": any(isinstance(value, list) for value in self.parameters.values()),
            "eis": self.investor.eis is not None,
            "a utility formula": self.investor.utility is not None,
            "no horizon": self.is_perpetual,
        }
        return next((words for words, is_given in parts.items() if is_given), None)

    @model_validator(mode="before")
    @classmethod
    def _with_an_income(cls, data: Any) -> Any:
        """Add an empty income to a problem with bills or needs, since the code for an income solves those too."""
        return {"income": {}, **data} if names_flows(data) else data

    def without_income(self) -> Self:
        pairs = [pair for pair in self.market.correlations if "income" not in pair[:2]]
        investor, market = (
            self.investor.model_copy(update=dict.fromkeys(["wealth", "margin", "essential", "needs"])),
            self.market.model_copy(update={"correlations": pairs}),
        )
        return self.model_copy(update={"income": None, "payments": [], "investor": investor, "market": market})

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        investor = self.investor
        if (key := self.household_key) and (part := self.beyond_households):
            raise ValueError(f"{key}: it cannot be solved together with {part}. Remove one of the two.")
        for key, given in (("income", self.income), ("jumps", self.jumps), ("investor.eis", investor.eis is not None)):
            if given and investor.utility is not None:
                raise ValueError(f"{key}: it cannot be solved with a utility formula. Give risk_aversion instead.")
        if investor.margin is not None and not self.income:
            raise ValueError("investor.margin: it acts only with an income or bills. Remove it.")
        if self.income and not investor.wealth:
            raise ValueError(
                "investor.wealth: with an income or bills, the answers depend on wealth. Give its range, in money."
            )
        if not self.income and (investor.utility is None) != (investor.wealth is None):
            raise ValueError(
                "investor: utility and wealth go together; risk_aversion answers at every wealth, unless there is an "
                "income. Give both or neither."
            )
        if (matrix := self.market.asset_correlations) is not None and len(matrix) != len(self.assets):
            raise ValueError(f"market.asset_correlations: give one row for each of the {len(self.assets)} assets.")
        if len(self.regimes) > MAX_REGIMES:
            raise ValueError(f"regimes: there are more than {MAX_REGIMES}. Join some, or use a factor.")
        started = [name for name, asset in self.assets.items() if asset.start is not None]
        if started and all(asset.cost is None for asset in self.assets.values()):
            raise ValueError(f"assets.{started[0]}.start: a present weight matters only with a cost. Add one.")
        if self.is_perpetual and not investor.consumption:
            raise ValueError("horizon: with no end, only spending can count. Add investor.consumption = true.")
        if self.is_perpetual and investor.bequest and investor.mortality is None:
            raise ValueError("investor.bequest: with no end and no mortality, it is never left. Remove it.")
        return self
