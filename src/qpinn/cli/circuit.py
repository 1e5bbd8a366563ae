"""qpinn circuit"""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

from qpinn.cli.options import AsJson, At, Device, Folder, Layout
from qpinn.cli.terminal import show, show_json, show_table, warn_of
from qpinn.errors import InputError, choose
from qpinn.values.quantities import POSITIVE
from qpinn.values.reader import read
from qpinn.writing import Content, check_file, write_files


def command(
    folder: Folder,
    at: At = None,
    qasm: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Write the circuit as OpenQASM. With --layout split, the files are FILE-1, FILE-2 and so on.",
        ),
    ] = None,
    format: Annotated[
        str, typer.Option(help="The format of the --qasm file: qasm3, qasm2, or braket for Amazon Braket's OpenQASM 3.")
    ] = "qasm3",
    measure: Annotated[
        bool, typer.Option("--measure", help="End the --qasm file with a measurement of the output qubit, q[0].")
    ] = False,
    draw: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a diagram of the circuit to a .png, .svg, .pdf or .txt file."),
    ] = None,
    gates: Annotated[
        str | None,
        typer.Option(
            help="The gate set: cnot for CNOTs and one-qubit gates, or native for multi-controlled rotations. "
            "[default: cnot; native in diagrams]"
        ),
    ] = None,
    layout: Layout = "compact",
    resets: Annotated[
        bool | None,
        typer.Option(
            help="Reset and reuse ancilla qubits, in the circuit of a series or a tensor train. "
            "[default: if there would be over 24 qubits]"
        ),
    ] = None,
    device: Device = None,
    error: Annotated[
        str | None,
        typer.Option(
            metavar="NUMBER",
            help="Count the shots needed for this standard error in the value: absolute, or relative if written as a "
            "percentage. [default: 0.1%]",
        ),
    ] = None,
    fault_tolerant: Annotated[
        bool,
        typer.Option(
            "--fault-tolerant",
            help="Also count the logical qubits, T gates and queries that amplitude estimation needs for --error.",
        ),
    ] = False,
    field: Annotated[
        str,
        typer.Option(
            help="What the circuit computes: value, an unknown of a system, or an edge of a no-trade band, such as "
            "stock.low."
        ),
    ] = "value",
    as_json: AsJson = False,
) -> None:
    """Count, export or draw a solution's circuit at a point."""
    if draw is not None:
        choose("--draw, the file's ending", draw.suffix.lower(), (".png", ".svg", ".pdf", ".txt"))
    aim = None if error is None else read("--error", error, POSITIVE.within(1e-100, math.inf, "()"))
    if choose("--format", format, ("qasm3", "qasm2", "braket")) != "qasm3" and gates == "native":
        raise InputError(f"--format: {format} has no multi-controlled rotations. Leave --gates out, or use qasm3.")
    if qasm is None and (measure or format != "qasm3"):
        raise InputError("--format and --measure act on the file of --qasm. Add --qasm FILE.")
    if fault_tolerant and layout == "split":
        raise InputError("--fault-tolerant: it estimates one circuit's amplitude. Choose a layout other than split.")
    resets = False if fault_tolerant and resets is None else resets
    from qpinn import api
    from qpinn.circuits.devices import routed_cost
    from qpinn.problems.domain import labelled, point_in_words
    from qpinn.solution.circuit_costs import PointCircuits
    from qpinn.solution.queries import parse_point
    from qpinn.solution.solution import answered_part
    from qpinn.solution.storage import file_in

    paths = [file_in(folder).resolve(), *(check_file(path).resolve() for path in (qasm, draw) if path)]
    if len(set(paths)) < len(paths):
        raise InputError("--qasm, --draw and the solution each need a file of their own. Choose another name.")
    solution = api.load(folder)
    point = (
        (answered_part(solution) or solution).problem.typical_point
        if at is None
        else {**solution.problem.defaults, **parse_point(at, solution.problem)}
    )
    found = PointCircuits.of(solution, point, layout=layout, gates=gates or "cnot", field=field, resets=resets)
    circuit, *others = circuits = found.circuits
    routed = routed_cost(circuit, device) if device else None
    if aim and error and not error.strip()[-1].isdigit():
        aim *= abs(found.value)
    shots = found.shots(aim := aim or found.usual_error)
    corrected = (
        circuit.fault_tolerant_cost(aim * abs(circuit.scale) / (abs(found.sensitivity) or 1) or 1)
        if fault_tolerant
        else None
    )
    files: dict[Path, Content] = {}
    if qasm is not None:
        texts = (each.to_qasm(format, measure=measure) for each in circuits)
        files |= zip(_paths(qasm, len(circuits), layout), texts, strict=True)
    if draw is not None:
        drawn = solution.circuits(point, layout=layout, gates=gates or "native", field=field, resets=resets)[0]
        if draw.suffix.lower() == ".txt":
            files[draw] = drawn.draw()
        else:
            from qpinn.reports.diagram import diagram_file

            files[draw] = diagram_file(drawn, draw.suffix[1:].lower())
    write_files(files)
    warnings = warn_of(solution)
    model = solution.model_at(point, field=field)
    shape = model.shape
    cost = asdict(circuit.cost())
    cost.update(
        format=model.format, rank=shape.rank or None, pieces=len(solution.fields.get(field, solution.field).pieces)
    )
    facts = {
        "expectation": found.expectation,
        "readout": circuit.readout,
        "value": found.value,
        "error": aim,
        "shots": shots,
    }
    point = labelled(point, solution.problem.labels)
    if as_json:
        parts: dict[str, Any] = {"circuits": len(circuits)} | ({"weights": found.weights} if layout == "split" else {})
        parts |= {"fault_tolerant": asdict(corrected)} if corrected else {}
        show_json({"at": point, "warnings": warnings} | cost | facts | parts | ({"device": routed} if routed else {}))
        return
    show(f"At {point_in_words(point)}:")
    cost["gates"] = ", ".join(f"{count} {name}" for name, count in cost["gates"].items())
    if (pieces := cost.pop("pieces")) > 1:
        show(f"This is the circuit of one of {pieces} pieces.")
    if others:
        show(f"z is a weighted sum over {len(circuits)} circuits of this shape. The shots are those of all.")
    if routed:
        listed = ", ".join(f"{count} {name}" for name, count in routed["gates"].items())
        show(f"On {routed['name']}: {routed['qubits']} qubits, depth {routed['depth']}, and {listed}.")
    if not cost.pop("counted"):
        show("The circuit is large, so its gates and depth are estimated, not counted.")
    facts["shots"] = f"{shots:.3g}, for a standard error of {facts.pop('error'):.3g} in the value"
    show_table(
        ["", "circuit"],
        [[k, v if isinstance(v, str) else f"{v:.10g}"] for k, v in (cost | facts).items() if v is not None],
    )
    if corrected:
        figures = asdict(corrected)
        show("")
        assumptions = figures.pop("assumptions")
        show_table(
            ["", "fault tolerant"],
            [[k.replace("_", " ").replace("t gates", "T gates"), f"{v:.4g}"] for k, v in figures.items()],
        )
        for each in assumptions:
            show(each)


def _paths(path: Path, count: int, layout: str) -> list[Path]:
    """The paths of the QASM files: `path` itself, or a numbered file for each circuit of the split layout.

    It is an error if the next number's file exists, since files left by an earlier, longer sum would look like part of
    this one.
    """
    if layout != "split":
        return [path]
    *paths, beyond = (path.with_stem(f"{path.stem}-{number}") for number in range(1, count + 2))
    if beyond.exists():
        raise InputError(f"--qasm: this sum has {count} circuits, and {beyond} is of another. Choose another name.")
    return paths
