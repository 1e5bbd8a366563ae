"""qpinn allocate"""

from typing import Annotated

import typer

from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal, ModelName, Out, Seed, out_folder
from qpinn.cli.terminal import Progress, finish, show, show_json, show_table, show_verdict, write_results
from qpinn.files import check_folder


def command(
    context: typer.Context,
    files: market.Files,
    risk_aversion: market.RiskAversion,
    horizon: market.Horizon,
    rate: market.Rate = None,
    assets: market.Assets = None,
    start: market.Day = None,
    end: market.Day = None,
    predictor: market.Predictor = None,
    allow_short: market.AllowShort = False,
    max_invested: market.MaxInvested = 1.0,
    shrink_means: market.ShrinkMeans = False,
    shrink_covariance: market.ShrinkCovariance = None,
    date_order: market.DateOrder = None,
    decimal: Decimal = None,
    values: market.Values = None,
    backtest: Annotated[bool, typer.Option(help="Test the method on the history, walking forward.")] = True,
    cost: Annotated[float, typer.Option(help="The backtest's cost of trading, as a share of the amount.")] = 0.001,
    out: Out = None,
    tol: Annotated[float | None, typer.Option(help="[default: 1e-6; 1e-3 with a predictor and limits]")] = None,
    model: ModelName = "inspired",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Market files to an allocation: calibrate, then solve."""
    folder = check_folder(out_folder(out, files[0].stem))
    calibration = market.calibrated(context.params)
    allocation = calibration.allocate(
        backtest=backtest, cost=cost, tol=tol, model=model, seed=seed, progress=Progress()
    )
    from qpinn.reports.allocation import estimates_table

    written = write_results(allocation.solution, folder, allocation)
    if as_json:
        show_json(allocation.summary() | written)
    else:
        show_verdict(allocation.solution)
        table = estimates_table(allocation)
        show_table(table.header, table.rows)
        show(f"Wrote {' and '.join(written.values())}")
    finish(allocation.solution, as_json)
