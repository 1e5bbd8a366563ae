"""The app's three tasks (plan, allocate and solve), each with its form, its input file and its equivalent command."""

import shlex
import subprocess
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from qpinn.allocation.mandate_file import key_named
from qpinn.catalogue import example
from qpinn.files import as_toml, toml_keys
from qpinn.planning.household_file import household_key
from qpinn.web.allocate_form import ALLOCATE_FORM, FILES
from qpinn.web.fields import Editor, Field, Group
from qpinn.web.plan_form import PLAN_FORM

PROBLEM = Editor("problem", "Problem file", "Press Ctrl+Enter to solve.")
OWN_EQUATION = """# Change the equation, its domain and its conditions. u_xx is the second derivative of u in x.
[pde]
unknown = "u"
equation = "u_t = 0.1*u_xx"

[domain]
t = [0, 1]
x = [0, 1]

[[conditions]]
at = { t = 0 }
equation = "u = sin(pi*x)"

[[conditions]]
at = { x = [0, 1] }
equation = "u = 0"
"""
_SOLVE_FORM = (
    Group("The problem", [PROBLEM], is_open=True),
    Group(
        "Options",
        [
            Field("tol", "Tolerance", "The error allowed.", default="usually 1e-6"),
            Field("time_limit", "Time limit", "In seconds.", default="none"),
            Field("at", "Circuit at", "A point, such as t=0.5,x=0.2.", default="a typical point"),
            Field("field", "Circuit of", "One of a system's unknowns.", default="the first"),
        ],
        is_open=True,
    ),
)


class Input(NamedTuple):
    """A task's input: the `text` of its file, and any `flags` that its command takes as well."""

    text: str
    flags: Mapping[str, Any] = {}


@dataclass(frozen=True)
class Task:
    """A kind of work, whose form's fields are the keys of a TOML file.

    `key_named` gives the standard spelling of a key. `untitled` is the title of new work, and `action` is the label of
    the button that solves it. If `is_live`, every change is solved automatically once that button has been pressed.
    """

    name: str
    untitled: str
    action: str
    file: str
    arguments: Sequence[str]
    groups: Sequence[Group]
    key_named: Callable[[str], str] = str
    first_text: str = ""
    uploads: Field | None = None
    is_live: bool = True

    @cached_property
    def fields(self) -> dict[str, Field]:
        every = [*filter(None, [self.uploads]), *(each for group in self.groups for each in group.fields)]
        return {each.name: each for each in every}

    def start(self, example_name: str) -> Input:
        return Input(self.first_text)

    def keys(self, given: Input) -> dict[str, Any]:
        return {self.key_named(key): value for key, value in toml_keys(given.text, self.file).items()}

    def with_keys(self, keys: Mapping[str, Any]) -> Input:
        return Input(as_toml(keys, [f"Run it with: qpinn {' '.join(self.arguments)} {self.file}"]))

    def values(self, given: Input) -> dict[str, Any]:
        """The value that each field shows, keyed by the field's name."""
        keys = _flat(self.keys(given), self.fields)
        return {name: each.shown(keys.get(name)) for name, each in self.fields.items()}

    def other_keys(self, given: Input) -> list[str]:
        """The keys in the file that have no field in the form. They were added by hand, and edits preserve them."""
        return [name for name in _flat(self.keys(given), self.fields) if name not in self.fields]

    def changed(self, given: Input, stored: Mapping[str, Any]) -> Input:
        """The input with the keys in `stored` set to those values. A value of None removes its key."""
        keys: dict[str, Any] = {}
        for name, value in (_flat(self.keys(given), self.fields) | dict(stored)).items():
            table, _, key = name.partition(".")
            if value is not None:
                keys[table] = keys.get(table, {}) | {key: value} if key else value
        return self.with_keys(keys)

    def commands(self, folder: Path, given: Input, summary: Mapping[str, Any]) -> list[str]:
        """The shell commands that give the same results as the app."""
        return [_command(*self.arguments, folder / self.file)]


class ProblemTask(Task):
    """A task whose file is edited as text. Its other fields are the command's flags."""

    def start(self, example_name: str) -> Input:
        return Input(example(example_name) if example_name else OWN_EQUATION)

    def keys(self, given: Input) -> dict[str, Any]:
        return {**given.flags, PROBLEM.name: given.text}

    def with_keys(self, keys: Mapping[str, Any]) -> Input:
        return Input(keys[PROBLEM.name], {name: value for name, value in keys.items() if name != PROBLEM.name})

    def commands(self, folder: Path, given: Input, summary: Mapping[str, Any]) -> list[str]:
        flags = {name: f"--{name.replace('_', '-')}={value}" for name, value in given.flags.items()}
        flags |= {"at": f"--at={point}"} if (point := summary.get("circuit_at")) else {}
        of_circuit = [flags.pop(name) for name in ("at", "field") if name in flags]
        solve = _command(*self.arguments, folder / self.file, *flags.values(), "--out", "solved")
        return [solve, _command("circuit", "solved", *of_circuit, "--qasm", "circuit.qasm")]


def _flat(keys: Mapping[str, Any], fields: Mapping[str, Field]) -> dict[str, Any]:
    """Flatten each table whose entries are fields of the form into keys such as 'table.key'."""
    tables, flat = {name.partition(".")[0] for name in fields if "." in name}, dict[str, Any]()
    for name, value in keys.items():
        is_table = name in tables and isinstance(value, Mapping)
        flat |= {f"{name}.{key}": own for key, own in value.items()} if is_table else {name: value}
    return flat


def _command(*arguments: object) -> str:
    return (subprocess.list2cmdline if sys.platform == "win32" else shlex.join)(["qpinn", *map(str, arguments)])


PLAN = Task("plan", "New plan", "Make the plan", "household.toml", ("plan", "--household"), PLAN_FORM, household_key)
ALLOCATE = Task(
    "allocate",
    "New allocation",
    "Allocate",
    "mandate.toml",
    ("allocate", "--mandate"),
    ALLOCATE_FORM,
    key_named,
    first_text="risk_aversion = 5\nhorizon = 10\ncareful = true\n",
    uploads=FILES,
)
SOLVE = ProblemTask("solve", "New equation", "Solve", "problem.toml", ("solve",), _SOLVE_FORM, is_live=False)
TASKS = {each.name: each for each in (PLAN, ALLOCATE, SOLVE)}
