"""A portfolio problem's parts, read and checked, and the policy that a solved model implies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node, multiply, names_in, substitute
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_INPUTS
from qpinn.portfolio.binding import refuse_contradiction
from qpinn.portfolio.calendar import FOREVER, Calendar, Perpetual
from qpinn.portfolio.constraints import Constraints
from qpinn.portfolio.costs import read_costs
from qpinn.portfolio.flows import Flows
from qpinn.portfolio.general_utility import FormulaInvestor
from qpinn.portfolio.hjb import Choice, Hamiltonian, Jet, Setting
from qpinn.portfolio.household import HouseholdInvestor
from qpinn.portfolio.income import LEVEL, IncomeInvestor
from qpinn.portfolio.investor import Context, Investor, Switches, Valuation
from qpinn.portfolio.market import Market, State, column, require
from qpinn.portfolio.post_jump import find_post_jumps
from qpinn.portfolio.power_utility import PowerInvestor
from qpinn.portfolio.recursive_utility import RecursiveInvestor
from qpinn.portfolio.regimes import Regimes, declare_values
from qpinn.portfolio.specification import REGIME, PortfolioSpec
from qpinn.problems.domain import Axis, survey_points
from qpinn.problems.schema import declare, declare_parameters


class Policy(NamedTuple):
    jet: Jet
    choice: Choice
    valuation: Valuation


class Dynamics:
    """A problem's market, limits and investor. The regime, if any, is treated as the last ranged parameter."""

    def __init__(self, spec: PortfolioSpec, *, has_flows: bool = False) -> None:
        """With `has_flows`, an income is set up for the method of endogenous grids instead of the HJB equation."""
        names: dict[str, Node] = {"t": "t", "x": "x"}
        self.parameter_axes = declare_parameters(names, spec.parameters)
        parameters = {name: names[name] for name in spec.parameters}
        for name in spec.factors:
            declare(names, name, name, f"factors.{name}")
        of_regimes = declare_values(names, spec.regimes, parameters)
        if spec.income and LEVEL in names:
            raise InputError(f"income: its level has the name '{LEVEL}', as a factor or a parameter does. Rename that.")
        del names["x"]
        self.names, self.regimes = names, Regimes(spec.regimes, names, spec.factors)
        self.parameter_axes += self.regimes.axes
        self.factor_axes = [Axis(name, *factor.range) for name, factor in spec.factors.items()]
        inputs = 1 + len(self.factor_axes) + (spec.investor.wealth is not None) + len(self.parameter_axes)
        if inputs > MAX_INPUTS:
            raise InputError(
                f"factors: with time and the ranged parameters there are more than {MAX_INPUTS}. Remove some."
            )
        self.is_perpetual = spec.is_perpetual
        self.horizon_formula = FOREVER if self.is_perpetual else parse(spec.horizon, parameters, "horizon")
        self.market, self.costs = Market(spec, names), read_costs(spec, names)
        bounds = {name: asset.bounds for name, asset in spec.assets.items()}
        self.constraints = Constraints(bounds, spec.investor, spec.groups, names)

        survey = self.survey(128)
        horizon = self.horizon(survey)
        require(
            np.isfinite(horizon) & (horizon > 0), survey, "horizon", "it is not positive", "Give a number of years."
        )
        if not self.is_perpetual:
            require(horizon < FOREVER, survey, "horizon", "it is too long", "For no end, write horizon = inf.")
        self.regimes.check(survey)
        self.regimes.check_each(survey, self._check)
        own = parameters | {name: names[name] for name in of_regimes}
        self.investor = self._investor(spec, Context(own, survey, self.horizon_formula, self.regimes), has_flows)
        self.formulas = self.regimes.in_each(
            [*self.market.formulas.values(), *self.constraints.formulas, self.investor.mortality]
        ) + list(self.regimes.formulas.values())
        if self.is_perpetual and any("t" in names_in(formula) for formula in self.formulas):
            raise InputError("horizon: with no end, no formula may depend on t. Give a long horizon instead.")
        self.calendar = (
            Perpetual()
            if self.is_perpetual
            else Calendar.aligning(self.formulas, self.horizon_formula, survey, spec.factors)
        )
        surveyed = self.market.at(survey)
        self.can_hedge = bool(self.factor_axes) or surveyed.income is not None
        self.post_jumps = find_post_jumps(self.market, self.constraints, survey, has_income=spec.income is not None)
        correlated = surveyed.factor_correlation.any(axis=0)
        pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(correlated))]
        self.hamiltonian = Hamiltonian(self.investor, inputs, len(self.factor_axes), pairs, self.post_jumps)

    def _check(self, survey: State) -> None:
        self.market.check(survey)
        if self.constraints.exist:
            refuse_contradiction(self.constraints, survey, self.market.at(survey).risk)

    def _investor(self, spec: PortfolioSpec, context: Context, has_flows: bool) -> Investor:
        if spec.investor.utility is not None:
            middle: dict[str, Node] = {axis.name: (axis.low + axis.high) / 2 for axis in self.factor_axes}
            first = self.regimes.in_each([self.market.rate])[0]
            rate = substitute(first, middle | {"t": multiply(0.5, self.horizon_formula)})
            return FormulaInvestor(spec.investor, context, rate, self.constraints.exist)
        kind = PowerInvestor if spec.investor.eis is None else RecursiveInvestor
        own = kind(spec.investor, context)
        if not spec.income:
            return own
        wealth = Axis("x", *spec.investor.wealth, origin=0.0)  # type: ignore[misc]
        if has_flows:
            assert isinstance(own, PowerInvestor)
            others = [*self.market.formulas.values(), *self.constraints.formulas, *self.regimes.formulas.values()]
            return HouseholdInvestor(
                own, Flows(spec, context, self.market, [*others, own.mortality, own.needs]), wealth
            )
        fault = f"it is negative, which cannot be solved with {spec.beyond_households or 'a model that is trained'}"
        require(column(self.market.income, context.survey) >= 0, context.survey, "income.amount", fault, "Change that.")
        return IncomeInvestor(own, self.market.income, wealth, context)

    def horizon(self, state: State) -> Array:
        return column(self.horizon_formula, state)

    def survey(self, count: int) -> dict[str, Array]:
        """A fixed sample of states spread over the stated ranges, on which formulas are checked."""
        state = survey_points([Axis("t", 0, 1), *self.factor_axes, *self.parameter_axes], count)
        with np.errstate(invalid="ignore"):
            return state | {"t": state["t"] * self.horizon(state) * (not self.is_perpetual)}

    def setting(self, state: State, coordinate: Array | None = None, remaining: Array | None = None) -> Setting:
        """The market, limits and investor's baseline at these states.

        `coordinate` is the wealth coordinate s, for a state that has no x. `remaining` is T - t, if the caller knows
        that to more digits than t would give.
        """
        remaining = self.horizon(state) - state["t"] if remaining is None else remaining
        unit, factor = self.calendar.unit(state), self.calendar.model_factor(state)
        baseline = self.investor.baseline(state, remaining, coordinate)
        market = self.market.at(state)
        limits = self.constraints.at(state, market.risk).scaled(baseline.leverage) if self.constraints.exist else None
        switches = self._switches(state, remaining, coordinate, baseline) if self.regimes.axes else None
        return Setting(market, limits, baseline, unit, remaining, factor, switches)

    def _switches(self, state: State, remaining: Array, coordinate: Array | None, baseline: Any) -> Switches:
        investor, rates = self.investor, self.regimes.rates_at(state)
        if not investor.varies:
            return Switches(rates)
        (weight, shift), weights, shifts = investor.scale(baseline), np.empty_like(rates), np.empty_like(rates)
        for row, places in enumerate(self.regimes.shifts):
            other = {**state, REGIME: self.regimes.after(places, state[REGIME])}
            weights[row], shifts[row] = investor.scale(investor.baseline(other, remaining, coordinate))
        with np.errstate(all="ignore"):
            return Switches(rates, weights / weight, shifts - shift)

    def setting_in(self, axes: Sequence[Axis], state: State, *known: Array | None) -> Setting:
        """As `setting`, with the factors' drift and volatility transformed to the coordinates of their `axes`."""
        own = self.setting(state, *known)
        return own._replace(market=own.market.in_coordinates(axes, state))

    def policy(self, setting: Setting, wealth: Array, derivatives: Array) -> Policy:
        """The policy that the model implies. `derivatives` holds the model's derivatives in the Hamiltonian's
        `policy_orders`, and then its values in the states after jumps."""
        jet = self.hamiltonian.jet(setting, setting.model_factor * derivatives)
        return Policy(
            jet,
            self.hamiltonian.choose(setting, jet),
            self.investor.valuation(setting.baseline, wealth, jet.f, jet.slope),
        )
