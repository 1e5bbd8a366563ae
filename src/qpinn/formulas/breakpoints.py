"""Find the breakpoints of formulas: the places where they have kinks or jumps."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import (
    Node,
    differentiate,
    evaluate,
    multiply,
    names_in,
    power,
    substitute,
    subtract,
    walk,
)

_MOST_BRANCHES = 64
_MOST_MINIMA = 10_000


def switches(formulas: Iterable[Node], *, jumps_only: bool = False) -> list[Node]:
    """The switches of the formulas: the expressions whose change of sign causes a kink or a jump.

    For example, the switch of max(a, b) is a - b.
    """
    nodes = (node for formula in formulas for node in walk(formula) if isinstance(node, tuple))
    return [switch for node in nodes if not jumps_only or node[0] in ("sign", "step") for switch in _own(node)]


def _own(node: tuple[Any, ...]) -> list[Node]:
    if node[0] in ("max", "min", "interp"):
        return [subtract(node[1], other) for other in node[2::2]]
    return [node[1]] if node[0] in ("abs", "sign", "step") else []


def breakpoints(parts: Sequence[Node], name: str, scan: Array) -> list[float]:
    """The values of one variable, within the ascending `scan`, at which these switches change sign."""
    found, blur = np.zeros(0), 1e-9 * np.median(np.diff(np.unique(scan)))
    # A switch may change sign only briefly, around one of its extremes, so add those to the scan.
    extremes = [local_minima(partial(_size, part, name), scan) for part in parts if not is_piecewise_linear(part, name)]
    scan = np.unique(np.concatenate([scan, *extremes]))
    # Scan twice: a narrow window, such as step(0.01 - abs(t - 5)), shows only once the breakpoint inside it is known.
    for _ in range(2):
        points = np.union1d(scan, found)
        found = np.unique(np.concatenate([found, *(_roots(part, name, points) for part in parts)]))
    # Dates and floors are usually round numbers, so remove the rounding error from the roots.
    found = np.array([float(f"{root:.13g}") * (abs(root) > blur) + 0.0 for root in found])
    return found[np.diff(found, prepend=-np.inf) > blur + 1e-12 * np.abs(found)].tolist()


def _size(part: Node, name: str, points: Array) -> Array:
    """The magnitude of a switch, for `local_minima`.

    On rows of points it is measured with the sign at each row's first point, so that it keeps falling through a zero.
    """
    values = evaluate(part, {name: points})
    return np.asarray(np.abs(values) if points.ndim == 1 else values * np.sign(values[:, :1]))


def local_minima(function: Callable[[Array], Array], scan: Array) -> Array:
    """The local minima of a function on a scan, each refined between its two neighbours.

    While refining, the function is called with one row of points for each minimum.
    """
    values = function(scan)
    places = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))[:_MOST_MINIMA]
    low, middle, high, rows = scan[places], scan[places + 1], scan[places + 2], np.arange(len(places))[:, None]
    for _ in range(5 * bool(len(places))):
        lines = np.linspace(low, high, 33, axis=1)
        best = np.nan_to_num(function(lines), nan=np.inf).argmin(axis=1)
        low, middle, high = lines[rows, np.clip(best[:, None] + np.arange(-1, 2), 0, 32)].T
    return middle


def _roots(part: Node, name: str, points: Array) -> Array:
    def signs(at: Array) -> Array:
        return np.sign(evaluate(part, {name: at}))

    changes = np.flatnonzero(np.abs(np.diff(signs(points))) > 0)
    low, high, rows = points[changes], points[changes + 1], np.arange(len(changes))
    for _ in range(7 * bool(len(changes))):
        tried = np.linspace(low, high, 257)
        tried_signs = signs(tried)
        first = (tried_signs != tried_signs[0]).argmax(axis=0)
        low, high = tried[first - 1, rows], tried[first, rows]
    return high


def linear_roots(switch: Node, name: str, survey: Mapping[str, Array]) -> list[Node]:
    """Formulas for the values of one variable at which a switch that is piecewise linear in it changes sign.

    A root is kept only if the sign changes there at some point of `survey`.
    """
    found = []
    for branch in _branches(switch, name):
        slope = differentiate(branch, name)
        if slope != 0 and name not in names_in(slope):
            root = multiply(-1.0, substitute(branch, {name: 0.0}), power(slope, -1.0))
            at = evaluate(root, survey)
            before, after = (evaluate(switch, {**survey, name: at + 1e-9 * side * (abs(at) + 1)}) for side in (-1, 1))
            if np.isfinite(at).all() and np.any(np.sign(before) != np.sign(after)):
                found.append(root)
    return found


def is_piecewise_linear(switch: Node, name: str) -> bool:
    return not any(name in names_in(differentiate(branch, name)) for branch in _branches(switch, name))


def _branches(node: Node, name: str) -> list[Node]:
    """The smooth formulas that a formula can equal as one variable changes."""
    if not isinstance(node, tuple) or name not in names_in(node):
        return [node]
    if node[0] in ("sign", "step"):
        return [-1.0 * (node[0] == "sign"), 1.0]
    parts = [_branches(part, name) for part in node[1:]]
    if node[0] == "abs":
        return parts[0] + [multiply(-1.0, part) for part in parts[0]]
    if node[0] in ("max", "min"):
        return parts[0] + parts[1]
    return [(node[0], *chosen) for chosen in islice(product(*parts), _MOST_BRANCHES)]
