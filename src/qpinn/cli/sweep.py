"""qpinn sweep"""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

import typer

from qpinn.catalogue import read_problem
from qpinn.cli.options import AsJson, Init, Out, Runs, Scheduler, Tolerance, was_typed, whole_numbers
from qpinn.cli.results import out_folder
from qpinn.cli.terminal import JobProgress, show, show_json, show_table, warn
from qpinn.errors import InputError
from qpinn.values.lists import split_names
from qpinn.values.reader import whole_number


def command(
    context: typer.Context,
    problem: Annotated[str, typer.Argument(help="A problem file, or a name from qpinn examples.")],
    out: Out = None,
    models: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B", help="The models to compare, from those that qpinn solve --model takes. [default: inspired]"
        ),
    ] = None,
    ranks: Annotated[
        str | None,
        typer.Option(
            metavar="1,2", help="The ranks (numbers of product terms) to try. [default: chosen by the solver]"
        ),
    ] = None,
    degrees: Annotated[
        str | None,
        typer.Option(
            metavar="4,8", help="The polynomial degrees to try, each for all inputs. [default: chosen by the solver]"
        ),
    ] = None,
    runs: Runs = None,
    tol: Tolerance = "1e-6",
    init: Init = "warm",
    epochs: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Train each model for N epochs with Adam from a random start, in place of solving."
        ),
    ] = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Compare models, ranks and degrees on one problem.

    Every combination is solved with several seeds. If a sweep is stopped, the same command resumes it.
    """
    from qpinn import api

    folder = out_folder(out, f"{Path(problem).stem}-sweep")
    question = read_problem(problem)
    warn(question.implausible)
    if question.usual_tolerance and not was_typed(context, "tol"):
        tol = str(question.usual_tolerance)
    settings: dict[str, Any] = {
        "models": split_names(models) or ["inspired"],
        "ranks": whole_numbers("--ranks", ranks) or [None],
        "degrees": whole_numbers("--degrees", degrees) or [None],
    }
    if epochs is None:
        settings["init"] = init
    elif was_typed(context, "init") and init != "random":
        raise InputError(
            f"--epochs trains from a random start, so it cannot take --init {init}. Leave one of them out."
        )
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
