"""What reaches a provider: its jobs, its seeds, its noise and its transpiler."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from qiskit import generate_preset_pass_manager
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit_aer.primitives import SamplerV2

import qpinn
from qpinn.circuits import ExactBackend, PennyLaneBackend, QiskitBackend, aer, primitives
from qpinn.circuits.devices import find_device, routed_cost, router, with_free_angles

TODAY = {"t": 0, "x": 1, "sharpe": 0.3}
LINE = generate_preset_pass_manager(
    1, basis_gates=["cz", "rz", "sx"], coupling_map=[[2, 1], [1, 0]], initial_layout=[2, 0, 1]
)


@pytest.fixture(scope="module")
def rough():
    return qpinn.solve("predictable", rank=1, degree=2, tol=0.5)


class Recording(StatevectorSampler):
    def __init__(self):
        super().__init__()
        self.jobs = []

    def run(self, pubs, *, shots=None):
        self.jobs.append((shots, [tuple(row.round(10)) for _, rows in pubs for row in rows]))
        return super().run(pubs, shots=shots)


def test_each_shape_is_transpiled_once_and_each_circuit_sent_once_in_jobs_within_the_limit(rough, monkeypatch):
    monkeypatch.setattr(primitives, "MOST_DRAWN_SHOTS", 2000)
    sampler, calls = Recording(), []
    backend = QiskitBackend(sampler, transpile=lambda c: calls.append(1) or c, shots=100, layout="split", mitigate=True)
    rough.measure(backend, t=0, sharpe=[0.1, 0.3, 0.3])
    sent = [row for _, rows in sampler.jobs for row in rows]
    assert len(sent) == len(set(sent)) == backend.usage.circuits
    assert sum(shots * len(rows) for shots, rows in sampler.jobs) == backend.usage.shots <= 100 * len(sent)
    assert max(shots * len(rows) for shots, rows in sampler.jobs) <= 2000
    assert len(sampler.jobs) < len(sent) / 3
    rough.measure(backend, t=5, sharpe=0.2)
    assert len(calls) == 1


def test_points_along_a_differentiated_input_share_their_shifted_runs(rough):
    backend = ExactBackend(shots=10)
    rough.measure(backend, t=0, sharpe=np.linspace(0, 0.6, 50))
    assert backend.usage.circuits == 50 + 5


@pytest.mark.parametrize("kind", [StatevectorSampler, StatevectorEstimator, SamplerV2])
def test_error_bars_hold_under_a_seeded_primitive(rough, kind):
    exact, primitive, scores = rough.allocation(TODAY)["stock"], kind(seed=3), []
    backend = QiskitBackend(primitive, shots=500)
    for _ in range(30):
        found = rough.measure(backend, TODAY)
        scores.append((found["allocation"]["stock"] - exact) / found["standard_error"]["allocation"]["stock"])
    assert np.std(scores) == pytest.approx(1, abs=0.4)
    assert primitive.seed == 3


def test_an_estimator_measures_the_test_qubit_wherever_it_was_put():
    found = qpinn.compile("x^3 - 0.5").measure(QiskitBackend(StatevectorEstimator(), transpile=LINE.run), x=-0.6)
    assert found == pytest.approx({"value": -0.716})


def test_noise_acts_on_the_gates_that_a_transpiler_leaves():
    solution = qpinn.compile("x^5")
    plain, routed = (solution.measure(QiskitBackend(noise=2e-3, transpile=t), x=1)["value"] for t in (None, LINE.run))
    assert routed < plain < 0.96


def test_a_device_model_agrees_with_aers_own_of_the_whole_device():
    from qiskit_aer import AerSimulator

    solution, device = qpinn.compile("x^3"), find_device("ibm_manila")
    ours = solution.measure(QiskitBackend(device="Manila"), x=0.95)["value"]
    sampler = SamplerV2.from_backend(AerSimulator.from_backend(device), seed=1)
    theirs = solution.measure(QiskitBackend(sampler, transpile=router(device), shots=30_000), x=0.95)
    assert abs(ours - theirs["value"]) < 4 * theirs["standard_error"]["value"] < (0.95**3 - ours) / 2


def test_a_pennylane_device_keeps_its_shots():
    with warnings.catch_warnings():
        # PennyLane deprecates shots on a device, but honours them.
        warnings.simplefilter("ignore")
        device = qml.device("default.qubit", shots=100, seed=1)
    found = qpinn.compile("x^2*y - y/2").measure(PennyLaneBackend(device), x=0.5, y=1.0)
    assert 1e-6 < abs(found["value"] + 0.25) < 4 * found["standard_error"]["value"]


def test_the_command_line_runs_on_a_device_and_counts_its_gates(run, rough):
    rough.save("out")
    found = run("eval", "out", "--at", "sharpe=0.3", "--device", "fez", "--layout", "split", "--mitigate", "--json")
    assert found.json["points"][0]["value"] == pytest.approx(rough.value(TODAY), rel=0.01)
    assert found.json["two_qubit_gates"] == 2
    assert "Noise biases" in found.err
    described = run("circuit", "out", "--device", "fez", "--json").json
    assert described["device"]["two_qubit_gates"] == described["device"]["gates"]["cz"] >= described["gates"]["cx"]
    assert "Did you mean 'torino'" in run("circuit", "out", "--device", "turino").err
    assert "no noise model" in run("eval", "out", "--at", "sharpe=0", "--device", "fez", "--backend", "exact").err


@pytest.mark.parametrize("device", ["torino", "fez"])
def test_routing_keeps_to_as_many_qubits_as_the_circuit_has(device):
    circuit = qpinn.solve("predictable", tol=1e-6).circuit(TODAY)
    assert routed_cost(circuit, device)["qubits"] == circuit.qubits == 7


def test_a_circuit_routed_within_a_patch_computes_the_same():
    circuit = qpinn.solve("predictable", tol=1e-2).circuit(TODAY)
    program = router(find_device("torino"))(with_free_angles(circuit.gates, circuit.qubits, measure=True))
    angles = np.array([gate.angle for gate in circuit.gates if gate.is_rotation])
    found = aer.expectations(program, angles[None, [each.index for each in program.parameters]], 0.0, None)
    assert found[0] == pytest.approx(circuit.expectation(), abs=1e-9)


@pytest.mark.filterwarnings("ignore")
def test_a_devices_sampler_or_transpiler_that_cannot_take_the_circuit_says_what_to_do(rough):
    from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

    with pytest.raises(qpinn.InputError, match="give transpile="):
        rough.measure(QiskitBackend(RuntimeSampler(find_device("manila")), shots=10, layout="split"), TODAY)
    with pytest.raises(qpinn.InputError, match="transpile: it failed"):
        rough.measure(QiskitBackend(transpile=LINE.run), TODAY)
