"""qpinn sweep"""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

import typer

from qpinn.catalogue import read_problem
from qpinn.cli.options import AsJson, Init, Out, Runs, Scheduler, Tolerance, whole_numbers
from qpinn.cli.results import out_folder
from qpinn.cli.terminal import JobProgress, show, show_json, show_table, warn
from qpinn.values.lists import split_names
from qpinn.values.reader import whole_number


def command(
    problem: Annotated[str, typer.Argument(help="A problem file or an example's name.")],
    out: Out = None,
    models: Annotated[list[str] | None, typer.Option(metavar="A,B", help="[default: inspired]")] = None,
    ranks: Annotated[str | None, typer.Option(metavar="1,2", help="[default: chosen by the solver]")] = None,
    degrees: Annotated[str | None, typer.Option(metavar="4,8", help="[default: chosen by the solver]")] = None,
    runs: Runs = None,
    tol: Tolerance = "1e-6",
    init: Init = "warm",
    epochs: Annotated[
        str | None, typer.Option(metavar="N", help="In place of solving, train each from a random start with Adam.")
    ] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Solve a problem for every mix of seed, model, rank and degree. A stopped sweep resumes where it was."""
    from qpinn import api

    folder = out_folder(out, f"{Path(problem).stem}-sweep")
    question = read_problem(problem)
    warn(question.implausible)
    settings: dict[str, Any] = {
        "models": split_names(models) or ["inspired"],
        "ranks": whole_numbers("--ranks", ranks) or [None],
        "degrees": whole_numbers("--degrees", degrees) or [None],
    }
    if epochs is None:
        settings["init"] = init
    else:
        from qpinn.studies.sweep import setting_name
        from qpinn.training.trainer import Trainer

        trainers = {
            setting_name(model, rank, degree): Trainer(
                question, model, rank=rank, degree=degree, epochs=whole_number("--epochs", epochs, 1, 10**7)
            )
            for model, rank, degree in product(*settings.values())
        }
        settings = {"trainers": trainers}
    with JobProgress(folder) as progress:
        summary = api.sweep(
            question,
            folder,
            runs=5 if runs is None else runs,
            tol=tol,
            scheduler=scheduler,
            progress=progress,
            **settings,
        )
    warn(summary["warnings"][len(question.implausible) :])
    if as_json:
        show_json(summary)
        return
    from qpinn.studies.sweep import table

    results = table(summary["settings"])
    show_table(results.header, results.rows)
    show(f"Wrote {folder / 'report.html'}")
