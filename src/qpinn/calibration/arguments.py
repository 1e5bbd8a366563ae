"""Rates as users give them."""

from typing import Any

from qpinn.errors import InputError, quoted


def number(value: Any) -> float | None:
    """Also from text such as '3%'. None if it is not one."""
    try:
        return float(value[:-1]) / 100 if isinstance(value, str) and value.endswith("%") else float(value)
    except (TypeError, ValueError):
        return None


def annual(option: str, value: Any, largest: float) -> float:
    if (found := number(value)) is None or not abs(found) < largest:
        raise InputError(f"{option}: {quoted(value)} is not a plausible rate a year. Write 3% as 0.03.")
    return found
