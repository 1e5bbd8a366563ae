"""From a household's figures to what it should spend, save and hold."""

import inspect
import math
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qpinn.arguments import FUNCTION, PATH, check_keywords, checked, keywords_of
from qpinn.display import Tabular, frame
from qpinn.files import as_toml
from qpinn.planning.assumptions import notes_of, warnings_of
from qpinn.planning.bills import listed
from qpinn.planning.case import Case
from qpinn.planning.decisions import Baseline, Decision, WhatIf, best_annuity, for_today
from qpinn.planning.household import NOT_PRICED, OPTIONS, Household
from qpinn.planning.household_file import household_text
from qpinn.planning.lives import Comparison, Lives, simulate
from qpinn.planning.real_market import WITHOUT_FILES
from qpinn.solution.diagnostics import Step
from qpinn.solution.solution import Solution
from qpinn.solving.solver import check_tolerance
from qpinn.values.quantities import Figure
from qpinn.verification.fans import PERCENTILES, Fan
from qpinn.writing import write_files

if TYPE_CHECKING:
    import pandas as pd

LEFT_OUT = (
    "This is a model, not advice. It leaves out taxes on income, the value of a home, bills that cannot be foreseen, "
    "changes in health and in inflation, crashes, and any error in the expected returns."
)
Entries = Sequence[str | Mapping[str, Any]] | str | None


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Tabular):
    """What to do now. `spending`, `bills` and `saving` are in today's money a year, and add up to this year's income.
    `allocation` and `cash` are shares of the savings. `notes` say what was assumed, and end with the `warnings`.

    `equivalent_spending` is the sure, level spending a year that is as good as the plan. `annuity` is the best sum to
    annuitise, if a rate was quoted.
    """

    case: Case = field(repr=False)
    solution: Solution
    allocation: dict[str, float]
    cash: float
    spending: float
    equivalent_spending: float
    notes: list[str]
    warnings: list[str]
    lives: Lives | None
    """None if the solve fell far short, and then so is all that is read from it."""
    what_ifs: list[WhatIf]
    annuity: WhatIf | None
    keys: dict[str, Any] = field(repr=False)

    @property
    def household(self) -> Household:
        return self.case.household

    @property
    def bills(self) -> float:
        return self.case.bills

    @property
    def saving(self) -> float:
        return self.household.paid_now - self.bills - self.spending

    @property
    def comparison(self) -> Comparison | None:
        return self.lives.comparison if self.lives else None

    @property
    def fan(self) -> Fan | None:
        return self.lives.fan if self.lives else None

    @property
    def runs_out(self) -> float | None:
        """The chance of living to see the savings gone in retirement."""
        if not (self.household.savings or self.household.works):
            return 1.0
        return self.lives.runs_out if self.lives else None

    @property
    def large_cut(self) -> float | None:
        """The chance of living to spend a quarter less than in the first year of retirement, for the same needs."""
        return self.lives.large_cut if self.lives else None

    @property
    def decisions(self) -> list[WhatIf]:
        return self.what_ifs + ([self.annuity] if self.annuity else [])

    def by_age(self) -> list[dict[str, Any]]:
        """For now and each fifth birthday: percentiles of spending, wealth and the share in risky assets."""
        if self.lives is None:
            return []
        now, spread = self.household.age, self.lives.fan
        ages = [now, *range(5 * (int(now + 1) // 5 + 1), math.ceil(now + self.household.years), 5)]
        tables = {"spending": spread.spending, "wealth": spread.wealth, "invested": spread.invested}
        tables |= {} if self.lives.stocks is None else {"stocks": self.lives.stocks}
        rows = np.searchsorted(spread.times, np.subtract(ages, now + 1e-6)).clip(max=len(spread.times) - 1)
        return [
            {"age": age, "alive": float(self.household.survival(age))}
            | {
                name: dict(zip(map(str, PERCENTILES), table[row].tolist(), strict=True))
                for name, table in tables.items()
            }
            for age, row in zip(ages, rows, strict=True)
        ]

    def summary(self) -> dict[str, Any]:
        names = "allocation cash spending bills saving equivalent_spending runs_out large_cut notes"
        gains, annuity = None, None
        if found := self.comparison:
            fixed = found.fixed_withdrawal._asdict() | {"runs_out": found.runs_out}
            gains = {"hundred_minus_age": found.hundred_minus_age._asdict(), "fixed_withdrawal": fixed}
        if self.annuity:
            amount = self.annuity.changes["annuity"]
            annuity = {"amount": amount, "income": amount * self.household.annuity_rate} | self.annuity._asdict()
        return (
            self.solution.summary()
            | {name: getattr(self, name) for name in names.split()}
            | {"what_ifs": [each._asdict() for each in self.what_ifs], "annuity": annuity, "gains": gains}
            | {"data_warnings": self.warnings, "by_age": self.by_age(), "left_out": LEFT_OUT}
        )

    def to_frame(self) -> "pd.DataFrame":
        """`by_age`, with columns such as ('spending', '50') for the percentiles."""
        columns: dict[Any, dict[float, float]] = {}
        for row in self.by_age():
            columns.setdefault(("alive", ""), {})[row["age"]] = row["alive"]
            for name in ("spending", "wealth", "invested"):
                for percentile, value in row[name].items():
                    columns.setdefault((name, percentile), {})[row["age"]] = value
        return frame(columns, "age")

    def _remarks(self) -> list[str]:
        return [f"Spend {self.spending:,.0f} a year. {self.solution.message}", *self.warnings]

    def _tables(self) -> list["pd.DataFrame"]:
        return [frame({"weight": self.allocation | {"cash": self.cash}}, "asset"), self.to_frame()]

    def problem_file(self) -> str:
        return as_toml(self.keys, self.notes)

    def household_file(self, folder: str | os.PathLike[str] = ".") -> str:
        """The text of a household file in this folder."""
        return household_text(self.case, [each.changes for each in self.what_ifs], _defaults(), Path(folder))

    @checked(path=PATH)
    def save_problem(self, path: str | os.PathLike[str]) -> Path | None:
        """Write the problem as a TOML file to edit and solve. If the file there has been edited, it is kept under
        another name, which is returned."""
        return write_files({Path(path): self.problem_file()}).get(Path(path))

    @checked(path=PATH)
    def save_household(self, path: str | os.PathLike[str]) -> Path | None:
        """Likewise the household, for `read_household`."""
        return write_files({Path(path): self.household_file(Path(path).parent)}).get(Path(path))


@checked(progress=FUNCTION)
def plan(
    *sources: Any,
    age: Figure,
    wealth: Figure,
    income: Figure = 0.0,
    retire: Figure = 65.0,
    pension: Figure = 0.0,
    pension_age: Figure | None = None,
    unindexed_pension: Figure = 0.0,
    lifespan: Figure = 87.0,
    partner_age: Figure | None = None,
    partner_income: Figure = 0.0,
    partner_retire: Figure = 65.0,
    partner_pension: Figure = 0.0,
    partner_pension_age: Figure | None = None,
    partner_unindexed_pension: Figure = 0.0,
    partner_lifespan: Figure | None = None,
    couple_needs: Figure = 1.5,
    survivor_pension: Figure | None = None,
    life_cover: Figure | None = None,
    income_growth: Figure = 0.0,
    income_risk: Figure = 0.05,
    pension_follows_income: bool = False,
    career_breaks: Sequence[str | tuple[Figure, Figure]] | str | None = None,
    job_loss: Figure = 0.0,
    job_search: Figure = 0.5,
    benefit: Figure = 0.4,
    safe_pay: Figure | None = None,
    expenses: Entries = None,
    debts: Entries = None,
    windfalls: Entries = None,
    essential: Figure = 0.0,
    annuity_rate: Figure | None = None,
    annuity: Figure = 0.0,
    risk_aversion: Figure = 5.0,
    discount: Figure = 0.02,
    bequest: Figure = 0.0,
    last_age: Figure = 105.0,
    fee: Figure = 0.0,
    tax_on_returns: Figure = 0.0,
    inflation: Figure | None = None,
    what_ifs: Entries = None,
    files: Sequence[Any] | None = None,
    tol: Figure = 1e-2,
    seed: int = 0,
    time_limit: Figure | None = None,
    progress: Callable[[Step], None] | None = None,
    **market: Any,
) -> Plan:
    """What to spend, save and hold, for the rest of a life. Money is today's and after tax, unless it says otherwise.

    A figure may be text, such as '120k' or '2.5%'. One that is implausible gets a warning.

    Args:
        sources, files: Market files or DataFrames, for careful estimates. Without any, the market is a round default.
        wealth: The savings that can be invested.
        income: Earned each year until the age `retire`.
        pension: Received each year from `pension_age`, by default the age of retirement.
        unindexed_pension: Received with it, as a fixed sum that inflation erodes from today.
        lifespan, last_age: The likeliest age at death, and the age of the younger at which the plan ends.
        partner_age: Makes it a couple. The other figures of the partner are like the first person's.
        couple_needs: What the couple needs, over what one of them would.
        survivor_pension: The share of the other's pension that a survivor gains. By default they keep the larger one.
        life_cover: The share of an earner's pay that term insurance replaces. By default, what the bills need.
        income_growth, income_risk: The pay's rise a year above inflation, and the size of its lasting shocks.
        pension_follows_income: Whether those shocks carry over to the pensions.
        career_breaks: Spans of age without pay, such as '40-42'.
        job_loss, job_search, benefit: The chance a year of losing the job, the mean years to find another, and the
            share of the pay that comes in meanwhile.
        safe_pay: The share of the pay that no shock or job loss takes. By default, what the bills need.
        expenses, debts, windfalls: Each is text such as 'college=20000@50-54' or '120000@70', or a dict with `amount`,
            and `at` or `from` and `to`, and any `name`. A debt's repayments are fixed sums that inflation erodes.
        essential: The spending a year that is never cut.
        annuity_rate: What a life annuity that rises with inflation pays a year, as a share of its price. The best sum
            to annuitise is then found.
        annuity: The sum that buys one today.
        discount: How much less next year's spending counts than this year's.
        bequest: About how many years of spending to leave.
        fee, tax_on_returns: The share of the savings that fees take a year, and that of the returns that tax takes.
        inflation: By default 2%. With no files, a `rate` and an `expect` are after inflation unless this is given.
        what_ifs: Changes to price, each as text such as 'retire=68,pension=24k' or as a dict. 'save=5000' saves so
            much more a year than the plan until retirement, and 'saving=5000' just that much.
        market: Options of `calibrate`, such as `rate`, `assets`, `expect`, `predictor` and `max_weight`.
    """
    given = locals()
    options = {name: given[name] for name in OPTIONS} | market
    if market.keys() - WITHOUT_FILES:
        from qpinn.allocation.calibrate import calibrate

        check_keywords(market, [*keywords_of(plan), *keywords_of(calibrate)])
    case, tol = Case.read([*sources, *listed(files)], options), check_tolerance(tol)
    household, decisions = case.household, [Decision(case, each) for each in listed(what_ifs)]
    solution, keys = case.solve(tol, seed=seed, time_limit=time_limit, progress=progress)
    today, lives = solution.evaluate(solution.problem.typical_point), None
    if solution.error_estimate < max(0.1, 2 * tol):
        lives = simulate(case, solution, [each.rule for each in decisions if each.rule])
    spending, doubts = _first_year(household, case.spending(today), lives)
    equivalent = case.equivalent_spending(today["certainty_equivalent"])
    baseline = Baseline(case, WhatIf({}, spending, equivalent, 0.0), tol)
    is_priced, gains = lives and not solution.diagnostics.interrupted, iter(lives.others if lives else ())
    warnings = [*case.implausible, *case.market.warnings, *warnings_of(household), *doubts]
    notes = [*notes_of(household), *case.market.notes, *[NOT_PRICED] * bool(decisions)]
    return Plan(
        case=case,
        solution=solution,
        allocation=today["allocation"],
        cash=today["cash"],
        spending=spending,
        equivalent_spending=equivalent,
        notes=[*notes, *warnings],
        warnings=warnings,
        lives=lives,
        what_ifs=[each.priced(baseline, gains) if is_priced else each.unpriced() for each in decisions],
        annuity=best_annuity(baseline) if household.annuity_rate and is_priced else None,
        keys=keys,
    )


def first_figures(options: Mapping[str, Any]) -> dict[str, float | None] | None:
    """The `spending` and `equivalent_spending` of `plan(**options)`, to the same tolerance. They are solved for today
    alone, which is often several times quicker. None if that does not converge.

    With a bequest the spending is None, as `_first_year` may take it from the simulated lives.
    """
    given = {name: value for name, value in _defaults().items() if name in OPTIONS} | dict(options)
    files, _ = listed(given.pop("files", None)), given.pop("what_ifs", None)
    if (found := for_today(case := Case.read(files, given), _defaults()["tol"])).spending is None:
        return None
    return {
        "spending": None if case.household.bequest else found.spending,
        "equivalent_spending": found.equivalent_spending,
    }


def _defaults() -> dict[str, Any]:
    return {name: each.default for name, each in inspect.signature(plan).parameters.items()}


def _first_year(household: Household, pace: float, lives: Lives | None) -> tuple[float, list[str]]:
    """This year's spending, from today's `pace`; and warnings."""
    if not (lives and household.bequest):
        return pace, []
    mean = float(np.interp(np.linspace(0, 1, 101), lives.fan.times, lives.fan.spending[:, 2]).mean())
    if mean < 1.1 * pace:
        return pace, []
    return mean, [
        "To die with next to nothing counts as a disaster when a bequest is wanted, so the plan first saves nearly "
        "everything. Spending is the first year's average, and the gains over rules of thumb mean little. Consider "
        "planning without a bequest until there are savings (--bequest)."
    ]
