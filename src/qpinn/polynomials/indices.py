"""Sets of multi-indices, as integer arrays (count, axes), and products of one-axis functions over them."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from qpinn.arrays import Array, Order
from qpinn.threads import in_parallel

# Random odd multipliers for hashing rows. The sums wrap around on overflow, and two different rows collide with a
# probability of 2^-63.
_HASH = np.random.default_rng(0).integers(2**62, size=256) * 2 + 1
_CACHED_NUMBERS = 100_000


def keys(indices: Array) -> Array:
    """Hash each row to one integer, as integers are far quicker to sort than rows."""
    return indices @ _HASH[: indices.shape[1]]


def distinct(indices: Array) -> tuple[Array, Array]:
    """Return the distinct rows, and the index of each original row among them."""
    _, first, places = np.unique(keys(indices), return_index=True, return_inverse=True)
    return indices[first], places


def with_neighbours(indices: Array, steps: Array) -> Array:
    """The rows, and each row plus each of `steps`, without repeats."""
    steps = np.vstack([np.zeros(indices.shape[1], indices.dtype), steps])
    first = np.unique(keys(indices)[:, None] + keys(steps), return_index=True)[1]
    return indices[first // len(steps)] + steps[first % len(steps)]


def closed_downward(indices: Array) -> Array:
    """Return the downward closure: the rows, and every multi-index that is nowhere larger than one of them."""
    for axis in range(indices.shape[1]):
        counts = indices[:, axis] + 1
        indices = np.repeat(indices, counts, axis=0)
        indices[:, axis] = concatenated_ranges(counts)
        indices = distinct(indices)[0]
    return indices


def along_axis(matrix: Array, indices: Array, entries: Array, axis: int, least: float) -> tuple[Array, Array]:
    """Multiply a sparse tensor by a matrix along one axis. Return the indices and entries of the result, without the
    entries below `least`."""
    from scipy.sparse import csr_array

    others, rows = distinct(indices * (np.arange(indices.shape[1]) != axis))
    dense = csr_array((entries, (rows, indices[:, axis])), (len(others), len(matrix))) @ matrix
    rows, columns = np.nonzero(np.abs(dense) >= min(least, np.abs(dense).max()))
    found = others[rows]
    found[:, axis] = columns
    return found, dense[rows, columns]


def concatenated_ranges(counts: Array) -> Array:
    """Return the concatenation of 0, 1, ..., count - 1 for each of `counts`."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


class Products:
    """Evaluates prod_j f_j[indices[:, j]](x_j) for each row of indices.

    The axes are halved recursively, and rows that agree on a half share the product over that half.
    """

    def __init__(self, indices: Array) -> None:
        self._indices, self._middle = indices, indices.shape[1] // 2
        halves = map(distinct, np.split(indices, [self._middle], axis=1)) if self._middle else ()
        self._halves = [(Products(rows), places) for rows, places in halves]

    def __call__(self, tables: Sequence[Array], orders: Sequence[Order]) -> dict[Order, Array]:
        """Return each derivative (rows, points), given each axis's table (derivatives, functions, points)."""
        if not self._halves:
            return {order: tables[0][order[0]][self._indices[:, 0]] for order in set(orders)}
        (left, of_left), (right, of_right), middle = *self._halves, self._middle
        first = left(tables[:middle], [order[:middle] for order in orders])
        second = right(tables[middle:], [order[middle:] for order in orders])
        return {order: first[order[:middle]][of_left] * second[order[middle:]][of_right] for order in set(orders)}


class SparseTensor:
    """Evaluates sum_k entries[k] prod_j f_j[indices[k, j]](x_j).

    The axes are split into two sets, and the entries are held as a sparse matrix between the products over each set.
    """

    def __init__(self, indices: Array, entries: Array) -> None:
        from scipy.sparse import csr_array

        splits = [[distinct(half) for half in np.split(indices, [k], axis=1)] for k in range(1, indices.shape[1])]
        (left, rows), (right, columns) = min(splits, key=lambda halves: sum(len(half[0]) for half in halves))
        self._middle, self._halves = left.shape[1], (Products(left), Products(right))
        self._matrix = csr_array((entries, (rows, columns)))
        self._transpose = self._matrix.T.tocsr()

    def contract(self, tables: Sequence[Array], orders: Sequence[Order]) -> Array:
        """Return the derivatives (orders, points), given each axis's table (derivatives, functions, points)."""
        step = max(16, _CACHED_NUMBERS // max(self._matrix.shape))
        count = tables[0].shape[-1]
        blocks = [[table[..., start : start + step] for table in tables] for start in range(0, count, step)]
        return np.hstack(in_parallel(lambda block: self._contract(block, orders), blocks, count * self._matrix.nnz))

    def _contract(self, tables: Sequence[Array], orders: Sequence[Order]) -> Array:
        middle = self._middle
        halves = [(order[:middle], order[middle:]) for order in orders]
        left = self._halves[0](tables[:middle], [own for own, _ in halves])
        right = self._halves[1](tables[middle:], [own for _, own in halves])
        # A first derivative leaves one half undifferentiated, so a whole gradient needs only two matrix products.
        of_left, of_right = cache(lambda own: self._transpose @ left[own]), cache(lambda own: self._matrix @ right[own])
        pairs = ((of_left(a), right[b]) if any(b) else (left[a], of_right(b)) for a, b in halves)
        result = [np.einsum("kn,kn->n", *pair) for pair in pairs]
        return np.array(result)
