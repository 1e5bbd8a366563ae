"""What a formula's own parts say of where it turns or changes fast, which a sample of points could miss."""

from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.corners import corners, switches
from qpinn.formulas.expressions import Node, evaluate, names_in, walk
from qpinn.problems.boundary import Feature
from qpinn.problems.domain import Axis, hammersley

_SCAN = np.sinh(np.linspace(-6, 6, 8193))
# As shares of an axis: the distances at which a width is measured, and the width below which it counts as narrow.
_DISTANCES, _NARROW = np.geomspace(1e-7, 0.5, 70), 0.02
_PEAKED = ("exp", "tanh", "cosh", "erf", "erfc", "atan", "asinh", "sqrt", "log", "^", "step", "sign", "max", "min")


def corners_along(formulas: Iterable[Node], axis: Axis) -> tuple[float, ...]:
    """In the axis's coordinate, on its range and well past it."""
    low, high = axis.coordinate(axis.low), axis.coordinate(axis.high)
    own = [switch for switch in switches(formulas) if names_in(switch) == {axis.name}]
    scan = np.unique(
        axis.value(
            ((low + high) / 2 + (high - low) * _SCAN).clip(
                -200 if axis.origin is not None else None, 200 if axis.origin is not None else None
            )
        )
    )
    found = np.array(axis.coordinate(np.array(corners(own, axis.name, scan)))) if own else np.zeros(0)
    # A corner within rounding of an end is that end.
    return tuple(found[np.minimum(np.abs(found - low), np.abs(found - high)) > 1e-9 * (high - low)].tolist())


def narrow_features(formulas: Iterable[Node], axes: Sequence[Axis]) -> Iterator[dict[int, Feature]]:
    """For each peak or front in the variables alone: its place, and its width along each axis that it depends on.

    The argument of a narrow function is itself wide, so a search along one axis after another finds where it is least.
    """
    places = {axis.name: place for place, axis in enumerate(axes)}
    for node in {node: None for formula in formulas for node in walk(formula) if isinstance(node, tuple)}:
        names = names_in(node)
        is_power = node[0] == "^" and isinstance(node[2], float) and node[2] > 0 and node[2].is_integer()
        is_corner = node[0] in ("step", "sign", "max", "min") and len(names) == 1
        if node[0] in _PEAKED and names and names <= places.keys() and not (is_power or is_corner):
            argument = switches([node])[0] if node[0] in ("max", "min") else node[1]
            own = {place: axes[place] for place in sorted(map(places.__getitem__, names))}
            with np.errstate(all="ignore"):
                centre = _least(argument, own)
                widths = {place: _width(node, own, centre, place) for place in own}
            shares = [width / np.ptp(_ends(own[place])) for place, width in widths.items()]
            if _DISTANCES[1] < min(shares) < _NARROW:
                yield {place: Feature(centre[place], width) for place, width in widths.items()}


def _ends(axis: Axis) -> Array:
    return np.asarray(axis.coordinate(np.array([axis.low, axis.high])))


def _at(node: Node, axes: Mapping[int, Axis], point: Mapping[int, Array | float]) -> Array:
    values = evaluate(node, {axis.name: axis.value(point[place]) for place, axis in axes.items()})
    return np.broadcast_to(values, np.broadcast_shapes(*map(np.shape, point.values())))


def _least(argument: Node, axes: Mapping[int, Axis]) -> dict[int, float]:
    ends = {place: _ends(axis) for place, axis in axes.items()}
    unit = hammersley(256, len(axes), np.random.default_rng(0)).T
    sample = {place: low + (high - low) * own for (place, (low, high)), own in zip(ends.items(), unit, strict=True)}
    best = np.nan_to_num(np.abs(_at(argument, axes, sample)), nan=np.inf).argmin()
    point = {place: float(own[best]) for place, own in sample.items()}
    for place in [*axes] * (1 if len(axes) == 1 else 3):
        low, high = ends[place]
        for _ in range(5):
            line = np.linspace(low, high, 65)
            best = np.nan_to_num(np.abs(_at(argument, axes, point | {place: line})), nan=np.inf).argmin()
            low, point[place], high = line[np.clip(best + np.arange(-1, 2), 0, 64)]
    return point


def _width(node: Node, axes: Mapping[int, Axis], centre: dict[int, float], place: int) -> float:
    """The distance from the centre at which the function has made half of its change, on its steeper side."""
    low, high = _ends(axes[place])
    distances, widths = _DISTANCES * (high - low), [high - low]
    for line in (centre[place] - distances, centre[place] + distances):
        inside = (low <= line) & (line <= high)
        values = _at(node, axes, centre | {place: line[inside]})
        changes = np.nan_to_num(np.abs(values - values[:1]))
        if inside[-len(inside) // 4] and changes.max() > 0:
            widths.append(distances[inside][(changes >= changes.max() / 2).argmax()])
    return float(min(widths))
