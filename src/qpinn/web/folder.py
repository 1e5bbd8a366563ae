"""The folder that holds all the user's work, with a subfolder for each piece of work."""

import secrets
from contextlib import suppress
from datetime import date
from pathlib import Path

from qpinn.web.tasks import TASKS, Task
from qpinn.web.work import Work
from qpinn.writing import finish_writing

DELETED = ".deleted"


class MissingWorkError(LookupError):
    pass


class WorkFolder:
    """Any subfolder that holds a task's input file is a piece of work, whoever wrote it.

    Symbolic links and hidden folders are ignored.
    """

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()

    def all(self) -> list[Work]:
        return list(filter(None, map(_work_in, self._folders())))

    def open(self, name: str) -> Work:
        # The name comes from a request, so it is compared with the existing folders' names, and never joined to a path.
        if work := next((_work_in(each) for each in self._folders() if each.name == name), None):
            return work
        raise MissingWorkError("This work is no longer in the folder. It may have been deleted in another tab.")

    def create(self, task: Task, example: str = "") -> Work:
        """Create a piece of work. Names are never reused, so a stale tab cannot write into other work."""
        work = Work(self.path / f"{task.name}-{date.today()}-{secrets.token_hex(3)}", task)
        work.write(task.start(example), title=example or task.untitled)
        return work

    def delete(self, work: Work) -> None:
        """Move the work's folder into `DELETED`. It is not erased, as it may hold files that the app did not write."""
        (self.path / DELETED).mkdir(exist_ok=True)
        work.folder.rename(self.path / DELETED / f"{work.id[:200]}-{secrets.token_hex(3)}")

    def _folders(self) -> list[Path]:
        with suppress(FileNotFoundError):
            shown = (each for each in self.path.iterdir() if each.name.isprintable() and not each.name.startswith("."))
            return [each for each in shown if each.is_dir() and not each.is_symlink()]
        return []


def _work_in(folder: Path) -> Work | None:
    finish_writing(folder)
    with suppress(PermissionError):
        return next((Work(folder, task) for task in TASKS.values() if (folder / task.file).is_file()), None)
    return None
