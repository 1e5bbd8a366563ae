"""Where in a form one of the library's messages belongs, and the message with labels in place of flags."""

import re
import tomllib
from bisect import bisect_left
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import getitem
from typing import NamedTuple

from qpinn.web.fields import Field
from qpinn.web.tasks import PROBLEM, Task

_FLAG = re.compile(r"(?<![\w'-])--([a-z][a-z-]*[a-z])")
_KEY = re.compile(r"([\w.\[\]]+): ")


class Placed(NamedTuple):
    """`field` is None if the message is about the whole form. `line` counts from 1 in a problem file."""

    message: str
    field: str | None = None
    line: int | None = None


def placed(task: Task, message: str, problem: str = "") -> Placed:
    """A message starts with the key or the file that it is about. Failing that, it may name the flag to change."""
    is_of_file, message = message.startswith(f"{task.file}: "), message.removeprefix(f"{task.file}: ")
    if is_of_file and PROBLEM.name in task.fields:
        return Placed(message, PROBLEM.name, line_of(message, problem))
    about = _field_at_start(task, message)
    if about and (key := re.match(r"([\w -]+): ", message)) and _field_named(task, key[1]):
        message = message[key.end() :]
    named = (_field_named(task, flag) for flag in _FLAG.findall(message))
    about = about or next(filter(None, named), task.uploads if message.startswith("data") else None)
    message = in_labels(task, re.sub(r"^data[/\\]", "", message))
    message = re.sub(r"(^|: )'' is not", r"\1an empty field is not", message)
    is_a_word = re.match(r"[a-z]+[ :]", message)
    return Placed(message[:1].upper() + message[1:] if is_a_word else message, about.name if about else None)


def in_labels(task: Task, text: str) -> str:
    def label(flag: re.Match[str]) -> str:
        return f"\u201c{found.label}\u201d" if (found := _field_named(task, flag[1])) else flag[0]

    return _FLAG.sub(label, text)


def _words(name: str) -> str:
    return re.sub(r"[-_.]", " ", name.removeprefix("--"))


def _field_named(task: Task, name: str) -> Field | None:
    return next((each for each in task.fields.values() if _words(name) in (_words(each.name), each.said)), None)


def _field_at_start(task: Task, message: str) -> Field | None:
    """The longest name wins, as 'pension age' also starts with 'pension'."""
    words = re.split(r"[ :]", _words(message))[:4]
    starts = (_field_named(task, " ".join(words[:count])) for count in range(len(words), 0, -1))
    return next(filter(None, starts), None)


def line_of(message: str, text: str) -> int | None:
    """That of the key with which a message starts, such as 'conditions[2].at', or of a fault in the TOML itself."""
    lines = text.split("\n")
    if place := re.search(r"not valid TOML: .*\(at (?:line (\d+)|end of)", message):
        return int(place[1] or len(text.rstrip().split("\n")))
    path: list[str | int] = []
    if key := _KEY.match(message):
        path = [int(part) - 1 if part.isdigit() else part for part in re.findall(r"\w+", key[1])]
    if unknown := re.search(r"unknown key '([^']+)'", message):
        path.append(unknown[1])
    # A key that is missing is looked for at its table.
    found = (_first_line(lines, path[:length]) for length in range(len(path), 0, -1))
    return next(filter(None, found), None)


def _first_line(lines: Sequence[str], path: Sequence[str | int]) -> int | None:
    """tomllib keeps no positions, so this finds the shortest start of the text that holds the key."""

    def holds_key(count: int) -> bool:
        # The start may end within a list, or within a value of several lines.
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
