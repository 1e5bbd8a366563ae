"""A variational circuit as a model: any gates, whose angles depend on the inputs and the parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any

import numpy as np

from qpinn.arrays import Array, Orders, namespace, order_of
from qpinn.circuits import statevector
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.fusion import Products
from qpinn.circuits.observables import Wired, measuring_sum, measuring_word
from qpinn.errors import InputError
from qpinn.models.base import Model, Shape, Tables
from qpinn.models.circuit import CircuitFunction
from qpinn.models.template import Template

OUTPUT = "output"
"""The name of the last group of parameters, which holds a gain and an offset that are applied classically."""


@dataclass(frozen=True, eq=False, kw_only=True)
class VariationalModel(CircuitFunction, Model):
    """The model gain * <observable> + offset. The template's parameters are the entries of the groups, in order."""

    name = "ansatz"
    description = "a variational quantum circuit, evaluated on a state vector"
    format = "variational"

    template: Template

    def __post_init__(self) -> None:
        if isinstance(self.template, Mapping):
            object.__setattr__(self, "template", Template.from_dict(self.template))

    def settings(self) -> dict[str, Any]:
        return {"template": self.template.to_dict()}

    @property
    def shape(self) -> Shape:
        return Shape(0, ())

    @property
    def qubits(self) -> int:
        return self.template.qubits

    @property
    def cnots(self) -> int:
        """The template's CNOTs, not counting those added to measure the observable on one qubit."""
        return sum(gate.label == "cx" for gate in self.template.gates)

    @property
    def weights(self) -> Array:
        return np.array([weight for weight, _ in self.template.observable])

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return unit_points

    @cached_property
    def _core(self) -> Any:
        # Import JAX only here. Only these models need it, and importing it takes longer than most solves.
        from qpinn.models.simulation import core_of

        return core_of(self.template)

    @cached_property
    def _core_parameters(self) -> Array:
        from qpinn.models import autodiff

        if (grid := getattr(self._core, "grid", None)) is None:
            return self.flat
        values = autodiff.derivatives(self._core.on_grid, self.flat, grid, (order_of(len(self.box)),))[0]
        return namespace(values).concatenate([self.flat, values])

    @cached_property
    def _grid_jacobian(self) -> Array:
        from qpinn.models import autodiff

        grid = self._core.grid
        return autodiff.jacobian(
            self._core.on_grid, self.flat, grid, (order_of(len(self.box)),), np.ones((1, len(grid)))
        )

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        from qpinn.models import autodiff

        return autodiff.derivatives(self._core, self._core_parameters, tables, orders)

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        from qpinn.models import autodiff

        own, of_grid = np.split(
            autodiff.jacobian(self._core, self._core_parameters, tables, orders, slopes), [self.size]
        )
        return self.in_groups(own + self._grid_jacobian @ of_grid if len(of_grid) else own)

    def in_layout(self, layout: str, resets: bool | None = None) -> CircuitFunction:
        if layout not in ("compact", "split"):
            raise InputError(f"layout: the model '{self.name}' has no chains to lay out as '{layout}'. Use 'compact'.")
        return self

    def products(self) -> Products:
        raise InputError(f"layout: a backend runs the model '{self.name}' in the layout 'compact' only. Use that.")

    def _construct(self, layout: str) -> Circuit:
        return self._wired(measuring_sum(self.template.gates, self.template.observable))

    def circuit(self, layout: str) -> Circuit:
        """Return one circuit that measures the whole observable. Its input angles are the template's `angles`."""
        template, total = self.template, np.abs(self.weights).sum()
        expectations = partial(statevector.expectations, template.gates, template.qubits)
        normalised = tuple((weight / total, word) for weight, word in template.observable)
        return replace(self._construct(layout), fast_path=partial(expectations, observable=normalised))

    def circuits_at(self, point: Array, layout: str) -> list[Circuit]:
        """Return the circuits at one point: one for each Pauli word of the observable, with no extra qubits."""
        total, at = np.abs(self.weights).sum(), self.box.to_unit(point).clip(-1, 1)
        found = [
            replace(self._wired(measuring_word(self.template.gates, word)), weight=float(weight / total))
            for weight, word in sorted(self.template.observable, key=lambda term: -abs(term[0]))
        ]
        return [circuit.at(**dict(zip(circuit.variables, at, strict=True))) for circuit in found]

    def free_circuit(self, layout: str, *, in_cnots: bool) -> Circuit:
        circuit = replace(self.circuit(layout), phases=self.flat[:-2])
        return circuit.in_cnots() if in_cnots else circuit

    def _wired(self, wired: Wired) -> Circuit:
        gain, offset = self.parameters[OUTPUT].tolist()
        return Circuit(
            gates=wired[0],
            wires=wired[1],
            variables=tuple(f"x{axis + 1}" for axis in range(len(self.box))),
            parameters=self.template.parameters,
            scale=self.scale * gain * float(np.abs(self.weights).sum()),
            shift=self.scale * offset + self.shift,
            angles_of=self._angles,
        )

    def _angles(self, inputs: Sequence[Any], phases: Any, xp: ModuleType) -> list[Any]:
        return self.template.program(self.template.named(inputs, self.flat if phases is None else phases), xp)
