"""qpinn eval"""

import csv
from pathlib import Path
from typing import Annotated, Any

import typer

from qpinn.cli.options import AsJson, Folder, parse_point
from qpinn.cli.terminal import say, show_json, show_table
from qpinn.errors import InputError, quoted
from qpinn.files import read_text


def command(
    folder: Folder,
    at: Annotated[list[str] | None, typer.Option(metavar="t=0,x=1", help="A point; repeat for more.")] = None,
    points: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A table with a column for each variable.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Value and policy from a saved solution."""
    if (at is None) == (points is None):
        raise InputError("Say where to evaluate, with either --at t=0,x=1 or --points FILE.csv.")
    asked = [parse_point(text) for text in at or ()]
    import numpy as np

    from qpinn import api

    solution = api.load(folder)
    problem = solution.problem
    if points is None:
        asked = [{**problem.defaults, **point} for point in asked]
        if any(point.keys() != asked[0].keys() for point in asked):
            raise InputError("--at: the points name different variables. Give each the same ones.")
        table = {name: [point[name] for point in asked] for name in asked[0]}
    else:
        table = _read_points(points)
    try:
        answers = solution.evaluate(table)
    except InputError as error:
        raise InputError(f"{points or '--at'}: {error}") from None
    count = len(answers["value"])
    where = {name: np.broadcast_to(table.get(name, problem.defaults.get(name, 0)), count) for name in problem.ranges}
    if solution.status != "converged":
        say(f"Warning: this solution did not converge. {solution.message}")
    if as_json:
        show_json({"status": solution.status, "points": _records({"at": where, **answers})})
        return
    shown = [*where.items()]
    for name, answer in answers.items():
        if name not in ("myopic", "hedging"):
            shown += answer.items() if isinstance(answer, dict) else [(name.replace("_", " "), answer)]
    show_table([name for name, _ in shown], zip(*(column.tolist() for _, column in shown), strict=True))


def _records(columns: Any) -> list[Any]:
    """Nested dicts of arrays, as one nested dict for each point."""
    if not isinstance(columns, dict):
        return columns.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(_records, columns.values()), strict=True)]


def _read_points(path: Path) -> dict[str, Any]:
    rows = [(line, row) for line, row in enumerate(csv.reader(read_text(path).splitlines()), 1) if "".join(row).strip()]
    if len(rows) < 2:
        raise InputError(f"{path}: it holds no points. Give a header such as t,x and then one row for each point.")
    table: dict[str, Any] = {name.strip(): [] for name in rows[0][1]}
    for line, row in rows[1:]:
        try:
            for column, cell in zip(table.values(), row, strict=True):
                column.append(float(cell))
        except ValueError:
            raise InputError(
                f"{path}, line {line}: {quoted(row)} is not one number for each column. Correct it."
            ) from None
    return table
