"""qpinn study"""

from typing import Annotated, Any

import typer

from qpinn.cli.options import AsJson, Out, Runs, Scheduler, out_folder
from qpinn.cli.terminal import JobProgress, show, show_json, show_table


def command(
    name: Annotated[str, typer.Argument(help="fixed-volatility, volatility-input, polynomial or fair.")],
    out: Out = None,
    runs: Runs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Run one of the paper's experiments, or the fair comparison. A stopped study resumes where it was."""
    from qpinn import api

    folder = out_folder(out, name)
    summary = api.study(name, folder, runs=runs, scheduler=scheduler, progress=JobProgress(folder))
    if as_json:
        show_json(summary)
        return
    if name == "polynomial":
        rows: dict[str, Any] = {"trained, best seed": summary, "compiled": summary["compiled"]}
        show_table(
            ["", "relative error", "largest error"], [[k, v["relative_error"], v["max_error"]] for k, v in rows.items()]
        )
    else:
        from qpinn.studies import fair, paper

        for table in fair.tables(summary["problems"]) if name == "fair" else [paper.table(summary["models"])]:
            show_table(table.header, table.rows)
    show(f"Wrote {folder / 'report.html'}")
