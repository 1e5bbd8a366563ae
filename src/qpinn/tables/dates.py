"""Dates in any common spelling."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, quoted

# The starts of each month's name in English, German, French, Spanish, Italian, Portuguese, Dutch and Polish.
_MONTHS = (
    "jan ene gen sty|feb fev lut|mar mrz maa mrt|apr avr abr kwi|may mai mag mei maj|jun juin giu cze|"
    "jul juil lug lip|aug aou ago sie|sep set wrz|oct okt ott out paz|nov lis|dec dez dic gru"
)
_MONTH_STARTS = {start: number for number, names in enumerate(_MONTHS.split("|"), 1) for start in names.split()}
_TIME = re.compile(r"[t\s,]+\d{1,2}:\d\d.*$")
_FILLER = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|\bde\b|(?<=\d)(?:st|nd|rd|th)\b")
_EXCEL_EPOCH, _UNIX_EPOCH = date(1899, 12, 30), date(1970, 1, 1)
# Seconds from 1979 to 2033, then any thousandths down to nanoseconds. Later ones would clash with 202401311600.
UNIX_TIME = re.compile(r"(1[0-9]{9}|[3-9][0-9]{8})(?:[0-9]{3}){0,3}(?:\.[0-9]*)?")


class Stamp(NamedTuple):
    """`form` is 'day', 'month' or 'year'; or 'either' if the month and day may be the other way round."""

    form: str
    year: int
    month: int
    day: int


def folded(text: str) -> str:
    """Lower case, without accents or outer spaces."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).lower().strip()


DATE_WORDS = tuple(
    map(
        folded,
        "date datum data fecha time day month year yyyy period jahr caldt unix tarih дата "  # noqa: SIM905
        "日期 时间 時間 交易日 日付 年月 日時 基準日 날짜 일자".split(),
    )
)


def month_number(name: str) -> int | None:
    text = folded(name)
    if numbered := re.fullmatch("([0-9]{1,2})月", text):
        return int(numbered[1])
    return _MONTH_STARTS.get(text[:4]) or _MONTH_STARTS.get(text[:3])


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year <= date.today().year % 100 else 1900)


def read_stamp(cell: str, *, serial: bool = False) -> Stamp | None:
    """With `serial`, five digits are a spreadsheet's count of days, and nine or more a Unix time, read in UTC."""
    if len(cell) > 60:
        return None
    text = _FILLER.sub("", _TIME.sub("", folded(cell))).strip(" ,'")
    if serial and re.fullmatch(r"[0-9]{5}(\.0*)?", text):
        return Stamp("day", *(_EXCEL_EPOCH + timedelta(float(text))).timetuple()[:3])
    if serial and (unix := UNIX_TIME.fullmatch(text)):
        return Stamp("day", *(_UNIX_EPOCH + timedelta(seconds=int(unix[1]))).timetuple()[:3])
    if match := re.fullmatch(r"([0-9]{4})(?:([0-9]{2})([0-9]{2})?)?(?:[.,]0+)?", text):
        stamp = Stamp(
            "day" if match[3] else "month" if match[2] else "year", *(int(part or 1) for part in match.groups())
        )
    elif match := re.fullmatch(r"([0-9]{4})[- ]?q([1-4])", re.sub(r"^(q[1-4])[- /]?(.*)", r"\2\1", text)):
        stamp = Stamp("month", int(match[1]), 3 * int(match[2]), 1)
    elif match := re.fullmatch(r"([0-9]{4})([0-9]{2})([0-9]{2})[ t][0-9]{4,6}z?", text):
        stamp = Stamp("day", *map(int, match.groups()))
    elif match := re.fullmatch(r"(1[0-9]{2})/([0-9]{2})/([0-9]{2})", text):
        # Taiwan's exchange counts years from 1912.
        stamp = Stamp("day", 1911 + int(match[1]), int(match[2]), int(match[3]))
    elif match := re.fullmatch(r"([0-9]{4})(?:[-/m:年]([0-9]{1,2})月?|[.,]([0-9]{1,2}))", text):
        # In Shiller's spelling, 1871.1 is October.
        stamp = Stamp("month", int(match[1]), int(match[2] or match[3].ljust(2, "0")), 1)
    elif (found := _from_parts(re.findall(r"[0-9]+|[a-z]+", text), text)) is not None:
        stamp = found
    else:
        return None
    return (
        stamp
        if 1600 <= stamp.year <= 2200 and 1 <= stamp.month <= (31 if stamp.form == "either" else 12) and stamp.day <= 31
        else None
    )


def _from_parts(parts: list[str], text: str) -> Stamp | None:
    numbers, words = [part for part in parts if part.isdigit()], [part for part in parts if not part.isdigit()]
    if len(words) == 1 and 1 <= len(numbers) <= 2 and (month := month_number(words[0])):
        *day, year = sorted(numbers, key=lambda digits: len(digits) > 2)
        return Stamp("day" if day else "month", _full_year(year), month, int(day[0]) if day else 1)
    if words:
        return None
    if re.fullmatch(r"[0-9]{1,2}[-/][0-9]{4}", text):
        return Stamp("month", int(numbers[1]), int(numbers[0]), 1)
    if re.fullmatch(r"[0-9]{4}([-/. ]|\W? ?[年.] ?|[^ -~]+ ?)[0-9]{1,2}[^0-9,]{1,4}[0-9]{1,2}[^0-9]{0,3}", text):
        return Stamp("day", *map(int, numbers))
    if re.fullmatch(r"[0-9]{1,2}([-/.]) ?[0-9]{1,2}\1 ?(?:[0-9]{2}|[0-9]{4})\.?", text):
        return Stamp("either", _full_year(numbers[2]), int(numbers[0]), int(numbers[1]))
    return None


def to_dates(stamps: Sequence[Stamp], cells: Sequence[str], lines: Sequence[int], order: str | None) -> Array:
    """`order` is 'dmy' or 'mdy'. Without it, the dates themselves must settle which comes first."""
    readings, faults = {}, []
    for each in [order] if order else ["mdy", "dmy"] if any(stamp.form == "either" for stamp in stamps) else ["mdy"]:
        days = []
        for form, year, month, day in stamps:
            try:
                days.append(date(year, day, month) if form == "either" and each == "dmy" else date(year, month, day))
            except ValueError:
                faults.append(len(days))
                break
        else:
            readings[each] = np.array(days, "datetime64[D]")
    if not readings:
        raise InputError(
            f"line {lines[max(faults)]}: {quoted(cells[max(faults)])} is not a date that fits the others. Correct it."
        )
    if len(readings) == 1 or np.array_equal(readings["mdy"], readings["dmy"]):
        return next(iter(readings.values()))
    # Over more than a year, only the right reading is evenly spaced.
    gaps = {each: np.diff(np.unique(days)).astype(int) for each, days in readings.items()}
    even = [each for each, gap in gaps.items() if len(gap) > 12 and gap.max() <= 5 * gap.min()]
    if len(even) != 1:
        raise InputError(
            f"dates such as {quoted(cells[-1])} could have the day or the month first. Say which with "
            "--date-order dmy or --date-order mdy."
        )
    return readings[even[0]]
