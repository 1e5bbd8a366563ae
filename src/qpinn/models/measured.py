"""A circuit's values and derivatives from runs on a backend alone, by parameter shifts."""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np

from qpinn.arrays import Array, Orders
from qpinn.circuits.backends import Backend
from qpinn.errors import InputError
from qpinn.models.base import Function
from qpinn.models.circuit import CircuitFunction, InspiredModel
from qpinn.polynomials.fourier import fourier_table, fourier_transform
from qpinn.polynomials.tensor import row_products


def require_circuit(model: Function) -> CircuitFunction:
    if not isinstance(model, CircuitFunction):
        raise InputError(f"The model '{model.name}' is not a circuit. Solve with the model 'inspired' or 'qpinn'.")
    return model


class Measurement:
    """The runs that give some derivatives at some points, for circuits of one shape.

    An input enters L times, so the output is a trigonometric polynomial of degree L in phi = arccos u. Runs at
    2L + 1 values of phi fix it, and with it every derivative along that input. A mixed derivative needs the grid.
    """

    def __init__(self, model: CircuitFunction, points: Array, orders: Orders) -> None:
        unit = model.box.to_unit(points).clip(-1, 1)
        degrees, self._orders = model.shape.degrees, orders
        moved = [tuple(int(axis) for axis in np.flatnonzero(order)) for order in orders]
        grids = {}
        for axes in dict.fromkeys(moved):
            shifts = np.array(list(product(*(fourier_transform(degrees[axis])[0] for axis in axes))))
            grids[axes] = np.repeat(np.arccos(unit)[:, None], len(shifts), axis=1)
            grids[axes][:, :, axes] = shifts
        starts = dict(zip(grids, np.cumsum([0, *(grid.shape[1] for grid in grids.values())]), strict=False))
        self._angles = np.concatenate(list(grids.values()), axis=1)
        self._weights = np.zeros((len(orders), *self._angles.shape[:2]))
        for weights, order, axes in zip(self._weights, orders, moved, strict=True):
            rules = [
                (fourier_transform(degrees[j])[1] @ fourier_table(unit[:, j], degrees[j], order[j])[-1]).T
                / model.box.radius[j] ** order[j]
                for j in axes
            ]
            rule = row_products([np.ones((len(unit), 1)), *rules])
            weights[:, starts[axes] : starts[axes] + rule.shape[1]] = rule

    def derivatives(self, model: CircuitFunction, backend: Backend) -> tuple[Array, Array]:
        """The derivatives (orders, N), and the covariance (N, orders, orders) that shots leave in them."""
        circuit = model.circuit(backend.layout)
        measured = backend.run(circuit, self._angles.reshape(-1, len(model.box))).reshape(self._angles.shape[:2])
        shifts = np.array([[0.0 if any(order) else circuit.shift] for order in self._orders])
        covariance = np.einsum("anr,nr,bnr->nab", self._weights, backend.variance(measured), self._weights)
        return circuit.scale * (self._weights * measured).sum(axis=2) + shifts, circuit.scale**2 * covariance

    def gradients(self, model: InspiredModel, backend: Backend, groups: Collection[str]) -> dict[str, Array]:
        """The slope of `derivatives` in each parameter of these groups: the group's shape, then (orders, N).

        Under the test qubit's control, an angle a enters the output as A cos(a/2) + B sin(a/2) + C. Its slope is
        therefore (f(a + pi) - f(a - pi))/4; the textbook rule, with shifts of pi/2, gives sqrt(2) times too much.
        The output is linear in the weights, so shifting one up and down by the same amount is exact too.
        """
        result, given = {}, model
        model = replace(given, normalised=False).with_parameters({"weights": given.weights})
        for name in groups:
            group = np.asarray(model.parameters[name])
            # A shift that dwarfs the other weights would only add shot noise, and a tiny one would amplify it.
            shift, divisor = (np.pi, 4.0) if name != "weights" else (size := np.abs(group).sum() or 1.0, 2 * size)
            slopes = []
            for step in shift * np.eye(group.size).reshape(-1, *group.shape):
                up, down = (
                    self.derivatives(model.with_parameters({name: group + s}), backend)[0] for s in (step, -step)
                )
                slopes.append((up - down) / divisor)
            result[name] = np.reshape(slopes, group.shape + slopes[0].shape)
        return {name: given.to_given_weights(s) if name == "weights" else s for name, s in result.items()}
