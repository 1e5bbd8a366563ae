"""qpinn calibrate"""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.cli import market_options as market
from qpinn.cli.options import AsJson, Decimal
from qpinn.cli.terminal import show, show_json, show_table
from qpinn.errors import InputError


def command(
    context: typer.Context,
    files: market.Files,
    out: Annotated[Path, typer.Option(metavar="PROBLEM.toml", help="The problem file to write.")],
    risk_aversion: market.RiskAversion = 5.0,
    horizon: market.Horizon = 10.0,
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
    as_json: AsJson = False,
) -> None:
    """Market files to a problem file that you can edit and solve."""
    if out.resolve() in [path.resolve() for path in (*files, Path(rate or files[0]))]:
        raise InputError(f"--out: {out} is one of the data files. Choose another name.")
    calibration = market.calibrated(context.params)
    estimates = calibration.market
    calibration.save(out)
    if as_json:
        show_json({"problem": str(out), "market": estimates, "notes": calibration.notes})
    else:
        show_table(
            ["asset", "drift", "volatility", "drift's standard error"],
            [[name, *a.values()] for name, a in estimates["assets"].items()],
        )
        show(f"Wrote {out}")
