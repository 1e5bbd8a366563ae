"""qpinn study"""

from typing import Annotated

import typer

from qpinn.cli.options import AsJson, Out, Runs, Scheduler
from qpinn.cli.results import out_folder
from qpinn.cli.terminal import JobProgress, show, show_json, show_table


def command(
    name: Annotated[
        str,
        typer.Argument(
            help="The study to run: fixed-volatility, volatility-input, polynomial, fair, rivals, entanglement or "
            "trainability."
        ),
    ],
    out: Out = None,
    runs: Runs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run an experiment from the paper, or on its open questions.

    If a study is stopped, the same command resumes it.
    """
    from qpinn import api
    from qpinn.studies.jobs import named_study

    folder = out_folder(out, name)
    with JobProgress(folder) as progress:
        summary = api.study(name, folder, runs=runs, scheduler=scheduler, progress=progress)
    if as_json:
        show_json(summary)
        return
    for table in named_study(name).tables(summary):
        show_table(table.header, table.rows)
    if "verdict" in summary:
        show(summary["verdict"])
    show(f"Wrote {folder / 'report.html'}")
