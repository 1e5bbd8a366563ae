"""The forms in which a polynomial may be given: a formula, a coefficient tensor, factors, or a function."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from qpinn.arrays import Array, finite_array
from qpinn.errors import InputError
from qpinn.formulas.expansion import Monomials, degrees_of, monomials_of, within_limit
from qpinn.formulas.expressions import Node, evaluate
from qpinn.limits import MAX_DEGREE, MAX_RANK
from qpinn.polynomials.chebyshev import cosine_table, interpolate, monomial_table, to_chebyshev, to_monomials
from qpinn.polynomials.decomposition import MAX_DENSE_SIZE, decompose
from qpinn.polynomials.low_rank import lower_rank
from qpinn.polynomials.tensor import TensorPolynomial
from qpinn.problems.approximation import Approximation


class Source(ABC):
    problem: Approximation

    @abstractmethod
    def target(self, points: Array) -> Array:
        """The values, computed from what the user gave and not from any decomposition."""

    @abstractmethod
    def products(self, negligible: float) -> Iterator[TensorPolynomial]:
        """Candidate decompositions into sums of products, from the smallest to the most reliable."""

    @abstractmethod
    def monomials(self) -> Monomials: ...


def read_source(polynomial: Any, variables: list[str], basis: str) -> Source:
    if isinstance(polynomial, str | int | float):
        return _Formula(Approximation(formula=polynomial, variables=variables))
    if callable(polynomial):
        return _Function(polynomial, Approximation(variables=variables))
    if isinstance(polynomial, Mapping):
        return _Factors(polynomial, variables, basis)
    return _Tensor(finite_array(polynomial, "coefficients"), variables, basis)


def _problem(variables: list[str], lengths: tuple[int, ...]) -> Approximation:
    if variables and len(variables) != len(lengths):
        raise InputError(f"variables: the polynomial has {len(lengths)} inputs. Give one name for each.")
    if max(lengths) > MAX_DEGREE + 1:
        raise InputError(f"polynomial: its degree {max(lengths) - 1} is past the limit of {MAX_DEGREE}. Lower it.")
    return Approximation(variables=variables or [f"x{axis + 1}" for axis in range(len(lengths))])


def _refuse_rank(rank: int) -> None:
    if rank > MAX_RANK:
        raise InputError(f"polynomial: it needs {rank} products, and the limit is {MAX_RANK}. Give a simpler one.")


def _along_each_axis(convert: Callable[[Array], Array], tensor: Array) -> Array:
    for _ in range(tensor.ndim):
        tensor = convert(np.moveaxis(tensor, 0, -1))
    return tensor


def _nonzero(tensor: Array) -> Monomials:
    return within_limit(
        {tuple(index): float(tensor[tuple(index)]) for index in np.argwhere(tensor)[: MAX_RANK + 1].tolist()}
    )


def _decompositions(tensor: Array, negligible: float) -> Iterator[TensorPolynomial]:
    """Candidate decompositions of a tensor of Chebyshev coefficients into sums of products, the smallest first."""
    for cut in (negligible, 0.0):
        kept = np.abs(tensor) > cut / 100
        kept.flat[0] = True
        sliced = decompose(np.argwhere(kept), tensor[kept], negligible=cut)
        if cut and tensor.ndim > 2 and (smaller := lower_rank(tensor, sliced.rank, cut)):
            yield smaller
        _refuse_rank(sliced.rank)
        yield sliced


class _Formula(Source):
    def __init__(self, problem: Approximation) -> None:
        assert problem.formula is not None
        self.problem, self._tree = problem, problem.formula
        degrees_of(self._tree, problem.inputs)

    def target(self, points: Array) -> Array:
        return self.problem.target(points)

    def monomials(self) -> Monomials:
        return monomials_of(self._tree, self.problem.inputs)

    def products(self, negligible: float) -> Iterator[TensorPolynomial]:
        if (tensor := self._dense(self._tree)) is not None:
            yield from _decompositions(tensor, negligible)
        else:
            yield self._as_written(self._tree)

    def _dense(self, node: Node) -> Array | None:
        names = self.problem.inputs
        counts = [int(degree) + 1 for degree in degrees_of(node, names)]
        if math.prod(counts) > MAX_DENSE_SIZE:
            return None
        return interpolate(
            lambda *x: evaluate(node, {n: v.astype(np.longdouble) for n, v in zip(names, x, strict=True)}), counts
        )

    def _as_written(self, node: Node) -> TensorPolynomial:
        """Decompose a formula by following its own sums and products, down to parts small enough for a dense tensor."""
        if (tensor := self._dense(node)) is not None:
            return next(_decompositions(tensor, 1e-15 * float(np.abs(tensor).sum())))
        assert isinstance(node, tuple)
        if node[0] == "^":
            terms = monomials_of(node, self.problem.inputs)
            first, *rest = (to_chebyshev(np.eye(max(powers) + 1)[list(powers)]) for powers in zip(*terms, strict=True))
            return TensorPolynomial((first * np.array(list(terms.values()))[:, None], *rest))
        parts = [self._as_written(part) for part in node[1:]]
        ranks = [part.rank for part in parts]
        _refuse_rank(sum(ranks) if node[0] == "+" else math.prod(ranks))
        return reduce(TensorPolynomial.plus if node[0] == "+" else TensorPolynomial.times, parts)


class _Tensor(Source):
    def __init__(self, tensor: Array, variables: list[str], basis: str) -> None:
        self.problem, self._tensor, self._basis = _problem(variables, tensor.shape), tensor, basis
        if tensor.size > MAX_DENSE_SIZE:
            raise InputError(
                f"coefficients: there are more than the limit of {MAX_DENSE_SIZE:,}. Give factors instead."
            )

    def target(self, points: Array) -> Array:
        table = monomial_table if self._basis == "monomial" else cosine_table
        bases = [table(x, length - 1, 0)[0].T for x, length in zip(points.T, self._tensor.shape, strict=True)]
        return np.array(
            [reduce(lambda t, row: t @ row, reversed(rows), self._tensor) for rows in zip(*bases, strict=True)]
        )

    def monomials(self) -> Monomials:
        return _nonzero(self._tensor if self._basis == "monomial" else _along_each_axis(to_monomials, self._tensor))

    def products(self, negligible: float) -> Iterator[TensorPolynomial]:
        tensor = _along_each_axis(to_chebyshev, self._tensor) if self._basis == "monomial" else self._tensor
        return _decompositions(tensor, negligible)


class _Factors(Source):
    """A polynomial given as factors. Its rank is kept as given."""

    def __init__(self, parts: Mapping[str, Any], variables: list[str], basis: str) -> None:
        factors = [finite_array(factor, "factors", 2) for factor in parts.get("factors", ())]
        weights = finite_array(parts.get("weights", [1.0] * len(factors[0]) if factors else 1.0), "weights", 1)
        if set(parts) - {"factors", "weights"} or {len(factor) for factor in factors} != {len(weights)}:
            raise InputError(
                "polynomial: give 'factors', an array (rank, degree + 1) for each input, and optionally 'weights'."
            )
        _refuse_rank(len(weights))
        self.problem = _problem(variables, tuple(factor.shape[1] for factor in factors))
        self._factors, self._basis = [factors[0] * weights[:, None], *factors[1:]], basis

    def target(self, points: Array) -> Array:
        table = monomial_table if self._basis == "monomial" else cosine_table
        values = [f @ table(x, f.shape[1] - 1, 0)[0] for f, x in zip(self._factors, points.T, strict=True)]
        return np.prod(values, axis=0).sum(axis=0)

    def monomials(self) -> Monomials:
        factors = self._factors if self._basis == "monomial" else [to_monomials(factor) for factor in self._factors]
        if math.prod(factor.shape[1] for factor in factors) > MAX_DENSE_SIZE:
            raise InputError("polynomial: its factors expand to too many monomials. Use the tensor construction.")
        return _nonzero(np.sum([reduce(np.multiply.outer, rows) for rows in zip(*factors, strict=True)], axis=0))

    def products(self, negligible: float) -> Iterator[TensorPolynomial]:
        yield TensorPolynomial(tuple(to_chebyshev(f) if self._basis == "monomial" else f for f in self._factors))


class _Function(Source):
    def __init__(self, function: Callable[..., Any], problem: Approximation) -> None:
        self.problem, self._function = problem, function

    def target(self, points: Array) -> Array:
        return np.broadcast_to(np.asarray(self._function(*points.T), float), len(points))

    def monomials(self) -> Monomials:
        raise InputError("construction: a function is approximated by the tensor construction only. Choose that.")

    def products(self, negligible: float) -> Iterator[TensorPolynomial]:
        """Interpolate, doubling the points on each axis until its last coefficients are negligible."""
        counts = [8] * len(self.problem.inputs)
        while math.prod(counts) > MAX_DENSE_SIZE:
            counts = [count - 1 for count in counts]
        while True:
            tensor = finite_array(interpolate(self._function, counts), "the function's values")
            tails = [np.abs(np.moveaxis(tensor, axis, 0)[-2:]).max() for axis in range(tensor.ndim)]
            wanted = [
                n * 2 if tail > negligible and n < MAX_DEGREE / 2 else n for n, tail in zip(counts, tails, strict=True)
            ]
            if wanted == counts or math.prod(wanted) > MAX_DENSE_SIZE:
                return _decompositions(tensor * (np.abs(tensor) > negligible / 10), negligible)
            counts = wanted
