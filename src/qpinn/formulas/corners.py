"""Where formulas have kinks or jumps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array
from qpinn.formulas.expressions import Node, evaluate, subtract, walk


def switches(formulas: Iterable[Node]) -> list[Node]:
    """The parts whose change of sign makes a corner."""
    return [
        switch for formula in formulas for node in walk(formula) if isinstance(node, tuple) for switch in _own(node)
    ]


def _own(node: tuple[Any, ...]) -> list[Node]:
    if node[0] in ("max", "min", "interp"):
        return [subtract(node[1], other) for other in node[2::2]]
    return [node[1]] if node[0] in ("abs", "sign", "step") else []


def corners(parts: Sequence[Node], name: str, scan: Array) -> list[float]:
    """The values of one variable, within the ascending `scan`, at which these switches change sign."""
    found, blur = np.zeros(0), 1e-9 * np.median(np.diff(np.unique(scan)))
    # A narrow window, such as step(0.01 - abs(t - 5)), shows only once the scan holds the corner inside it.
    for _ in range(2):
        points = np.union1d(scan, found)
        found = np.unique(np.concatenate([found, *(_roots(part, name, points) for part in parts)]))
    # Dates and floors are usually round numbers, and should stay so.
    found = np.array([float(f"{root:.13g}") * (abs(root) > blur) + 0.0 for root in found])
    return found[np.diff(found, prepend=-np.inf) > blur + 1e-12 * np.abs(found)].tolist()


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
