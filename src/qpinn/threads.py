"""Runs large array operations on several threads. NumPy and SciPy release the GIL while they compute."""

import contextvars
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from qpinn.limits import THREADS

Item = TypeVar("Item")
Result = TypeVar("Result")

# The least work, in array elements, for which threads are used. Starting them takes as long as a pass over about a
# tenth as many.
_LEAST_NUMBERS = 1_000_000


def in_parallel(function: Callable[[Item], Result], items: Sequence[Item], numbers: int) -> list[Result]:
    """Apply `function` to each item, on threads if the work is large. `numbers` is the total work, in array
    elements."""
    if numbers < _LEAST_NUMBERS or len(items) < 2:
        return [function(item) for item in items]
    with ThreadPoolExecutor(THREADS) as pool:
        # Copy the context, as it holds NumPy's settings for floating-point errors.
        futures = [pool.submit(contextvars.copy_context().run, function, item) for item in items]
        return [future.result() for future in futures]
