"""qpinn solve"""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from qpinn.catalogue import DEFAULT_EXAMPLE, read_problem
from qpinn.cli.options import AsJson, Init, ModelName, Out, Seed, Tolerance, was_typed, whole_numbers
from qpinn.cli.results import out_folder, write_results
from qpinn.cli.terminal import Progress, finish, say, show, show_json, show_table, show_verdict, warn
from qpinn.values.lists import split_names
from qpinn.values.quantities import SECONDS
from qpinn.values.reader import read

if TYPE_CHECKING:
    from qpinn.solution.solution import Solution


def command(
    context: typer.Context,
    problem: Annotated[str, typer.Argument(help="A problem file, or a name from qpinn examples.")] = DEFAULT_EXAMPLE,
    out: Out = None,
    tol: Tolerance = "1e-6",
    model: ModelName = "inspired",
    rank: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Fix the model's rank, its number of product terms. Otherwise it grows to meet --tol."
        ),
    ] = None,
    degree: Annotated[
        str | None,
        typer.Option(
            metavar="L[,L...]",
            help="Fix the polynomial degree: one for all inputs, or one for each. Otherwise it grows to meet --tol.",
        ),
    ] = None,
    init: Init = "warm",
    couple: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A:B",
            help="With --model qpinn, entangle two inputs (t:y) or two qubits (t.signal:y.selector). Repeatable.",
        ),
    ] = None,
    max_cnots: Annotated[
        str | None, typer.Option(metavar="N", help="Search for the most accurate circuit with at most N CNOT gates.")
    ] = None,
    seed: Seed = "0",
    time_limit: Annotated[
        str | None, typer.Option(metavar="SECONDS", help="Stop after this time, and keep the best result so far.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Solve a problem, and write solution.json and report.html."""
    began, degrees = time.monotonic(), whole_numbers("--degree", degree)
    question = read_problem(problem)
    folder = out_folder(out, Path(problem).stem)
    warn(question.implausible)
    from qpinn import api
    from qpinn.reports.limits import binding_tables, binding_today
    from qpinn.solution.solution import answered_part

    if (usual := question.usual_tolerance) and not was_typed(context, "tol"):
        say(f"For a problem of this kind, the tolerance is {usual:g} unless --tol gives another.")
        tol = str(usual)
    seconds = None
    if time_limit is not None:
        # The limit covers the whole command, so subtract the time used so far and that for the report. The solve still
        # gets at least half of the limit.
        limit, for_report = read("time limit", time_limit, SECONDS), 0.5 + min(len(question.inputs) / 8, 2)
        seconds = max(limit - (time.monotonic() - began) - for_report, limit / 2)
    solution = api.solve(
        question,
        tol=tol,
        model=model,
        rank=rank,
        degree=degrees[0] if degrees and len(degrees) == 1 else degrees,
        init=init,
        couplings=split_names(couple),
        max_cnots=max_cnots,
        seed=seed,
        time_limit=seconds,
        progress=Progress(),
    )
    files, answered, error = write_results(solution, folder), answered_part(solution), None
    if question.kind == "pde":
        from qpinn.reports.pde import exact_error

        error = exact_error(solution)
    counts = [solution.circuit(field=name).cost().gates["cx"] for name in solution.fields if max_cnots and answered]
    cnots = {"cnots": max(counts)} if counts else {}
    binding = {} if (priced := binding_today(solution)) is None else {"binding": priced}
    if as_json:
        show_json(solution.summary() | binding | files | cnots | ({} if error is None else {"exact_error": error}))
    else:
        show_verdict(solution)
        if cnots:
            show(f"Its {'largest ' * (len(counts) > 1)}circuit has {cnots['cnots']} CNOTs.")
        if answered:
            _show_today(answered)
        for table in binding_tables(priced or []):
            show_table(table.header, table.rows, numeric=True)
        if error is not None:
            show(f"The error against the exact formula is {error:.1e}.")
        show(f"Wrote {' and '.join(files.values())}")
    finish(solution, as_json)


def _show_today(solution: "Solution") -> None:
    from qpinn.problems.domain import labelled, point_in_words

    today = solution.problem.typical_point
    answers = solution.evaluate(today)
    values = ", ".join(f"{k} {v:.8g}" for k, v in answers.get("values", {"value": answers["value"]}).items())
    show(f"At {point_in_words(labelled(today, solution.problem.labels))}: {values}")
    if "band" in answers:
        from qpinn.reports.trades import trades_table

        table = trades_table(today, answers)
        show_table(table.header, table.rows, numeric=True)
    elif "allocation" in answers:
        parts = ["allocation", "myopic", "hedging"]
        rows = [[name, *(answers[part][name] for part in parts)] for name in answers["allocation"]]
        show_table(["asset", *parts], [*rows, ["cash", answers["cash"], "", ""]])
    if "consumption" in answers:
        show(f"Spend {answers['consumption']:.8g} of wealth a year.")
