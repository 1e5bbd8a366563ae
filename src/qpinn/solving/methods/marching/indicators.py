"""Error indicators from a single march: its highest terms, and its residual between the collocation points."""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.orthogonal import spread
from qpinn.problems.domain import hammersley
from qpinn.solving.grids.grid import Grid
from qpinn.solving.grids.resolution import Resolution, Tails
from qpinn.solving.grids.splines import POINTS
from qpinn.solving.grids.trajectory import Trajectory
from qpinn.solving.methods.marching.stepper import Rate

_POINTS_A_TIME = 96
# Values of s just after the start, when the layer caused by a jump in a coefficient is thinnest.
_EARLY_TIMES = np.array([1e-6, 1e-5, 1e-4])
_SPREAD_TIMES = ((np.arange(12) + 0.5) / 12).reshape(3, 4) ** 2


class Indicators:
    """The error indicators of one trajectory, sampled at a few times that include some between the dates.

    `watch` is called often, and may raise to stop.
    """

    def __init__(self, trajectory: Trajectory, sensitivities: Array, watch: Callable[[], None] = lambda: None) -> None:
        self._trajectory, self._watch = trajectory, watch
        self._grid = grid = trajectory.grid
        self._sensitivities, self._orders = sensitivities, grid.evolution.orders
        between = np.convolve([0, *grid.evolution.dates, 1], [0.5, 0.5], "valid")
        # A breakpoint that moves with a parameter may lie between the points at some times only, so sample more times.
        is_still = grid.evolution.is_smooth or grid.evolution.is_autonomous
        spread_out = (np.arange(0 if is_still else 16) + 0.37) / 16
        self._times = np.concatenate([[0.02, 0.1, 0.25, 1.0], between[:: 1 + len(between) // 8], spread_out])
        self._unknowns = trajectory.unknowns(self._times)
        self._rates = Rate(grid, self._times)(grid.inputs(self._unknowns))[0]

    def _residuals(self, points: Array) -> Array:
        """The residuals at points (times, P, states), as errors in the answers, times the probability of reaching
        each."""
        grid, flat = self._grid, points.reshape(-1, points.shape[-1])
        chance = np.exp(-sum(rule.extent.action(along) for rule, along in zip(grid.rules, flat.T, strict=True)))
        derivatives = grid.inputs_at(self._unknowns, points, self._orders).reshape(-1, len(flat))
        rates = grid.evolution.rate(grid.evolution.prepare(np.repeat(self._times, points.shape[1]), flat), derivatives)[
            0
        ]
        interpolated = grid.at(grid.project(self._rates), points, self._orders[:1]).ravel()
        residuals = self._sensitivities[0] * chance * np.abs(rates - interpolated)
        return np.nan_to_num(residuals, nan=np.inf, posinf=np.inf).reshape(points.shape[:2])

    def _within(self, action: float) -> Array:
        """The low and the high ends (2, states) of the domain up to this action. They are clipped to the ends of any
        spline, which unlike a polynomial cannot be extrapolated."""
        ends = np.array([rule.extent.within(action) for rule in self._grid.rules])
        for axis, rule in self._grid.splines.items():
            ends[axis] = ends[axis].clip(*rule.ends)
        return ends.T

    def residual(self, action: float, rng: np.random.Generator) -> float:
        """The largest residual at the formulas' peaks and on fresh points. Each point varies along one axis over the
        domain up to this action, and stays within the ranges along the others."""
        states, count = len(self._grid.rules), len(self._times) * _POINTS_A_TIME
        if not states:
            return 0.0
        roams = rng.integers(states, size=(count, 1)) == np.arange(states)
        low, high = np.where(roams, self._within(action)[:, None], self._within(0.0)[:, None])
        points = low + (high - low) * hammersley(count, states, rng)
        peaks = np.tile(self._grid.evolution.wanted_peaks, (len(self._times), 1, 1))
        return float(self._residuals(np.hstack([points.reshape(len(self._times), -1, states), peaks])).max())

    def along_axes(self, action: float) -> dict[int, float]:
        """For each Leja axis, the largest residual on grid lines along it, where no other axis contributes an error."""
        grid = self._grid
        low, high = self._within(action)[..., None]
        places = spread(low, high, _POINTS_A_TIME)
        # Along the spline axes, any of their own collocation points will do.
        nodes = np.random.default_rng(0).choice(
            grid.size, (len(self._times), 1, _POINTS_A_TIME), p=grid.weights / grid.weights.sum()
        )
        lines = np.repeat(grid.points[nodes], len(places), axis=1)
        lines[..., grid.smooth] = [rule.points[0] for rule in grid.leja.rules]
        for axis, own in enumerate(places):
            lines[:, axis, :, axis] = own
        return {axis: float(self._residuals(lines[:, axis]).max()) for axis in grid.smooth}

    def tails(self, resolution: Resolution) -> Tails:
        grid, unknowns = self._grid, self._unknowns
        weighted = np.abs(unknowns * grid.unknown_weights[:, None]).reshape(len(grid.leja), -1).max(axis=1)
        coefficients, at_margin = weighted * _importance(grid, self._sensitivities), resolution.margin()
        splines = {axis: self._between_points(axis) for axis in sorted(resolution.meshes)}
        return Tails(
            coefficients,
            float(coefficients[at_margin].max(initial=0)),
            {axis: errors for axis, (errors, _) in splines.items()},
            self._sensitivities[0] * max((residual for _, residual in splines.values()), default=0.0),
        )

    def _between_points(self, axis: int) -> tuple[Array, float]:
        """Each element's contribution to the error along one spline axis, and the largest residual along it.

        The residual is evaluated on elements of half the width. Its mean over time is the source of the linearised
        equation for the error, which one implicit step solves. This detects a stationary kink even if two marches
        happen to agree there.
        """
        grid, place, rule = self._grid, list(self._grid.splines).index(axis), self._grid.splines[axis]
        fine = Grid(grid.evolution, grid.leja, {**grid.splines, axis: rule.halved()}, grid.caps)
        table = rule.table(fine.splines[axis].points)[0]

        def on_fine(array: Array) -> Array:
            return (table @ grid.along(place, array)).reshape(fine.size, -1)

        mean, largest = np.zeros((2, fine.size))
        for times in [_EARLY_TIMES, *_SPREAD_TIMES][not rule.extent.state.breakpoints :]:
            self._watch()
            unknowns = self._trajectory.unknowns(times)
            coarse = Rate(grid, times)(grid.inputs(unknowns))[0]
            rates, slopes = Rate(fine, times)(fine.inputs(on_fine(unknowns)))
            residuals = np.nan_to_num(rates - on_fine(coarse))
            mean += residuals @ np.sqrt(times) / np.sqrt(_SPREAD_TIMES).sum()
            largest = np.maximum(largest, fine.weights * np.abs(residuals).max(axis=1))
        solve = fine.preconditioner(np.nan_to_num(slopes[..., -1]), np.ones(1, complex))
        error = np.ascontiguousarray(solve(fine.project(mean[:, None]).astype(complex)).real)
        is_wanted = fine.weights[:, None] >= 0.9 * fine.weights.max()
        size = fine.error(is_wanted * fine.derivatives(error, self._orders), self._sensitivities)
        shares = fine.along(place, largest).max(axis=(0, 2)).reshape(-1, 2 * POINTS).max(axis=1) * np.diff(rule.breaks)
        return size * shares / (shares.max() + 1e-300), float(largest.max())


def _importance(grid: Grid, sensitivities: Array) -> Array:
    """The largest error in the answers per unit of each Leja coefficient."""
    orders, total = np.array(grid.evolution.orders)[sensitivities > 0], sensitivities[sensitivities > 0, None]
    for axis, rule, degrees in zip(grid.smooth, grid.leja.rules, grid.leja.indices.T, strict=True):
        total = total * np.abs(rule.samples).max(axis=2)[orders[:, axis]][:, degrees]
    return total.sum(axis=0)
