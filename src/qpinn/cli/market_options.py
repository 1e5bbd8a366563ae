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

Files = Annotated[
    list[Path], typer.Argument(metavar="FILE...", help="Market files of prices or returns, as downloaded.")
]
RiskAversion = Annotated[str | None, typer.Option(metavar="NUMBER", help="Relative risk aversion; 1 is log utility.")]
Horizon = Annotated[str | None, typer.Option(metavar="YEARS", help="The investment horizon, in years.")]
Rate = Annotated[
    str | None,
    typer.Option(help="The risk-free rate a year: a number such as 3%, a column's name, or a FRED file of yields."),
]
Assets = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Invest only in these series.")]
Start = Annotated[
    str | None, typer.Option(metavar="DATE", help="Use data from this date on, such as 2005, 2005-03 or 2005-03-31.")
]
End = Annotated[
    str | None, typer.Option(metavar="DATE", help="Use data up to this date, such as 2020, 2020-03 or 2020-03-31.")
]
Exclude = Annotated[list[str] | None, typer.Option(metavar="A,B", help="Do not invest in these series.")]
Careful = Annotated[
    bool,
    typer.Option(
        "--careful", help="Allow for estimation error with a Bayesian prior, and use each asset's whole history."
    ),
]
Expect = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=0.06", help="Set an asset's expected return a year, in place of its estimate. Repeatable."
    ),
]
Predictor = Annotated[
    list[str] | None,
    typer.Option(
        metavar="FORMULA",
        help="Forecast returns from this formula in the files' columns, such as 'lty - tbl'. Repeatable.",
    ),
]
StochasticVolatility = Annotated[
    bool,
    typer.Option("--stochastic-volatility", help="Let volatility change over time, by a factor fitted to the returns."),
]
MaxWeight = Annotated[str | None, typer.Option(metavar="SHARE", help="The cap on each asset's weight, such as 25%.")]
AllowShort = Annotated[bool, typer.Option("--allow-short", help="Allow short sales, which are negative weights.")]
MaxInvested = Annotated[
    str,
    typer.Option(
        metavar="SHARE", help="The cap on the sum of the weights. Over 1 allows borrowing, and inf removes the cap."
    ),
]
FullyInvested = Annotated[bool, typer.Option("--fully-invested", help="Hold no cash.")]
Group = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=A,B", help="Name a group of assets. In a --limit, the name means their total weight. Repeatable."
    ),
]
Limit = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEXT", help="A linear limit on the weights of assets or groups, such as 'equity <= 0.6'. Repeatable."
    ),
]
Benchmark = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=0.6", help="An asset's weight in the benchmark portfolio; the rest is cash. Repeatable."
    ),
]
MaxTrackingError = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE", help="The cap on the yearly volatility of returns relative to the --benchmark, such as 2%."
    ),
]
MaxVolatility = Annotated[
    str | None, typer.Option(metavar="SHARE", help="The cap on the portfolio's yearly volatility, such as 10%.")
]
View = Annotated[
    list[str] | None,
    typer.Option(
        metavar="TEXT", help="A view on expected returns, with its standard error: 'A - B = 0.02 +- 0.01'. Repeatable."
    ),
]
Regimes = Annotated[
    str, typer.Option(metavar="N", help="The number of market regimes, such as calm and turbulent, to fit: up to 4.")
]
ShrinkMeans = Annotated[
    bool,
    typer.Option("--shrink-means", help="Shrink the estimated expected returns toward a common value (Bayes-Stein)."),
]
ShrinkCovariance = Annotated[
    str | None,
    typer.Option(
        metavar="SHARE",
        help="How far to shrink the correlations toward their mean, from 0 to 1. "
        "[default: estimated, for ten or more assets]",
    ),
]
DateOrder = Annotated[
    str | None,
    typer.Option(help="How to read an ambiguous date such as 01/02/2024: dmy (day first) or mdy (month first)."),
]
Values = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[NAME=]KIND",
        help="The kind of data in every series, or in the series NAME: prices, returns, percent, gross, "
        "levels, yields or percent-yields. Repeatable.",
    ),
]
Sheet = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="The sheet of a workbook, or the file in an archive, to read. Repeatable."),
]


def given_options(context: typer.Context, names: Iterable[str]) -> dict[str, Any]:
    """The options among `names` whose flags were typed, as keyword arguments for `calibrate` and `allocate`."""
    flags = {name: FLAGS.get(name, name) for name in names}
    typed = {name: context.params[flag] for name, flag in flags.items() if was_typed(context, flag)}
    return {
        name: split_names(value) if name in ("assets", "exclude") else from_entries(name, value)
        for name, value in typed.items()
    }


def calibrated(files: Sequence[Path], options: Mapping[str, Any]) -> "Calibration":
    """Estimate the market from the files, and print the notes and warnings."""
    from qpinn.allocation.calibrate import calibrate

    result = calibrate(*files, **options)
    for note in result.assumptions + result.decisions:
        say(note)
    warn(result.warnings)
    return result
