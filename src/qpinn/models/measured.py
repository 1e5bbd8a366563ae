"""Estimate a circuit's values and derivatives from runs on a backend alone, by parameter-shift rules."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import scipy

from qpinn.arrays import Array, Orders
from qpinn.circuits.backends import Backend
from qpinn.errors import InputError
from qpinn.models.base import Function
from qpinn.models.circuit import CircuitFunction, InspiredModel
from qpinn.models.experiment import Experiment, LinearOutputs
from qpinn.models.shift_rule import shifted_runs
from qpinn.models.template import input_names, parameter_names
from qpinn.models.variational import VariationalModel
from qpinn.polynomials.fourier import fourier_table, fourier_transform
from qpinn.polynomials.tensor import row_products


def require_circuit(model: Function, layout: str = "compact", resets: bool | None = None) -> CircuitFunction:
    if not isinstance(model, CircuitFunction):
        raise InputError(
            f"The model '{model.name}' is not a circuit. Choose one that is, such as 'inspired' or 'qpinn'."
        )
    return model.in_layout(layout, resets)


class Measurement(ABC):
    """The plan of runs that gives the derivatives `orders` at fixed points, for any circuit of one shape."""

    def __init__(self, model: CircuitFunction, points: Array, orders: Orders) -> None:
        self._unit, self._orders = model.box.to_unit(points).clip(-1, 1), orders
        self._places = np.arange(len(orders) * len(points)).reshape(len(orders), len(points))

    @staticmethod
    def of(model: CircuitFunction, points: Array, orders: Orders) -> "Measurement":
        return (_OfGates if isinstance(model, VariationalModel) else _OfChains)(model, points, orders)

    @abstractmethod
    def wanted(self, model: Any, places: Array) -> LinearOutputs:
        """Express the derivatives as outputs of an `Experiment`, at the indices `places` (orders, N)."""

    @abstractmethod
    def gradients(self, model: Any, backend: Backend, groups: Collection[str]) -> dict[str, Array]:
        """Return the derivative of `derivatives` in each parameter of these groups. Each array has its group's shape,
        followed by (orders, N)."""

    def derivatives(self, models: Sequence[CircuitFunction], backend: Backend) -> Array:
        """Return the derivatives of several models, measured in one experiment: shape (models, orders, N)."""
        places = self._places + self._places.size * np.arange(len(models))[:, None, None]
        wanted = [self.wanted(model, own) for model, own in zip(models, places, strict=True)]
        return Experiment(backend, wanted, places.size).run().reshape(places.shape)

    def estimate(self, model: CircuitFunction, backend: Backend) -> tuple[Array, Array]:
        """The derivatives (orders, N), and an unbiased estimate of their covariance (N, orders, orders)."""
        experiment = Experiment(backend, [self.wanted(model, self._places)], self._places.size)
        return experiment.run(unbiased=True).reshape(self._places.shape), experiment.covariance(len(self._orders))


class _OfGates(Measurement):
    """Measures a variational circuit, by shifting in turn each gate that depends on an input or a parameter."""

    def _outputs(self, model: VariationalModel, places: Array, gain: float, *parameters: str) -> LinearOutputs:
        """Express the derivatives of gain * <observable> as outputs, differentiated further in `parameters`."""
        inputs, count, angles, weights = input_names(len(model.box)), len(self._unit), [], []
        for order in self._orders:
            names = *np.repeat(inputs, order).tolist(), *parameters
            own, factors = shifted_runs(model.template, names, self._unit, model.flat)
            factors *= gain / np.prod(model.box.radius ** np.array(order))
            angles.append(own.reshape(factors.size, own.shape[-1]))
            rows = np.repeat(np.arange(count), factors.shape[1])
            weights.append(
                scipy.sparse.coo_array((factors.ravel(), (rows, range(factors.size))), (count, factors.size))
            )
        matrix = scipy.sparse.block_diag(weights, "csr")
        return LinearOutputs(model, np.concatenate(angles), matrix, places.ravel(), np.zeros(places.size))

    @property
    def _is_value(self) -> Array:
        return np.array([[not any(order)] * len(self._unit) for order in self._orders])

    def wanted(self, model: VariationalModel, places: Array) -> LinearOutputs:
        shifts = (model.scale * model.flat[-1] + model.shift) * self._is_value.ravel()
        return self._outputs(model, places, model.flat[-2])._replace(shifts=shifts)

    def gradients(self, model: VariationalModel, backend: Backend, groups: Collection[str]) -> dict[str, Array]:
        """Run the circuits of one parameter at a time, as those of all parameters might not fit in memory."""

        def measured(gain: float, *parameters: str) -> Array:
            outputs = self._outputs(model, self._places, gain, *parameters)
            if not len(outputs.angles):
                return np.zeros(self._places.shape)
            return Experiment(backend, [outputs], self._places.size).run().reshape(self._places.shape)

        def slopes(place: int) -> Array:
            if place < len(names):
                return measured(model.flat[-2], names[place])
            return measured(1.0) if place == len(names) else model.scale * self._is_value

        names, places = parameter_names(model.template.parameters), model.in_groups(np.arange(model.size))
        return {
            name: np.reshape([slopes(each) for each in places[name].flat], places[name].shape + self._places.shape)
            for name in groups
        }


class _OfChains(Measurement):
    """Measures a circuit of chains by trigonometric interpolation.

    An input enters L times, so the output is a trigonometric polynomial of degree L in phi = arccos u. Runs at 2L + 1
    values of phi determine it, and so every derivative in that input. A mixed derivative needs the tensor grid of those
    values.
    """

    def __init__(self, model: CircuitFunction, points: Array, orders: Orders) -> None:
        super().__init__(model, points, orders)
        unit, degrees = self._unit, model.shape.degrees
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

    def wanted(self, model: CircuitFunction, places: Array) -> LinearOutputs:
        size, count, runs = self._weights.shape
        columns = np.tile(np.arange(count * runs), size)
        weights = scipy.sparse.csr_array(
            (self._weights.ravel(), columns, runs * np.arange(size * count + 1)), copy=True
        )
        weights.eliminate_zeros()
        shifts = np.repeat([0.0 if any(order) else model.shift for order in self._orders], count)
        return LinearOutputs(model, self._angles.reshape(count * runs, -1), weights, places.ravel(), shifts)

    def gradients(self, model: InspiredModel, backend: Backend, groups: Collection[str]) -> dict[str, Array]:
        """Shift each parameter up and down, and return the exact derivatives that the differences give.

        Under the test qubit's control, an angle a enters the output as A cos(a/2) + B sin(a/2) + C. The derivative is
        therefore (f(a + pi) - f(a - pi))/4; the textbook rule, with shifts of pi/2, gives sqrt(2) times too much. The
        output is linear in the weights, so a central difference of any step is exact for them.
        """
        given, moved, divisors = model, [], []
        model = replace(given, normalised=False).with_parameters({"weights": given.weights})
        for name in groups:
            group = np.asarray(model.parameters[name])
            # Shift a weight by the sum of the weights' magnitudes. A much larger shift would only add shot noise, and
            # dividing by a tiny one would amplify it.
            shift, divisor = (np.pi, 4.0) if name != "weights" else (size := np.abs(group).sum() or 1.0, 2 * size)
            for step in shift * np.eye(group.size).reshape(-1, *group.shape):
                moved += [model.with_parameters({name: group + each}) for each in (step, -step)]
                divisors.append(divisor)
        found = self.derivatives(moved, backend) if moved else np.zeros((0, 1, 1))
        slopes, result = (found[::2] - found[1::2]) / np.reshape(divisors, (-1, 1, 1)), {}
        for name in groups:
            own, slopes = np.split(slopes, [model.parameters[name].size])
            result[name] = own.reshape(model.parameters[name].shape + own.shape[1:])
        return {name: given.to_given_weights(s) if name == "weights" else s for name, s in result.items()}
