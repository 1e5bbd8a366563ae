"""Options of the commands that read market files."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qpinn.cli.options import split_names
from qpinn.cli.terminal import say

if TYPE_CHECKING:
    from qpinn.calibration.calibration import Calibration

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Prices or returns, as downloaded.")]
RiskAversion = Annotated[float, typer.Option(help="Relative risk aversion; 1 is log utility.")]
Horizon = Annotated[float, typer.Option(metavar="YEARS", help="When the wealth is wanted.")]
Rate = Annotated[str | None, typer.Option(help="The risk-free rate: a number such as 0.03, a column, or a FRED file.")]
Assets = Annotated[list[str] | None, typer.Option(metavar="A,B", help="The series to invest in.")]
Day = Annotated[str | None, typer.Option(metavar="DATE", help="As 2020, 2020-03 or 2020-03-31.")]
Predictor = Annotated[
    str | None, typer.Option(metavar="FORMULA", help="A formula over columns that forecasts returns.")
]
AllowShort = Annotated[bool, typer.Option("--allow-short", help="Allow negative weights.")]
MaxInvested = Annotated[float, typer.Option(help="The cap on the sum of the weights; inf allows any borrowing.")]
ShrinkMeans = Annotated[bool, typer.Option("--shrink-means", help="Pull the drifts toward a common one.")]
ShrinkCovariance = Annotated[
    float | None, typer.Option(help="From 0 to 1. [default: estimated, for ten or more assets]")
]
DateOrder = Annotated[str | None, typer.Option(help="dmy or mdy, where the dates do not show it.")]
Values = Annotated[
    str | None, typer.Option(help="prices, returns, percent or levels, where the numbers do not show it.")
]

_SHARED = (
    "risk_aversion horizon rate start end predictor allow_short max_invested shrink_means shrink_covariance "
    "date_order decimal values"
)


def calibrated(options: dict[str, Any]) -> "Calibration":
    """Calibrate from a command's parsed options, and print the notes."""
    from qpinn.calibration.calibration import calibrate

    result = calibrate(
        *options["files"], assets=split_names(options["assets"]), **{name: options[name] for name in _SHARED.split()}
    )
    for note in result.notes:
        say(note)
    return result
