"""The paper's two circuit models, evaluated from their angles without a state vector."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from qpinn.arrays import Array, Box, Orders, namespace, order_of
from qpinn.circuits.chains import amplitude_gradients, amplitudes, lengthened
from qpinn.circuits.circuit import Circuit
from qpinn.circuits.constructions import UNFUSED_LAYOUTS, PauliRotation, tensor_circuit
from qpinn.circuits.free_phases import with_free_phases
from qpinn.circuits.fusion import Products, Split, fused_gates
from qpinn.circuits.gates import Gate
from qpinn.circuits.synthesis import register_phases
from qpinn.errors import InputError, choose
from qpinn.models.base import POINTS_PER_BLOCK, Function, Shape, Tables, TrainableModel, axis_tables, circuit_margins
from qpinn.models.couplings import Coupling, default_couplings, group_by_link, link_table
from qpinn.models.network import Link, network
from qpinn.polynomials.fourier import fourier_table, fourier_transform, table_at_angles
from qpinn.polynomials.tensor import TensorPolynomial, row_products

_MOST_JOINT_PRODUCTS = 128


def register_spectrum(short: Array, long: Array) -> Array:
    """Return the amplitudes of a register with these chains, as coefficients in the basis of `fourier_table`: shape
    (states, rows, 2L + 1)."""
    angles, transform = fourier_transform(short.shape[1])
    return namespace(short).concatenate([amplitudes(phases, angles) for phases in (short, long)]) / 2 @ transform[None]


@dataclass(frozen=True, eq=False, kw_only=True)
class CircuitFunction(Function):
    """The output of a Hadamard test: a weighted sum of terms, each trigonometric in the arccosine of every input."""

    is_circuit = True

    @property
    def qubits(self) -> int:
        return 1 + (self.shape.rank - 1).bit_length() + 2 * len(self.box)

    @property
    def cnots(self) -> int:
        return self.circuit("compact").in_cnots().cost().gates.get("cx", 0)

    @abstractmethod
    def _construct(self, layout: str) -> Circuit: ...

    @abstractmethod
    def products(self) -> Products: ...

    @property
    def weights(self) -> Array:
        return self.parameters["weights"]

    def in_layout(self, layout: str, resets: bool | None = None) -> "CircuitFunction":
        """Return the same function in a form that supports this layout. The paper's circuits ignore `resets`."""
        return self

    def circuit(self, layout: str) -> Circuit:
        """Return the circuit, whose variables are the inputs u in [-1, 1]."""
        circuit = self._construct(choose("layout", layout, UNFUSED_LAYOUTS))
        return replace(circuit, scale=self.scale * circuit.scale, shift=self.shift, fast_path=self._expectations)

    def free_circuit(self, layout: str, *, in_cnots: bool) -> Circuit:
        """Return the circuit as `circuit` does, but with its trained angles left as free parameters."""
        raise InputError("free_phases: this circuit is too large to have them. Solve with a fixed rank and degree.")

    def circuits_at(self, point: Array, layout: str) -> list[Circuit]:
        """Return the circuits at one point of the box: a single one in the layout 'fused', or all those of the layout
        'split', in order of decreasing magnitude of weight."""
        angles, total = np.arccos(self.box.to_unit(point).clip(-1, 1))[None], float(np.abs(self.weights).sum())

        def circuit(gates: list[Gate], wires: list[str], place: int, **fields: Any) -> Circuit:
            own = tuple(g._replace(angle=float(g.angle[place])) if np.ndim(g.angle) else g for g in gates)
            names, scale = tuple(wires), self.scale * total
            return Circuit(
                gates=own, wires=names, variables=(), parameters=self.size, scale=scale, shift=self.shift, **fields
            )

        if layout == "fused":
            exact = self._expectations(angles)[0]
            return [circuit(*fused_gates(self.products(), angles), 0, fast_path=lambda rows: np.full(len(rows), exact))]
        split = Split(self.products())
        gates, wires, weights = *split.gates(angles), split.weights / (total or 1)
        return [circuit(gates, wires, k, weight=float(weights[k])) for k in np.argsort(-np.abs(weights), kind="stable")]

    def _expectations(self, input_angles: Array) -> Array:
        # With all weights zero, the circuit runs its first term.
        function = self if self.weights.any() else self.with_parameters({"weights": np.eye(len(self.weights))[0]})
        outputs = []
        for start in range(0, len(input_angles), POINTS_PER_BLOCK):
            tables = list(map(table_at_angles, input_angles[start : start + POINTS_PER_BLOCK].T, self.shape.degrees))
            outputs.append(function._derivatives(tables, (order_of(len(self.box)),))[0])
        return np.concatenate(outputs) / np.abs(function.weights).sum()

    def _tabulate(self, unit_points: Array, orders: Orders) -> Tables:
        return axis_tables(fourier_table, np.clip(unit_points, -1, 1), self.shape.degrees, orders)


@dataclass(frozen=True, eq=False, kw_only=True)
class InspiredModel(CircuitFunction, TrainableModel):
    """The tensor-decomposed circuit: Re sum_r weights[r] prod_j z_rj(u_j).

    Each input has a register of two qubits. Its selector chooses between two chains on its signal qubit, and
    z is the mean of their <+|U|+>. The groups of parameters are `short_j` (rank, L_j) and `long_j`
    (rank, L_j + 1), the Rz angles of the two chains of input j, and the signed `weights` (rank,).

    z contains sqrt(1 - u^2), so derivatives exist strictly inside `box` only.
    """

    name = "inspired"
    description = "the tensor-decomposed quantum circuit, evaluated exactly from its angles"
    is_sum_of_products = True

    normalised: bool = False
    """Whether the weights are normalised to |w| / sum |w|, so that the output is <Z> itself."""

    @property
    def weights(self) -> Array:
        given = self.parameters["weights"]
        return abs(given) / abs(given).sum() if self.normalised else given

    def to_given_weights(self, slopes: Array) -> Array:
        """Apply the chain rule along the first axis, from derivatives in the normalised `weights` to derivatives in the
        raw parameters of the group 'weights'."""
        if not self.normalised:
            return slopes
        given = self.parameters["weights"]
        return np.tensordot(np.sign(given)[:, None] * (np.eye(len(given)) - self.weights) / abs(given).sum(), slopes, 1)

    def settings(self) -> dict[str, Any]:
        return {"normalised": True} if self.normalised else {}

    @classmethod
    def computing(cls, box: Box, polynomial: TensorPolynomial) -> Self:
        margins = circuit_margins(polynomial.degrees)
        return cls.from_polynomial(box.scaled(margins), polynomial.stretched(margins))

    @classmethod
    def from_polynomial(cls, box: Box, polynomial: TensorPolynomial) -> Self:
        """Return the model whose output is the polynomial, by phase synthesis. Every z is then real."""
        polynomial = polynomial.with_degrees([max(degree, 1) for degree in polynomial.degrees])
        parameters, weights = {}, np.ones(polynomial.rank)
        for axis, factor in enumerate(polynomial.factors):
            parameters[f"short_{axis}"], parameters[f"long_{axis}"], scales = register_phases(factor)
            weights = weights * scales
        return cls(box=box, parameters=parameters | {"weights": weights})

    @classmethod
    def random(cls, box: Box, shape: Shape, rng: np.random.Generator) -> Self:
        parameters = {}
        for axis, degree in enumerate(shape.degrees):
            parameters[f"short_{axis}"] = rng.uniform(-np.pi, np.pi, (shape.rank, degree))
            parameters[f"long_{axis}"] = rng.uniform(-np.pi, np.pi, (shape.rank, degree + 1))
        return cls(box=box, parameters=parameters | {"weights": np.full(shape.rank, 1 / shape.rank)})

    def grown(self, shape: Shape, rng: np.random.Generator, disturbance: float) -> Self:
        """Return a larger model. Degrees rise in steps of two, as only those leave the function unchanged."""
        steps = [(new - old) // 2 for new, old in zip(shape.degrees, self.shape.degrees, strict=True)]
        groups = {
            f"{chain}_{axis}": lengthened(self.parameters[f"{chain}_{axis}"], pairs)
            for axis, pairs in enumerate(steps)
            for chain in ("short", "long")
        }
        added = shape.rank - self.shape.rank
        for name, phases in groups.items():
            groups[name] = np.concatenate([phases, rng.uniform(-np.pi, np.pi, (added, phases.shape[1]))])
        return self.with_parameters(groups | {"weights": np.append(self.weights, np.full(added, disturbance))})

    def chains(self, axis: int) -> tuple[Array, Array]:
        """The phases that input `axis` runs when its selector is 0 and when it is 1."""
        return self.parameters[f"short_{axis}"], self.parameters[f"long_{axis}"]

    @property
    def shape(self) -> Shape:
        return Shape(len(self.weights), tuple(self.chains(axis)[0].shape[1] for axis in range(len(self.box))))

    def _construct(self, layout: str) -> Circuit:
        registers = [self.chains(axis) for axis in range(len(self.box))]
        return tensor_circuit(self.weights, registers, layer=self._layer, layout=layout)

    def free_circuit(self, layout: str, *, in_cnots: bool) -> Circuit:
        """Return the circuit with free phases. They are the entries of every group except `weights`, in order."""
        sizes = {name: group.size for name, group in self.parameters.items()}
        is_phase = np.repeat([name != "weights" for name in sizes], list(sizes.values()))

        def with_phases(phases: Array) -> Circuit:
            flat = self.flat.copy()
            flat[is_phase] = phases
            return self.with_parameters(self.in_groups(flat)).circuit(layout)

        return with_free_phases(with_phases, self.flat[is_phase], in_cnots=in_cnots)

    def products(self) -> Products:
        terms = np.repeat(np.arange(len(self.weights))[:, None], len(self.box), axis=1)
        return Products(self.weights, [self.chains(axis) for axis in range(len(self.box))], terms, self._layer)

    @property
    def _layer(self) -> list[PauliRotation]:
        return []

    @property
    def _links(self) -> dict[Link, Array]:
        """The entangling layer, as a table for each linked set of registers, with an entry for each of their states."""
        return {}

    def _is_linked(self, axis: int) -> bool:
        return any(axis in link for link in self._links)

    @cached_property
    def _spectra(self) -> list[Array]:
        """Each register's amplitudes, as coefficients (states, rank, 2L + 1) in the basis of `fourier_table`."""
        spectra = [register_spectrum(*self.chains(axis)) for axis in range(len(self.box))]
        return [each if self._is_linked(axis) else each.sum(axis=0, keepdims=True) for axis, each in enumerate(spectra)]

    @cached_property
    def _spectrum_gradients(self) -> list[list[Array]]:
        """For each register and chain, the derivative of its spectra in each phase: (states, rank, phases, 2L + 1)."""
        result = []
        for axis, degree in enumerate(self.shape.degrees):
            angles, transform = fourier_transform(degree)
            chains = [amplitude_gradients(phases, angles) / 2 for phases in self.chains(axis)]
            result.append([(g if self._is_linked(axis) else g.sum(axis=0, keepdims=True)) @ transform for g in chains])
        return result

    def _nodes(self, tables: Tables) -> list[Array]:
        nodes = []
        for axis, (spectrum, table) in enumerate(zip(self._spectra, tables, strict=True)):
            if isinstance(spectrum, np.ndarray):
                # Filling the real and imaginary parts in place saves two passes over the points.
                node = np.empty((len(table), *spectrum.shape[:2], table.shape[-1]), complex)
                node.real, node.imag = (part.copy() @ table[:, None] for part in (spectrum.real, spectrum.imag))
            else:
                node = spectrum.real[None] @ table[:, None] + 1j * (spectrum.imag[None] @ table[:, None])
            nodes.append(node if self._is_linked(axis) else node[:, 0])
        return nodes

    def tables_for_tracing(self, tables: Tables, orders: Orders) -> Tables:
        """For a small circuit, return one table (orders, N, products) of all products of the inputs' basis functions.

        The complex contraction is then done once, on the coefficients, and not at every point.
        """
        if math.prod(table.shape[1] for table in tables) > _MOST_JOINT_PRODUCTS:
            return tables
        return np.array([row_products(t[k].T for t, k in zip(tables, order, strict=True)) for order in orders])

    @cached_property
    def _joint_coefficients(self) -> Array:
        choices = np.indices([2 * degree + 1 for degree in self.shape.degrees]).reshape(len(self.box), -1)
        nodes = [
            (spectrum if self._is_linked(axis) else spectrum[0])[None, ..., chosen]
            for axis, (spectrum, chosen) in enumerate(zip(self._spectra, choices, strict=True))
        ]
        return self._contract(nodes, (order_of(len(self.box)),))[0]

    @cached_property
    def _real_spectra(self) -> list[Array] | None:
        """The real parts of the spectra if every z is real, as it is after phase synthesis, and otherwise None.

        Tiny imaginary parts can be dropped, as they enter the real output only in products of two.
        """
        is_plain = not self._links and all(isinstance(each, np.ndarray) for each in self._spectra)
        if is_plain and all(np.abs(each.imag).max() < 1e-11 for each in self._spectra):
            return [each[0].real.copy() for each in self._spectra]
        return None

    def _derivatives(self, tables: Tables, orders: Orders) -> Array:
        if isinstance(tables, list) and self._real_spectra:
            return self._contract(
                [each @ table for each, table in zip(self._real_spectra, tables, strict=True)], orders
            )
        if isinstance(tables, list):
            return self._contract(self._nodes(tables), orders)
        return tables @ self._joint_coefficients

    def _contract(self, nodes: list[Array], orders: Orders) -> Array:
        terms = network(tuple(self._links), orders).contract(nodes, list(self._links.values()))
        return namespace(self.weights).stack([(self.weights[:, None] * term.real).sum(axis=0) for term in terms])

    def _jacobian(self, tables: Tables, orders: Orders, slopes: Array) -> dict[str, Array]:
        plan = network(tuple(self._links), orders)
        terms, of_nodes, of_links = plan.environments(self._nodes(tables), list(self._links.values()), slopes)
        groups = {"weights": self.to_given_weights(terms.real)}
        for axis, (environment, table) in enumerate(zip(of_nodes, tables, strict=True)):
            # Form the gradient in the spectrum, (states, rank, 2L + 1, points), and then apply the chain rule to get
            # the gradient in the phases.
            weighted = {k: rest * self.weights[:, None] for k, rest in environment.items()}
            real, imaginary = (
                np.asarray(sum(part(rest)[..., None, :] * table[k] for k, rest in weighted.items()))
                for part in (np.real, np.imag)
            )
            for selector, chain in enumerate(("short", "long")):
                gradient = self._spectrum_gradients[axis][selector]
                states = slice(2 * selector, 2 * selector + 2) if self._is_linked(axis) else None
                rows = gradient.real.copy() @ real[states] - gradient.imag.copy() @ imaginary[states]
                groups[f"{chain}_{axis}"] = rows.sum(axis=0)
        return groups | self._layer_jacobian(dict(zip(self._links, of_links, strict=True)))

    def _layer_jacobian(self, environments: dict[Link, Array]) -> dict[str, Array]:
        return {}


@dataclass(frozen=True, eq=False, kw_only=True)
class EntangledModel(InspiredModel):
    """The circuit followed by its entangling layer: a Pauli rotation, usually ZZ, for each of `couplings`.

    The group `coupling_k` holds the k-th rotation's angle.
    """

    name = "qpinn"
    description = "the tensor-decomposed quantum circuit with an entangling layer, evaluated exactly from its angles"
    has_layer = True

    couplings: tuple[Coupling, ...] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "couplings", tuple(Coupling(tuple(qubits), word) for qubits, word in self.couplings))

    def coupled(self, couplings: Iterable[Coupling] | None = None) -> Self:
        gates = tuple(default_couplings(len(self.box)) if couplings is None else couplings)
        kept = {name: group for name, group in self.parameters.items() if not name.startswith("coupling_")}
        angles = {f"coupling_{k}": np.zeros(1) for k in range(len(gates))}
        return replace(self, couplings=gates, parameters=kept | angles)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"couplings": [[list(qubits), word] for qubits, word in self.couplings]}

    @property
    def _layer(self) -> list[PauliRotation]:
        return [
            PauliRotation(word, qubits, self.parameters[f"coupling_{k}"][0])
            for k, (qubits, word) in enumerate(self.couplings)
        ]

    def _table(self, link: Link, gates: list[int], turned: int | None = None) -> Array:
        angles = [self.parameters[f"coupling_{k}"][0] + np.pi * (k == turned) for k in gates]
        return link_table(link, [self.couplings[k] for k in gates], angles)

    @cached_property
    def _links(self) -> dict[Link, Array]:
        return {link: self._table(link, gates) for link, gates in group_by_link(self.couplings).items()}

    def _layer_jacobian(self, environments: dict[Link, Array]) -> dict[str, Array]:
        groups = {}
        for link, gates in group_by_link(self.couplings).items():
            summed = (environments[link] * self.weights[:, None]).sum(axis=-2)
            for k in gates:
                # The derivative of a rotation in its angle a is half the rotation by a + pi.
                groups[f"coupling_{k}"] = np.tensordot(self._table(link, gates, k), summed, len(link)).real / 2
        return groups
