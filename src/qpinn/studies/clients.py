"""Plans a book of clients: one plan for each row of a table, stored as it finishes."""

import hashlib
import json
import multiprocessing
import os
import re
import signal
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import closing
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from qpinn.arguments import FUNCTION, PATH, TEXT, check_keywords, checked, keywords_of
from qpinn.errors import InputError, located, quoted
from qpinn.files import read_bytes
from qpinn.planning.bills import listed
from qpinn.planning.household import OPTIONS
from qpinn.planning.household_file import missing_figures
from qpinn.planning.options import OF_THE_MARKET, from_text, option_named, updated
from qpinn.planning.plan import plan
from qpinn.reports.solution import report_page
from qpinn.solution.storage import FILE_NAME
from qpinn.solving.solver import check_tolerance
from qpinn.studies.cluster import on_cluster
from qpinn.studies.jobs import Record, in_pool, read_record
from qpinn.tables.formats import read_sheets
from qpinn.tables.text import as_csv
from qpinn.writing import Content, check_folder, write_files

REFUSED = "refused"
_NAME, _RESULT, _TABLE = "name", "plan.json", "clients.csv"
_SHOWN = ("spending", "bills", "saving", "cash", "equivalent_spending", "runs_out", "large_cut")

_Planned = tuple[Record, dict[str, Content]]
"""A client's record of results, and the contents of their files by name."""


@checked(clients=PATH, out=PATH, scheduler=TEXT, progress=FUNCTION)
def plan_clients(
    clients: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    **shared: Any,
) -> list[dict[str, Any]]:
    """Run `plan` for each row of a table of clients, and save the plans in a folder.

    Each client gets a subfolder with the solution, `report.html`, `problem.toml`, `household.toml` and `plan.json`.
    `clients.csv` lists the main results of all. Calling this again plans only the rows that are new, changed or not
    converged. A row that cannot be planned gets the status 'refused', and does not stop the others.

    Args:
        clients: The path of a table, such as a CSV file or a workbook, with a row for each client. Its columns are
            `name` and any options of `plan`. Semicolons separate the entries of a list.
        out: The folder for the results.
        scheduler: The address of a Dask scheduler, whose workers must see any market files at the same paths. Without
            one, this machine's cores are used, so a script must call this under `if __name__ == "__main__":`.
        progress: Called after each row is planned, with the number of rows done and the total.
        **shared: Options of `plan` for all clients. A filled cell overrides one. For a list of the household's, such
            as `expenses`, the cell adds to it instead, unless its first entry is `none`.

    Returns:
        A dict for each client, as in `clients.csv`. It has the `name`, the `line` in the table, the subfolder's name
        (`folder`), the `status`, a `message` and any `warnings` about the data. It also has the `spending`, `bills`,
        `saving`, `cash`, `equivalent_spending`, `runs_out` and `large_cut` of the `Plan`, which are None for a refused
        row.

    Raises:
        InputError: If the table or a market file cannot be read, a column or a shared option is unknown, `out` cannot
            be used, or the cluster or a worker process fails. Plans that have finished are kept.
    """
    check_keywords(shared, [*keywords_of(plan), *OF_THE_MARKET])
    if "tol" in shared:
        check_tolerance(shared["tol"])
    folder, rows = check_folder(Path(out)), _read_book(Path(clients))
    if Path(clients).resolve() == (folder / _TABLE).resolve():
        raise InputError(f"out: the results would replace the book, as {_TABLE}. Choose another folder.")
    shared["files"] = [Path(each).resolve() for each in listed(shared.get("files"))]
    basis = [version("qpinn"), *(hashlib.sha256(read_bytes(each)).hexdigest() for each in shared["files"])]
    records, work, marks = dict[str, Record](), dict[str, Callable[[], _Planned]](), dict[str, str]()
    for place, (_, _, cells) in rows.items():
        options = updated(shared, cells) if isinstance(cells, dict) else cells
        marks[place] = hashlib.sha256(json.dumps([basis, options], sort_keys=True, default=str).encode()).hexdigest()
        stored = read_record(folder / place / _RESULT) or {}
        is_whole = stored.get("status") == "converged" and (folder / place / "report.html").is_file()
        if is_whole and stored.get("fingerprint") == marks[place] and stored.keys() > set(_SHOWN):
            records[place] = stored
        else:
            work[place] = partial(_plan_one, options, (folder / place).resolve())
    with closing(on_cluster(work, scheduler) if scheduler and work else _on_cores(work)) as finished:  # type: ignore[type-var]
        for place, (record, files) in finished:
            records[place] = record | {"fingerprint": marks[place]}
            if files:
                own = {_RESULT: json.dumps(records[place], allow_nan=False), **files}
                write_files({folder / place / name: content for name, content in own.items()})
            elif (folder / place / _RESULT).is_file():
                records[place]["message"] += " Its folder still holds the plan of an earlier run."
            if progress:
                progress(len(records), len(rows))
    results = [
        {_NAME: name, "line": line, "folder": place}
        | {key: records[place].get(key) for key in ("status", *_SHOWN, "message")}
        | {"warnings": " ".join(records[place].get("data_warnings", ()))}
        for place, (name, line, _) in rows.items()
    ]
    write_files({folder / _TABLE: as_csv(list(results[0]), (each.values() for each in results))})
    return results


def _plan_one(options: dict[str, Any] | str, folder: Path) -> _Planned:
    """Plan one client. For a row that could not be read, `options` is the error message."""
    names = FILE_NAME, "report.html", "problem.toml", "household.toml"
    try:
        if isinstance(options, str):
            raise InputError(options)
        if missing := missing_figures(options):
            raise InputError(f"{missing[0]}: it is missing. Give it.")
        found = plan(**options)
        contents = (
            found.solution.file_text(),
            report_page(found).html(),
            found.problem_file(),
            found.household_file(folder),
        )
    except Exception as error:
        message = (
            str(error) if isinstance(error, InputError) else f"It failed with {quoted(error)}. Please report this."
        )
        return {"status": REFUSED, "message": message}, {}
    unsolved = [{"status": each.status, "message": each.note} for each in found.decisions if each.status != "converged"]
    return found.summary() | (unsolved[0] if unsolved else {}), dict(zip(names, contents, strict=True))


def _on_cores(work: Mapping[str, Callable[[], _Planned]]) -> Iterator[tuple[str, _Planned]]:
    cores = min(len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, len(work))
    if cores < 2:
        yield from ((name, function()) for name, function in work.items())
        return
    try:
        yield from in_pool(work, ProcessPoolExecutor(cores, multiprocessing.get_context("spawn"), _start_worker))
    except BrokenProcessPool:
        raise InputError(
            "clients: a worker process was killed or could not start. Run this again: finished plans are kept."
        ) from None


def _start_worker() -> None:
    # Workers ignore Ctrl-C, and leave it to the main process, which stores the results.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _read_book(path: Path) -> dict[str, tuple[str, int, dict[str, Any] | str]]:
    """Return each client's name, line number and options (or an error message), by the name of their folder."""
    rows = [
        (line, row) for line, row in max(read_sheets(path), key=lambda sheet: len(sheet.rows)) if "".join(row).strip()
    ]
    known = (_NAME, *OPTIONS, *OF_THE_MARKET, "what_ifs")
    # Titles may stand above the header.
    start = next(
        (k for k, (_, row) in enumerate(rows[:50]) if {"age", "wealth", _NAME} & {c.strip().casefold() for c in row}),
        None,
    )
    with located(path):
        if start is None or start + 1 == len(rows):
            raise InputError("it needs a header such as name,age,wealth,pension, and then a row for each household.")
        header = [option_named(cell, known) if cell.strip() else "" for cell in rows[start][1]]
        if twice := [name for name in header if name and header.count(name) > 1]:
            raise InputError(f"the column {quoted(twice[0])} is there twice. Keep one, and part entries by semicolons.")
    found: dict[str, tuple[str, int, dict[str, Any] | str]] = {}
    for line, row in rows[start + 1 :]:
        cells = {name: cell.strip() for name, cell in zip(header, row, strict=False) if name and cell.strip()}
        is_long = len(cells) < sum(bool(cell.strip()) for cell in row)
        name = " ".join(cells.pop(_NAME, f"line {line}").split())
        fault = "it has a cell under no heading. Put a figure that holds a comma in quotes."
        place = next(each for k in range(1, len(rows) + 1) if (each := _folder_name(name, k)) not in found)
        found[place] = name, int(line), fault if is_long else {key: from_text(key, cell) for key, cell in cells.items()}
    return found


def _folder_name(name: str, count: int) -> str:
    """Return a folder name that is valid and distinct on every file system. The prefix keeps it from being the name of
    a device or of another file, and `count` numbers repeated names."""
    text, encoding = unicodedata.normalize("NFKC", name).casefold(), sys.getfilesystemencoding()
    words = re.findall(r"\w+", text.encode(encoding, "ignore").decode(encoding))
    return "-".join(["plan", "-".join(words)[:50].strip("-"), *[str(count)] * (count > 1)])
