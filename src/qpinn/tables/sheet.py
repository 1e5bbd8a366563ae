"""The sheet of text rows into which every file format is read."""

from array import array
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from qpinn.arrays import Array
from qpinn.tables.cells import Rows


@dataclass(frozen=True, eq=False)
class Sheet:
    """The rows that are not blank, each with its line number.

    `separator` is None unless the file is text. `name` is that of a workbook's sheet or an archive's member. `notes`
    say what the reader decided, and `dropped` what it left out.
    """

    rows: Rows
    lines: Array
    separator: str | None = None
    name: str = ""
    is_hidden: bool = False
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        """Yield pairs of a line number and a row."""
        return zip(map(int, self.lines), self.rows, strict=True)


def numbered(rows: Iterable[tuple[int, list[str]]]) -> tuple[Rows, Array]:
    """Split pairs of a line number and a row into the rows and their line numbers, leaving out blank rows."""
    lines = array("i")

    def filled() -> Iterator[list[str]]:
        for line, row in rows:
            if "".join(row).strip():
                lines.append(line)
                yield row

    return Rows.of(filled()), np.array(lines, np.int32)
