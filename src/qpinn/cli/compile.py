"""qpinn compile"""

from typing import Annotated

import typer

from qpinn.cli.options import AsJson, Out
from qpinn.cli.results import out_folder, write_results
from qpinn.cli.terminal import finish, show, show_json, show_verdict
from qpinn.values.lists import split_names


def command(
    polynomial: Annotated[str, typer.Argument(help="A polynomial on [-1, 1]^D, such as 'x^2*y - y/2'.")],
    out: Out = None,
    construction: Annotated[
        str,
        typer.Option(
            help="How to build the circuit: tensor, as a low-rank sum of products, or monomials, term by term."
        ),
    ] = "tensor",
    variables: Annotated[
        list[str] | None,
        typer.Option(metavar="X,Y", help="The names of the inputs, in order. [default: the formula's, sorted]"),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Compile a polynomial into a circuit, with no training.

    The result is saved as a solution, which qpinn circuit and qpinn eval can read.
    """
    folder = out_folder(out, "polynomial")
    from qpinn import api

    solution = api.compile(polynomial, construction=construction, variables=split_names(variables))
    files = write_results(solution, folder)
    if as_json:
        show_json(solution.summary() | files)
    else:
        show_verdict(solution)
        show(f"Wrote {' and '.join(files.values())}")
    finish(solution, as_json)
