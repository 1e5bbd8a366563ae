"""Sample paths of the diffusion that the linearised equation describes.

A path starts at s = 1, in the box where answers are wanted, and runs to s = 0. The answers depend on the solution only
where the paths go.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qpinn.arrays import Array, exprel
from qpinn.polynomials.orthogonal import spread
from qpinn.problems.evolution import Evolution
from qpinn.solving.methods.trains.propagator import Propagator

_STEPS = 8
# The number of paths whose coefficients are kept for fitting the propagator.
_KEPT = 128
# The limit on the nodes' distance from the mean, in standard deviations. Further out, the square of an error in the
# gradient can outgrow the diffusion.
_FURTHEST = 5.5


class Paths:
    """Simulated paths, in antithetic pairs. `positions` (steps + 1, paths, states) are at equal steps of s, from 0.

    `derivatives(time, points)` gives the derivatives (orders, N) of the solution about which to linearise.
    """

    def __init__(
        self,
        evolution: Evolution,
        starts: Array,
        derivatives: Callable[[float, Array], Array],
        rng: np.random.Generator,
        watch: Callable[[float], None],
    ) -> None:
        self._evolution, axes = evolution, range(len(evolution.states))
        self._rows = [[evolution.order(*[axis] * count) for axis in axes] for count in (1, 2)]
        self._pairs = [(row, *np.flatnonzero(o)) for row, o in enumerate(evolution.orders) if np.count_nonzero(o) == 2]
        self._edges = np.transpose([state.edges for state in evolution.states])
        self.is_backward, growths = False, np.zeros(len(starts))
        """Whether the equation runs diffusion backward along some direction."""
        self.escapes = np.zeros((2, len(axes)))
        """The share of the paths that crossed each edge of the states at which the diffusion does not vanish."""
        self.positions, kept = np.empty((_STEPS + 1, *starts.shape), np.float32), []
        self.positions[-1] = points = starts
        for step in reversed(range(_STEPS)):
            watch(len(points) * evolution.rows)
            time = (step + 0.5) / _STEPS
            prepared = evolution.prepare(np.full(len(points), time), points)
            slopes = np.nan_to_num(evolution.rate(prepared, derivatives(time, points))[1], posinf=0, neginf=0)
            drift, diffusion = (
                np.transpose([0 * slopes[0] if k is None else slopes[k] for k in r]) for r in self._rows
            )
            growths += slopes[0] / _STEPS
            kept.append((points[-_KEPT:], drift[-_KEPT:], diffusion[-_KEPT:], slopes[0, -_KEPT:]))
            self.positions[step] = points = self._moved(points, drift, diffusion, self._mixing(slopes, diffusion), rng)
        self.amplification = float(np.exp(growths.max().clip(0, 100)))
        """The largest factor by which an error grows along any path."""
        self.propagator = Propagator.fit(*map(np.concatenate, zip(*kept, strict=True)))

    def _mixing(self, slopes: Array, diffusion: Array) -> Array | None:
        """A square root of the mean correlation matrix of the noises, or None if the equation has no mixed
        derivatives."""
        self.is_backward |= bool(((diffusion < 0).mean(axis=0) > 0.2).any())
        if not self._pairs:
            return None
        correlations, (rows, first, second) = np.eye(diffusion.shape[1]), np.transpose(self._pairs)
        scales = 2 * np.sqrt(np.abs(diffusion[:, first] * diffusion[:, second])) + 1e-300
        correlations[first, second] = correlations[second, first] = np.mean(slopes[rows].T / scales, axis=0).clip(-2, 2)
        sizes, directions = np.linalg.eigh(correlations)
        self.is_backward |= bool(sizes[0] < -1e-6)
        return np.asarray(directions * np.sqrt(sizes.clip(0)))

    def _moved(
        self, points: Array, drift: Array, diffusion: Array, mixing: Array | None, rng: np.random.Generator
    ) -> Array:
        """The points after one step, which is exact for a state with linear mean reversion, however fast."""
        centred = points - points.mean(axis=0)
        reversion = ((centred * drift).sum(axis=0) / (np.square(centred).sum(axis=0) + 1e-300) / _STEPS).clip(max=1)
        noise = rng.normal(size=(len(points) // 2, 1, points.shape[1]))
        noise = ((noise if mixing is None else noise @ mixing.T) * [[1], [-1]]).reshape(points.shape)
        noises = np.sqrt(2 * diffusion.clip(0) * exprel(2 * reversion) / _STEPS)
        moved = points + drift * exprel(reversion) / _STEPS + noises * noise
        for side, edges in enumerate(self._edges):
            if (is_past := (moved - edges) * (2 * side - 1) > 0).any():
                is_near = np.abs(points - edges) < np.median(noises, axis=0) / 30
                self.escapes[side] += (is_past & is_near & (noises > np.median(noises, axis=0) / 2)).mean(axis=0)
                moved = np.where(is_past, (points + edges) / 2, moved)
        return np.asarray(moved)

    def step_at(self, time: float) -> int:
        """The index of the step at or just before this time s, where the paths have spread at least as far."""
        return int(time * _STEPS + 1e-9)


def starts_toward(targets: Array, starts: Array, ends: Array) -> Array:
    """Starting points whose paths would end near these `targets`, by a regression of each state's end on its start."""
    before, after = starts - starts.mean(axis=0), ends - ends.mean(axis=0)
    slopes = (before * after).sum(axis=0) / (np.square(before).sum(axis=0) + 1e-300)
    return np.asarray(starts.mean(axis=0) + np.nan_to_num((targets - ends.mean(axis=0)) / slopes.clip(1e-3)))


def samples_near(target: Array, ends: Array, count: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """Ever narrower clouds of points about a `target`, each with importance weights for a normal distribution fitted to
    `ends`.

    In n variables, clouds overlap if the logs of their widths differ by 1/sqrt(n). The last covers a probability of
    about 1e-12.
    """
    mean, deviation = ends.mean(axis=0), ends.std(axis=0)
    if not (size := (is_near := np.isfinite(target) & (deviation > 0)).sum()):
        return
    for width in np.exp(-np.arange(1, 1 + 27 / size**0.5) / size**0.5):
        noise = rng.normal(size=(count, len(mean)))
        points = np.where(is_near, target + width * deviation * noise, mean + deviation * noise)
        distances = (points - mean)[:, is_near] / deviation[is_near]
        yield points, width**size * np.exp((noise[:, is_near] ** 2 - distances**2).sum(axis=1) / 2)


def gauss_nodes(points: Array, counts: Sequence[int], edges: Array) -> list[Array]:
    """For each axis, the Gauss nodes of a normal distribution fitted to the points (N, states) and truncated at the
    `edges` (2, states). They are found by the Lanczos recurrence.

    Gauss nodes integrate twice the degree that they interpolate, and an answer is such an integral.
    """
    mean, deviation = points.mean(axis=0)[:, None], points.std(axis=0)[:, None]
    low, high = ((own[:, None] - mean) / deviation for own in edges)
    values = spread(low.clip(-_FURTHEST), high.clip(max=_FURTHEST), 8 * max(counts))
    row = np.exp(-(values**2) / 4) * np.abs(np.gradient(values, axis=1)) ** 0.5
    before, row = 0 * row, row / np.linalg.norm(row, axis=1, keepdims=True)
    jacobi = np.zeros((len(values), max(counts) + 1, max(counts) + 1))
    for k in range(max(counts)):
        jacobi[:, k, k] = np.einsum("an,an,an->a", values, row, row)
        following = (values - jacobi[:, k, k, None]) * row - jacobi[:, k, k - 1, None] * before
        jacobi[:, k + 1, k] = np.linalg.norm(following, axis=1)
        before, row = row, following / jacobi[:, k + 1, k, None]
    own = zip(jacobi, counts, mean, deviation, strict=True)
    return [centre + width * np.linalg.eigvalsh(matrix[:count, :count]) for matrix, count, centre, width in own]
