"""qpinn eval"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from qpinn.cli.options import AsJson, Decimal, Device, Folder, Layout, Seed
from qpinn.cli.terminal import ROWS_AT_ONCE, say, show_table, warn, warn_of, write_output
from qpinn.errors import InputError, choose, located
from qpinn.values.quantities import PROBABILITY
from qpinn.values.reader import Reader, read

if TYPE_CHECKING:
    from qpinn.circuits import Backend


def command(
    context: typer.Context,
    folder: Folder,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="t=0,x=1", help="A point to evaluate, as a value for each variable. Repeatable."),
    ] = None,
    points: Annotated[
        Path | None,
        typer.Option(metavar="FILE.csv", help="A table of points to evaluate, with a column for each variable."),
    ] = None,
    decimal: Decimal = None,
    backend: Annotated[
        str, typer.Option(help="The simulator that runs the circuit: exact, pennylane or qiskit.")
    ] = "exact",
    shots: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="Sample each circuit with up to N shots on average, and report standard errors."
        ),
    ] = None,
    noise: Annotated[
        str,
        typer.Option(
            metavar="NUMBER", help="The probability of a depolarising error at each CNOT. It needs --backend qiskit."
        ),
    ] = "0",
    device: Device = None,
    layout: Layout = "compact",
    mitigate: Annotated[
        bool,
        typer.Option(
            "--mitigate",
            help="Correct readout errors and uniform damping, by running two reference circuits of known value.",
        ),
    ] = False,
    seed: Seed = "0",
    as_json: AsJson = False,
) -> None:
    """Evaluate a saved solution's value and policy at points.

    Give the points with either --at or --points.
    """
    if (at is None) == (points is None):
        raise InputError("Say where to evaluate, with either --at t=0,x=1 or --points FILE.csv.")
    depolarising = read("noise", noise, PROBABILITY)
    import numpy as np

    from qpinn import api
    from qpinn.problems.domain import MOST_NAMED, describe_point, labelled
    from qpinn.solution.influence import shown_variables
    from qpinn.solution.queries import parse_point, read_typed
    from qpinn.tables.points import read_points

    solution = api.load(folder)
    problem = solution.problem
    if points is None:
        asked = [{**problem.defaults, **parse_point(text, problem, decimal)} for text in at or ()]
        if any(point.keys() != asked[0].keys() for point in asked):
            raise InputError("--at: the points name different variables. Give each the same ones.")
        table: dict[str, Any] = {name: [point[name] for point in asked] for name in asked[0]}
    else:
        table = read_points(points, problem.ranges, Reader(decimal).decimal, problem.labels)
    with located(points or "--at"):
        answers = solution.evaluate(table)
    usage = {}
    if backend != "exact" or shots is not None or depolarising or device or mitigate or layout != "compact":
        is_named = getattr(context.get_parameter_source("backend"), "name", "") != "DEFAULT"
        options = {"shots": shots, "seed": seed, "layout": layout, "mitigate": mitigate}
        runner = _backend(backend if is_named or not device else "qiskit", depolarising, device, options)
        answers, usage = solution.measure(runner, table), asdict(runner.usage)
        say(_in_words(**usage))
        if depolarising or device:
            say("Noise biases these answers, and no error bar covers that. Without --noise or --device, eval is exact.")
    count = len(answers["value"])
    where = {name: np.broadcast_to(table.get(name, problem.defaults.get(name, 0)), count) for name in problem.ranges}
    where = labelled({name: read_typed(problem, name, column) for name, column in where.items()}, problem.labels)
    warnings, is_checked = warn_of(solution), answers["checked"]
    if solution.status == "converged" and not is_checked.all():
        warnings.append(
            f"The error is not known to be within the tolerance at {np.count_nonzero(~is_checked):,} of these "
            f"{count:,} points. The first is {describe_point(where, int(is_checked.argmin()))}."
        )
        warn(warnings[-1:])
    errors = answers.pop("standard_error", None)
    if as_json:
        bars = {} if errors is None else {"standard_error": errors["value"], "standard_errors": errors}
        columns, head = (
            {"at": where, **answers, **bars},
            json.dumps({"status": solution.status, "warnings": warnings} | usage),
        )
        # Print the records in batches: as Python objects, they take twenty times the memory of their numbers.
        for start in range(0, count, ROWS_AT_ONCE):
            records = json.dumps(_records(columns, slice(start, start + ROWS_AT_ONCE)), allow_nan=False)[1:-1]
            write_output(f", {records}" if start else f'{head[:-1]}, "points": [{records}')
        write_output("]}\n")
        return
    del answers["checked"]
    shown = _columns(answers)
    if errors is not None:
        shown = [c for pair, (_, bar) in zip(shown, _columns(errors), strict=True) for c in (pair, ("+/-", bar))]
    assets = answers.get("band", ())
    if len(where) > MOST_NAMED:
        say(f"Of the {len(where)} variables, the table has those that differ or move the value most. --json has all.")
        differing = [name for name, column in where.items() if (column != column[0]).any()]
        kept = [*shown_variables(solution), *differing * (len(differing) <= MOST_NAMED)]
        where = {name: where[name] for name in kept}
    shown = [*((f"{name} held" if name in assets else name, column) for name, column in where.items()), *shown]
    shown += [] if is_checked.all() else [("checked", np.where(is_checked, "yes", "no"))]
    blocks = (
        [column[start : start + ROWS_AT_ONCE].tolist() for _, column in shown]
        for start in range(0, count, ROWS_AT_ONCE)
    )
    show_table([name for name, _ in shown], (row for block in blocks for row in zip(*block, strict=True)))


def _backend(name: str, noise: float, device: str | None, options: dict[str, Any]) -> "Backend":
    from qpinn.circuits import ExactBackend, PennyLaneBackend, QiskitBackend

    if choose("backend", name, ("exact", "pennylane", "qiskit")) == "qiskit":
        return QiskitBackend(noise=noise, device=device, **options)
    if noise or device:
        option = "noise" if noise else "device"
        raise InputError(f"{option}: the backend '{name}' has no noise model. Choose the backend 'qiskit'.")
    return (ExactBackend if name == "exact" else PennyLaneBackend)(**options)


def _in_words(circuits: int, shots: int, two_qubit_gates: int | None) -> str:
    size = "" if two_qubit_gates is None else f" of up to {two_qubit_gates} two-qubit gates"
    return f"Ran {circuits:,} circuit{'s' * (circuits != 1)}{size}{f', with {shots:,} shots in all' if shots else ''}."


def _columns(answers: dict[str, Any]) -> list[tuple[str, Any]]:
    columns: list[tuple[str, Any]] = []
    for name, answer in answers.items():
        if name == "band":
            columns += [
                (f"{k} {side}", ends[j]) for k, ends in answer.items() for j, side in enumerate(("low", "high"))
            ]
        elif name == "trades":
            columns += [(f"buy {asset}", amounts) for asset, amounts in answer.items()]
        elif name not in ("myopic", "hedging") and not (name == "value" and "values" in answers):
            columns += answer.items() if isinstance(answer, dict) else [(name.replace("_", " "), answer)]
    return columns


def _records(columns: Any, rows: slice) -> list[Any]:
    """Convert nested dicts and lists of arrays into one nested record for each point in `rows`."""
    if isinstance(columns, list):
        return [list(row) for row in zip(*(_records(each, rows) for each in columns), strict=True)]
    if not isinstance(columns, dict):
        return columns[rows].tolist()
    parts = (_records(each, rows) for each in columns.values())
    return [dict(zip(columns, row, strict=True)) for row in zip(*parts, strict=True)]
