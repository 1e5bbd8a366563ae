"""Estimate how far beyond their ranges the states go, which sets the domain and the weight of each place in it.

A range is not a boundary. Linearised about a solution, the equation is that of a diffusion with drift b and half
variance D; for a portfolio, b is the risk-adjusted drift under the solved policy. An error at y affects the answers in
proportion to the probability that this diffusion reaches y. Along one axis, that is at most exp(-action), where

    action(y) = max over E >= 0 of [integral from the range to y of (sqrt(b^2 + 4D(E - V)) - b)/(2D), less E * time]

is Chernoff's bound on the time of arrival: the least action of a path to y, in Freidlin and Wentzell's sense.
For a normal state, k standard deviations are an action of k^2/2. Jumps lower the action, and so widen the domain. A
method covers the states up to an action at which the probability is well below the tolerance.

The potential V is zero where the solution is known. Further out, it is k times the change in the rate since the last
known place, for an equation with the term k D F_y^2, which is linear in exp(kF). V narrows the domain where it is
negative, and widens it where it is positive.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from qpinn.arrays import Array, Orders
from qpinn.problems.domain import hammersley
from qpinn.problems.evolution import Evolution, State, after_jump


class Solved(Protocol):
    @property
    def ends(self) -> Array:
        """The low and high ends of the domain on which the solution is known: shape (2, states)."""

    def __call__(self, times: Array, points: Array, orders: Orders) -> Array:
        """Derivatives of F (orders, K, P) at K times, each with its own points (K, P, states)."""


# Each state is scanned along several lines. A line has one of these times, and its own values of the other states.
_TIMES = np.array([1.0, 1.0, 1.0, 0.5, 0.2, 0.04])
LINES = len(_TIMES)
_DISTANCES = np.append(0, np.geomspace(2e-3, 1e4, 47))
SCANNED_POINTS = 2 * len(_TIMES) * len(_DISTANCES)
_RATES = np.append(1e-9, np.geomspace(0.1, 1000, 10))[:, None, None, None, None]
_NEVER = 1e4
_OUTWARD = np.array([[-1.0], [1.0]])


@dataclass(frozen=True, eq=False)
class Extent:
    """How far one state is likely to go: its action and diffusion at `places`.

    Each array has the shape (2, points). Its rows run outward from the low and the high end of the state's range.
    """

    state: State
    places: Array
    actions: Array
    diffusions: Array
    chances: Array
    """The probability of reaching the last place on each side."""

    @classmethod
    def fixed(cls, state: State) -> "Extent":
        """The extent of a state that does not move."""
        return cls(state, np.array(state.wanted)[:, None], np.zeros((2, 1)), np.zeros((2, 1)), np.zeros(2))

    def within(self, action: float) -> tuple[float, float]:
        """The interval outside which the state's action exceeds this one."""
        low, high = (np.interp(action**0.5, r**0.5, y) for r, y in zip(self.actions, self.places, strict=True))
        return float(low), float(high)

    def covering(self, action: float) -> list[float]:
        """The interval of `within`, extended to any edge of the state that it nearly reaches."""
        sides = zip(self.within(action), self.state.edges, self.state.wanted, strict=True)
        return [edge if abs(end - edge) <= abs(end - own) / 10 else end for end, edge, own in sides]

    def _at(self, table: Array, points: Array) -> Array:
        return np.interp(points, np.append(self.places[0, ::-1], self.places[1]), np.append(table[0, ::-1], table[1]))

    def action(self, points: Array) -> Array:
        return self._at(self.actions**0.5, points) ** 2

    def weight(self, points: Array) -> Array:
        """The square root of the state's density, relative to the density on its range."""
        return np.exp(-self.action(points) / 2)

    def diffusion(self, points: Array) -> Array:
        return self._at(self.diffusions, points)

    def is_closed(self, side: int) -> bool:
        """Whether the diffusion vanishes at the low (0) or the high (1) edge, so that the state cannot cross it."""
        axis, places = self.state.axis, np.array([self.places[side, -1], np.mean(self.state.wanted)])
        at_edge, inside = np.sqrt(self.diffusion(places)) / axis.slopes(axis.value(places))[0]
        return bool(np.isfinite(self.state.edges[side]) and not 0.1 * inside < at_edge < np.inf)

    def runs_away(self, side: int) -> bool:
        """Whether the state probably drifts off to this side's end, which is infinitely far away in its coordinate."""
        return self.chances[side] > 0.5 and (self.state.axis.is_logarithmic or np.isinf(self.state.edges[side]))

    def exit_probability(self, side: int) -> float:
        """The probability that the state reaches an edge at which the equation is not defined."""
        is_harmless = np.isinf(self.state.edges[side]) or (self.is_closed(side) and not self.runs_away(side))
        return 0.0 if is_harmless else float(self.chances[side])


Region = list[Extent]


def find_region(evolution: Evolution, solved: Solved | None = None, earlier: Region | None = None) -> Region:
    """The extent of each state, for the equation linearised about `solved`, or about zero if that is None.

    While one state is scanned, the others take typical values from the `earlier` region, or else from their ranges.
    """
    states, moving = evolution.states, evolution.moving
    region = [Extent.fixed(state) for state in states]
    if not moving:
        return region
    low, high = np.array([extent.within(1.0) for extent in earlier or region]).T
    others = low + (high - low) * hammersley(len(_TIMES), len(states), np.random.default_rng(0))
    places = np.array([_scan(states[axis]) for axis in moving])
    points = np.tile(others[:, None, None, None], (1, *places.shape, 1))
    for line, axis in enumerate(moving):
        points[:, line, :, :, axis] = places[line]
    # Take the least action over a discrete state's values, since it may stay at any one of them for any length of time.
    found = []
    for value in range(max(evolution.discrete.values(), default=1)):
        points[..., list(evolution.discrete)] = value
        found.append(_along_lines(evolution, places, points, solved))
    actions, diffusion = np.min([each for each, _ in found], axis=0), np.concatenate([each for _, each in found])
    for line, axis in enumerate(moving):
        own, action = places[line], actions[line]
        # In a log coordinate the action is at least the distance, so the domain is truncated even where the state often
        # goes. The solution there tends to a straight line.
        least = np.abs(own - own[:, :1]) * states[axis].axis.is_logarithmic
        diffusions = np.nan_to_num(diffusion[:, line]).max(axis=0)
        region[axis] = Extent(states[axis], own, np.maximum(action, least), diffusions, np.exp(-action[:, -1]))
    return region


def _along_lines(evolution: Evolution, places: Array, points: Array, solved: Solved | None) -> tuple[Array, Array]:
    """The actions along each moving state, and the diffusion on each line."""
    with np.errstate(all="ignore"):
        rate, drift, diffusion, curvature, jumps = _local_dynamics(evolution, points, solved)
        ends = solved.ends.T[evolution.moving, :, None] if solved else places[..., :1]
        is_known = _OUTWARD * (places - ends) <= 0
        last_known = np.take_along_axis(rate, (is_known.sum(axis=-1, keepdims=True) - 1).clip(0)[None], axis=-1)
        potential = np.where(is_known | ~(diffusion > 0), 0, curvature * (rate - last_known) / (2 * diffusion))
        return _actions(places, drift, diffusion, potential, jumps[len(evolution.switch_maps) :]), diffusion


def extent_of(state: State, dynamics: Callable[[Array], tuple[Array, Array]]) -> Extent:
    """One state's extent. `dynamics` maps places (2, points) to outward drift and diffusion (LINES, 2, points)."""
    places = _scan(state)
    drift, diffusion = (each[:, None] for each in dynamics(places))
    (action,) = _actions(places[None], drift, diffusion, np.zeros_like(drift))
    return Extent(state, places, action, np.nan_to_num(diffusion[:, 0]).max(axis=0), np.exp(-action[:, -1]))


def _scan(state: State) -> Array:
    """Places (2, points) that run outward from each end of the range, and converge on the edge if there is one."""
    ends = np.array(state.wanted)[:, None]
    room = np.abs(np.array(state.edges)[:, None] - ends).clip(max=1e100)
    distances = (ends[1] - ends[0]) * _DISTANCES
    return ends + _OUTWARD * distances * room / (room + distances * (1 + 1e-9) + 1e-300)


def _local_dynamics(evolution: Evolution, points: Array, solved: Solved | None) -> tuple[Any, ...]:
    """The linearised dynamics along each line.

    Returns the rate, the outward drift, the diffusion, the rate's second derivative in F_y, and each jump's intensity
    and outward size.
    """
    shape, count = points.shape[:-1], evolution.rows
    flat = points.reshape(len(_TIMES), -1, points.shape[-1])
    prepared = evolution.prepare(np.repeat(_TIMES, flat.shape[1]), flat.reshape(-1, flat.shape[-1]))
    derivatives = solved(_TIMES, flat.clip(*solved.ends), evolution.orders) if solved else np.zeros((count, *shape))

    def linearised(at: Array) -> tuple[Array, Array, Array]:
        rate, slopes = evolution.rate(prepared, at.reshape(count, -1))
        slopes = slopes.reshape(count, *shape)
        along = [
            [0 * slopes[0, :, line] if place is None else slopes[place, :, line] for line, place in enumerate(places)]
            for places in (firsts, seconds)
        ]
        return rate.reshape(shape), np.stack(along[0], axis=1), np.stack(along[1], axis=1)

    firsts, seconds = ([evolution.order(*[axis] * times) for axis in evolution.moving] for times in (1, 2))
    rate, drift, diffusion = linearised(derivatives)
    nudged, nudge = derivatives.reshape(count, *shape).copy(), 1e-6
    for line, place in enumerate(firsts):
        nudged[place, :, line] += nudge
    curvature = (linearised(nudged)[1] - drift) / nudge
    jumps = []
    if evolution.jump_maps:
        intensities = evolution.rate(prepared, derivatives.reshape(count, -1))[1][len(evolution.orders) :]
        for maps, intensity in zip(evolution.jump_maps, intensities, strict=True):
            moves = after_jump(maps, points) - points
            along = np.stack([moves[:, line, ..., axis] for line, axis in enumerate(evolution.moving)], axis=1)
            jumps.append((np.nan_to_num(intensity).reshape(shape).clip(0), np.nan_to_num(along * _OUTWARD).clip(0)))
    return rate, drift * _OUTWARD, diffusion.clip(0), curvature, jumps


def _with_jumps(
    cost: Array, price: Array, drift: Array, diffusion: Array, jumps: Sequence[tuple[Array, Array]]
) -> Array:
    """Solve b c + D c^2 + sum l (exp(c k) - 1) = `price` for c by bisection, for jumps of intensity l and size k.

    `cost` is the root without jumps, which is an upper bound.
    """
    longest = np.max([moves * (intensity > 0) for intensity, moves in jumps], axis=0)
    low, high = np.zeros_like(cost), np.fmin(cost, 100 / longest)
    for _ in range(20):
        middle = (low + high) / 2
        total = middle * (drift + diffusion * middle) + sum(each * np.expm1(middle * moves) for each, moves in jumps)
        low, high = np.where(total < price, middle, low), np.where(total < price, high, middle)
    return np.where(longest > 0, high, cost)


def _actions(
    places: Array, drift: Array, diffusion: Array, potential: Array, jumps: Sequence[tuple[Array, Array]] = ()
) -> Array:
    """The action at each place, minimised over the lines of each axis: shape (axes, 2, points)."""
    times = _TIMES[:, None, None, None]
    price = _RATES / times - potential.clip(max=0)
    root = np.sqrt(drift**2 + 4 * diffusion * price)
    cost = np.where(drift > 0, 2 * price / (drift + root), (root - drift) / (2 * diffusion))
    cost = _with_jumps(cost, price, drift, diffusion, jumps) if jumps else cost
    widths = np.abs(np.diff(places))
    # If the drift turns inward between two places, it carries a path to an unknown point between them, so the lower
    # cost of the first place is used.
    turns = (drift[..., :-1] > 0) & (drift[..., 1:] <= 0)
    steps = np.fmin(
        np.where(turns, cost[..., :-1], (cost[..., 1:] + cost[..., :-1]) / 2) * widths, _NEVER * (widths > 0)
    )
    travel = np.cumulative_sum(steps, axis=-1, include_initial=True)
    # A path may also travel for half of the time, and stay for the other half where the potential is positive.
    gain = np.nan_to_num(potential - drift**2 / (4 * diffusion), neginf=0)
    direct, hurried = ((travel - share * _RATES).max(axis=0) for share in (1, 0.5))
    actions = np.fmin(direct, np.where(hurried < _NEVER / 2, hurried - gain.clip(0) * times / 2, np.nan)).min(axis=0)
    return np.minimum.accumulate(actions[..., ::-1], axis=-1)[..., ::-1].clip(0, _NEVER)
