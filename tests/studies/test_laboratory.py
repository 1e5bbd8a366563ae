"""Sweeps of Python code, and the study of rivals."""

import pickle
from dataclasses import replace

import jax.numpy as jnp
import optax
import pytest

import qpinn
from qpinn.studies import rivals
from qpinn.studies.fingerprints import digest, of_trainer


def decay(equation="u_t = -u"):
    return qpinn.PDE(
        pde={"equation": equation}, domain={"t": [0, 1]}, conditions=[{"at": {"t": 0}, "equation": "u = 1"}]
    )


def test_a_sweep_of_trainers_resumes_but_never_serves_another_trainers_runs(tmp_path):
    trainer = qpinn.Trainer(decay(), "counterpart", rank=1, epochs=60, points=8, optimizer=optax.adam(0.1))

    def sweep(trainer):
        return qpinn.sweep(decay(), tmp_path, trainers={"a/b": trainer}, runs=1)["settings"]["a/b"]

    first = sweep(trainer)
    assert first["error_estimate"][0] == pytest.approx(trainer.run().solution().error_estimate)
    assert sweep(replace(trainer, optimizer=optax.adam(0.1))) == first
    assert sweep(replace(trainer, optimizer=optax.adam(1e-4)))["error_estimate"] > first["error_estimate"]
    with pytest.raises(qpinn.InputError, match="another problem"):
        sweep(replace(trainer, problem=decay("u_t = u")))
    with pytest.raises(qpinn.InputError, match="tell them apart"):
        qpinn.sweep(decay(), tmp_path, trainers=[trainer, trainer])


def test_a_trainer_that_diverges_stops_no_other(tmp_path):
    good = qpinn.Trainer(decay(), "counterpart", epochs=50, points=4)
    found = qpinn.sweep(
        decay(), tmp_path, trainers={"wild": replace(good, optimizer=optax.sgd(1e6)), "good": good}, runs=1
    )
    assert found["warnings"] == ["'wild' diverged with seed 0. Its error counts as 1e+09."]
    assert found["settings"]["good"]["error_estimate"][0] < 1


def test_the_noise_of_a_pennylane_device_tells_trainers_apart():
    import pennylane as qml

    def mark(chance):
        device = qml.noise.insert(qml.device("default.mixed", wires=2), qml.DepolarizingChannel, chance)
        return digest(of_trainer(qpinn.Trainer(decay(), backend=qpinn.circuits.PennyLaneBackend(device))))

    assert mark(0.1) == mark(0.1) != mark(0.2)


def test_a_job_with_an_ansatz_can_be_sent_to_a_cluster():
    import cloudpickle

    from qpinn.studies.sweep import TrainerSweep

    trainer = qpinn.Trainer(decay(), qpinn.ansatz(lambda x, w: jnp.exp(w[0] * x[0]), 1), epochs=3, points=4)
    (job,) = TrainerSweep(decay(), [trainer], runs=1, tol=1e-3).jobs()
    assert job.run()["loss"] == pickle.loads(cloudpickle.dumps(job.run))()["loss"]


def test_a_sweep_of_a_function_notices_when_it_changes(tmp_path):
    mine = qpinn.ansatz(lambda x, w: jnp.exp(w[0] * x[0]), 1, name="mine")
    for rate, converged in ((lambda t: 1, 1), (lambda t: 5 * t, 0)):
        problem = decay(lambda point, d, rate=rate: d["u_t"] + rate(point["t"]) * d["u"])
        found = qpinn.sweep(problem, tmp_path, models=[mine, "inspired"], runs=1, tol=1e-4)["settings"]
        assert (found["mine"]["converged"], found["mine"]["parameters"], found["inspired"]["converged"]) == (
            converged,
            3,
            1,
        )


def test_the_command_trains_with_epochs(run):
    found = run("sweep", "pde-heat", "--models", "counterpart", "--ranks", 1, "--epochs", 5, "--runs", 1, "--json").json
    assert found["settings"]["counterpart-rank1"]["trained_on"] == "equations"


def test_the_command_refuses_a_warm_start_with_epochs(run):
    refused = run("sweep", "pde-heat", "--epochs", 5, "--init", "warm")
    assert (refused.status, "cannot take --init warm" in refused.err) == (2, True), refused.err


@pytest.mark.parametrize("problem", ["oscillator", "heat", "burgers", "merton", "drift", "logistic"])
def test_every_rival_gets_three_starts_within_the_budget(problem):
    contest, domain = rivals._CONTESTS[problem], rivals._problem(problem).training_equations().box
    for name in rivals._CIRCUITS:
        assert [
            0 < each.size <= contest.parameters for each in rivals._starts(problem, domain, "parameters", name, 0)
        ] == [True] * 3
        assert [0 < each.cnots <= contest.cnots for each in rivals._starts(problem, domain, "cnots", name, 0)] == [
            True
        ] * 3


def test_the_study_of_rivals_names_the_best_circuit(run, monkeypatch):
    monkeypatch.setattr(rivals, "_CONTESTS", {"oscillator": rivals._Contest(24, 8 + 4 * 3, (1,), 32)})
    monkeypatch.setattr(rivals, "_MOST_QUBITS", 2)
    found = run("study", "rivals", "--runs", 1, "--json").json["problems"]["oscillator"]
    errors = {name: each["error"][0] for name, each in found["parameters"]["models"].items()}
    assert errors["counterpart"] < 1e-9 < errors["fourier"] < 1e-2
    assert list(found["cnots"]["models"]) == ["inspired", "qpinn", "dqc", "fourier"]
    assert errors[found["parameters"]["best_circuit"]] == min(errors[name] for name in found["cnots"]["models"])
