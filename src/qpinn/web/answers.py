"""The functions that the workers run for each task. They call the library's public functions, in the work's folder.

`preview_NAME` is quick, and runs after every change to the input. `answer_NAME` is the full solve.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import qpinn
from qpinn.allocation.calibrate import inspect_together
from qpinn.allocation.mandate_file import OF_READING, arguments_of, read_mandate
from qpinn.errors import InputError, choose, located
from qpinn.planning.household_file import missing_figures
from qpinn.planning.plan import first_figures
from qpinn.planning.real_market import BEFORE_INFLATION
from qpinn.problems.base import VALUE
from qpinn.problems.domain import labelled
from qpinn.reports import circuit
from qpinn.reports.allocation import DATA
from qpinn.reports.diagram import diagram_file
from qpinn.reports.function import opening_point
from qpinn.reports.page import Page, Picture, money, percent
from qpinn.reports.plan_change import COMPARED
from qpinn.reports.solution import report_page
from qpinn.solution.diagnostics import Step
from qpinn.solution.queries import Query, parse_point
from qpinn.solution.solution import Solution, answered_part
from qpinn.solution.storage import FILE_NAME
from qpinn.solving.solver import check_tolerance
from qpinn.tables.text import as_csv
from qpinn.values.quantities import SECONDS
from qpinn.values.reader import read
from qpinn.web.tasks import ALLOCATE, PLAN, SOLVE

Flags = Mapping[str, Any]
Say = Callable[[str], None]
Answer = tuple[dict[str, Any], str, dict[str, str | bytes]]
"""The arguments of `Work.store_results`."""

_WIRES_DRAWN = 30


def preview_plan(flags: Flags, say: Say) -> dict[str, float | None] | None:
    options = qpinn.read_household(PLAN.file)
    return None if missing_figures(options) else first_figures(options)


def answer_plan(flags: Flags, say: Say) -> Answer:
    if missing := missing_figures(options := qpinn.read_household(PLAN.file)):
        raise InputError(f"{missing[0]}: a plan needs this. Fill it in.")
    plan = qpinn.plan(progress=_progress(say, "{:.1%}"), **options)
    summary, headline = plan.summary(), f"Spend {money(plan.spending, plan.spending)} a year"
    remarks = [f"inflation: {note}" for note in plan.notes if BEFORE_INFLATION in note]
    record = {"headline": headline, "figures": {name: summary[name] for name in COMPARED}, "remarks": remarks}
    return _answer(plan.solution, report_page(plan), summary, record, {"problem.toml": plan.problem_file()})


def preview_allocate(flags: Flags, say: Say) -> dict[str, Any]:
    """Describe how each market file is read, keyed by the file's name."""
    options = read_mandate(Path(ALLOCATE.file))
    files = options.get("files", [])
    found = inspect_together(files, **{name: options[name] for name in OF_READING if name in options}) if files else []
    return {file.name: own for file, own in zip(files, found, strict=True)}


def answer_allocate(flags: Flags, say: Say) -> Answer:
    given = arguments_of(read_mandate(Path(ALLOCATE.file)))
    say("Estimating the market")
    found = qpinn.calibrate(*given.files, **given.of_calibrate).allocate(progress=_progress(say), **given.of_allocate)
    say("Drawing the report")
    table = found.to_frame().reset_index()
    headline = f"Invest {percent(sum(found.weights.values()))}, at a volatility of {percent(found.risk['volatility'])}"
    files = {"weights.csv": as_csv(list(table.columns), table.itertuples(index=False))}
    report = report_page(found)
    last = [each.title for each in report.sections].index(DATA)
    shown = replace(report, sections=report.sections[:last], appendix=report.sections[last:])
    return _answer(found.solution, report, found.summary(), {"headline": headline}, files, shown)


def preview_solve(flags: Flags, say: Say) -> None:
    _problem_and_point(flags)


def answer_solve(flags: Flags, say: Say) -> Answer:
    problem, point = _problem_and_point(flags)
    solution = qpinn.solve(problem, tol=flags.get("tol"), time_limit=flags.get("time_limit"), progress=_progress(say))
    say("Drawing the report")
    report, files = report_page(solution), dict[str, str]()
    record = {"headline": f"Converged, with an error of about {solution.error_estimate:.0e}"}
    if not (answered := answered_part(solution)):
        return _answer(solution, report, solution.summary(), record, files)
    usual = opening_point(answered, getattr(problem, "walls", None)) if problem.kind == "pde" else None
    point = (usual or answered.problem.typical_point) | point
    sections = circuit.circuit_sections(solution, point, field := flags.get("field", VALUE))
    if sections[0].highlights:
        files["circuit.qasm"] = solution.circuit(point, field=field).to_qasm()
        diagram = diagram_file(solution.circuit(point, gates="native", field=field), "png", _WIRES_DRAWN)
        caption = "The circuit, before its controlled rotations are broken into CNOTs."
        sections = [replace(sections[0], plots=[Picture(diagram, caption)])]
        record["circuit_at"] = ",".join(f"{name}={value}" for name, value in labelled(point, problem.labels).items())
    others = [each for each in report.sections if each.title != circuit.TITLE]
    shown = replace(report, sections=[*others[:2], *sections, *others[2:]])
    return _answer(solution, report, solution.summary(), record, files, shown)


def _problem_and_point(flags: Flags) -> tuple[Any, dict[str, float]]:
    """Read the problem and its circuit's point, which may omit variables. Check the options before a long solve."""
    problem = qpinn.read_problem(SOLVE.file)
    check_tolerance(flags.get("tol", 0.1))
    read("time limit", flags.get("time_limit", 1), SECONDS)
    choose("field", flags.get("field", problem.fields[0]), problem.fields)
    point = parse_point(flags["at"], problem) if "at" in flags else {}
    if point:
        with located("at"):
            Query(problem, problem.typical_point | point, {})
    return problem, point


def _progress(say: Say, form: str = "{:.0e}") -> Callable[[Step], None]:
    return lambda step: say("" if step.error is None else f"Accurate to {form.format(step.error)} so far")


def _answer(
    solution: Solution,
    report: Page,
    summary: Mapping[str, Any],
    record: Mapping[str, Any],
    files: Mapping[str, str],
    shown: Page | None = None,
) -> Answer:
    """Package a solve's results for storing. The app displays the page `shown`, or by default the `report`."""
    is_converged = solution.status == "converged"
    own = {"is_converged": is_converged, "remarks": [*solution.problem.implausible, *record.get("remarks", ())]}
    own |= {} if is_converged else {"headline": "Not converged: do not rely on these figures"}
    all_files: dict[str, str | bytes] = {"report.html": report.html(), **files, FILE_NAME: solution.file_text()}
    return {**record, **own}, json.dumps((shown or report).data), all_files | {"summary.json": json.dumps(summary)}
