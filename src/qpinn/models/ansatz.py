"""Wrap a user's own JAX function or PennyLane circuit as a model."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from qpinn.arguments import FUNCTION, TEXT, checked
from qpinn.arrays import Array, Box, Orders, finite_array, order_of
from qpinn.errors import InputError, quoted
from qpinn.limits import MAX_TRAINED_PARAMETERS
from qpinn.models import autodiff
from qpinn.models.base import Model, Parameters, Shape, Tables
from qpinn.models.template import Template
from qpinn.models.variational import OUTPUT, VariationalModel

# The domain is mapped to inputs of at most this magnitude, as the arccosine has no derivative at 1.
_LARGEST_INPUT = 0.95
_ONE_GROUP = "weights"


@dataclass(frozen=True, eq=False, kw_only=True)
class FunctionModel(Model):
    """The model gain * function + offset, for a user's JAX function.

    Code cannot be saved, so a solution stores a polynomial series fitted to the model.
    """

    name = "ansatz"
    description = "a JAX function"
    can_be_stored = False

    core: autodiff.Core

    @property
    def shape(self) -> Shape:
        return Shape(0, ())

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return unit_points

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        return autodiff.derivatives(self.core, self.flat, tables, orders)

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        return self.in_groups(autodiff.jacobian(self.core, self.flat, tables, orders, slopes))


class Ansatz:
    """A user's function or circuit as a `ModelKind`. The function `ansatz` makes one."""

    def __init__(self, function: Callable[..., Any], parameters: Any, name: str) -> None:
        self.function, self.name, self._parameters = function, name, parameters
        first = self._drawn(np.random.default_rng(0))
        self._is_dict = isinstance(first, Mapping)
        self._shapes = {key: group.shape for key, group in self._groups(first).items()}
        self._size = sum(map(np.prod, self._shapes.values()))
        self._read: dict[int, tuple[Template, float] | None] = {}

    def __repr__(self) -> str:
        return f"<Ansatz {self.name!r} of {self._size} parameters>"

    def _drawn(self, rng: np.random.Generator, is_circuit: bool = True) -> Any:
        def one(given: Any) -> Any:
            shape = tuple(given) if isinstance(given, tuple | list) else (given,)
            if not all(isinstance(each, int | np.integer) for each in shape):
                return given
            if not (shape and min(shape) > 0 and np.prod(shape, dtype=float) <= MAX_TRAINED_PARAMETERS):
                raise InputError(
                    f"parameters: {quoted(given)} is not a shape of 1 to {MAX_TRAINED_PARAMETERS} entries. Give one."
                )
            return rng.uniform(-np.pi, np.pi, shape) if is_circuit else rng.normal(size=shape) / shape[-1] ** 0.5

        given = self._parameters(rng) if callable(self._parameters) else self._parameters
        return {key: one(each) for key, each in given.items()} if isinstance(given, Mapping) else one(given)

    def _groups(self, drawn: Any) -> dict[str, Array]:
        groups = drawn if isinstance(drawn, Mapping) else {_ONE_GROUP: drawn}
        if not groups or OUTPUT in groups or not all(isinstance(key, str) for key in groups):
            raise InputError(f"parameters: {quoted(list(groups))} cannot name groups. Give any text but '{OUTPUT}'.")
        return {key: finite_array(each, "parameters").reshape(np.shape(each)) for key, each in groups.items()}

    def _argument(self, flat: Any) -> Any:
        """Reshape a flat vector of parameters into the array or dict that the user's function takes."""
        groups, first = {}, 0
        for key, shape in self._shapes.items():
            groups[key] = flat[first : (first := first + int(np.prod(shape)))].reshape(shape)
        return groups if self._is_dict else groups[_ONE_GROUP]

    def _core(self, flat: Any, points: Any) -> Any:
        values = jax.vmap(self.function, (0, None))(points, self._argument(flat))
        return flat[-2] * values.reshape(len(points)) + flat[-1]

    def _circuit(self, inputs: int) -> tuple[Template, float] | None:
        """Return the circuit's template and its observable's constant term, or None for a plain function."""
        if inputs not in self._read:
            with _explained(inputs), jax.enable_x64(True):
                self._read[inputs] = self._examine(inputs)
        return self._read[inputs]

    def _examine(self, inputs: int) -> tuple[Template, float] | None:
        x, flat = np.linspace(0.1, 0.7, inputs), np.linspace(0.2, 0.9, int(self._size))
        # Call it with NumPy arrays to catch an index out of range, which JAX accepts silently. NumPy arrays lack some
        # of JAX's methods, so the errors that this would cause are ignored.
        with np.errstate(all="ignore"), suppress(AttributeError, TypeError):
            self.function(x, self._argument(flat))
        if "pennylane" in sys.modules:
            from qpinn.models.from_pennylane import read_circuit, tape_of

            def tape_at(x: Any, flat: Any) -> Any:
                return tape_of(self.function, x, self._argument(flat))

            if (tape := tape_at(jax.numpy.array(x), jax.numpy.array(flat))).measurements or tape.operations:
                return read_circuit(tape_at, inputs, len(flat))
        found = jax.eval_shape(self.function, x, self._argument(flat))
        if getattr(found, "size", 0) != 1 or found.dtype.kind != "f":
            raise InputError(f"ansatz: it returns {quoted(found)}. It must return one real number for a point.")
        return None

    def start(self, domain: Box, rank: int | None, degree: int | None, rng: np.random.Generator) -> Model:
        box, circuit = domain.scaled(np.array(1 / _LARGEST_INPUT)), self._circuit(len(domain))
        groups: Parameters = self._groups(self._drawn(rng, is_circuit=bool(circuit)))
        if {key: group.shape for key, group in groups.items()} != self._shapes:
            raise InputError("parameters: the function gave other groups or shapes than before. Keep them fixed.")
        groups = {key: groups[key] for key in self._shapes} | {OUTPUT: np.array([1.0, circuit[1] if circuit else 0])}
        model: Model
        if circuit:
            model = VariationalModel(box=box, parameters=groups, template=circuit[0])
        else:
            model = FunctionModel(box=box, parameters=groups, core=self._core)
        with _explained(len(domain)):
            values = model(np.array([domain.low, domain.centre, domain.high]), (order_of(len(domain)),))
        if not np.isfinite(values).all():
            raise InputError(
                f"ansatz: it is not finite for all inputs from -{_LARGEST_INPUT} to {_LARGEST_INPUT}. Change it."
            )
        return model


@contextmanager
def _explained(inputs: int) -> Iterator[None]:
    """Turn an exception from the user's function into an `InputError` with advice. The original stays attached as the
    cause, since its traceback points into the user's code."""
    try:
        yield
    except InputError:
        raise
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "ansatz: JAX cannot trace it. Use jax.numpy or qml.math in place of numpy and math, and no `if` on x or "
            "on the parameters. A gate that PennyLane decomposes by its matrix can have no free angle."
        ) from error
    except Exception as error:
        raise InputError(
            f"ansatz: called with {inputs} input{'s' * (inputs > 1)} and the parameters, it failed with "
            f"{type(error).__name__}: {quoted(str(error))}. Correct it, or the parameters' shape."
        ) from error


@checked(function=FUNCTION, name=TEXT)
def ansatz(function: Callable[..., Any], parameters: Any, *, name: str = "ansatz") -> Ansatz:
    """Turn your own JAX function or PennyLane circuit into a model for `Trainer`, `sweep` and `solve`.

    The function's output is multiplied by a trained gain, and a trained offset is added. These two form the group of
    parameters named 'output'. The result is then multiplied by a fixed size of the unknown. A circuit's `readout`
    includes all three.

    Args:
        function: `function(x, parameters)`, which evaluates the model at one point. `x` holds the problem's `inputs` in
            order, each mapped to the range from -0.95 to 0.95. Write it with `jax.numpy` or `qml.math`, so that JAX
            can trace it. It may be a PennyLane quantum function or QNode that returns one `qml.expval`, on up to 12
            qubits; its gates are then counted, stored and exported. Or it may be any JAX function that returns a
            number; a solution then stores a polynomial series fitted to it.
        parameters: The parameters' shape, as a whole number or a tuple or list of them; an array of starting values; a
            dict of shapes or arrays, whose keys name the groups; or a function from a NumPy generator to any of these.
            If it is a dict, `function` gets a dict. Otherwise it gets one array, the group 'weights'. Given a shape, a
            circuit's parameters are drawn uniformly from (-pi, pi). A plain function's are drawn from a normal
            distribution, with a variance of 1 over the length of the last axis.
        name: The model's name in tables and reports.

    Returns:
        An object to pass as the `model` of `Trainer` or `solve`, or among the `models` of `sweep`.

    Raises:
        InputError: If `parameters` cannot be used. Faults in `function` are reported when a model is first made of it.
    """
    return Ansatz(function, parameters, name)
