"""Parses a single date, in any common format."""

import datetime
import re
import unicodedata
from calendar import monthrange
from datetime import date, timedelta
from typing import NamedTuple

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
# A Unix time from 1979 to 2033, in seconds, milliseconds, microseconds or nanoseconds. Later times would be confused
# with compact dates such as 202401311600.
UNIX_TIME = re.compile(r"(1[0-9]{9}|[3-9][0-9]{8})(?:[0-9]{3}){0,3}(?:\.[0-9]*)?")
# The first part of a weekly period or an interval, as pandas writes them. It is dropped, which leaves the last day.
_SPAN = re.compile(r"[-0-9]{10}/(?=[-0-9]{10}$)|\([-0-9]{10}[^,]*, (?=[-0-9]{10}.*\]$)")
_QUARTERS = (
    re.compile(r"(?P<year>[0-9]{4}|[0-9]{2})[-:./ ]?q(?P<quarter>[1-4])"),
    re.compile(r"(?:q(?=[1-4])|(?=[1-4]q))(?P<quarter>[1-4])q?[-./ ']{0,2}(?P<year>[0-9]{4}|[0-9]{2})"),
)
# A date and time with no separators, such as 20240131 1600 or 202401311600.
_COMPACT = re.compile(r"([0-9]{4})([0-9]{2})([0-9]{2})(?:[ t][0-9]{4,6}|[0-2][0-9](?:[0-5][0-9]){1,2})z?")
_ORDERS = {"either": ("mdy", "dmy"), "short": ("mdy", "dmy", "ymd")}


class Stamp(NamedTuple):
    """A parsed date, in which the order of day and month may still be ambiguous.

    `form` is 'day', 'month', 'quarter' or 'year' if there is one reading. It is 'either' if the month and the day may
    be swapped, and 'short' if the year also has only two digits, and so may come first. For a quarter, `month` is its
    last month.
    """

    form: str
    year: int
    month: int
    day: int

    @property
    def orders(self) -> tuple[str, ...]:
        """The orders in which its parts could have been written, such as 'mdy' and 'dmy'."""
        return _ORDERS.get(self.form, ("mdy",))

    def date(self, order: str) -> datetime.date | None:
        """Return the date with its parts read in this order, or None if there is no such day."""
        form, year, month, day = self
        if form in _ORDERS and order == "dmy":
            month, day = day, month
        elif form == "short" and order == "ymd":
            year, month, day = _full_year(f"{month:02}"), day, year % 100
        try:
            return date(year, month, day)
        except ValueError:
            return None


class Period(NamedTuple):
    first: date
    last: date


def folded(text: str) -> str:
    """Return the text in lower case, without accents or outer spaces."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)).lower().strip()


def month_number(name: str) -> int | None:
    text = folded(name)
    if numbered := re.fullmatch("([0-9]{1,2})月", text):
        return int(numbered[1])
    return _MONTH_STARTS.get(text[:4]) or _MONTH_STARTS.get(text[:3])


def _full_year(digits: str) -> int:
    year = int(digits)
    return year if len(digits) > 2 else year + (2000 if year <= date.today().year % 100 else 1900)


def read_stamp(cell: str, *, serial: bool = False) -> Stamp | None:
    """Parse a date, or return None if the text is not one.

    With `serial`, five digits are read as a spreadsheet's count of days, and nine or more as a Unix time in UTC.
    """
    if len(cell) > 60:
        return None
    text = folded(cell)
    text = text[span.end() :].rstrip("]") if (span := _SPAN.match(text)) else text
    text = _FILLER.sub("", _TIME.sub("", text)).strip(" ,'")
    if serial and re.fullmatch(r"[0-9]{5}(\.0*)?", text):
        return Stamp("day", *(_EXCEL_EPOCH + timedelta(float(text))).timetuple()[:3])
    if serial and (unix := UNIX_TIME.fullmatch(text)):
        return Stamp("day", *(_UNIX_EPOCH + timedelta(seconds=int(unix[1]))).timetuple()[:3])
    if match := re.fullmatch(r"([0-9]{4})(?:([0-9]{2})([0-9]{2})?)?(?:[.,]0+)?", text):
        stamp = Stamp(
            "day" if match[3] else "month" if match[2] else "year", *(int(part or 1) for part in match.groups())
        )
    elif match := _QUARTERS[0].fullmatch(text) or _QUARTERS[1].fullmatch(text):
        stamp = Stamp("quarter", _full_year(match["year"]), 3 * int(match["quarter"]), 1)
    elif match := re.fullmatch(r"([12][0-9]{3})-?w([0-4][0-9]|5[0-3])", text):
        sunday = date.fromisocalendar(int(match[1]), 1, 7) + timedelta(weeks=int(match[2]) - 1)
        stamp = Stamp("day", *sunday.timetuple()[:3])
    elif match := _COMPACT.fullmatch(text):
        stamp = Stamp("day", *map(int, match.groups()))
    elif match := re.fullmatch(r"(1[0-9]{2})/([0-9]{2})/([0-9]{2})", text):
        # Taiwan's exchange counts years from 1912.
        stamp = Stamp("day", 1911 + int(match[1]), int(match[2]), int(match[3]))
    elif match := re.fullmatch(r"([0-9]{4})(?:[-/m:年]([0-9]{1,2})月?|[.,]([0-9]{1,2}))", text):
        # In Shiller's data the month is written as two decimals, so 1871.1 is October.
        stamp = Stamp("month", int(match[1]), int(match[2] or match[3].ljust(2, "0")), 1)
    elif (found := _from_parts(re.findall(r"[0-9]+|[a-z]+", text), text)) is not None:
        stamp = found
    else:
        return None
    most_months = {"either": 31, "short": 99}.get(stamp.form, 12)
    is_plausible = 1600 <= stamp.year <= 2200 and (stamp.form != "short") <= stamp.month <= most_months
    return stamp if is_plausible and stamp.day <= 31 else None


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
        form = "short" if len(numbers[0]) == len(numbers[2]) else "either"
        return Stamp(form, _full_year(numbers[2]), int(numbers[0]), int(numbers[1]))
    return None


def read_period(text: str, order: str | None) -> Period:
    """Return the first and last days of a typed year, quarter, month or date. `order`, such as 'dmy', decides a date
    that could be read in two ways."""
    # Alone, 2020.1 could be January or October.
    stamp = None if re.fullmatch(r"[0-9]{4}[.,]1", text.strip()) else read_stamp(text)
    days = {each: day for each in stamp.orders if (day := stamp.date(each))} if stamp else {}
    if stamp is None or not days:
        raise InputError(f"{quoted(text)} is not a date. Write 2020, 2020-03 or 2020-03-31.")
    if order not in days and len(readings := sorted(set(days.values()))) > 1:
        raise InputError(
            f"{quoted(text)} is ambiguous, and could be {' or '.join(map(str, readings))}. Write it so, or say which "
            "with --date-order dmy or --date-order mdy."
        )
    day = days.get(order or "") or next(iter(days.values()))
    months = {"year": (1, 12), "quarter": (day.month - 2, day.month), "month": (day.month, day.month)}
    if stamp.form not in months:
        return Period(day, day)
    first, last = months[stamp.form]
    return Period(date(day.year, first, 1), date(day.year, last, monthrange(day.year, last)[1]))
