"""What the server sends the browser about a piece of work: its state as plain data, and its panes as HTML."""

import time
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from qpinn.planning.household import PREFERENCES
from qpinn.reports.plan_change import change_in_words, change_section
from qpinn.reports.rendering import environment
from qpinn.web.allocate_form import KINDS_OF_SERIES
from qpinn.web.mistakes import in_labels, placed
from qpinn.web.tasks import PLAN, PROBLEM
from qpinn.web.work import OLD_PLAN, Work
from qpinn.web.workspace import Jobs

TEMPLATES = Path(__file__).with_name("templates")
_MOST_SERIES_SHOWN = 200


def rendered(template: str, **values: Any) -> str:
    return environment(TEMPLATES).get_template(template).render(**values)


class View:
    def __init__(self, work: Work, jobs: Jobs) -> None:
        self._work, self._jobs, self._task = work, jobs, work.task
        # A job may finish at any moment, so read each status once, and before reading the job's results.
        self._status, self._is_previewed = jobs.solve and jobs.solve.status, jobs.preview.status == "done"
        self._is_solving = self._status in ("waiting", "running")
        self._record, self._values = work.record(), work.values()
        self._is_current = bool(self._record and self._record["revision"] == jobs.revision)
        self._old, self._new = work.record(OLD_PLAN), self._newest_plan()

    def state(self) -> dict[str, Any]:
        """The work's state as JSON-compatible data.

        Its entry `panes` gives each pane a key that changes whenever the pane's content does, or None if it is empty.
        """
        work, record, jobs, given = self._work, self._record or {}, self._jobs, self._work.input()
        place = partial(placed, self._task, values=self._values)
        error = (jobs.solve and jobs.solve.error) or ("" if self._is_current else jobs.preview.error)
        prefix = f"{self._task.file}: " * (PROBLEM.name in self._values)
        warnings = [prefix + each for each in record["remarks"]] if self._is_current else []
        return {
            "task": self._task.name,
            "values": self._values,
            "otherKeys": self._task.other_keys(given),
            "status": self._status,
            "isBusy": jobs.preview.is_active or self._is_solving,
            "progress": jobs.solve and jobs.solve.progress,
            "seconds": jobs.solve and int(time.monotonic() - jobs.solve.began),
            "mistake": place(error)._asdict() if error else None,
            "warnings": [place(each)._asdict() for each in warnings],
            "isCurrent": self._is_current,
            "isConverged": record.get("is_converged"),
            "headline": self._headline(),
            "isChangeCurrent": bool(self._new and self._new["revision"] == jobs.revision),
            "commands": self._task.commands(work.folder, given, record if self._is_current else {}),
            "downloads": work.downloads(),
            "panes": {
                "reading": str(hash(str(found))) if (found := self._readings()) else None,
                "change": self._old
                and self._new
                and f"{self._old['revision']} {self._new['revision']} {self._new.get('stamp')} {work.can_redo}",
                "results": record.get("stamp"),
            },
        }

    def pane(self, name: str) -> str:
        if name == "reading":
            shown = {"kinds": KINDS_OF_SERIES, "most": _MOST_SERIES_SHOWN, "words": partial(in_labels, self._task)}
            return rendered("reading.html", files=self._readings(), **shown)
        if name == "change" and self._old and self._new:
            changes = self._changes(self._old["values"], self._new["values"])
            section = change_section(
                self._old["figures"],
                self._new["figures"],
                list(changes.values()),
                has_same_preferences=not changes.keys() & PREFERENCES,
            )
            return rendered("change.html", section=self._is_changed and section.to_data(), can_redo=self._work.can_redo)
        if name == "results" and (page := self._work.page()):
            return rendered("results.html", page=self._with_labels(page))
        return ""

    @property
    def _is_changed(self) -> bool:
        return bool(self._old and self._new and self._old["revision"] != self._new["revision"])

    def _readings(self) -> dict[str, Any]:
        return self._jobs.preview.result if self._task.uploads and self._is_previewed else {}

    def _newest_plan(self) -> dict[str, Any] | None:
        """The record of the latest converged plan, or None.

        While a solve runs, the preview's figures for this year stand in, as they are ready sooner.
        """
        if self._task is not PLAN:
            return None
        figures = self._is_solving and self._is_previewed and not self._is_current and self._jobs.preview.result
        if figures:
            return {"revision": self._jobs.revision, "values": self._values, "figures": figures}
        return self._record if self._record and self._record["is_converged"] else None

    def _headline(self) -> str | None:
        if self._is_changed and self._old and self._new and self._new["revision"] == self._jobs.revision:
            return change_in_words(self._old["figures"], self._new["figures"])
        return self._record["headline"] if self._record and self._is_current else None

    def _changes(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, list[str]]:
        """A row of (label, old value, new value) for each field that differs, keyed by the field's name."""
        fields = [each for name, each in self._task.fields.items() if old.get(name) != new.get(name) and name in old]
        return {
            each.name: [each.label, each.in_words(old[each.name]), each.in_words(new[each.name])] for each in fields
        }

    def _with_labels(self, page: dict[str, Any]) -> dict[str, Any]:
        """Replace the command-line flags in a page's text by the labels of the form's fields."""
        for verdict in page["verdicts"]:
            verdict["detail"] = in_labels(self._task, verdict["detail"])
        for section in page["sections"]:
            section["paragraphs"] = [in_labels(self._task, each) for each in section["paragraphs"]]
        return page
