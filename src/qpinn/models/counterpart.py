"""The classical counterpart of the circuit: the same sum of products, with coefficients as parameters."""

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders, namespace
from qpinn.models.base import Parameters, Shape, Tables, TrainableModel, axis_tables
from qpinn.models.network import network
from qpinn.polynomials.chebyshev import cosine_table, monomial_table
from qpinn.polynomials.tensor import TensorPolynomial

_BASES = {"chebyshev": cosine_table, "monomial": monomial_table}


@dataclass(frozen=True, eq=False, kw_only=True)
class CounterpartModel(TrainableModel):
    """sum_r prod_j p_rj(u_j). The group `factor_j`, of shape (rank, degree_j + 1), holds the coefficients of p_rj."""

    name = "counterpart"
    description = "a sum of products of polynomials, the circuit's classical counterpart"
    is_sum_of_products = True

    basis: Literal["chebyshev", "monomial"] = "chebyshev"

    @classmethod
    def computing(cls, box: Box, polynomial: TensorPolynomial) -> Self:
        return cls(box=box, parameters=_groups(polynomial.balanced()))

    @classmethod
    def random(cls, box: Box, shape: Shape, rng: np.random.Generator) -> Self:
        factors = [rng.normal(size=(shape.rank, n + 1)) * 0.5 ** np.arange(1, n + 2) for n in shape.degrees]
        # Give the later factors a constant term of 1, so that a product of many factors does not vanish.
        for factor in factors[1:]:
            factor[:, 0] = 1
        factors[0] /= shape.rank
        return cls.computing(box, TensorPolynomial(tuple(factors)))

    def grown(self, shape: Shape, rng: np.random.Generator, disturbance: float) -> Self:
        old = self.polynomial.with_degrees(shape.degrees)
        if shape.rank == old.rank:
            return self.with_parameters(_groups(old))
        new = self.random(self.box, Shape(shape.rank - old.rank, shape.degrees), rng).polynomial
        shrink = disturbance ** (1 / len(self.box))
        return self.with_parameters(_groups(old.plus(TensorPolynomial(tuple(shrink * f for f in new.factors)))))

    @property
    def polynomial(self) -> TensorPolynomial:
        return TensorPolynomial(tuple(self.parameters[f"factor_{axis}"] for axis in range(len(self.box))))

    @property
    def shape(self) -> Shape:
        return Shape(self.polynomial.rank, self.polynomial.degrees)

    def settings(self) -> dict[str, Any]:
        return {"basis": self.basis}

    def balanced(self) -> Self:
        return self.with_parameters(_groups(self.polynomial.balanced()))

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return axis_tables(_BASES[self.basis], unit_points, self.shape.degrees, orders)

    def _nodes(self, tables: Tables) -> list[Array]:
        return [factor[None] @ table for factor, table in zip(self.polynomial.factors, tables, strict=True)]

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        terms = network((), orders).contract(self._nodes(tables))
        return namespace(terms[0]).stack([term.sum(axis=0) for term in terms])

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        _, environments, _ = network((), orders).environments(self._nodes(tables), (), slopes)
        groups = {}
        for axis, (environment, table) in enumerate(zip(environments, tables, strict=True)):
            rows = groups[f"factor_{axis}"] = np.zeros((self.shape.rank, *table.shape[1:]))
            for derivative, rest in environment.items():
                rows += rest[:, None] * table[derivative]
        return groups


def _groups(polynomial: TensorPolynomial) -> Parameters:
    return {f"factor_{axis}": factor for axis, factor in enumerate(polynomial.factors)}
