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
