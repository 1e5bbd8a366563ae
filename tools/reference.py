"""Write the manual's reference pages from the docstrings and the flags' help. `make docs` runs this."""

import inspect
import re
from collections.abc import Iterator
from functools import cached_property
from importlib import import_module
from pathlib import Path
from textwrap import dedent
from typing import Any

import typer

import qpinn
import qpinn.circuits
from qpinn.cli import app

FOLDER = Path(__file__).parent.parent / "docs/reference"

GROUPS = {
    "Solving": "solve Portfolio PDE read_problem load verify report compile InputError Solution Verification",
    "Market data": "inspect calibrate Calibration Allocation Backtest",
    "Households": "plan read_household plan_clients Plan WhatIf",
    "Training and studies": "Trainer Training ansatz paper_trainer capped_lamb study sweep",
    "Circuits": " ".join([*qpinn.circuits.__all__, "Usage", "FaultTolerantCost"]),
}
RETURNED = {
    "Verification": "verification.verification",
    "Calibration": "allocation.calibration",
    "Allocation": "allocation.allocation",
    "Backtest": "allocation.backtest",
    "Plan": "planning.plan",
    "WhatIf": "planning.decisions",
    "Training": "training.result",
    "Usage": "circuits.backends",
    "FaultTolerantCost": "circuits.fault_tolerant",
}
"""The classes that public functions return and users do not construct, each with its module."""
MEMBERS = {
    "Solution": "status reason message error_estimate constants summary evaluate value allocation to_frame binding "
    "measure circuit circuits save",
    "Verification": "agrees optimality_gap summary to_frame",
    "Calibration": "allocate problem market to_frame covariance_frame save",
    "Allocation": "targets summary to_frame",
    "Backtest": "summary to_frame wealth_frame weights_frame",
    "Plan": "bills saving runs_out large_cut by_age summary to_frame save_household save_problem",
    "Trainer": "terms run usage",
    "Training": "models solution",
    "Backend": "run",
    "Circuit": "qubits at with_phases in_cnots cost fault_tolerant_cost expectation to_qasm "
    "to_qiskit to_pennylane draw",
    "Cost": "shots",
}
"""The public methods and properties of each class. The others serve the solver, and may change."""

_SECTIONS = {"Args": "Arguments", "Attributes": "Attributes", "Returns": "Returns", "Raises": "Raises"}
_MADE = "<!-- Made by tools/reference.py. Edit the source, and run `make docs`. -->"
_PYTHON = """\
These names are public, and programs that use them keep working in later releases. Other modules and attributes may
change.

A figure may be [text](figures.md), such as `"2.5%"` or `"120k"`. A function that writes a file
[keeps yours](results.md). In a notebook, results display as tables.

In a long-running program, set the environment variable `OPENBLAS_THREAD_TIMEOUT=10` before you import NumPy, as the
command line does. Without it, the idle threads of NumPy and SciPy compete for the cores."""


def markdown(docstring: str) -> str:
    """Turn the sections of a Google-style docstring into lists. Other text is Markdown already."""
    text, *rest = re.split(rf"^({'|'.join(_SECTIONS)}):\n((?:(?:    .*)?\n)*)", f"{docstring}\n", flags=re.MULTILINE)
    parts = [text]
    for title, body, after in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        parts += [f"**{_SECTIONS[title]}**", dedent(body) if title == "Returns" else entries(dedent(body)), after]
    return "\n\n".join(filter(None, map(str.strip, parts)))


def entries(body: str) -> str:
    """A list item for each entry 'a, b: text', whose further lines are indented."""
    found = (each.partition(": ") for each in re.split(r"\n(?=\S)", body.strip()))
    return "\n".join(f"- `{names.replace(', ', '`, `')}`: {' '.join(text.split())}" for names, _, text in found)


def signature(name: str, thing: Any) -> str:
    """The call as a block of code. Annotations, and defaults that are not plain values, are left to the text."""

    def shown(parameter: inspect.Parameter) -> str:
        bare = str(parameter.replace(annotation=parameter.empty, default=parameter.empty))
        if (default := parameter.default) is parameter.empty:
            return bare
        is_plain = isinstance(default, str | int | float | tuple | None)
        return f"{bare}={repr(default) if is_plain else '...'}"

    parameters = [each for each in inspect.signature(thing).parameters.values() if each.name != "self"]
    words, kinds = list(map(shown, parameters)), [each.kind for each in parameters]
    if inspect.Parameter.KEYWORD_ONLY in kinds and inspect.Parameter.VAR_POSITIONAL not in kinds:
        words.insert(kinds.index(inspect.Parameter.KEYWORD_ONLY), "*")
    lines = [f"{name}("]
    for word in words:
        if len(lines[-1]) + len(word) > 84:
            lines.append("    ")
        lines[-1] += f"{word}, "
    return "```text\n" + "\n".join(map(str.rstrip, lines)).removesuffix(",") + ")\n```"


def named(name: str) -> tuple[str, Any]:
    """The name as a user writes it, and the object."""
    if name in RETURNED:
        return name, getattr(import_module(f"qpinn.{RETURNED[name]}"), name)
    module = qpinn if name in qpinn.__all__ else qpinn.circuits
    return f"{module.__name__}.{name}", getattr(module, name)


def python_page() -> Iterator[str]:
    yield from ("# Python", _MADE, _PYTHON)
    for title, names in GROUPS.items():
        yield f"## {title}"
        for name in names.split():
            full_name, thing = named(name)
            yield f"### `{full_name}`"
            if name not in (*RETURNED, "Solution", "InputError", "Circuit", "Cost"):
                yield signature(full_name, thing)
            yield markdown(inspect.getdoc(thing))
            for member in MEMBERS.get(name, "").split():
                own = getattr(thing, member)
                yield f"#### `{name}.{member}`"
                if not isinstance(own, property | cached_property):
                    yield signature(member, own)
                yield markdown(inspect.getdoc(own))


def flag_row(flag: Any) -> str:
    names = " / ".join([*flag.opts, *flag.secondary_opts]) if flag.param_type_name == "option" else ""
    takes = "" if getattr(flag, "is_flag", False) else flag.metavar or ("TEXT" if names else flag.name.upper())
    words, _, default = (
        flag.help.removesuffix("]").partition("[default: ") if "[default: " in flag.help else (flag.help, "", "")
    )
    if not default and flag.default not in (None, False):
        default = f"`{flag.opts[0] if flag.default is True else flag.default}`"
    return f"| `{f'{names} {takes}'.strip()}` | {words.strip()} | {'Required' if flag.required else default} |"


def commands_page() -> Iterator[str]:
    program = typer.main.get_command(app)
    yield from ("# Commands", _MADE, inspect.cleandoc(program.help))
    yield "`qpinn COMMAND --help` prints the same as this page, and `qpinn --version` prints the version."
    for name, command in program.commands.items():
        yield from (f"## `qpinn {name}`", inspect.cleandoc(command.help))
        yield "\n".join(
            ["| Argument or flag | Meaning | Default |", "| --- | --- | --- |", *map(flag_row, command.params)]
        )


def pages() -> dict[Path, str]:
    made = {"python.md": python_page(), "commands.md": commands_page()}
    return {FOLDER / name: "\n\n".join(blocks) + "\n" for name, blocks in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, "utf-8")
