"""The no-trade region of two assets with trading costs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array


def outline(allocation: Callable[[Mapping[str, Any]], Any], assets: Sequence[str], times: Array, count: int) -> Array:
    """The region's boundary (times, 3 * count, 2), traced by trading from each side of the triangle of weights."""
    along = np.arange(count) / count
    first, second = np.concatenate([[along, 0 * along], [1 - along, along], [0 * along, 1 - along]], axis=1)
    found = allocation({"t": times[:, None], assets[0]: first, assets[1]: second})
    return np.stack([found[name] for name in assets], axis=-1)
