"""Reads a plan's options as users name and type them in what-ifs, household files and books of clients."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from qpinn.errors import InputError, quoted, suggest
from qpinn.planning.bills import listed
from qpinn.planning.household import LISTS
from qpinn.planning.real_market import WITHOUT_FILES

OF_THE_MARKET = (*WITHOUT_FILES, "exclude", "max_weight", "predictor", "start", "end", "values", "sheet")
NONE = "none"
_TRUTHS = dict.fromkeys(("true", "yes", "1"), True) | dict.fromkeys(("false", "no", "0"), False)


def option_named(typed: str, known: Collection[str]) -> str:
    """Return an option's name in Python, given that name or the option's flag."""
    name = re.sub(r"[ -]+", "_", typed.strip().lstrip("-").casefold())
    name = {one: many for many, one in (*LISTS.items(), ("what_ifs", "what_if"))}.get(name, name)
    if name not in known:
        raise InputError(f"{quoted(typed.strip())} is not an option of a plan. {suggest(name, known)}")
    return name


def from_text(name: str, value: Any) -> Any:
    """Convert the text of a list, dict or true/false option to what `plan` takes. Semicolons separate a list's entries.
    Any other value is returned as it is."""
    if not isinstance(value, str):
        return value
    if name == "pension_follows_income":
        return _TRUTHS.get(value.casefold(), value)
    entries = [each.strip() for each in value.split(";") if each.strip()]
    if name == "expect":
        return {asset.strip(): figure for asset, _, figure in (each.rpartition("=") for each in entries)}
    if name in ("assets", "exclude", "predictor"):
        return [each.strip() for each in re.split("[;,]", value)]
    return entries if name in (*LISTS, "what_ifs") else value


def joined(name: str, old: Any, new: Any) -> Any:
    """Combine an option's old and new values. A list is extended, but an entry `NONE` discards all before it. `expect`
    is merged, and any other option is replaced."""
    if name == "expect" and isinstance(new, Mapping):
        return {**(old or {}), **new}
    if name not in LISTS:
        return new
    entries = [*listed(old), *listed(new)]
    removals = [place for place, each in enumerate(entries) if each == NONE]
    return entries[removals[-1] :] if removals else entries


def updated(options: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    found = {**options, **{name: joined(name, options.get(name), value) for name, value in changes.items()}}
    return found | {name: [each for each in found[name] if each != NONE] for name in changes.keys() & LISTS}
