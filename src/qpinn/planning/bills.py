"""Reads sums that are paid or received at given ages, and spans of age."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from qpinn.errors import InputError, quoted, suggest
from qpinn.values.quantities import MONEY, Quantity
from qpinn.values.reader import Reader

_KEYS = ("name", "amount", "at", "from", "to")
_EXAMPLES = "Write 20000@50-54 for so much a year from 50 to 54, 9000@85- for life, or 120000@70 for one sum."


class Bill(NamedTuple):
    """An `amount` a year from the age `first` to the age `last`, or a lump sum if the two ages are the same."""

    amount: float
    first: float
    last: float
    name: str = ""

    @property
    def is_lump(self) -> bool:
        return self.first == self.last

    def table(self) -> dict[str, Any]:
        """Return the bill as a table in a household file."""
        ages = {"at": self.first} if self.is_lump else {"from": self.first, "to": self.last}
        own = {"name": self.name, "amount": self.amount, **ages}
        return {key: value for key, value in own.items() if value not in ("", math.inf)}

    def words(self) -> str:
        until = "for life" if math.isinf(self.last) else f"to {self.last:g}"
        when = f"at {self.first:g}" if self.is_lump else f"a year from {self.first:g} {until}"
        return f"{self.amount:,.0f} {when}" + f" ({self.name})" * bool(self.name)


def listed(given: Any) -> list[Any]:
    """Return the entries as a list. None gives an empty list, and a single entry a list of one."""
    is_one = isinstance(given, str | Mapping | Bill) or not isinstance(given, Iterable)
    return [] if given is None else [given] if is_one else list(given)


def read_bill(reader: Reader, key: str, given: Any, ages: Quantity, now: float) -> Bill:
    """Read a bill from text such as 'college=20000@50-54', or from a dict. Any part before the age `now` is left
    out."""
    table = given.table() if isinstance(given, Bill) else bill_table(key, given) if isinstance(given, str) else given
    if not isinstance(table, Mapping):
        raise InputError(f"{key}: {quoted(given)} is not a sum with its ages. {_EXAMPLES}")
    if unknown := [str(name) for name in table if name not in _KEYS]:
        raise InputError(f"{key}: the key {quoted(unknown[0])} is not known. {suggest(unknown[0], _KEYS)}")
    if "amount" not in table or ("at" in table) == bool(table.keys() & {"from", "to"}):
        raise InputError(
            f"{key}: {quoted(given)} needs an amount, and either the age 'at' or the ages 'from' and 'to'."
        )
    amount = reader.number(key, table["amount"], MONEY.within(0, 1e15))
    return Bill(amount, *_ages(reader, key, table, ages, now), str(table.get("name", "")).strip())


def read_span(reader: Reader, key: str, given: Any, ages: Quantity, now: float) -> tuple[float, float]:
    """Read a span of ages from text such as '40-42', or from a pair."""
    ends = _split(given) if isinstance(given, str) else listed(given)
    if len(ends) != 2 or "" in ends:
        raise InputError(f"{key}: {quoted(given)} is not a span of ages. Write, for example, 40-42.")
    return _ages(reader, key, dict(zip(("from", "to"), ends, strict=True)), ages, now)


def _split(ages: str) -> list[str]:
    return [each.strip() for each in re.split("[-\u2013]", ages)]


def bill_table(key: str, text: str) -> dict[str, str]:
    """Split text such as 'college=20000@50-54' into a dict of the bill's name, amount and ages, which are still
    text."""
    front, at, ages = text.rpartition("@")
    (name, _, amount), ends = front.rpartition("="), _split(ages)
    if not (at and amount.strip() and any(ends)) or len(ends) > 2:
        raise InputError(f"{key}: {quoted(text)} is not a sum with its ages. {_EXAMPLES}")
    named = zip(("at",) if len(ends) == 1 else ("from", "to"), ends, strict=True)
    return {"name": name, "amount": amount.strip()} | {part: age for part, age in named if age}


def _ages(reader: Reader, key: str, table: Mapping[str, Any], kind: Quantity, now: float) -> tuple[float, float]:
    ages = {part: reader.number(f"{key} age", table[part], kind) for part in ("at", "from", "to") if part in table}
    first, last = (ages["at"],) * 2 if "at" in ages else (ages.get("from", now), ages.get("to", math.inf))
    if last < now or (last == now and "at" not in ages):
        raise InputError(f"{key}: at {now:g}, the age {last:g} has passed. Give a later one, or leave it out.")
    if last <= first and "at" not in ages:
        raise InputError(
            f"{key}: it must end after it starts, not run from {first:g} to {last:g}. One year is from {first:g} to "
            f"{first + 1:g}."
        )
    return max(first, now), last
