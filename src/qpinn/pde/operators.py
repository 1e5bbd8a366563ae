"""Differential operators in the unknown functions, built from a formula or from a JAX function.

In an expression tree, each derivative in the model's coordinates is a name that a user's formula cannot contain.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from qpinn.arrays import Array, Order, Orders, namespace, order_of
from qpinn.errors import InputError, quoted
from qpinn.formulas.breakpoints import switches
from qpinn.formulas.expressions import (
    Node,
    add,
    differentiate,
    evaluate,
    gradient,
    multiply,
    names_in,
    operands,
    power,
    substitute,
    walk,
)
from qpinn.formulas.parser import Parser
from qpinn.formulas.program import Program
from qpinn.limits import MAX_DERIVATIVE_ORDER
from qpinn.problems.domain import Axis

_MARK = "d:"
_TRACED_POINTS = 1024


def name_of(order: Order, unknown: int) -> str:
    return _MARK + ",".join(map(str, (unknown, *order)))


def derivatives_in(node: Node) -> tuple[Orders, tuple[int, ...]]:
    """The orders of the derivatives in a tree, and the index of the unknown that each is taken of."""
    found = sorted(tuple(map(int, name[len(_MARK) :].split(","))) for name in names_in(node) if name.startswith(_MARK))
    return tuple(each[1:] for each in found), tuple(each[0] for each in found)


def orders_in(node: Node) -> Orders:
    return derivatives_in(node)[0]


class Calculus:
    """Resolves the names that an equation may use, such as u_xx, and differentiates expressions in them.

    `normal` is the outward unit normal of the place where the equation holds, if that place has one.
    """

    def __init__(
        self,
        unknowns: Sequence[str],
        axes: Sequence[Axis],
        inputs: int,
        names: Mapping[str, Node],
        normal: Sequence[Node] | None = None,
    ) -> None:
        self.axes, self.names, self._normal = axes, names, normal
        self.values: dict[str, Node] = {name: name_of(order_of(inputs), k) for k, name in enumerate(unknowns)}

    def derivative(self, node: Node, axis: int) -> Node:
        """The total derivative along a variable of the domain."""
        variable = self.axes[axis]
        per_coordinate = 1.0 if variable.origin is None else power(variable.name, -1.0)
        terms = [differentiate(node, variable.name)]
        for order, unknown in zip(*derivatives_in(node), strict=True):
            if sum(order) == MAX_DERIVATIVE_ORDER:
                raise InputError(f"a derivative is past the limit of order {MAX_DERIVATIVE_ORDER}. Lower it.")
            higher = tuple(count + (place == axis) for place, count in enumerate(order))
            slope = differentiate(node, name_of(order, unknown))
            terms.append(multiply(slope, per_coordinate, name_of(higher, unknown)))
        return add(*terms)

    def lookup(self, name: str) -> Node | None:
        """The tree for u, u_xx, u_n or n_x; None for any other name."""
        if name in self.values:
            return self.values[name]
        for stem in self.stems(name):
            node, suffix = self.values[stem], name[len(stem) + 1 :]
            if (axes := self._spell(suffix)) is not None:
                return reduce(self.derivative, axes, node)
            if suffix == "n" and self._normal:
                return add(*(multiply(by, self.derivative(node, a)) for a, by in enumerate(self._normal) if by != 0))
        return dict(zip((f"n_{axis.name}" for axis in self.axes), self._normal or (), strict=False)).get(name)

    def stems(self, name: str) -> list[str]:
        """The unknowns that this name looks like a derivative of, the longest first."""
        return sorted((each for each in self.values if name[:-1].startswith(f"{each}_")), key=len, reverse=True)

    def _spell(self, suffix: str, depth: int = 0) -> list[int] | None:
        if not suffix or depth > MAX_DERIVATIVE_ORDER:
            return []
        for place, axis in sorted(enumerate(self.axes), key=lambda pair: -len(pair[1].name)):
            if suffix.startswith(axis.name) and (rest := self._spell(suffix[len(axis.name) :], depth + 1)) is not None:
                return [place, *rest]
        return None


class _EquationParser(Parser):
    def __init__(self, text: str, calculus: Calculus, key: str) -> None:
        super().__init__(text, calculus.names, key)
        self._calculus = calculus
        self.densities: set[int] = set()
        self.jumps: dict[str, tuple[int, list[Node]]] = {}
        """For each derivative of a formula that jumps, under its placeholder name: the axis, and the expressions that
        were differentiated, from the last back to the formula itself."""

    def equation(self) -> Node:
        left = self.sum()
        if not self.take("="):
            self.expect("")
            return left
        self.take("=")
        return add(left, multiply(-1.0, self.formula()))

    def name(self, name: str) -> Node:
        try:
            found = None if name in self._calculus.names else self._calculus.lookup(name)
        except InputError as error:
            self.refuse(str(error))
        if found is None and name not in self._calculus.names and self._calculus.stems(name):
            self.refuse(f"{quoted(name)} is no derivative along a variable of the domain. Check the letters.")
        return super().name(name) if found is None else found

    def call(self, name: str) -> Node:
        """Parse a function call, including diff(expression, x), diff(u, x, 2) and diff(u, x, y)."""
        if name != "diff":
            return super().call(name)
        node, variables = self.sum(), [axis.name for axis in self._calculus.axes]
        along: list[int] = []
        while self.take(","):
            if (argument := self.sum()) in variables:
                along.append(variables.index(argument))
            elif along and argument in range(1, MAX_DERIVATIVE_ORDER + 1):
                along += along[-1:] * (int(argument) - 1)  # type: ignore[arg-type]
            else:
                along = []
                break
        if not 0 < len(along) <= MAX_DERIVATIVE_ORDER:
            self.refuse(f"diff needs variables of the domain, up to order {MAX_DERIVATIVE_ORDER}. Write diff(u, x, 2).")
        self.expect(")")
        jumping = {axis for axis in along if _jumps(node, self._calculus, axis)}
        if names_in(node) & self.jumps.keys() or (jumping and len(set(along)) > 1):
            self.refuse("a formula that jumps has derivatives in one variable only. Write them as diff(f, x, 2).")
        if along.count(along[0]) == 2 and orders_in(node) and variables[along[0]] in names_in(node):
            self.densities.add(along[0])
        taken = []
        try:
            for axis in along:
                taken.append(node)
                node = self._calculus.derivative(node, axis)
        except InputError as error:
            self.refuse(str(error))
        if not jumping:
            return node
        self.jumps[mark := f"jump:{len(self.jumps)}"] = along[0], taken[::-1]
        return add(node, mark)


def _jumps(node: Node, calculus: Calculus, axis: int) -> list[Node]:
    return [s for s in switches([node], jumps_only=True) if calculus.axes[axis].name in names_in(s) or orders_in(s)]


class Flux(NamedTuple):
    """An operator that must stay continuous along `axis` where one of `jumps` changes sign.

    Otherwise its derivative would put a delta function in the equation.
    """

    axis: int
    operator: "Operator"
    jumps: list[Node]


def _from_text(text: str, calculus: Calculus, key: str) -> "Operator":
    parser = _EquationParser(text, calculus, key)
    marked = parser.equation()
    unmarked: dict[str, Node] = dict.fromkeys(parser.jumps, 0.0)
    operator = FormulaOperator(substitute(marked, unmarked) if unmarked else marked)
    fluxes = []
    for axis in sorted({axis for axis, _ in parser.jumps.values()}):
        own = {mark: taken for mark, (other, taken) in parser.jumps.items() if other == axis}
        factors = [substitute(differentiate(marked, mark), unmarked) for mark in own]
        # Divide out a factor that all terms share, such as a heat capacity, as its jumps do not affect the flux.
        shares = [1.0, *(multiply(factor, power(factors[0], -1.0)) for factor in factors[1:])]
        jumps = [jump for taken in own.values() for jump in _jumps(taken[-1], calculus, axis)]
        for level in range(max(map(len, own.values()))):
            terms = [
                multiply(by, *taken[level : level + 1])
                for by, taken in zip(shares, own.values(), strict=True)
                if level < len(taken)
            ]
            fluxes.append(Flux(axis, FormulaOperator(add(*terms)), jumps))
    operator.fluxes, operator.densities = tuple(fluxes), frozenset(parser.densities)
    return operator


class Operator(ABC):
    """The left side minus the right side of an equation."""

    orders: Orders
    unknowns: tuple[int, ...]
    traceable = False
    fluxes: tuple[Flux, ...] = ()
    densities: frozenset[int] = frozenset()
    """The axes along which the equation is in Fokker-Planck form, with the diffusion coefficient inside diff."""

    @abstractmethod
    def __call__(self, values: Mapping[str, Any], derivatives: Array) -> tuple[Array, Array]:
        """The operator's value (N,) and its slopes (orders, N), given the variables and the derivatives in `orders`."""

    def switches(self) -> list[Node]:
        """Formulas in the variables, at whose zeros the operator has a kink or a jump."""
        return []


def operator_of(equation: str | Callable[..., Any], calculus: Calculus, key: str) -> Operator:
    if isinstance(equation, str):
        operator = _from_text(equation, calculus, key)
    else:
        operator = _FunctionOperator(equation, calculus, key)
    if not all(flux.operator.orders for flux in operator.fluxes):
        raise InputError(f"{key}: the derivative of a jump is a point source. Write a narrow bump in its place.")
    if not operator.orders:
        named = " or ".join(f"'{name}'" for name in calculus.values)
        raise InputError(f"{key}: it does not involve the unknown {named}. Correct it, or pde.unknown.")
    return operator


def periodic_operator(calculus: Calculus, unknown: str, axis: int, count: int) -> Operator:
    return FormulaOperator(reduce(calculus.derivative, [axis] * count, calculus.values[unknown]))


class FormulaOperator(Operator):
    def __init__(self, tree: Node) -> None:
        self.tree, (self.orders, self.unknowns) = tree, derivatives_in(tree)
        self._names = list(map(name_of, self.orders, self.unknowns))
        self.traceable = not any(isinstance(node, tuple) and node[0] in ("erf", "erfc") for node in walk(tree))

    def __call__(self, values: Mapping[str, Any], derivatives: Array) -> tuple[Array, Array]:
        xp, known = namespace(derivatives), self.named(values, derivatives)
        if xp is np and derivatives.ndim == 2:
            found = self._with_slopes.rows(known, derivatives.shape[1])
            return found[0], found[1:]
        value, *slopes = self._with_slopes(known, xp)
        return value, xp.stack([xp.broadcast_to(slope, derivatives.shape[1:]) for slope in slopes])

    @cached_property
    def _slopes(self) -> list[Node]:
        return gradient(self.tree, self._names)

    @cached_property
    def _with_slopes(self) -> Program:
        return Program([self.tree, *self._slopes])

    @cached_property
    def is_linear(self) -> bool:
        return not any(map(orders_in, (*self._slopes, *switches([self.tree]))))

    @cached_property
    def branches(self) -> tuple[int, Program] | None:
        """For a multiple of a maximum or a minimum, the sign (1 or -1) and a program for its branches; otherwise None.

        The program gives the value of each branch, followed by that branch's slopes.
        """
        tree = self.tree
        tree = (
            tree[2] if isinstance(tree, tuple) and tree[0] == "*" and len(tree) == 3 and not names_in(tree[1]) else tree
        )
        if not (isinstance(tree, tuple) and tree[0] in ("max", "min")):
            return None
        parts = operands(tree, tree[0])
        formulas = [each for part in parts for each in (part, *gradient(part, self._names))]
        return (1 if tree[0] == "max" else -1, Program(formulas)) if all(map(orders_in, parts)) else None

    @cached_property
    def alone(self) -> Program:
        return Program([self.tree])

    def named(self, values: Mapping[str, Any], derivatives: Array) -> dict[str, Any]:
        """The variables and the derivatives by name, ready for evaluating the tree."""
        return {**values, **dict(zip(self._names, derivatives, strict=True))}

    def switches(self) -> list[Node]:
        return [node for node in switches([self.tree]) if not orders_in(node)]


class _Lookup(dict[str, Any]):
    def __init__(self, find: Callable[[str], Any]) -> None:
        self._find = find

    def __missing__(self, name: str) -> Any:
        return self._find(name)


class _FunctionOperator(Operator):
    """An operator from a JAX function(point, derivatives) of one point.

    Each argument maps names to scalars, as in point['x'] and derivatives['u_xx'].
    """

    def __init__(self, function: Callable[..., Any], calculus: Calculus, key: str) -> None:
        import jax

        trees: dict[str, Node] = {}

        def note(name: str) -> Any:
            trees[name] = _EquationParser(name, calculus, key).formula()
            return jax.numpy.ones(())

        def residual(derivatives: Any, values: dict[str, Any]) -> Any:
            known = values | dict(zip(map(name_of, self.orders, self.unknowns), derivatives, strict=True))
            point = {name: evaluate(node, values, jax.numpy) for name, node in calculus.names.items()}
            return function(point, _Lookup(lambda name: evaluate(trees[name], known, jax.numpy)))

        function(dict.fromkeys(calculus.names, jax.numpy.ones(())), _Lookup(note))
        self.orders, self.unknowns = derivatives_in(("+", *trees.values()))
        self._compiled, self._float64 = jax.jit(jax.vmap(jax.value_and_grad(residual))), jax.enable_x64

    def __call__(self, values: Mapping[str, Any], derivatives: Array) -> tuple[Array, Array]:
        count, parts = derivatives.shape[1], []
        for start in range(0, count, _TRACED_POINTS):
            # Pad every block to the same size, so that JAX compiles only once.
            rows = np.arange(start, start + _TRACED_POINTS).clip(max=count - 1)
            with self._float64(True):
                block = self._compiled(
                    derivatives.T[rows], {k: np.broadcast_to(v, count)[rows] for k, v in values.items()}
                )
            parts.append(np.column_stack(block))
        result = np.concatenate(parts)[:count]
        return result[:, 0], result[:, 1:].T
