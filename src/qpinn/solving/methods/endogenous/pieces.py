"""Fit polynomial pieces to the table of one field, in one regime and between two dates."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from qpinn.arrays import Array, Box
from qpinn.solving.pieces.partition import by_cutting
from qpinn.solving.pieces.terms import Fitted

# The pairs of degrees (in time, in the log of the surplus) that are tried in turn.
_DEGREES = ((5, 10), (9, 18), (14, 30))
_PROJECTIONS = 4
_MOST_PIECES = 120


class TablePartition:
    """Cuts a table into boxes in time and the log of the surplus, whose nodes are the `lines`, and fits each.

    `values` (times, polynomials, logs) are Chebyshev coefficients in any income level, and the matrix `to_checked`
    turns them into values at the checked levels. An error times its `weights` (times, checked levels, logs) must be
    within the `allowance`. Answers are asked for where `wanted` (times, 1, logs) is true; only simulated lives go
    elsewhere.
    """

    def __init__(
        self, lines: Sequence[Array], values: Array, to_checked: Array, weights: Array, wanted: Array, allowance: float
    ) -> None:
        self._lines, self._values, self._to_checked = lines, values, to_checked.astype(np.float32)
        self._weights, self._wanted, self._allowance = weights, wanted, allowance

    def pieces(self, has_time: Callable[[float], bool]) -> list[Fitted]:
        """The fitted pieces. Their boxes are in time and the log of the surplus, and their coefficients have the same
        three axes as `values`."""
        whole = Box.of(*np.transpose([line[[0, -1]] for line in self._lines]))
        return by_cutting([whole], self._fit, self._cut, self._allowance, _MOST_PIECES, has_time)

    def rows(self, box: Box) -> tuple[slice, slice, slice]:
        ends = zip(self._lines, box.low, box.high, strict=True)
        times, logs = (slice(line.searchsorted(a), line.searchsorted(b, "right")) for line, a, b in ends)
        return times, slice(None), logs

    def _tables(self, box: Box, degrees: Sequence[int]) -> list[Array]:
        units = (
            (line[rows] - box.centre[k]) / box.radius[k]
            for k, (line, rows) in enumerate(zip(self._lines, self.rows(box)[::2], strict=True))
        )
        return [chebvander(unit, degree).astype(np.float32) for unit, degree in zip(units, degrees, strict=True)]

    def misses(self, box: Box, coefficients: Array) -> Array:
        """The polynomial with these coefficients less the table, at the box's nodes and the checked levels."""
        fitted = _applied(
            self._tables(box, [size - 1 for size in coefficients.shape[::2]]), coefficients.astype(np.float32)
        )
        return np.asarray(self._to_checked @ (fitted - self._values[self.rows(box)]))

    def _fit(self, box: Box) -> Fitted:
        """Fit one box by least squares. Further rounds refit to the nearest values that would be within the allowance
        (alternating projections), so that points of little weight do not constrain the polynomial."""
        rows, best = self.rows(box), None
        values, weights = self._values[rows], self._weights[rows]
        # Limit the degrees by the number of nodes, as a higher degree could oscillate between them.
        counts = [
            np.ptp(line[own]) / np.diff(line[own]).max() for line, own in zip(self._lines, rows[::2], strict=True)
        ]
        most = [int(min(2.2 * count**0.5, count + 1)) for count in counts]
        for degrees in dict.fromkeys(tuple(np.minimum(each, most)) for each in _DEGREES):
            tables = self._tables(box, degrees)
            inverses, aims = [np.linalg.pinv(table) for table in tables], values
            for _ in range(_PROJECTIONS):
                misses = _applied(tables, coefficients := _applied(inverses, aims)) - values
                errors = (np.abs(self._to_checked @ misses) * weights).max(axis=1, keepdims=True)
                error = float(errors.max())
                if best is None or error < best[0]:
                    best = error, coefficients
                if not self._allowance < error < 6 * self._allowance:
                    break
                aims = (
                    values
                    + misses * np.minimum(self._allowance / 2 / (errors + 1e-30), 1)
                    - 0.8 * misses * (errors > self._allowance / 2)
                )
            if best and best[0] <= self._allowance:
                break
        assert best
        worst = 0
        if best[0] > self._allowance:
            # Find the axis to cut: the one whose polynomials alone leave the larger error.
            lacks = (
                (tables[0] @ (inverses[0] @ values.reshape(len(values), -1))).reshape(values.shape),
                values @ inverses[1].T @ tables[1].T,
            )
            worst = int(np.argmax([np.linalg.norm(self._to_checked @ (each - values) * weights) for each in lacks]))
        return Fitted(box, best[1].astype(float), best[0], worst)

    def _cut(self, piece: Fitted) -> Sequence[Box]:
        """Halve a piece at its middle node, if both halves keep a few nodes. A narrow piece outside the ranges is not
        cut, so that a front there cannot use up the pieces."""
        if piece.box.radius[1] < 0.5 and not self._wanted[self.rows(piece.box)].any():
            return ()
        lines = [line[rows] for line, rows in zip(self._lines, self.rows(piece.box)[::2], strict=True)]
        for axis in (piece.worst, 1 - piece.worst):
            if len(lines[axis]) > 4:
                return piece.box.cut(axis, float(lines[axis][len(lines[axis]) // 2]))
        return ()


def _applied(matrices: Sequence[Array], tensor: Array) -> Array:
    """Apply one matrix along the tensor's first axis, and the other along its last."""
    first = matrices[0] @ tensor.reshape(len(tensor), -1)
    return (first.reshape(-1, tensor.shape[2]) @ matrices[1].T).reshape(len(first), tensor.shape[1], -1)
