"""Interval arithmetic: bounds on a formula that hold everywhere in a box, and not only at sampled points."""

import math
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, evaluate

Interval = tuple[Any, Any]
"""Lower and upper bounds, as numbers or as arrays with one entry for each box."""

# The domains of the functions that are not defined everywhere. Any function that `_apply` does not treat specially is
# monotone on its domain.
_DOMAINS = dict.fromkeys(("log", "log10", "log2", "sqrt"), (0, math.inf)) | {"acosh": (1, math.inf)}
_DOMAINS |= dict.fromkeys(("asin", "acos", "atanh"), (-1, 1))
_PEAKS = {"sin": math.pi / 2, "cos": 0.0}


def enclose(node: Node, boxes: Mapping[str, Interval]) -> Interval:
    """Bounds on a formula over each box, valid up to rounding. They can be loose if a variable appears twice."""
    if not isinstance(node, tuple):
        return boxes[node] if isinstance(node, str) else (node, node)
    with np.errstate(all="ignore"):
        low, high = _apply(node, [enclose(part, boxes) for part in node[1:]])
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def _apply(node: tuple[Any, ...], parts: list[Interval]) -> Interval:
    name, (low, high) = node[0], parts[0]
    if name in ("+", "max", "min"):
        lower, upper = (_at(name, *ends) for ends in zip(*parts, strict=True))
        return lower, upper
    if name == "*":
        return reduce(_product, parts)
    if name == "^":
        return _power(parts[0], node[2], parts[1])
    if name == "interp":
        knots = [np.clip(knot, low, high) for knot in node[2::2]]
        return _hull(*(_at(name, each, *node[2:]) for each in (low, high, *knots)))
    if name in _PEAKS:
        lower, upper = _hull(_at(name, low), _at(name, high))
        has_peak, has_trough = (_meets(low, high, _PEAKS[name] + shift, 2 * math.pi) for shift in (0, math.pi))
        return np.where(has_trough, -1, lower), np.where(has_peak, 1, upper)
    if name == "tan":
        has_pole = _meets(low, high, math.pi / 2, math.pi)
        return np.where(has_pole, -np.inf, np.tan(low)), np.where(has_pole, np.inf, np.tan(high))
    places = (low, high, np.clip(0, low, high)) if name in ("abs", "cosh") else (low, high)
    return _hull(*(_at(name, np.clip(each, *_DOMAINS.get(name, (-math.inf, math.inf)))) for each in places))


def _at(name: str, *arguments: Any) -> Any:
    names = {str(place): argument for place, argument in enumerate(arguments)}
    return evaluate((name, *names), names)


def _hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _meets(low: Array, high: Array, place: float, period: float) -> Array:
    return np.asarray(np.ceil((low - place) / period) <= (high - place) / period)


def _product(left: Interval, right: Interval) -> Interval:
    """The product of two intervals. Zero times an infinite bound counts as zero."""
    return _hull(*(np.where((a == 0) | (b == 0), 0.0, np.multiply(a, b)) for a in left for b in right))


def _power(base: Interval, exponent: Node, exponents: Interval) -> Interval:
    low, high = (np.asarray(each, float) for each in base)
    if not (isinstance(exponent, float) and exponent.is_integer()):
        # Such a power is defined only for a positive base, and is then monotone in each argument.
        return _hull(*(each.clip(0) ** power for each in (low, high) for power in exponents))
    lower, upper = _hull(*(each**exponent for each in (low, high, np.clip(0, low, high))))
    return np.where((exponent < 0) & (exponent % 2 == 1) & (low < 0) & (high >= 0), -np.inf, lower), upper
