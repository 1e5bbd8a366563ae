"""The forms against the library that they stand for."""

import inspect

import pytest
from serving import prices

import qpinn
from qpinn.allocation.mandate_file import OF_ALLOCATE, OF_CALIBRATE
from qpinn.catalogue import example
from qpinn.planning.household import FIGURES, OPTIONS
from qpinn.values.reader import Reader
from qpinn.web.mistakes import placed
from qpinn.web.tasks import ALLOCATE, PLAN, SOLVE, Input


def test_the_plan_has_a_field_for_every_figure_and_shows_the_true_defaults():
    assert set(OPTIONS) <= PLAN.fields.keys()
    for name, kind in FIGURES.items():
        default, shown = inspect.signature(qpinn.plan).parameters[name].default, PLAN.fields[name].default
        if isinstance(default, float):
            assert Reader().number(name, shown or "0", kind) == default, name
    assert ALLOCATE.fields.keys() <= {"files", *OF_CALIBRATE, *OF_ALLOCATE}


@pytest.mark.parametrize(
    ("task", "name", "value"),
    [
        (PLAN, "debts", [["a=b@c", "", "yearly", "", ""], ["", "9k", "yearly", "", "60"], ["", "x", "once", "", ""]]),
        (PLAN, "expect.bonds", '"5%\\'),
        (PLAN, "career_breaks", [["40-"]]),
        (ALLOCATE, "holdings", [["GC=F", "0,5"], ["GC=F", ""], ["", "1"]]),
        (ALLOCATE, "groups", [["metals", "GC=F, SI=F"]]),
        (ALLOCATE, "backtest", False),
    ],
)
def test_what_is_typed_comes_back_from_the_file_even_if_it_is_wrong(task, name, value):
    assert task.values(task.changed(Input(""), {name: task.fields[name].stored(value)}))[name] == value


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"pension_age": "soon"}, "pension_age", "'soon' is not an age from 10 to 120."),
        ({"partner_income": "1000"}, "partner_age", "Give \u201cPartner's age\u201d."),
        ({"age": 70, "income": 5e4}, "income", "a later \u201cRetire at\u201d"),
        ({"expenses": [{"amount": "", "at": 60}]}, "expenses", "An empty field is not a sum of money."),
        ({"debts": [{"amount": 1, "at": "x"}]}, "debts", "Age: 'x'"),
        ({"expect": {"stocks": "6"}}, "expect.stocks", "If you meant 6%, write 6%."),
    ],
)
def test_a_households_mistake_is_placed_at_its_field(changes, field, words):
    with pytest.raises(qpinn.InputError) as refusal:
        qpinn.plan(**{"age": 50, "wealth": 1e5} | changes)
    found = placed(PLAN, str(refusal.value), dict.fromkeys(PLAN.fields, ()))
    assert (found.field, words in found.message) == (field, True), found


@pytest.mark.parametrize(
    ("options", "field", "row", "words"),
    [
        ({"limits": ["bonds <= 1", "gold <= 40"]}, "limits", 2, "If you meant 40%, write 40%."),
        ({"limits": ["gold max 40%"]}, "limits", 1, "one comparison is needed"),
        ({"expect": {"gold": "5%", "bonds": "x"}}, "expect", 2, "Bonds: 'x' is not"),
        ({"max_tracking_error": "2%"}, "max_tracking_error", None, "Add one under \u201cBenchmark\u201d."),
        ({"start": "01/02/2005"}, "start", None, "\u201cDates\u201d set to \u201cDay first\u201d"),
    ],
)
def test_a_mandates_mistake_or_warning_is_placed_at_its_row(tmp_path, options, field, row, words):
    (tmp_path / "prices.csv").write_text(prices())
    try:
        (message,) = qpinn.calibrate(tmp_path / "prices.csv", **options).implausible
    except qpinn.InputError as refusal:
        message = str(refusal)
    found = placed(ALLOCATE, message, ALLOCATE.values(ALLOCATE.with_keys(options)))
    assert (found.field, found.line, words in found.message) == (field, row, True), found


@pytest.mark.parametrize(
    ("name", "old", "new", "start"),
    [
        ("pde-burgers", "u*u_x", "u*v_x", 'equation = "u_t'),
        ("pde-burgers", '0.1*u_xx"', "0.1*u_xx", 'equation = "u_t'),
        ("pde-burgers", "[domain]", "[domian]", "[domian]"),
        ("pde-burgers", "unknown", "unknwn", "unknwn"),
        ("pde-burgers", "x = [-1, 1] }", "x = [-1, 2] }", "at = { x"),
        ("pde-burgers", 'equation = "u_t + u*u_x = 0.1*u_xx"', "", "[pde]"),
        ("pde-stirred-disk", "p_y", "q_y", '  "u*v_x'),
        ("pde-stirred-disk", '"p = 0"', '"p = z"', 'equation = "p = z'),
        ("heston", '"0.3*sqrt', '"0.3*sqr', 'volatility = "0.3'),
        ("heston", '[["stock"', '[["bond"', "correlations"),
    ],
)
def test_a_problems_mistake_is_placed_at_its_line(tmp_path, monkeypatch, name, old, new, start):
    monkeypatch.chdir(tmp_path)
    (tmp_path / SOLVE.file).write_text(text := example(name).replace(old, new))
    with pytest.raises(qpinn.InputError) as refusal:
        qpinn.read_problem(SOLVE.file)
    assert text.split("\n")[placed(SOLVE, str(refusal.value), {"problem": text}).line - 1].startswith(start)
