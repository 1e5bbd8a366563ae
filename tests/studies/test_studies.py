import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qpinn
from qpinn.arrays import Box
from qpinn.models import InspiredModel
from qpinn.polynomials.chebyshev import interpolate
from qpinn.polynomials.decomposition import decompose
from qpinn.studies import entanglement, fair, trainability
from qpinn.studies.merton import PaperProblem, exact_value


@pytest.mark.parametrize(
    ("name", "counts"), [("fixed-volatility", [7, 6, 481, 6]), ("volatility-input", [34, 30, 491, 30])]
)
def test_the_papers_experiments(run, name, counts):
    models = run("study", name, "--runs", 2, "--out", "out", "--json").json["models"]
    assert [model["parameters"] for model in models.values()] == counts
    assert models["qpinn"]["loss_geomean"] < 0.01 < models["counterpart"]["loss_geomean"]
    assert models["mlp"]["error_mean"] < 0.1 < models["mlp"]["allocation_error"]
    assert len(list(Path("out/figures").glob("*.png"))) == len(list(Path("out/figures").glob("*.pdf"))) == 5
    rows = list(csv.DictReader(Path("out/runs.csv").read_text().splitlines()))
    assert [row["seed"] for row in rows] == ["51"] * 4 + ["151"] * 4
    assert len(Path("out/losses.csv").read_text().splitlines()) == 2001


def test_the_exact_value_has_no_residual_and_no_error(rng):
    problem = PaperProblem(volatility_input=True, well_scaled=True)
    equations = problem.equations()
    box = equations.box.scaled(np.array(1.01))

    def value(*unit):
        points = box.from_unit(np.column_stack([axis.ravel() for axis in unit]))
        return exact_value(problem.variables(points)).reshape(unit[0].shape)

    tensor = interpolate(value, [20, 6, 12])
    model = InspiredModel.from_polynomial(
        Box(box.low, box.high), decompose(np.argwhere(np.ones_like(tensor)), tensor.ravel(), negligible=1e-14)
    )
    for term in equations.terms:
        points, _ = term.sample(20, rng)
        assert np.abs(term.linearize(term.prepare(points), model(points, term.orders))[0]).max() < 1e-7
    assert max(problem.errors(model).values()) < 1e-7


def test_the_polynomial(tmp_path):
    summary = qpinn.study("polynomial", tmp_path, runs=2)
    assert summary["relative_error"] == min(seed["relative_error"] for seed in summary["seeds"]) < 5e-3
    assert summary["compiled"]["max_error"] < 1e-12


def test_the_fair_study_keeps_to_its_budgets(tmp_path, monkeypatch):
    monkeypatch.setattr(fair, "_STRUCTURES", (2,))
    monkeypatch.setattr(fair, "TRAIN", replace(fair.TRAIN, steps=50))
    summary = qpinn.study("fair", tmp_path, runs=1)
    for name, budget in {"fixed-volatility": 40, "volatility-input": 64, "predictable": 48}.items():
        models = summary["problems"][name]["models"]
        assert all(0.75 * budget <= model["parameters"] <= budget for model in models.values())
        assert all(model["error_mean"] < 1e-2 for model in models.values())
        assert [name for name, model in models.items() if model["cnots"]] == ["inspired", "qpinn"]


def test_the_entanglement_study_compares_the_models_within_each_budget(run, monkeypatch):
    monkeypatch.setattr(entanglement, "_BUDGETS", {"fixed-volatility": (24, 32)})
    monkeypatch.setattr("qpinn.solving.fitting.budgeted._CANDIDATES", 2)
    summary = run("study", "entanglement", "--runs", 2, "--out", "out", "--json").json
    budgets = summary["problems"]["fixed-volatility"]["budgets"]
    ratios = [each["inspired"]["error"][0] / each["qpinn"]["error"][0] for each in budgets.values()]
    assert summary["gain"][0] == pytest.approx(np.sqrt(np.prod(ratios)))
    assert budgets["32"]["inspired"]["error"][0] < budgets["24"]["inspired"]["error"][0]
    runs = pd.read_csv("out/runs.csv")
    assert (runs["cnots"] <= runs["budget"]).all()
    assert Path("out/figures/errors.pdf").exists()


def test_a_random_starts_gradient_loses_three_quarters_of_its_variance_with_each_input(run, monkeypatch):
    monkeypatch.setattr(trainability, "_SIZES", {"inputs": (2, 4, 8), "degree": (2, 4), "rank": (1, 2)})
    summary = run("study", "trainability", "--runs", 2, "--out", "out", "--json").json
    # A chain's <+|U|+> has a mean square of 1/2, and a register is the mean of two.
    assert summary["output"]["random"]["factor"]["inputs"][0] == pytest.approx(0.25, abs=0.04)
    assert summary["loss"]["warm"]["factor"]["inputs"][0] > 0.6


def test_the_trainability_study_has_a_warm_start_at_its_largest_size():
    """With so many factors, an ordinary solve would use a tensor train, which gives none."""
    inputs = max(trainability._SIZES["inputs"])
    assert len(trainability._solved(inputs).model.shape.degrees) == inputs
