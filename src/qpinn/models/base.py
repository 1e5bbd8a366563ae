"""The interface of every model, which maps parameters and points to values and derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders, namespace
from qpinn.models.couplings import Coupling
from qpinn.polynomials.tensor import TensorPolynomial

Parameters = Mapping[str, Array]
Tables = Any
"""Arrays, possibly nested in lists, that depend on the points and a model's shape but not on its parameters."""

POINTS_PER_BLOCK = 1024


@dataclass(frozen=True)
class Shape:
    """The size of a model: its number of product terms and its degree in each input."""

    rank: int
    degrees: tuple[int, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class Function(ABC):
    """A real function `scale * core(u) + shift`, where u is the point with `box` mapped to [-1, 1] on each axis.

    It is immutable. `parameters` holds named arrays, called groups. A subclass supplies the core, through its tables
    and its derivatives in u.
    """

    name: ClassVar[str]
    description: ClassVar[str]
    is_circuit: ClassVar[bool] = False
    can_be_stored: ClassVar[bool] = True
    format: ClassVar[str] = "cp"
    """How it is represented: 'cp' for a sum of products, 'series', 'tensor_train' or 'variational'."""
    has_layer: ClassVar[bool] = False
    """Whether an entangling layer follows its registers."""

    box: Box
    parameters: Parameters
    scale: float = 1.0
    shift: float = 0.0

    @abstractmethod
    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables: ...

    @abstractmethod
    def _derivatives(self, tables: Tables, orders: Orders) -> Array: ...

    def tabulate(self, points: Array, orders: Orders) -> Tables:
        """Return the tables for points (N, inputs): the part of the evaluation that does not depend on the parameters,
        and so need be done only once."""
        return self._tabulate(self.box.to_unit(points), orders)

    def tables_for_tracing(self, tables: Tables, orders: Orders) -> Tables:
        """Convert the tables to the form in which a JAX-compiled `derivatives` is fastest."""
        return tables

    def derivatives(self, tables: Tables, orders: Orders) -> Array:
        """Return the derivatives (orders, N) at the tabulated points. With JAX parameters, this can be traced."""
        shifts = np.array([[0.0 if any(order) else self.shift] for order in orders])
        return self._derivatives(tables, orders) * self._gains(orders) + shifts

    def __call__(self, points: Array, orders: Orders) -> Array:
        """Derivatives (orders, N) at any number of points, in bounded memory."""
        result = np.empty((len(orders), len(points)))
        # A small model's tables fit in the cache for more points at once.
        step = 4 * POINTS_PER_BLOCK if self.size < 300 else POINTS_PER_BLOCK // 4
        for start in range(0, len(points), step):
            block = slice(start, start + step)
            result[:, block] = self.derivatives(self.tabulate(points[block], orders), orders)
        return result

    def _gains(self, orders: Orders) -> Array:
        return self.scale / np.prod(self.box.radius ** np.array(orders), axis=1, keepdims=True)

    @property
    def size(self) -> int:
        """The number of parameters."""
        return sum(group.size for group in self.parameters.values())

    @property
    def qubits(self) -> int | None:
        """The number of qubits in its circuit, or None if it is not a circuit."""
        return None

    @property
    def cnots(self) -> int | None:
        """The number of CNOTs in its circuit in the compact layout, or None if it is not a circuit."""
        return None

    @cached_property
    def flat(self) -> Array:
        """All its parameters as one vector, group after group."""
        groups = [group.ravel() for group in self.parameters.values()]
        return next((namespace(g) for g in groups if not isinstance(g, np.ndarray)), np).concatenate(groups)

    def with_parameters(self, parameters: Parameters) -> Self:
        """A copy with the named groups replaced."""
        return replace(self, parameters={**self.parameters, **parameters})

    @property
    @abstractmethod
    def shape(self) -> Shape: ...

    def settings(self) -> dict[str, Any]:
        """The subclass's own fields, as plain data that its constructor accepts."""
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Function):
    """A function whose parameters can be fitted."""

    @abstractmethod
    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        """Return the core's `jacobian` by group. Each array has its group's shape, and then an axis for the points."""

    def jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> Array:
        """The gradient of sum_k slopes[k] * derivatives[k] at each point: shape (size, N)."""
        groups = self._jacobian(tables, orders, slopes * self._gains(orders))
        rows = [groups[name].reshape(-1, slopes.shape[1]) for name in self.parameters]
        return rows[0] if len(rows) == 1 else np.concatenate(rows)

    def in_groups(self, flat: Array) -> dict[str, Array]:
        """Split an array whose rows are ordered as in `jacobian` into the groups, each reshaped like its parameters."""
        parts = np.split(flat, np.cumsum([group.size for group in self.parameters.values()])[:-1])
        return {
            name: part.reshape(group.shape + part.shape[1:])
            for (name, group), part in zip(self.parameters.items(), parts, strict=True)
        }

    def moved(self, step: Array) -> Self:
        return self.with_parameters({name: self.parameters[name] + part for name, part in self.in_groups(step).items()})

    def balanced(self) -> Self:
        """The same function with better conditioned parameters, where there is such freedom."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainableModel(Model):
    """A model that users can choose by name. It can start at random, be enlarged, and be stored in a solution."""

    is_sum_of_products: ClassVar[bool] = False
    """If true, the model has a rank and degrees, and `computing` builds it from a polynomial."""

    @classmethod
    def start(cls, domain: Box, rank: int | None, degree: int | None, rng: np.random.Generator) -> Self:
        """Return a random model on `domain`, widened by the margin that a circuit needs."""
        degrees = (degree or 4,) * len(domain)
        return cls.random(domain.scaled(circuit_margins(degrees)), Shape(rank or 2, degrees), rng).coupled()

    @classmethod
    def computing(cls, box: Box, polynomial: TensorPolynomial) -> Self:
        """The model whose output on `box` is the polynomial."""
        raise NotImplementedError

    def coupled(self, couplings: Iterable[Coupling] | None = None) -> Self:
        """Return a copy whose entangling layer has these gates, or the default ones, with every angle at zero. A model
        with no layer is returned unchanged."""
        return self

    @classmethod
    @abstractmethod
    def random(cls, box: Box, shape: Shape, rng: np.random.Generator) -> Self:
        """Return a model with random parameters, whose output is at most of order one."""

    @abstractmethod
    def grown(self, shape: Shape, rng: np.random.Generator, disturbance: float) -> Self:
        """A model of larger `shape`, whose new random parts change the output by about `disturbance`."""


def axis_tables(
    basis: Callable[[Array, int, int], Array], unit_points: Array, degrees: tuple[int, ...], orders: Orders
) -> list[Array]:
    """For each input, the table of `basis` up to the highest derivative that `orders` takes along it."""
    highest = np.max(orders, axis=0)

    def table(x: Array, degree: int, derivatives: int) -> Array:
        # Evaluate the basis once if all points share this coordinate, as simulated paths share their time.
        if len(x) > 1 and (x == x[0]).all():
            return np.repeat(basis(x[:1], degree, derivatives), len(x), axis=-1)
        return basis(np.ascontiguousarray(x), degree, derivatives)

    return list(map(table, unit_points.T, degrees, highest))


def circuit_margins(degrees: tuple[int, ...]) -> Array:
    """Return, for each input, the factor by which a circuit's box is wider than the box that is solved on.

    A circuit has no derivative at the ends of its box, so those must lie outside the solver's box. The margin is small
    because a polynomial of degree L grows rapidly once it is more than about 1/L^2 outside its interval.
    """
    return 1 + 1 / np.maximum(np.square(degrees), 20)
