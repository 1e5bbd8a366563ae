import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval

from qpinn.arrays import Box, order_of
from qpinn.circuits.synthesis import SynthesisError, chain_phases, register_phases
from qpinn.models import InspiredModel
from qpinn.polynomials.tensor import TensorPolynomial


def multiply_out(phases, x):
    signal = np.array([[x, 1j * np.sqrt(1 - x * x)], [1j * np.sqrt(1 - x * x), x]])
    state = np.ones(2) / np.sqrt(2)
    for step, phase in enumerate(phases):
        state = np.exp([-0.5j * phase, 0.5j * phase]) * (signal @ state if step else state)
    return state.sum() / np.sqrt(2)


@pytest.mark.parametrize("degree", [1, 2, 3, 8, 41, 200])
def test_a_register_gives_the_polynomial_with_no_imaginary_part(degree, rng):
    coefficients = rng.normal(size=(2, degree + 1))
    for series, short, long, scale in zip(coefficients, *register_phases(coefficients), strict=True):
        assert (len(short), len(long)) == (degree, degree + 1)
        for x in [-1, 1, *rng.uniform(-1, 1, 5)]:
            assert abs((multiply_out(short, x) + multiply_out(long, x)) / 2 - chebval(x, series) / scale) < 2e-13


def test_the_scale_is_near_the_least_possible():
    *_, scales = register_phases(np.array([[0.0, 0, 0, 1], [0.5, 0.5, 0, 0]]))
    assert np.all(scales >= [2, 1])
    np.testing.assert_allclose(scales, [2, 1], rtol=0.015)


@pytest.mark.parametrize("coefficients", [[0, 0, 1.2], [0.3, 0.3, 0.3], [1.5]])
def test_reconstruction_catches_an_impossible_polynomial(coefficients):
    with pytest.raises(SynthesisError, match="miss a polynomial"):
        chain_phases(np.array([coefficients], float))


def test_a_sum_of_products_survives_synthesis(rng):
    factors = [rng.normal(size=(3, degree + 1)) for degree in (5, 0, 2)]
    factors[2][1] = 0
    polynomial = TensorPolynomial(tuple(factors))
    points = rng.uniform(-1, 1, (20, 3))
    model = InspiredModel.from_polynomial(Box.unit(3), polynomial)
    np.testing.assert_allclose(model(points, (order_of(3),))[0], polynomial(points), atol=1e-13)
