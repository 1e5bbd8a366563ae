"""qpinn eval"""

from pathlib import Path
from typing import Annotated, Any

import typer

from qpinn.cli.options import AsJson, Decimal, Folder, Layout, Seed, parse_point
from qpinn.cli.terminal import show_json, show_table, warn_unless_converged
from qpinn.errors import InputError, choose, located


def command(
    folder: Folder,
    at: Annotated[list[str] | None, typer.Option(metavar="t=0,x=1", help="A point; repeat for more.")] = None,
    points: Annotated[
        Path | None, typer.Option(metavar="FILE.csv", help="A table with a column for each variable.")
    ] = None,
    decimal: Decimal = None,
    backend: Annotated[str, typer.Option(help="Where the circuit runs: exact, pennylane or qiskit.")] = "exact",
    shots: Annotated[int | None, typer.Option(help="Measurements of each circuit; adds standard errors.")] = None,
    noise: Annotated[float, typer.Option(help="For qiskit, the depolarising probability of each CNOT.")] = 0.0,
    layout: Layout = "compact",
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Value and policy from a saved solution."""
    if (at is None) == (points is None):
        raise InputError("Say where to evaluate, with either --at t=0,x=1 or --points FILE.csv.")
    asked = [parse_point(text) for text in at or ()]
    import numpy as np

    from qpinn import api
    from qpinn.circuits.backends import named_backend
    from qpinn.tables.points import read_points

    solution = api.load(folder)
    problem = solution.problem
    if points is None:
        asked = [{**problem.defaults, **point} for point in asked]
        if any(point.keys() != asked[0].keys() for point in asked):
            raise InputError("--at: the points name different variables. Give each the same ones.")
        table: dict[str, Any] = {name: [point[name] for point in asked] for name in asked[0]}
    else:
        table = read_points(points, problem.ranges, decimal and choose("--decimal", decimal, (".", ",")))
    with located(points or "--at"):
        answers = solution.evaluate(table)
    if backend != "exact" or shots is not None or noise:
        answers = solution.measure(named_backend(backend, shots=shots, seed=seed, layout=layout, noise=noise), table)
    count = len(answers["value"])
    where = {name: np.broadcast_to(table.get(name, problem.defaults.get(name, 0)), count) for name in problem.ranges}
    warn_unless_converged(solution)
    errors = answers.pop("standard_error", None)
    if as_json:
        bars = {} if errors is None else {"standard_error": errors["value"], "standard_errors": errors}
        show_json({"status": solution.status, "points": _records({"at": where, **answers, **bars})})
        return
    shown = _columns(answers)
    if errors is not None:
        shown = [c for pair, (_, bar) in zip(shown, _columns(errors), strict=True) for c in (pair, ("+/-", bar))]
    assets = answers.get("band", ())
    shown = [*((f"{name} held" if name in assets else name, column) for name, column in where.items()), *shown]
    show_table([name for name, _ in shown], zip(*(column.tolist() for _, column in shown), strict=True))


def _columns(answers: dict[str, Any]) -> list[tuple[str, Any]]:
    columns: list[tuple[str, Any]] = []
    for name, answer in answers.items():
        if name == "band":
            columns += [
                (f"{k} {side}", ends[j]) for k, ends in answer.items() for j, side in enumerate(("low", "high"))
            ]
        elif name == "trades":
            columns += [(f"buy {asset}", amounts) for asset, amounts in answer.items()]
        elif name not in ("myopic", "hedging"):
            columns += answer.items() if isinstance(answer, dict) else [(name.replace("_", " "), answer)]
    return columns


def _records(columns: Any) -> list[Any]:
    """Nested dicts of arrays, as one nested dict for each point."""
    if isinstance(columns, list):
        return [list(row) for row in zip(*map(_records, columns), strict=True)]
    if not isinstance(columns, dict):
        return columns.tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*map(_records, columns.values()), strict=True)]
