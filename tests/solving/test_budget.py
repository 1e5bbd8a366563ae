import numpy as np
import pytest
from helpers import random_circuit_model

import qpinn
from qpinn.models import Shape
from qpinn.solving.shapes import compact_cnots


@pytest.mark.parametrize(("rank", "degrees"), [(1, (3, 2)), (2, (1, 4)), (4, (2, 1, 3)), (8, (1, 1))])
def test_the_formula_for_cnots_is_what_the_circuit_has(rank, degrees, rng):
    circuit = random_circuit_model(rng, rank, degrees, ["a.signal:b"]).circuit("compact")
    assert circuit.in_cnots().cost().gates["cx"] == compact_cnots(Shape(rank, degrees), 2)


def test_within_a_budget_the_layer_is_trained_and_cuts_the_error(run, predictable):
    at, errors = {"t": np.linspace(0, 10, 41)[:, None], "sharpe": np.linspace(-0.1, 0.7, 41)}, {}
    for model in ("inspired", "qpinn"):
        outcome = run("solve", "predictable", "--model", model, "--max-cnots", 40, "--out", model, "--json")
        solution = qpinn.load(model)
        found, exact = solution.evaluate(at), predictable.evaluate(at)
        misses = found["value"] / exact["value"] - 1, found["allocation"]["stock"] - exact["allocation"]["stock"]
        errors[model] = np.abs(misses).max()
        assert (outcome.status, outcome.json["cnots"]) == (3, solution.circuit().cost().gates["cx"])
        assert outcome.json["cnots"] <= 40
        assert "40 CNOTs" in outcome.json["message"]
        assert errors[model] < 1.2 * solution.error_estimate < 2e-2
    assert max(abs(group[0]) for name, group in solution.model.parameters.items() if "coupling" in name) > 0.05
    assert errors["qpinn"] < errors["inspired"] / 1.5


def test_a_budget_that_the_exact_circuit_fits_gives_it_at_once():
    solution = qpinn.solve("heston", max_cnots=5000, tol=1e-7)
    assert solution.status == "converged"
    assert solution.circuit().cost().gates["cx"] < 500


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_cnots": 23}, "smallest circuit of 2 inputs has 24"),
        ({"max_cnots": 50, "model": "mlp"}, "not a circuit"),
        ({"max_cnots": 50, "rank": 2}, "Leave those out"),
        ({"max_cnots": 50.5}, "whole number"),
    ],
)
def test_a_budget_that_cannot_be_kept_is_refused(options, words):
    with pytest.raises(qpinn.InputError, match=words):
        qpinn.solve("predictable", **options)
