"""Options that several commands take. Numbers are kept as text here, and parsed later by `qpinn.values.reader`."""

from pathlib import Path
from typing import Annotated

import typer

from qpinn.errors import InputError, quoted

AsJson = Annotated[bool, typer.Option("--json", help="Print the results as one JSON object on standard output.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results. [default: qpinn-out/NAME]")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a saved solution.")]
Tolerance = Annotated[
    str,
    typer.Option(
        "--tol",
        metavar="NUMBER",
        help="The error allowed: relative in the value or a plan's spending, absolute in each portfolio weight.",
    ),
]
ModelName = Annotated[
    str,
    typer.Option(
        "--model",
        help="The model: inspired (a tensor-decomposed circuit), qpinn (the same with an entangling layer), or "
        "counterpart (the same with no circuit). The baselines are mlp, dqc and fourier.",
    ),
]
At = Annotated[
    str | None,
    typer.Option(
        metavar="t=0,x=1", help="The point, as a value for each variable. [default: today, or the middle of the domain]"
    ),
]
Layout = Annotated[
    str,
    typer.Option(
        help="The circuit's layout: compact, paper (as the paper draws it), or for noisy devices, fused (one shallow "
        "circuit) or split (a sum of many small ones)."
    ),
]
Device = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="Route the circuit on a local model of this IBM device, such as torino. In eval, simulate its noise too.",
    ),
]
Init = Annotated[
    str,
    typer.Option(
        help="How the model's parameters start: warm, from a classical solve, or random, to train from scratch."
    ),
]
Runs = Annotated[
    str | None, typer.Option(metavar="N", help="The number of runs of each model, each with its own seed.")
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Spread the runs over the Dask cluster whose scheduler has this address."),
]
Decimal = Annotated[
    str | None, typer.Option(help="The decimal mark, '.' or ',', for reading an ambiguous number such as 1,234.")
]
Seed = Annotated[str, typer.Option(metavar="N", help="The random seed, which fixes every random choice.")]


def was_typed(context: typer.Context, name: str) -> bool:
    """Whether the option was given on the command line, and not left at its default."""
    return getattr(context.get_parameter_source(name), "name", "DEFAULT") != "DEFAULT"


def whole_numbers(option: str, text: str | None) -> list[int] | None:
    try:
        return None if text is None else [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option}: {quoted(text)} is not a whole number, or a list such as 6,3. Give one.") from None
