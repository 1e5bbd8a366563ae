"""Reads columns of Unix times that reach back before 1979.

The unit of a later time is clear from its count of digits, so `read_stamp` reads such cells one by one. An earlier time
may be negative, or as short as any other number, so it can be recognised only from the whole column.
"""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.tables.cells import Cells
from qpinn.values.dates import UNIX_TIME

_NUMBER = re.compile(r"(-?[0-9]{1,19})(?:[.,][0-9]*)?")
_HOUR, _DAY, _YEAR = 3600, 86_400, 366 * 86_400
# In seconds from 1970: the earliest time that `UNIX_TIME` matches, and the furthest accepted in either direction.
_FIRST_LATE, _FURTHEST = 3e8, 200 * _YEAR


def early_days(cells: Cells) -> Array | None:
    """Return each cell's day in UTC, or NaT if it has none. Return None unless the cells are Unix times, and some are
    before 1979."""
    if (ticks := ticks_a_second(cells)) is None:
        return None
    spellings, places = cells.distinct()
    seconds = _seconds(spellings, ticks)[places]
    steps = np.abs(np.diff(seconds, prepend=np.nan, append=np.nan))
    # A number far from both its neighbours is a title, a total or a misprint.
    reach = _YEAR + np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0
    is_time = (np.fmin(steps[:-1], steps[1:]) <= reach) & (np.abs(seconds) < _FURTHEST)
    # pandas writes 0 as the title of an unnamed first column.
    is_time[0] &= seconds[0] != 0
    if not (seconds[is_time] < _FIRST_LATE).any():
        return None
    return np.where(is_time, seconds // _DAY, np.nan).astype("datetime64[D]")


def ticks_a_second(cells: Sequence[str]) -> int | None:
    """Infer the unit of a column of Unix times: 1 for seconds, 1000 for milliseconds and so on. Return None if the
    cells are not Unix times, or if `read_stamp` can read each of them alone.

    Records from before 1979 are whole hours apart, unlike codes, amounts and dates such as 19500131. The unit is the
    finest in which that holds for most of them.
    """
    sample = [*cells[:50], *cells[:: max(1, len(cells) // 100)], *cells[-50:]]
    numbers = [cell for cell in map(str.strip, sample) if _NUMBER.fullmatch(cell)]
    if all(map(UNIX_TIME.fullmatch, numbers)):
        return None
    for ticks in (10**9, 10**6, 10**3, 1):
        seconds = np.unique(_seconds(numbers, ticks))
        if 2 * (np.diff(seconds) % _HOUR == 0).sum() > len(seconds):
            return ticks
    return None


def _seconds(cells: Iterable[str], ticks: int) -> Array:
    numbers = (_NUMBER.fullmatch(cell.strip()) for cell in cells)
    return np.array([int(number[1]) // ticks if number else np.nan for number in numbers], float)
