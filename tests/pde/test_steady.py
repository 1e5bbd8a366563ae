"""Steady problems that are hard to get right, or that have no answer; and constants fitted to data."""

import numpy as np
import pytest
from helpers import edited, pde

import qpinn
from qpinn.reports.pde import exact_error

LINE, SQUARE = {"x": [0, 1]}, {"x": [0, 1], "y": [0, 1]}
CUBE, ZERO = SQUARE | {"z": [0, 1]}, [("x", [0, 1], "u = 0")]
RISING = [("x", 0, "u = 0"), ("x", 1, "u = 1")]

EXACT = {
    "two materials": ("diff((4 - 3*step(x - 0.5))*u_x, x)", LINE, RISING, "0.4*x + 1.2*max(x - 0.5, 0)"),
    "a shared factor that jumps": (
        "diff((4 - 3*step(x - 0.5))*u_x, x)/(2 + sign(x - 0.5))",
        LINE,
        RISING,
        "0.4*x + 1.2*max(x - 0.5, 0)",
    ),
    "two materials side by side": (
        "diff((4 - 3*step(x - 0.5))*u_x, x) + diff((4 - 3*step(x - 0.5))*u_y, y)",
        SQUARE,
        [*RISING, ("y", [0, 1], "u_n = 0")],
        "0.4*x + 1.2*max(x - 0.5, 0)",
    ),
    "a stepped beam": (
        "diff((1 + step(x - 0.5))*u_xx, x, 2)",
        LINE,
        [("x", 0, "u = 0"), ("x", 0, "u_x = 0"), ("x", 1, "u_xx = 1"), ("x", 1, "u_xxx = 0")],
        "x^2 - max(x - 0.5, 0)^2/2",
    ),
    "a thin layer": ("1e-4*u_xx = u_x", LINE, RISING, "exp(1e4*(x - 1))"),
    "a narrow source": (
        "u_xx = 2e4*exp(-((x - 0.4)*1e4)^2)/sqrt(pi)",
        LINE,
        [("x", [0, 1], None)],
        "(x - 0.4)*erf((x - 0.4)*1e4) + exp(-((x - 0.4)*1e4)^2)/1e4/sqrt(pi)",
    ),
    "an obstacle": ("min(2 - u_xx, u)", LINE, [("x", [0, 1], None)], "max(0.3 - x, 0)^2 + max(x - 0.6, 0)^2"),
    "near resonance": (
        "u_xx + 9.8696*u = 1",
        LINE,
        ZERO,
        "(1 - cos(sqrt(9.8696)*(x - 0.5))/cos(sqrt(9.8696)/2))/9.8696",
    ),
    "conditions inside": (
        "u_xx + u^3 = sin(x)^3 - sin(x)",
        LINE,
        [("x", 0.3, "u = sin(x)"), ("x", 0.3, "u_x = cos(x)")],
        "sin(x)",
    ),
    "three points": ("u_xxx = exp(x)", LINE, [("x", [0, 0.4, 1], None)], "exp(x)"),
    "ends that are formulas": (
        "u_xx + u = 0",
        {"x": [0, "pi/2"]},
        [("x", 0, "u = 0"), ("x", "pi/2", "u = 1")],
        "sin(x)",
    ),
}


@pytest.mark.parametrize("case", EXACT)
def test_against_closed_forms(case):
    solution = qpinn.solve(pde(*EXACT[case]), tol=1e-6)
    assert solution.status == "converged"
    assert exact_error(solution) < 1e-6


@pytest.mark.parametrize(
    ("problem", "said"),
    [
        (("u_xx + pi^2*u = 0", LINE, ZERO), "undetermined"),
        (("u_xx + (30*pi)^2*u = 0", LINE, ZERO), "undetermined"),
        (("u_xx + u_yy + 25*pi^2*u = 0", SQUARE, [*ZERO, ("y", [0, 1], "u = 0")]), "undetermined"),
        (("u_xx + pi^2*u = sin(pi*x)", LINE, ZERO), "no solution"),
        (("u_xx = 1", LINE, [("x", [0, 1], "u_x = 0")]), "no solution"),
        (("u_xx + 4*exp(u) = 0", LINE, ZERO), ""),
        (("u_xx/200 = x*u_x", {"x": [-1, 0.8]}, [("x", -1, "u = 0"), ("x", 0.8, "u = 1")]), "rounding"),
        (("u_xx + u_yy + u_zz + 3*pi^2*u = 1", CUBE, [(name, [0, 1], "u = 0") for name in "xyz"]), ""),
        (
            (
                "u_xx + u_yy + u_zz = 1e9*exp(-((x - 0.4)^2 + (y - 0.3)^2 + (z - 0.6)^2)*1e6)",
                CUBE,
                [(name, [0, 1], "u = 1") for name in "xyz"],
            ),
            "too narrow",
        ),
    ],
    ids=[
        "a mode",
        "a high mode",
        "a mode in two inputs",
        "resonance",
        "no balance",
        "Bratu",
        "rounding",
        "resonance in a cube",
        "a source in a cube",
    ],
)
def test_no_answer_that_can_be_trusted(problem, said):
    solution = qpinn.solve(pde(*problem), tol=1e-2)
    assert solution.status == "not_converged"
    assert said in solution.message


def test_a_jump_along_no_axis_is_refused():
    with pytest.raises(qpinn.InputError, match="not a fixed value of x"):
        qpinn.solve(pde("diff((1 + step(x - y))*u_x, x) + u_yy", SQUARE, [*RISING, ("y", [0, 1], "u_n = 0")]))


def test_ends_may_use_constants_but_no_variables():
    assert edited("pde-heat", {"parameters": {"L": 0.5}, "domain.x": [0, "2*L"]}).ranges["x"] == (0, 1)
    assert edited("predictable", {"factors.sharpe.range": ["-pi/10", 1]}).ranges["sharpe"] == (-np.pi / 10, 1)
    with pytest.raises(qpinn.InputError, match=r"domain\.x"):
        edited("pde-heat", {"domain.x": [0, "2*t"]})


def oscillator(measured, guesses, equation="u_tt + w^2*u"):
    t = np.linspace(0, 20, 80)
    conditions = [("t", 0, "u = 1"), ("t", 0, "u_t = 0")]
    return pde(equation, {"t": [0, 20]}, conditions, unknowns=guesses, data={"t": t, "u": measured(t)})


@pytest.mark.parametrize("guess", [0.7, 2.5, 6])
def test_a_frequency_from_a_poor_guess(guess, tmp_path):
    solution = qpinn.load(qpinn.solve(oscillator(lambda t: np.cos(3 * t), {"w": guess})).save(tmp_path))
    assert solution.status == "converged"
    assert solution.constants["w"] == pytest.approx(3, abs=1e-7)
    assert solution.summary()["misfit"] < 1e-6


def test_the_standard_error_of_a_frequency(rng):
    summary = qpinn.solve(oscillator(lambda t: np.cos(3 * t) + rng.normal(0, 0.05, len(t)), {"w": 2.9})).summary()
    t = np.linspace(0, 20, 80)
    assert summary["status"] == "converged"
    assert summary["misfit"] == pytest.approx(0.05, rel=0.25)
    assert summary["standard_errors"]["w"] == pytest.approx(
        summary["misfit"] / np.linalg.norm(t * np.sin(3 * t)), rel=0.02
    )


def test_data_that_the_equation_cannot_explain():
    solution = qpinn.solve(oscillator(lambda t: np.cos(t) * np.exp(-t / 1000), {"w": 1.1}))
    assert solution.status == "not_converged"
    assert "does not look like noise" in solution.message


def test_constants_that_only_act_together():
    solution = qpinn.solve(oscillator(np.cos, {"a": 1.1, "b": 0.95}, "u_tt + a*b*u"))
    assert solution.status == "not_converged"
    assert "constants are undetermined" in solution.message
