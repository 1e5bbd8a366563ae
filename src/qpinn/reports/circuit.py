"""What a solution's circuit costs, as a section of its report."""

from collections.abc import Mapping

from qpinn.errors import InputError
from qpinn.models.circuit import CircuitFunction
from qpinn.problems.base import VALUE
from qpinn.problems.domain import labelled, point_in_words
from qpinn.reports.page import Section
from qpinn.solution.circuit_costs import PointCircuits
from qpinn.solution.solution import Solution

TITLE = "The circuit"


def circuit_sections(solution: Solution, point: Mapping[str, float], field: str = VALUE) -> list[Section]:
    """A section with the costs that `qpinn circuit` gives at `point`, or no section if the model is not a circuit."""
    if not isinstance(solution.model, CircuitFunction):
        return []
    try:
        found = PointCircuits.of(solution, point, field=field)
    except InputError as refusal:
        return [Section(TITLE, [f"Its circuit cannot be built: {refusal}"])]
    cost, pieces, error = (
        found.circuits[0].cost(),
        len(solution.fields.get(field, solution.field).pieces),
        found.usual_error,
    )
    shots = found.shots(error)
    highlights = {
        "Qubits": f"{cost.qubits}",
        "Gates": f"{sum(cost.gates.values()):,}",
        "CNOT gates": f"{cost.gates.get('cx', 0):,}",
        "Depth": f"{cost.depth:,}",
        "Shots": f"{shots:,}" if shots < 1e6 else f"{shots:.1e}",
    }
    where = point_in_words(labelled(point, solution.problem.labels))
    name = solution.problem.fields[0] if field == VALUE else field
    what = name if name != VALUE else "the expected utility" if solution.problem.kind == "portfolio" else "the value"
    words = [
        f"This circuit computes {what} at {where}, which is {found.value:.6g}.",
        f"Measuring that to a standard error of {error:.2g} takes the shots above.",
        *[f"The solution has {pieces} pieces, and each has a circuit of its own."] * (pieces > 1),
        *["It is large, so its gates and depth are estimated, not counted."] * (not cost.counted),
    ]
    return [Section(TITLE, [" ".join(words)], highlights)]
