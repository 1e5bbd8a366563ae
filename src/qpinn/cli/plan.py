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
    """Its default is applied later, so that a household file can be told from a flag."""
    return typer.Option(metavar=metavar, help=words + f" [default: {default}]" * bool(default))


def command(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE...]", help="Prices or returns. [default: round figures]")
    ] = None,
    household: Annotated[Path | None, _option("FILE", "A household file, whose figures the flags override.")] = None,
    clients: Annotated[Path | None, _option("FILE", "A table with a household in each row, to plan them all.")] = None,
    age: Annotated[str | None, _option("AGE", "Your age now.")] = None,
    wealth: Annotated[str | None, _option("SUM", "The savings that you can invest, such as 250000 or 250k.")] = None,
    income: Annotated[str | None, _option("SUM", "The pay a year after tax, until you retire.")] = None,
    retire: Annotated[str | None, _option("AGE", "When the pay ends.", "65")] = None,
    pension: Annotated[str | None, _option("SUM", "The pension a year after tax, in today's money.")] = None,
    pension_age: Annotated[str | None, _option("AGE", "When the pension starts.", "when you retire")] = None,
    unindexed_pension: Annotated[str | None, _option("SUM", "A further pension, which inflation erodes.")] = None,
    lifespan: Annotated[str | None, _option("AGE", "The likeliest age at death.", "87")] = None,
    partner_age: Annotated[str | None, _option("AGE", "The partner's age now.")] = None,
    partner_income: Annotated[str | None, _option("SUM", "The partner's pay.")] = None,
    partner_retire: Annotated[str | None, _option("AGE", "The partner's own age when that ends.", "65")] = None,
    partner_pension: Annotated[str | None, _option("SUM", "The partner's pension.")] = None,
    partner_pension_age: Annotated[str | None, _option("AGE", "When that starts.", "when the partner retires")] = None,
    partner_unindexed_pension: Annotated[str | None, _option("SUM", "The partner's unindexed pension.")] = None,
    partner_lifespan: Annotated[str | None, _option("AGE", "The partner's likeliest age at death.", "yours")] = None,
    couple_needs: Annotated[str | None, _option("N", "What the couple needs, over what one would.", "1.5")] = None,
    survivor_pension: Annotated[
        str | None, _option("SHARE", "What a survivor gains of the other's pension.", "the larger pension is kept")
    ] = None,
    life_cover: Annotated[
        str | None, _option("SHARE", "What term insurance replaces of an earner's pay.", "what the bills need")
    ] = None,
    income_growth: Annotated[str | None, _option("RATE", "The pay's rise a year, above inflation.", "0")] = None,
    income_risk: Annotated[str | None, _option("RATE", "The size of the pay's lasting shocks a year.", "0.05")] = None,
    pension_follows_income: Annotated[
        bool, typer.Option("--pension-follows-income", help="Those shocks carry over to the pensions.")
    ] = False,
    career_break: Annotated[list[str] | None, _option("40-42", "Ages without pay. Repeat it for more.")] = None,
    job_loss: Annotated[str | None, _option("RATE", "The chance a year of losing your job.", "0")] = None,
    job_search: Annotated[str | None, _option("YEARS", "The mean time to find another.", "0.5")] = None,
    benefit: Annotated[str | None, _option("SHARE", "What comes in meanwhile, of the pay.", "0.4")] = None,
    safe_pay: Annotated[
        str | None, _option("SHARE", "What no shock or job loss takes of the pay.", "what the bills need")
    ] = None,
    expense: Annotated[
        list[str] | None, _option("SUM@AGES", "A bill: 20000@50-54 a year for four years, or 120000@70 once. Repeats.")
    ] = None,
    debt: Annotated[list[str] | None, _option("SUM@AGES", "Repayments, which inflation erodes. Repeats.")] = None,
    windfall: Annotated[list[str] | None, _option("SUM@AGES", "Money that comes in: 150000@75. Repeats.")] = None,
    essential: Annotated[str | None, _option("SUM", "The spending a year that is never cut.")] = None,
    annuity_rate: Annotated[
        str | None, _option("RATE", "What an indexed life annuity pays a year. The best sum to annuitise is found.")
    ] = None,
    annuity: Annotated[str | None, _option("SUM", "Buy an annuity for this sum today.")] = None,
    what_if: Annotated[
        list[str] | None, _option("CHANGES", "Price a change, such as retire=68,pension=24k or save=5000. Repeats.")
    ] = None,
    risk_aversion: Annotated[str | None, _option("N", "Usually from 2 to 10; higher is more cautious.", "5")] = None,
    discount: Annotated[str | None, _option("RATE", "How much less next year's spending counts.", "0.02")] = None,
    bequest: Annotated[str | None, _option("YEARS", "About how many years' spending to leave.", "0")] = None,
    last_age: Annotated[str | None, _option("AGE", "When the plan ends, for the younger of a couple.", "105")] = None,
    fee: Annotated[str | None, _option("RATE", "What fees take of the savings a year.", "0")] = None,
    tax_on_returns: Annotated[str | None, _option("SHARE", "A flat tax on each year's returns.", "0")] = None,
    inflation: Annotated[
        str | None,
        _option(
            "RATE",
            "It erodes debts and unindexed pensions, is taxed as a return, and comes off the returns in files. With no "
            "file, --rate and --expect are after inflation, unless this is given.",
            "0.02",
        ),
    ] = None,
    rate: market.Rate = None,
    expect: market.Expect = None,
    assets: market.Assets = None,
    exclude: market.Exclude = None,
    start: market.Day = None,
    end: market.Day = None,
    predictor: market.Predictor = None,
    max_weight: market.MaxWeight = None,
    date_order: market.DateOrder = None,
    decimal: Decimal = None,
    values: market.Values = None,
    sheet: market.Sheet = None,
    out: Out = None,
    tol: Tolerance = "0.01",
    seed: Seed = "0",
    time_limit: Annotated[str | None, _option("SECONDS", "Stop the solve with its best result.")] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """What a household should spend, save and hold, in today's money."""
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
    """Those that were given, as the options of `plan`."""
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
