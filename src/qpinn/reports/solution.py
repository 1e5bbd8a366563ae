"""The report of one solution: its verdict, its problem's own sections, and how the solve went."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from matplotlib.ticker import MaxNLocator

from qpinn.portfolio.problem import Portfolio
from qpinn.problems.base import Problem
from qpinn.problems.singular import SingularProblem
from qpinn.reports.description import description
from qpinn.reports.figures import legend, panels, use_log_scale
from qpinn.reports.function import function_sections, slices
from qpinn.reports.page import Plot, Section, Table, Verdict, write_page
from qpinn.reports.pde import pde_sections
from qpinn.reports.portfolio import portfolio_sections
from qpinn.solution.solution import Solution

if TYPE_CHECKING:
    from qpinn.calibration.plan import Plan

_KINDS: dict[str, tuple[str, Callable[[Solution, Any], list[Section]]]] = {
    "portfolio": ("Dynamic allocation", portfolio_sections),
    "pde": ("A differential equation, solved", pde_sections),
    "approximation": ("A function as a circuit", function_sections),
}


def write_report(
    solution: Solution,
    path: Path,
    *,
    is_estimated: bool = False,
    cautions: Sequence[Verdict] = (),
    verdicts: Sequence[Verdict] = (),
    leading: Sequence[Section] = (),
    sections: Sequence[Section] = (),
) -> Path:
    """`cautions` and `leading` sections come before the solution's own, and `verdicts` and `sections` after."""
    verdict = _verdict(solution)
    warnings = [Verdict(None, "Note.", text) for text in solution.diagnostics.warnings]
    title, describe = _KINDS.get(solution.problem.kind, ("A solution", _value_sections))
    if isinstance(solution.problem, SingularProblem):
        from qpinn.reports.trading import trading_sections

        title, describe = "Dynamic allocation with trading costs", trading_sections
    own = describe(solution, solution.problem)
    if is_estimated:
        # Set in large type, a figure that rests on estimated drifts would read as a promise.
        own = [replace(section, highlights={}) for section in own]
    # A failed solve outweighs any caution.
    top = [*cautions, verdict] if verdict.good else [verdict, *cautions]
    return write_page(path, title, [*top, *warnings, *verdicts], [*leading, *own, *sections, _convergence(solution)])


def write_plan(plan: "Plan", path: Path, verdicts: Sequence[Verdict], sections: Sequence[Section]) -> Path:
    from qpinn.calibration.plan import LEFT_OUT
    from qpinn.reports.plan import plan_sections

    solution, cautions = plan.solution, [Verdict(None, "Warning.", text) for text in plan.warnings]
    top = [_verdict(solution), Verdict(None, "Note.", LEFT_OUT), *cautions, *verdicts]
    assert isinstance(solution.problem, Portfolio)
    own = [*plan_sections(plan), description(solution.problem), *sections, _convergence(solution)]
    return write_page(path, "A plan for spending and saving", top, own)


def _verdict(solution: Solution) -> Verdict:
    converged = solution.status == "converged"
    return Verdict(converged, "Converged." if converged else "Not converged.", solution.message)


def _value_sections(solution: Solution, problem: Problem) -> list[Section]:
    return [Section("Value", plots=[slices(problem, solution.value, "The value")])]


def _convergence(solution: Solution) -> Section:
    summary, solved = solution.summary(), bool(solution.diagnostics.history)
    degrees = ", ".join(f"{degree} in {name}" for name, degree in (summary["degrees"] or {}).items())
    largest = ", in the largest piece" * (summary["pieces"] > 1)
    facts = {
        "Fields": ", ".join(summary.get("fields", ())),
        "Pieces": summary["pieces"],
        f"Rank{largest}": summary["rank"],
        f"Degrees{largest}": degrees,
        f"Qubits{largest}": summary["qubits"],
        "Parameters": summary["parameters"],
        "Residual on unseen points": _has_residual(solution) and f"{solution.diagnostics.residual:.1e}",
        "Start": f"{solution.diagnostics.init}, seed {solution.seed}",
    }
    return Section(
        "Convergence" if solved else "The model",
        [
            f"Every figure above comes from the model '{summary['model']}': {solution.model.description}. "
            + "Its error is estimated from how far the answers moved as the solver refined them." * solved
        ],
        tables=[Table(["Model", summary["model"]], [[k, str(v)] for k, v in facts.items() if v], numeric=False)],
        plots=[_history(solution)] if solved else [],
    )


def _has_residual(solution: Solution) -> bool:
    return not isinstance(solution.problem, SingularProblem)


def _history(solution: Solution) -> Plot:
    figure, (errors, *residuals) = panels(1 + _has_residual(solution))
    figure.set_size_inches(9.6, 3.2)
    numbered = list(enumerate(solution.diagnostics.history, 1))
    stages = list(dict.fromkeys(step.stage for _, step in numbered))
    for stage in stages:
        fits, steps = zip(*(entry for entry in numbered if entry[1].stage == stage), strict=True)
        errors.plot(fits, [step.error or float("nan") for step in steps], "o-")
        for panel in residuals:
            panel.plot(fits, [max(step.residual or 0, 1e-17) for step in steps], "o-")
    errors.axhline(solution.diagnostics.tolerance, color="#555555", linestyle="--")
    for panel, label in zip((errors, *residuals), ("estimated error", "residual on unseen points"), strict=False):
        panel.set(xlabel="round", ylabel=label)
        use_log_scale(panel)
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend(errors, [*stages, "tolerance"])
    found = "marches in time, on more points each round" if "march" in stages else "finds Chebyshev coefficients"
    return Plot(
        figure,
        f"The solver first {found}, which is classical work. It then keeps only the products that the tolerance needs, "
        "which raises the error on purpose and makes the model small.",
    )
