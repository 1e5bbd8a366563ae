"""The fast path against the whole circuit, built gate by gate from its definition and differentiated by Autograd."""

from itertools import combinations_with_replacement

import autograd
import numpy as np
import pennylane as qml
import pytest

from qpinn.arrays import Box, order_of
from qpinn.models import EntangledModel, InspiredModel, Shape
from qpinn.models.couplings import Coupling


def state_vector_model(model):
    rank_wires = [1, 2]
    weights = model.weights
    total = np.abs(weights).sum()

    def chains(term, x):
        if weights[term] < 0:
            qml.GlobalPhase(np.pi)
        for axis in range(len(model.box)):
            for selector, phases in enumerate(model.chains(axis)):
                qml.ctrl(chain, 3 + 2 * axis, control_values=[selector])(phases[term], x[axis], 4 + 2 * axis)

    def chain(phases, x, wire):
        qml.RZ(phases[0], wire)
        for phase in phases[1:]:
            qml.RX(-2 * qml.numpy.arccos(x), wire)
            qml.RZ(phase, wire)

    @qml.qnode(qml.device("default.qubit", wires=model.qubits), interface="autograd", diff_method="backprop")
    def expectation(x):
        qml.StatePrep(np.sqrt(np.append(np.abs(weights), 0) / total), rank_wires)
        for wire in [0, *range(3, model.qubits)]:
            qml.Hadamard(wire)
        for term in range(3):
            qml.ctrl(chains, [0, *rank_wires], control_values=[1, term // 2, term % 2])(term, x)
        for k, ((a, b), _) in enumerate(getattr(model, "couplings", ())):
            qml.ctrl(qml.IsingZZ(model.parameters[f"coupling_{k}"][0], [3 + a, 3 + b]), 0)
        qml.Hadamard(0)
        return qml.expval(qml.PauliZ(0))

    return lambda points: total * expectation(((points - model.box.centre) / model.box.radius).T)


@pytest.mark.parametrize(
    ("degrees", "couplings"),
    [
        pytest.param((3, 2), None, id="inspired"),
        pytest.param((2, 3), [(0, 2), (0, 3), (1, 2), (1, 3)], id="all-four-pairs"),
        pytest.param((1, 2, 1), [(1, 2), (5, 3), (0, 4), (2, 3)], id="a-cycle-and-a-pair-within-a-register"),
    ],
)
def test_values_and_two_derivatives(degrees, couplings, rng):
    inputs = len(degrees)
    box = Box.of([-1, 0, 2][:inputs], [1, 3, 4][:inputs])
    if couplings is None:
        model = InspiredModel.random(box, Shape(3, degrees), rng)
    else:
        model = EntangledModel.random(box, Shape(3, degrees), rng).coupled(map(Coupling, couplings))
    model = model.moved(rng.normal(size=model.size)).with_parameters({"weights": np.array([0.7, -1.1, 0.4])})
    points = box.from_unit(rng.uniform(-0.95, 0.95, (3, inputs)))
    reference = state_vector_model(model)

    # Each value depends on its own point alone, so the gradient of their sum holds all their gradients.
    gradient = autograd.grad(lambda at: reference(at).sum())
    values, gradients = reference(points), gradient(points)
    along, _ = autograd.make_vjp(gradient)(points)
    hessians = np.stack([along(np.tile(direction, (len(points), 1))) for direction in np.eye(inputs)], axis=1)

    assert np.abs(values).max() > 1e-2
    np.testing.assert_allclose(model(points, (order_of(inputs),))[0], values, rtol=0, atol=1e-12)
    first = tuple(order_of(inputs, axis) for axis in range(inputs))
    np.testing.assert_allclose(model(points, first).T, gradients, rtol=0, atol=1e-9)
    for i, j in combinations_with_replacement(range(inputs), 2):
        np.testing.assert_allclose(model(points, (order_of(inputs, i, j),))[0], hessians[:, i, j], rtol=0, atol=1e-9)
