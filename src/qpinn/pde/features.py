"""Find breakpoints, narrow peaks and fronts from the structure of a formula, as a sample of points could miss them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.breakpoints import breakpoints, local_minima, switches
from qpinn.formulas.expressions import Node, evaluate, multiply, names_in, operands, power, subtract, walk
from qpinn.pde.small_regions import small_regions
from qpinn.problems.boundary import Feature
from qpinn.problems.domain import Axis, hammersley
from qpinn.problems.peaks import FEW, peak_of

_SCANNED = 16385
# Scan positions, in lengths of an axis from its middle: evenly spaced on the axis, and ever sparser far beyond it.
_SCAN = np.union1d(np.linspace(-0.5, 0.5, _SCANNED), np.sinh(np.linspace(-6, 6, 8193)))
# As fractions of an axis: the distances at which a width is measured, and the width below which it counts as narrow.
_DISTANCES, _NARROW = np.geomspace(1e-7, 0.5, 70), 0.02
LEVELLING = ("exp", "tanh", "cosh", "erf", "erfc", "atan")
"""The functions that vary only where their argument is of order one."""
_KINKED = ("step", "sign", "max", "min")
_LARGEST_LOGARITHM = 200
# The number of search windows past an open side. Each is up to five times as wide as the last.
_WINDOWS = 3


def breakpoints_along(known: Iterable[Node], axis: Axis) -> tuple[float, ...]:
    """The coordinates at which the `known` switches in this variable alone change sign, in its range and far beyond."""
    if not (own := [switch for switch in known if names_in(switch) == {axis.name}]):
        return ()
    low, high = _ends(axis)
    scan = (low + high) / 2 + (high - low) * _SCAN
    scan = scan if axis.origin is None else scan[np.abs(scan) < _LARGEST_LOGARITHM]
    found = np.array(axis.coordinate(np.array(breakpoints(own, axis.name, axis.value(scan)))))
    # Drop a breakpoint that is within rounding of an end of the axis.
    return tuple(found[np.minimum(np.abs(found - low), np.abs(found - high)) > 1e-9 * (high - low)].tolist())


def narrow_features(formulas: Iterable[Node], axes: Sequence[Axis]) -> Iterator[dict[int, Feature]]:
    """Yield the narrow peaks and fronts of the subexpressions that depend only on the variables.

    Each has a `Feature` for every axis along which it is narrow. The argument of a narrow function varies slowly, so a
    search along each axis in turn can find where its magnitude is smallest.
    """
    return _features_of((node for formula in formulas for node in walk(formula)), axes)


def _features_of(nodes: Iterable[Node], axes: Sequence[Axis]) -> Iterator[dict[int, Feature]]:
    places = {axis.name: place for place, axis in enumerate(axes)}
    for node in dict.fromkeys(node for node in nodes if isinstance(node, tuple) and _argument(node) is not None):
        if (names := names_in(node)) and names <= places.keys() and (argument := _argument(node)) is not None:
            own, found = {place: axes[place] for place in sorted(map(places.__getitem__, names))}, {}
            with np.errstate(all="ignore"):
                point = _least(argument, own)
                for place, axis in own.items():
                    size, value = (partial(_along, each, own, point, place) for each in (("abs", argument), node))
                    others = local_minima(size, np.linspace(*_ends(axis), _SCANNED)) if len(own) <= FEW else np.zeros(0)
                    found[place] = _narrow(value, np.append(others, point[place]), _ends(axis))
            nearest = {k: min(some, key=lambda each: abs(each.centre - point[k])) for k, some in found.items() if some}
            yield from (nearest | {place: feature} for place, some in found.items() for feature in some)


def features_past(
    formulas: Sequence[Node], axes: Sequence[Axis], sides: Sequence[tuple[int, int]]
) -> Iterator[dict[int, Feature]]:
    """Yield the peaks and fronts beyond these open `sides`.

    Elements grow with the distance from the box, so the width that counts as narrow grows too.
    """
    peaked = [node for formula in formulas for node in walk(formula) if _is_peaked(node) and len(names_in(node)) <= FEW]
    for _ in range(_WINDOWS if peaked and sides else 0):
        ends = np.array(list(map(_ends, axes)))
        wider = ends.copy()
        for place, side in sides:
            wider[place, side] += 2 * (ends[place, side] - ends[place, 1 - side])
        axes = list(map(_widened, axes, wider))
        for spot in _features_of(peaked, axes):
            if any(not ends[place, 0] <= feature.centre <= ends[place, 1] for place, feature in spot.items()):
                yield spot


def _widened(axis: Axis, ends: Array) -> Axis:
    low, high = axis.value(ends if axis.origin is None else ends.clip(-_LARGEST_LOGARITHM, _LARGEST_LOGARITHM)).tolist()
    return replace(axis, low=low, high=high)


def _is_peaked(node: Node) -> bool:
    """Whether a node is a division or a `LEVELLING` function. Roots and logarithms end the domain instead."""
    is_divisor = isinstance(node, tuple) and node[0] == "^" and isinstance(node[2], float) and node[2] <= -1
    return is_divisor or (isinstance(node, tuple) and node[0] in LEVELLING)


def switched_features(formulas: Sequence[Node], axes: Sequence[Axis]) -> Iterator[dict[int, Feature]]:
    """Yield the small regions in several variables that one switch, or several together, turn on or off."""
    if not (single := switches(formulas)):
        return
    for formula in dict.fromkeys([*single, *_joint_switches(formulas, axes)]):
        own = {place: axis for place, axis in enumerate(axes) if axis.name in names_in(formula)}
        if len(own) == len(names_in(formula)) > 1:
            for centre, widths in small_regions(formula, tuple(own.values())):
                yield dict(zip(own, map(Feature, centre.tolist(), widths.tolist()), strict=True))


def _joint_switches(formulas: Sequence[Node], axes: Sequence[Axis]) -> Iterator[Node]:
    """Yield each product, maximum or minimum of several parts with switches, minus its median value.

    Each part alone may be on in a large region while their combination is not, as with the sides of a small cube.
    """
    unit = hammersley(65, len(axes), np.random.default_rng(0)).T
    sample = {axis.name: axis.value(np.interp(own, (0, 1), _ends(axis))) for axis, own in zip(axes, unit, strict=True)}
    for node in (node for formula in formulas for node in walk(formula) if isinstance(node, tuple)):
        if node[0] in ("*", "max", "min"):
            parts = [part for part in operands(node, node[0]) if switches([part]) and names_in(part) <= sample.keys()]
            if len(parts) > 1 and np.isfinite(usual := np.median(evaluate(joint := (node[0], *parts), sample))):
                yield subtract(joint, float(usual))


def sampled_features(function: Callable[[Array], Array], axis: Axis) -> list[Feature]:
    """The narrow features of a function with no formula, from the peaks of its second difference on an even scan."""
    scan = np.linspace(*_ends(axis), _SCANNED // 2)
    values = np.nan_to_num(function(scan), posinf=0, neginf=0)
    bends = np.abs(np.diff(values, 2))
    is_peak = (bends[1:-1] > bends[:-2]) & (bends[1:-1] >= bends[2:]) & (bends[1:-1] > 1e-9 * np.ptp(values))
    return _narrow(function, scan[2:-2][is_peak][:500], _ends(axis))


def _argument(node: tuple[Node, ...]) -> Node | None:
    """The subexpression whose magnitude is smallest where this node may have a peak or a front; or None.

    A kink in one variable gives None, as its breakpoint is found exactly and needs no search.
    """
    if node[0] in _KINKED:
        return switches([node])[0] if len(names_in(node)) > 1 else None
    if node[0] == "^" and isinstance(node[2], float) and node[2] > 0 and node[2].is_integer():
        return power(node[1], -1.0) if node[2] >= 20 else None
    return node[1] if node[0] in (*LEVELLING, "asinh", "sqrt", "log", "^") else None


def _ends(axis: Axis) -> tuple[float, float]:
    return float(axis.coordinate(axis.low)), float(axis.coordinate(axis.high))


def _along(node: Node, axes: Mapping[int, Axis], point: Mapping[int, Array | float], place: int, line: Array) -> Array:
    at = {**point, place: line}
    return np.broadcast_to(evaluate(node, {axis.name: axis.value(at[k]) for k, axis in axes.items()}), line.shape)


def _least(argument: Node, axes: Mapping[int, Axis]) -> dict[int, float]:
    def best(point: Mapping[int, Array | float], place: int, line: Array) -> int:
        return int(np.nan_to_num(np.abs(_along(argument, axes, point, place, line)), nan=np.inf).argmin())

    if len(axes) > FEW:
        return dict(zip(axes, peak_of(multiply(-1.0, ("abs", argument)), list(axes.values())).tolist(), strict=True))
    unit = hammersley(256, len(axes), np.random.default_rng(0)).T
    sample = {place: np.interp(own, (0, 1), _ends(axis)) for (place, axis), own in zip(axes.items(), unit, strict=True)}
    row = best(sample, *next(iter(sample.items())))
    point = {place: float(own[row]) for place, own in sample.items()}
    for place in [*axes] * (1 if len(axes) == 1 else 3):
        low, high = _ends(axes[place])
        for _ in range(5):
            line = np.linspace(low, high, 65)
            low, point[place], high = line[np.clip(best(point, place, line) + np.arange(-1, 2), 0, 64)]
    return point


def _narrow(function: Callable[[Array], Array], centres: Array, ends: tuple[float, float]) -> list[Feature]:
    """The features at those `centres` where the function is narrow.

    The width is the distance within which the function makes half of its change, on its steeper side.
    """
    length, centres = ends[1] - ends[0], np.unique(centres)
    centres = centres[np.diff(centres, prepend=-np.inf) > _DISTANCES[0] * length]
    widths = np.ones(len(centres))
    for side in (-1, 1) if len(centres) else ():
        lines = centres[:, None] + side * length * _DISTANCES
        values = function(lines.clip(*ends).ravel()).reshape(lines.shape)
        changes = np.nan_to_num(np.abs(values - values[:, :1]), posinf=0)
        # Ignore a side that is too near the end of the axis for the function to complete its change.
        has_room = (np.abs(lines[:, -len(_DISTANCES) // 4] - np.mean(ends)) <= length / 2) & (changes.max(axis=1) > 0)
        found = _DISTANCES[(changes >= changes.max(axis=1, keepdims=True) / 2).argmax(axis=1)]
        has_room &= 3 * length * found < np.abs(ends[side > 0] - centres)
        widths = np.minimum(widths, np.where(has_room, found, 1))
    kept = (_DISTANCES[1] < widths) & (widths < _NARROW)
    return [Feature(*each) for each in zip(centres[kept].tolist(), (length * widths[kept]).tolist(), strict=True)]
