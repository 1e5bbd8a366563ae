"""What every format is read into."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sheet:
    """The rows that are not blank, each with its line number.

    `separator` is None unless the file is text. `name` is that of a workbook's sheet or an archive's member. `notes`
    say what the reader decided, and `dropped` what it left out.
    """

    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    name: str = ""
    is_hidden: bool = False
    notes: tuple[str, ...] = ()
    dropped: tuple[str, ...] = ()
