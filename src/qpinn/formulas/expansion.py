"""A polynomial formula's degrees and its monomials."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np

from qpinn.arrays import Array, Order, order_of
from qpinn.errors import InputError
from qpinn.formulas.expressions import Node
from qpinn.limits import MAX_DEGREE, MAX_RANK

Monomials = dict[Order, float]


def degrees_of(node: Node, variables: Sequence[str]) -> Array:
    """An upper bound on the degree in each variable. Raises `InputError` if the formula is not a polynomial."""
    if not isinstance(node, tuple):
        return np.array([int(node == name) for name in variables])
    operation, *arguments = node
    if operation in ("+", "*"):
        parts = np.array([degrees_of(argument, variables) for argument in arguments])
        degrees = parts.max(axis=0) if operation == "+" else parts.sum(axis=0)
    elif operation == "^" and isinstance(power := arguments[1], float) and power.is_integer() and power >= 0:
        degrees = degrees_of(arguments[0], variables) * int(power)
    else:
        culprit = "a division by a variable, or a power that is not a whole number," if operation == "^" else operation
        raise InputError(
            f"polynomial: {culprit} has no place in one. Use +, -, * and whole powers; from Python, "
            "qpinn.compile also approximates a function."
        )
    if degrees.max() > MAX_DEGREE:
        raise InputError(f"polynomial: its degree {degrees.max()} is past the limit of {MAX_DEGREE}. Lower it.")
    return degrees


def monomials_of(node: Node, variables: Sequence[str]) -> Monomials:
    """The coefficient of each product of powers, for a tree that `degrees_of` accepts."""
    if isinstance(node, str):
        return {order_of(len(variables), variables.index(node)): 1.0}
    if not isinstance(node, tuple):
        return {order_of(len(variables)): node}
    operation, *arguments = node
    if operation == "^":
        return reduce(_product, [monomials_of(arguments[0], variables)] * int(arguments[1]))
    return reduce(_sum if operation == "+" else _product, (monomials_of(each, variables) for each in arguments))


def _sum(left: Monomials, right: Monomials) -> Monomials:
    return within_limit(left | {powers: left.get(powers, 0.0) + value for powers, value in right.items()})


def _product(left: Monomials, right: Monomials) -> Monomials:
    result: Monomials = defaultdict(float)
    for own, value in left.items():
        for other, factor in right.items():
            result[tuple(a + b for a, b in zip(own, other, strict=True))] += value * factor
        within_limit(result)
    return dict(result)


def within_limit(terms: Monomials) -> Monomials:
    if len(terms) > MAX_RANK:
        raise InputError(
            f"polynomial: it expands to more than the limit of {MAX_RANK} terms. Write it as a short sum of products, "
            "and use the tensor construction."
        )
    return terms
