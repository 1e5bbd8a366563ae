"""How fast small disturbances grow in time, by a frozen-coefficient analysis of the linearised equation.

A disturbance has the form exp(k.x), for a complex exponent k. It is uniform, a wave along one axis, or a boundary layer
beside a side.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from qpinn.arrays import Array, order_of
from qpinn.problems.boundary import BoundaryProblem, Relation
from qpinn.problems.domain import hammersley
from qpinn.solution.diagnostics import Reason
from qpinn.solving.adaptivity.shortfall import Shortfall

_TIMES, _PLACES = 32, 32
# The wavenumbers tried, in radians per half-width of the axis. They are 10% apart, which is close enough to hit the
# narrow unstable band of the Swift-Hohenberg equation.
_WAVENUMBERS = np.geomspace(1, 1000, 72)
# The cap on the logarithm of the growth. Double precision cannot control any error that grows this much.
_LARGEST_LOGARITHM = 100
_ROOTS = 200
# There are many waves, so a march evaluates them at only about this many points, and once in this many steps.
_FEW = 8
# A wave is ignored unless it outgrows the uniform disturbance by e to this power over the whole duration. Less than
# that stays within the margin of the error estimate.
_HARMLESS = 3
# A mesh resolves a wave if the wave's highest polynomial term is below this. It then grows at about its true rate.
_RESOLVED = 1e-2


def _slots_of(orders: Sequence[int]) -> list[tuple[int, int]]:
    """The pairs (unknown, order of time derivative) for unknowns of these `orders` in time: first all the lower
    derivatives, then the highest of each unknown."""
    lower = [(unknown, count) for unknown, order in enumerate(orders) for count in range(order)]
    return lower + [(unknown, order) for unknown, order in enumerate(orders) if order]


def _growth_rates(slopes: Array, orders: Sequence[int], duration: float) -> Array:
    """The largest growth rate at each point, with the duration as the unit of time. `slopes` (points, equations, slots)
    are the partial derivatives of the residuals. Unknowns with no time derivative are held fixed."""
    slots, size = _slots_of(orders), sum(orders)
    last = [slots.index((unknown, order - 1)) for unknown, order in slots[size:]]
    table = np.nan_to_num(slopes / np.abs(slopes[..., size:]).max(axis=2, keepdims=True), posinf=0, neginf=0)
    companion, tops = np.zeros((len(table), size, size), table.dtype) + np.eye(size, k=1), table[..., size:]
    companion[:, last] = -(tops if tops.shape[1:] == (1, 1) else np.linalg.pinv(tops)) @ table[..., :size]
    roots = companion[:, 0] if size == 1 else np.linalg.eigvals(companion)
    return np.asarray((roots * duration).real.max(axis=1).clip(0))


class Disturbances:
    """The disturbances that are tried. `exponents` has shape (disturbances, inputs), and its first row is zero: the
    uniform disturbance."""

    def __init__(self, problem: BoundaryProblem) -> None:
        assert problem.time
        (self._axis, side), box, unit = problem.time, problem.box, np.eye(len(problem.box))
        self._orders = problem.own_orders[:, self._axis].tolist()
        self._duration = (2 - 4 * side) * box.radius[self._axis]
        # In a single second-order equation, diffusion damps every wave more than the uniform disturbance, so no waves
        # need be tried.
        axes = [axis for axis in problem.space if problem.orders[axis] > 2 - problem.is_system]
        waves = [np.outer(1j * _WAVENUMBERS, unit[axis] / box.radius[axis]) for axis in axes]
        self._lines, self.exponents = len(waves), np.vstack([0j * unit[0], *waves, *_layers(problem)])

    def uniform(self, relations: Sequence[Relation], slopes: Sequence[Array]) -> Array:
        """The growth rate of the uniform disturbance at each point, from each equation's slopes (orders, points)."""
        return np.asarray(self._rates(self.exponents[:1].real, relations, slopes)[0])

    def mean_rates(self, relations: Sequence[Relation], slopes: Sequence[Array]) -> Array:
        """The growth rate of each disturbance, averaged over the points.

        If the waves along an axis still grow fast at the shortest wavelength, all of them get the rate 0. Such growth
        means that the problem is ill-posed, or is an artefact.
        """
        rates = self._rates(self.exponents, relations, slopes).mean(axis=1)
        waves = rates[1 : 1 + self._lines * len(_WAVENUMBERS)].reshape(-1, len(_WAVENUMBERS))
        waves *= waves[:, -1:] < waves.max(axis=1, keepdims=True) / 2
        return np.asarray(rates)

    def _rates(self, exponents: Array, relations: Sequence[Relation], slopes: Sequence[Array]) -> Array:
        tables = []
        for relation, own in zip(relations, slopes, strict=True):
            orders = np.array(relation.orders)
            in_time = zip(relation.unknowns, orders[:, self._axis].tolist(), strict=True)
            taken = [[each == slot for slot in _slots_of(self._orders)] for each in in_time]
            orders[:, self._axis] = 0
            tables.append((np.prod(exponents[:, None] ** orders, axis=2)[:, None] * own.T) @ taken)
        table = np.stack(tables, axis=2).reshape(-1, len(tables), len(taken[0]))
        return _growth_rates(table, self._orders, self._duration).reshape(len(exponents), -1)


class GrowthRate:
    """Tracks the mean growth rate of the fastest disturbance in a march, with the whole duration as the unit of time.

    The rate limits the step length, since a long implicit step would damp a disturbance that should grow. Equation k
    must belong to unknown k.
    """

    def __init__(self, problem: BoundaryProblem) -> None:
        assert problem.time
        self._disturbances, self._calls, self._of_waves = Disturbances(problem), 0, 0.0
        self._wave, orders = np.abs(self._disturbances.exponents[0]), problem.own_orders[:, problem.time[0]]
        self._moving, self._cost = np.flatnonzero(orders).tolist(), int(orders.sum()) ** 2
        self._relations = [problem.equations[k] for k in self._moving]

    def __call__(self, slopes: Sequence[Array]) -> float:
        """The growth rate in a step, from each equation's slopes (orders, points)."""
        own = [slopes[k][:, :: 1 + slopes[k].shape[1] * self._cost // _ROOTS] for k in self._moving]
        disturbances = self._disturbances
        if not self._calls % _FEW and len(disturbances.exponents) > 1:
            rates = disturbances.mean_rates(self._relations, [each[:, :: 1 + each.shape[1] // _FEW] for each in own])
            self._of_waves = float(rates.max()) * (rates.max() > rates[0] + _HARMLESS)
            self._wave = np.maximum(self._wave, np.abs(disturbances.exponents[rates.argmax()]) * bool(self._of_waves))
        self._calls += 1
        return max(float(disturbances.uniform(self._relations, own).mean()), self._of_waves)

    def unresolved_term(self, axis: int, widths: Array, degree: int) -> Array:
        """An error indicator for elements of these `widths` that are too coarse to represent a growing wave.

        It is the size of the highest polynomial term of the fastest-growing wave seen so far, or 0 where that is
        resolved.
        """
        sizes = np.minimum((self._wave[axis] * widths / 4) ** degree / math.factorial(degree), 1)
        return np.asarray(sizes * (sizes > _RESOLVED))


def _layers(problem: BoundaryProblem) -> Iterator[Array]:
    """The exponent of each boundary layer that satisfies a Robin condition and decays into the domain."""
    box = problem.box
    for axis, place, relation, is_interface, _ in problem.conditions:
        wanted = [order_of(len(box)), order_of(len(box), axis)]
        if not is_interface and axis in problem.space and sorted(relation.orders) == wanted:
            point = np.where(np.arange(len(box)) == axis, place, box.centre)
            slopes = relation(point[None], np.ones((2, 1)))[1][:, 0]
            exponent = -np.divide(*slopes[list(map(relation.orders.index, wanted))])
            if math.inf > exponent * (place - box.centre[axis]) > 0:
                yield exponent * np.eye(len(box))[axis]


def amplification(problem: BoundaryProblem, derivatives: Callable[[Array, Relation], Array]) -> float:
    """The factor by which an early error may have grown by the end, near a solution with these `derivatives`.

    A fit over all times at once needs this factor, as a small error at an unstable equilibrium leaves only a small
    residual. It is Gronwall's bound, with the fastest rate anywhere at each time, and ignores damping by diffusion.
    """
    if not problem.time:
        return 1.0
    box, disturbances = problem.box, Disturbances(problem)
    points = box.from_unit(2 * hammersley(_TIMES * _PLACES, len(box), np.random.default_rng(0)) - 1)
    points = points[(problem.geometry.levels(points) < 0).all(axis=0)] if problem.geometry.walls else points
    points = points[np.argsort(points[:, problem.time[0]])]
    slopes = [each(points, derivatives(points, each))[1] for each in problem.equations]
    slopes = [np.nan_to_num(each, posinf=0, neginf=0) for each in slopes]
    uniform = np.array_split(disturbances.uniform(problem.equations, slopes), _TIMES)
    others = disturbances.mean_rates(problem.equations, [each[:, ::_PLACES] for each in slopes]).max()
    return math.exp(min(max(np.mean([each.max(initial=0) for each in uniform]), others), _LARGEST_LOGARITHM))


def unstable(growth: float) -> Shortfall:
    return Shortfall(
        Reason.ILL_POSED,
        f"A small error may grow {growth:.0e} times over the time, which a fit over all of time at once cannot follow; "
        "shorten the time.",
    )
