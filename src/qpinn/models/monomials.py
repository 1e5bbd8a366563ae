"""The paper's first construction: a polynomial as a weighted sum of monomials, one chain for each power."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Order, Orders
from qpinn.circuits.chains import amplitudes
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import sum_of_chain_products
from qpinn.circuits.fusion import Products
from qpinn.circuits.synthesis import chain_phases
from qpinn.models.base import Shape, Tables
from qpinn.models.circuit import CircuitFunction
from qpinn.models.network import network
from qpinn.polynomials.chebyshev import to_chebyshev
from qpinn.polynomials.fourier import fourier_transform


@dataclass(frozen=True, eq=False, kw_only=True)
class MonomialCircuit(CircuitFunction):
    """Re sum_i weights[i] prod_j <+|U(u_j)|+>, where U has the phases `power_n` for n = exponents[i][j]."""

    name = "monomials"
    description = "the quantum circuit for a sum of monomials, evaluated exactly from its angles"

    exponents: list[list[int]]

    @classmethod
    def from_terms(cls, terms: dict[Order, float]) -> Self:
        powers = sorted({power for exponents in terms for power in exponents})
        phases = {f"power_{n}": chain_phases(to_chebyshev(np.eye(n + 1)[n]))[0] for n in powers}
        return cls(
            box=Box.unit(len(next(iter(terms)))),
            parameters=phases | {"weights": np.array(list(terms.values()))},
            exponents=[list(exponents) for exponents in terms],
        )

    @property
    def shape(self) -> Shape:
        return Shape(len(self.exponents), tuple(map(max, zip(*self.exponents, strict=True))))

    @property
    def qubits(self) -> int:
        return 1 + (self.shape.rank - 1).bit_length() + len(self.box)

    def settings(self) -> dict[str, Any]:
        return {"exponents": self.exponents}

    def products(self) -> Products:
        powers, terms = np.unique(self.exponents, return_inverse=True)
        chains = [[self.parameters[f"power_{n}"] for n in powers]]
        return Products(self.weights, [chains] * len(self.box), terms.reshape(len(self.exponents), -1))

    def _construct(self, layout: str) -> Circuit:
        """Return the circuit. This construction has no compact layout, so `layout` is ignored."""
        phases = [[self.parameters[f"power_{n}"] for n in exponents] for exponents in self.exponents]
        return sum_of_chain_products(self.weights, phases)

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        nodes = []
        for powers, table in zip(zip(*self.exponents, strict=True), tables, strict=True):
            angles, transform = fourier_transform(max(powers))
            samples = {n: amplitudes(self.parameters[f"power_{n}"][None], angles).sum(axis=0)[0] for n in set(powers)}
            nodes.append(np.array([samples[n] for n in powers]) @ transform @ table)
        return np.array([self.weights @ term.real for term in network((), orders).contract(nodes)])
