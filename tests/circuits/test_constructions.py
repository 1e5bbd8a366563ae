"""Gate lists, run on a state vector, against the algebra that they stand for."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import random_circuit_model

import qpinn
from qpinn import circuits
from qpinn.circuits.gates import Gate
from qpinn.circuits.lowering import lowered
from qpinn.circuits.statevector import expectations


def run_gates(circuit, point):
    return circuit.scale * replace(circuit, fast_path=None).expectation(
        **dict(zip(circuit.variables, point, strict=True))
    )


@pytest.mark.parametrize("layout", ["paper", "compact"])
@pytest.mark.parametrize(
    ("rank", "degrees", "couplings"),
    [
        (1, (1,), []),
        (1, (4,), []),
        (2, (2, 3), ["a:b"]),
        (3, (1, 2, 2), ["a.signal:b.selector:c.signal=ZZZ"]),
        (5, (3, 1), ["a.signal:b.signal=XY", "a.signal=Z", "b.signal:a.selector=XX", "b.signal=Y"]),
        (17, (2,), ["a:a"]),
    ],
)
def test_gates_give_the_models_output(rank, degrees, couplings, layout, rng):
    model, point = random_circuit_model(rng, rank, degrees, couplings), rng.uniform(-1, 1, len(degrees))
    expected = model(point[None], ((0,) * len(degrees),))[0, 0]
    native = model.circuit(layout)
    assert set(native.in_cnots().cost().gates) <= {"cx", "h", "rx", "ry", "rz"}
    assert run_gates(native, point) == pytest.approx(expected, abs=1e-12)
    assert run_gates(native.in_cnots(), point) == pytest.approx(expected, abs=1e-12)


def test_a_chain_and_a_product_of_chains():
    cubic, square = circuits.chain_phases([0, 0, 0, 0.9])[0], circuits.chain_phases([0.4, 0, 0.4])[0]
    assert run_gates(circuits.chain(cubic), [0.3]) == pytest.approx(0.9 * (4 * 0.027 - 0.9))
    product = circuits.product_of_chains([cubic, square])
    assert product.qubits == 3
    assert run_gates(product, [0.3, -0.5]) == pytest.approx(0.9 * (4 * 0.027 - 0.9) * 0.2)


@pytest.mark.parametrize("controls", range(1, 10))
@pytest.mark.parametrize("name", ["rx", "ry", "rz"])
def test_lowering_keeps_a_rotation_with_many_controls(name, controls, rng):
    gate = Gate(name, (0,), 1.1, controls=tuple((1 + k, k % 2) for k in range(controls)))
    before = [Gate(axis, (q,), rng.uniform(1, 2)) for axis in ("ry", "rz") for q in range(controls + 1)]
    after = [Gate("rxy", (0, q), 0.7) for q in range(1, controls + 1)]
    none, low = np.zeros((1, 0)), lowered([gate])
    expected = expectations([*before, gate, *after], controls + 1, none)
    assert abs(expected - expectations([*before, *after], controls + 1, none)) > 1e-7
    assert expectations([*before, *low, *after], controls + 1, none) == pytest.approx(expected, abs=1e-13)
    assert sum(each.label == "cx" for each in low) <= controls**2 + 1


@pytest.mark.parametrize("degree", [1, 2, 3, 10, 25])
def test_the_univariate_costs_are_within_the_papers(degree, rng):
    model = random_circuit_model(rng, 1, (degree,))
    native, cnot = model.circuit("paper").cost(), model.circuit("paper").in_cnots().cost()
    assert (native.qubits, native.parameters, native.depth) == (3, 2 * degree + 1, 4 * degree + 2)
    assert native.gates["h"] == 4
    assert sum(native.gates.values()) == 4 * degree + 4
    assert cnot.gates["cx"] == 16 * degree - 4 <= 32 * degree
    assert sum(cnot.gates.values()) - cnot.gates["cx"] <= 36 * degree
    assert cnot.depth <= 60 * degree - 5
    assert model.circuit("compact").in_cnots().cost().gates["cx"] == 4 * degree + 8


@pytest.mark.parametrize(("rank", "rank_qubits"), [(1, 0), (2, 1), (3, 2), (8, 3), (9, 4)])
def test_the_tensor_costs_are_within_the_papers(rank, rank_qubits, rng):
    model = random_circuit_model(rng, rank, (4, 4, 4))
    cost = model.circuit("paper").cost()
    assert cost.qubits == model.qubits == 2 * 3 + rank_qubits + 1
    assert cost.depth <= 4 * 4 * 3 * rank + rank + 1
    assert cost.parameters == rank * 3 * 9 + (rank if rank > 1 else 0)
    assert cost.shots(0.01) == np.ceil((np.abs(model.weights).sum() / 0.01) ** 2)


def test_the_compact_layout_saves_cnots_on_a_solution(predictable):
    paper, compact = (predictable.circuit(layout=layout).cost().gates["cx"] for layout in ("paper", "compact"))
    assert paper >= 5 * compact


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": [1, 2], "registers": [([0.1], [0.1, 0.2])]},
        {"weights": [1], "registers": [([0.1], [0.1])]},
        {"weights": [np.nan], "registers": [([0.1], [0.1, 0.2])]},
        {"weights": [1], "registers": [([0.1], [0.1, 0.2])], "layer": [("xw", (0, 1), 0.3)]},
        {"weights": [1], "registers": [([0.1], [0.1, 0.2])], "layer": [("xx", (0, 2), 0.3)]},
    ],
)
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(qpinn.InputError):
        circuits.tensor_circuit(**arguments)


def test_the_text_drawing():
    assert circuits.chain([0.5, 1]).draw().splitlines() == [
        "test ─H─────●─────────●─────────●──────H─",
        "  x1 ─H──Rz(0.50)──Rx(-2φ1)──Rz(1.00)────",
    ]
