"""The region in which two assets are left alone."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qpinn.arrays import Array


def outline(allocation: Callable[[Mapping[str, Any]], Any], assets: Sequence[str], times: Array, count: int) -> Array:
    """Its boundary (times, 3 * count, 2): where the best trades end, from all around the weights that can be held."""
    along = np.arange(count) / count
    first, second = np.concatenate([[along, 0 * along], [1 - along, along], [0 * along, 1 - along]], axis=1)
    found = allocation({"t": times[:, None], assets[0]: first, assets[1]: second})
    return np.stack([found[name] for name in assets], axis=-1)
