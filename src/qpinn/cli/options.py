"""Options that several commands take. Numbers stay text here, for the one reader of typed values."""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.errors import InputError, quoted

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results. [default: qpinn-out/NAME]")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved solution.")]
Tolerance = Annotated[
    str,
    typer.Option("--tol", metavar="NUMBER", help="The error allowed: relative in the value, absolute in each weight."),
]
ModelName = Annotated[str, typer.Option("--model", help="inspired, qpinn, counterpart, mlp, dqc or fourier.")]
At = Annotated[str | None, typer.Option(metavar="t=0,x=1", help="The point. [default: today, or the middle]")]
Layout = Annotated[str, typer.Option(help="compact; paper, as the paper draws it; or fused or split, for devices.")]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="One of IBM's device models, such as torino.")]
Init = Annotated[str, typer.Option(help="warm, or random to train the parameters from scratch.")]
Runs = Annotated[str | None, typer.Option(metavar="N", help="Seeds for each model.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, . or , where a file or a figure does not show it.")
]
Seed = Annotated[str, typer.Option(metavar="N", help="Fixes every random choice.")]


def was_typed(context: typer.Context, name: str) -> bool:
    """As opposed to left at its default."""
    return getattr(context.get_parameter_source(name), "name", "DEFAULT") != "DEFAULT"


def whole_numbers(option: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: {quoted(text)} is not a whole number, or a list such as 6,3. Give one.") from None
