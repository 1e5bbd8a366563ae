"""Options of the commands that read market files."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qpinn.allocation.mandate_file import FLAGS, from_entries
from qpinn.cli.options import was_typed
from qpinn.cli.terminal import say, warn
from qpinn.values.lists import split_names

if TYPE_CHECKING:
    from qpinn.allocation.calibration import Calibration

Files = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Prices or returns, as downloaded.")]
RiskAversion = Annotated[str | None, typer.Option(metavar="NUMBER", help="Relative risk aversion; 1 is log utility.")]
Horizon = Annotated[str | None, typer.Option(metavar="YEARS", help="When the wealth is wanted.")]
Rate = Annotated[str | None, typer.Option(help="The risk-free rate: a number such as 3%, a column, or a FRED file.")]
Assets = Annotated[list[str] | None, typer.Option(metavar="A,B", help="The series to invest in.")]
Day = Annotated[str | None, typer.Option(metavar="DATE", help="As 2020, 2020-03 or 2020-03-31.")]
Exclude = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Series not to invest in.")]
Careful = Annotated[
    bool, typer.Option("--careful", help="Allow for the estimates' errors, and use each asset's whole history.")
]
Expect = Annotated[
    list[str] | None, typer.Option(metavar="NAME=0.06", help="An asset's drift, in place of its estimate.")
]
Predictor = Annotated[
    list[str] | None, typer.Option(metavar="FORMULA", help="A formula over columns that forecasts returns. Repeatable.")
]
StochasticVolatility = Annotated[
    bool, typer.Option("--stochastic-volatility", help="Fit a volatility factor to the returns.")
]
MaxWeight = Annotated[str | None, typer.Option(metavar="SHARE", help="The cap on each weight, such as 25%.")]
AllowShort = Annotated[bool, typer.Option("--allow-short", help="Allow negative weights.")]
MaxInvested = Annotated[
    str, typer.Option(metavar="SHARE", help="The cap on the sum of the weights; inf allows any borrowing.")
]
FullyInvested = Annotated[bool, typer.Option("--fully-invested", help="Hold no cash.")]
Group = Annotated[list[str] | None, typer.Option(metavar="NAME=A,B", help="Assets that limits add up. Repeatable.")]
Limit = Annotated[
    list[str] | None, typer.Option(metavar="TEXT", help="A linear limit, such as 'equity <= 0.6'. Repeatable.")
]
Benchmark = Annotated[list[str] | None, typer.Option(metavar="NAME=0.6", help="The benchmark's weights. Repeatable.")]
MaxTrackingError = Annotated[
    str | None, typer.Option(metavar="SHARE", help="The cap on the volatility of the difference from the benchmark.")
]
MaxVolatility = Annotated[str | None, typer.Option(metavar="SHARE", help="The cap on volatility a year, such as 10%.")]
View = Annotated[
    list[str] | None, typer.Option(metavar="TEXT", help="A belief about drifts: 'A - B = 0.02 +- 0.01'. Repeatable.")
]
Regimes = Annotated[str, typer.Option(metavar="N", help="Fit so many regimes to the returns.")]
ShrinkMeans = Annotated[bool, typer.Option("--shrink-means", help="Pull the drifts toward a common one.")]
ShrinkCovariance = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE", help="The share of shrinkage, from 0 to 1. [default: estimated, for ten or more assets]"
    ),
]
DateOrder = Annotated[str | None, typer.Option(help="dmy or mdy, where a file or a date does not show it.")]
Values = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]KIND",
        help="prices, returns, percent, levels, yields or percent-yields, where the file does not show it.",
    ),
]
Sheet = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="The workbook's sheet or archive's file to read. Repeatable.")
]


def given_options(context: typer.Context, names: Iterable[str]) -> dict[str, Any]:
    """Those of these options of `calibrate` and `allocate` whose flags were typed, as Python takes them."""
    flags = {name: FLAGS.get(name, name) for name in names}
    typed = {name: context.params[flag] for name, flag in flags.items() if was_typed(context, flag)}
    return {
        name: split_names(value) if name in ("assets", "exclude") else from_entries(name, value)
        for name, value in typed.items()
    }


def calibrated(files: Sequence[Path], options: Mapping[str, Any]) -> "Calibration":
    """Calibrate, and print the notes."""
    from qpinn.allocation.calibrate import calibrate

    result = calibrate(*files, **options)
    for note in result.assumptions + result.decisions:
        say(note)
    warn(result.warnings)
    return result
