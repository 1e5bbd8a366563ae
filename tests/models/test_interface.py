"""What every model must do. A model added to MODELS inherits these tests."""

import numpy as np
import pytest

from qpinn.arrays import Box, order_of
from qpinn.errors import InputError
from qpinn.models import MODELS, EntangledModel, Shape
from qpinn.models.couplings import Coupling, parse_couplings
from qpinn.models.series import SeriesModel


def start(name, inputs, rng):
    box = Box.of([0, -2, 1][:inputs], [1, 3, 1.5][:inputs])
    if name == "series":
        model = SeriesModel.zero(box, 5)
    else:
        model = MODELS[name].random(box, Shape(2, (4, 3, 2)[:inputs]), rng)
    if isinstance(model, EntangledModel):
        model = model.coupled()
    return model.moved(0.3 * rng.normal(size=model.size)), box.from_unit(rng.uniform(-0.8, 0.8, (6, inputs)))


def central_difference(function, step=1e-4):
    return (8 * (function(step) - function(-step)) - (function(2 * step) - function(-2 * step))) / (12 * step)


@pytest.mark.parametrize("name", [*MODELS, "series"])
@pytest.mark.parametrize("axes", [(0,), (2,), (1, 1), (0, 1), (0, 0, 0), (0, 1, 2), (0, 0, 0, 0), (0, 0, 1, 1)])
def test_each_derivative_is_the_slope_of_the_one_below(name, axes, rng):
    model, points = start(name, 3, rng)
    lower = (order_of(3, *axes[1:]),)
    expected = central_difference(lambda h: model(points + h * np.eye(3)[axes[0]], lower))
    np.testing.assert_allclose(model(points, (order_of(3, *axes),)), expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("name", [*MODELS, "series"])
@pytest.mark.parametrize("inputs", [1, 3])
def test_jacobian_is_the_slope_in_each_parameter(name, inputs, rng):
    model, points = start(name, inputs, rng)
    orders = tuple(order_of(inputs, *axes) for axes in [(), (0,), (0, inputs - 1), (inputs - 1,) * 3])
    tables, slopes = model.tabulate(points, orders), rng.normal(size=(4, 6))
    expected = [
        central_difference(
            lambda h, unit=unit: (slopes * model.moved(h * unit).derivatives(tables, orders)).sum(axis=0)
        )
        for unit in np.eye(model.size)
    ]
    np.testing.assert_allclose(model.jacobian(tables, orders, slopes), expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("inputs", [1, 2, 3])
def test_tables_for_tracing_give_the_same_derivatives(name, inputs, rng):
    model, points = start(name, inputs, rng)
    orders = tuple(order_of(inputs, *axes) for axes in [(), (0,), (0, inputs - 1)])
    tables = model.tables_for_tracing(model.tabulate(points, orders), orders)
    np.testing.assert_allclose(model.derivatives(tables, orders), model(points, orders), atol=1e-12)


@pytest.mark.parametrize("name", MODELS)
def test_growth_and_balancing_keep_the_function(name, rng):
    model, points = start(name, 3, rng)
    value = (order_of(3),)
    grown = model.grown(Shape(4, (6, 7, 2)), rng, 1e-4)
    assert grown.shape.rank == 4
    assert grown.size > model.size
    np.testing.assert_allclose(grown(points, value), model(points, value), atol=2e-3)
    np.testing.assert_allclose(model.balanced()(points, value), model(points, value), atol=1e-14)


def test_a_tree_of_couplings_over_thirty_inputs_is_cheap(rng):
    tree = [Coupling((2 * ((axis - 1) // 2) + 1, 2 * axis)) for axis in range(1, 30)]
    plain = EntangledModel.random(Box.unit(30), Shape(2, (2,) * 30), rng)
    points, value = rng.uniform(-1, 1, (5, 30)), (order_of(30),)
    np.testing.assert_allclose(plain.coupled(tree)(points, value), plain(points, value), rtol=1e-10)


def test_couplings_are_named_by_input_and_qubit():
    assert parse_couplings(["x.signal:t.selector"], ["x", "t"]) == [((1, 2), "zz")]
    assert parse_couplings(["t.signal:x.signal=XY"], ["x", "t"]) == [((1, 3), "yx")]
    assert [c.qubits for c in parse_couplings(["t:y", "y.signal:t"], ["t", "y"])] == [(0, 2), (0, 3), (1, 2), (1, 3)]


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        (["a"], "write two inputs"),
        (["a:z"], "no input 'z'"),
        (["a.signl:b"], "Did you mean 'signal'"),
        (["a.signal:a.signal"], "with itself"),
        ([f"{i}:{j}" for i in "abcdef" for j in "abcdef" if i < j], "too dense"),
    ],
)
def test_bad_couplings_are_refused(pairs, message):
    with pytest.raises(InputError, match=message):
        parse_couplings(pairs, list("abcdef"))
