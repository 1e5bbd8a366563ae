"""Parses a single typed number, with its decimal mark, thousands marks and suffix."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from qpinn.errors import InputError, quoted

CURRENCY_SIGNS = "$\u20ac\u00a3\u00a5\u20b9\u20a9\uffe5\u5186\u5143"
GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:\{mark}[0-9]{{2,3}})*\{mark}[0-9]{{3}}") for mark in ".,"}
"""For each thousands mark, the pattern of a whole number written with it. Indian numbers have groups of two digits
above the first thousand."""

_PARTS = re.compile(r"([-+]?)(?=[.,]?[0-9])([0-9.,]+)(e[-+]?[0-9]+)?\s*(\D*)")
_BLANK_MARK = re.compile(r"(?<=[0-9])[\s'\u2019](?=[0-9]{3}(?![0-9]))")

UnitMistake = Callable[[float], tuple[str, float]]
"""A common mistake of units. It maps the typed number to a description of what may have been meant, and the number that
should then have been typed."""


@dataclass(frozen=True)
class Unit:
    """How numbers in one unit are written.

    `show` formats a number for messages. `suffixes` gives each suffix's factor as a numerator and a denominator, so
    that 7% is exactly 0.07. `is_large` is true if the numbers often run to thousands and never have three decimals,
    like sums of money and counts.
    """

    show: Callable[[float], str] = "{:g}".format
    suffixes: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    slips: tuple[UnitMistake, ...] = ()
    is_large: bool = False


def read_number(text: str, unit: Unit, decimal: str | None = None) -> float | None:
    """Parse a number in this unit, or return None if the text is not one. `decimal` is the decimal mark to assume if
    the text could have either."""
    bare = _BLANK_MARK.sub("", text.strip().lower().replace("\u2212", "-"))
    if unit.is_large:
        bare = re.sub(rf"^([-+]?)[{CURRENCY_SIGNS}]\s*|\s*[{CURRENCY_SIGNS}]$", r"\1", bare)
    if not (parts := _PARTS.fullmatch(bare)):
        return as_python_reads(text)
    sign, digits, exponent, suffix = parts.groups("")
    if suffix and suffix not in unit.suffixes:
        return None
    times, over = unit.suffixes.get(suffix, (1, 1))
    readings = {
        mark: float(f"{sign}{plain}{exponent}") for mark in ".," if (plain := _plain(digits, mark, unit)) is not None
    }
    if len(set(readings.values())) > 1:
        if not unit.is_large or exponent:
            # In a unit where thousands are rare, a point is always a decimal point, whatever mark the file uses.
            decimal = "." if "." in digits else decimal
        elif "," in digits and not suffix:
            decimal = decimal or "."
        if decimal is None:
            small, large = (f"{each:.12g}{suffix}" for each in sorted(readings.values(), key=abs))
            raise InputError(
                f"{quoted(text)} is ambiguous, as its mark could be a decimal or a thousands mark. Write {small} or "
                f"{large}."
            )
        readings = {decimal: readings[decimal]}
    return next((_scaled(number, times, over) for number in readings.values()), None)


def as_python_reads(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def _plain(digits: str, decimal: str, unit: Unit) -> str | None:
    """Rewrite the digits with a decimal point and no other mark, or return None if they cannot be read with this
    decimal mark."""
    thousands = "," if decimal == "." else "."
    whole, _, fraction = digits.partition(decimal)
    if not (fraction or "0").isdigit() or (thousands in whole and not GROUPED[thousands].fullmatch(whole)):
        return None
    # 1200,000 and 12,0000 are more likely misplaced thousands marks than fractions of a cent.
    if unit.is_large and decimal == "," and len(fraction) > 2 and not GROUPED[","].fullmatch(digits):
        return None
    return f"{whole.replace(thousands, '')}.{fraction}"


def _scaled(number: float, times: float, over: float) -> float:
    """Return number * times / over, rounded so that 1.1% gives the same float as 0.011."""
    return number if times == over else float(f"{number * times / over:.15g}")
