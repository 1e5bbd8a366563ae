"""Warnings about values that can be solved but are probably slips, such as 7 for 7%, or a year for a horizon."""

import numpy as np

from qpinn.formulas.breakpoints import linear_roots, switches
from qpinn.formulas.expressions import Node, names_in
from qpinn.formulas.parser import parse
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.dynamics import Dynamics
from qpinn.portfolio.market import State, column
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.values.quantities import MONEY, WEIGHT, YEARS, money_beside
from qpinn.values.reader import Reader

_TIMES = 65


def implausible_keys(spec: PortfolioSpec, dynamics: Dynamics) -> list[str]:
    """A warning for each key with an implausible value.

    A formula is checked over time with the other variables at the middle of their ranges, as the ends of those ranges
    may be extreme on purpose.
    """
    reader, axes = Reader(), [*dynamics.factor_axes, *dynamics.parameter_axes]
    middle = {axis.name: np.full(_TIMES, (axis.low + axis.high) / 2) for axis in axes} | {"t": np.zeros(_TIMES)}
    middle["t"] = np.linspace(0, 1, _TIMES) * dynamics.horizon(middle) * (not spec.is_perpetual)
    middle |= {axis.name: np.arange(_TIMES) % (axis.high + 1) for axis in dynamics.regimes.axes}
    money = money_beside(spec.investor.wealth[1]) if spec.investor.wealth else MONEY
    for key, given, kind in spec.typed_values():
        # The range of wealth may start as near to nothing as is wanted.
        if key == "investor.wealth" or (key == "horizon" and spec.is_perpetual):
            continue
        sources = given if isinstance(given, list) else [given]
        for source in sources if kind.can_be_unusual or kind is MONEY else ():
            formula = 0.0 if source is None else parse(source, dynamics.names, key)
            values = column(formula, middle)
            largest = values[np.abs(np.nan_to_num(values)).argmax()]
            reader.check(key, float(f"{largest:.6g}"), money if kind is MONEY else kind)
            for year in _calendar_years(formula, middle):
                reader.check(f"{key}, a date", year, YEARS)
    check_levels(dynamics.constraints, reader)
    return reader.warnings


def check_levels(constraints: Constraints, reader: Reader) -> None:
    """Warn of limits, or of benchmark weights, that may have been typed in percent."""
    for text, level in constraints.levels():
        reader.check(f"the limit '{text}'", level, WEIGHT)
    if constraints.benchmark and all(isinstance(each, float) for each in constraints.benchmark):
        reader.check("benchmark, in all", float(np.sum(constraints.benchmark)), WEIGHT.usually(0, 1.5))


def _calendar_years(formula: Node, state: State) -> list[float]:
    """The formula's dates that lie past the horizon and look like calendar years, not years from today."""
    roots = (
        root for switch in switches([formula]) if "t" in names_in(switch) for root in linear_roots(switch, "t", state)
    )
    dates = (float(column(root, state)[0]) for root in roots)
    return [date for date in dates if max(1900, state["t"].max()) < date < 2200]
