"""The kinds of number that users give: how each is written, which values can be used, and which are plausible."""

import math
from dataclasses import dataclass, replace
from datetime import date
from typing import Self

from qpinn.values.numbers import Unit, UnitMistake

Figure = float | str
"""A number as a user gives it: a float, or text such as '2.5%' or '120k'."""
Count = int | str
"""A whole number as a user gives it: an int, or text such as '10k'."""


@dataclass(frozen=True)
class Quantity:
    """A kind of number, with its unit and its legal and plausible ranges.

    A value outside `legal` is refused. `ends`, such as '[)', says whether each end of that range is included. A value
    outside `usual` is used, with a warning. `noun` and `example` appear in messages, where the text `of` follows the
    value.
    """

    noun: str
    example: str
    unit: Unit
    legal: tuple[float, float] = (-math.inf, math.inf)
    ends: str = "()"
    usual: tuple[float, float] = (-math.inf, math.inf)
    of: str = ""

    def within(self, low: float, high: float, ends: str = "[]") -> Self:
        return replace(self, legal=(low, high), ends=ends)

    def usually(self, low: float, high: float) -> Self:
        return replace(self, usual=(low, high))

    def allows(self, number: float) -> bool:
        (low, high), first, last = self.legal, self.ends[0], self.ends[1]
        return low < number < high or (number == low and first == "[") or (number == high and last == "]")

    def is_usual(self, number: float) -> bool:
        return number == 0 or self.usual[0] <= number <= self.usual[1]

    @property
    def can_be_unusual(self) -> bool:
        return self.usual != (-math.inf, math.inf)

    @property
    def wanted(self) -> str:
        """The legal values, in words."""
        (low, high), show = self.legal, self.unit.show
        words = [self.noun]
        if low > -math.inf:
            words.append(f"{'from' if self.ends[0] == '[' else 'above'} {show(low)}")
        if high < math.inf:
            words.append(f"{'to' if self.ends[1] == ']' else 'and below'} {show(high)}")
        return " ".join(words)

    def likely_meaning(self, number: float) -> str | None:
        """Return a sentence that suggests the value meant, if a common mistake of units explains this one; else
        None."""
        for words, meant in (slip(number) for slip in self.unit.slips):
            if meant and self.allows(meant) and self.is_usual(meant):
                return f"If you meant {words}, write {meant:.10g}."
        return None


def _percentage(fraction: float) -> str:
    return f"{100 * fraction:,.6g}%"


def _amount(number: float) -> str:
    return f"{number:,.12g}"


def _as_year(words: str, sign: int) -> UnitMistake:
    return lambda year: (words.format(year), sign * (year - date.today().year))


_HUNDREDTHS = dict.fromkeys(("%", "\uff05", "percent"), (1, 100)) | dict.fromkeys(("bp", "bps"), (1, 10_000))
_THOUSANDS = {"k": (1_000, 1)}
_MILLIONS = dict.fromkeys(("m", "mn", "million"), (1_000_000, 1)) | {"bn": (1_000_000_000, 1)}
_IN_YEARS = dict.fromkeys(("y", "yr", "yrs", "year", "years"), (1, 1))
_IN_PERCENT: UnitMistake = lambda number: (f"{number:g}%", number / 100)  # noqa: E731

_FRACTION = Unit(_percentage, _HUNDREDTHS, (_IN_PERCENT,))
_COST = replace(_FRACTION, slips=(_IN_PERCENT, lambda number: (f"{number:g} basis points", number / 10_000)))
_DISCOUNT = replace(_FRACTION, slips=(lambda number: (f"a factor of {number:g} a year", 1 - number), _IN_PERCENT))
_MONEY = Unit(
    _amount,
    _THOUSANDS | _MILLIONS,
    (lambda number: ("thousands", 1e3 * number), lambda number: ("millions", 1e6 * number)),
    is_large=True,
)
_YEARS = Unit(
    suffixes=_IN_YEARS | dict.fromkeys(("m", "mo", "month", "months"), (1, 12)),
    slips=(_as_year("the year {:g}", 1), lambda number: (f"{number:g} months", number / 12)),
)
_AGE = Unit(suffixes=_IN_YEARS, slips=(_as_year("the year of birth {:g}", -1),))
_SECONDS = Unit(
    suffixes=dict.fromkeys(("s", "sec", "second", "seconds"), (1, 1))
    | dict.fromkeys(("m", "min", "minute", "minutes"), (60, 1))
    | dict.fromkeys(("h", "hour", "hours"), (3600, 1))
)

NUMBER = Quantity("a number", "", Unit(suffixes=_HUNDREDTHS))
POSITIVE = NUMBER.within(0, math.inf, "()")
VARIABLE = replace(NUMBER, unit=Unit(suffixes=_HUNDREDTHS | _THOUSANDS))
"""A portfolio's variable or parameter, which may be a rate or money. The suffix m is not accepted, as it could mean
months or millions."""
COUNT = Quantity("a whole number", "", Unit(_amount, _THOUSANDS | _MILLIONS, is_large=True))
SECONDS = Quantity("a number of seconds", "30", _SECONDS).within(0, math.inf, "(]")
PROBABILITY = Quantity("a probability", "0.001 or 0.1%", _FRACTION).within(0, 1)

# The usual ranges cover all but the most extreme markets and people. A percentage typed without its sign, or a calendar
# year, falls outside them unless it is very small.
RATE = Quantity("a rate a year", "0.03 or 3%", _FRACTION, usual=(-0.05, 0.15), of=" a year")
DRIFT = RATE.usually(-0.3, 0.3)
QUOTED_RATE, EXPECTED_RETURN = RATE.within(-0.5, 0.5, "()"), DRIFT.within(-1, 1, "()")
DISCOUNT = replace(RATE, unit=_DISCOUNT)
VOLATILITY = replace(RATE, noun="a volatility", example="0.2 or 20%", usual=(0.003, 0.99))
RISK_CAP = VOLATILITY.usually(0, 0.75)
SHARE = Quantity("a share", "0.4 or 40%", _FRACTION)
WEIGHT = replace(SHARE, noun="a share of wealth", usual=(-3, 3), of=" of wealth")
COST = Quantity("a share of the amount traded", "0.001 or 10bp", _COST, usual=(0, 0.049), of=" of each trade").within(
    0, 0.5, "[)"
)
TURNOVER = replace(WEIGHT, usual=(0, 9.9), of=" of wealth a year").within(0, math.inf, "[]")
MONEY = Quantity("a sum of money", "120000 or 120k", _MONEY)
YEARS = Quantity("a number of years", "10", _YEARS, usual=(0, 110), of=" years")
AGE = Quantity("an age", "", _AGE)
RISK_AVERSION = Quantity("a risk aversion", "5", Unit(), usual=(0.04, 30))


def later_age(kind: Quantity, age: float) -> Quantity:
    """Return this kind of age for someone who is now `age`, and who may mistakenly type the calendar year in which they
    will reach it."""
    return replace(
        kind, unit=replace(_AGE, slips=(lambda year: (f"the year {year:g}", age + year - date.today().year),))
    )


def money_beside(largest: float) -> Quantity:
    """Return the kind for a sum of money that is given together with others, of which the greatest is `largest`.

    Small sums are plausible if all are small, as they may be in thousands or in units of an income. But if the largest
    is 10,000 or more, a sum under both 1,000 and a hundredth of it was probably meant in thousands.
    """
    return MONEY.usually(min(1000, largest / 100), math.inf) if largest >= 10_000 else MONEY
