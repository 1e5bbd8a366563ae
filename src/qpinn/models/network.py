"""Contract a tensor network of one-input factors, which links may couple, and find its derivatives.

The network computes sum_s prod_j node_j[s_j](x_j) prod_links link[s_i, s_j], where s_j is the state of register j. A
node that no link touches has no state, so without links this is a plain product. The states are summed out one at a
time, that with the fewest neighbours first (variable elimination). If the links form a tree, the time is linear in the
number of inputs.

Every array has one axis for each state that it depends on, in ascending order, and then the axes (rank, points).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from qpinn.arrays import Array, Order, Orders
from qpinn.errors import InputError
from qpinn.limits import MAX_CONTRACTED_REGISTERS

Link = tuple[int, ...]
Jet = dict[Order, Array]


@dataclass(frozen=True)
class _Tensor:
    place: int
    inputs: frozenset[int]
    states: tuple[int, ...]

    def share(self, order: Order) -> Order:
        """Return the part of a derivative's order that is in this tensor's inputs."""
        return tuple(count if axis in self.inputs else 0 for axis, count in enumerate(order))


@dataclass(frozen=True)
class _Product:
    left: _Tensor
    right: _Tensor
    result: _Tensor
    states: tuple[int, ...]
    orders: tuple[tuple[Order, Order, Order], ...]

    def spread(self, array: Array, tensor: _Tensor) -> Array:
        return array[tuple(slice(None) if state in tensor.states else None for state in self.states)]

    def collect(self, array: Array, tensor: _Tensor) -> Array:
        absent = tuple(axis for axis, state in enumerate(self.states) if state not in tensor.states)
        return array.sum(axis=absent) if absent else array


class Network:
    """The sequence of pairwise products that contracts the network, for one set of links and of derivatives."""

    def __init__(self, links: tuple[Link, ...], orders: Orders) -> None:
        self._orders = orders
        self._inputs = len(orders[0])
        linked = {axis for link in links for axis in link}
        pool = [_Tensor(axis, frozenset([axis]), (axis,) if axis in linked else ()) for axis in range(self._inputs)]
        pool += [_Tensor(self._inputs + place, frozenset(), link) for place, link in enumerate(links)]
        self._leaves = list(pool)
        self._products: list[_Product] = []
        while linked:
            state = min(sorted(linked), key=lambda s: len({n for t in pool if s in t.states for n in t.states}))
            linked.remove(state)
            holders = sorted((t for t in pool if state in t.states), key=lambda t: len(t.states))
            pool = [t for t in pool if state not in t.states] + [self._multiply(holders, state)]
        self._multiply(pool, None)

    def _multiply(self, tensors: list[_Tensor], summed: int | None) -> _Tensor:
        left = tensors[0]
        for right in tensors[1:]:
            states = tuple(sorted({*left.states, *right.states}))
            if len(states) > MAX_CONTRACTED_REGISTERS:
                raise InputError(
                    f"The couplings are too dense: evaluating them ties {len(states)} registers together, and the "
                    f"limit is {MAX_CONTRACTED_REGISTERS}. Couple the inputs in a chain or a tree."
                )
            kept = tuple(state for state in states if state != summed or right is not tensors[-1])
            result = _Tensor(len(self._leaves) + len(self._products), left.inputs | right.inputs, kept)
            orders = dict.fromkeys((result.share(o), left.share(o), right.share(o)) for o in self._orders)
            self._products.append(_Product(left, right, result, states, tuple(orders)))
            left = result
        return left

    def _forward(self, nodes: Sequence[Array], links: Sequence[Array]) -> list[Jet]:
        jets = [
            {self._leaves[axis].share(order): node[order[axis]] for order in self._orders}
            for axis, node in enumerate(nodes)
        ]
        jets += [{(0,) * self._inputs: link[..., None, None]} for link in links]
        for p in self._products:
            left, right = jets[p.left.place], jets[p.right.place]
            jets.append(
                {
                    order: p.collect(p.spread(left[of_left], p.left) * p.spread(right[of_right], p.right), p.result)
                    for order, of_left, of_right in p.orders
                }
            )
        return jets

    def contract(self, nodes: Sequence[Array], links: Sequence[Array] = ()) -> list[Array]:
        """Return the network's derivatives, as one (rank, points) array for each order. `nodes[j][k]` is the k-th
        derivative of factor j."""
        result = self._forward(nodes, links)[-1]
        return [result[order] for order in self._orders]

    def environments(
        self, nodes: Sequence[Array], links: Sequence[Array], slopes: Array
    ) -> tuple[Array, list[dict[int, Array]], list[Array]]:
        """Return S = sum_k slopes[k] * contract()[k], and its derivatives in the entries of each node and of each link
        (their environments), by reverse-mode differentiation."""
        jets = self._forward(nodes, links)
        adjoints: list[Jet] = [{} for _ in jets]
        adjoints[-1] = {order: slope[None] for order, slope in zip(self._orders, slopes, strict=True)}
        total = sum(adjoints[-1][order] * jets[-1][order] for order in self._orders)
        for p in reversed(self._products):
            for order, of_left, of_right in p.orders:
                adjoint = p.spread(adjoints[p.result.place][order], p.result)
                for tensor, own, other, theirs in (
                    (p.left, of_left, p.right, of_right),
                    (p.right, of_right, p.left, of_left),
                ):
                    part = p.collect(adjoint * p.spread(jets[other.place][theirs], other), tensor)
                    adjoints[tensor.place][own] = adjoints[tensor.place].get(own, 0) + part
        of_nodes = [{order[axis]: part for order, part in adjoints[axis].items()} for axis in range(self._inputs)]
        of_links = [adjoints[leaf.place][(0,) * self._inputs] for leaf in self._leaves[self._inputs :]]
        return total, of_nodes, of_links  # type: ignore[return-value]


network = lru_cache(maxsize=64)(Network)
