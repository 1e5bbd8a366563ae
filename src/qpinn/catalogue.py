"""Builds problems of each kind from plain data, from a file or from the built-in examples."""

import os
from collections.abc import Mapping
from importlib import import_module, resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

from qpinn.arguments import PATH, checked
from qpinn.errors import InputError, located, quoted, suggest
from qpinn.files import read_text, toml_keys

if TYPE_CHECKING:
    from qpinn.problems.base import Problem

DEFAULT_EXAMPLE = "predictable"

_KINDS = {
    "portfolio": ("qpinn.portfolio.problem", "Portfolio"),
    "pde": ("qpinn.pde.problem", "PDE"),
    "approximation": ("qpinn.problems.approximation", "Approximation"),
    "paper": ("qpinn.studies.merton", "PaperProblem"),
}


def examples() -> dict[str, str]:
    """Return the text of each built-in problem file, by name. A file's first line is a comment that describes it."""
    files = sorted(resources.files("qpinn").joinpath("examples").iterdir(), key=lambda file: file.name)
    return dict(sorted((file.name.removesuffix(".toml"), file.read_text("utf-8")) for file in files))


def descriptions() -> dict[str, str]:
    return {name: text.splitlines()[0].removeprefix("# ") for name, text in examples().items()}


def example(name: str) -> str:
    if name not in (known := examples()):
        raise InputError(f"There is no example {quoted(name)}. {suggest(name, known)}")
    return known[name]


def build_problem(kind: str, keys: Mapping[str, Any], source: object) -> "Problem":
    """Build a problem of this kind from plain data. Error messages are prefixed with `source`."""
    if kind not in _KINDS:
        raise InputError(f"{source}: this qpinn has no problems of the kind {quoted(kind)}. Upgrade qpinn.")
    module, name = _KINDS[kind]
    with located(source):
        problem = getattr(import_module(module), name)(**keys)
    problem.source = str(source)
    return problem


@checked(source=PATH)
def read_problem(source: str | os.PathLike[str]) -> "Problem":
    """Read a problem from a TOML file, or from the built-in examples.

    Args:
        source: The file's path, or an example's name. If a file has the same name as an example, the file is read.

    Returns:
        A `PDE` if the file has a key `pde`, `domain` or `conditions`, and otherwise a `Portfolio`.

    Raises:
        InputError: If there is no such file or example, or the problem in it is not valid.
    """
    path, known = Path(source), examples()
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises on a name that is too long)
        text = read_text(path)
    elif str(source) in known:
        text = known[str(source)]
    else:
        hint = "Check the path." if path.suffix or len(path.parts) > 1 else suggest(str(source), known)
        raise InputError(f"{source}: there is no such problem file or example. {hint}")
    if not (keys := toml_keys(text, source)):
        raise InputError(f"{source}: the file is empty. Start from one of the examples.")
    return build_problem("pde" if keys.keys() & {"pde", "domain", "conditions"} else "portfolio", keys, source)
