"""Splits lists of names, and of names with values, as they are typed after a flag."""

from collections.abc import Sequence
from typing import Any

from qpinn.errors import InputError, quoted


def split_names(values: Sequence[str] | None) -> list[str] | None:
    """Return the names given to an option that may be repeated, each time with several names between commas."""
    return [name.strip() for value in values for name in value.split(",") if name.strip()] if values else None


def split_pairs(option: str, entries: Sequence[str] | None) -> dict[str, str]:
    """Parse NAME=VALUE entries, which may be repeated or separated by commas.

    A name may itself contain commas or equals signs, and a number may contain commas. A value with no name gets the
    name ''.
    """
    pairs: dict[str, str] = {}
    for entry in entries or ():
        parts: list[str] = []
        for piece in filter(str.strip, entry.split(",")):
            if parts and ("=" not in parts[-1] or ("=" not in piece and piece[0].isdigit())):
                parts[-1] += f",{piece}"
            else:
                parts.append(piece)
        for name, _, value in (map(str.strip, part.rpartition("=")) for part in parts):
            if name and name in pairs:
                raise InputError(f"--{option}: {name} is given twice. Give it once.")
            pairs[name] = value
    return pairs


def by_asset(option: str, entries: Sequence[str] | None, example: str) -> dict[str, Any]:
    if "" in (pairs := split_pairs(option, entries)):
        raise InputError(f"--{option}: {quoted(pairs[''])} names no asset. Write, for example, stocks={example}.")
    return pairs


def split_groups(entries: Sequence[str]) -> dict[str, Any]:
    """Parse entries of the form NAME=A,B into lists of members by name."""
    groups: dict[str, Any] = {}
    for name, _, members in (map(str.strip, entry.partition("=")) for entry in entries):
        if not (name and members):
            raise InputError(f"--group: {quoted(name or members)} is not a name with its assets. Write equity=A,B.")
        if name in groups:
            raise InputError(f"--group: {name} is given twice. Give it once.")
        groups[name] = split_names([members])
    return groups
