"""A portfolio problem's parts, read and checked, and the policy that a solved model implies."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, multiply, substitute
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_INPUTS
from qpinn.portfolio.calendar import Calendar
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.general_utility import FormulaInvestor
from qpinn.portfolio.hjb import Choice, Hamiltonian, Jet, Setting
from qpinn.portfolio.investor import Investor, Valuation
from qpinn.portfolio.market import Market, State, column, require
from qpinn.portfolio.power_utility import PowerInvestor
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.domain import Axis, survey_points
from qpinn.problems.schema import declare, declare_parameters


class Policy(NamedTuple):
    jet: Jet
    choice: Choice
    valuation: Valuation


class Dynamics:
    """The market, the limits and the investor."""

    def __init__(self, spec: PortfolioSpec) -> None:
        names: dict[str, Node] = {"t": "t", "x": "x"}
        self.parameter_axes = declare_parameters(names, spec.parameters)
        parameters = {name: names[name] for name in spec.parameters}
        for name in spec.factors:
            declare(names, name, name, f"factors.{name}")
        del names["x"]
        self.factor_axes = [Axis(name, *factor.range) for name, factor in spec.factors.items()]
        inputs = 1 + len(self.factor_axes) + (spec.investor.utility is not None) + len(self.parameter_axes)
        if inputs > MAX_INPUTS:
            raise InputError(
                f"factors: with time and the ranged parameters there are more than {MAX_INPUTS}. Remove some."
            )
        self.horizon_formula = parse(spec.horizon, parameters, "horizon")
        self.market, self.constraints = Market(spec, names), Constraints(spec, names)

        survey = self.survey(128)
        horizon = self.horizon(survey)
        require(
            np.isfinite(horizon) & (horizon > 0), survey, "horizon", "it is not positive", "Give a number of years."
        )
        self.market.check(survey)
        self.constraints.check(survey)
        self.formulas = [*self.market.formulas.values(), *self.constraints.formulas]
        self.calendar = Calendar.aligning(self.formulas, self.horizon_formula, survey, spec.factors)
        self.investor: Investor
        if spec.investor.utility is None:
            self.investor = PowerInvestor(spec.investor, parameters, survey)
        else:
            middle: dict[str, Node] = {axis.name: (axis.low + axis.high) / 2 for axis in self.factor_axes}
            rate = substitute(self.market.rate, middle | {"t": multiply(0.5, self.horizon_formula)})
            self.investor = FormulaInvestor(
                spec.investor, parameters, survey, self.horizon_formula, rate, self.constraints.exist
            )
        correlated = self.market.correlation(survey)[:, len(spec.assets) :, len(spec.assets) :].any(axis=0)
        pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(correlated))]
        self.hamiltonian = Hamiltonian(self.investor, inputs, len(self.factor_axes), pairs)

    def horizon(self, state: State) -> Array:
        return column(self.horizon_formula, state)

    def survey(self, count: int) -> dict[str, Array]:
        """Fixed states throughout the stated ranges."""
        state = survey_points([Axis("t", 0, 1), *self.factor_axes, *self.parameter_axes], count)
        with np.errstate(invalid="ignore"):
            return state | {"t": state["t"] * self.horizon(state)}

    def setting(self, state: State, coordinate: Array | None = None, remaining: Array | None = None) -> Setting:
        """`coordinate` stands in for wealth, where the investor needs it and the state lacks it.

        `remaining` is T - t, where that is known to more digits than t.
        """
        horizon = self.horizon(state)
        remaining = horizon - state["t"] if remaining is None else remaining
        factor = self.calendar.model_factor(state)
        baseline = self.investor.baseline(state, remaining, coordinate)
        return Setting(self.market.at(state), self.constraints.at(state), baseline, horizon, remaining, factor)

    def setting_in(self, axes: Sequence[Axis], state: State, *known: Array | None) -> Setting:
        """With the factors' drift and volatility in the coordinates of their `axes`."""
        own = self.setting(state, *known)
        return own._replace(market=own.market.in_coordinates(axes, state))

    def policy(self, setting: Setting, wealth: Array, derivatives: Array) -> Policy:
        """From the model's derivatives, in the Hamiltonian's `policy_orders`."""
        jet = self.hamiltonian.jet(setting.model_factor * derivatives)
        return Policy(
            jet,
            self.hamiltonian.choose(setting, jet),
            self.investor.valuation(setting.baseline, wealth, jet.f, jet.slope),
        )
