"""`converged` means that the error is within the tolerance wherever an answer is `checked`."""

from pathlib import Path

import numpy as np
import pytest
from helpers import pde, posed
from scipy.special import erf

import qpinn
from qpinn.reports.solution import report_page

TENT = pde("u_t = 0.05*u_xx", {"t": [0, 1], "x": [-1, 1]}, [("t", 0, "u = 1 - abs(x)"), ("x", [-1, 1], "u = 0")])


@pytest.fixture(scope="module")
def tent():
    return qpinn.solve(TENT, tol=1e-5)


def test_a_kink_is_followed_from_the_first_thousandth_of_the_time(tent):
    t, x = np.geomspace(1e-3, 0.2, 40)[:, None], np.sinh(np.linspace(-6, 6, 201)) / 1000
    spread = np.sqrt(0.2 * t)
    exact = 1 - x * erf(x / spread) - spread / np.sqrt(np.pi) * np.exp(-((x / spread) ** 2))
    answers = tent.evaluate(t=t * (1 + 1e-12), x=x)
    assert answers["checked"].all()
    assert np.abs(answers["value"] - exact).max() < 1e-5
    np.testing.assert_allclose(tent.value(t=0, x=x), 1 - np.abs(x), atol=1e-5)
    assert tent.summary()["unchecked"] == [{"t": [0, pytest.approx(1e-3)], "x": [-1, 1]}]


def test_an_unchecked_point_is_marked_everywhere(tent, run):
    tent.save("out")
    assert qpinn.load("out").evaluate(t=1e-4, x=0)["checked"] is False
    result = run("eval", "out", "--at", "t=0.5,x=0", "--at", "t=1e-4,x=0", "--json")
    assert [point["checked"] for point in result.json["points"]] == [True, False]
    assert "1 of these 2 points" in result.json["warnings"][0] in result.err
    assert run("eval", "out", "--at", "t=1e-4,x=0").out.split()[-1] == "no"
    assert not run("eval", "out", "--at", "t=0.5,x=0").err
    page = report_page(tent).html().decode()
    assert "What is not checked" in page
    assert "Where it is shaded" in page


def test_one_polynomial_leaves_a_wider_strip_unchecked():
    solution = qpinn.solve(TENT, tol=0.05, rank=3, model="counterpart")
    assert solution.summary()["unchecked"] == [{"t": [0, pytest.approx(0.2)], "x": [-1, 1]}]


def test_a_solution_of_format_2_keeps_its_wider_strip():
    solution = qpinn.load(Path(__file__).parents[1] / "stored/kink.json")
    assert solution.reason == "converged"
    assert solution.evaluate(t=[0.1, 0.3], x=0)["checked"].tolist() == [False, True]


@pytest.mark.parametrize("sign", [1, -1], ids=["forward", "backward"])
def test_nothing_is_answered_past_a_blow_up(sign, run):
    solution = qpinn.solve(pde(f"u_t = {sign}*u^2", {"t": sorted([0, 2 * sign])}, [("t", 0, "u = 1")]))
    assert solution.reason == "blow_up"
    assert solution.value(t=0.5 * sign) == pytest.approx(2, rel=1e-5)
    solution.save("out")
    result = run("eval", "out", "--at", f"t={1.5 * sign}")
    assert (result.status, result.out) == (2, "")
    assert "There is no answer at t" in result.err
    assert run("circuit", "out").status == 0
    assert 'class="charts"' in report_page(qpinn.load("out")).html().decode()


@pytest.mark.parametrize("name", ["pde-kdv", "predictable", "trading-cost", "pde-stirred-disk"])
def test_a_solve_that_found_nothing_draws_and_answers_nothing(name, run):
    result = run("solve", name, "--time-limit", 1e-9, "--out", "out")
    assert result.status == 3
    assert "There is no answer to show." in result.out
    assert 'class="charts"' not in Path("out/report.html").read_text("utf-8")
    solution = qpinn.load("out")
    for ask in (solution.evaluate, solution.circuit):
        with pytest.raises(qpinn.InputError, match=r"found no answer.*time limit"):
            ask(solution.problem.typical_point)
    assert run("verify", "out").status == 2


def test_a_plan_reports_the_tolerance_that_was_asked_for():
    plan = qpinn.plan(age=61, wealth=50_000, retire=60, pension=20_000, pension_age=63, tol=0.05)
    solution = plan.solution
    assert (solution.status, solution.summary()["tolerance"]) == ("converged", 0.05)
    found = solution.evaluate(t=[0, 1, 1, 10], x=[50_000, 22_000, 250_000, 50_000])
    assert found["checked"].tolist() == [True, False, True, True]


def test_a_trainer_is_measured_against_the_fitted_constants():
    t = np.linspace(0, 1, 40)
    problem = pde("u_t = -k*u", {"t": [0, 1]}, [("t", 0, "u = 1")], unknowns={"k": 0.3}, data={"t": t, "u": np.exp(-t)})
    solution = qpinn.Trainer(problem, "counterpart", rank=1, epochs=500).run().solution(0.02)
    assert solution.status == "not_converged"
    assert np.abs(solution.value(t=t) - np.exp(-t)).max() < 0.02
    assert solution.error_estimate == pytest.approx(abs(solution.constants["k"] - 1), rel=0.01)


@pytest.mark.parametrize(
    ("names", "wall", "is_marched"),
    [("xyz", None, True), ("xy", "x^2 + y^2 - 0.5", True), ("x", "x^2 - 0.5 - t/100", False)],
    ids=["a cube", "a disk", "a wall that moves"],
)
def test_a_seed_at_an_unstable_rest_grows_or_is_not_called_solved(names, wall, is_marched, monkeypatch):
    monkeypatch.setattr("qpinn.solving.methods.cells.refiner._MOST_WORK", 1e9)
    sides = [("rim", "u_n = 0")] if wall else [({name: [-1, 1]}, "u_n = 0") for name in names]
    problem = posed(
        f"u_t = 0.1*({' + '.join(f'u_{name * 2}' for name in names)}) + (u - 1)*(2 - u)",
        {"t": [0, 25]} | {name: [-1, 1] for name in names},
        [({"t": 0}, "u = 1.000001"), *sides],
        walls=wall and {"rim": wall},
    )
    solution, t = qpinn.solve(problem, tol=1e-3, model="counterpart"), np.linspace(0, 25, 50)
    found = solution.value(solution.problem.typical_point | {"t": t})
    assert np.abs(found - 1 - 1 / (1 + 999_999 * np.exp(-t))).max() / 2 <= solution.error_estimate
    assert solution.status == "converged" or not is_marched


def test_a_small_round_heater_is_not_missed():
    """At the centre of a disk, a heater of radius a and strength 1/a^2 adds log(1/r)/2 outside itself."""
    equation = "u_xx + u_yy = -1 - step(0.03^2 - (x - 0.01)^2 - (y - 0.01)^2)/0.03^2"
    walls = {"rim": "(x - 0.01)^2 + (y - 0.01)^2 - 0.81"}
    solution = qpinn.solve(
        posed(equation, {"x": [-1, 1], "y": [-1, 1]}, [("rim", "u = 0")], walls=walls), tol=0.05, model="counterpart"
    )
    exact = (0.81 - 0.3**2) / 4 + np.log(3) / 2
    assert solution.value(x=0.31, y=0.01) == pytest.approx(exact, abs=solution.error_estimate * 2.4)
    assert solution.status == "converged"


@pytest.mark.parametrize(
    ("rate", "guess", "second"),
    [
        ("k^2", 0.8, "k = -1."),
        ("k*(3 - k)/2", 0.8, "k = 2."),
        ("exp(1 - 4*(k - 1.5)^2)", 0.8, "k = 2."),
        ("k", 0.8, None),
    ],
)
def test_a_second_fit_that_is_as_good_is_named(rate, guess, second):
    t = np.linspace(0, 1, 20)
    keys = {"unknowns": {"k": guess}, "data": {"t": t, "u": np.exp(-t)}}
    solution = qpinn.solve(pde(f"u_t = -{rate}*u", {"t": [0, 1]}, [("t", 0, "u = 1")], **keys))
    assert solution.constants["k"] == pytest.approx(1, abs=1e-4)
    assert [second in each for each in solution.diagnostics.warnings] == [True] * bool(second)


def test_the_savings_that_just_last_until_a_pension_are_checked():
    """Against dynamic programming on endogenous grids."""
    problem = qpinn.Portfolio(
        horizon=60,
        investor={
            "risk_aversion": 5,
            "consumption": True,
            "discount": 0.02,
            "mortality": "exp((45 + t - 87)/10)/10",
            "wealth": [24_000, 3_600_000],
        },
        income={"amount": "24000*step(t - 25)"},
        market={"rate": 0.015},
        assets={"stock": {"drift": 0.055, "volatility": 0.17, "bounds": [0, 1]}},
    )
    solution = qpinn.solve(problem, tol=0.2, model="counterpart")
    found = solution.allocation(t=[24, 23.75, 23.75], x=[25_200, 31_500, 28_500])["stock"]
    assert np.abs(found - [1, 0.925, 0.457]).max() < solution.error_estimate <= 0.2


CUBE = "step(0.05 - x)*step(0.05 - y)*step(0.05 - z)"


def test_a_small_cube_of_steps_is_not_missed():
    """In an insulated corner, the heat kernel gives the cube of an error function."""
    conditions = [("t", 0, f"u = 1 + 10*{CUBE}"), *((name, [0, 1], "u_n = 0") for name in "xyz")]
    problem = pde("u_t = 0.01*(u_xx + u_yy + u_zz)", {name: [0, 1] for name in "txyz"}, conditions)
    solution, t = qpinn.solve(problem, tol=0.2, model="counterpart"), np.array([0.2, 0.5])
    exact = 1 + 10 * erf(0.05 / np.sqrt(0.04 * t)) ** 3
    assert np.abs(solution.value(t=t, x=0, y=0, z=0) - exact).max() <= solution.error_estimate * exact[0] < 0.5
