"""One piece of work (a plan, an allocation or an equation), stored as a folder with these contents.

household.toml, mandate.toml or problem.toml    the input, which the command line reads too
work.json                                       its title, and any flags
data/                                           uploaded market files
results/                                        the last answer
old-plan/                                       the plan that a changed one is compared with
"""

import hashlib
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qpinn.errors import InputError, located, quoted
from qpinn.files import read_bytes, read_text
from qpinn.limits import MAX_UPLOADS
from qpinn.web.fields import Field
from qpinn.web.tasks import Input, Task
from qpinn.writing import Content, finish_writing, write_files

TITLE = Field("title", "Title")
RESULTS, OLD_PLAN = "results", "old-plan"
RECORD, PAGE = "record.json", "page.json"
"""Two files in the results folder. The record holds the input that was solved and the main figures, and the page holds
the data of the results page."""

_ABOUT, _DATA = "work.json", "data"
# The version of the record's and the page's format. Results in another version are ignored and solved again, which
# loses nothing.
_FORMAT = 1
_LONGEST_TITLE, _LONGEST_NAME = 120, 200


@dataclass(frozen=True)
class Work:
    folder: Path
    task: Task

    @property
    def id(self) -> str:
        return self.folder.name

    @property
    def title(self) -> str:
        return str(self._about().get("title") or self.id)

    @property
    def is_live(self) -> bool:
        """Whether each change to the input starts a solve automatically."""
        return self.task.is_live and bool(self._about().get("was_asked_for"))

    def input(self) -> Input:
        finish_writing(self.folder)
        flags = self._about().get("flags")
        return Input(read_text(self._inside(self.task.file)), flags if isinstance(flags, dict) else {})

    def values(self) -> dict[str, Any]:
        return self.task.values(self.input()) | {TITLE.name: self.title}

    def revision(self) -> str:
        """A hash of everything that the answer depends on: the input, and each market file's size and mtime."""
        with located(self.folder):
            keys, stamps = self.task.keys(self.input()), []
        for name in self._files(keys):
            with suppress(OSError, ValueError):
                stamps.append(((found := (self.folder / name).stat()).st_size, found.st_mtime_ns))
        return hashlib.sha256(json.dumps([keys, stamps], sort_keys=True, default=str).encode()).hexdigest()[:16]

    def write(self, given: Input | None = None, files: Mapping[Path, Content] = {}, **about: Any) -> None:
        """Write any new input, other `files` and entries of `work.json` (`about`), as one transaction."""
        own: dict[Path, Content] = {}
        if given is not None:
            own[self._inside(self.task.file)], about = given.text, about | {"flags": given.flags}
        if (new := (old := self._about()) | about) != old:
            own[self._inside(_ABOUT)] = json.dumps(new, indent=2) + "\n"
        if own or files:
            write_files(own | dict(files))

    def change(self, edits: Mapping[str, tuple[Any, Any]]) -> dict[str, str | None]:
        """Store the edits, each of which maps a field's name to its (old, new) values.

        Returns the refused edits by field: each with the reason, or with None if the field no longer has the old value.
        """
        values, stored, refused = self.values(), {}, dict[str, str | None]()
        for name, (old, new) in edits.items():
            try:
                field = (self.task.fields | {TITLE.name: TITLE})[name]
                own = field.stored(new)
                if field.may_name_file and own:
                    self._inside(own)
            except KeyError:
                refused[name] = "The form has no such field."
            except InputError as error:
                refused[name] = str(error)
            else:
                if values[name] in (old, field.shown(own)):
                    stored[name] = own
                else:
                    refused[name] = None
        if TITLE.name in stored:
            self.write(title=(stored.pop(TITLE.name) or self.task.untitled)[:_LONGEST_TITLE])
        if stored:
            self.write(self.task.changed(self.input(), stored))
        return refused

    def add_file(self, name: str, content: bytes) -> None:
        """Store a copy of a market file, and list it in the input."""
        is_plain = name.isprintable() and not name.startswith(".") and not {*name} & {*"/\\"}
        if not (is_plain and 0 < len(os.fsencode(name)) <= _LONGEST_NAME):
            raise InputError(f"{quoted(name)} cannot be the name of a file here. Rename it, and upload it again.")
        given, entry = self.input(), f"{_DATA}/{name}"
        if (path := self._inside(entry)).is_file() and read_bytes(path) != content:
            raise InputError("Another file of that name is here already. Remove that one first, or rename this one.")
        if len(entries := list(dict.fromkeys([*self._files(self.task.keys(given)), entry]))) > MAX_UPLOADS:
            raise InputError(f"There is room for {MAX_UPLOADS} files. Remove one, or join them into one.")
        self.write(self.task.changed(given, {"files": entries}), {path: content})

    def remove_file(self, entry: str) -> None:
        """Remove a market file from the input's list. If it was uploaded, delete the stored copy too."""
        given = self.input()
        entries = self._files(self.task.keys(given))
        copy = {self._inside(entry): None} if entry in entries and Path(entry).parent == Path(_DATA) else {}
        self.write(self.task.changed(given, {"files": [each for each in entries if each != entry] or None}), copy)

    def record(self, folder: str = RESULTS) -> dict[str, Any] | None:
        found = self._json(f"{folder}/{RECORD}")
        return found if found.get("format") == _FORMAT else None

    def page(self) -> dict[str, Any]:
        return self._json(f"{RESULTS}/{PAGE}")

    def store_results(self, record: Mapping[str, Any], page: str, files: Mapping[str, str | bytes]) -> None:
        """Replace the stored results. The new ones must be for the current input."""
        own = {**record, "format": _FORMAT, "revision": self.revision(), "values": self.values(), "files": list(files)}
        own["stamp"] = hashlib.sha256(page.encode()).hexdigest()[:16]
        outdated = dict.fromkeys((self.record() or {}).get("files", ()))
        contents = {RECORD: json.dumps(own), PAGE: page} | outdated | dict(files)
        write_files({self._inside(f"{RESULTS}/{name}"): content for name, content in contents.items()})

    def keep_as_old_plan(self) -> None:
        if not ((record := self.record()) and record["revision"] == self.revision() and record["is_converged"]):
            raise InputError("This plan is not solved yet. Wait for it, or correct it.")
        contents = {RECORD: json.dumps(record), self.task.file: self.input().text}
        self.write(files={self._inside(f"{OLD_PLAN}/{name}"): own for name, own in contents.items()}, undone=None)

    def return_to_old_plan(self) -> None:
        """Restore the old plan's input. The present input is kept for `redo`."""
        self.write(Input(read_text(self._inside(f"{OLD_PLAN}/{self.task.file}"))), undone=self.input().text)

    @property
    def can_redo(self) -> bool:
        return bool(self._about().get("undone"))

    def redo(self) -> None:
        """Restore the input that `return_to_old_plan` replaced."""
        if self.can_redo:
            self.write(Input(str(self._about()["undone"])), undone=None)

    def downloads(self) -> list[str]:
        """The names of the files to offer: the input, and the results if they are for the current input."""
        record = self.record()
        return [*(record["files"] if record and record["revision"] == self.revision() else ()), self.task.file]

    def download(self, name: str) -> bytes:
        if name not in self.downloads():
            raise InputError(f"There is no {quoted(name)} for the present input. Solve it first.")
        return read_bytes(self._inside(name if name == self.task.file else f"{RESULTS}/{name}"))

    def _files(self, keys: Mapping[str, Any]) -> list[str]:
        return list(map(str, files if isinstance(files := keys.get("files", []), list) else [files]))

    def _about(self) -> dict[str, Any]:
        return self._json(_ABOUT)

    def _json(self, name: str) -> dict[str, Any]:
        """Read a JSON object from the folder, or return an empty dict if the file is missing or damaged."""
        with suppress(OSError, ValueError):
            finish_writing((path := self._inside(name)).parent)
            if isinstance(found := json.loads(path.read_bytes()), dict):
                return found
        return {}

    def _inside(self, name: str) -> Path:
        """The path of `name` in the work's folder, refused if it leads outside.

        Every path that a request can influence is made here.
        """
        if not Path(os.path.realpath(self.folder / name)).is_relative_to(os.path.realpath(self.folder)):
            raise InputError(f"{quoted(name)} is a path outside the folder of this work. Upload the file instead.")
        return self.folder / name
