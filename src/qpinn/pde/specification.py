"""The schema of a PDE problem file."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, StrictBool, model_validator

from qpinn.arrays import finite_array
from qpinn.errors import choose, quoted
from qpinn.limits import MAX_UNKNOWNS
from qpinn.problems.schema import (
    FormulaText,
    Number,
    Scope,
    Section,
    Typed,
    as_constant,
    as_formula,
    as_interval,
    as_parameter,
)
from qpinn.values.quantities import Quantity

PYTHON_FUNCTION = "(a Python function)"
"""The text that a saved solution stores in place of an equation that was given as a Python function."""


def _as_equation(value: Any, *_: Any) -> Any:
    if not isinstance(value, str) and not callable(value):
        raise ValueError(f'{quoted(value)} is not an equation. Write one in quotes, such as "u_t = u_xx".')
    return value


def _as_axis(value: Any, kind: Quantity, scope: Scope) -> dict[str, Any]:
    keys = dict(value) if isinstance(value, Mapping) else {"range": value}
    for key in keys:
        choose("key", key, ("range", "scale"))
    interval = as_interval(keys.get("range"), kind, scope)
    scale = choose("scale", keys.get("scale", "linear"), ("linear", "log"))
    if scale == "log" and interval[0] <= 0:
        raise ValueError(f"a log scale cannot start at {interval[0]:g}. Start above zero.")
    return {"range": interval, "scale": scale}


def _as_place(value: Any, kind: Quantity, scope: Scope) -> Any:
    def worked_out(ends: Any) -> Any:
        if isinstance(ends, list | tuple):
            return list(map(worked_out, ends))
        return as_constant(ends, kind, scope) if isinstance(ends, str) else ends

    if isinstance(value, Mapping) and value:
        return {name: finite_array(worked_out(ends), name, 1).tolist() for name, ends in value.items()}
    if not isinstance(value, str):
        raise ValueError(
            f'{quoted(value)} is not a face. Write {{ x = 0 }}, {{ x = [0, 1] }}, "boundary" or the name of a wall.'
        )
    return value


def _as_name(value: Any, *_: Any) -> str:
    if not isinstance(value, str):
        raise ValueError(f"{quoted(value)} is not text. Write it in quotes.")
    return value


def _as_exact(value: Any, kind: Quantity, scope: Scope) -> Any:
    return None if value is None else as_formula(value, kind, scope)


def _one_or_more(check: Callable[[Any, Quantity, Scope], Any]) -> Typed:
    def checked(value: Any, kind: Quantity, scope: Scope) -> Any:
        if not isinstance(value, list | tuple):
            return check(value, kind, scope)
        if not 0 < len(value) <= MAX_UNKNOWNS:
            raise ValueError(f"it has {len(value)} entries. Give from 1 to {MAX_UNKNOWNS}.")
        return [check(each, kind, scope) for each in value]

    return Typed(checked)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


Equation = Annotated[Any, Typed(_as_equation)]


class EquationSpec(Section):
    unknown: Annotated[Any, _one_or_more(_as_name)] = "u"
    equation: Annotated[Any, _one_or_more(_as_equation)]
    exact: Annotated[Any, _one_or_more(_as_exact)] = None
    wanted: dict[str, Annotated[Any, Typed(as_constant)]] = Field(default_factory=dict)


class ConditionSpec(Section):
    at: Annotated[Any, Typed(_as_place)]
    equation: Equation = None
    periodic: StrictBool = False
    name: str | None = None

    @model_validator(mode="after")
    def _is_one_kind(self) -> Self:
        if self.periodic == (self.equation is not None):
            raise ValueError("it needs either an equation or periodic = true. Give exactly one.")
        return self


class PDESpec(Section):
    parameters: dict[str, Annotated[Any, Typed(as_parameter)]] = Field(default_factory=dict)
    unknowns: dict[str, Number] = Field(default_factory=dict)
    pde: EquationSpec
    domain: dict[str, Annotated[Any, Typed(_as_axis)]] = Field(min_length=1)
    walls: dict[str, FormulaText] = Field(default_factory=dict)
    conditions: list[ConditionSpec] = Field(default_factory=list)
    data: dict[str, Annotated[Any, PlainValidator(lambda values: finite_array(values, "values", 1).tolist())]] = Field(
        default_factory=dict
    )
    weights: dict[str, Number] = Field(default_factory=dict)
