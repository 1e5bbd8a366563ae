"""Compile a polynomial into a circuit that computes it, with no training."""

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Box, order_of
from qpinn.errors import InputError, choose
from qpinn.models.circuit import CircuitFunction, InspiredModel
from qpinn.models.monomials import MonomialCircuit
from qpinn.problems.base import VALUE
from qpinn.problems.domain import draw_test_points
from qpinn.problems.polynomial_sources import read_source
from qpinn.solution.diagnostics import Diagnostics
from qpinn.solution.fields import Field, Piece
from qpinn.solution.solution import Solution
from qpinn.values.quantities import POSITIVE, Figure
from qpinn.values.reader import read

_CHECKED_POINTS = 2048
_ADVICE = {
    "tensor": "The function is not smooth enough, or its own terms cancel; ask for a larger tolerance",
    "monomials": "Monomials of high degree cancel; use the tensor construction",
}


def compile_polynomial(
    polynomial: Any, construction: str, variables: Sequence[str] | None, basis: str, tol: Figure | None
) -> Solution:
    """The implementation of `qpinn.compile`, which describes the arguments."""
    began = time.perf_counter()
    choose("construction", construction, list(_ADVICE))
    choose("basis", basis, ("monomial", "chebyshev"))
    tol = None if tol is None else read("tol", tol, POSITIVE.within(0, 1, "()"))
    source = read_source(polynomial, list(variables or ()), basis)
    inputs = len(source.problem.inputs)
    points = draw_test_points(Box.unit(inputs), _CHECKED_POINTS, np.random.default_rng(0))
    points[:2] = [[-1], [1]]
    with np.errstate(all="ignore"):
        expected = source.target(points)
    size = float(np.abs(expected).max())
    if not size < 1e150:
        raise InputError("polynomial: its values on [-1, 1] are not finite, or too large. Scale it down.")
    if construction == "monomials":
        terms = {powers: value for powers, value in source.monomials().items() if value} or {order_of(inputs): 0.0}
        candidates: Iterator[CircuitFunction] = iter([MonomialCircuit.from_terms(terms)])
    else:
        negligible = size * (1e-14 if tol is None else tol / 100)
        candidates = (InspiredModel.from_polynomial(Box.unit(inputs), p.trimmed()) for p in source.products(negligible))
    for model in candidates:
        tolerance = tol or max(1e-12, 5e-13 * max(model.shape.degrees))
        error = float(np.abs(model(points, (order_of(inputs),))[0] - expected).max()) / (size or 1.0)
        if error <= tolerance:
            break
    message = f"On {_CHECKED_POINTS} points the circuit's error is {error:.1e} of the function's size"
    if error > tolerance:
        message += f", short of the tolerance of {tolerance:g}. {_ADVICE[construction]}"
    status: Any = "converged" if error <= tolerance else "not_converged"
    diagnostics = Diagnostics(status, message + ".", tolerance, error, residual=error, init="compiled", history=[])
    return Solution.of(
        source.problem,
        {VALUE: Field((Piece(model.box, model),))},
        diagnostics,
        seed=0,
        seconds=time.perf_counter() - began,
    )
