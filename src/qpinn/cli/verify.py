"""qpinn verify"""

import sys
from typing import Annotated

import typer

from qpinn.cli.options import AsJson, At, Folder, Seed
from qpinn.cli.results import VERIFICATION
from qpinn.cli.terminal import FELL_SHORT, say, show, show_json, show_table, warn_of
from qpinn.errors import InputError
from qpinn.files import read_bytes
from qpinn.writing import write_files


def command(
    folder: Folder,
    at: At = None,
    paths: Annotated[str, typer.Option(metavar="N", help="The number of paths to simulate.")] = "2048",
    steps: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="The number of time steps. [default: doubled until their bias is below the noise]"
        ),
    ] = None,
    seed: Seed = "0",
    as_json: AsJson = False,
) -> None:
    """Check a portfolio's solution by bounds and by simulation.

    It bounds the value from both sides, simulates the policy, and writes verification.html beside the solution.
    """
    from qpinn import api
    from qpinn.reports.solution import report_page
    from qpinn.reports.verification import facts, verdict
    from qpinn.solution.queries import parse_point
    from qpinn.solution.storage import file_in

    solution, stored = api.load(folder), read_bytes(path := file_in(folder))
    point = None if at is None else parse_point(at, solution.problem)
    result = api.verify(solution, point, paths=paths, steps=steps, seed=seed, progress=say)
    warnings = warn_of(solution)
    try:
        write_files(
            {(report := path.with_name(VERIFICATION)): report_page(solution, result).html()}, unchanged={path: stored}
        )
        say(f"Wrote {report}")
    except InputError as error:
        # Still print the verdict if the folder is read-only.
        say(f"Warning: {error}")
    if as_json:
        show_json(result.summary() | {"warnings": warnings})
    else:
        show(f"{verdict(result).headline} {verdict(result).detail}")
        show_table(["Simulation", ""], facts(result))
    if not result.agrees:
        sys.exit(FELL_SHORT)
