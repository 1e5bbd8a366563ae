"""Arithmetic as plain trees: building, evaluating and differentiating them. Nothing is ever executed as code.

A node is a number, a name, or a tuple of an operation and its arguments.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial, reduce
from itertools import pairwise
from types import ModuleType
from typing import Any

import numpy as np

Node = float | str | tuple[Any, ...]


def add(*terms: Node) -> Node:
    constant = math.fsum(term for term in terms if isinstance(term, float))
    rest = [term for term in terms if not isinstance(term, float)] + [constant] * (constant != 0)
    return ("+", *rest) if len(rest) > 1 else rest[0] if rest else 0.0


def multiply(*given: Node) -> Node:
    factors = [part for f in given for part in (f[1:] if isinstance(f, tuple) and f[0] == "*" and len(f) == 3 else [f])]
    constant = math.prod((factor for factor in factors if isinstance(factor, float)), start=1.0)
    rest = [constant] * (constant != 1) + [factor for factor in factors if not isinstance(factor, float)]
    return constant if constant == 0 or not rest else ("*", *rest) if len(rest) > 1 else rest[0]


def power(base: Node, exponent: Node) -> Node:
    return base if exponent == 1 else 1.0 if exponent == 0 else apply("^", base, exponent)


def apply(name: str, *arguments: Node) -> Node:
    """The node for a function, or its value if all arguments are numbers."""
    node = (name, *arguments)
    return float(evaluate(node, {})) if all(isinstance(argument, float) for argument in arguments) else node


def subtract(left: Node, right: Node) -> Node:
    return add(left, multiply(-1.0, right))


def interpolation(x: Node, knots: Sequence[Node], values: Sequence[Node]) -> Node:
    """Piecewise linear through the knots and flat beyond them. It is undefined where the knots do not ascend."""
    table = [part for pair in zip(knots, values, strict=True) for part in pair]
    if all(isinstance(part, float) for part in table):
        return apply("interp", x, *table)
    passed: list[Node] = [1.0]
    for left, right in pairwise(knots):
        width = subtract(right, left)
        per_width = 1 / width if isinstance(width, float) else power(("sqrt", width), -2.0)
        passed.append(apply("min", apply("max", multiply(subtract(x, left), per_width), 0.0), 1.0))
    # Written as a weighted mean of the values, the result cannot be rounded past one of them, such as a limit of zero.
    return add(*(multiply(y, subtract(*pair)) for y, pair in zip(values, pairwise([*passed, 0.0]), strict=True)))


def _one_minus_square(u: Node) -> Node:
    return add(1.0, multiply(-1.0, u, u))


# Each function of one argument, with its derivative.
_SLOPES: dict[str, Callable[[Node], Node]] = {
    "exp": lambda u: ("exp", u),
    "log": lambda u: power(u, -1.0),
    "log10": lambda u: multiply(1 / math.log(10), power(u, -1.0)),
    "log2": lambda u: multiply(1 / math.log(2), power(u, -1.0)),
    "sqrt": lambda u: multiply(0.5, power(u, -0.5)),
    "sin": lambda u: ("cos", u),
    "cos": lambda u: multiply(-1.0, ("sin", u)),
    "tan": lambda u: power(("cos", u), -2.0),
    "asin": lambda u: power(_one_minus_square(u), -0.5),
    "acos": lambda u: multiply(-1.0, power(_one_minus_square(u), -0.5)),
    "atan": lambda u: power(add(1.0, multiply(u, u)), -1.0),
    "sinh": lambda u: ("cosh", u),
    "cosh": lambda u: ("sinh", u),
    "tanh": lambda u: _one_minus_square(("tanh", u)),
    "asinh": lambda u: power(add(1.0, multiply(u, u)), -0.5),
    "acosh": lambda u: power(add(-1.0, multiply(u, u)), -0.5),
    "atanh": lambda u: power(_one_minus_square(u), -1.0),
    "erf": lambda u: multiply(2 / math.sqrt(math.pi), ("exp", multiply(-1.0, u, u))),
    "erfc": lambda u: multiply(-2 / math.sqrt(math.pi), ("exp", multiply(-1.0, u, u))),
    "abs": lambda u: ("sign", u),
    "sign": lambda u: 0.0,
    "step": lambda u: 0.0,
}
FUNCTIONS = (*_SLOPES, "max", "min", "interp")
ASSOCIATIVE = ("+", "*", "max", "min")


@cache
def operation(name: str, xp: ModuleType) -> Callable[..., Any]:
    """The array function for an operation. The `ASSOCIATIVE` ones take two arguments."""
    if name in ASSOCIATIVE:
        return {"+": operator.add, "*": operator.mul, "max": xp.maximum, "min": xp.minimum}[name]
    if name in ("erf", "erfc"):
        from scipy import special

        return getattr(special, name)
    if name == "step":
        return lambda u: xp.minimum(xp.sign(u) + 1, 1)
    if name == "interp":
        return partial(_look_up, xp)
    if name == "^":
        return _power if xp is np else xp.power
    return getattr(xp, name)


def _look_up(xp: ModuleType, x: Any, *table: float) -> Any:
    """Interpolate in a table, clipped so that rounding cannot pass an extreme value such as a limit of zero."""
    knots, values = np.array(table[::2]), np.array(table[1::2])
    return xp.clip(xp.interp(x, knots, values), values.min(), values.max())


def _power(base: Any, exponent: Any) -> Any:
    """Raise to a power. A small whole power of a long array uses repeated squaring, which is several times faster."""
    is_small = isinstance(exponent, float) and exponent.is_integer() and 0 < abs(exponent) <= 16
    if not (is_small and isinstance(base, np.ndarray) and base.dtype == float and base.size > 256):
        return np.power(base, exponent)
    result = factor = base if exponent > 0 else 1 / base
    for bit in f"{abs(int(exponent)):b}"[1:]:
        result = result * result * factor if bit == "1" else result * result
    return result


def evaluate(node: Node, values: Mapping[str, Any], xp: ModuleType = np) -> Any:
    """The value of a tree, with NaN or infinity where it is undefined."""
    if not isinstance(node, tuple):
        return values[node] if isinstance(node, str) else node
    with np.errstate(all="ignore"):
        return _evaluate(node, values, xp, {})


def _evaluate(node: tuple[Any, ...], values: Mapping[str, Any], xp: ModuleType, known: dict[int, Any]) -> Any:
    """Evaluate a tree, caching each subtree's value in `known`, as derivatives often share subtrees many times over."""
    arguments = []
    for each in node[1:]:
        if not isinstance(each, tuple):
            arguments.append(values[each] if isinstance(each, str) else each)
        else:
            arguments.append(known[id(each)] if id(each) in known else _evaluate(each, values, xp, known))
    function = operation(node[0], xp)
    known[id(node)] = result = reduce(function, arguments) if node[0] in ASSOCIATIVE else function(*arguments)
    return result


def walk(node: Node) -> Iterator[Node]:
    """Yield a tree's nodes, visiting each shared subtree once."""
    pending, seen = [node], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += node[1:] if isinstance(node, tuple) else ()


def names_in(node: Node) -> set[str]:
    return {part for part in walk(node) if isinstance(part, str)}


def substitute(node: Node, replacements: Mapping[str, Node]) -> Node:
    """A tree with names replaced, and with the parts that become constant evaluated."""
    builders: dict[str, Callable[..., Node]] = {"+": add, "*": multiply, "^": power}
    known: dict[int, Node] = {}

    def visit(node: Node) -> Node:
        if not isinstance(node, tuple):
            return replacements.get(node, node) if isinstance(node, str) else node
        if id(node) not in known:
            known[id(node)] = builders.get(node[0], partial(apply, node[0]))(*map(visit, node[1:]))
        return known[id(node)]

    return visit(node)


def to_text(node: Node) -> str:
    """A tree as the text of a formula, at full precision and in a syntax that Python also accepts."""
    if not isinstance(node, tuple):
        return node if isinstance(node, str) else repr(float(node))
    kind, *arguments = node
    texts = [to_text(argument) for argument in arguments]
    if kind not in ("+", "*", "^"):
        return f"{kind}({', '.join(texts)})"
    looser = {"+": (), "*": ("+",), "^": ("+", "*", "^")}[kind]
    for place, argument in enumerate(arguments):
        if (isinstance(argument, tuple) and argument[0] in looser) or (kind == "^" and texts[place][0] == "-"):
            texts[place] = f"({texts[place]})"
    return {"+": " + ", "*": "*", "^": "**"}[kind].join(texts).replace("+ -", "- ")


def differentiate(node: Node, name: str) -> Node:
    """The partial derivative of a tree. At a kink it is the mean of the two one-sided derivatives."""
    known: dict[int, Node] = {}

    def visit(node: Node) -> Node:
        if not isinstance(node, tuple):
            return float(node == name)
        if id(node) not in known:
            known[id(node)] = _chain_rule(node, [visit(argument) for argument in node[1:]])
        return known[id(node)]

    return visit(node)


def gradient(node: Node, names: Sequence[str]) -> list[Node]:
    """The partial derivative in each name. Each term of a sum is differentiated only in the names that it contains."""
    if isinstance(node, tuple) and node[0] == "*" and len(node) == 3 and isinstance(node[1], float):
        return [multiply(node[1], slope) for slope in gradient(node[2], names)]
    if not (isinstance(node, tuple) and node[0] == "+"):
        return [differentiate(node, name) for name in names]
    slopes: dict[str, list[Node]] = {name: [] for name in names}
    for term in node[1:]:
        own = sorted(names_in(term) & slopes.keys())
        for name, slope in zip(own, gradient(term, own), strict=True):
            slopes[name].append(slope)
    return [add(*each) for each in slopes.values()]


def _chain_rule(node: tuple[Any, ...], slopes: list[Node]) -> Node:
    kind, *arguments = node
    if all(slope == 0 for slope in slopes):
        return 0.0
    if kind == "+":
        return add(*slopes)
    if kind == "*":
        return add(*(multiply(*arguments[:k], s, *arguments[k + 1 :]) for k, s in enumerate(slopes) if s != 0))
    if kind == "^":
        base, exponent = arguments
        through_base = multiply(exponent, power(base, add(exponent, -1.0)), slopes[0]) if slopes[0] != 0 else 0.0
        return add(through_base, multiply(node, apply("log", base), slopes[1]) if slopes[1] != 0 else 0.0)
    if kind == "interp":
        knots, values = arguments[1::2], arguments[2::2]
        turns = np.diff(np.diff(values) / np.diff(knots), prepend=0, append=0).tolist()
        ramps = (multiply(turn / 2, ("sign", subtract(arguments[0], k))) for k, turn in zip(knots, turns, strict=True))
        return multiply(add(*ramps), slopes[0])
    if kind in ("max", "min"):
        # max(a, b) = (a + b + |a - b|)/2
        side = multiply(0.5 if kind == "max" else -0.5, ("sign", subtract(*arguments)))
        return add(multiply(add(0.5, side), slopes[0]), multiply(add(0.5, multiply(-1.0, side)), slopes[1]))
    return multiply(_SLOPES[kind](arguments[0]), slopes[0])


def operands(node: Node, name: str) -> list[Node]:
    """The operands of the operation `name`, with nested uses flattened: max(a, max(b, c)) gives [a, b, c]."""
    if not (isinstance(node, tuple) and node[0] == name):
        return [node]
    return [operand for part in node[1:] for operand in operands(part, name)]
