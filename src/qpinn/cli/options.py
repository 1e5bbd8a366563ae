"""Options that several commands take."""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.errors import InputError, quoted

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the results. [default: qpinn-out/NAME]")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved solution.")]
Tolerance = Annotated[
    float, typer.Option("--tol", help="The error allowed: relative in the value, absolute in each weight.")
]
ModelName = Annotated[str, typer.Option("--model", help="inspired, qpinn, counterpart or mlp.")]
At = Annotated[str | None, typer.Option(metavar="t=0,x=1", help="The point. [default: today, or the middle]")]
Layout = Annotated[str, typer.Option(help="compact; paper, as the paper draws it; or fused or split, for devices.")]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="One of IBM's device models, such as torino.")]
Init = Annotated[str, typer.Option(help="warm, or random to train the parameters from scratch.")]
Runs = Annotated[int | None, typer.Option(min=1, help="Seeds for each model.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
Decimal = Annotated[str | None, typer.Option(help="The decimal mark, . or , where the numbers do not show it.")]
Seed = Annotated[int, typer.Option(min=0, help="Fixes every random choice.")]


def out_folder(out: Path | None, name: str) -> Path:
    return Path("qpinn-out", name) if out is None else out


def parse_point(text: str) -> dict[str, float]:
    """Read 't=0,x=1'."""
    point = {}
    for entry in filter(str.strip, text.split(",")):
        name, _, value = (part.strip() for part in entry.partition("="))
        if name in point:
            raise InputError(f"--at: {name} is given twice. Give it once.")
        try:
            point[name] = float(value)
        except ValueError:
            raise InputError(f"--at: {quoted(entry)} is not name=number. Write, for example, t=0,x=1.5.") from None
    return point


def whole_numbers(option: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: {quoted(text)} is not a whole number, or a list such as 6,3. Give one.") from None


def split_names(values: list[str] | None) -> list[str] | None:
    """The entries of an option that may be repeated, or list several between commas."""
    return [name.strip() for value in values for name in value.split(",") if name.strip()] if values else None
