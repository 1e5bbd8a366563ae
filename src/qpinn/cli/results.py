"""Write a solve's results to their folder."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from qpinn.cli.terminal import say, warn
from qpinn.files import read_bytes
from qpinn.writing import Content, check_folder, write_files

if TYPE_CHECKING:
    from qpinn.allocation.allocation import Allocation
    from qpinn.planning.plan import Plan
    from qpinn.solution.solution import Solution

VERIFICATION = "verification.html"
_OF_THE_SOLUTION = "# The problem of the solution in this folder.\n"


def out_folder(out: Path | None, name: str) -> Path:
    return check_folder(Path("qpinn-out", name) if out is None else out)


def write_results(
    solution: "Solution",
    folder: Path,
    subject: "Allocation | Plan | None" = None,
    problem: str | None = None,
    household: Callable[[Path], str] | None = None,
) -> dict[str, str]:
    """Save a solution, its report and any `problem` text in place of an earlier run's files, and return their paths.

    `household` returns the text of a household file, given the folder that will hold it. The solve's warnings are
    printed. An interrupted solve never replaces an earlier solution: it goes in the subfolder 'interrupted'.
    """
    from qpinn.reports.solution import report_page
    from qpinn.solution.storage import FILE_NAME

    if solution.diagnostics.interrupted and (folder / FILE_NAME).exists():
        folder = folder / "interrupted"
    # Skip warnings of implausible values, which the commands print themselves as early as they can.
    warn(each for each in solution.diagnostics.warnings if each not in solution.problem.implausible)
    paths = {"solution": folder / FILE_NAME, "report": folder / "report.html", "problem": folder / "problem.toml"}
    files: dict[Path, Content] = {
        paths["solution"]: solution.file_text(),
        paths["report"]: report_page(subject or solution).html(),
        (verification := folder / VERIFICATION): None,
    }
    if problem is not None:
        files[paths["problem"]] = _OF_THE_SOLUTION + problem
    elif _is_outdated(paths["problem"], solution):
        files[paths["problem"]] = None
    if household:
        paths["household"] = folder / "household.toml"
        files[paths["household"]] = household(folder)
    was_verified = verification.is_file()
    write_files(files)
    if was_verified and verification.is_file():
        warn([f"{verification} is not of this solution. It stays, as qpinn has no record of writing it as it is."])
    elif was_verified:
        say(f"Removed {verification}, which belonged to the earlier solution.")
    return {name: str(path) for name, path in paths.items() if files.get(path) is not None}


def _is_outdated(path: Path, solution: "Solution") -> bool:
    """Whether `path` is a problem file that was saved with an earlier solution, and is not the one just solved."""
    is_solved = Path(solution.problem.source or "").resolve() == path.resolve()
    return not is_solved and path.is_file() and read_bytes(path).startswith(_OF_THE_SOLUTION.encode())
