"""Tables of the portfolio limits that bind today and what each costs, for the terminal and for the report."""

from collections.abc import Mapping, Sequence
from typing import Any

from qpinn.problems.singular import SingularProblem
from qpinn.reports.page import Section, Table
from qpinn.solution.solution import Solution


def binding_today(solution: Solution) -> list[dict[str, Any]] | None:
    """The limits that bind today. None if the problem is not a portfolio, has trading costs, or has no answer."""
    is_priced = solution.problem.kind == "portfolio" and not isinstance(solution.problem, SingularProblem)
    return solution.binding() if is_priced and solution.diagnostics.answered is not None else None


def binding_tables(binding: Sequence[Mapping[str, Any]]) -> list[Table]:
    """A list of one table, or an empty list if no limit binds."""
    rows = [[each["limit"], *(f"{1e4 * each[key]:,.1f} bp" for key in ("cost", "cost_of_a_point"))] for each in binding]
    return [Table(["Limit that binds", "Cost a year", "Gain from one point looser"], rows)] * bool(rows)


def binding_sections(binding: Sequence[Mapping[str, Any]]) -> list[Section]:
    words = (
        "A limit's cost is the certainty equivalent that would be gained today without it, in basis points of wealth a "
        "year, if the model is right. The other limits stay, so the costs do not add up."
    )
    return [Section("Limits that bind", [words], tables=binding_tables(binding))] * bool(binding)
