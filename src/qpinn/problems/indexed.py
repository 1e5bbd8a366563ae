"""Expand range keys such as "x[1..100]" into one key for each name. In their values, `i` stands for the index."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from qpinn.arrays import finite_array
from qpinn.errors import InputError, located, quoted
from qpinn.formulas.parser import parse
from qpinn.limits import MAX_SUMMED_TERMS

_RANGE = re.compile(r"(\w+)\[ *([0-9]{1,9}) *(?:\.\. *([0-9]{1,9}) *)?\]")
_INDEX, _SUBSCRIPT = re.compile(r"\bi\b"), re.compile(r"(?<=\w)\[ *i *\]")


def written_out(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A problem's keys with every range expanded. Anything malformed is passed on, for the schema to refuse."""
    keys = dict(keys)
    for section in ("parameters", "domain", "assets", "factors"):
        if isinstance(table := keys.get(section), Mapping):
            keys[section] = _table(section, table, keys.get("parameters"))
    if isinstance(conditions := keys.get("conditions"), list):
        keys["conditions"] = [each for condition in conditions for each in _conditions(condition)]
    if isinstance(market := keys.get("market"), Mapping) and isinstance(pairs := market.get("correlations"), list):
        keys["market"] = {**market, "correlations": [each for pair in pairs for each in _correlations(pair)]}
    return keys


def point_written_out(point: Mapping[str, Any]) -> dict[str, Any]:
    """A query point with every range expanded.

    A range has one value for all its names, or an array whose last axis runs over them. A name given on its own
    overrides a range.
    """
    found: dict[str, Any] = {}
    for key, value in sorted(point.items(), key=lambda pair: -len(_names(pair[0]))):
        if not (names := _names(key).values()):
            continue
        is_one = isinstance(value, str) or not hasattr(value, "__len__") or ".." not in key
        values = [value] * len(names) if is_one else np.moveaxis(finite_array(value, key), -1, 0)
        if len(values) != len(names):
            raise InputError(f"{key}: it has {len(values)} values for {len(names)} names. Give one, or one for each.")
        found |= zip(names, values, strict=True)
    return found | {key: value for key, value in point.items() if not _names(key)}


def _names(key: Any) -> dict[int, str]:
    """The names that a range key stands for, by index. Empty if the key is not a range."""
    if not (match := isinstance(key, str) and _RANGE.fullmatch(key)):
        return {}
    indices = range(int(match[2]), int(match[3] or match[2]) + 1)
    if not 0 < len(indices) <= MAX_SUMMED_TERMS:
        raise InputError(f"{quoted(key)} stands for {len(indices)} names. Give from 1 to {MAX_SUMMED_TERMS:,}.")
    return {index: f"{match[1]}{index}" for index in indices}


def _with_index(value: Any, index: int) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_index(each, index) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_with_index(each, index) for each in value]
    return _INDEX.sub(str(index), _SUBSCRIPT.sub(str(index), value)) if isinstance(value, str) else value


def _table(section: str, table: Mapping[str, Any], parameters: Any) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in table.items():
        with located(section):
            names = _names(key)
        if names and section == "parameters":
            values = _constants(f"{section}.{key}", value, list(names), found)
        else:
            values = [_with_index(value, index) for index in names] or [value]
        if names and isinstance(value, Mapping) and isinstance(start := value.get("start"), str):
            known = parameters if isinstance(parameters, Mapping) else {}
            starts = _constants(f"{section}.{key}.start", start, list(names), known)
            values = [{**each, "start": own} for each, own in zip(values, starts, strict=True)]
        for name, own in zip(names.values() or [key], values, strict=True):
            if name in found:
                raise InputError(f"{section}.{key}: {quoted(name)} is given twice. Keep one of them.")
            found[name] = own
    return found


def _constants(key: str, value: Any, indices: list[int], earlier: Mapping[str, Any]) -> list[Any]:
    """One constant for each index, from a list, a single number, or a formula in `i` and the `earlier` constants."""
    if isinstance(value, str) and _INDEX.search(value):
        known = {name: float(each) for name, each in earlier.items() if isinstance(each, int | float)}
        return [parse(_with_index(value, index), known, key) for index in indices]
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__"):
        return [value] * len(indices)
    if len(value) != len(indices):
        raise InputError(f"{key}: it lists {len(value)} values for {len(indices)} names. Give one for each.")
    return list(value)


def _conditions(condition: Any) -> Iterator[Any]:
    at = condition.get("at") if isinstance(condition, Mapping) else None
    key, ends = next(iter(at.items())) if isinstance(at, Mapping) and len(at) == 1 else (None, None)
    with located("conditions"):
        names = _names(key)
    for index, name in names.items():
        equation = {"equation": _with_index(condition["equation"], index)} if "equation" in condition else {}
        yield {**condition, "at": {name: _with_index(ends, index)}, **equation}
    yield from [condition] * (not names)


def _correlations(entry: Any) -> Iterator[Any]:
    """Expand a correlation entry. Two ranges are paired in order, and a single name with every name of a range."""
    with located("market.correlations"):
        ranges = list(map(_names, entry[:2])) if isinstance(entry, list | tuple) and len(entry) == 3 else []
        if not any(ranges):
            yield entry
            return
        indices = list(ranges[0] or ranges[1])
        sides = [list(names.values()) or [own] * len(indices) for names, own in zip(ranges, entry, strict=False)]
        if len(sides[0]) != len(sides[1]):
            raise InputError(f"{quoted(entry[0])} and {quoted(entry[1])} differ in length. Make them equal.")
    yield from ([*pair, _with_index(entry[2], index)] for index, *pair in zip(indices, *sides, strict=True))
