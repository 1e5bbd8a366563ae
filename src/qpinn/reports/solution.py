"""Assemble the report of a solution: its verdict, the sections for its kind of problem, and its convergence."""

import math
from importlib import import_module
from itertools import cycle
from typing import TYPE_CHECKING

from qpinn.problems.domain import MOST_NAMED
from qpinn.problems.singular import SingularProblem
from qpinn.reports.charts import COLOURS, GREY, Chart, Charts, axis, line
from qpinn.reports.limits import binding_sections, binding_today
from qpinn.reports.page import Page, Section, Table, Verdict, cautions
from qpinn.solution.solution import Solution, answered_part

if TYPE_CHECKING:
    from qpinn.allocation.allocation import Allocation
    from qpinn.planning.plan import Plan
    from qpinn.verification.verification import Verification

# For each kind of problem: the report's title, and the module and function that make its sections. They are given by
# name so that only the module needed is imported.
_KINDS = {
    "portfolio": ("Dynamic allocation", "portfolio", "portfolio_sections"),
    "trading": ("Dynamic allocation with trading costs", "trading", "trading_sections"),
    "pde": ("A differential equation", "pde", "pde_sections"),
    "approximation": ("A function as a circuit", "function", "function_sections"),
}
_ERRORS = {
    "portfolio": "The error is relative in the value and absolute in each weight, and takes the market model as true.",
    "pde": "The error is relative to the largest value of the solution.",
}
_ESTIMATED = "Its error is estimated from how far the answers moved as the solver refined them."
_MEASURED = "Its error is its distance from a classical solve, with that solve's own error."
_RESIDUAL = "The solver's own residual"
_OTHER = ("A solution", "function", "value_sections")

_Parts = tuple[str, list[Verdict], list[Section]]


def report_page(subject: "Solution | Allocation | Plan", verification: "Verification | None" = None) -> Page:
    """Assemble a report. Any verification follows the subject's verdicts and sections, before the solver's details."""
    solution, checks, verified = subject if isinstance(subject, Solution) else subject.solution, [], []
    if verification:
        from qpinn.reports.verification import verdict, verification_section

        checks, verified = [verdict(verification)], [verification_section(verification)]
    details = _unchecked(solution) + ([] if solution.diagnostics.answered is None else [_convergence(solution)])
    if isinstance(subject, Solution):
        title, verdicts, sections = _of_solution(subject)
    else:
        from qpinn.planning.plan import Plan

        if isinstance(subject, Plan):
            return _plan_page(subject, checks, verified, details)
        title, verdicts, sections = _of_allocation(subject)
    return Page(title, [*verdicts, *checks], [*sections, *verified, *details])


def _of_solution(solution: Solution) -> _Parts:
    title, sections = _own_sections(solution)
    sections[1:1] = binding_sections(binding_today(solution) or [])
    return title, [_verdict(solution), *cautions(solution.diagnostics.warnings)], sections


def _of_allocation(found: "Allocation") -> _Parts:
    from qpinn.reports.allocation import answer_sections, supporting_sections
    from qpinn.reports.policy import without_certainty_equivalent

    solution, verdict = found.solution, _verdict(found.solution)
    title, model = _own_sections(solution)
    rest = list(map(without_certainty_equivalent, model))
    what_if = rest.pop(next(place for place, each in enumerate(rest) if each.what_if))
    warned = cautions([*solution.diagnostics.warnings, *found.warnings, *found.calibration.warnings])
    # A failed solve outweighs any caution.
    verdicts = [*warned, verdict] if verdict.good else [verdict, *warned]
    return title, verdicts, [*answer_sections(found), what_if, *supporting_sections(found), *rest]


def _plan_page(plan: "Plan", checks: list[Verdict], verified: list[Section], details: list[Section]) -> Page:
    """The page of a household plan. It starts with this year's figures, preceded only by warnings that put the whole
    plan in doubt."""
    from qpinn.portfolio.problem import Portfolio
    from qpinn.reports.description import description
    from qpinn.reports.plan import plan_appendix, plan_sections

    meaning = "That is the accuracy of the arithmetic alone: 0.01 means 1% of spending, and one point in each share."
    verdicts = [_verdict(plan.solution, meaning), *checks]
    doubts = [*(each for each in verdicts if not each.good), *cautions(plan.case.implausible)]
    problem = plan.solution.problem
    assert isinstance(problem, Portfolio)
    accuracy = Section("Accuracy", [f"{each.headline} {each.detail}" for each in verdicts])
    return Page(
        "A plan for spending and saving",
        doubts,
        plan_sections(plan, [each for each in plan.warnings if each not in plan.case.implausible]),
        [accuracy, *plan_appendix(plan), description(problem), *verified, *details],
    )


def _verdict(solution: Solution, meaning: str | None = None) -> Verdict:
    converged, meaning = solution.status == "converged", meaning or _ERRORS.get(solution.problem.kind, "")
    return Verdict(converged, "Converged." if converged else "Not converged.", f"{solution.message} {meaning}".strip())


def _own_sections(solution: Solution) -> tuple[str, list[Section]]:
    problem = solution.problem
    title, module, name = _KINDS.get("trading" if isinstance(problem, SingularProblem) else problem.kind, _OTHER)
    if problem.kind == "pde":
        title = import_module("qpinn.reports.pde").pde_title(problem)
    if not (answered := answered_part(solution)):
        return title, [Section("No answer", ["The solve found nothing that could be drawn."])]
    return title, getattr(import_module(f"qpinn.reports.{module}"), name)(answered, answered.problem)


def _unchecked(solution: Solution) -> list[Section]:
    """A section that lists the boxes in which the error is not checked, if there are any.

    An unconverged solution gets none: it is unchecked everywhere, as its verdict says.
    """
    if solution.status != "converged" or solution.diagnostics.answered or not (boxes := solution.diagnostics.unchecked):
        return []
    ranges = solution.problem.ranges
    names = [name for name in ranges if any(box.get(name, ranges[name]) != ranges[name] for box in boxes)]
    rows = [["{:.6g} to {:.6g}".format(*box.get(name, ranges[name])) for name in names] for box in boxes]
    words = "In each row's ranges, the error is not known to be within the tolerance. Everywhere else it is."
    return [Section("What is not checked", [words], tables=[Table(names, rows, numeric=False)])]


def _convergence(solution: Solution) -> Section:
    summary, solved = solution.summary(), bool(solution.diagnostics.history)
    degrees = summary["degrees"] or {}
    degrees = (
        f"up to {max(degrees.values())}"
        if len(degrees) > MOST_NAMED
        else ", ".join(f"{n} in {k}" for k, n in degrees.items())
    )
    rank = {"series": "Terms", "tensor_train": "Bond"}.get(summary["format"], "Rank")
    largest = ", in the largest piece" * (summary["pieces"] > 1)
    facts = {
        "Fields": ", ".join(summary.get("fields", ())),
        "Pieces": summary["pieces"],
        f"{rank}{largest}": summary["rank"],
        f"Degrees{largest}": degrees,
        f"Qubits{largest}": summary["qubits"],
        "Parameters": summary["parameters"],
        _RESIDUAL: solution.problem.has_residual and f"{solution.diagnostics.residual:.1e}",
        "Trained on": solved and f"the {summary['trained_on']}",
        "Start": f"{solution.diagnostics.init}, seed {solution.seed}",
    }
    return Section(
        "Convergence" if solved else "The model",
        [
            f"Every figure above comes from the model '{summary['model']}': {solution.model.description}. "
            + (_MEASURED if solution.diagnostics.init == "random" else _ESTIMATED) * solved
        ],
        tables=[Table(["Model", summary["model"]], [[k, str(v)] for k, v in facts.items() if v], numeric=False)],
        charts=[_history(solution)] if solved else [],
    )


def _history(solution: Solution) -> Charts:
    numbered, errors, residuals = list(enumerate(solution.diagnostics.history, 1)), [], []
    stages = list(dict.fromkeys(step.stage for _, step in numbered))
    for stage, colour in zip(stages, cycle(COLOURS)):
        rounds, steps = zip(*(entry for entry in numbered if entry[1].stage == stage), strict=True)
        dots = {"mode": "lines+markers"}
        errors.append(line(rounds, [step.error or math.nan for step in steps], stage, colour) | dots)
        residuals.append(line(rounds, [max(step.residual or 0, 1e-17) for step in steps], stage, colour) | dots)
    errors.append(
        line([1, len(numbered)], [solution.diagnostics.tolerance] * 2, "tolerance", GREY, width=1, dash="dash")
    )
    along, scale = (
        axis("Round", dtick=1 + len(numbered) // 10),
        {"type": "log", "tickformat": ".1~e", "hoverformat": ".1e"},
    )
    charts = [Chart(errors, along, axis("Estimated error", **scale))]
    charts += [Chart(residuals, along, axis(_RESIDUAL, **scale))] * solution.problem.has_residual
    found = "marches in time, on more points each round" if "march" in stages else "finds Chebyshev coefficients"
    found = "finds a tensor train, with more nodes and samples each round" if stages[0] == "train" else found
    then = "keeps only the terms that the tolerance needs, which raises the error on purpose and makes the model small"
    if solution.diagnostics.init == "random":
        then = f"trains the model from a random start, on the {solution.diagnostics.trained_on}"
    return Charts(charts, f"The solver first {found}, which is classical work. It then {then}.")
