"""Choose the method for a problem. The first row that applies is used.

| Problem | Method |
| --- | --- |
| A `SavingProblem` | Endogenous grids |
| A `SingularProblem`, such as one with trading costs | Singular control |
| An evolution with a constrained state | Upwind differences |
| An evolution with many factors | A tensor train, and then the next row |
| Any other evolution | Time-stepping on a sparse grid |
| One unknown on a box, in many variables | A tensor train, and then elements or least squares |
| A system, walls, or a source that jumps along a curve | Elements or cells |
| Any other problem with conditions | Elements or least squares |
| Anything else | Least squares |
"""

from collections.abc import Callable
from importlib import import_module

from qpinn.errors import InputError
from qpinn.limits import MAX_PRODUCT_INPUTS
from qpinn.problems.boundary import BoundaryProblem
from qpinn.problems.evolution import ConstrainedEvolution, EvolvingProblem
from qpinn.problems.saving import SavingProblem
from qpinn.problems.singular import SingularProblem
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.budget import ExhaustedError
from qpinn.solving.adaptivity.search import Search
from qpinn.solving.adaptivity.shortfall import Shortfall, stopped_by
from qpinn.solving.found import Found

# A tensor train is tried first from this many space variables with derivatives in a PDE, or moving factors in a
# portfolio. With fewer factors a sparse grid is quicker, whatever the train's bond dimension.
_MANY_VARIABLES, _MANY_FACTORS = 4, 16


def _has_many_factors(search: Search, _: BoundaryProblem | None) -> bool:
    """Whether this is an evolving problem with many factors that a tensor train can march in time.

    A train has no pieces, so it cannot take dates, and it cannot be evaluated at the state after a jump.
    """
    if search.wants_products or not isinstance(search.problem, EvolvingProblem):
        return False
    evolution = search.problem.evolution
    return len(evolution.moving) >= _MANY_FACTORS and not (
        evolution.jump_maps or evolution.is_steady or evolution.dates
    )


def _has_many_variables(search: Search, conditions: BoundaryProblem | None) -> bool:
    if (
        search.wants_products
        or search.problem.constants
        or not conditions
        or conditions.is_system
        or not conditions.is_on_box
    ):
        return False
    return sum(conditions.orders[axis] > 0 for axis in conditions.space) >= _MANY_VARIABLES


# Each row is a module of `qpinn.solving` and a test; the first row whose test passes is used. Only that module is
# imported, to keep start-up short.
_SOLVERS: list[tuple[str, Callable[[Search, BoundaryProblem | None], object]]] = [
    ("methods.endogenous.marcher", lambda search, _: isinstance(search.problem, SavingProblem)),
    ("methods.singular.banded", lambda search, _: isinstance(search.problem, SingularProblem)),
    (
        "methods.upwind.marcher",
        lambda search, _: (
            isinstance(search.problem, EvolvingProblem) and isinstance(search.problem.evolution, ConstrainedEvolution)
        ),
    ),
    ("many", _has_many_factors),
    ("evolving", lambda search, _: isinstance(search.problem, EvolvingProblem)),
    ("many", _has_many_variables),
    ("systems", lambda _, conditions: conditions and (conditions.is_system or conditions.needs_cells)),
    ("bounded", lambda _, conditions: conditions),
    ("methods.least_squares.warm_start", lambda *_: True),
]
_TOO_LARGE = Shortfall(
    Reason.TOO_LARGE, "Even the coarsest mesh takes more memory than is allowed; use fewer variables."
)


def find(search: Search) -> Found:
    """Solve with the `solve` function of the first suitable module. Unknown constants keep their present values."""
    conditions = search.problem.boundary_problem()
    name = next(name for name, suits in _SOLVERS if suits(search, conditions))
    if len(search.problem.inputs) > MAX_PRODUCT_INPUTS and name not in ("many", "evolving"):
        raise InputError(
            f"With {len(search.problem.inputs)} inputs the problem is too large. Past {MAX_PRODUCT_INPUTS}, there can "
            "be no walls, data, income or second unknown, and at least four variables must have derivatives."
        )
    try:
        found: Found = import_module(f"qpinn.solving.{name}").solve(search, *filter(None, [conditions]))
    except ExhaustedError as exhausted:
        return Found.nothing(search, stopped_by(exhausted.reason) or _TOO_LARGE)
    return found
