"""Quantum circuits: gates, the paper's constructions, phase synthesis, costs, export and backends.

Each name is imported on first use, so that a solve does not import any backend.
"""

from typing import TYPE_CHECKING

from qpinn.lazy import on_first_use

if TYPE_CHECKING:
    from qpinn.circuits.backends import Backend as Backend
    from qpinn.circuits.backends import ExactBackend as ExactBackend
    from qpinn.circuits.backends import PennyLaneBackend as PennyLaneBackend
    from qpinn.circuits.circuit import Circuit as Circuit
    from qpinn.circuits.circuit import Cost as Cost
    from qpinn.circuits.constructions import PauliRotation as PauliRotation
    from qpinn.circuits.constructions import chain as chain
    from qpinn.circuits.constructions import product_of_chains as product_of_chains
    from qpinn.circuits.constructions import sum_of_chain_products as sum_of_chain_products
    from qpinn.circuits.constructions import tensor_circuit as tensor_circuit
    from qpinn.circuits.gates import Gate as Gate
    from qpinn.circuits.qiskit_backend import QiskitBackend as QiskitBackend
    from qpinn.circuits.synthesis import chain_phases as chain_phases
    from qpinn.circuits.synthesis import register_phases as register_phases

_HOMES = {
    "Backend": "backends",
    "Circuit": "circuit",
    "Cost": "circuit",
    "ExactBackend": "backends",
    "Gate": "gates",
    "PauliRotation": "constructions",
    "PennyLaneBackend": "backends",
    "QiskitBackend": "qiskit_backend",
    "chain": "constructions",
    "chain_phases": "synthesis",
    "product_of_chains": "constructions",
    "register_phases": "synthesis",
    "sum_of_chain_products": "constructions",
    "tensor_circuit": "constructions",
}
__all__ = list(_HOMES)
__getattr__, __dir__ = on_first_use(__name__, _HOMES)
