"""Output that the commands share. Results go to standard output, and everything else to standard error."""

import errno
import json
import logging
import os
import sys
import time
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TextIO

from qpinn.errors import InputError
from qpinn.values.reader import IMPLAUSIBLE

if TYPE_CHECKING:
    from qpinn.solution.diagnostics import Step
    from qpinn.solution.solution import Solution

BAD_INPUT = 2
FELL_SHORT = 3
ROWS_AT_ONCE = 4096

_SECONDS_BETWEEN_LINES = 1.0
_ALIGNED_CELLS = 2000


def printable(text: str) -> str:
    """Replace unprintable characters by '?', so that a name from a file cannot send control codes to the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)


def say(text: str) -> None:
    """Print a line to standard error. A failure to write it is ignored."""
    _write(sys.stderr, printable(text) + "\n")


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        say(f"Warning: {warning}")


def show(text: str) -> None:
    write_output(printable(text) + "\n")


def write_output(text: str) -> None:
    """Write text to standard output unchanged.

    A closed pipe is ignored, as its reader wants no more. Any other failure loses results, and raises `InputError`.
    """
    # Windows reports a closed pipe as EINVAL.
    if (error := _write(sys.stdout, text)) and error.errno not in (errno.EPIPE, errno.EINVAL):
        raise InputError(f"standard output cannot be written ({error.strerror}). Any files of results were saved.")


def _write(stream: TextIO | None, text: str) -> OSError | None:
    """Write and flush the text, and return any error.

    After an error the stream is redirected to the null device, or it would fail again when Python exits.
    """
    try:
        if stream is not None:
            stream.write(text)
            stream.flush()
    except OSError as error:
        discard(stream)
        return error
    return None


def discard(stream: Any) -> None:
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


class LoggedWarnings(logging.Handler):
    """A logging handler that prints the library's log messages as warnings."""

    def emit(self, record: logging.LogRecord) -> None:
        warn([record.getMessage()])


def show_json(content: dict[str, Any]) -> None:
    write_output(json.dumps(content, allow_nan=False) + "\n")


def show_table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, numeric: bool = False) -> None:
    """Print a table in aligned columns, or separated by tabs if it is large.

    Floats get eight significant digits. Numbers are right-aligned, and if `numeric`, so is every column but the first.
    """
    from rich.cells import cell_len

    def printed(row: Sequence[Any]) -> list[str]:
        return [f"{cell:.8g}" if isinstance(cell, float) else printable(str(cell)) for cell in row]

    rest = iter(rows)
    rows = list(islice(rest, _ALIGNED_CELLS // len(header) + 1))
    lines, columns = [printed(header), *map(printed, rows)], []
    if len(rows) * len(header) > _ALIGNED_CELLS:
        while lines:
            write_output("".join("\t".join(line) + "\n" for line in lines))
            lines = list(map(printed, islice(rest, ROWS_AT_ONCE)))
        return
    for place, column in enumerate(zip(*lines, strict=True)):
        is_right = (numeric and place > 0) or any(isinstance(row[place], int | float) for row in rows)
        # In some writing systems a character is two terminal cells wide.
        widths = list(map(cell_len, column))
        widest = max(widths)
        pads = [" " * (widest - width) for width in widths]
        columns.append([pad + cell if is_right else cell + pad for cell, pad in zip(column, pads, strict=True)])
    write_output("".join("  ".join(line).rstrip() + "\n" for line in zip(*columns, strict=True)))


class Progress:
    """Prints a solve's first step, then at most one a second."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._last = -_SECONDS_BETWEEN_LINES

    def __call__(self, step: "Step") -> None:
        elapsed = time.monotonic() - self._began
        if elapsed - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = elapsed
            error = "" if step.error is None else f", error about {step.error:.0e}"
            unit = "point" if step.stage.startswith("march") else "parameter"
            say(f"[{elapsed:5.1f} s] {step.stage}: {step.parameters} {unit}{'s' * (step.parameters != 1)}{error}")


class JobProgress:
    """Prints how many runs are stored, at most once a second. On Ctrl-C, the context manager prints how to resume."""

    def __init__(self, folder: object) -> None:
        self._folder, self._last = folder, -float("inf")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is KeyboardInterrupt:
            say(f"Stopped. The finished runs are stored in {self._folder}, and the same command does the rest.")

    def __call__(self, done: int, total: int) -> None:
        if done == total or time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            say(f"{done} of {total} runs are stored in {self._folder}")


def show_verdict(solution: "Solution") -> None:
    summary = solution.summary()
    rank = {"series": "a series of {} terms", "tensor_train": "a tensor train of bond {}"}.get(
        summary["format"], "rank {}"
    )
    sizes = [rank.format(summary["rank"])] * bool(summary["rank"]) + [f"{summary['parameters']} parameters"]
    sizes += [f"{summary['qubits']} qubits"] * bool(summary["qubits"])
    if summary["pieces"] > 1:
        sizes = [f"{summary['pieces']} pieces with {sizes.pop(1)} in all", "the largest of " + " and ".join(sizes)]
    show(f"{'Converged' if solution.status == 'converged' else 'Not converged'}. {solution.message}")
    if solution.diagnostics.answered is None:
        show("There is no answer to show.")
        return
    show(f"Model {summary['model']}: {', '.join(sizes)}; {summary['seconds']:.1f} s.")
    if quality := solution.problem.quality:
        for name, value in solution.constants.items():
            show(f"Fitted {name} = {value:.8g}, with a standard error of {quality.standard_errors[name]:.2g}")
        show(f"The misfit to the data is {quality.misfit:.2g}, as a root mean square.")


def warn_of(solution: "Solution") -> list[str]:
    """Print and return the warnings that put the whole of a saved solution in doubt."""
    from qpinn.solution.diagnostics import COUNTS_AS_ZERO

    warnings = [each for each in solution.diagnostics.warnings if IMPLAUSIBLE in each or COUNTS_AS_ZERO in each]
    warnings += [f"This solution did not converge. {solution.message}"] * (solution.status != "converged")
    warn(warnings)
    return warnings


def finish(solution: "Solution", as_json: bool) -> None:
    """Exit with the status `FELL_SHORT` if the solve did not converge."""
    if solution.status != "converged":
        if as_json:
            say(f"Not converged. {solution.message}")
        sys.exit(FELL_SHORT)
