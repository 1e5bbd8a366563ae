"""Runs a study as independent jobs, locally or on a cluster. Each is stored as it finishes, so a study can resume."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

from qpinn.errors import InputError, choose
from qpinn.files import read_text
from qpinn.reports.page import Table
from qpinn.studies.cluster import on_cluster
from qpinn.tables.text import as_csv
from qpinn.writing import check_folder, write_files

FORMAT_VERSION = 1
_STUDIES = {
    "fixed-volatility": ("paper", "PaperStudy"),
    "volatility-input": ("paper", "PaperStudy"),
    "polynomial": ("polynomial", "PolynomialStudy"),
    "fair": ("fair", "FairStudy"),
    "rivals": ("rivals", "RivalsStudy"),
    "entanglement": ("entanglement", "EntanglementStudy"),
    "trainability": ("trainability", "TrainabilityStudy"),
}

_Result = TypeVar("_Result")
Record = dict[str, Any]
Files = dict[str, str | bytes]
"""Contents, by their paths within a study's folder."""


@dataclass(frozen=True)
class Job:
    """One run of a study. `function(**arguments)` returns a record of plain data, and depends on nothing else."""

    name: str
    function: Callable[..., Record]
    arguments: dict[str, Any]

    def run(self) -> Record:
        return self.arguments | self.function(**self.arguments)


class Study(ABC):
    """A new study supplies its jobs, and turns their records into a summary and a report."""

    threads = 1
    """The number of jobs to run at once on this machine. More than one suits jobs that mostly run compiled code."""

    @property
    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The settings that must match for a folder's stored runs to belong to this study."""

    @abstractmethod
    def jobs(self) -> list[Job]: ...

    @abstractmethod
    def conclude(self, records: list[Record], files: Files) -> dict[str, Any]:
        """Add `report.html` and any other results to the files, and return the summary."""


class NamedStudy(Study):
    """A built-in study, identified by its name alone, so that more seeds may be added to its folder later."""

    usual_runs = 10

    def __init__(self, name: str, runs: int | None) -> None:
        self.name, self.runs = name, runs or self.usual_runs

    @abstractmethod
    def tables(self, summary: dict[str, Any]) -> list[Table]:
        """Return the tables of the main results."""

    @property
    def identity(self) -> dict[str, Any]:
        return {"study": self.name}


def named_study(name: str, runs: int | None = None) -> NamedStudy:
    module, kind = _STUDIES[choose("study", name, _STUDIES)]
    return getattr(import_module(f"qpinn.studies.{module}"), kind)(name, runs)


def run_study(
    study: Study, folder: Path, scheduler: str | None, progress: Callable[[int, int], None] | None
) -> dict[str, Any]:
    """Run the jobs whose records the folder lacks, write the report, and return the summary. The result does not depend
    on where or in what order the jobs ran."""
    _claim(check_folder(folder), study.identity)
    jobs = study.jobs()
    stored = ((job, read_record(folder / "runs" / f"{job.name}.json")) for job in jobs)
    records = {job.name: record for job, record in stored if record and record.keys() > job.arguments.keys()}
    missing = {job.name: job.run for job in jobs if job.name not in records}
    # Wherever the jobs run, only this process writes files.
    finished = on_cluster(missing, scheduler) if scheduler and missing else _locally(missing, study.threads)
    with closing(finished):  # type: ignore[type-var]
        for name, record in finished:
            text = json.dumps(record, allow_nan=False)
            write_files({folder / "runs" / f"{name}.json": text})
            records[name] = json.loads(text)
            if progress:
                progress(len(records), len(jobs))
    ordered = [records[job.name] for job in jobs]
    header = list(dict.fromkeys(k for record in ordered for k, v in record.items() if not isinstance(v, list | dict)))
    files: Files = {"runs.csv": as_csv(header, ([record.get(key) for key in header] for record in ordered))}
    summary = {"study": study.identity["study"], **study.conclude(ordered, files)}
    files = {"summary.json": json.dumps(summary, indent=1, allow_nan=False) + "\n", **files}
    write_files({folder / name: content for name, content in files.items()})
    return summary


def read_record(path: Path) -> Record | None:
    """A stored record, or None if it is missing or damaged."""
    try:
        record = json.loads(read_text(path))
    except ValueError:
        return None
    return record if isinstance(record, dict) else None


def _claim(folder: Path, identity: dict[str, Any]) -> None:
    path, text = folder / "study.json", json.dumps({"format_version": FORMAT_VERSION, **identity}, indent=1)
    if not path.exists():
        write_files({path: text + "\n"}, unchanged={path: None})
    elif read_record(path) != json.loads(text):
        raise InputError(
            f"{folder}: it holds another study, or one with other settings or a newer format. Choose a new folder."
        )


def _locally(work: dict[str, Callable[[], Record]], threads: int) -> Iterator[tuple[str, Record]]:
    if threads == 1:
        yield from ((name, function()) for name, function in work.items())
    else:
        yield from in_pool(work, ThreadPoolExecutor(threads))


def in_pool(work: Mapping[str, Callable[[], _Result]], pool: Executor) -> Iterator[tuple[str, _Result]]:
    """Yield each job's name and result as it finishes."""
    try:
        names = {pool.submit(function): name for name, function in work.items()}
        yield from ((names.pop(future), future.result()) for future in as_completed(names))
    finally:
        pool.shutdown(cancel_futures=True)
