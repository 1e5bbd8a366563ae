"""The equations of one time step on cells, which have more rows than coefficients.

Let T be their Jacobian with each time derivative replaced by a real shift, of the order of 1 / step length. At each
stage the residual is made orthogonal to the columns of T. This Petrov-Galerkin method is stable wherever the equation
is dissipative, as its decay rates are harmonic Ritz values. Like least squares, it accepts any conditions and
constraints. One real factorisation of T is the preconditioner for all stages.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import count

import numpy as np
import scipy

from qpinn.arrays import Array
from qpinn.problems.boundary import BoundaryProblem, Relation
from qpinn.problems.geometry import within
from qpinn.solving.methods.cells.cell import Cell
from qpinn.solving.methods.cells.factors import BlockFactors
from qpinn.solving.methods.cells.function import Layout
from qpinn.solving.methods.cells.rows import (
    Linear,
    OfRelation,
    Rows,
    condition_rows,
    equation_rows,
    error_weights,
    ridge_rows,
)
from qpinn.solving.methods.cells.stacked import Stacked
from qpinn.solving.stepping.gmres import FORCING, gmres
from qpinn.solving.stepping.in_space import Errors
from qpinn.solving.stepping.radau import Tableau
from qpinn.solving.stepping.start import Start

RESIDUALS, MISSES = 0, 1
"""The keys of each cell's two error indicators: the error that its residuals would cause, and its largest mismatch in a
value."""

# The shift, and with it the factorisation, is kept while the step length changes by less than this factor.
_KEPT_RATIO = 2.0
# A new shift reweights the conditions, which changes the solution by up to this many times its error indicators.
_NOISE = 3.0
# The fixed cost of one pass over a cell, however small, in floating-point operations.
_OVERHEAD = 1e6


class OnCellsInTime:
    """The `InSpace` of cells, for the spatial `section` of a problem.

    `sizes` are those of the unknowns, and `units` come from `balanced_units`. `watch` is called with the floating-point
    operations of all work, and may raise to stop.
    """

    def __init__(
        self,
        start: Start,
        section: BoundaryProblem,
        cells: Sequence[Cell],
        sizes: Array,
        units: Array,
        ridge: float,
        method: Tableau,
        watch: Callable[[float], None],
    ) -> None:
        self._start, self._section, self._cells, self._sizes = start, section, cells, sizes
        self._method, self._watch, self._layout = method, watch, Layout(cells, len(units))
        self._by_points = [*equation_rows(section.equations, cells, units), *condition_rows(section, cells, units)]
        self._joints = [each for each in self._by_points if isinstance(each, Linear)]
        self._linear = [*self._joints, *ridge_rows(cells, sizes, ridge)]
        parts: dict[Relation, list[OfRelation]] = {}
        for each in (each for each in self._by_points if isinstance(each, OfRelation)):
            parts.setdefault(each.relation, []).append(each)
        self._stacks = [
            Stacked(own, cells, self._layout, start.axis, relation in section.equations)
            for relation, own in parts.items()
        ]
        self.size, self.equations = self._layout.size, self._stacks[: len(units)]
        self._matrix, self._values = self._linear_matrix(), [cell.values(cell.inside) for cell in cells]
        self._work = _OVERHEAD * len(cells) + 10.0 * len(units) * sum(each.size for each in self._values)
        self._factors: BlockFactors | None = None
        self._shift, self._fresh_passes, self._is_stale, self.noise = math.inf, 0, False, 0.0

    def _linear_matrix(self) -> "scipy.sparse.csr_array":
        """The matrix of the joint and ridge rows. In the residual these rows come first, followed by each stack's."""
        entries, height = [], 0
        for rows in self._linear:
            for cell, block in rows.block.items():
                own, columns = np.nonzero(block)
                entries.append((block[own, columns], height + own, self._layout.of_cells[cell][columns]))
            height += len(rows.points)
        data, *places = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((data, places), (height, self.size))

    def _scaled_values(self, coefficients: Array) -> Array:
        values = np.hstack(list(map(np.matmul, self._values, self._layout.split(coefficients))))
        return np.asarray(values.reshape(len(values), -1) / self._sizes[:, None])

    def sizes(self, coefficients: Array) -> Array:
        return np.asarray(np.abs(self._scaled_values(coefficients)).max(axis=1))

    def spread(self, coefficients: Array) -> float:
        return float(np.ptp(self._scaled_values(coefficients), axis=1).max())

    def consistent(self, coefficients: Array, time: Array) -> Array | None:
        """The initial coefficients as they are, if there is no unchecked strip, since they then satisfy the conditions.

        Otherwise returns None. At a breakpoint in time the conditions may have jumped, so `noise` is raised to cover
        their mismatch.
        """
        if abs(time[0] - self._start.first) < 1e-10 * abs(self._start.duration):
            return coefficients if self._start.problem.checked == self._start.problem.box else None
        before = self.noise
        self.errors(time, [coefficients])
        self.noise = max(self.noise, before)
        return None

    def begin(self, duration: float, powers: Array) -> None:
        self._powers, shift = powers, float(np.abs(self._method.shifts).mean()) / duration
        if not 1 / _KEPT_RATIO < shift / self._shift < _KEPT_RATIO:
            self._factors, self._shift = None, shift
        self._factors = None if self._is_stale else self._factors

    def linearise(self, times: Array, series: Sequence[Array]) -> bool:
        self._watch(5 * self._work * len(times))
        residuals, self._slopes = zip(
            *(stack.linearise(times, series, self._shift) for stack in self._stacks), strict=True
        )
        self._residual = np.vstack([self._matrix @ series[0], *map(Stacked.to_rows, self._stacks, residuals)])
        return bool(np.isfinite(self._residual).all())

    def slopes(self) -> list[Array]:
        return [each[..., -1] for each in self._slopes[: len(self.equations)]]

    def _factorise(self) -> BlockFactors:
        blocks, weights = [each.block for each in self._linear], [np.ones(self._matrix.shape[0])]
        for stack, slopes in zip(self._stacks, self._slopes, strict=True):
            own = stack.freeze(np.nan_to_num(slopes[..., len(self._method.times) // 2]), self._shift)
            blocks += own[0]
            weights.append(own[1])
        self._weights = np.concatenate(weights)[:, None]
        return BlockFactors(len(self._cells), blocks, self._watch)

    def correction(self) -> tuple[Array, float]:
        """The Newton correction by GMRES, and the relative residual left.

        GMRES works in the factors' orthonormalised coordinates, as the basis of a cut cell is badly conditioned. In
        those coordinates T is the identity, so only the difference between the Jacobian and T is applied.
        """
        is_fresh, factors, passes = not self._factors, self._factors or self._factorise(), count()
        changes = [slopes - stack.frozen[..., None] for stack, slopes in zip(self._stacks, self._slopes, strict=True)]
        varied, stages = [change.any(axis=(1, 2)) for change in changes], len(self._method.times)
        shifted = self._powers - np.multiply.outer(self._shift ** np.arange(len(self._powers)), np.eye(stages))

        def expanded(vector: Array) -> Array:
            return self._layout.joined(factors.expanded(vector.reshape(self.size, stages)))

        def operator(vector: Array) -> Array:
            self._watch(self._work * stages)
            next(passes)
            own, rows = expanded(vector), [np.zeros((self._matrix.shape[0], stages))]
            series, differences = list(own @ self._powers), list(own @ shifted)
            for stack, change, wanted in zip(self._stacks, changes, varied, strict=True):
                rows.append(stack.frozen_in_time(differences))
                if wanted.any():
                    rows[-1] += stack.to_rows(np.einsum("ons,ons->ns", change, stack.derivatives(series, wanted)))
            return vector + factors.reduced(self._weights * np.vstack(rows)).ravel()

        vector, unsolved = gmres(operator, factors.reduced(self._weights * self._residual).ravel(), FORCING)
        taken = next(passes)
        self._fresh_passes = taken if is_fresh else self._fresh_passes
        self._factors, self._is_stale = factors, taken > 2 * self._fresh_passes and any(map(np.any, varied))
        return expanded(vector), unsolved

    def _scaled_residuals(self, time: Array, series: Sequence[Array]) -> Iterator[tuple[Rows, Array]]:
        """Each group of rows with its residual, scaled to the error that it causes. The scaling assumes that the
        residual consists of the shortest waves, and has acted for at most the time elapsed."""
        start, ends = self._start, np.cumsum([len(each.points) for each in self._joints])
        for rows, own in zip(self._joints, np.split(self._matrix @ series[0][:, 0], ends), strict=False):
            yield rows, own * rows.damping
        elapsed = time[0] - start.first
        for stack in self._stacks:
            # Before a step, only the values of the evolving unknowns are known, so skip rows that need anything else.
            if len(series) > 1 or (not stack.in_time.any() and all(start.orders[k] for k in stack.relation.unknowns)):
                residual, slopes = stack.linearise(time, series, shift := 1 / (elapsed or 1))
                shifted = stack.shifted(slopes[..., 0], shift)
                for part, span, each in zip(stack.parts, stack.spans, shifted, strict=True):
                    yield part, residual[span, 0] * part.weights_for(each, self._cells[part.cells[0]].degrees)

    def errors(self, time: Array, series: Sequence[Array]) -> Errors:
        squares, misses = np.zeros((2, len(self._cells)))
        for rows, own in self._scaled_residuals(time, series):
            squares[list(rows.cells)] += np.nan_to_num(own @ own) / len(rows.cells)
            if rows.is_value and (checked := within(self._section.checked, rows.points)).any():
                np.maximum.at(misses, list(rows.cells), np.abs(own / rows.roots)[checked].max())
        self.noise = _NOISE * max(float(misses.max()), float(squares.max()) ** 0.5)
        weights = [error_weights(self._section, np.array([c.box.low, c.box.high])).max() for c in self._cells]
        return {RESIDUALS: np.sqrt(squares) * weights, MISSES: misses}
