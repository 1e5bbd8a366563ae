"""Compress a solution that has no low rank to a sparse Chebyshev series or a tensor train.

The result covers only the ranges: most of the terms serve the domain beyond them, which only simulated paths need. Of
the two forms, the one with fewer CNOTs is taken. If a circuit's scale is many times the function's size, the extra
shots that it needs count against it too.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from qpinn.arrays import Array, Box, order_of
from qpinn.circuits.series import series_cnots
from qpinn.circuits.train import train_cnots
from qpinn.models.base import Function, circuit_margins
from qpinn.models.compressed import SeriesCircuit, SeriesCounterpart, TrainCircuit, TrainCounterpart
from qpinn.models.shared import SharedCircuit, SharedCounterpart
from qpinn.polynomials.chebyshev import restricted
from qpinn.polynomials.gauge import scale_of, with_least_scale
from qpinn.polynomials.indices import along_axis
from qpinn.polynomials.train import TensorTrain
from qpinn.problems.domain import draw_test_points, highest
from qpinn.solution.fields import Field, Piece
from qpinn.solving.adaptivity.search import Search, distance

# Up to this many inputs, the sum of the dropped coefficients also counts as error. A feature can then be too narrow for
# the test points, and that bound is not much above the true error.
_FEW_INPUTS = 4
_MOST_BOND, _MOST_TERMS = 64, 2**16
# A circuit's scale may be this many times the function's size at no cost, since a device is limited more by its gates
# than by a hundred times the shots.
_FREE_SCALE = 10
# The share of the allowance to aim at, as the error may be larger between the test points.
_SHARE = 0.7


class _Candidate(NamedTuple):
    cost: float
    error: float
    build: Callable[[], Function]


def needs_compression(model: Function) -> bool:
    return isinstance(model, SharedCounterpart | TrainCounterpart)


def compressed(search: Search, field: Field, allowance: float, *, as_circuit: bool) -> tuple[Field, float]:
    """Return the compressed field and its largest distance from `field`, in the units of the tolerance.

    A sum of products that cannot be compressed within the allowance is kept as it is.
    """
    ranges, pieces, error = search.problem.range_box(), [], 0.0
    for piece in field.pieces:
        box = Box.of(np.maximum(piece.box.low, ranges.low), np.minimum(piece.box.high, ranges.high))
        if (box.radius <= 1e-12 * ranges.radius).any():
            continue
        # A single piece covers all of the ranges, as a train's own box spans only its nodes.
        box = ranges if len(field.pieces) == 1 else box
        if not needs_compression(piece.model):
            pieces.append(Piece(box, piece.model))
            continue
        best = _Compressor(search, field, piece, box, allowance, as_circuit).best()
        if best.error > allowance and isinstance(piece.model, SharedCounterpart):
            pieces.append(Piece(box, _as_circuit(piece.model) if as_circuit else piece.model))
            continue
        pieces.append(Piece(box, best.build()))
        error = max(error, best.error)
    return Field(tuple(pieces)), error


def _as_circuit(model: SharedCounterpart) -> SharedCircuit:
    margins = circuit_margins(model.shape.degrees)
    factors = [restricted(model.parameters[f"factor_{axis}"], -each, each) for axis, each in enumerate(margins)]
    return SharedCircuit.from_factors(model.box.scaled(margins), factors, model.terms, model.parameters["weights"])


class _Compressor:
    def __init__(
        self, search: Search, field: Field, piece: Piece, box: Box, allowance: float, as_circuit: bool
    ) -> None:
        self._search, self._field, self._piece, self._box, self._as_circuit = search, field, piece, box, as_circuit
        self._allowed, self._model = _SHARE * allowance, piece.model
        self._wider = box.scaled(circuit_margins(piece.model.shape.degrees))
        self._value = (order_of(len(box)),)
        self._is_value_only = search.test_points.orders == self._value
        self._readouts = [
            search.test_points,
            *([] if self._is_value_only else [search.problem.test_points(search.rng)]),
        ]
        self._answers = [readout(field) for readout in self._readouts]
        self._unit = search.problem.error_unit(self._answers[0])

    def _cost(self, cnots: int, scale: float) -> float:
        largest = np.abs(self._model(draw_test_points(self._box, 256, self._search.rng), self._value)).max()
        return cnots * max(scale / (_FREE_SCALE * largest + 1e-300), 1) ** 2

    def _error(self, model: Function) -> float:
        """The model's error at the test points and, if the answers are plain values, at a maximum found by search."""
        field = Field(tuple(Piece(own.box, model) if own is self._piece else own for own in self._field.pieces))
        error = max(distance(each(field), answers) for each, answers in zip(self._readouts, self._answers, strict=True))
        if self._is_value_only and error <= self._allowed * self._unit:

            def gap(points: Array) -> Array:
                return np.asarray(np.abs(model(points, self._value) - self._model(points, self._value))[0])

            error = max(error, float(gap(highest(gap, self._box, self._search.rng, 3)[None])[0]))
        return error / self._unit

    def best(self) -> _Candidate:
        least = self._allowed * self._unit
        if isinstance(self._model, TrainCounterpart):
            whole = TensorTrain(self._model.box, self._model.train.cores).on(self._wider)
            train = self._train(whole.rounded, math.inf)
            assert train
            most = min(int(train.cost) // (len(self._box) + 1), _MOST_TERMS)
            terms = whole.largest_terms(least / 1000, most) if self._search.budget.has_time() else None
            found = [train, terms and self._series(*terms)]
        else:
            # The cut-off is far below the allowance, as many small terms add up and the answers may be derivatives.
            steepest = float(self._slopes(np.array(self._model.shape.degrees)))
            indices, weights = self._expanded(least / max(1e5, 100 * steepest))
            found = [series := self._series(indices, weights)]
            if len(self._box) > _FEW_INPUTS and self._search.budget.has_time():
                found.append(
                    self._train(
                        lambda cut: TensorTrain.of_series(self._wider, indices, weights, cut, _MOST_BOND), series.cost
                    )
                )
        return min(filter(None, found), key=lambda each: (max(each.error, self._allowed), each.cost))

    def _expanded(self, least: float) -> tuple[Array, Array]:
        """Expand a sum with shared factors into Chebyshev indices and coefficients, dropping those below `least`."""
        model = self._model
        assert isinstance(model, SharedCounterpart)
        ends = model.box.to_unit(np.array([self._wider.low, self._wider.high])).T
        factors = [restricted(model.parameters[f"factor_{axis}"], *own) for axis, own in enumerate(ends)]
        indices, weights, sizes = (
            model.terms,
            model.parameters["weights"],
            [np.abs(f).sum(axis=1) + 1e-300 for f in factors],
        )
        weights = weights * np.prod([size[own] for size, own in zip(sizes, indices.T, strict=True)], axis=0)
        # Expand last the axes that add the most terms.
        for axis in np.argsort([factor.shape[1] / len(factor) for factor in factors], kind="stable"):
            indices, weights = along_axis(factors[axis] / sizes[axis][:, None], indices, weights, axis, least)
        return indices, weights

    def _slopes(self, indices: Array) -> Array:
        """The size of each term's derivatives in the answers. At an end, differentiating T_n gains about n^2."""
        orders = np.max(self._search.test_points.orders, axis=0)
        return np.asarray(indices ** (2.0 * orders) @ (orders > 0))

    def _series(self, indices: Array, weights: Array) -> _Candidate:
        """The shortest series that is accurate enough.

        Only the lengths from `_counts` are tried, since a length between two of them takes as many CNOTs as the larger.
        """
        order = np.argsort(-np.abs(weights) * (1 + self._slopes(indices)), kind="stable")
        indices, weights = indices[order], weights[order]
        dropped = np.append(np.cumsum(np.abs(weights[::-1]))[::-1], 0) / self._unit
        is_bounded = self._is_value_only and len(self._box) <= _FEW_INPUTS
        # The 2-norm of the dropped coefficients is below their largest effect, so no shorter series is accurate enough.
        fewest = int((np.sqrt(np.cumsum(weights[::-1] ** 2)) > 4 * self._allowed * self._unit).sum())
        for count in _counts(fewest, len(weights), self._search.budget.has_time):
            model = SeriesCounterpart.of(self._wider, indices[:count], weights[:count])
            error = (
                max(self._error(model), dropped[count] * is_bounded)
                if dropped[count] * is_bounded <= self._allowed
                else math.inf
            )
            if error <= self._allowed:
                break
        kind = SeriesCircuit if self._as_circuit else SeriesCounterpart
        cost = self._cost(series_cnots(*model.terms.shape), float(np.abs(model.parameters["weights"]).sum()))
        return _Candidate(cost, error, lambda: kind.of(self._wider, indices[:count], weights[:count]))

    def _train(self, rounded: Callable[[float], TensorTrain | None], to_beat: float) -> _Candidate | None:
        """The train at the largest threshold that is accurate enough, or None if it cannot cost under `to_beat`."""
        for threshold in self._allowed * self._unit / 3.0 ** np.arange(1, 15):
            if not (found := rounded(threshold)):
                return None
            train = found.rounded(threshold / 4)
            if (cnots := train_cnots([core.shape for core in train.cores])) >= to_beat:
                return None
            if (error := self._error(TrainCounterpart.of(train))) <= self._allowed:
                break
        best = with_least_scale(train, self._search.budget.has_time)

        def build() -> Function:
            return (
                TrainCircuit.encoding(best, float(threshold) / 100) if self._as_circuit else TrainCounterpart.of(best)
            )

        return _Candidate(self._cost(cnots, scale_of(best)), error, build)


def _counts(fewest: int, most: int, has_time: Callable[[], bool]) -> Iterator[int]:
    """Yield the series lengths to try: powers of two, plus one for the constant term, and finally `most`."""
    count = 2 ** max(fewest - 1, 1).bit_length()
    while count + 1 < most and has_time():
        yield count + 1
        count *= 2
    yield most
