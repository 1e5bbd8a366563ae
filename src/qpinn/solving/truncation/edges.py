"""Find the edge of the interval on which an equation is defined."""

from collections.abc import Callable

import numpy as np

from qpinn.arrays import Array


def edge_from(is_open: Callable[[Array], Array], start: float, width: float) -> float:
    """The value at which `is_open` first fails, going from `start` in the direction of `width`; infinite if none."""
    # Zero is tested explicitly, as poles usually lie there and a scan would step over them.
    values = start + width * np.sort(np.append(np.geomspace(1e-3, 1e3, 60), [0, max(-start / width, 0)]))
    for _ in range(10):
        if (passed := is_open(values)).all():
            return float(np.sign(width) * np.inf)
        place = max(int(passed.argmin()), 1)
        values = np.linspace(values[place - 1], values[place], 33)
    # An edge is usually a round number, and a coordinate that is measured from it needs its exact value.
    rounded = round(float(values[0]), 12 - int(np.log10(abs(width) + abs(start)))) + 0.0
    return min(rounded, start) if width < 0 else max(rounded, start)
