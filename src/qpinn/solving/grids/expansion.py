"""Expand a marched solution on one box in orthonormal polynomials, and truncate it to an error budget."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from qpinn.arrays import Array, Box, Orders
from qpinn.polynomials.orthogonal import OrthonormalBasis, spread
from qpinn.problems.domain import Axis
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.pieces.terms import Terms
from qpinn.solving.truncation.region import Extent

# The highest degrees of one piece, in time and along a state. Above them, two pieces give shorter circuits than one.
TIME_DEGREE = 64
_STATE_DEGREE = 160
_MOST_COEFFICIENTS = 20_000_000
_ROUNDING = 2e-15


@dataclass(frozen=True, eq=False)
class SensitivityProfile:
    """How the answers' sensitivities vary along the state `axis`, which is the logarithm of a quantity.

    `sensitivities` are the largest values. `shares` (3, places) are the fractions of them that hold at each of
    `places`, for F and its first two derivatives. Below the first place, the derivatives' shares grow as the quantity
    falls.
    """

    sensitivities: Array
    axis: int
    places: Array
    shares: Array

    def at(self, points: Array) -> Array:
        found = np.array([np.interp(points, self.places, each) for each in self.shares])
        return found * np.exp(np.outer([0, 1, 1], (self.places[0] - points).clip(0)))


def time_basis(time_axis: Axis, low: float, high: float, degree: int = TIME_DEGREE) -> tuple[OrthonormalBasis, Array]:
    """A basis for the model F/s between two transformed times, and the times s of its points.

    It is weighted by s, so that errors are measured in F.
    """
    points = spread(low, high, 3 * degree)
    times = 1 - time_axis.value(points)
    return OrthonormalBasis(points, times, degree), times


class Expansion:
    """The coefficients of a marched solution on one box, and the error in the answers that each could cause.

    `_coefficients` has one axis for the Leja indices, then one for each "dense" input: each spline's state, and time.
    """

    def __init__(
        self,
        trajectory: Trajectory,
        sensitivities: Array,
        time_axis: Axis,
        box: Box,
        allowance: float,
        time_degree: int,
        sensitivity_profile: SensitivityProfile | None = None,
        state_degree: int = _STATE_DEGREE,
    ) -> None:
        """With a `sensitivity_profile`, the states other than the profile's own get half of `state_degree`."""
        grid, self.box, self._sensitivity_profile = trajectory.grid, box, sensitivity_profile
        self._dense = [*(1 + axis for axis in grid.splines), 0]
        self._sparse = {1 + axis: degrees for axis, degrees in zip(grid.smooth, grid.leja.indices.T, strict=True)}
        orders: Orders = tuple((0, *order) for order in grid.evolution.orders)
        self._sensitivities = [(order, size) for order, size in zip(orders, sensitivities, strict=True) if size]

        basis, times = time_basis(time_axis, box.low[0], box.high[0], time_degree)
        coefficients = trajectory.combined(basis.weighted * basis.weights / times, times)
        self._bases = {0: basis}
        # For each input, its basis functions and their derivatives, at the places that affect the answers.
        self._samples = {0: (basis.weighted * times / basis.weights)[None]}
        for axis, rule in zip(grid.smooth, grid.leja.rules, strict=True):
            self._bases[1 + axis], self._samples[1 + axis] = rule.basis, rule.samples
        room = _MOST_COEFFICIENTS / (time_degree * len(grid.leja))
        self._exact = {1 + axis for axis in grid.evolution.discrete}
        coefficients = coefficients.reshape(*grid.shape, -1)
        for place, (axis, spline) in enumerate(grid.splines.items(), 1):
            most = state_degree // 2 if sensitivity_profile and axis != sensitivity_profile.axis else state_degree
            if 1 + axis in self._exact:
                basis = self._add_discrete(1 + axis)
            else:
                degree = int(min(most, max(room ** (1 / (len(grid.splines) - len(self._exact))), 16)))
                basis = self._add_state(1 + axis, spline.extent, degree, min(allowance, 0.01) ** 0.5)
            projection = basis.weighted * basis.weights @ spline.table(basis.points)[0]
            coefficients = _along(projection, coefficients, place)
        self._coefficients = coefficients
        self._errors = np.abs(coefficients) * self._importance(self._samples)
        self.rounding = _ROUNDING * float(np.linalg.norm(self._errors)) + 1e-300

    def _add_discrete(self, axis: int) -> OrthonormalBasis:
        """Add a discrete state's basis: the polynomials that interpolate its values in the box."""
        points = np.arange(np.ceil(self.box.low[axis]), np.floor(self.box.high[axis]) + 1)
        self._bases[axis] = basis = OrthonormalBasis(points, np.ones(len(points)), len(points) - 1)
        self._samples[axis] = basis.table(points, 2)
        return basis

    def _add_state(self, axis: int, extent: Extent, degree: int, outside: float) -> OrthonormalBasis:
        """Add a spline state's basis, weighted by the state's density but by no less than `outside`.

        Errors beyond the state's range matter less: only simulated paths use the policy there, and their loss is of
        second order in its error.
        """
        points = spread(self.box.low[axis], self.box.high[axis], 3 * degree)
        self._bases[axis] = basis = OrthonormalBasis(points, np.maximum(extent.weight(points) ** 2, outside), degree)
        low, high = extent.state.wanted
        low, high = max(low, self.box.low[axis]), min(high, self.box.high[axis])
        wanted, share = (np.linspace(low, high, 65), 1.0) if low <= high else (points, outside)
        self._samples[axis] = share * basis.table(wanted, 2)
        if self._sensitivity_profile and axis == 1 + self._sensitivity_profile.axis:
            self._samples[axis] *= self._sensitivity_profile.at(wanted)[:, None]
        return basis

    def _importance(self, samples: dict[int, Array]) -> Array:
        """For each coefficient, the error in the answers that a unit change in it can cause."""
        sizes = {axis: np.abs(table).max(axis=2) for axis, table in samples.items()}
        total: Array = np.zeros(())
        for order, sensitivity in self._sensitivities:
            sparse = math.prod((sizes[axis][order[axis], k] for axis, k in self._sparse.items()), start=np.ones(1))
            total = total + reduce(np.multiply.outer, [sizes[a][order[a]] for a in self._dense], sensitivity * sparse)
        return total

    def _scales(self, axis: int, samples: Array) -> Array:
        """One input's factor in `_importance`, treating that as a product over the inputs."""
        (_, of_value), sizes = self._sensitivities[0], np.abs(samples).max(axis=2)
        own = [(order[axis], size) for order, size in self._sensitivities if order[axis] == sum(order)]
        return np.asarray(sum(size / of_value * sizes[order] for order, size in own)) + 1e-300

    def _beyond(self, place: int) -> Array:
        """For each degree of a dense input, the error of dropping it and all higher ones."""
        squares = np.square(self._errors).sum(axis=tuple(k for k in range(self._errors.ndim) if k != place))
        return np.sqrt(np.cumsum(squares[::-1])[::-1])

    @cached_property
    def tails(self) -> dict[int, float]:
        """For each dense input, the error of dropping the highest quarter of its degrees."""
        beyond = {axis: self._beyond(place) for place, axis in enumerate(self._dense, 1) if axis not in self._exact}
        return {axis: float(errors[-len(errors) // 4]) for axis, errors in beyond.items()}

    def terms(self, budget: float) -> Terms:
        """Truncate the expansion to this error budget.

        Drop the highest degrees, change each dense input's basis to its singular vectors (a Tucker decomposition), and
        then drop the smallest terms.
        """
        budget = max(budget, self.rounding)
        counts = [max(int((self._beyond(place) > budget).sum()), 1) for place in range(1, self._errors.ndim)]
        core = self._coefficients[(slice(None), *map(slice, counts))]
        samples = self._samples | {a: self._samples[a][:, :n] for a, n in zip(self._dense, counts, strict=True)}
        mixes = {}
        for place, axis in enumerate(self._dense, 1):
            scales = self._scales(axis, samples[axis])
            others = self._importance(samples | {axis: np.ones((3, 1, 1)) * np.eye(3)[0, :, None, None]})
            unfolded = np.moveaxis(core * others, place, -1).reshape(-1, len(scales)) * scales
            _, sizes, directions = np.linalg.svd(np.linalg.qr(unfolded, mode="r"), full_matrices=False)
            directions = directions[: max(int((sizes > budget / 4).sum()), 1)]
            core, mixes[axis] = _along(directions * scales, core, place), directions / scales
            samples[axis] = mixes[axis] @ samples[axis]

        errors = (np.abs(core) * self._importance(samples)).ravel()
        order = np.argsort(errors)
        kept = np.sort(order[min(np.searchsorted(np.cumsum(errors[order] ** 2), budget**2), len(order) - 1) :])
        rows, *dense = np.unravel_index(kept, core.shape)
        columns = dict(zip(self._dense, dense, strict=True)) | {axis: k[rows] for axis, k in self._sparse.items()}
        weights, factors = core.ravel()[kept] * self._sensitivities[0][1], []
        for axis in sorted(columns):
            count = columns[axis].max() + 1
            mix, scales = mixes.get(axis, np.eye(count))[:count], self._scales(axis, samples[axis])[:count]
            chebyshev = self._bases[axis].in_chebyshev(self.box.low[axis], self.box.high[axis], mix.shape[1] - 1)
            factors.append(mix @ chebyshev / scales[:, None] / (self._sensitivities[0][1] if axis == 0 else 1))
            weights = weights * scales[columns[axis]]
        return Terms(factors, np.column_stack([columns[axis] for axis in sorted(columns)]), weights, budget)


def _along(matrix: Array, tensor: Array, place: int) -> Array:
    return np.moveaxis(np.tensordot(tensor, matrix, (place, 1)), -1, place)
