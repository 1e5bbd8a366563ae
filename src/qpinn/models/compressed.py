"""Two compressed forms for a function that has no low rank: a sparse Chebyshev series, and a tensor train.

The scale of their circuits does not double with each input. They are compiled from coefficients, and not trained.
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders, order_of
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.fusion import Products
from qpinn.circuits.series import series_circuit, series_qubits
from qpinn.circuits.train import EncodedCore, train_circuit, train_qubits
from qpinn.errors import InputError
from qpinn.limits import MAX_SIMULATED_QUBITS
from qpinn.models.base import Function, Shape, Tables, axis_tables
from qpinn.models.circuit import CircuitFunction
from qpinn.models.shared import SharedCircuit, SharedFactors
from qpinn.polynomials.chebyshev import cosine_table
from qpinn.polynomials.train import TensorTrain

# The most terms that a tensor train may have when it is expanded into a sum of products, for any layout but 'compact'.
_MOST_TERMS = 2**18


@dataclass(frozen=True, eq=False, kw_only=True)
class _Compressed(CircuitFunction):
    """A function with a circuit construction of its own, which serves as the layout 'compact'. For the other layouts it
    is expanded into a sum of products."""

    name = "inspired"

    resets: bool | None = None
    """Whether qubits are reset and reused. If None, only when there would otherwise be too many to simulate."""

    @abstractmethod
    def _qubits(self, *, resets: bool) -> int: ...

    @abstractmethod
    def _terms(self) -> tuple[Array, Array]:
        """The degrees (count, inputs) and the weights of its Chebyshev series."""

    @property
    def _has_resets(self) -> bool:
        return self._qubits(resets=False) > MAX_SIMULATED_QUBITS if self.resets is None else self.resets

    @property
    def qubits(self) -> int:
        return self._qubits(resets=self._has_resets)

    @cached_property
    def _as_products(self) -> SharedCircuit:
        terms, weights = self._terms()
        factors = [np.eye(max(degree, 1) + 1) for degree in terms.max(axis=0)]
        return replace(
            SharedCircuit.from_factors(self.box, factors, terms, weights), scale=self.scale, shift=self.shift
        )

    def in_layout(self, layout: str, resets: bool | None = None) -> CircuitFunction:
        if layout != "compact":
            return self._as_products
        return self if resets is None else replace(self, resets=resets)

    def products(self) -> Products:
        return self._as_products.products()

    def _expectations(self, input_angles: Array) -> Array:
        outputs = self(self.box.from_unit(np.cos(input_angles)), (order_of(len(self.box)),))[0]
        return np.asarray((outputs - self.shift) / (self.scale * np.abs(self.weights).sum() or 1.0))


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesCounterpart(SharedFactors):
    """sum_k weights[k] prod_j T_n(u_j), where n is terms[k, j]."""

    name, format = "counterpart", "series"
    description = "a sparse Chebyshev series, the circuit's classical counterpart"

    @classmethod
    def of(cls, box: Box, terms: Array, weights: Array) -> Self:
        """Return the series with these terms. The constant term goes into `shift`, as in a circuit it would add to the
        scale, and so to the shots."""
        is_constant = ~terms.any(axis=1) & (len(terms) > 1)
        shift, weights = float(weights[is_constant].sum()), weights[~is_constant]
        return cls(box=box, terms=terms[~is_constant], parameters={"weights": weights}, shift=shift)

    def settings(self) -> dict[str, Any]:
        return {"format": self.format} | super().settings()

    @property
    def _factors(self) -> list[Array]:
        return [np.eye(degree + 1) for degree in self.shape.degrees]

    @cached_property
    def shape(self) -> Shape:
        return Shape(len(self.terms), tuple(self.terms.max(axis=0).tolist()))

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return axis_tables(cosine_table, unit_points, self.shape.degrees, orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesCircuit(SeriesCounterpart, _Compressed):
    """The circuit of a sparse series. Its rotations are whole multiples of the inputs' angles, so the weights are its
    only parameters."""

    name = "inspired"
    description = "the quantum circuit of a sparse Chebyshev series, evaluated exactly from its angles"

    def _qubits(self, *, resets: bool) -> int:
        return series_qubits(*self.terms.shape, resets=resets)

    def _terms(self) -> tuple[Array, Array]:
        return self.terms, self.weights

    def _construct(self, layout: str) -> Circuit:
        return series_circuit(self.weights, self.terms, resets=self._has_resets)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainCounterpart(Function):
    """A tensor train. The group `core_j` holds the coefficients of core j, and the rank is the largest bond."""

    name, format = "counterpart", "tensor_train"
    description = "a tensor train of polynomials, the circuit's classical counterpart"

    @classmethod
    def of(cls, train: TensorTrain) -> Self:
        return cls(box=train.box, parameters={f"core_{axis}": core for axis, core in enumerate(train.cores)})

    def settings(self) -> dict[str, Any]:
        return {"format": self.format}

    @cached_property
    def train(self) -> TensorTrain:
        """The tensor train, as a function on the unit box."""
        return TensorTrain(Box.unit(len(self.box)), [self.parameters[f"core_{axis}"] for axis in range(len(self.box))])

    @property
    def shape(self) -> Shape:
        return Shape(max(self.train.bonds), self.train.degrees)

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return unit_points

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        return self.train(tables, orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class TrainCircuit(TrainCounterpart, _Compressed):
    """The circuit of a tensor train. The groups `weights_j`, `left_j`, `singular_j` and `right_j` are the parts of the
    `EncodedCore` of input j.

    `bonds` are the train's bond dimensions, before the registers round them up to powers of two. When the train is
    expanded into a sum of products, terms below `negligible` are dropped.
    """

    name = "inspired"
    description = "the quantum circuit of a tensor train, evaluated exactly from its angles"

    bonds: tuple[int, ...]
    negligible: float

    @classmethod
    def encoding(cls, train: TensorTrain, negligible: float) -> Self:
        encoded = enumerate(map(EncodedCore.of, train.cores))
        groups = {f"{name}_{axis}": part for axis, core in encoded for name, part in core._asdict().items()}
        return cls(box=train.box, parameters=groups, bonds=tuple(train.bonds), negligible=negligible)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"bonds": list(self.bonds), "negligible": self.negligible}

    @cached_property
    def _cores(self) -> list[EncodedCore]:
        cores = []
        for axis in range(len(self.box)):
            weights, left, singular, right = (self.parameters[f"{name}_{axis}"] for name in EncodedCore._fields)
            # With a bond of 1, `left` and `right` are empty, and a saved file does not keep an empty array's shape.
            shape = len(weights), singular.shape[1] - 1, singular.shape[1] // 2
            cores.append(EncodedCore(weights, left.reshape(shape), singular, right.reshape(shape)))
        return cores

    @cached_property
    def train(self) -> TensorTrain:
        sizes = zip(self._cores, self.bonds, self.bonds[1:], strict=False)
        return TensorTrain(
            Box.unit(len(self.box)), [core.decoded()[:, :before, :after] for core, before, after in sizes]
        )

    @property
    def weights(self) -> Array:
        """A single weight, the scale of the train's circuit, as the whole train counts as one term."""
        return np.prod([core.weights.sum() for core in self._cores], keepdims=True)

    def _qubits(self, *, resets: bool) -> int:
        return train_qubits([core.shape for core in self.train.cores], resets=resets)

    def _terms(self) -> tuple[Array, Array]:
        if not (found := self.train.largest_terms(self.negligible, _MOST_TERMS)):
            raise InputError(
                f"layout: as a sum of products this tensor train has over {_MOST_TERMS:,} terms. Use the layout "
                "'compact'."
            )
        return found

    def _construct(self, layout: str) -> Circuit:
        return train_circuit(self._cores, resets=self._has_resets)
