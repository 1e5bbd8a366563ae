"""Reads all typed values. It refuses those that cannot be used, and records a warning for those that are
implausible."""

import math
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from typing import Any

from qpinn.errors import InputError, choose, located, quoted
from qpinn.values.dates import Period, read_period
from qpinn.values.numbers import read_number
from qpinn.values.quantities import COUNT, Quantity

IMPLAUSIBLE = "is implausible."
"""The words that every warning about a value contains."""


class Reader:
    """Reads typed values, and collects the warnings about them.

    `decimal` ('.' or ',') and `date_order` ('dmy' or 'mdy') apply only to text that could be read in two ways.
    """

    def __init__(self, decimal: str | None = None, date_order: str | None = None) -> None:
        self.decimal = None if decimal is None else choose("decimal", decimal, (".", ","))
        self.date_order = None if date_order is None else choose("date_order", date_order, ("dmy", "mdy"))
        self.warnings: list[str] = []
        """One warning for each key whose value is implausible."""

    def is_number(self, key: str, value: Any, kind: Quantity) -> bool:
        return self._as_float(key, value, kind) is not None

    def number(self, key: str, value: Any, kind: Quantity) -> float:
        """Read and check a value, which may be a number or text such as '2,5%' or '120k'. `key` names it in
        messages."""
        number = self._as_float(key, value, kind)
        if number is None or not kind.allows(number):
            meaning = number is not None and not _has_suffix(value) and kind.likely_meaning(number)
            remedy = meaning or f"Give one{f', such as {kind.example}' * bool(kind.example)}."
            with located(key):
                raise InputError(
                    f"{quoted(value)} is not {kind.noun if number is None and kind.example else kind.wanted}. {remedy}"
                )
        self.check(key, number, kind, has_suffix=_has_suffix(value))
        return number

    def check(self, key: str, number: float, kind: Quantity, *, has_suffix: bool = False) -> None:
        """Record a warning if the number is implausible. No other unit is suggested if it was typed with a suffix."""
        if not (kind.is_usual(number) or math.isinf(number)):
            advice = (not has_suffix and kind.likely_meaning(number)) or "Check it."
            self.adopt([f"{key}: {kind.unit.show(number)}{kind.of} {IMPLAUSIBLE} {advice}"])

    def adopt(self, warnings: Sequence[str]) -> None:
        """Record these warnings, except those about a key that already has one."""
        told = {each.rpartition(": ")[0] for each in self.warnings}
        self.warnings += [each for each in warnings if each.rpartition(": ")[0] not in told]

    def period(self, key: str, value: Any) -> Period:
        """Read a year, a quarter, a month or a date, and return its first and last days."""
        with located(key):
            return read_period(str(value), self.date_order)

    def _as_float(self, key: str, value: Any, kind: Quantity) -> float | None:
        if isinstance(value, str):
            with located(key):
                return read_number(value, kind.unit, self.decimal)
        # NumPy's and JAX's scalars count.
        value = value.item() if getattr(value, "shape", None) == () else value
        if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
            with suppress(OverflowError, ValueError):
                return float(value)
        return None


def _has_suffix(value: Any) -> bool:
    return isinstance(value, str) and not value.strip()[-1:].isdigit()


def read(key: str, value: Any, kind: Quantity) -> float:
    """Read a number and discard any warning. This is for kinds that have no implausible values."""
    return Reader().number(key, value, kind)


def whole_number(key: str, value: Any, least: int, most: int) -> int:
    """Read a whole number from `least` to `most`, which may be given as text such as '10k'."""
    kind = COUNT.within(least, most)
    with suppress(ValueError):
        value = int(value) if isinstance(value, str) else value
    # A float would lose the last digits of a seed.
    is_exact = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    number = int(value) if is_exact else read(key, value, COUNT)
    if number % 1 or not kind.allows(number):
        raise InputError(f"{key}: {quoted(value)} is out of range. Give {kind.wanted}.")
    return int(number)


def seed_of(value: Any) -> int:
    return whole_number("seed", value, 0, 2**63 - 1)


@contextmanager
def explained_by(warnings: Sequence[str]) -> Iterator[None]:
    """Append the warnings about implausible values to the message of any InputError, as they are its likely cause."""
    try:
        yield
    except InputError as error:
        if new := [each for each in warnings if each not in str(error)]:
            raise InputError(f"{error} Warning: {' '.join(new)}") from None
        raise
