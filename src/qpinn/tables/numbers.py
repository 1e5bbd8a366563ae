"""Parses numbers with any common decimal mark, digit grouping, currency sign or percent sign."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.tables.cells import Cells, letters_of
from qpinn.values.numbers import CURRENCY_SIGNS, GROUPED

_MISSING = re.compile(
    r"|[.:]|\.\.\.?|[-\u2013\u2014\uff0d]+|null|none|nan|<?na>?|n[/.][ad]\.?|nd|#n/a.*|#(?:div/0|value|num|ref)!"
)
SHOWN_AS_PERCENT = "\ue000"
"""A private-use character, appended to the fraction in a workbook's cell that is formatted as a percentage."""
PERCENT_SIGNS = "%\uff05"
_NOISE = re.compile(
    f"^(?:USD|EUR|GBP|CHF|R\\$)|[\\s'\u2019{CURRENCY_SIGNS}{PERCENT_SIGNS}{SHOWN_AS_PERCENT}]|(?:USD|EUR|GBP|CHF|z\u0142)$"
)
_NUMBER = re.compile(r"[-+]?(?=[.,]?[0-9])([0-9.,]*)(?:[eE][-+]?[0-9]+)?")


def _bare(cell: str) -> str:
    text = _NOISE.sub("", cell.strip()).replace("\u2212", "-")
    return f"-{text[1:-1]}" if text[:1] + text[-1:] == "()" else text


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(_bare(cell)) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell.strip().lower()) is not None


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """Return the decimal mark that most cells use.

    1,234 is ambiguous, and so is 1.234 in a file separated by semicolons. If no other cell settles it, it is refused.
    """
    votes: Counter[str] = Counter()
    unclear = ""
    for cell in cells:
        if (match := _NUMBER.fullmatch(_bare(cell))) and (marks := re.findall("[.,]", match[1])):
            if not GROUPED[marks[-1]].fullmatch(match[1]):
                votes[marks[-1]] += 1
            elif len(marks) > 1:
                votes["," if marks[-1] == "." else "."] += 1
            elif marks[-1] == "," or separator == ";":
                unclear = cell
    if not votes and unclear:
        raise InputError(
            f"{quoted(unclear)} could hold a decimal mark or a thousands mark. Say which with --decimal . or "
            "--decimal ,"
        )
    return votes.most_common(1)[0][0] if votes else "."


class Numbers(NamedTuple):
    """A column's `values` as written, with masks of the cells that have a percent sign or end in `SHOWN_AS_PERCENT`."""

    values: Array
    has_sign: Array
    is_formatted: Array


def to_numbers(cells: Cells, mark: str, lines: Array, name: str, codes: re.Pattern[str] | None = None) -> Numbers:
    """Parse a column with the decimal `mark`. A cell that is marked as missing, or matches `codes`, gives NaN. Any
    other cell that is not a number is refused."""
    values = np.concatenate([np.zeros(0), *(_plain_numbers(block, mark) for block in cells.blocks())])
    others = np.flatnonzero(np.isinf(values))
    spellings, places = cells[others].distinct()
    read = np.array([np.nan if codes and codes.fullmatch(each.strip()) else _number(each, mark) for each in spellings])
    values[others] = read[places]
    if np.isinf(read).any():
        row = int(np.isinf(values).argmax())
        raise InputError(
            f"line {lines[row]}: {quoted(cells[row])} under {quoted(name)} is not a number with the decimal "
            f"mark '{mark}'. Correct it, or empty the cell."
        )
    marked = np.zeros((2, len(values)), bool)
    for own, signs in zip(marked, (PERCENT_SIGNS, SHOWN_AS_PERCENT), strict=True):
        own[others] = np.array([not set(each).isdisjoint(signs) for each in spellings], bool)[places]
    return Numbers(values, *marked)


def _plain_numbers(block: Array, mark: str) -> Array:
    """Parse at once the cells that hold only digits, a sign, an exponent and the decimal mark. Empty cells give NaN,
    and all others give infinity, which leaves them to `_number`."""
    values = np.where(block == b"", np.nan, np.inf)
    if block.dtype != object:
        letters = letters_of(block)
        is_digit = (letters >= ord("0")) & (letters <= ord("9"))
        is_plain = is_digit | (letters == 0) | (letters == ord(mark))
        for sign in b"-+eE":
            is_plain |= letters == sign
        letters[letters == ord(mark)] = ord(".")
        rows = is_plain.all(axis=1) & is_digit.any(axis=1)
        with suppress(ValueError), np.errstate(over="ignore"):
            values[rows] = block[rows].astype(float)
    return values


def _number(cell: str, mark: str) -> float:
    """Parse one cell. Return NaN if it is marked as missing, and infinity if it is not a number."""
    if is_missing(cell):
        return np.nan
    whole, _, fraction = (text := _bare(cell)).partition(mark)
    grouping = "," if mark == "." else "."
    is_sound = (
        _NUMBER.fullmatch(text)
        and not set(fraction) & set(".,")
        and (grouping not in whole or GROUPED[grouping].fullmatch(whole.lstrip("+-")))
    )
    return float(text.replace(grouping, "").replace(mark, ".")) if is_sound else np.inf
