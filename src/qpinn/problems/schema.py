"""Checking plain data against a schema, with messages that name the key."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, ValidationInfo, model_validator

from qpinn.errors import InputError, quoted, suggest
from qpinn.formulas.expressions import Node
from qpinn.formulas.parser import NAME, parse
from qpinn.problems.domain import Axis
from qpinn.problems.indexed import written_out
from qpinn.values.numbers import as_python_reads
from qpinn.values.quantities import NUMBER, Quantity
from qpinn.values.reader import Reader, read


class Scope(NamedTuple):
    """The names of a problem's parameters, and the values of those that are constants."""

    names: Collection[str] = ()
    constants: Mapping[str, Node] = {}


def as_number(value: Any, kind: Quantity, scope: Scope) -> float:
    if type(value) is float and abs(value) < 1e300:
        return value
    if _is_a_product(value, scope):
        raise ValueError(f"{quoted(value)} is ambiguous, as it ends in a parameter's name. Write the number in full.")
    # The problem checks the range later, as the value may also come from a formula.
    is_nan = isinstance(value, float) and math.isnan(value)
    if is_nan or abs(number := read("", value, kind.within(-math.inf, math.inf))) >= 1e300:
        raise ValueError(f"{quoted(value)} is not a finite number. Write one.")
    return number


def _is_a_product(value: Any, scope: Scope) -> bool:
    """Whether the text ends in a parameter's name, as '2k' does if k is a parameter, and so could mean a product."""
    name = NAME.search(value) if isinstance(value, str) else None
    return name is not None and value[name.start() :].strip() in scope.names


def as_formula(value: Any, kind: Quantity, scope: Scope) -> float | str:
    """Read a number, which may be text such as '2,5%' or '120k'. Other text is returned as it is, as a formula."""
    if not isinstance(value, str):
        if type(value) is not float and not Reader().is_number("", value, kind):
            raise ValueError(f"{quoted(value)} is not a formula. Write a number, or arithmetic in quotes.")
    elif as_python_reads(value) is not None or _is_a_product(value, scope) or not Reader().is_number("", value, kind):
        return value
    return as_number(value, kind, scope)


def as_constant(value: Any, kind: Quantity, scope: Scope) -> float:
    """Evaluate a number, or a formula in the constant parameters."""
    found = parse(as_formula(value, kind, scope), scope.constants, "")
    if not isinstance(found, float) or not math.isfinite(found):
        raise ValueError(f"{quoted(value)} is not a finite number. Correct it.")
    return found


def as_pair(value: Any) -> tuple[Any, Any]:
    if isinstance(value, str | Mapping) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{quoted(value)} is not a pair. Write [low, high].")
    low, high = value
    return low, high


def as_interval(value: Any, kind: Quantity, scope: Scope) -> list[float]:
    low, high = (as_constant(end, kind, scope) for end in as_pair(value))
    if low >= high or math.isclose(low, high, rel_tol=1e-9):
        raise ValueError(f"[{low:g}, {high:g}] is empty. Write [low, high] with low below high.")
    return [low, high]


def as_parameter(value: Any, kind: Quantity, scope: Scope) -> float | list[float]:
    is_ranged = hasattr(value, "__len__") and not isinstance(value, str)
    return as_interval(value, kind, scope) if is_ranged else as_number(value, kind, scope)


@dataclass(frozen=True)
class Typed:
    """The annotation for a key that holds numbers: the `as_...` function that reads it, and their kind of quantity."""

    read: Callable[[Any, Quantity, Scope], Any]
    kind: Quantity = NUMBER

    def __get_pydantic_core_schema__(self, source: Any, handler: Any) -> Any:
        def validate(value: Any, info: ValidationInfo) -> Any:
            return self.read(value, self.kind, info.context or Scope())

        return PlainValidator(validate).__get_pydantic_core_schema__(source, handler)


Number = Annotated[Any, Typed(as_number)]
FormulaText = Annotated[Any, Typed(as_formula)]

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
    def check(cls, data: Any, parameter: Quantity = NUMBER) -> Self:
        """Validate data, or raise an `InputError` that names the key.

        `parameter` is the kind of quantity of the values under `parameters`.
        """
        data = written_out(data) if isinstance(data, Mapping) else data
        try:
            return cls.model_validate(data, context=_scope_of(data, parameter))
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

    def typed_values(self, prefix: str = "") -> Iterator[tuple[str, Any, Quantity]]:
        """Yield the full key, the value and the kind of each `Typed` key that is set, here and in nested tables."""
        for name, about in type(self).model_fields.items():
            if (value := getattr(self, name)) is None:
                continue
            yield from ((prefix + name, value, each.kind) for each in about.metadata if isinstance(each, Typed))
            tables = {f"{name}.{key}": own for key, own in value.items()} if isinstance(value, dict) else {name: value}
            for key, table in tables.items():
                if isinstance(table, Section):
                    yield from table.typed_values(f"{prefix}{key}.")


def _scope_of(data: Any, kind: Quantity) -> Scope:
    """The scope of the parameters. Values that are not numbers are skipped, as validation checks them later."""
    parameters = data.get("parameters") if isinstance(data, Mapping) else None
    if not isinstance(parameters, Mapping):
        return Scope()
    constants = {}
    for name, value in parameters.items():
        with suppress(ValueError):
            constants[name] = as_number(value, kind, Scope(parameters))
    return Scope(parameters, constants)


def declare_parameters(names: dict[str, Node], parameters: Mapping[str, Any]) -> list[Axis]:
    """Declare constants and ranged parameters, and return the axes of the ranged ones."""
    axes = []
    for name, value in parameters.items():
        declare(names, name, value if isinstance(value, float) else name, f"parameters.{name}")
        if not isinstance(value, float):
            low, high = value
            # Use a log coordinate on a wide positive range, as such a parameter usually acts through ratios.
            axes.append(Axis(name, low, high, origin=0.0 if 0 < 3 * low <= high else None))
    return axes


def declare(names: dict[str, Node], name: str, node: Node, key: str) -> None:
    """Add a name that formulas may use. Refuse one that is not a valid identifier, or that is already in use."""
    if not NAME.fullmatch(name):
        hint = (
            "Write a range of names as x[1..5], with numbers for its ends."
            if "[" in name
            else "Use letters, digits and underscores."
        )
        raise InputError(f"{key}: {quoted(name)} cannot appear in a formula. {hint}")
    if name in names:
        raise InputError(f"{key}: the name {quoted(name)} is already in use. Choose another.")
    names[name] = node
