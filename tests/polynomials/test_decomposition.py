import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebvander

from qpinn.polynomials.decomposition import decompose


def decomposed(tensor):
    return decompose(np.argwhere(np.ones(tensor.shape)), tensor.ravel(), negligible=1e-13)


@pytest.mark.parametrize("shape", [(6,), (4, 7), (3, 5, 4), (2, 3, 2, 4)])
def test_any_tensor_is_reproduced(shape, rng):
    tensor, point = rng.normal(size=shape), rng.uniform(-1, 1, len(shape))
    expected = tensor
    for x in point:
        expected = np.tensordot(chebvander(x, len(expected) - 1)[0], expected, 1)
    assert decomposed(tensor)(point[None])[0] == pytest.approx(float(expected), abs=1e-12)


def test_low_rank_is_found(rng):
    assert decomposed(rng.normal(size=(8, 2)) @ rng.normal(size=(2, 9))).rank == 2
    assert decomposed(np.einsum("a,b,c,d", *rng.normal(size=(4, 5)))).rank == 1
    assert decomposed(np.zeros((2, 2, 2))).rank == 1
