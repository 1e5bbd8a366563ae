"""Convert a JAX function to formulas by reading its jaxpr. Unlike the function, the formulas are plain data."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from qpinn.arrays import Array
from qpinn.formulas.expressions import FUNCTIONS, Node, add, apply, multiply, power, subtract

_ELEMENTWISE: dict[str, Callable[..., Node]] = {
    **{name: partial(apply, name) for name in FUNCTIONS if not name.startswith("erf")},
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "pow": power,
    "div": lambda a, b: multiply(a, power(b, -1.0)),
    "neg": lambda a: multiply(-1.0, a),
    "square": lambda a: power(a, 2.0),
    "rsqrt": lambda a: power(a, -0.5),
    "ge": lambda a, b: apply("step", subtract(a, b)),
    "le": lambda a, b: apply("step", subtract(b, a)),
    "gt": lambda a, b: subtract(1.0, apply("step", subtract(b, a))),
    "lt": lambda a, b: subtract(1.0, apply("step", subtract(a, b))),
    "ne": lambda a, b: 0.0 if a == b else apply("abs", apply("sign", subtract(a, b))),
    "select_n": lambda which, a, b: add(multiply(subtract(1.0, which), a), multiply(which, b)),
    "log1p": lambda a: apply("log", add(1.0, a)),
    "expm1": lambda a: add(apply("exp", a), -1.0),
    "logistic": lambda a: add(0.5, multiply(0.5, apply("tanh", multiply(0.5, a)))),
}
_REDUCTIONS: dict[str, Callable[..., Node]] = {"reduce_sum": add, "reduce_prod": multiply}
# Primitives that only rearrange entries, so they can be applied to arrays of the formulas' indices.
_MOVES = {"broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "gather", "pad", "reshape", "rev"}
_MOVES |= {"scatter", "slice", "split", "squeeze", "stack", "tile", "transpose", "unstack"}


class UnsupportedError(Exception):
    """The function uses an operation that formulas lack. Its argument is the operation's name."""


class _Formulas(NamedTuple):
    """An array of formulas, held as indices into `_Reader.nodes`. `imaginary` holds any imaginary parts likewise."""

    places: Array
    imaginary: Array | None = None


def traced_formulas(function: Callable[..., Any], *names: Sequence[str]) -> list[Node]:
    """The formulas of a function that maps vectors, whose entries have these `names`, to a list of scalars."""
    with jax.enable_x64(True):
        trace, reader = jax.make_jaxpr(function)(*(np.zeros(len(each)) for each in names)), _Reader()
        found = reader.run(trace, [_Formulas(np.array([reader.place(name) for name in each], int)) for each in names])
    return [reader.nodes[reader.places(each).item()] for each in found]


class _Reader:
    def __init__(self) -> None:
        self.nodes: list[Node] = []

    def place(self, node: Node) -> int:
        self.nodes.append(node)
        return len(self.nodes) - 1

    def places(self, value: Any) -> Array:
        if isinstance(value, _Formulas):
            return value.places
        return np.asarray(np.vectorize(lambda number: self.place(float(number)), [int])(np.asarray(value)))

    def run(self, trace: Any, arguments: Sequence[Any]) -> list[Any]:
        """Interpret a jaxpr and return its outputs. Each value is an array of numbers, or a `_Formulas`."""
        code = getattr(trace, "jaxpr", trace)
        known = dict(zip([*code.constvars, *code.invars], [*getattr(trace, "consts", ()), *arguments], strict=True))

        def read(variables: Sequence[Any]) -> list[Any]:
            return [each.val if isinstance(each, Literal) else known[each] for each in variables]

        for step in code.eqns:
            found = self._step(step, read(step.invars))
            known |= dict(zip(step.outvars, found if step.primitive.multiple_results else [found], strict=True))
        return read(code.outvars)

    def _step(self, step: Any, values: list[Any]) -> Any:
        name, options = step.primitive.name, step.params
        if name in ("jit", "pjit", "custom_jvp_call", "closed_call"):
            return self.run(options.get("jaxpr") or options["call_jaxpr"], values)
        if not any(isinstance(each, _Formulas) for each in values):
            return step.primitive.bind(*values, **options)
        if any(each.aval.dtype.kind == "c" for each in (*step.invars, *step.outvars)):
            return self._complex(name, values, step.outvars[0].aval.dtype.kind == "c")
        if any(each.aval.dtype.kind not in "fb" for each in step.outvars):
            raise UnsupportedError(name)
        if name == "convert_element_type":
            return values[0]
        if name in _MOVES:
            kinds = (each.aval.dtype.kind for each in step.invars)
            given = [self.places(v).astype(float) if kind == "f" else v for v, kind in zip(values, kinds, strict=True)]
            return jax.tree.map(lambda each: _Formulas(np.asarray(each, int)), step.primitive.bind(*given, **options))
        return _Formulas(self._arithmetic(name, options, [self.places(each) for each in values]))

    def _complex(self, name: str, values: list[Any], stays_complex: bool) -> _Formulas:
        """Apply a primitive to complex values. Only what an exponent such as -i t needs is supported."""

        def parts(value: Any) -> tuple[Array, Array]:
            if not isinstance(value, _Formulas):
                return self.places(np.real(value)), self.places(np.imag(value))
            return value.places, self.places(
                np.zeros(value.places.shape)
            ) if value.imaginary is None else value.imaginary

        (a, b), *others = map(parts, values)
        if name == "mul":
            ac, ad, bc, bd = (self._each(multiply, left, right) for left in (a, b) for right in others[0])
            return _Formulas(self._each(subtract, ac, bd), self._each(add, ad, bc))
        if name not in ("convert_element_type", "real", "imag"):
            raise UnsupportedError(f"{name} of a complex number")
        return _Formulas(b if name == "imag" else a, b if stays_complex else None)

    def _arithmetic(self, name: str, options: dict[str, Any], operands: list[Array]) -> Array:
        if name == "integer_pow":
            return self._each(power, operands[0], self.places(options["y"]))
        if name in _ELEMENTWISE:
            return self._each(_ELEMENTWISE[name], *operands)
        if name in _REDUCTIONS:
            return self._reduced(_REDUCTIONS[name], operands[0], options["axes"])
        if name != "dot_general" or any(options["dimension_numbers"][1]):
            raise UnsupportedError(name)
        summed = options["dimension_numbers"][0]
        left, right = (np.moveaxis(a, own, range(-len(own), 0)) for a, own in zip(operands, summed, strict=True))
        left = np.expand_dims(left, tuple(range(-right.ndim, -len(summed[0]))))
        return self._reduced(add, self._each(multiply, left, right), range(-len(summed[0]), 0))

    def _each(self, build: Callable[..., Node], *operands: Array) -> Array:
        def one(*places: int) -> int:
            return self.place(build(*(self.nodes[each] for each in places)))

        return np.asarray(np.vectorize(one, [int])(*operands))

    def _reduced(self, build: Callable[..., Node], operand: Array, axes: Sequence[int]) -> Array:
        first = np.moveaxis(operand, tuple(axes), range(len(axes)))
        return self._each(build, *first.reshape(-1, *first.shape[len(axes) :]))
