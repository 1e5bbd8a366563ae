"""Several unknowns: manufactured and classical solutions, fits to data, and systems with no answer."""

from pathlib import Path

import numpy as np
import pytest
from helpers import manufactured, posed, with_source
from scipy.integrate import solve_ivp

import qpinn
from qpinn.circuits import ExactBackend
from qpinn.reports.pde import exact_error

START, ENDS, TIME = {"t": 0}, {"x": [0, 1]}, {"t": [0, 1]}
STRIP, SQUARE = TIME | ENDS, ENDS | {"y": [0, 1]}
LAPLACIAN = "(diff({0}, x, 2) + diff({0}, y, 2))"
# The domain, the operators, and the conditions' places and operators.
MANUFACTURED = {
    "an ODE with a mass matrix": (
        TIME,
        ["diff(U, t) - 2*diff(V, t) + U*V", "diff(V, t) + diff(U, t) - U^2"],
        [(START, "U + V"), (START, "U - 3*V")],
    ),
    "mixed orders and an algebraic unknown": (
        TIME,
        ["P^3 + P - U*V", "diff(U, t, 2) + V*P", "diff(V, t) - diff(U, t)"],
        [({"t": 1}, "U"), ({"t": 1}, "diff(U, t)"), ({"t": 1}, "V")],
    ),
    "cross-diffusion with mixed conditions": (
        STRIP,
        ["diff(U, t) - diff(U, x, 2) - 0.3*diff(V, x, 2) + U*V", "diff(V, t) - 0.2*diff(V, x, 2) - sin(U)"],
        [(START, "U"), (START, "V"), (ENDS, "U - V"), (ENDS, "diff(U, x) + 0.5*diff(V, x)")],
    ),
    "waves of first order": (
        STRIP,
        ["diff(U, t) + 2*diff(V, x)", "diff(V, t) + diff(U, x)"],
        [(START, "U"), (START, "V"), (ENDS, "U")],
    ),
    "a potential with no initial value": (
        STRIP,
        ["diff(U, t) - diff(U, x, 2) + diff(U*diff(V, x), x)/4", "diff(V, x, 2) + U"],
        [(START, "U"), (ENDS, "U"), (ENDS, "V")],
    ),
    "one that does not diffuse": (
        STRIP,
        ["diff(U, t) - 0.1*diff(U, x, 2) + V", "diff(V, t) - U + V^2"],
        [(START, "U"), (START, "V"), (ENDS, "diff(U, x)")],
    ),
    "a boundary layer": (
        ENDS,
        ["0.01*diff(U, x, 2) + diff(U, x) - V", "diff(V, x) + U^2"],
        [(ENDS, "U"), ({"x": 1}, "V")],
    ),
    "elasticity with a free side": (
        SQUARE,
        [f"{LAPLACIAN.format(w)} + 2*diff(diff(U, x) + diff(V, y), {a})" for w, a in ("Ux", "Vy")],
        [
            *((at, own) for at in ({"x": 0}, {"y": [0, 1]}) for own in "UV"),
            ({"x": 1}, "3*diff(U, x) + diff(V, y)"),
            ({"x": 1}, "diff(U, y) + diff(V, x)"),
        ],
    ),
    "Navier-Stokes": (
        SQUARE,
        [
            *(f"U*diff({w}, x) + V*diff({w}, y) + diff(P, {a}) - {LAPLACIAN.format(w)}/3" for w, a in ("Ux", "Vy")),
            "diff(U, x) + diff(V, y)",
        ],
        [("boundary", "U"), ("boundary", "V"), ({"x": 0.5, "y": 0.25}, "P")],
    ),
}


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", MANUFACTURED)
def test_manufactured_systems(name, seed):
    (domain, operators, conditions), rng = MANUFACTURED[name], np.random.default_rng([seed, len(name)])
    exact, tol = {each: manufactured(rng, domain) for each in "uvp"[: len(operators)]}, (1e-4, 1e-8)[seed]
    conditions = [(at, with_source(own, exact)) for at, own in conditions]
    problem = posed([with_source(each, exact) for each in operators], domain, conditions, list(exact.values()))
    solution = qpinn.solve(problem, tol=tol, model="counterpart")
    assert solution.status == "converged"
    assert exact_error(solution) <= tol


CLASSICAL = {
    "Robertson's, which is stiff": (
        ["u_t = -0.04*u + 1e4*v*p", "v_t = 0.04*u - 1e4*v*p - 3e7*v^2", "u + v + p = 1"],
        [1, 0],
        lambda u, v, p: [-0.04 * u + 1e4 * v * p, 0.04 * u - 1e4 * v * p - 3e7 * v**2, 3e7 * v**2],
    ),
    "an epidemic from a tiny seed": (
        ["u_t = -u*v", "v_t = u*v - 0.3*v", "p_t = 0.3*v"],
        [1, 1e-9, 0],
        lambda u, v, p: [-u * v, u * v - 0.3 * v, 0.3 * v],
    ),
}


@pytest.mark.parametrize("name", CLASSICAL)
def test_each_unknown_is_accurate_for_its_own_size(name):
    equations, first, rates = CLASSICAL[name]
    conditions = [(START, f"{each} = {value}") for each, value in zip("uvp", first, strict=False)]
    solution, times = qpinn.solve(posed(equations, {"t": [0, 60]}, conditions)), np.geomspace(1e-5, 60, 300)
    truth = solve_ivp(lambda _, y: rates(*y), (0, 60), [*first, 0][:3], "LSODA", times, rtol=1e-11, atol=1e-20).y
    found = np.array(list(solution.evaluate(t=times)["values"].values()))
    assert solution.status == "converged"
    assert (np.abs(found - truth).max(axis=1) <= 1e-6 * np.abs(truth).max(axis=1)).all()


def test_an_unknown_that_falls_far_below_the_others_and_returns_is_kept():
    problem = posed(["u_t = v*u", "v_t = 1"], {"t": [0, 20]}, [(START, "u = 1"), (START, "v = -10")])
    assert qpinn.solve(problem).value(t=20) == pytest.approx(1, rel=1e-6)


def test_an_unknown_that_counts_as_zero_is_named():
    problem = posed(["u_t = -u", "v_t = u*step(t - 20)"], {"t": [0, 30]}, [(START, "u = 1"), (START, "v = 0")])
    assert any("'v' is only" in each for each in qpinn.solve(problem).summary()["warnings"])


def test_blasius_shear_at_the_wall():
    conditions = [({"x": 0}, "u = 0"), ({"x": 0}, "v = 0"), ({"x": 12}, "v = 1")]
    solution = qpinn.solve(posed(["u_x = v", "v_xx + u*v_x/2 = 0"], {"x": [0, 12]}, conditions), tol=1e-9)
    assert solution.evaluate(x=0.01)["values"]["v"] / 0.01 == pytest.approx(0.3320573362, rel=1e-6)


def test_regimes_with_open_sides_and_a_periodic_wave():
    equations = ["u_t = 0.3*u_xx + v - u", "v_t = 0.3*v_xx + u - v"]
    exact = [f"exp(-0.3*t)*cos(x)*(1 {sign} exp(-2*t))/2" for sign in "+-"]
    for ends, sides in (([0, 1], []), ([0, "2*pi"], [({"x": [0, "2*pi"]}, None)])):
        problem = posed(equations, TIME | {"x": ends}, [(START, "u = cos(x)"), (START, "v = 0"), *sides], exact)
        assert exact_error(qpinn.solve(problem, tol=1e-7)) < 1e-7


def test_a_pendulum_held_by_a_constraint_keeps_its_energy():
    conditions = [(START, each) for each in ("u = 1", "v = 0", "u_t = 0", "v_t = 0")]
    solution = qpinn.solve(posed(["u_tt = -p*u", "v_tt = -p*v - 1", "u^2 + v^2 = 1"], {"t": [0, 3]}, conditions))
    found = solution.evaluate(t=np.linspace(0, 3, 50))["values"]
    assert solution.status == "converged"
    assert found["p"] == pytest.approx(-3 * found["v"], abs=3e-6)


TURNING = ["u_t = w*v", "v_t = -w*u"], TIME, [(START, "u = 0"), (START, "v = 1")]


def test_a_constant_is_fitted_to_one_unknown_and_data_settle_a_missing_condition(rng):
    times = rng.uniform(size=60)
    data = {"t": times, "v": np.cos(2 * times) + rng.normal(0, 0.01, 60)}
    fit = qpinn.solve(posed(*TURNING, fitted={"w": 1.5}, data=data), tol=1e-5).summary()
    assert fit["status"] == "converged"
    assert abs(fit["constants"]["w"] - 2) < 3 * fit["standard_errors"]["w"] < 0.01
    assert 0.007 < fit["misfit"] < 0.013
    data["v"] = np.cos(2 * times)
    problem = posed(*TURNING[:2], TURNING[2][:1], ["sin(2*t)", "cos(2*t)"], parameters={"w": 2}, data=data)
    assert exact_error(qpinn.solve(problem)) < 1e-6


def test_functions_training_and_shots_apply_to_each_unknown():
    equations = [lambda point, d: d["u_t"] - 2 * d["v"], "v_t = -2*u"]
    solution = qpinn.solve(posed(equations, *TURNING[1:], ["sin(2*t)", "cos(2*t)"]), degree=6, tol=1e-4)
    assert [each.largest.shape.degrees for each in solution.fields.values()] == [(6,), (6,)]
    assert exact_error(solution) < 1e-4
    measured = solution.measure(ExactBackend(shots=10**4), t=0.5)
    assert 0 < abs(measured["values"]["v"] - np.cos(1)) < 5 * measured["standard_error"]["values"]["v"] < 0.2


def test_from_a_system_to_the_circuit_of_each_unknown(run):
    assert run("solve", "pde-predator-prey", "--out", "out", "--json").json["fields"].keys() == {"rabbits", "foxes"}
    (point,) = run("eval", "out", "--at", "t=7", "--json").json["points"]
    rabbits, foxes = point["values"].values()
    assert point["value"] == rabbits
    assert rabbits - 3 * np.log(rabbits) + foxes - 1.5 * np.log(foxes) == pytest.approx(2, abs=1e-4)
    for field, value in (("value", rabbits), *point["values"].items()):
        assert run("circuit", "out", "--at", "t=7", "--field", field, "--json").json["value"] == pytest.approx(value)
    assert "The solution for foxes" in Path("out/report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("equations", "domain", "conditions", "message"),
    [
        (["u_t = v", "v_t = -u"], TIME, [(START, "u = 1")], "undetermined"),
        (["u_t = -v", "v = 2*u"], TIME, [(START, "u = 1"), (START, "v = 1")], "initial value of 'v'"),
        (["u_t = u_xx/999 + v_x", "v_t = v_xx/999 + u_x"], STRIP, [(START, "u = x"), (START, "v = 1")], "may be open"),
        (["u_t = -v", "v^2 = u"], TIME, [(START, "u = 1")], "more than one solution"),
        (
            ["u_t = u_xx + v", "v_t = v_xx"],
            STRIP,
            [(START, "u = 0"), (START, "v = x"), (ENDS, "u = 0")],
            "side x = 0 has 1, and needs 2",
        ),
        (
            ["u_t + u_x = v", "v_t + v_x = 0"],
            STRIP,
            [(START, "u = x"), (START, "v = 0"), ({"x": 0}, "u = -t"), ({"x": 1}, "v = 0")],
            "side x = 0 has 1, and needs 2",
        ),
        (
            ["u_xx + u_yy = p_x", "v_xx + v_yy = p_y", "u_x + v_y = 0"],
            SQUARE,
            [("boundary", "u = y^2"), ("boundary", "v = 0")],
            "undetermined",
        ),
    ],
)
def test_a_system_with_no_one_answer_says_why(equations, domain, conditions, message):
    solution = qpinn.solve(posed(equations, domain, conditions), tol=1e-2, model="counterpart")
    assert solution.status == "not_converged"
    assert message in solution.message


@pytest.mark.parametrize(
    ("unknown", "equation", "message"),
    [
        (["u", "v"], "u_t = v", "too few equations, 1 for the unknowns u, v"),
        ("u", ["u_t = 1", "u = t"], "too many equations"),
        (["u", "v"], ["u_t = 1", "u = t"], "too few of the equations involve 'v'"),
        (["u", "u"], ["u_t = 1", "u = t"], "already in use"),
        (["u", "u_t"], ["u_t = 1", "u = t"], "also the name of a derivative"),
        (["u", "v"], ["u_t = v", "v_s = u"], r"equation\[2\].*'v_s' is no derivative"),
        ([], [], "0 entries"),
    ],
)
def test_a_system_that_cannot_be_meant_is_refused(unknown, equation, message):
    with pytest.raises(qpinn.InputError, match=message):
        qpinn.PDE(pde={"unknown": unknown, "equation": equation}, domain=TIME)
