"""Match the library's error messages and warnings to the fields of a form, and replace flags in them by labels."""

import re
import tomllib
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple

from qpinn.web.fields import Field
from qpinn.web.tasks import PROBLEM, Task

_FLAG = re.compile(r"(?<![\w'-])--([a-z][a-z-]*[a-z])( [a-z]+\b| [.,](?= |\.|$))?")
_REWORDINGS = [
    (r"^data[/\\]", ""),
    (r"(^|: )'' is not", r"\1an empty field is not"),
    (r"(If you meant ([-\d.]+%), write) [-\d.e]*\d", r"\1 \2"),
    (r"from 0 to 1e\+15", "of 0 or more"),
]
_KEY = re.compile(r"([\w.\[\]]+): ")


class Placed(NamedTuple):
    """A message and where to show it.

    `field` is None if the message is about the whole form. `line` is a line of a problem file or a row of a list,
    counted from 1.
    """

    message: str
    field: str | None = None
    line: int | None = None


def placed(task: Task, message: str, values: Mapping[str, Any]) -> Placed:
    """Find the field that a message is about, given the form's `values`.

    A message starts with the key or the file that it concerns. Failing that, it may name the flag to change.
    """
    is_of_file, message = message.startswith(f"{task.file}: "), message.removeprefix(f"{task.file}: ")
    if is_of_file and PROBLEM.name in task.fields:
        return Placed(message, PROBLEM.name, line_of(message, values[PROBLEM.name]))
    field, rest = _field_at_start(task, message.removeprefix("the "))
    if not field:
        named = (_field_named(task, flag[0]) for flag in _FLAG.findall(message))
        field = next(filter(None, named), task.uploads if message.startswith("data") else None)
    row = _row_of(rest, values[field.name]) if field and field.kind == "rows" else None
    # Drop the field's name where it is only a prefix, as in 'expense 2 age: ...'.
    if labelled := re.fullmatch(r"[ .]?(?:\d+ ?)?([^:]{0,80}): (.*)", rest, re.DOTALL):
        message = f"{labelled[1]}: " * bool(labelled[1]) + labelled[2]
    return Placed(_in_plain_words(in_labels(task, message)), field.name if field else None, row)


def in_labels(task: Task, text: str) -> str:
    """Replace each flag in the text by its field's label, and any option that follows it by that option's label."""

    def label(flag: re.Match[str]) -> str:
        if not (field := _field_named(task, flag[1])):
            return flag[0]
        value = flag[2] or ""
        value = f" set to \u201c{field.options[value[1:]]}\u201d" if value and value[1:] in field.options else value
        return f"\u201c{field.label}\u201d{value}"

    # An example of a flag's syntax is of no use beside a form.
    return _FLAG.sub(label, re.sub(r", as (--[a-z-]+) \S+=\S+?(?=\.(?: |$))", r" under \1", text))


def _in_plain_words(message: str) -> str:
    for pattern, replacement in _REWORDINGS:
        message = re.sub(pattern, replacement, message)
    # A variable's name keeps its case, as in 't = 3 is outside the range'.
    return message[:1].upper() + message[1:] if re.match(r"[a-z]+[ :](?!=)", message) else message


def _row_of(rest: str, rows: Sequence[Sequence[str]]) -> int | None:
    """The row, counted from 1, that `rest` names by its number or by its first cell. If there is one row, it is that.

    `rest` is the part of a message after the field's name.
    """
    if number := re.match(r" (\d+)[ :]", rest):
        return int(number[1])
    named = [(len(row[0]), place) for place, row in enumerate(rows, 1) if (row[0] and row[0] in rest) or len(rows) == 1]
    return max(named)[1] if named else None


def _words(name: str) -> str:
    return re.sub(r"[-_.]", " ", name.removeprefix("--"))


def _field_named(task: Task, name: str) -> Field | None:
    return next((each for each in task.fields.values() if _words(name) in (_words(each.name), each.message_name)), None)


def _field_at_start(task: Task, message: str) -> tuple[Field | None, str]:
    """The field that a message starts with, and the rest of the message.

    The longest name wins, as 'pension age' also starts with 'pension'.
    """
    ends = [end.start() for end in re.finditer(r"[ :.]", message[:60])]
    found = ((_field_named(task, message[:end]), message[end:]) for end in reversed(ends))
    return next((each for each in found if each[0]), (None, ""))


def line_of(message: str, text: str) -> int | None:
    """The line of the TOML `text` that a message is about, counted from 1, or None.

    It is the line of a syntax error, or of the key with which the message starts, such as 'conditions[2].at'.
    """
    lines = text.split("\n")
    if place := re.search(r"not valid TOML: .*\(at (?:line (\d+)|end of)", message):
        return int(place[1] or len(text.rstrip().split("\n")))
    path: list[str | int] = []
    if key := _KEY.match(message):
        path = [int(part) - 1 if part.isdigit() else part for part in re.findall(r"\w+", key[1])]
    if unknown := re.search(r"unknown key '([^']+)'", message):
        path.append(unknown[1])
    # If the key is missing, fall back to the table that should hold it.
    found = (_first_line(lines, path[:length]) for length in range(len(path), 0, -1))
    return next(filter(None, found), None)


def _first_line(lines: Sequence[str], path: Sequence[str | int]) -> int | None:
    """The line that defines the key at `path`, or None.

    tomllib keeps no positions, so this bisects for the shortest prefix of the text that contains the key.
    """

    def holds_key(count: int) -> bool:
        # The prefix may end inside a list or a multi-line value, so close the list or add lines until it parses.
        for end in range(count, len(lines) + 1):
            for closing in ("", "\n]"):
                with suppress(tomllib.TOMLDecodeError):
                    keys = tomllib.loads("\n".join(lines[:end]) + closing)
                    with suppress(LookupError, TypeError):
                        return reduce(getitem, path, keys) is not None  # type: ignore[arg-type]
                    return False
        return False

    count = bisect_left(range(len(lines) + 1), True, key=holds_key)
    return count if count <= len(lines) else None
