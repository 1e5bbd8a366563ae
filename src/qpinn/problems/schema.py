"""Checking plain data against a schema, with messages that name the key."""

import math
import numbers
from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator

from qpinn.errors import InputError, quoted, suggest
from qpinn.formulas.expressions import Node
from qpinn.formulas.parser import NAME, parse
from qpinn.problems.domain import Axis


def as_number(value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{quoted(value)} is not a number. Write one, without quotes.")
    if not -1e300 < value < 1e300:  # type: ignore[operator]
        raise ValueError(f"{quoted(value)} is not a finite number. Write one.")
    return float(value)


def as_formula(value: Any) -> float | str:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ValueError(f"{quoted(value)} is not a formula. Write a number, or arithmetic in quotes.")
    return as_number(value)


def as_pair(value: Any) -> tuple[Any, Any]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{quoted(value)} is not a pair. Write [low, high].")
    low, high = value
    return low, high


def as_interval(value: Any) -> list[float]:
    low, high = map(as_number, as_pair(value))
    if low >= high or math.isclose(low, high, rel_tol=1e-9):
        raise ValueError(f"[{low:g}, {high:g}] is empty. Write [low, high] with low below high.")
    return [low, high]


def _as_parameter(value: Any) -> float | list[float]:
    return as_interval(value) if hasattr(value, "__len__") and not isinstance(value, str) else as_number(value)


Number = Annotated[Any, PlainValidator(as_number)]
FormulaText = Annotated[Any, PlainValidator(as_formula)]
Interval = Annotated[Any, PlainValidator(as_interval)]
Parameter = Annotated[Any, PlainValidator(_as_parameter)]

_REMEDIES = {
    "missing": "this key is required. Add it.",
    "dict_type": "{} is not a table. Write it as a [section] of keys.",
    "model_type": "{} is not a table. Write it as a [section] of keys.",
    "list_type": "{} is not a list. Write it in [brackets].",
    "bool_type": "{} is not true or false. Write one of them, without quotes.",
    "string_type": "{} is not text. Write it in quotes.",
    "too_short": "it is empty. Add at least one entry.",
}


class Section(BaseModel):
    """A table of a file. An unknown key is an error that suggests the nearest known one."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {quoted(key)}. {suggest(str(key), cls.model_fields)}")
        return data

    @classmethod
    def check(cls, data: Any) -> Self:
        try:
            return cls.model_validate(data)
        except ValidationError as failure:
            error = failure.errors()[0]
            key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in error["loc"])[1:]
            if error["type"] == "value_error":
                reason = str(error["ctx"]["error"])
            else:
                reason = _REMEDIES.get(
                    error["type"], "{} is refused: " + error["msg"].replace("{", "").replace("}", "")
                )
                reason = reason.format(quoted(error["input"]))
            raise InputError(f"{key}: {reason}" if key else reason) from None


def with_constant_ends(keys: Mapping[str, Any], *paths: str) -> Any:
    """A problem's keys, with the formulas worked out that stand for an end at these paths or in a parameter's range."""
    parameters = keys.get("parameters") if isinstance(keys.get("parameters"), Mapping) else {}
    names: dict[str, Node] = {
        k: float(v) for k, v in (parameters or {}).items() if isinstance(v, int | float) and abs(v) < 1e300
    }

    def number(value: Any, key: str) -> Any:
        if not isinstance(value, str):
            return value
        if not isinstance(found := parse(value, names, key), float) or not math.isfinite(found):
            raise InputError(f"{key}: {quoted(value)} is not a finite number. Correct it.")
        return found

    def visit(value: Any, path: list[str], key: str) -> Any:
        if not path:
            if isinstance(value, list | tuple):
                return [number(each, key) for each in value]
            return number(value, key) if ".at." in key else value
        if isinstance(value, Mapping):
            return {
                k: visit(v, path[1:], f"{key}.{k}".lstrip(".")) if path[0] in ("*", k) else v for k, v in value.items()
            }
        if isinstance(value, list | tuple) and key == "conditions":
            return [visit(each, path[1:], f"{key}[{place}]") for place, each in enumerate(value, 1)]
        return value

    for path in ("parameters.*", *paths):
        keys = visit(keys, path.split("."), "")
    return keys


def declare_parameters(names: dict[str, Node], parameters: Mapping[str, Any]) -> list[Axis]:
    """Declare constants and ranged parameters, and return the axes of the ranged ones."""
    axes = []
    for name, value in parameters.items():
        declare(names, name, value if isinstance(value, float) else name, f"parameters.{name}")
        if not isinstance(value, float):
            low, high = value
            # Over a wide positive range, a parameter usually acts through its ratios.
            axes.append(Axis(name, low, high, origin=0.0 if 0 < 3 * low <= high else None))
    return axes


def declare(names: dict[str, Node], name: str, node: Node, key: str) -> None:
    """Add a name that formulas may use, refusing one that they could not spell or that is taken."""
    if not NAME.fullmatch(name):
        raise InputError(f"{key}: {quoted(name)} cannot appear in a formula. Use letters, digits and underscores.")
    if name in names:
        raise InputError(f"{key}: the name {quoted(name)} is already in use. Choose another.")
    names[name] = node
