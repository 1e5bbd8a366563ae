"""Estimate the resources needed to find a circuit's <Z> by amplitude estimation on a fault-tolerant computer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from qpinn.circuits.gates import DeferredGates, Gate, has_resets
from qpinn.errors import InputError

# The share of the allowed error that goes to synthesising rotations. It is small because the T gates grow only as the
# logarithm of the synthesis error, while the queries grow as the inverse of the error that remains.
_FOR_SYNTHESIS = 0.1
ASSUMPTIONS = (
    "Clifford gates are free, and logical gates make no errors. Qubits for routing and for making T states are not "
    "counted.",
    "A rotation to within e takes 1.149 log2(1/e) + 9.2 T gates on average, and one ancilla (Bocharov, Roetteler and "
    "Svore, arXiv:1404.5320). All rotations together may cause a tenth of the error.",
    "The rest of the error bounds amplitude estimation with a chance of 81% (Brassard, Hoyer, Mosca and Tapp, "
    "arXiv:quant-ph/0005055). Its phase is read one bit at a time, on one qubit.",
    "A query is one run of the circuit or of its inverse. Each pair of them has a reflection, of about 4 T gates "
    "and one ancilla for each qubit.",
    "It gives one value at one point. Solving the equation and finding the angles are classical, and are not counted.",
)


@dataclass(frozen=True)
class FaultTolerantCost:
    """The resources for one amplitude estimation, as `Circuit.fault_tolerant_cost` returns them.

    Attributes:
        logical_qubits: The number of error-corrected qubits, including ancillas.
        t_gates: The T gates of the whole estimate.
        queries: The number of runs of the circuit or of its inverse.
        t_gates_per_query: The T gates of one such run.
        rotations: The rotations in each query that must be approximated with T gates.
        rotation_error: The error allowed in each of those rotations.
        confidence: The probability that the estimate is within the requested error.
        assumptions: The assumptions behind these counts, as sentences.
    """

    logical_qubits: int
    t_gates: int
    queries: int
    t_gates_per_query: int
    rotations: int
    rotation_error: float
    confidence: float = 8 / math.pi**2
    assumptions: tuple[str, ...] = ASSUMPTIONS


def fault_tolerant_cost(gates: Sequence[Gate], qubits: int, error: float) -> FaultTolerantCost:
    """Return the cost of estimating <Z> to within `error`. The gates must be CNOTs and one-qubit gates."""
    if isinstance(gates, DeferredGates):
        rotations, exact = sum(n for label, n in gates.counts.items() if label in ("rx", "ry", "rz")), 0
    else:
        eighths = [_eighths(gate) for gate in gates if gate.is_rotation]
        rotations, exact = eighths.count(None), sum(each % 2 for each in eighths if each is not None)
    if "reset" in gates.counts if isinstance(gates, DeferredGates) else has_resets(gates):
        raise InputError("resets: amplitude estimation runs the circuit backward, which they prevent. Leave them out.")
    # Every query has the same synthesis errors, so they do not accumulate: they bias <Z> by at most twice their sum in
    # one query.
    error = min(error, 1.0)
    rotation_error = _FOR_SYNTHESIS * error / (2 * max(rotations, 1))
    per_query = rotations * _t_gates(rotation_error) + exact
    # Amplitude estimation with M steps finds the probability a = (1 + <Z>)/2 to within pi/M + (pi/M)^2.
    in_chance = (1 - _FOR_SYNTHESIS) * error / 2
    bits = math.ceil(math.log2(math.pi * (1 + math.sqrt(1 + 4 * in_chance)) / (2 * in_chance)))
    steps = 2**bits - 1
    t_gates = (2 * steps + 1) * per_query + steps * 4 * (qubits - 1) + bits * _t_gates(rotation_error)
    return FaultTolerantCost(2 * qubits + 1, t_gates, 2 * steps + 1, per_query, rotations, rotation_error)


def _eighths(gate: Gate) -> int | None:
    """Return the gate's angle in eighths of a turn, or None if that is not a fixed whole number. An odd number needs
    one T gate, and an even number none."""
    eighths = gate.angle / (math.pi / 4)
    return round(eighths) if gate.input is None and abs(eighths - round(eighths)) < 1e-12 else None


def _t_gates(error: float) -> int:
    return round(1.149 * math.log2(1 / error) + 9.2)
