from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import edited

import qpinn


@pytest.mark.parametrize(
    "name", ["merton", "predictable-consumption", "heston", "subsistence", "exponential-utility", "two-power-utility"]
)
def test_solutions_agree_with_their_simulation(name):
    result = qpinn.verify(qpinn.solve(name, tol=1e-4), paths=256)
    assert result.agrees
    assert result.standard_error < 3e-3 * abs(result.solved)
    assert result.left_box < 0.02


def test_the_command_passes_a_solution_and_fails_a_spoiled_one(run, predictable):
    predictable.save("good")
    replace(predictable, model=replace(predictable.model, scale=1.01)).save("spoiled")
    good, spoiled = (run("verify", folder, "--paths", 1024, "--json") for folder in ("good", "spoiled"))
    assert (good.status, good.json["agrees"], spoiled.status, spoiled.json["agrees"]) == (0, True, 3, False)
    assert 5 < good.json["gain_over_myopic"] < good.json["gain_over_constant_mix"]
    assert "Verification failed." in Path("spoiled/verification.html").read_text()


def test_the_gain_over_the_best_constant_mix():
    """With a constant weight, log wealth is normal, so that policy's certainty equivalent has a formula."""
    solution = qpinn.solve("predictable")
    response = (1 - np.exp(-0.27 * (np.arange(10_000) + 0.5) / 1000)) / 0.27 * 0.12
    variance = 0.16**2 * np.mean(1 - 2 * 0.93 * response + response**2)
    weight = 0.048 / (0.16**2 + 4 * variance)
    best = 0.02 + weight * 0.048 / 2
    result = qpinn.verify(solution)
    assert result.constant_mix["stock"] == pytest.approx(weight, abs=0.02)
    assert result.gain_over_constant_mix == pytest.approx(
        1e4 * (np.log(solution.evaluate(sharpe=0.3)["certainty_equivalent"]) / 10 - best), abs=2
    )


def test_log_utility_with_consumption():
    solution = qpinn.solve(edited("retirement", {"investor.risk_aversion": 1, "investor.bequest": 3, "horizon": 5}))
    assert qpinn.verify(solution, {"t": 1, "x": 7}, paths=64).agrees


@pytest.mark.parametrize(
    ("drift", "volatility"),
    [("2*(0.04 - variance)", "0.9*sqrt(variance)"), ("22.84*variance*(0.218 - variance)", "8.56*variance^1.5")],
)
def test_correct_solutions_pass_past_fellers_condition_and_in_the_three_halves_model(drift, volatility):
    changes = {"factors.variance.drift": drift, "factors.variance.volatility": volatility, "horizon": 2}
    result = qpinn.verify(qpinn.solve(edited("heston", changes), tol=1e-4), paths=512)
    assert result.agrees
    assert result.time_step_bias < result.standard_error < 0.01 * abs(result.solved)


def test_a_wrong_solution_of_a_utility_formula_is_rejected_by_simulation_alone():
    solution = qpinn.solve("two-power-utility", tol=1e-3)
    result = qpinn.verify(replace(solution, model=replace(solution.model, scale=1.05)), paths=256)
    assert (result.verdict, result.bounds) == ("rejected", None)


@pytest.mark.parametrize("scale", [40, 300])
def test_degenerate_weights_give_no_verdict(run, predictable, scale):
    replace(predictable, model=replace(predictable.model, scale=scale)).save("wild")
    result = run("verify", "wild", "--paths", 128, "--steps", 64, "--json")
    assert (result.status, result.json["verdict"], result.json["agrees"]) == (3, "inconclusive", False)
    assert (result.json["simulated"], result.json["standard_error"]) == (None, None)
    assert "Inconclusive." in Path("wild/verification.html").read_text("utf-8")


def test_a_new_solution_does_not_keep_the_old_ones_verification(run):
    for command in (["solve", "merton", "--out", "plan"], ["verify", "plan", "--paths", 16]):
        assert run(*command).status == 0
    assert "Removed" in run("solve", "long-only", "--out", "plan").err
    assert not Path("plan/verification.html").exists()


@pytest.mark.parametrize(
    ("rate", "integral"),
    [("0.02 + 0.04*cos(24*pi*t)", 0.08), ("0.02 + 2*exp(-((t - 3.3)/0.005)^2)", 0.08 + np.pi**0.5 / 100)],
)
def test_seasons_and_brief_events_are_resolved_from_the_start(rate, integral):
    stock = {"drift": f"{rate} + 0.04", "volatility": 0.2}
    problem = qpinn.Portfolio(horizon=4, investor={"risk_aversion": 2}, market={"rate": rate}, assets={"stock": stock})
    result = qpinn.verify(qpinn.solve(problem), paths=16)
    assert result.agrees
    assert result.bounds.lower < -np.exp(-integral - 0.04) < result.bounds.upper
