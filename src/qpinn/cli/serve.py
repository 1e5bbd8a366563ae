"""qpinn serve"""

import threading
from pathlib import Path
from typing import Annotated

import typer

from qpinn.cli.terminal import say, show
from qpinn.values.reader import whole_number
from qpinn.writing import check_folder


def command(
    folder: Annotated[Path, typer.Option(metavar="DIR", help="The folder in which the app saves your work.")] = Path(
        "qpinn-work"
    ),
    port: Annotated[
        str | None,
        typer.Option(metavar="N", help="The port to listen on, or 0 for any free port. [default: 8642 if it is free]"),
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the app in the browser.")] = True,
) -> None:
    """Plan, allocate and solve in a browser, on this computer only."""
    number = None if port is None else whole_number("--port", port, 0, 65535)
    check_folder(folder)
    import webbrowser

    from qpinn.web.server import serve

    def announce(address: str) -> None:
        show(address)
        say(f"qpinn is running at that address, and keeps its work in {folder}. Press Ctrl-C to stop it.")
        if browser:
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    serve(folder, number, announce)
