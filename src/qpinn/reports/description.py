"""A portfolio problem in words and tables."""

import re
from heapq import nlargest
from typing import Any

from qpinn.portfolio.problem import Portfolio
from qpinn.portfolio.specification import PortfolioSpec
from qpinn.problems.domain import some_of
from qpinn.reports.page import Section, Table

_CORRELATIONS_LISTED = 45


def formula_text(formula: Any) -> str:
    """Format a number or a formula, with long decimals rounded to six significant digits."""
    if not isinstance(formula, str):
        return f"{formula:.6g}"
    return re.sub(r"[0-9]+\.[0-9]{7,}(?:[eE][-+]?[0-9]+)?", lambda number: f"{float(number[0]):.6g}", formula)


def amount(money: float) -> str:
    return f"{money:,.0f}" if 1e4 <= abs(money) < 1e15 else f"{money:.6g}"


def description(problem: Portfolio) -> Section:
    spec = problem.spec
    count, investor, costs = len(spec.assets), spec.investor, problem.dynamics.costs
    if investor.utility is None:
        preferences = f"relative risk aversion {formula_text(investor.risk_aversion)}"
    else:
        preferences = f"the utility {investor.utility}, and wealth from {' to '.join(map(amount, investor.wealth))},"
    if investor.eis is not None:
        preferences += f" and an elasticity of substitution of {formula_text(investor.eis)} (Epstein-Zin)"
    years = (
        float(f"{problem.ranges['t'][1]:.6g}") if isinstance(problem.dynamics.horizon_formula, float) else spec.horizon
    )
    goal = f"wealth after {formula_text(years)} years"
    if investor.consumption:
        goal = "spending for ever, " if spec.is_perpetual else f"spending over {formula_text(years)} years, "
        goal += f"discounted at {formula_text(investor.discount or 0)} a year, "
        goal += (
            f"plus {formula_text(investor.bequest)} times that of the wealth left"
            if investor.bequest
            else "with no bequest"
        )
    manner = "paying a share of each trade" if costs.any() else "continuously and at no cost"
    words = (
        f"An investor with {preferences} trades {'one risky asset' if count == 1 else f'{count} risky assets'} and "
        f"cash, {manner}, to maximise the expected utility of {goal}. Cash earns "
        f"{formula_text(spec.market.rate)} a year."
    )
    if investor.mortality is not None:
        words += f" Death ends it sooner, at a hazard of {formula_text(investor.mortality)} a year."
    if income := spec.income:
        risk = f", times a level with a volatility of {formula_text(income.volatility)}" if income.volatility else ""
        words += f" An income of {formula_text(income.amount)} a year is paid in{risk}"
        words += f", and a sure one of {formula_text(income.fixed)}" if income.fixed else ""
        words += ". Wealth never falls below zero, nor below what meets every later bill for sure."
    if investor.essential is not None:
        words += f" Only spending above {formula_text(investor.essential)} a year brings utility."
    if investor.needs is not None:
        words += f" Spending is shared by a household of size {formula_text(investor.needs)}."
    if not problem.dynamics.constraints.exist:
        words += " Short sales and borrowing are allowed."
    elif investor.max_invested is not None:
        words += f" The weights add up to at most {formula_text(investor.max_invested)}."
    if spec.regimes:
        words += f" The market switches between the regimes {some_of(list(spec.regimes))}, and is seen to."
    if spec.factors:
        words += f" The market moves with {some_of(list(spec.factors))}, and so does the best policy."
    assets = [
        [name, formula_text(a.drift), formula_text(a.volatility), _interval(a.bounds) if a.bounds else "none"]
        + [f"{1e4 * cost:g} bp"] * bool(costs.any())
        for (name, a), cost in zip(spec.assets.items(), costs, strict=True)
    ]
    factors = [
        [name, formula_text(f.drift), formula_text(f.volatility), _interval(f.range)]
        for name, f in spec.factors.items()
    ]
    strongest = nlargest(
        _CORRELATIONS_LISTED + 1, spec.market.correlations, lambda c: abs(c[2]) if isinstance(c[2], float) else 2
    )
    correlations = [[f"{a}, {b}", formula_text(value)] for a, b, value in strongest[:_CORRELATIONS_LISTED]]
    parameters = [[n, _interval(v) if isinstance(v, list) else formula_text(v)] for n, v in spec.parameters.items()]
    jumps = [
        [name, formula_text(jump.intensity), *(_changes(each) for each in (jump.assets, jump.factors))]
        for name, jump in spec.jumps.items()
    ]
    tables = [
        Table(["Asset", "Drift", "Volatility", "Bounds", *["Cost"] * bool(costs.any())], assets, numeric=False),
        Table(["Factor", "Drift", "Volatility", "Solved range"], factors, numeric=False),
        Table(["Jump", "Events a year", "Prices change by", "Factors move by"], jumps, numeric=False),
        Table(["Lump sum at t", "Received"], [list(map(formula_text, (p.at, p.amount))) for p in spec.payments]),
        *_regime_tables(spec),
        *_mandate_tables(spec),
        Table(["Strongest pairs" if len(strongest) > len(correlations) else "Pair", "Correlation"], correlations),
        Table(["Parameter", "Value"], parameters, numeric=False),
    ]
    return Section("The problem", [words], tables=[table for table in tables if table.rows])


def _regime_tables(spec: PortfolioSpec) -> list[Table]:
    regimes = spec.regimes.values()
    names = list(dict.fromkeys(name for regime in regimes for name in regime.values))
    rows = [
        [f"Switches to {new}, a year", *(formula_text(own.to.get(new, "")) for own in regimes)] for new in spec.regimes
    ]
    rows += [[name, *(formula_text(own.values[name]) for own in regimes)] for name in names]
    return [Table(["Regime", *spec.regimes], rows, numeric=False)]


def _mandate_tables(spec: PortfolioSpec) -> list[Table]:
    investor = spec.investor
    caps = {"volatility": investor.max_volatility, "tracking error": investor.max_tracking_error}
    limits = [
        *investor.limits,
        *(f"{name} <= {formula_text(cap)} a year" for name, cap in caps.items() if cap is not None),
    ]
    return [
        Table(["Limit"], [[text] for text in limits], numeric=False),
        Table(["Group", "Assets"], [[name, ", ".join(own)] for name, own in spec.groups.items() if own], numeric=False),
        Table(["Benchmark", "Weight"], [[name, formula_text(own)] for name, own in (investor.benchmark or {}).items()]),
    ]


def _changes(sizes: dict[str, Any]) -> str:
    return ", ".join(f"{name} {formula_text(size)}" for name, size in sizes.items())


def _interval(ends: list[Any]) -> str:
    return " to ".join("no limit" if end is None else formula_text(end) for end in ends)
