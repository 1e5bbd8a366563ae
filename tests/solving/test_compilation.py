from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import chebyshev, polynomial

import qpinn

X = np.array([-1, -0.73, 0, 0.2, 0.999, 1])
Y = np.array([1, 0.4, -0.6, -1, 0.1, 1])


@pytest.mark.parametrize("construction", ["tensor", "monomials"])
@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("0", 0 * X),
        ("-2.5", 0 * X - 2.5),
        ("x - x + 0*y", 0 * X),
        ("x", X),
        ("-x^2", -(X**2)),
        ("4*x^3 - 3*x", 4 * X**3 - 3 * X),
        ("1e9*(x + y/2)^5 - 3e8*y", 1e9 * (X + Y / 2) ** 5 - 3e8 * Y),
        ("1e-20*(x*y + 1)", 1e-20 * (X * Y + 1)),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_formulas(formula, expected, construction, tmp_path):
    solution = qpinn.load(qpinn.compile(formula, construction=construction, variables=["x", "y"]).save(tmp_path))
    allowed = 1e-12 * np.abs(expected).max() + 1e-300
    assert solution.status == "converged"
    assert np.abs(solution.value(x=X, y=Y) - expected).max() <= allowed
    circuit = solution.circuit(x=X[1], y=Y[1])
    z = replace(circuit, fast_path=None).expectation()
    assert z == pytest.approx(circuit.expectation(), abs=1e-12)
    assert abs(eval(circuit.readout, {"z": z}) - expected[1]) <= allowed


@pytest.mark.parametrize("construction", ["tensor", "monomials"])
def test_degree_200(construction):
    solution = qpinn.compile("x^200 - 2*x^199 + 0.5", construction=construction)
    assert np.abs(solution.value(x=X) - (X**200 - 2 * X**199 + 0.5)).max() < 3.5e-10


def test_chebyshev_coefficients_of_degree_200(rng):
    coefficients = rng.normal(size=201)
    expected = chebyshev.chebval(X, coefficients)
    assert (
        np.abs(qpinn.compile(coefficients, basis="chebyshev").value(x1=X) - expected).max()
        < 1e-10 * np.abs(expected).max()
    )


@pytest.mark.parametrize("construction", ["tensor", "monomials"])
def test_a_tensor_of_low_rank_and_its_factors(construction, rng):
    factors, weights = rng.normal(size=(3, 3, 4)), np.array([1, -2, 0.5])
    tensor = np.einsum("r,ra,rb,rc->abc", weights, *factors)
    expected = polynomial.polyval3d(X, Y, X * Y, tensor)
    for given in (tensor, {"factors": factors, "weights": weights}):
        solution = qpinn.compile(given, construction=construction)
        assert solution.summary()["rank"] == (3 if construction == "tensor" else 64)
        np.testing.assert_allclose(solution.value(x1=X, x2=Y, x3=X * Y), expected, atol=1e-12 * np.abs(expected).max())


def test_a_rank_that_is_only_approached_falls_back_to_an_exact_one():
    solution = qpinn.compile("x + y + z")
    assert (solution.status, solution.summary()["rank"]) == ("converged", 3)


def test_many_inputs_follow_the_formula(rng):
    names, point = [f"x{k}" for k in range(24)], rng.uniform(-1, 1, 24)
    solution = qpinn.compile("*".join(f"(1 + {n}/9)" for n in names) + f" - ({' + '.join(names)})^2/50")
    assert solution.problem.inputs == tuple(names)
    expected = np.prod(1 + point / 9) - point.sum() ** 2 / 50
    assert solution.value(dict(zip(names, point, strict=True))) == pytest.approx(expected, abs=1e-11)


def test_a_function_is_approximated():
    solution = qpinn.compile(lambda x, y: np.exp(x * y) / (2 + x), variables=["x", "y"], tol=1e-9)
    np.testing.assert_allclose(solution.value(x=X, y=Y), np.exp(X * Y) / (2 + X), atol=3e-9, rtol=0)
    assert qpinn.compile(np.abs).status == "not_converged"


def test_the_monomials_scale_is_the_one_really_used():
    assert qpinn.compile("3*x^2*y - x + 0.5", construction="monomials").circuit().scale == 4.5


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("sin(x)", "sin has no place"),
        ("1/x", "division by a variable"),
        ("x^0.5", "whole number"),
        ("(x^999)^999", "past the limit"),
        ("x +", "stands where"),
        ([[1, 2], [3]], "not an array"),
        ([1, np.inf], "not an array"),
        ({"factors": [[[1, 2]], [[1], [2]]]}, "give 'factors'"),
    ],
)
def test_what_is_not_a_polynomial_is_refused(given, message):
    with pytest.raises(qpinn.InputError, match=message):
        qpinn.compile(given)


def test_the_command(run):
    assert run("compile", "-x^2*y + 1", "--out", "out", "--json").json["status"] == "converged"
    assert run("eval", "out", "--at", "x=-1,y=0.5", "--json").json["points"][0]["value"] == pytest.approx(0.5)
