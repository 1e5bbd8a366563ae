"""Sums of very many products, whose terms share a few factors for each input.

A function that has no low rank takes this form: sum_k weights[k] prod_j factor_j[terms[k, j]](u_j). It is compiled from
coefficients, and is too large to train.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import deferred_tensor_circuit
from qpinn.circuits.fusion import Products
from qpinn.circuits.synthesis import register_phases
from qpinn.models.base import Function, Shape, Tables, axis_tables
from qpinn.models.circuit import CircuitFunction, register_spectrum
from qpinn.polynomials.chebyshev import cosine_table
from qpinn.polynomials.indices import SparseTensor


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedFactors(Function):
    terms: Array = field(repr=False)
    """The index of each term's factor in each input: shape (rank, inputs). It may be given as stored, with one string
    of numbers for each term."""

    def __post_init__(self) -> None:
        if not isinstance(self.terms, np.ndarray):
            numbers = np.array(" ".join(self.terms).split(), int)
            object.__setattr__(self, "terms", numbers.reshape(-1, len(self.box)))

    def settings(self) -> dict[str, Any]:
        return {"terms": [" ".join(map(str, term)) for term in self.terms.tolist()]}

    @property
    @abstractmethod
    def _factors(self) -> list[Array]:
        """For each input, the factors' coefficients in the basis of its table."""

    @cached_property
    def _core(self) -> SparseTensor:
        return SparseTensor(self.terms, self.parameters["weights"])

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        return self._core.contract([factor @ t for factor, t in zip(self._factors, tables, strict=True)], orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedCounterpart(SharedFactors):
    """The group `factor_j` holds the Chebyshev coefficients of the factors of input j."""

    name = "counterpart"
    description = "a long sum of products of shared polynomials, the circuit's classical counterpart"

    @classmethod
    def from_factors(cls, box: Box, factors: Sequence[Array], terms: Array, weights: Array) -> Self:
        groups = {f"factor_{axis}": factor for axis, factor in enumerate(factors)}
        return cls(box=box, terms=terms, parameters=groups | {"weights": weights})

    @property
    def _factors(self) -> list[Array]:
        return [self.parameters[f"factor_{axis}"] for axis in range(len(self.box))]

    @property
    def shape(self) -> Shape:
        return Shape(len(self.terms), tuple(factor.shape[1] - 1 for factor in self._factors))

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return axis_tables(cosine_table, unit_points, self.shape.degrees, orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedCircuit(SharedFactors, CircuitFunction):
    """The circuit of `InspiredModel`, in which many terms run the same chains. Its phases make every factor real."""

    name = "inspired"
    description = "the tensor-decomposed quantum circuit with shared factors, evaluated exactly from its angles"

    @classmethod
    def from_factors(cls, box: Box, factors: Sequence[Array], terms: Array, weights: Array) -> Self:
        groups: dict[str, Array] = {}
        for axis, (short, long, scales) in enumerate(map(register_phases, factors)):
            groups |= {f"short_{axis}": short, f"long_{axis}": long}
            weights = weights * scales[terms[:, axis]]
        return cls(box=box, terms=terms, parameters=groups | {"weights": weights})

    @property
    def _registers(self) -> list[tuple[Array, Array]]:
        return [(self.parameters[f"short_{axis}"], self.parameters[f"long_{axis}"]) for axis in range(len(self.box))]

    @cached_property
    def _factors(self) -> list[Array]:
        return [register_spectrum(*chains).sum(axis=0).real for chains in self._registers]

    @property
    def shape(self) -> Shape:
        return Shape(len(self.terms), tuple(short.shape[1] for short, _ in self._registers))

    def products(self) -> Products:
        return Products(self.weights, self._registers, self.terms)

    def _construct(self, layout: str) -> Circuit:
        return deferred_tensor_circuit(self.weights, self._registers, self.terms, layout)
