"""All the work in the app's folder, and the jobs that preview and solve it."""

import threading
from pathlib import Path
from typing import Any, NamedTuple

from qpinn.errors import InputError
from qpinn.web.folder import WorkFolder
from qpinn.web.tasks import PLAN
from qpinn.web.work import OLD_PLAN, Work
from qpinn.web.workers import Job, Workers

ANSWERS = "qpinn.web.answers"


class Jobs(NamedTuple):
    """The preview job and any solve job for one revision of a piece of work."""

    revision: str
    preview: Job
    solve: Job | None


class Workspace:
    """The work folder and its jobs.

    One lock guards every use of the folder, so a result is stored only if its input is still the current one.
    """

    def __init__(self, path: Path) -> None:
        self.folder, self.lock = WorkFolder(path), threading.RLock()
        # Previews have their own queue, so that a long solve does not delay the checking of what is being typed.
        self._previews, self._solves = Workers(), Workers()
        self._jobs: dict[str, Jobs] = {}

    def jobs(self, work: Work) -> Jobs:
        """The jobs for the work's current input. If that has changed, in the app or on disk, new jobs are started."""
        revision, jobs = work.revision(), self._jobs.get(work.id)
        if jobs and jobs.revision == revision:
            return jobs
        is_answered = (work.record() or {}).get("revision") == revision
        return self._start(work, with_solve=work.is_live and not is_answered)

    def solve(self, work: Work) -> None:
        work.write(was_asked_for=True)
        if not ((solve := self.jobs(work).solve) and solve.is_active):
            self._start(work, with_solve=True)

    def cancel(self, work: Work) -> None:
        if solve := self.jobs(work).solve:
            solve.cancel()

    def delete(self, work: Work) -> None:
        self._forget(work)
        self.folder.delete(work)

    def close(self) -> None:
        self._previews.close()
        self._solves.close()

    def _forget(self, work: Work) -> None:
        if jobs := self._jobs.pop(work.id, None):
            for job in filter(None, (jobs.preview, jobs.solve)):
                job.cancel()

    def _start(self, work: Work, *, with_solve: bool) -> Jobs:
        self._forget(work)
        revision, flags = work.revision(), work.input().flags

        def store(answer: tuple[Any, ...]) -> None:
            with self.lock:
                if not solve.is_active or work.revision() != revision:
                    raise InputError("The input changed while it was being solved. Solve it again.")
                work.store_results(*answer)
                if work.task is PLAN and answer[0]["is_converged"] and not work.record(OLD_PLAN):
                    work.keep_as_old_plan()

        solve = Job(f"{ANSWERS}:answer_{work.task.name}", work.folder, flags, store)
        preview = Job(f"{ANSWERS}:preview_{work.task.name}", work.folder, flags)
        jobs = Jobs(revision, self._previews.submit(preview), self._solves.submit(solve) if with_solve else None)
        self._jobs[work.id] = jobs
        return jobs
