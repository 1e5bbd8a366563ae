"""Validate and broadcast the points of a user's query, and give the answers the same shape and labels."""

import logging
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.errors import InputError, choose, located, quoted, suggest
from qpinn.problems.base import Problem
from qpinn.problems.domain import describe_point, labelled, some_of
from qpinn.problems.indexed import point_written_out
from qpinn.values.lists import split_pairs
from qpinn.values.reader import Reader


class Query:
    """The validated points of one request. `columns` holds one flat array for each of the problem's variables."""

    def __init__(self, problem: Problem, table: Any, named: Mapping[str, Any]) -> None:
        if table is not None and not hasattr(table, "items"):
            raise InputError(f"Give the point by name, as in {some_of([f'{name}=...' for name in problem.ranges])}.")
        given = {**problem.defaults, **point_written_out({**dict(() if table is None else table.items()), **named})}
        for name in given:
            if name not in problem.ranges:
                raise InputError(f"The problem has no variable {quoted(name)}. {suggest(str(name), problem.ranges)}")
        index, given = _shared_index(given), {name: read_typed(problem, name, value) for name, value in given.items()}
        arrays = {
            name: _checked(name, given, *interval, name in problem.shares) for name, interval in problem.ranges.items()
        }
        try:
            self.shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
            raise InputError(f"The shapes {shapes} do not broadcast. Give arrays of matching lengths.") from None
        self.columns = {name: np.broadcast_to(array, self.shape).ravel() for name, array in arrays.items()}
        self.index, self._labels = index if len(self.shape) == 1 else None, problem.labels

    def __len__(self) -> int:
        return int(np.prod(self.shape))

    def label(self, answer: Any, name: str = "") -> Any:
        """Give answers the form of the query: floats, arrays of its shape, or pandas objects on its index."""
        if isinstance(answer, list):
            return [self.label(part, name) for part in answer]
        if isinstance(answer, dict):
            parts = {key: self.label(part, key) for key, part in answer.items()}
            if name and self.index is not None and all(isinstance(part, np.ndarray) for part in answer.values()):
                return sys.modules["pandas"].DataFrame(answer, index=self.index)
            return parts
        if not (finite := np.isfinite(answer)).all():
            where = describe_point(labelled(self.columns, self._labels), int(finite.argmin()))
            raise InputError(f"At {where}, '{name}' is not a finite number. Ask at a less extreme point.")
        if self.index is not None:
            return sys.modules["pandas"].Series(answer, index=self.index, name=name)
        return answer.reshape(self.shape) if self.shape else answer[0].item()


def read_typed(problem: Problem, name: str, value: Any, decimal: str | None = None) -> Any:
    """A variable's value, or list of values, with text such as '20%' or '120k' converted to numbers."""
    if name in problem.labels:
        return _places(name, value, problem.labels[name])
    if isinstance(value, list | tuple) and any(isinstance(each, str) for each in value):
        return [read_typed(problem, name, each, decimal) for each in value]
    if not isinstance(value, str):
        return value
    kind = problem.kind_of(name)
    # A plan refuses 1.500 as ambiguous. Wealth in a query is often near 1, so here the point is a decimal point.
    number = Reader(decimal or ("." if kind.unit.is_large else None)).number(name, value, kind)
    if kind.unit.is_large and decimal is None and re.fullmatch(r"[1-9][0-9]{1,2}\.[0-9]00", value.strip()):
        warning = "%s: %s is read as %g. If its point marks thousands, leave that out."
        logging.getLogger("qpinn").warning(warning, name, value.strip(), number)
    return number


def parse_point(text: str, problem: Problem, decimal: str | None = None) -> dict[str, float]:
    """Parse a point written as 't=0,x=1'."""
    if "" in (pairs := split_pairs("at", [text])):
        raise InputError(f"--at: {quoted(pairs[''])} is not name=number. Write, for example, t=0,x=1.5.")
    with located("--at"):
        return {name: read_typed(problem, name, value, decimal) for name, value in point_written_out(pairs).items()}


def _places(name: str, value: Any, labels: Sequence[str]) -> Any:
    """The indices of a discrete variable's values, which may be given by name or as indices from zero."""
    given = np.asarray(value)
    if given.dtype.kind in "iuf" and np.isin(given, range(len(labels))).all():
        places = np.unique(given).tolist() if given.dtype.kind != "f" else []
        if clashes := [place for place in places if str(place) in labels and labels[place] != str(place)]:
            raise InputError(f"{name}: {clashes[0]} is the place of one and the name of another. Give a name, as text.")
        return value
    distinct, back = np.unique(given.astype(str), return_inverse=True)
    places = np.array([labels.index(choose(name, each, labels)) for each in distinct.tolist()], float)
    return places[back].reshape(given.shape)[()]


def each_array(function: Callable[..., Any], *answers: Any) -> Any:
    """Apply a function to the matching arrays of several nested answers."""
    if isinstance(answers[0], dict):
        return {name: each_array(function, *(each[name] for each in answers)) for name in answers[0]}
    if isinstance(answers[0], list):
        return [each_array(function, *parts) for parts in zip(*answers, strict=True)]
    return function(*answers)


def _checked(name: str, given: Mapping[str, Any], low: float, high: float, is_share: bool) -> Array:
    allowed = f"above {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
    if name not in given:
        raise InputError(f"{name}: no value was given. Give one {allowed}.")
    try:
        values = np.asarray(given[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name}: {quoted(given[name])} is not a number. Give one {allowed}.") from None
    if high == np.inf:
        inside = (values > low) & (values < high)
    else:
        # Allow for rounding error in an end that was computed, as by a sum of steps.
        slack = 1e-12 * (high - low)
        inside = (values >= low - slack) & (values <= high + slack)
    if not inside.all():
        raise InputError(
            f"{name} = {values[~inside].flat[0]:.10g} is outside the solved range. Give a value {allowed}"
            f"{'' if high == np.inf or is_share else ', or solve again with a wider range'}."
        )
    return values.clip(low, high)


def _shared_index(given: Mapping[str, Any]) -> Any:
    # If pandas was never imported, nothing here can be a Series.
    pandas = sys.modules.get("pandas")
    indices = {name: value.index for name, value in given.items() if pandas and isinstance(value, pandas.Series)}
    first = next(iter(indices.values()), None)
    if not all(index.equals(first) for index in indices.values()):
        raise InputError(f"The series {', '.join(indices)} have different labels. Align them first.")
    return first
