"""The public function `plan` and its result: what a household should spend, save and hold."""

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
    """The result of `qpinn.plan`: what a household should spend, save and hold, and what it can then expect.

    Amounts are in today's money, a year. `spending`, `bills` and `saving` add up to this year's income, which does not
    include returns on the savings. The probabilities and percentiles come from 600 simulated lives, so a probability is
    good to about two percentage points.

    Attributes:
        solution: The `Solution` of the household's problem. Its `status` says whether the plan met its tolerance.
        allocation, cash: The shares of the savings to hold in each asset, by name, and in cash. If the savings are
            under 1% of a year's income, the shares are those for savings of that size.
        spending: What to spend now, including the essential spending but not the bills. With a bequest and almost no
            savings, it is the first year's average.
        equivalent_spending: The sure, constant spending for life that the household would like as much as the plan. If
            a bequest is wanted, a sure one of as many years goes with it.
        notes: Sentences that say what was assumed. They end with the `warnings`.
        warnings: Sentences on implausible figures, weak data, and assumptions that need attention.
        what_ifs: A `WhatIf` for each change that was asked for, in order.
        annuity: A `WhatIf` for the best sum to annuitise today, which is `annuity.changes['annuity']`, found to 2% of
            the savings. None if no `annuity_rate` was given, or if the solve fell far short or was interrupted.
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
    """The simulated lives. None if the solve fell far short of its tolerance, as are the figures that come from
    them."""
    what_ifs: list[WhatIf]
    annuity: WhatIf | None
    keys: dict[str, Any] = field(repr=False)

    @property
    def household(self) -> Household:
        return self.case.household

    @property
    def bills(self) -> float:
        """The recurring bills that are due now, in money a year: expenses, debts and any premiums of life cover."""
        return self.case.bills

    @property
    def saving(self) -> float:
        """This year's income less the `bills` and the `spending`. It is negative if the savings are drawn on."""
        return self.household.paid_now - self.bills - self.spending

    @property
    def comparison(self) -> Comparison | None:
        return self.lives.comparison if self.lives else None

    @property
    def fan(self) -> Fan | None:
        return self.lives.fan if self.lives else None

    @property
    def runs_out(self) -> float | None:
        """The probability of living to see the savings gone in retirement, or None if the solve fell far short.

        It can be high without harm: with a pension, the plan spends the savings late in life on purpose.
        """
        if not (self.household.savings or self.household.works):
            return 1.0
        return self.lives.runs_out if self.lives else None

    @property
    def large_cut(self) -> float | None:
        """The probability of living to see spending fall a quarter below that of the first year of retirement.

        A survivor's smaller needs do not count as a cut. It is None if the solve fell far short.
        """
        return self.lives.large_cut if self.lives else None

    @property
    def decisions(self) -> list[WhatIf]:
        return self.what_ifs + ([self.annuity] if self.annuity else [])

    def by_age(self) -> list[dict[str, Any]]:
        """Return the range of outcomes now and at each later age that is a multiple of five.

        Returns:
            A dict for each age, or an empty list if the solve fell far short. Each has the first person's `age`, and
            `alive`, the probability that anyone is alive. It also has percentiles, keyed '5', '25', '50', '75' and
            '95', of `spending`, `wealth`, `invested` (the share in risky assets) and, if an asset has that name, the
            share in `stocks`. They are over lives in which everyone stays alive and in work.
        """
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
        """Return the plan as a dict that can be written as JSON.

        Returns:
            The entries of `solution.summary()`, and:

            - `allocation`, `cash`, `spending`, `bills`, `saving`, `equivalent_spending`, `runs_out`, `large_cut`,
              `notes`, `by_age`: as the attributes and the method of those names.
            - `what_ifs`, `annuity`: each `WhatIf` as a dict. The annuity also has its `amount` and yearly `income`.
            - `gains`: the plan's `gain` over two rules of thumb, as a share of the equivalent spending above the
              essentials, with its `standard_error`. `hundred_minus_age` holds 100 minus age percent in stocks.
              `fixed_withdrawal` spends 4% of the savings at retirement each year, and has its own `runs_out`. A gain
              is None if the rule can leave nothing to live on, or nothing of a wanted bequest.
            - `data_warnings`: the `warnings`.
            - `left_out`: a statement of what the model leaves out.
        """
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
        """Return `by_age` as a pandas DataFrame, with a row for each age.

        Returns:
            The column `('alive', '')`, and a column such as `('spending', '50')` for each percentile of `spending`,
            `wealth` and `invested`.
        """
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
        """Return the text of a household file that is to be saved in this folder."""
        return household_text(self.case, [each.changes for each in self.what_ifs], _defaults(), Path(folder))

    @checked(path=PATH)
    def save_problem(self, path: str | os.PathLike[str]) -> Path | None:
        """Write the plan's portfolio problem as a TOML file to edit and solve, with the `notes` as comments.

        Args:
            path: The file to write. If a file there was edited, or was not written by qpinn, it is kept under another
                name.

        Returns:
            The new path of the file that was kept, or None if none was.
        """
        return write_files({Path(path): self.problem_file()}).get(Path(path))

    @checked(path=PATH)
    def save_household(self, path: str | os.PathLike[str]) -> Path | None:
        """Write the household's options and what-ifs as a TOML file, which `read_household` reads.

        Args:
            path: The file to write. If a file there was edited, or was not written by qpinn, it is kept under another
                name.

        Returns:
            The new path of the file that was kept, or None if none was.
        """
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
    """Plan what a household should spend, save and hold for the rest of its life.

    Amounts are in today's money and after tax, unless stated otherwise. Ages are the first person's, except in the
    partner's own options. Any number may be given as text, such as '120k' or '2.5%'. One that is implausible gets a
    warning. The plan never borrows or sells short. It meets all bills and essential spending for sure, by never
    letting the savings fall below the sum that would pay those that the sure income will not cover.

    Args:
        *sources: Market files or DataFrames, from which returns are estimated as by `calibrate` with `careful=True`.
            Without any, the mean returns after inflation are 1.5% for cash, 5.5% for stocks and 2.2% for bonds.
        age: The first person's age today.
        wealth: The savings that can be invested.
        income: The first person's pay a year.
        retire: The age at which that pay ends.
        pension: A safe pension a year, which rises with inflation.
        pension_age: The age at which the pensions start. By default, `retire`.
        unindexed_pension: A further pension a year from the same age. Give the fixed sum that will be paid; inflation
            erodes it from today.
        lifespan: The likeliest age at death, in Gompertz's law with a dispersion of 10 years.
        partner_age: The partner's age today. Giving it makes the household a couple, who die independently.
        partner_income, partner_retire: The partner's pay a year, and the partner's age when it ends.
        partner_pension, partner_unindexed_pension: The partner's pensions a year, like the first person's.
        partner_pension_age: The partner's age when those start. By default, `partner_retire`.
        partner_lifespan: The partner's likeliest age at death. By default, `lifespan`.
        couple_needs: What the couple needs to spend, as a multiple of what one of them would, from 1 to 2.
        survivor_pension: The share of the other's pension that a survivor gets on top of their own. By default the
            survivor keeps the larger of the two pensions.
        life_cover: For a couple, the share of an earner's pay that term insurance pays to the survivor, until the
            earner would have retired. Premiums are 1.5 times the expected payout, and count among the bills. By
            default there is no cover unless the bills need it, and then enough to leave some savings spare.
        income_growth: The yearly growth of pay above inflation.
        income_risk: The yearly volatility of permanent shocks to pay, which hit both incomes alike.
        pension_follows_income: Whether those shocks carry over to the pensions, as in a final-salary scheme.
        career_breaks: A span of ages in which the first person has no pay, such as '40-42', or a list of them.
        job_loss: The first person's chance a year of losing their job.
        job_search: The mean time to find another job, in years.
        benefit: The share of the pay that comes in meanwhile.
        safe_pay: The share of pay that the plan counts on whatever happens, even out of work. By default it is zero
            unless the bills need it, and then enough to leave some savings spare.
        expenses: Bills on top of the spending, as one entry or a list. `'college=20000@50-54'` is 20,000 a year from
            the 50th birthday to the 54th, with an optional name; `'9000@85-'` lasts for life; and `'120000@70'` is one
            sum. An entry may also be a dict with `amount`, either `at` or `from` and `to`, and optionally `name`.
        debts: Repayments, given like `expenses`. They are fixed sums that inflation erodes.
        windfalls: Money that comes in, given like `expenses`.
        essential: The spending a year that is never cut. Only spending above it brings utility.
        annuity_rate: What a life annuity pays a year, as a share of its price. It rises with inflation, and is paid
            while anyone is alive. If this is given, the best sum to annuitise today is found as `Plan.annuity`.
        annuity: The sum that the plan itself spends on that annuity today. It needs `annuity_rate`.
        risk_aversion: The relative risk aversion, usually from 2 to 10. Higher is more cautious.
        discount: The yearly rate at which future utility is discounted.
        bequest: About how many years of spending to leave at death.
        last_age: The age at which the plan ends. For a couple, it is the age of the younger.
        fee: The share of all savings that fees take each year.
        tax_on_returns: The tax rate on each year's returns, before inflation and after the fee. Losses get a refund.
        inflation: The yearly inflation, by default 2%. It is taken off returns estimated from market files. Without
            files, `rate` and `expect` are taken as after inflation, unless this is given.
        what_ifs: A change to price, or a list of them. Each is text such as `'retire=68,pension=24k'`, or a dict of
            options. `'expense=30000@60'` adds a bill, and `'expense=none'` removes them all. `'save=5000'` saves 5,000
            a year more than the plan until retirement, and `'saving=5000'` saves exactly 5,000 a year.
        files: A list of further market files, which are used like `sources`.
        tol: The error allowed: relative in spending, and absolute in each share.
        seed: The seed of every random choice, including the simulated lives.
        time_limit: The seconds after which the plan's own solve stops with its best result. It does not cover what-ifs.
        progress: A function that is called with each step of the solve's history as it is made.
        **market: Options of `calibrate`. Without market files, they are `rate`, `expect`, `assets` ('stocks' and
            'bonds'), `decimal` and `date_order`. With files, there are also those that read and select data, and
            others such as `predictor` and `max_weight`. A predictor cannot be used with a partner, bills, essential
            spending or job loss.

    Returns:
        A `Plan`, even if the solve misses `tol`. Check its `solution.status` and its `warnings`.

    Raises:
        InputError: If an option cannot be used, or if the savings and income cannot meet the bills for sure. The
            message then gives the sum that is missing.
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
    """Return the `spending` and `equivalent_spending` of `plan(**options)`, to the default tolerance, or None if the
    solve does not converge. It solves for today's savings alone, which is often several times quicker.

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
    """Return this year's spending and any warnings.

    The spending is today's rate, `pace`. But with a bequest and almost no savings, that rate is briefly very low. So if
    the first year's average of the median spending is 10% or more above it, that average is used.
    """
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
