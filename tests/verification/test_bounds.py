"""The bounds, against true values that come from elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
import random_problems
from helpers import edited
from known_answers import LinearMarket
from scipy.integrate import solve_ivp

import qpinn
from qpinn.arrays import Box
from qpinn.solution.fields import Field, Piece
from qpinn.verification.bounds import find_bounds
from qpinn.verification.paths import Paths
from qpinn.verification.steps import plan_steps

ONE = np.ones(1)
PREDICTABLE = LinearMarket(
    10,
    5,
    np.array([0.02, 0]),
    np.array([[0, 1]]),
    0.16 * ONE,
    0.27 * ONE,
    0.3 * ONE,
    0.12 * ONE,
    np.eye(2) * 1.93 - 0.93,
)
TRUE_F = PREDICTABLE.answers(np.array([0, 10]), [[0.3]] * 2)[0][1]
TRUTH = -np.exp(-4 * TRUE_F) / 4


def bounds_of(solution, field=None, paths=512):
    at = solution.point(solution.problem.typical_point)
    drawn, field = Paths(solution.problem, at, paths, 0, exact=True), field or solution.field
    with np.errstate(all="ignore"):
        return find_bounds(drawn, field, plan_steps(drawn, field, None).timeline, 3, 1e-8)


def test_an_accurate_solution_is_bounded_to_its_last_digits(predictable, run):
    predictable.save("plan")
    found, words = run("verify", "plan", "--paths", 256, "--json").json, run("verify", "plan", "--paths", 256).out
    assert found["bounds"]["lower"] < TRUTH < found["bounds"]["upper"]
    assert found["bounds"]["standard_error"] < 1e-9 * abs(TRUTH)
    assert 0 <= found["optimality_gap"] < 1e-10
    assert "No policy earns more than 0.0001 basis points a year above this one." in words


def earned_by(solution):
    """The f of a policy that is linear in the Sharpe ratio y is quadratic in y."""

    def slope(remaining, form):
        ends = solution.allocation(t=max(10 - remaining, 0), sharpe=np.array([0, 0.5]))["stock"] * 0.16
        y, exposure = np.polynomial.Polynomial([0, 1]), np.polynomial.Polynomial([ends[0], 2 * (ends[1] - ends[0])])
        gradient = np.polynomial.Polynomial(form).deriv()
        rate = 0.02 + exposure * y - 2.5 * exposure**2 + 0.27 * (0.3 - y) * gradient + 0.12**2 * form[2]
        return np.append((rate - 2 * (0.12 * gradient) ** 2 + 4 * 0.93 * 0.12 * gradient * exposure).coef, [0, 0])[:3]

    return np.polynomial.Polynomial(solve_ivp(slope, (0, 10), [0, 0, 0], rtol=1e-8, atol=1e-10).y[:, -1])(0.3)


def test_a_poor_solution_is_still_bounded_and_its_loss_shows():
    solution = qpinn.solve("predictable", rank=1, degree=2, model="counterpart")
    result, earned = qpinn.verify(solution), earned_by(solution)
    bounds, loss = result.bounds, 1e4 * (TRUE_F - earned) / 10
    assert bounds.lower < TRUTH < bounds.upper
    assert bounds.policy_value == pytest.approx(-np.exp(-4 * earned) / 4, abs=4 * bounds.standard_error)
    assert 0.01 < loss < result.optimality_gap < 1.6 * loss
    assert result.verdict == "rejected"


@pytest.mark.parametrize(
    ("kind", "seed"),
    [
        ("consumption", 1),
        ("consumption", 2),
        ("markets with limits", 1),
        ("square-root factors", 5),
        ("square-root factors", 10),
    ],
)
def test_the_bounds_hold_a_planted_value_when_the_solution_is_spoiled(kind, seed):
    case, _ = random_problems.draw(kind, seed)
    solution = qpinn.solve(case.problem(), tol=1e-3)
    model = solution.model
    spoiled = replace(solution, model=replace(model, scale=1.01 * model.scale, shift=model.shift + 1e-3))
    at, bounds = solution.point(solution.problem.typical_point), bounds_of(spoiled)
    assert bounds.lower < case.value(at) < bounds.upper
    assert bounds.upper - bounds.lower < abs(spoiled.value(at) - case.value(at)) / 3


def test_the_bounds_allow_for_an_erratic_bias_between_two_edges():
    case, tolerance = random_problems.draw("square-root factors", 30026)
    solution = qpinn.solve(case.problem(), tol=tolerance)
    bounds = bounds_of(solution, paths=256)
    assert bounds.lower < case.value(solution.point(solution.problem.typical_point)) < bounds.upper


@pytest.mark.parametrize("bequest", [0, 3])
@pytest.mark.parametrize("aversion", [0.5, 1, 4])
def test_consumption_with_and_without_a_bequest(aversion, bequest):
    changes = {"investor.risk_aversion": aversion, "investor.bequest": bequest, "horizon": 8}
    solution = qpinn.solve(edited("retirement", changes), tol=1e-9)
    bounds = bounds_of(replace(solution, model=replace(solution.model, shift=0.02)), paths=16)
    # The market is complete, so the dual bound is attained; the policy loses by spending the wrong amount.
    assert bounds.dual_value == pytest.approx(solution.value(), rel=1e-5)
    assert (solution.value() - bounds.policy_value > 1e-5 * abs(solution.value())) == (aversion != 1)


def test_a_box_that_is_too_small_widens_the_bounds():
    solution = qpinn.solve("log-volatility", tol=1e-7)
    narrow = Field((Piece(Box.of([0, -0.15], [1, 0.15]), solution.model),))
    whole, cut = bounds_of(solution), bounds_of(solution, narrow)
    assert whole.left_box == 0 < 0.9 < cut.left_box
    assert cut.lower < whole.lower < whole.upper < cut.upper
    assert cut.gap > 1e4 * whole.gap


@pytest.mark.parametrize("axis", [0, 1])
def test_a_seam_between_pieces_does_not_hide_an_error(predictable, axis):
    (piece,) = predictable.field.pieces
    low, high = np.array(piece.box.low), np.array(piece.box.high)
    seam, wrong = np.arange(2) == axis, replace(piece.model, scale=1.002 * piece.model.scale)
    halves = (
        Piece(Box.of(low, np.where(seam, 0.31, high)), wrong),
        Piece(Box.of(np.where(seam, 0.31, low), high), piece.model),
    )
    bounds = bounds_of(predictable, Field(halves), paths=2048)
    assert bounds.lower < TRUTH < bounds.upper
    assert bounds.upper - bounds.lower < 1e-3 * abs(TRUTH)


def test_where_there_are_no_bounds_it_says_why(run):
    qpinn.solve("exponential-utility", tol=1e-3).save("plan")
    found = run("verify", "plan", "--paths", 64, "--json").json
    assert (found["bounds"], found["optimality_gap"]) == (None, None)
    assert "utility formula" in found["no_bounds"]
