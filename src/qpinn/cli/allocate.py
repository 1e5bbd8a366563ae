"""qpinn allocate"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.allocation.mandate_file import OF_ALLOCATE, OF_CALIBRATE, arguments_of, read_mandate, with_flags
from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal, ModelName, Out, Seed
from qpinn.cli.results import out_folder, write_results
from qpinn.cli.terminal import Progress, finish, say, show, show_json, show_table, show_verdict, warn


def command(
    context: typer.Context,
    files: Annotated[
        list[Path] | None, typer.Argument(metavar="FILE...", help="Market files of prices or returns, as downloaded.")
    ] = None,
    risk_aversion: market.RiskAversion = None,
    horizon: market.Horizon = None,
    mandate: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Read the list of market files and any options from this TOML file. Flags override it."
        ),
    ] = None,
    rate: market.Rate = None,
    assets: market.Assets = None,
    exclude: market.Exclude = None,
    start: market.Start = None,
    end: market.End = None,
    careful: market.Careful = False,
    expect: market.Expect = None,
    predictor: market.Predictor = None,
    stochastic_volatility: market.StochasticVolatility = False,
    allow_short: market.AllowShort = False,
    max_invested: market.MaxInvested = "1",
    max_weight: market.MaxWeight = None,
    fully_invested: market.FullyInvested = False,
    group: market.Group = None,
    limit: market.Limit = None,
    benchmark: market.Benchmark = None,
    max_tracking_error: market.MaxTrackingError = None,
    max_volatility: market.MaxVolatility = None,
    view: market.View = None,
    regimes: market.Regimes = "1",
    shrink_means: market.ShrinkMeans = False,
    shrink_covariance: market.ShrinkCovariance = None,
    date_order: market.DateOrder = None,
    decimal: Decimal = None,
    values: market.Values = None,
    sheet: market.Sheet = None,
    backtest: Annotated[bool, typer.Option(help="Run a walk-forward backtest of the method on the data.")] = True,
    cost: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]K",
            help="The backtest's cost as a share of each trade, for all assets or the one named. Repeatable. "
            "[default: 0.001]",
        ),
    ] = None,
    trading_cost: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]K",
            help="Allow for this cost of trading, such as 0.1% or 10bp, by trading only to a no-trade band. "
            "Repeat it with NAME= for one asset's cost.",
        ),
    ] = None,
    max_turnover: Annotated[
        str | None,
        typer.Option(metavar="SHARE", help="The cap on purchases plus sales in a year, as a share of wealth."),
    ] = None,
    holdings: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=0.4", help="The weights held now, from which today's trades start. [default: all cash]"
        ),
    ] = None,
    out: Out = None,
    tol: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER",
            help="The error allowed: relative in the value, absolute in each weight. "
            "[default: 1e-6; 1e-3 with factors and limits]",
        ),
    ] = None,
    model: ModelName = "inspired",
    seed: Seed = "0",
    as_json: AsJson = False,
) -> None:
    """Find portfolio weights from files of prices or returns.

    It estimates the market as qpinn calibrate does, then solves. It needs --risk-aversion and --horizon, as flags or in
    a --mandate file.
    """
    typed = market.given_options(context, (*OF_CALIBRATE, *OF_ALLOCATE)) | ({"files": files} if files else {})
    given = arguments_of(with_flags(read_mandate(mandate) if mandate else {}, typed))
    folder = out_folder(out, given.files[0].stem)
    calibration = market.calibrated(given.files, given.of_calibrate)
    allocation = calibration.allocate(progress=Progress(), **given.of_allocate)
    from qpinn.reports.estimates import backtest_tables, factor_tables, risk_table, weights_table
    from qpinn.reports.limits import binding_tables
    from qpinn.reports.trades import trades_table

    trading = allocation.trading
    if trading:
        say(trading.note)
    warn(allocation.warnings)
    written = write_results(allocation.solution, folder, allocation)
    if as_json:
        show_json(allocation.summary() | written)
    else:
        show_verdict(allocation.solution)
        tested = backtest_tables(allocation.backtest) if allocation.backtest else []
        trades = [trades_table(trading.holdings, allocation.trade)] if trading else []
        own = [weights_table(allocation), *trades, risk_table(allocation), *binding_tables(allocation.binding)]
        for table in (*own, *factor_tables(calibration.figures), *tested):
            show("")
            show_table(table.header, table.rows, numeric=table.numeric)
        show("")
        if allocation.careful_weights:
            show("The careful weights are recommended: add --careful.")
        show(f"Wrote {' and '.join(written.values())}")
    finish(allocation.solution, as_json)
