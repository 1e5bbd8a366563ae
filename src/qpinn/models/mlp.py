"""A fully connected tanh network. Derivatives of any order are propagated forward through its layers as jets: dicts
from each derivative's order to its values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from math import comb, prod
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Order, Orders, namespace
from qpinn.models.base import Shape, Tables, TrainableModel

Jet = dict[Order, Array]

_HIDDEN_LAYERS = 3
_UNITS_PER_RANK = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class MLPModel(TrainableModel):
    """A multilayer perceptron. Layer k has the groups `matrix_k` (outputs, inputs) and `bias_k`, and every layer but
    the last applies tanh.

    It has no rank or degree. Where a `Shape` is needed, each unit of rank stands for four neurons in each hidden layer.
    """

    name = "mlp"
    description = "a fully connected neural network"

    @classmethod
    def with_layers(cls, box: Box, widths: Sequence[int], rng: np.random.Generator) -> Self:
        """Return a random network with hidden layers of these widths, by Glorot's initialisation."""
        parameters = {}
        for layer, (inputs, outputs) in enumerate(pairwise([len(box), *widths, 1])):
            parameters[f"matrix_{layer}"] = rng.normal(size=(outputs, inputs)) * np.sqrt(2 / (inputs + outputs))
            parameters[f"bias_{layer}"] = rng.normal(size=outputs) * 0.1
        return cls(box=box, parameters=parameters)

    @classmethod
    def random(cls, box: Box, shape: Shape, rng: np.random.Generator) -> Self:
        return cls.with_layers(box, [_UNITS_PER_RANK * shape.rank] * _HIDDEN_LAYERS, rng)

    def grown(self, shape: Shape, rng: np.random.Generator, disturbance: float) -> Self:
        groups = dict(self.random(self.box, shape, rng).parameters)
        for name, old in self.parameters.items():
            if old.ndim == 2:
                groups[name][: len(old)] *= disturbance
            groups[name][tuple(map(slice, old.shape))] = old
        return self.with_parameters(groups)

    @property
    def shape(self) -> Shape:
        return Shape(len(self.parameters["bias_0"]) // _UNITS_PER_RANK, ())

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return np.ascontiguousarray(unit_points.T)

    def _forward(self, inputs: Array, orders: Orders) -> tuple[list[Jet], list[Jet]]:
        """Return the jets of each layer's input and of the output, and the jets of tanh' in each hidden layer."""
        needed = _with_lower_orders(orders)
        constant = {order: np.array(order, float)[:, None] * (sum(order) == 1) for order in needed}
        jets, tanh_slopes = [constant | {needed[0]: inputs}], []
        layers = len(self.parameters) // 2
        for layer in range(layers):
            linear = {order: self.parameters[f"matrix_{layer}"] @ part for order, part in jets[-1].items()}
            linear[needed[0]] = linear[needed[0]] + self.parameters[f"bias_{layer}"][:, None]
            if layer < layers - 1:
                linear, slope = _tanh(linear)
                tanh_slopes.append(slope)
            jets.append(linear)
        return jets, tanh_slopes

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        output = self._forward(tables, orders)[0][-1]
        xp = namespace(output[orders[0]])
        return xp.stack([xp.broadcast_to(output[order][0], tables.shape[1:]) for order in orders])

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        jets, tanh_slopes = self._forward(tables, orders)
        needed = _with_lower_orders(orders)
        adjoint: dict[Order, Any] = {order: np.zeros((1, slopes.shape[1])) for order in needed}
        adjoint |= {order: slope[None] for order, slope in zip(orders, slopes, strict=True)}
        groups: dict[str, Any] = {}
        for layer in reversed(range(len(jets) - 1)):
            groups[f"bias_{layer}"] = adjoint[needed[0]]
            groups[f"matrix_{layer}"] = sum(adjoint[order][:, None] * jets[layer][order] for order in needed)
            if layer:
                incoming = {order: self.parameters[f"matrix_{layer}"].T @ part for order, part in adjoint.items()}
                adjoint = dict.fromkeys(needed, 0.0)
                for order in needed:
                    for count, part, rest in _splits(order):
                        adjoint[part] = adjoint[part] + count * tanh_slopes[layer - 1][rest] * incoming[order]
        return groups


def _tanh(argument: Jet) -> tuple[Jet, Jet]:
    """The jets of h = tanh(z) and of 1 - h^2, from h' = (1 - h^2) z' and Leibniz's rule."""
    value_order, *higher = argument
    value: dict[Order, Any] = {value_order: namespace(argument[value_order]).tanh(argument[value_order])}
    slope: dict[Order, Any] = {value_order: 1 - value[value_order] ** 2}
    for order in higher:
        axis = next(axis for axis, count in enumerate(order) if count)
        value[order] = sum(
            count * slope[part] * argument[_added(rest, axis, 1)]
            for count, part, rest in _splits(_added(order, axis, -1))
        )
        slope[order] = sum(-count * value[part] * value[rest] for count, part, rest in _splits(order))
    return value, slope


def _added(order: Order, axis: int, count: int) -> Order:
    return (*order[:axis], order[axis] + count, *order[axis + 1 :])


@cache
def _splits(order: Order) -> list[tuple[int, Order, Order]]:
    """Return the terms of Leibniz's rule for this derivative, each as a binomial coefficient and the orders of the two
    factors' derivatives."""
    return [
        (prod(map(comb, order, part)), part, tuple(whole - taken for whole, taken in zip(order, part, strict=True)))
        for part in product(*(range(count + 1) for count in order))
    ]


@cache
def _with_lower_orders(orders: Orders) -> list[Order]:
    return sorted({part for order in orders for _, part, _ in _splits(order)}, key=lambda order: (sum(order), order))
