"""The mesh along each axis: the initial elements, the weights of their errors, and their refinement."""

from collections import Counter
from collections.abc import Iterable, Mapping
from functools import reduce
from itertools import pairwise

import numpy as np

from qpinn.arrays import Array
from qpinn.polynomials.splines import NodalBasis, SplineBasis
from qpinn.problems.boundary import BoundaryProblem, Condition
from qpinn.solving.methods.elements.function import element_errors
from qpinn.solving.methods.elements.pairing import completed
from qpinn.solving.methods.elements.sides import OpenSides

# The narrowest element, as a fraction of its axis. It keeps the Gauss points distinct in floating point.
_NARROWEST = 1e-9


class AxisMesh:
    """The elements along one axis, each with `count` Gauss points. The range is first divided into about `elements`."""

    def __init__(
        self, problem: BoundaryProblem, axis: int, opening: OpenSides | None, count: int, elements: int
    ) -> None:
        self._axis, self._opening, self._count, self._elements = axis, opening, count, elements
        # On a periodic axis with an equation of odd order, a nonzero spline can vanish at every Gauss point, unless the
        # number of those points is odd.
        self._is_odd = axis in problem.periodic and problem.orders[axis] % 2 == 1
        self._count |= self._is_odd
        self._range = problem.box.low[axis], problem.box.high[axis]
        self._checked = problem.checked.low[axis], problem.checked.high[axis]
        self._wanted: tuple[Array, Array] | None = None
        # The element boundaries at the last refinement, and the error indicators of those elements.
        self._before: tuple[Array, Array] | None = None

    def weight(self, places: Array) -> Array:
        """The weight of an error at each place. It is below 1 beyond an open side, from where an error seldom reaches
        the range, and inside an unchecked strip."""
        weight = self._opening.weight(places) if self._opening else np.ones(len(places))
        for end, checked in zip(self._range, self._checked, strict=True):
            if end != checked:
                weight = weight * np.minimum(np.abs(places - end) / abs(checked - end), 1) ** 2
        return weight

    def time_scaling(self, basis: SplineBasis, places: Array) -> Array:
        return (
            self._opening.time_scaling(basis.breaks[[0, -1]].tolist(), places)
            if self._opening
            else np.ones(len(places))
        )

    def discretise(self, problem: BoundaryProblem, action: float, number: int) -> tuple[SplineBasis, list[Condition]]:
        """The spline basis for the attempt with this `number`, and the conditions along this axis.

        An open side is truncated at this `action`, a little further out in each attempt, and gets artificial
        conditions.
        """
        axis, ends = self._axis, list(self._range)
        conditions = [each for each in problem.conditions if each.axis == axis]
        if self._opening:
            ends = self._opening.ends(action, 1.1 + 0.1 * number)
            conditions += self._opening.closures(ends, bool(number % 2))
        conditions = [each for each in conditions if not each.is_interface or ends[0] < each.place < ends[1]]
        interfaces = Counter(each.place for each in conditions if each.is_interface)
        fixed = np.unique(
            np.clip([*ends, *problem.breakpoints[axis], *(each.place for each in conditions)], ends[0], ends[1])
        )
        is_periodic = axis in problem.periodic
        if problem.is_system and not is_periodic:
            conditions = completed(problem, axis, conditions, ends)
        order = (
            problem.orders[axis] if is_periodic else (len(conditions) - interfaces.total()) // len(problem.equations)
        )
        if not order:
            return NodalBasis(self._breaks(problem, fixed), self._count), conditions
        return SplineBasis(self._breaks(problem, fixed), self._count, order, is_periodic, interfaces), conditions

    def _breaks(self, problem: BoundaryProblem, fixed: Array) -> Array:
        """The element boundaries. They include the `fixed` ones, and equidistribute a density between those.

        Elements widen beyond the range, shrink geometrically towards each narrow feature, and are at least as fine as
        the last refinement asked.
        """
        (low, high), features = self._range, problem.features[self._axis]
        graded = [centre + width * np.sinh(np.linspace(-20, 20, 161)) for centre, width in features]
        places = [fixed, np.linspace(fixed[0], fixed[-1], 129), *graded, *(self._wanted or ())[:1]]
        fine = np.unique(np.concatenate(places).clip(fixed[0], fixed[-1]))
        counts = np.diff(self._elements * np.arcsinh((2 * fine - low - high) / (high - low)) / 2 / np.arcsinh(1))
        for centre, width in features:
            counts = np.maximum(counts, np.diff(np.arcsinh((fine - centre) / width)))
        if self._wanted:
            counts = np.maximum(counts, np.diff(np.interp(fine, *self._wanted)))
        if problem.time and problem.orders[self._axis] in (3, 5):
            # An evolving equation of order 3 or 5 is dispersive, and gets equal elements. On unequal ones it has
            # spurious waves that grow.
            counts = np.diff(fine) * np.max(
                counts / np.diff(fine), where=np.diff(fine) > 1e-9 * (high - low), initial=0
            )
        total, breaks = np.append(0, np.cumsum(counts)), [fixed[0]]
        marks = np.interp(fixed, fine, total)
        elements = np.maximum(np.ceil(np.diff(marks) - 0.05), 1).astype(int)
        elements[-1] += self._is_odd and elements.sum() % 2 == 0
        for ends, count, end in zip(pairwise(marks), elements, fixed[1:], strict=True):
            breaks += [*np.interp(np.linspace(*ends, 1 + count)[1:-1], total, fine), end]
        return np.array(breaks)

    def of_elements(self, basis: SplineBasis) -> Array:
        """The weight of each element's error: the largest at its ends and its middle."""
        ends, middles = self.weight(basis.breaks), self.weight(basis.breaks[1:] / 2 + basis.breaks[:-1] / 2)
        return np.asarray(np.maximum.reduce([ends[1:], ends[:-1], middles]))

    def refine(
        self, basis: SplineBasis, errors: Array, aim: float, least: float, most: float, *, is_final: bool
    ) -> None:
        """Set the next mesh: divide each element by a factor between `least` and `most`, so that its error falls to
        `aim`. `is_final` is false for errors from a march that was abandoned."""
        orders, widths = np.full(len(errors), 0.8 * basis.degree), np.diff(basis.breaks)
        if is_final and self._before:
            # Where the error is still among the largest, use the observed order of convergence, which is low at a
            # singular point.
            breaks, before = self._before
            parents = np.searchsorted(breaks[1:-1], basis.breaks[:-1] + widths / 2)
            shown = np.log(before[parents] / errors) / np.log(np.maximum(np.diff(breaks)[parents] / widths, 1.2))
            orders = np.where(errors > errors.max() / 10, shown.clip(2, orders), orders)
        self._before = (basis.breaks, errors) if is_final else None
        counts = np.nan_to_num((errors / aim) ** (1 / orders), nan=most)
        # Also refine the neighbours, which a front may move into, or whose error parity may hide.
        padded = np.pad(counts, 1)
        counts = np.maximum(counts, np.maximum(padded[2:], padded[:-2]) ** 0.4).clip(least, most)
        room = np.diff(basis.breaks) / (_NARROWEST * (self._range[1] - self._range[0]))
        self._wanted = basis.breaks, np.append(0, np.cumsum(np.minimum(counts, np.maximum(room, 1))))


class Weights:
    """The weights of errors on a tensor product of `bases`. Each unknown's errors are divided by its `units` entry."""

    def __init__(self, bases: Mapping[int, SplineBasis], meshes: Mapping[int, AxisMesh], units: Array) -> None:
        self._bases, self.units = bases, units
        self._at_centres = {axis: meshes[axis].weight(basis.centres) for axis, basis in bases.items()}
        self._of_elements = {axis: meshes[axis].of_elements(basis) for axis, basis in bases.items()}
        # A weight is the square root of the probability of reaching that place, as a safety margin. With three axes
        # that margin costs too much, so the weight is squared.
        self._power = 1 + (len(bases) > 2)
        at_gauss = _product(meshes[axis].weight(basis.gauss) for axis, basis in bases.items())
        self.of_coefficients, self.at_gauss = (
            np.outer(1 / units, each).reshape(-1, 1)
            for each in (_product(self._at_centres.values()).clip(1e-4), at_gauss)
        )

    def errors(self, coefficients: Array) -> dict[int, Array]:
        """The weighted error indicator of each element along each axis."""
        scaled = coefficients.reshape(len(self.units), -1) / self.units[:, None]
        found = element_errors(
            self._bases, scaled, {axis: each**self._power for axis, each in self._at_centres.items()}
        )
        return {axis: each * self._of_elements[axis] ** self._power for axis, each in found.items()}


def _product(factors: Iterable[Array]) -> Array:
    return np.ravel(reduce(np.multiply.outer, factors, np.ones(())))
