"""qpinn calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.allocation.mandate_file import OF_CALIBRATE
from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal
from qpinn.cli.terminal import show, show_json, show_table
from qpinn.errors import InputError
from qpinn.writing import check_file


def command(
    context: typer.Context,
    files: market.Files,
    out: Annotated[Path, typer.Option(metavar="PROBLEM.toml", help="The problem file to write.")],
    risk_aversion: market.RiskAversion = "5",
    horizon: market.Horizon = "10",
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
    as_json: AsJson = False,
) -> None:
    """Estimate a market from data, and write a problem file.

    You can edit the file, and then pass it to qpinn solve.
    """
    if out.resolve() in [path.resolve() for path in (*files, Path(rate or files[0]))]:
        raise InputError(f"--out: {out} is one of the data files. Choose another name.")
    check_file(out)
    calibration = market.calibrated(files, market.given_options(context, OF_CALIBRATE))
    estimates = calibration.market
    calibration.save(out)
    if as_json:
        notes = {"notes": calibration.notes, "data_warnings": calibration.warnings, "warnings": calibration.implausible}
        show_json({"problem": str(out), "market": estimates} | notes)
    else:
        from qpinn.reports.estimates import factor_tables

        show_table(
            ["asset", "drift", "volatility", "drift's standard error", "returns"],
            [[name, *a.values()] for name, a in estimates["assets"].items()],
        )
        for table in factor_tables(estimates):
            show("")
            show_table(table.header, table.rows, numeric=table.numeric)
        show(f"Wrote {out}")
