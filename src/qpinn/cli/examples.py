"""qpinn examples"""

from typing import Annotated

import typer

from qpinn.catalogue import DEFAULT_EXAMPLE, descriptions, example
from qpinn.cli.options import AsJson
from qpinn.cli.terminal import show_json, show_table, write_output


def command(
    name: Annotated[str | None, typer.Argument(help="The example to print. Leave it out to list them all.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the built-in examples, or print one's problem file."""
    if name is not None:
        if as_json:
            show_json({"name": name, "text": example(name)})
        else:
            write_output(example(name))
        return
    described = descriptions()
    if as_json:
        listed = [{"name": name, "description": line} for name, line in described.items()]
        show_json({"examples": listed, "default": DEFAULT_EXAMPLE})
    else:
        show_table(["name", "description"], described.items())
