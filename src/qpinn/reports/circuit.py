"""What a solution's circuit costs, as a section of its report."""

from collections.abc import Mapping

from qpinn.errors import InputError
from qpinn.models.circuit import CircuitFunction
from qpinn.problems.domain import labelled, point_in_words
from qpinn.reports.page import Section
from qpinn.solution.circuit_costs import PointCircuits
from qpinn.solution.solution import Solution

TITLE = "The circuit"


def circuit_sections(solution: Solution, point: Mapping[str, float]) -> list[Section]:
    """With the figures of `qpinn circuit` at the point. A model that is no circuit has none."""
    if not isinstance(solution.model, CircuitFunction):
        return []
    try:
        found = PointCircuits.of(solution, point)
    except InputError as refusal:
        return [Section(TITLE, [f"Its circuit cannot be built: {refusal}"])]
    cost, pieces, error = found.circuits[0].cost(), len(solution.field.pieces), found.usual_error
    shots = found.shots(error)
    highlights = {
        "Qubits": f"{cost.qubits}",
        "Gates": f"{sum(cost.gates.values()):,}",
        "CNOT gates": f"{cost.gates.get('cx', 0):,}",
        "Depth": f"{cost.depth:,}",
        "Shots": f"{shots:,}" if shots < 1e6 else f"{shots:.1e}",
    }
    where = point_in_words(labelled(point, solution.problem.labels))
    words = [
        f"This circuit computes the value {found.value:.6g} at {where}.",
        f"The shots are those for a standard error of {error:.2g} in it.",
        *[f"The solution has {pieces} pieces, and each has a circuit of its own."] * (pieces > 1),
        *["It is large, so its gates and depth are estimated, not counted."] * (not cost.counted),
    ]
    return [Section(TITLE, [" ".join(words)], highlights)]
