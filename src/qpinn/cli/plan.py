"""qpinn plan"""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qpinn.allocation.mandate_file import OF_READING
from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal, Out, Scheduler, Seed, Tolerance
from qpinn.cli.results import out_folder, write_results
from qpinn.cli.terminal import BAD_INPUT, FELL_SHORT, JobProgress, Progress, finish, say, show, show_json, show_table
from qpinn.errors import InputError

if TYPE_CHECKING:
    from qpinn.planning.plan import Plan


def _option(metavar: str, words: str, default: str = "") -> Any:
    """An option whose `default` only appears in its help.

    The real default is applied later, so that a flag that was not typed does not override a household file.
    """
    return typer.Option(metavar=metavar, help=words + f" [default: {default}]" * bool(default))


def command(
    context: typer.Context,
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[FILE...]",
            help="Market files of prices or returns. [default: built-in figures for stocks, bonds and cash]",
        ),
    ] = None,
    household: Annotated[
        Path | None,
        _option("FILE", "Read the options from this TOML file. Flags override its values. Bills are added to its own."),
    ] = None,
    clients: Annotated[
        Path | None,
        _option("FILE", "Plan every household in this table, which has a row for each and a column for each option."),
    ] = None,
    age: Annotated[str | None, _option("AGE", "Your age now.")] = None,
    wealth: Annotated[str | None, _option("SUM", "The savings that you can invest, such as 250000 or 250k.")] = None,
    income: Annotated[str | None, _option("SUM", "Your pay a year after tax, until you retire.")] = None,
    retire: Annotated[str | None, _option("AGE", "The age at which your pay ends.", "65")] = None,
    pension: Annotated[str | None, _option("SUM", "Your pension a year after tax, in today's money.")] = None,
    pension_age: Annotated[
        str | None, _option("AGE", "The age at which your pension starts.", "when you retire")
    ] = None,
    unindexed_pension: Annotated[
        str | None, _option("SUM", "A further pension a year, which does not rise with inflation.")
    ] = None,
    lifespan: Annotated[str | None, _option("AGE", "Your likeliest age at death.", "87")] = None,
    partner_age: Annotated[str | None, _option("AGE", "Your partner's age now. Give it to plan for a couple.")] = None,
    partner_income: Annotated[str | None, _option("SUM", "Your partner's pay a year after tax.")] = None,
    partner_retire: Annotated[str | None, _option("AGE", "Your partner's age when their pay ends.", "65")] = None,
    partner_pension: Annotated[str | None, _option("SUM", "Your partner's pension a year after tax.")] = None,
    partner_pension_age: Annotated[
        str | None, _option("AGE", "Your partner's age when their pension starts.", "when the partner retires")
    ] = None,
    partner_unindexed_pension: Annotated[
        str | None, _option("SUM", "Your partner's further pension a year, which does not rise with inflation.")
    ] = None,
    partner_lifespan: Annotated[str | None, _option("AGE", "Your partner's likeliest age at death.", "yours")] = None,
    couple_needs: Annotated[
        str | None, _option("N", "What a couple needs to spend, as a multiple of what one person needs.", "1.5")
    ] = None,
    survivor_pension: Annotated[
        str | None,
        _option(
            "SHARE",
            "The share of a dead partner's pension that the survivor gets, on top of their own.",
            "the larger pension is kept",
        ),
    ] = None,
    life_cover: Annotated[
        str | None,
        _option(
            "SHARE",
            "The share of an earner's pay that term life insurance pays to the survivor.",
            "none, unless the bills need it",
        ),
    ] = None,
    income_growth: Annotated[str | None, _option("RATE", "The yearly rise in pay, above inflation.", "0")] = None,
    income_risk: Annotated[
        str | None, _option("RATE", "The yearly volatility of permanent shocks to pay.", "0.05")
    ] = None,
    pension_follows_income: Annotated[
        bool,
        typer.Option(
            "--pension-follows-income", help="Let shocks to pay change the pensions too, as in a final-salary scheme."
        ),
    ] = False,
    career_break: Annotated[
        list[str] | None, _option("40-42", "A span of ages in which you have no pay. Repeatable.")
    ] = None,
    job_loss: Annotated[str | None, _option("RATE", "The chance a year of losing your job.", "0")] = None,
    job_search: Annotated[str | None, _option("YEARS", "The mean time to find a job after losing one.", "0.5")] = None,
    benefit: Annotated[
        str | None, _option("SHARE", "The share of your pay that you receive while out of work.", "0.4")
    ] = None,
    safe_pay: Annotated[
        str | None,
        _option(
            "SHARE", "The share of pay that is certain, despite shocks and job loss.", "none, unless the bills need it"
        ),
    ] = None,
    expense: Annotated[
        list[str] | None,
        _option(
            "SUM@AGES", "A bill: 20000@50-54 is paid yearly from age 50 for four years, and 120000@70 once. Repeatable."
        ),
    ] = None,
    debt: Annotated[
        list[str] | None,
        _option("SUM@AGES", "Debt repayments, written like --expense. They do not rise with inflation. Repeatable."),
    ] = None,
    windfall: Annotated[
        list[str] | None,
        _option("SUM@AGES", "Money that you will receive, such as 150000@75 for one sum at age 75. Repeatable."),
    ] = None,
    essential: Annotated[str | None, _option("SUM", "The spending a year that is never cut.")] = None,
    annuity_rate: Annotated[
        str | None,
        _option(
            "RATE",
            "What an inflation-linked life annuity pays a year, as a share of its price. The plan then reports the "
            "best sum to annuitise.",
        ),
    ] = None,
    annuity: Annotated[str | None, _option("SUM", "Spend this sum on an annuity today, at the --annuity-rate.")] = None,
    what_if: Annotated[
        list[str] | None,
        _option(
            "CHANGES", "Show what a change would gain or lose, such as retire=68,pension=24k or save=5000. Repeatable."
        ),
    ] = None,
    risk_aversion: Annotated[
        str | None, _option("N", "Relative risk aversion, usually from 2 to 10. Higher is more cautious.", "5")
    ] = None,
    discount: Annotated[
        str | None,
        _option("RATE", "The discount rate: how much less next year's spending counts than this year's.", "0.02"),
    ] = None,
    bequest: Annotated[str | None, _option("YEARS", "About how many years of spending to leave to heirs.", "0")] = None,
    last_age: Annotated[
        str | None,
        _option("AGE", "The age at which the plan ends. For a couple, it is the younger partner's age.", "105"),
    ] = None,
    fee: Annotated[str | None, _option("RATE", "Yearly fees, as a share of the savings.", "0")] = None,
    tax_on_returns: Annotated[str | None, _option("SHARE", "The flat rate of tax on each year's returns.", "0")] = None,
    inflation: Annotated[
        str | None,
        _option(
            "RATE",
            "Yearly inflation, which erodes debts and unindexed pensions, is taxed as a return, and is subtracted from "
            "the returns in market files. With no file, --rate and --expect are after inflation, unless this is given.",
            "0.02",
        ),
    ] = None,
    rate: market.Rate = None,
    expect: market.Expect = None,
    assets: market.Assets = None,
    exclude: market.Exclude = None,
    start: market.Start = None,
    end: market.End = None,
    predictor: market.Predictor = None,
    max_weight: market.MaxWeight = None,
    date_order: market.DateOrder = None,
    decimal: Decimal = None,
    values: market.Values = None,
    sheet: market.Sheet = None,
    out: Out = None,
    tol: Tolerance = "0.01",
    seed: Seed = "0",
    time_limit: Annotated[
        str | None, _option("SECONDS", "Stop the solve after this time, and keep the best result so far.")
    ] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Plan what a household should spend, save and hold.

    Amounts are after tax and in today's money. It needs --age and --wealth, as flags or from a file.
    """
    folder = out_folder(out, f"{clients.stem}-plans" if clients else "plan")
    from qpinn.planning.household_file import missing_figures, read_household
    from qpinn.planning.options import updated
    from qpinn.planning.plan import plan

    options = updated(read_household(household) if household else {}, _flags(context))
    if clients:
        _plan_book(clients, folder, options, scheduler, as_json)
        return
    if scheduler:
        raise InputError("--scheduler: it spreads the rows of --clients. Give those, or leave it out.")
    if missing := missing_figures(options):
        raise InputError(f"--{missing[0]} is missing. Give it, or a --household file that has it.")
    found = plan(progress=Progress(), **options)
    for note in found.notes:
        say(f"{'Warning: ' * (note in found.warnings)}{note}")
    written = write_results(found.solution, folder, found, found.problem_file(), found.household_file)
    if as_json:
        show_json(found.summary() | written)
    else:
        _show(found)
        show(f"Wrote {', '.join(written.values())}")
    finish(found.solution, as_json)
    if unsolved := [each.note for each in found.decisions if each.status != "converged"]:
        say(f"A what-if has no price. {unsolved[0]}")
        sys.exit(FELL_SHORT)


def _flags(context: typer.Context) -> dict[str, Any]:
    """The flags that were given, as keyword arguments for `plan`."""
    from qpinn.planning.household import LISTS, OPTIONS

    others = "files rate start end predictor max_weight tol seed time_limit"
    names = {name: name for name in (*OPTIONS, *others.split())}
    given = {name: context.params[flag] for name, flag in (names | LISTS | {"what_ifs": "what_if"}).items()}
    given |= market.given_options(context, (*OF_READING, "assets", "expect"))
    return {name: value for name, value in given.items() if value}


def _show(found: "Plan") -> None:
    from qpinn.planning.plan import LEFT_OUT
    from qpinn.reports.plan import decisions, gains, holdings, outlook, this_year

    show(f"{'Converged' if found.solution.status == 'converged' else 'Not converged'}. {found.solution.message}")
    for title, figures in (("This year, in today's money", this_year(found)), ("For life", outlook(found))):
        show("")
        show_table([title, ""], figures.items(), numeric=True)
    tables = [holdings(found), *decisions(found), *([gains(found.comparison)] if found.comparison else [])]
    for table in tables:
        show("")
        show_table(table.header, table.rows, numeric=table.numeric)
    show("")
    show(LEFT_OUT)


def _plan_book(clients: Path, folder: Path, shared: dict[str, Any], scheduler: str | None, as_json: bool) -> None:
    from qpinn.reports.plan import book
    from qpinn.studies.clients import REFUSED, plan_clients

    with JobProgress(folder) as progress:
        results = plan_clients(clients, folder, scheduler=scheduler, progress=progress, **shared)
    if as_json:
        show_json({"clients": results, "table": str(folder / "clients.csv")})
    else:
        table = book(results)
        show_table(table.header, table.rows, numeric=True)
        show(f"Wrote {folder / 'clients.csv'}, and a folder for each plan beside it.")
    failed = [each for each in results if each["status"] != "converged"]
    for each in failed:
        say(f"{clients}, line {each['line']} ({each['name']}): {each['message']}")
    if failed:
        sys.exit(BAD_INPUT if any(each["status"] == REFUSED for each in failed) else FELL_SHORT)
