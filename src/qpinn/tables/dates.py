"""Recognises and parses a column of dates, with one order of day, month and year for all its cells."""

from itertools import compress
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted
from qpinn.tables.cells import Cells, letters_of
from qpinn.tables.unix_times import early_days
from qpinn.values.dates import Stamp, folded, read_stamp

DATE_WORDS = tuple(
    map(
        folded,
        "date datum data fecha time day month year yyyy period jahr caldt unix tarih дата "  # noqa: SIM905
        "日期 时间 時間 交易日 日付 年月 日時 基準日 날짜 일자".split(),
    )
)


class Stamps(NamedTuple):
    """A parsed column of dates, before the order of day and month is settled.

    `places` holds each cell's index in the list of `distinct` dates, or -1 if the cell is not a date.
    """

    distinct: list[Stamp]
    places: Array

    @classmethod
    def of(cls, cells: Cells, *, serial: bool) -> "Stamps":
        """Parse a column. `serial` allows serial dates and Unix times, as in `read_stamp`."""
        if serial and (days := early_days(cells)) is not None:
            days, places = np.unique(days, return_inverse=True)
            read = [day and Stamp("day", day.year, day.month, day.day) for day in days.tolist()]
        else:
            spellings, places = cells.distinct(_without_times)
            read = [read_stamp(each, serial=serial) for each in spellings]
        known = {stamp: place for place, stamp in enumerate(dict.fromkeys(filter(None, read)))}
        return cls(list(known), np.array([known[each] if each else -1 for each in read], np.int32)[places])

    def at(self, rows: Array) -> "Stamps":
        """Select these rows, which must all have a date."""
        is_used = np.bincount(self.places[rows], minlength=len(self.distinct)) > 0
        return Stamps(list(compress(self.distinct, is_used)), (is_used.cumsum() - 1)[self.places[rows]])

    def tolist(self) -> list[Stamp | None]:
        known = [*self.distinct, None]
        return [known[place] for place in self.places.tolist()]


def _without_times(block: Array) -> Array:
    """Return a key for each cell that leaves out its time of day, so that intraday data have few dates to parse.

    The cells of one day mostly share a key, and cells of different days never do.
    """
    letters = np.pad(letters_of(block), ((0, 0), (0, max(1, 11 - block.itemsize))))
    colon, digits = (letters == ord(":")).argmax(axis=1), ((letters < ord("0")) | (letters > ord("9"))).argmax(axis=1)
    after = letters[np.arange(len(block)), digits]
    is_compact = ((digits == 8) & np.isin(after, list(b" T"))) | (
        np.isin(digits, (12, 14)) & (letters[:, 0] < ord("3"))
    )
    is_unix = (digits >= 9) & (digits % 3 < 2) & np.isin(after, list(b"\0.")) & ~is_compact
    if is_unix.any():
        seconds = (letters[is_unix, :10] - ord("0")).astype(np.int64)
        seconds = (
            seconds[:, :9] @ 10 ** np.arange(8, -1, -1) * 10 ** (tenth := digits[is_unix] % 3) + tenth * seconds[:, 9]
        )
        letters[is_unix, :8] = (-1 - seconds // 86_400).astype("<i8")[:, None].view(np.uint8)
    # A colon within the first eight bytes separates a year from its month, and is not part of a time.
    kept = np.where(is_compact | is_unix, 8, np.where(colon >= 8, colon - 2, letters.shape[1]))
    letters *= np.arange(letters.shape[1], dtype=np.uint8) < kept.astype(np.uint8)[:, None]
    return letters.view(f"S{letters.shape[1]}")[:, 0]


def to_dates(stamps: Stamps, cells: Cells, lines: Array, order: str | None) -> Array:
    """Convert the stamps to an array of days. `order` is 'dmy' or 'mdy'; if None, it is inferred from the dates."""
    readings, faults = {}, []
    for each in [order] if order else max((stamp.orders for stamp in stamps.distinct), key=len):
        days = np.array([stamp.date(each) for stamp in stamps.distinct], "datetime64[D]")[stamps.places]
        if np.isnat(days).any():
            faults.append(int(np.isnat(days).argmax()))
        else:
            readings[each] = days
    if "ymd" in readings and len(readings) > 1:
        # A two-digit year seldom comes first, so that reading is used only if no other puts the rows in date order.
        in_order = [each for each, days in readings.items() if _is_in_order(days)]
        readings = {each: days for each, days in readings.items() if (each == "ymd") == (in_order == ["ymd"])}
    if not readings:
        raise InputError(
            f"line {lines[max(faults)]}: {quoted(cells[max(faults)])} is not a date that fits the others. Correct it."
        )
    if len(readings) == 1 or np.array_equal(readings["mdy"], readings["dmy"]):
        return next(iter(readings.values()))
    # Over more than a year, only the correct order of day and month gives evenly spaced dates.
    gaps = {each: np.diff(np.unique(days)).astype(int) for each, days in readings.items()}
    even = [each for each, gap in gaps.items() if len(gap) > 12 and gap.max() <= 5 * gap.min()]
    if len(even) != 1:
        raise InputError(
            f"dates such as {quoted(cells[-1])} could have the day or the month first. Say which with "
            "--date-order dmy or --date-order mdy."
        )
    return readings[even[0]]


def _is_in_order(days: Array) -> bool:
    return bool((days[1:] >= days[:-1]).all() or (days[1:] <= days[:-1]).all())
