"""Quantum circuits: gates, the paper's constructions, phase synthesis, costs, export and backends."""

from qpinn.circuits.backends import Backend, ExactBackend, PennyLaneBackend
from qpinn.circuits.circuit import Circuit, Cost
from qpinn.circuits.constructions import PauliRotation, chain, product_of_chains, sum_of_chain_products, tensor_circuit
from qpinn.circuits.gates import Gate
from qpinn.circuits.qiskit_backend import QiskitBackend
from qpinn.circuits.synthesis import chain_phases, register_phases

__all__ = [
    "Backend",
    "Circuit",
    "Cost",
    "ExactBackend",
    "Gate",
    "PauliRotation",
    "PennyLaneBackend",
    "QiskitBackend",
    "chain",
    "chain_phases",
    "product_of_chains",
    "register_phases",
    "sum_of_chain_products",
    "tensor_circuit",
]
